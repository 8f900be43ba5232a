"""Writes fleet-sales.csv and fleet-claims.csv: a SIMULATED export, with a known truth.

The warranty is 3 years or 100,000 km, whichever comes first. Each vehicle has a lognormal usage
rate. Its life is Weibull at the nominal rate, and its clock runs (rate / nominal) ** exponent times
as fast. Repairs are Kijima II. Claims are seen only inside the cover and up to the export date.

    python examples/make_fleet.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np

VEHICLES = 3000
FIRST_SALE, EXPORT_DATE = np.datetime64("2022-01-01"), np.datetime64("2025-12-31")
COVER_YEARS, COVER_KM = 3.0, 100_000.0
NOMINAL_RATE, RATE_SIGMA = 22_000.0, 0.45  # km a year; also the median rate
SCALE_YEARS, SHAPE, EXPONENT = 4.0, 2.2, 0.8
DEGREE = 0.5
YEAR = 365.25


def claim_ages(random: np.random.Generator, rate: float, years_seen: float) -> list[float]:
    """One vehicle's ages at its claims, in years."""
    scale = SCALE_YEARS / (rate / NOMINAL_RATE) ** EXPONENT
    end = min(years_seen, COVER_YEARS, COVER_KM / rate)
    ages, age, virtual = [], 0.0, 0.0
    while True:
        at_failure = scale * ((virtual / scale) ** SHAPE + random.exponential()) ** (1 / SHAPE)
        age += at_failure - virtual
        if age > end:
            return ages
        ages.append(age)
        virtual = (1 - DEGREE) * at_failure


def main(folder: Path) -> None:
    random = np.random.default_rng(2025)
    span = (EXPORT_DATE - FIRST_SALE).astype(int)
    sales, claims = [], []
    for index, day in enumerate(np.sort(random.integers(0, span, VEHICLES))):
        vin, sold = f"SMLTDJW00X{index + 1:07d}", FIRST_SALE + day
        rate = NOMINAL_RATE * np.exp(RATE_SIGMA * random.normal())
        sales.append(f"{vin},{sold}\n")
        for age in claim_ages(random, rate, (span - day) / YEAR):
            claims.append((sold + np.timedelta64(int(age * YEAR), "D"), vin, round(rate * age)))
    lines = [f"{vin},{date},{km}\n" for date, vin, km in sorted(claims)]
    (folder / "fleet-sales.csv").write_text("vin,sale_date\n" + "".join(sales))
    (folder / "fleet-claims.csv").write_text("vin,claim_date,odometer_km\n" + "".join(lines))
    print(f"{len(sales):,} simulated vehicles and {len(claims):,} claims, to {EXPORT_DATE}")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)

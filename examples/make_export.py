"""Writes export-sales.csv and export-claims.csv: a SIMULATED export of three parts.

The warranty is 3 years or 100,000 km. A display has an early defect in 4% of units; a sensor fails
at random, four times as often in two months' production; a pump wears out, sooner in a busy
vehicle, and a repair removes half its age. Claims reach the file a median of 20 days late. The
script also prints what the same vehicles went on to cost, which the files do not show.

    python examples/make_export.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np

VEHICLES, DAYS_SOLD, EXPORT_DATE = 4000, 900, np.datetime64("2025-12-31")
COVER_YEARS, COVER_KM, USUAL_RATE, RATE_SIGMA = 3.0, 100_000.0, 22_000.0, 0.45
BAD_MONTHS = "2024-05", "2024-06"
PRICES = {"Display": 600.0, "Sensor": 120.0, "Pump": 450.0}
YEAR = 365.25


def failures(random: np.random.Generator, rate: float, bad: bool) -> list[tuple[float, str]]:
    """One vehicle's ages at its failures within the cover, with the part."""
    end = min(COVER_YEARS, COVER_KM / rate)
    found = [(random.exponential(0.25), "Display")] * (random.random() < 0.04)
    sensors = random.poisson(0.04 * (4 if bad else 1) * end)
    found += [(age, "Sensor") for age in random.uniform(0, end, sensors)]
    scale, shape, age, virtual = 4.5 / (rate / USUAL_RATE) ** 0.8, 2.4, 0.0, 0.0
    while age < end:
        at_failure = scale * ((virtual / scale) ** shape + random.exponential()) ** (1 / shape)
        age, virtual = age + at_failure - virtual, at_failure / 2
        found.append((age, "Pump"))
    return [(age, part) for age, part in found if age < end]


def main(folder: Path) -> None:
    random = np.random.default_rng(2025)
    sales, claims, to_pay = [], [], 0.0
    for index, ago in enumerate(np.sort(random.integers(0, DAYS_SOLD, VEHICLES))[::-1]):
        vin, sold = f"SML{index + 1:05d}", EXPORT_DATE - ago
        built = sold - random.integers(10, 40)
        sales.append(f"{vin},{built},{sold}\n")
        rate = USUAL_RATE * np.exp(RATE_SIGMA * random.normal())
        for age, part in failures(random, rate, str(built)[:7] in BAD_MONTHS):
            repaired, paid = sold + round(age * YEAR), PRICES[part] * random.gamma(8, 1 / 8)
            reported = repaired + round(random.lognormal(np.log(20), 0.8))
            if reported > EXPORT_DATE:
                to_pay += paid
            else:
                claims.append(f"{vin},{repaired},{reported},{rate * age:.0f},{part},{paid:.2f}\n")
    header = "vin,repair_date,report_date,odometer_km,part,paid\n"
    (folder / "export-claims.csv").write_text(header + "".join(claims))
    (folder / "export-sales.csv").write_text("vin,build_date,sale_date\n" + "".join(sales))
    print(f"{VEHICLES:,} simulated vehicles and {len(claims):,} claims; {to_pay:,.0f} still to pay")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)

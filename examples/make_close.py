"""Writes close-sales.csv and close-claims.csv: a SIMULATED export with a real book's complications.

Home has 2 years of cover and Export 3 years or 100,000 km; the gearbox has 5 years or 150,000 km
everywhere. A gearbox wears out, and is replaced at 40% of its claims, for 300 more. The pump was
redesigned from July 2024. Plant B built a bad lot of injectors from January to April 2025. There is
goodwill, a campaign, supplier recovery, and 4% inflation. The script also prints what the same
vehicles went on to cost under warranty, which the files do not show.

    python examples/make_close.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np

VEHICLES, DAYS_SOLD, EXPORT_DATE, YEAR = 5000, 1400, np.datetime64("2025-12-31"), 365.25
TERMS = {"Home": (24, np.inf), "Export": (36, 100_000)}
PRICES = {"Gearbox": 1800.0, "Pump": 450.0, "Injector": 800.0}


def failures(random, scale, shape, replaced):
    """Ages up to 6 years, each with whether the part was replaced."""
    age = virtual = 0.0
    while age < 6:
        at_failure = scale * ((virtual / scale) ** shape + random.exponential()) ** (1 / shape)
        renewed = random.random() < replaced
        age, virtual = age + at_failure - virtual, at_failure * (not renewed)
        yield age, renewed


def vehicle(random, built, plant, pace):
    """Each failure's part, age and action."""
    lives = [("Gearbox", 7 / pace, 2.4, 0.4), ("Injector", 60, 1.0, 1)]
    lives += [("Pump", (5 if built < "2024-07" else 10) / pace, 2.0, 1)]
    lives += [("Injector", 2.5 / pace, 2.0, 1)] * (plant == "B" and "2025-01" <= built < "2025-05")
    return [(part, *failure) for part, *life in lives for failure in failures(random, *life)]


def main(folder: Path) -> None:
    random = np.random.default_rng(1)
    sales, claims, to_pay = [], [], 0.0
    for index, ago in enumerate(np.sort(random.integers(0, DAYS_SOLD, VEHICLES))[::-1]):
        vin, sold = f"SMC{index + 1:05d}", EXPORT_DATE - ago
        built = str(sold - random.integers(10, 40))
        market, plant = random.choice(list(TERMS)), random.choice(["A", "B"])
        months, km = TERMS[market]
        sales.append(f"{vin},{built},{sold},{market},{plant},{months},{km if km < 1e9 else ''}\n")
        pace = np.exp(0.45 * random.normal())
        events = []
        for part, age, replaced in vehicle(random, built, plant, pace**0.8):
            years, most = (5, 150_000) if part == "Gearbox" else (months / 12, km)
            kind = "Warranty" if age <= years and 22_000 * pace * age <= most else "Goodwill"
            if kind == "Warranty" or (age < years + 0.5 and random.random() < 0.3):
                price = (
                    PRICES[part] * random.gamma(12, 1 / 12) + 300 * (part == "Gearbox") * replaced
                )
                events.append((part, round(age * YEAR), replaced, kind, price))
        if built < "2022-07":
            events.append(("Software", 500 + int(random.integers(120)), False, "Campaign", 90.0))
        for part, days, replaced, kind, price in events:
            repaired = sold + days
            reported = repaired + round(random.lognormal(np.log(18), 0.8))
            paid = price * 1.04 ** ((days - ago) / YEAR)
            if reported > EXPORT_DATE:
                to_pay += paid * (kind == "Warranty")
                continue
            action, back = "Replace" if replaced else "Repair", 0.5 * paid * (part == "Injector")
            claims.append(
                f"{vin},{repaired},{reported},{22_000 * pace * days / YEAR:.0f},{part},{action},"
                f"{kind},{paid:.2f},{back:.2f}\n"
            )
    header = "vin,repair_date,report_date,odometer_km,part,repair_action,claim_type,paid,"
    (folder / "close-claims.csv").write_text(f"{header}supplier_recovery\n" + "".join(claims))
    header = "vin,build_date,sale_date,market,plant,warranty_months,warranty_km\n"
    (folder / "close-sales.csv").write_text(header + "".join(sales))
    print(f"{VEHICLES:,} simulated vehicles and {len(claims):,} claims; {to_pay:,.0f} still to pay")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)

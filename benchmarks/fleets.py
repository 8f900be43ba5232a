"""SIMULATED exports of varied fleets with a known future, in NumPy and SciPy alone.

Each seed draws its own fleet: one to five parts, the length of its history, its limits, the names
of its columns, and whether it has late reports, a worse plant, bad months, lemons, a season or
inflation. Gamma, normal and inverse Gaussian lives, gamma usage rates, lognormal frailty and
Kijima I repairs are among them, and `analyze` tries none of those. A textbook fleet has only what
it does try: Weibull lives and defects, lognormal rates, gamma frailty and Kijima II repairs, with
no season or inflation.

A changing fleet also has one to three of `CHANGES`, on parts drawn at random. The last five are
of no kind that `analyze` knows.

    python benchmarks/fleets.py FOLDER [SEED] [UNITS]
"""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

EXPORT, YEAR = np.datetime64("2025-12-31"), 365.25
AGES = np.r_[0, np.geomspace(1e-5, 100, 3000)]
"""In lengths of the cover. Each life is a table of its cumulative hazard at these."""
WEAR = {"weibull": 0.55, "gamma": 0.1, "inverse-gaussian": 0.07, "normal": 0.07}
WEAR |= {"lognormal": 0.07, "log-logistic": 0.07, "gompertz": 0.07}
HEADERS = (
    ("VIN", "Repair Date", "Received Date", "Odometer (km)", "Causal Part", "Total Paid"),
    ("serial_no", "failure_date", "report_date", "mileage", "component", "claim_cost"),
    ("Chassis", "Date of Repair", "Submitted Date", "Km", "Failed Part", "Amount"),
)
SALES_HEADERS = (
    ("Build Date", "Sale Date", "Plant"),
    ("production_date", "in_service_date", "factory"),
    ("Manufacture Date", "Delivery Date", "Assembly Plant"),
)
CHANGES = (
    *("design fix", "worse supplier", "learning", "new mode", "bad lot", "campaign", "winter"),
    *("backlog", "labour rate", "wandering"),
    *("slow fix", "shorter life", "busier buyers", "retrofit", "slower post"),
)
NEW_UNITS = 40_000
"""Built on the day of the export and never in it: their mean cost is the true accrual."""


class Export(NamedTuple):
    claims: pd.DataFrame
    sales: pd.DataFrame
    limits: tuple[float, float]
    still_to_pay: float
    traits: list[str]
    bad_months: list[str]
    accrual: float = np.nan

    @property
    def even(self):
        """Whether nothing sets any month, plant or period apart."""
        return not {"plant", "bad months", "season", *CHANGES} & set(self.traits)

    def write(self, folder):
        self.claims.to_csv(folder / "claims.csv", index=False)
        self.sales.to_csv(folder / "sales.csv", index=False)


def _life(random, kind):
    """Its cumulative hazard at AGES. From 3% to 35% of usual units fail within the cover."""
    share, shape = np.exp(random.uniform(np.log(0.03), np.log(0.35))), random.uniform(1.5, 3.2)
    if kind == "random":
        return share * AGES ** random.choice([1.0, random.uniform(0.7, 1.2)])
    if kind == "defect":
        life = stats.weibull_min(random.uniform(0.7, 1.3), scale=random.uniform(0.04, 0.15))
        return -np.log1p(-random.uniform(0.02, 0.07) * life.cdf(AGES)) + 1e-9 * AGES
    if kind == "bathtub":
        return _life(random, "defect") / 2 + share * AGES**shape
    if kind == "gompertz":
        return share * np.expm1(shape * AGES.clip(0, 20)) / np.expm1(shape) + 1e-9 * AGES
    law = {
        "weibull": stats.weibull_min(shape),
        "lognormal": stats.lognorm(1.8 / shape),
        "gamma": stats.gamma(1.2 * shape),
        "inverse-gaussian": stats.invgauss(1.5 / shape),
        "normal": stats.truncnorm(-shape, np.inf, loc=shape),
        "log-logistic": stats.fisk(shape),
    }[kind]
    return -law.logsf(AGES * law.ppf(share)).clip(-1e6) + 1e-9 * AGES


def _failures(random, hazard, speed, factor, end, textbook):
    """The unit and the age of each, with ages in lengths of the cover."""
    degree = random.choice([0.0, 1.0, random.uniform()])
    of_last_gap = random.random() < 0.3 and not textbook
    unit, found = np.arange(end.size), []
    age, virtual = np.zeros((2, end.size))
    while unit.size:
        level = np.interp(virtual, AGES, hazard) + random.exponential(size=unit.size) / factor[unit]
        gap = np.interp(level, hazard, AGES) - virtual
        age = age + gap / speed[unit]
        virtual = virtual + (1 - degree) * gap if of_last_gap else (1 - degree) * (virtual + gap)
        inside = (age <= end[unit]) & (level < hazard[-1])
        unit, age, virtual = unit[inside], age[inside], virtual[inside]
        found.append((unit, age))
    return (np.concatenate(column) for column in zip(*found, strict=True))


class Changes:
    """What happens to a changing fleet. Times are years from the export, so the past is below 0."""

    def __init__(self, seed, names, history, parts):
        random = self.random = np.random.default_rng([17, seed])
        if names is True:
            count = random.choice([1, 2, 3], p=[0.5, 0.35, 0.15])
            names = random.choice(CHANGES, count, replace=False).tolist()
        self.names, self.history = list(names or ()), history
        self.part = {name: random.integers(parts) for name in self.names}
        self.when = {name: -history * random.uniform(0.25, 0.7) for name in self.names}
        self.recently = {name: -random.uniform(0.35, 0.9) for name in self.names}
        self.size = {name: random.uniform() for name in self.names}
        self.months = random.integers(2, 6)
        self.walk = np.cumsum(random.normal(0, 0.15 / 12**0.5, 200))

    def on(self, part):
        for name in self.names:
            if self.part[name] == part:
                yield name, self.when[name], self.size[name]

    def lot(self, built):
        start = self.when["bad lot"]
        return (built >= start) & (built < start + self.months / 12)

    def rate(self, built):
        if "busier buyers" not in self.names:
            return 1.0
        return np.exp((0.1 + 0.2 * self.size["busier buyers"]) * (built / self.history + 0.5))

    def by_build(self, part, built, second):
        """Factors on each unit's hazard and on its pace; and which units have a further mode."""
        factor, pace, further = np.ones(built.size), np.ones(built.size), built > np.inf
        for name, when, size in self.on(part):
            later = built >= when
            if name == "design fix":
                factor[later] *= 0.15 + 0.35 * size
            elif name == "worse supplier":
                factor[later] *= 1.6 + 1.4 * size
            elif name == "learning":
                factor *= np.exp(-(0.2 + 0.4 * size) * (built + self.history))
            elif name == "slow fix":
                factor *= 1 - (0.5 + 0.3 * size) / (1 + np.exp((when - built) / 0.15))
            elif name == "shorter life":
                pace[later] *= 1.3 + 0.5 * size
            elif name == "new mode":
                further |= later
            elif name == "bad lot" and size < 0.5:
                further |= self.lot(built) & second
            elif name == "bad lot":
                factor[self.lot(built) & second] *= 8 * size
        return factor, pace, further

    def kept(self, part, time):
        """The share of the failures at these times that do happen."""
        share = np.ones(time.size)
        for name, when, size in self.on(part):
            if name == "winter":
                cold = np.maximum(np.cos(2 * np.pi * time - 0.3), 0)
                share *= (1 + (2 + 3 * size) * cold) / (3 + 3 * size)
            elif name == "wandering":
                months = np.clip((time + self.history) * 12, 0, 199).astype(int)
                share *= np.exp(self.walk[months] - self.walk[:100].max()).clip(0, 1)
            elif name == "retrofit":
                share[time > when / 2] *= 0.4 + 0.3 * size
        return share

    def campaign(self, part, sold):
        """The units that a campaign calls in, and their days."""
        called = np.zeros(0, int)
        start = min(self.when.get("campaign", 0) / 1.5, -0.6)
        if self.part.get("campaign") == part:
            asked = self.random.random(sold.size) < 0.1 + 0.3 * self.size["campaign"]
            called = np.flatnonzero(asked & (-sold / YEAR < start))
        days = YEAR * (start + self.months / 12 * self.random.beta(2, 3, called.size))
        return called, np.round(days).astype(int)

    def price(self, time):
        if "labour rate" not in self.names:
            return 1.0
        return np.where(time > self.recently["labour rate"], 1.15 + self.size["labour rate"] / 3, 1)

    def lag(self, lag, time):
        for name in {"backlog", "slower post"} & set(self.names):
            size = self.size[name]
            longer = lag * (2 + 2 * size) if name == "backlog" else lag + 15 + 25 * size
            lag = np.where(time > self.recently[name], longer, lag)
        return lag


def simulate(seed, units=30_000, textbook=False, changes=False):
    """`changes` are names from `CHANGES`, or True to draw them."""
    random = np.random.default_rng([13, seed])
    chances = {"late": 0.6, "plant": 0.25, "bad months": 0.25, "lemons": 0.25, "season": 0.1}
    traits = [name for name, p in (chances | {"inflation": 0.15}).items() if random.random() < p]
    traits = [name for name in traits if not (textbook and name in ("season", "inflation"))]
    years, usage = ((3.0, 100e3), (3.0, 60e3), (2.0, 50e3), (4.0, 120e3))[random.integers(4)]
    history = years * random.uniform(0.45, 1.35)
    sold = np.floor(history * YEAR * random.random(units) ** random.uniform(0.8, 1.3)).astype(int)
    built = EXPORT - sold - random.integers(5, 60, units)
    if changes:
        sold, built = np.r_[sold, [0] * NEW_UNITS], np.r_[built, [EXPORT] * NEW_UNITS]
    listed, units = units, sold.size
    second = random.random(units) < random.uniform(0.25, 0.5)

    usual, spread = random.uniform(14e3, 26e3), random.uniform(0.35, 0.65)
    rate = random.lognormal(0, spread, units)
    if random.random() < 0.3 and not textbook:
        rate = random.gamma(spread**-2, spread**2, units) + 0.02
    frailty, variance = np.ones(units), random.uniform(0.4, 1.5)
    if "lemons" in traits:
        frailty = random.gamma(1 / variance, variance, units) + 1e-9
        if random.random() < 0.3 and not textbook:
            frailty = random.lognormal(-np.log1p(variance) / 2, np.log1p(variance) ** 0.5, units)
    months = built.astype("M8[M]")
    first = np.quantile(months[:listed].astype(int), random.uniform(0.1, 0.7), method="lower")
    bad = (first + np.arange(random.integers(2, 4) * ("bad months" in traits))).astype("M8[M]")

    count = random.integers(1, 6)
    kinds = random.choice(["wear", "random", "defect", "bathtub"], count, p=[0.45, 0.27, 0.2, 0.08])
    if set(kinds) == {"defect"}:
        kinds = np.r_[kinds, ["wear"]]
    rows, struck = [], random.integers(len(kinds), size=2)
    changed, made = Changes(seed, changes, history, len(kinds)), (built - EXPORT).astype(int) / YEAR
    traits += changed.names + ["late"] * bool({"backlog", "slower post"} & set(changed.names))
    rate = rate * changed.rate(made)
    for index, kind in enumerate(kinds):
        life = random.choice(list(WEAR), p=list(WEAR.values())) if kind == "wear" else kind
        if textbook and kind in ("wear", "bathtub"):
            life = "weibull"
        factor = frailty.copy()
        if index == struck[0] and "plant" in traits:
            factor[second] *= random.uniform(1.4, 2.5)
        if index == struck[1]:
            factor[np.isin(months, bad)] *= random.uniform(2.5, 5)
        speed = rate ** (random.uniform(0.5, 1) if kind == "wear" else random.uniform(0, 0.8))
        end = np.minimum(1, usage / (usual * rate * years))
        more, pace, further = changed.by_build(index, made, second)
        unit, age = _failures(
            random, _life(random, life), speed * pace, factor * more, end, textbook
        )
        if further.any():
            hazard = random.uniform(0.15, 0.5) * AGES ** random.uniform(1.5, 3) + 1e-9 * AGES
            mode = _failures(random, hazard, speed, frailty, end * further, textbook)
            unit, age = map(np.concatenate, zip((unit, age), mode, strict=True))
        happens = changed.random.random(age.size) < changed.kept(
            index, age * years - sold[unit] / YEAR
        )
        called, day = changed.campaign(index, sold)
        aged = (day + sold[called]) / YEAR / years
        covered = aged < end[called]
        unit, age = np.r_[unit[happens], called[covered]], np.r_[age[happens], aged[covered]]
        day = np.round(age * years * YEAR).astype(int) - sold[unit]
        price = np.exp(random.uniform(np.log(100), np.log(2500))) * random.lognormal(
            0, 0.4, day.size
        )
        price *= np.exp(0.05 * day / YEAR * ("inflation" in traits)) * changed.price(day / YEAR)
        wave = 0.35 * ("season" in traits) * (1 + np.cos(2 * np.pi * day / YEAR + seed))
        own = {"unit": unit, "day": day, "usage": age * years * usual * rate[unit], "paid": price}
        rows.append(
            pd.DataFrame(own).assign(part=f"{life} {index + 1}")[random.random(day.size) > wave]
        )
    every = pd.concat(rows).sort_values("day")
    lag = random.lognormal(np.log(random.uniform(7, 50)), random.uniform(0.5, 1), len(every))
    lag = changed.lag(lag, every.day.to_numpy() / YEAR)
    every["reported"] = every.day + np.round(lag * ("late" in traits)).astype(int)
    accrual = every.paid[every.unit >= listed].sum() / NEW_UNITS if changes else np.nan
    every = every[every.unit < listed]
    if "bad lot" in traits:
        bad = np.union1d(bad, months[changed.lot(made)])
    known, style = every[every.reported <= 0], random.integers(len(HEADERS))

    ids = np.char.add("SIM", np.char.zfill(np.arange(units).astype(str), 8))
    claims = (
        ids[known.unit],
        *(EXPORT + known[name].to_numpy() for name in ("day", "reported")),
        *(
            x.to_numpy()
            for x in (np.floor(known.usage).astype(int), known.part, known.paid.round(2))
        ),
    )
    sales = (x[:listed] for x in (ids, built, EXPORT - sold, np.where(second, "East", "West")))
    return Export(
        pd.DataFrame(dict(zip(HEADERS[style], claims, strict=True))),
        pd.DataFrame(dict(zip((HEADERS[style][0], *SALES_HEADERS[style]), sales, strict=True))),
        (years, usage),
        float(every.paid[every.reported > 0].sum()),
        traits,
        [str(month) for month in bad],
        float(accrual),
    )


if __name__ == "__main__":
    export = simulate(*map(int, sys.argv[2:] or [0]))
    export.write(Path(sys.argv[1]))
    print(f"limits {export.limits}, {export.traits}, still to pay {export.still_to_pay:,.0f}")

"""SIMULATED fleets with a known future, in plain NumPy and with none of the library's numerics.

Each part has a Weibull life, shortened by the unit's usage rate, frailty and plant, and Kijima II
repairs. Usage is read at claims only.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import jaxwarranty as jw

YEARS, KM, USUAL_RATE, RATE_SPREAD = 3.0, 100_000.0, 25_000.0, 0.5
PLANTS, PLANT_SHARES = ("north", "south"), (0.7, 0.3)
EXPORT = np.datetime64("2025-12-31")


class Part(NamedTuple):
    scale: float
    shape: float
    degree: float = 0.0
    price: float = 100.0
    variation: float = 0.0
    exponent: float = 1.0
    south: float = 1.0
    """The factor on the hazard of the second plant's units."""


class Lived(NamedTuple):
    """The export, and each claim that is not in it: its part, time from today, and cost."""

    claims: jw.Claims
    part: np.ndarray
    time: np.ndarray
    cost: np.ndarray


@dataclass(frozen=True)
class Fleet:
    """Lags are exponential with these means. With `competing`, a unit's first failure ends it."""

    parts: dict[str, Part]
    by_rate: bool = False
    frailty: float = 0.0
    reporting_lag: float = 0.0
    sale_lag: float = 0.0
    competing: bool = False
    oldest: float = 3.3
    retiring: float = 0.0
    """The rate at which units have left the fleet so far."""

    @property
    def coverage(self):
        return jw.Rectangle(YEARS, KM) if self.by_rate else jw.Interval(YEARS)

    @property
    def model(self):
        return jw.System({k: self._warranty(x) for k, x in self.parts.items()}, self.competing)

    @property
    def delays(self):
        lags = self.reporting_lag, self.sale_lag
        return jw.Delays(*(jw.Exponential(mean) if mean else None for mean in lags))

    def _warranty(self, part):
        life = jw.Weibull(part.scale, part.shape)
        if self.by_rate:
            rate = jw.Lognormal(np.log(USUAL_RATE), RATE_SPREAD)
            life = jw.Accelerated(rate, life, part.exponent, USUAL_RATE)
        if part.south != 1:
            plant = jw.Groups(PLANTS, (1, part.south), shares=PLANT_SHARES)
            life = jw.Covariates(life, {"plant": plant})
        if self.frailty:
            life = jw.Frailty(self.frailty, life)
        repair = jw.Kijima2(part.degree) if part.degree else jw.Minimal()
        cost = jw.LinearCost(part.price, variation=part.variation)
        return jw.Warranty(life, self.coverage, repair, cost)

    def live(self, units, seed):
        random = np.random.default_rng(seed)
        shipped = np.round(random.uniform(0, self.oldest, units) * 365.25) / 365.25
        shelved = random.exponential(self.sale_lag, units)
        today, south = shipped - shelved, random.random(units) < PLANT_SHARES[1]
        rate = USUAL_RATE * random.lognormal(0, RATE_SPREAD * self.by_rate, units)
        frailty = random.gamma(1 / self.frailty, self.frailty, units) if self.frailty else 1.0
        left = np.floor(random.exponential(1 / (self.retiring or 1e-9), units) * 365.25) / 365.25
        retired = left < today
        end = np.minimum(np.minimum(YEARS, KM / rate), np.where(retired, left, np.inf))
        found = []
        for index, part in enumerate(self.parts.values()):
            scale = part.scale / (rate / USUAL_RATE) ** part.exponent
            factor = frailty * np.where(south, part.south, 1.0)
            unit, age, virtual = np.arange(units), np.zeros(units), np.zeros(units)
            while unit.size:
                level = (virtual / scale[unit]) ** part.shape
                level += random.exponential(size=unit.size) / (factor[unit] + 1e-30)
                failure = scale[unit] * level ** (1 / part.shape)
                age = age + failure - virtual
                unit, age, failure = (x[age <= end[unit]] for x in (unit, age, failure))
                virtual, spread = (1 - part.degree) * failure, part.variation**2 + 1e-30
                cost = part.price * random.gamma(1 / spread, spread, unit.size)
                found.append(np.c_[unit, age, np.full(unit.size, index), cost])
        rows = np.concatenate(found)
        rows = rows[np.lexsort((rows[:, 1], rows[:, 0]))]
        if self.competing:
            rows = rows[np.diff(rows[:, 0], prepend=-1) > 0]
        (unit, part), (age, cost) = rows[:, ::2].T.astype(int), rows[:, 1::2].T
        time = age - today[unit]
        seen = time + random.exponential(self.reporting_lag, time.size) <= 0

        # Under a lag to sale, a unit's sale date is learnt at its first claim.
        dated = (np.bincount(unit[seen], minlength=units) > 0) | (self.sale_lag == 0)
        closing = np.where(retired, left, np.where(dated, today, shipped))
        row_unit, blank = np.r_[unit[seen], np.arange(units)], np.full(units, np.nan)
        ages = np.r_[age[seen], closing]

        def date(ago):
            return EXPORT - np.round(ago * 365.25).astype("m8[D]")

        claims = jw.Claims(
            age=ages,
            failed=np.arange(ages.size) < seen.sum(),
            usage=np.r_[(age * rate[unit])[seen], blank] if self.by_rate else None,
            unit=row_unit,
            component=np.array([*self.parts, ""], object)[np.r_[part[seen], np.full(units, -1)]],
            amount=np.r_[cost[seen], blank],
            retired=np.r_[np.zeros(seen.sum(), bool), retired],
            date=date(np.r_[-time[seen], np.where(retired, today - left, 0)]),
            sale_date=np.where(dated, date(today), np.datetime64("NaT", "D"))[row_unit],
            ship_date=date(shipped)[row_unit],
            covariates={"plant": np.array(PLANTS, object)[south[row_unit].astype(int)]},
            export_date=EXPORT,
            age_unit="years",
        )
        return Lived(claims, part[~seen], time[~seen], cost[~seen])

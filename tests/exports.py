"""Small simulated exports whose future is known, and short ways into `analyze`."""

from dataclasses import replace
from unittest import mock

import numpy as np

import jaxwarranty as jw
from jaxwarranty.decisions.analyze.backtest import Past
from jaxwarranty.decisions.analyze.outlook import outlook_of
from jaxwarranty.decisions.analyze.terms import Options, horizon_of, terms_of
from jaxwarranty.decisions.forecast.result import Liability

TODAY, YEAR, COVER = np.datetime64("2025-12-31"), 365.25, jw.Interval(3)
PARTS = {
    "pump": lambda random, size: 3 * random.random(size) ** (1 / 2.5),
    "fan": lambda random, size: random.uniform(0, 3, size),
    "screen": lambda random, size: random.exponential(0.2, size).clip(0, 3),
}


def fleet(means, units=8000, days=900, lag=0.0, keep=None, seed=0, wait=None):
    """Poisson claims, with these means over the cover; and how many are not in the file.

    `keep(part, day, plant, sold)` thins them, and days count from today. `wait(day, lag)` gives
    other lags.
    """
    random = np.random.default_rng(seed)
    sold, plant = -random.integers(0, days, units), random.integers(0, 2, units)
    owners = [np.repeat(np.arange(units), random.poisson(mean, units)) for mean in means.values()]
    age = np.concatenate([PARTS[k](random, x.size) for k, x in zip(means, owners, strict=True)])
    unit, part = np.concatenate(owners), np.repeat(list(means), list(map(len, owners)))
    day = sold[unit] + np.ceil(age * YEAR).astype(int)
    made = random.random(unit.size) < (keep(part, day, plant[unit], sold[unit]) if keep else 1)
    lags = random.exponential(lag, unit.size)
    told = day + np.round(wait(day, lags) if wait else lags).astype(int)
    seen, none = made & (told <= 0), np.zeros(units, int)
    rows, date = np.r_[unit[seen], np.arange(units)], np.r_[day[seen], none]
    failed = np.arange(rows.size) < seen.sum()
    claims = jw.Claims(
        age=(date - sold[rows]) / YEAR,
        failed=failed,
        unit=rows,
        component=np.r_[part[seen], [""] * units],
        amount=np.where(failed, 100 * random.gamma(4, 1 / 4, rows.size), np.nan),
        date=TODAY + date,
        report_date=np.where(failed, TODAY + np.r_[told[seen], none], np.datetime64("NaT", "D")),
        sale_date=TODAY + sold[rows],
        covariates={"plant": np.array(["east", "west"])[plant[rows]]},
        export_date=TODAY,
        age_unit="years",
    )
    return claims, (made & ~seen).sum()


def outlook(claims, coverage=COVER, period=None, periods=None, **options):
    terms = terms_of(claims, Options(coverage, **options))
    return outlook_of(terms, horizon_of(terms, period, periods), 0)


def parts_of(claims, coverage=COVER):
    return {part.name: part for part in outlook(claims, coverage).parts}


def to_come(seen):
    return seen.slots().claims[0].sum()


def outstanding(claims, **options):
    """The figures of `analyze`, without its advice, which has to compile."""
    seen = outlook(claims, **options)
    drifts = Past(seen.terms, 0, None).drifts(seen)
    seen = drifts.leaned(seen)
    slots = seen.slots()
    ends = np.quantile(np.sum(drifts.futures(seen, slots), axis=2), [0.025, 0.975], axis=1)
    return Liability(*np.c_[seen.expected(slots).sum(axis=(1, 2)), ends.T].ravel())


def analyzed(claims, coverage=COVER, **options):
    """The whole analysis but for that advice."""
    with mock.patch("jaxwarranty.decisions.analyze.analyze.advise_parts", return_value=()):
        return jw.analyze(claims, coverage, **options)


def known_on(claims, day):
    """The export as it would have been made on that day."""
    claims = claims.take((claims.sale_date <= day) & ~(claims.report_date > day))
    date = np.where(claims.failed, claims.date, day)
    age = (date - claims.sale_date).astype(float) / YEAR
    return replace(claims, age=age, date=date, export_date=day)

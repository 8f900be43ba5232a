"""What a claim costs, from the amounts paid."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxwarranty.errors import Remark
from jaxwarranty.fitting.claims import DAYS_IN, Claims, levels
from jaxwarranty.fitting.component import owners, prefix_of
from jaxwarranty.fitting.uncertainty import Sample, Uncertainty, normal_score
from jaxwarranty.model.cost import Cost, LinearCost

TREND_SCORE = 3.0
"""The standard errors by which a trend must differ from 0. It is extrapolated for years, so chance
should bring one in rarely: about once in 200 files, for the two together."""
APART_SCORE = 2.0
"""The same for telling one trend from the other, once it is clear that there is one."""
FEWEST_FOR_TREND = 50
"""With fewer amounts, the standard errors of a skewed sample cannot be trusted."""
YEARLY_SPREAD = {"age_trend": 0.3, "inflation": 0.15}
"""The standard deviations of a normal prior on each trend, a year. They are a judgement, and keep a
slope seen over a few weeks from being carried over years."""
TRIMMED = 0.01
"""The share of amounts at each end that is pulled in before trends are sought."""
FEWEST_FOR_SPREAD, USUAL_VARIATION = 5, 1.0
"""Fewer amounts than this are taken to vary at least as an exponential does."""
DOMINANT_SHARE, DOMINANT_AMONG = 0.25, 20
"""One claim that is this share of the total, among so many or more, brings a warning."""
_DRAWS = 1000


class CostFit(NamedTuple):
    """`uncertainty` has the paths "cost.fixed", "cost.age_trend" and "cost.inflation", as far as
    they were fitted. It is None if there is nothing to be unsure of."""

    cost: LinearCost
    uncertainty: Uncertainty | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


class _Slopes(NamedTuple):
    names: list[str]
    values: np.ndarray
    covariance: np.ndarray
    scores: np.ndarray
    """Each slope over its standard error, before the prior."""


def fit_cost(claims: Claims, trends: bool = True) -> CostFit | None:
    """E[amount] = fixed · exp(age_trend · age + inflation · time from the export date).

    No distribution is assumed, so zeros and credits count as they stand, and the fitted amounts
    average to those paid. A trend is kept only if the data show it. None if no claim has an amount.

    >>> fit_cost(jw.Claims(age=[1, 2, 3, 4, 5], amount=[80, 120, 100, 0, 200])).cost.fixed
    100.0
    """
    amount = claims.column("amount")
    count = claims.column("count")
    failed = claims.column("failed") & (count > 0)
    if not (paid := failed & ~np.isnan(amount)).any():
        return None
    amount = amount[paid]
    weight = count[paid] / count[paid].sum()
    mean = float(np.average(amount, weights=count[paid]))
    notes, warnings = _remarks(amount, count[paid], count[failed & ~paid].sum())
    if mean <= 0:
        warnings.append(
            Remark(
                "amounts-not-positive",
                f"The amounts paid average {mean:.4g}, so a claim is taken to cost nothing. Check "
                "the amount column and its sign, or give the cost.",
                mean=mean,
            )
        )
        return CostFit(LinearCost(0.0), None, tuple(notes), tuple(warnings))

    clocks = _clocks(claims, paid) if trends and amount.size >= FEWEST_FOR_TREND else {}
    slopes = _shown_slopes(amount, weight, clocks, claims.age_unit)
    x = np.array([clocks[name] for name in slopes.names]).reshape(-1, amount.size).T
    growth = np.exp(x @ slopes.values)
    fixed = mean / float(weight @ growth) if slopes.names else mean
    variation, variance = _spread(amount / (fixed * growth) - 1, weight * growth)

    # The mean amount is independent of the slopes, and `fixed` lies back along them from it.
    back = np.eye(1 + len(slopes.names))
    back[0, 1:] = -(weight * growth) @ x / (weight @ growth)
    inner = np.zeros_like(back)
    inner[0, 0], inner[1:, 1:] = variance, slopes.covariance
    fitted = dict(zip(slopes.names, slopes.values.tolist(), strict=True))
    notes.insert(0, _summary(mean, variation, count[paid].sum(), fitted, claims.age_unit))
    if len(fitted) == 2 and abs(slopes.scores).min() < APART_SCORE:
        notes.append("the amounts cannot tell age from calendar time, so the trend is shared")
    return CostFit(
        LinearCost(fixed, variation=variation or None, **fitted),
        _uncertainty({"fixed": fixed} | fitted, back @ inner @ back.T),
        tuple(notes),
        tuple(warnings),
    )


def _remarks(amount: np.ndarray, count: np.ndarray, unknown: float) -> tuple[list[str], list[str]]:
    counts = {
        "have no amount, and are taken to cost as the others do": unknown,
        "cost nothing, and count in the mean": count[amount == 0].sum(),
        "are credits, and lower the mean": count[amount < 0].sum(),
    }
    notes = [f"{number:,.0f} claims {text}" for text, number in counts.items() if number]
    warnings: list[str] = []
    if unknown > count.sum():
        warnings.append(
            Remark(
                "few-amounts", "Most claims have no amount; check that those which do are typical."
            )
        )
    if amount.size >= DOMINANT_AMONG and amount.max() > DOMINANT_SHARE * (count @ amount) > 0:
        warnings.append(
            Remark(
                "dominant-claim",
                f"One claim of {amount.max():,.6g} is {amount.max() / (count @ amount):.0%} of all "
                "that was paid, so the mean cost is unsure. Check that amount.",
                amount=amount.max(),
            )
        )
    return notes, warnings


def _clocks(claims: Claims, paid: np.ndarray) -> dict[str, np.ndarray]:
    """What each trend multiplies, in the unit of age, if every amount has it and it varies."""
    age = np.fmax(claims.age, (claims.age + claims.column("age_upper")) / 2)[paid]
    clocks = {"age_trend": age}
    if claims.age_unit is not None and claims.date is not None:
        today = np.fmax.reduce(claims.date) if claims.export_date is None else claims.export_date
        days = (claims.date[paid] - today) / np.timedelta64(1, "D")
        clocks["inflation"] = days / DAYS_IN[claims.age_unit]
    return {name: clock for name, clock in clocks.items() if np.ptp(clock) > 0}


def _shown_slopes(
    amount: np.ndarray, weight: np.ndarray, clocks: dict[str, np.ndarray], age_unit: str | None
) -> _Slopes:
    """No trend, the one that the data single out, or both."""
    none = _Slopes([], np.zeros(0), np.zeros((0, 0)), np.zeros(0))
    low, high = np.quantile(amount, [TRIMMED, 1 - TRIMMED])
    amount = np.clip(amount, max(low, 0.0), max(high, 0.0))
    if not clocks or np.count_nonzero(amount) < FEWEST_FOR_TREND or np.ptp(amount) == 0:
        return none

    def slopes(*names: str) -> _Slopes:
        x = np.array([clocks[name] for name in names]).T
        # With no unit, the span of the ages stands for a year.
        year = DAYS_IN["years"] / DAYS_IN[age_unit] if age_unit else np.ptp(x)
        prior = np.array([YEARLY_SPREAD[name] for name in names]) / year
        return _Slopes(list(names), *_regress(amount, weight, x, prior))

    alone = [slopes(name) for name in clocks]
    best = max(alone, key=lambda trend: abs(trend.scores[0]))
    if len(alone) == 1:
        return best if abs(best.scores[0]) > TREND_SCORE else none
    both = slopes(*clocks)
    apart = abs(both.scores)
    if max(abs(best.scores[0]), apart.min()) <= TREND_SCORE:
        return none
    return alone[int(apart.argmax())] if apart.min() < APART_SCORE < apart.max() else both


def _regress(
    amount: np.ndarray, weight: np.ndarray, x: np.ndarray, prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Solve Σ w (amount / mean − 1) x = 0 for log mean = a + x·b, with `x` (amounts, trends).

    These are a gamma regression's equations. The errors are the sandwich's, or the model's own if
    larger. Returns b and its covariance under the normal prior, and its scores without it.
    """
    x = (x - weight @ x) * prior
    # The ridge keeps two clocks that agree, as in a single cohort, from making this singular.
    inverse = np.linalg.inv((weight * x.T) @ x + 1e-10 * np.eye(prior.size))
    slopes = np.zeros(prior.size)
    for _ in range(100):
        ratio = amount * np.exp(-x @ slopes)
        residual = ratio / (weight @ ratio) - 1
        step = inverse @ ((weight * residual) @ x)
        slopes += step / max(1.0, abs(x @ step).max())
        if abs(x @ step).max() < 1e-9:
            break
    pulls = (weight[:, None] * x) @ inverse
    sandwich = (pulls.T * residual**2) @ pulls
    plain = pulls.T @ pulls * (weight @ residual**2)
    covariance = max(sandwich, plain, key=np.trace) + 1e-18 * np.eye(prior.size)
    # A direction that the data cannot see at all keeps its prior.
    covariance += inverse @ inverse * 1e-14
    shrink = np.linalg.inv(np.eye(prior.size) + covariance)
    shrunk = shrink @ covariance * np.outer(prior, prior)
    return prior * (shrink @ slopes), (shrunk + shrunk.T) / 2, slopes / np.sqrt(np.diag(covariance))


def _spread(residual: np.ndarray, weight: np.ndarray) -> tuple[float, float]:
    """One amount's coefficient of variation, and the variance of the log of their mean.

    The variance is widened as by Student's t. Its degrees of freedom, 2n / (kurtosis − 1), fall
    when a few large amounts carry the spread.
    """
    from scipy.special import stdtrit

    weight = weight / weight.sum()
    size = 1 / (weight @ weight)
    square = float(weight @ residual**2)
    if residual.size < FEWEST_FOR_SPREAD:
        square = max(square * size / max(size - 1, 1), USUAL_VARIATION**2)
        return square**0.5, float(np.log1p(square / size))
    if square < 1e-20:
        return 0.0, 0.0
    freedom = min(size - 1, 2 * size / max(weight @ residual**4 / square**2 - 1, 1.0))
    widening = stdtrit(max(freedom, 2.0), 0.975) / normal_score(0.95)
    square *= size / max(size - 1, 1)
    return square**0.5, float(np.log1p(square / size) * widening**2)


def _uncertainty(values: dict[str, float], covariance: np.ndarray) -> Uncertainty | None:
    """From the covariance of log `fixed` and the trends."""
    if not covariance.any():
        return None
    paths = tuple(f"cost.{name}" for name in values)
    centre = np.array(list(values.values()))

    def draws() -> tuple[np.ndarray, tuple[str, ...]]:
        random = np.random.default_rng(0)
        moves = random.multivariate_normal(0 * centre, covariance, _DRAWS // 2, method="eigh")
        moves = np.r_[moves, -moves]
        return np.c_[centre[0] * np.exp(moves[:, 0]), centre[1:] + moves[:, 1:]], ()

    slopes = np.r_[centre[0], np.ones(centre.size - 1)]
    # Within a tenth, a lognormal and a normal hardly differ.
    samples = (Sample(paths, centre, draws),) if covariance[0, 0] > 0.1**2 else ()
    return Uncertainty(paths, covariance * np.outer(slopes, slopes), samples)


def _summary(
    mean: float, variation: float, claims: float, trends: dict[str, float], age_unit: str | None
) -> str:
    text = f"{claims:,.0f} claims cost {mean:,.5g} on average, with a variation of {variation:.0%}"
    year = DAYS_IN["years"] / DAYS_IN[age_unit] if age_unit else 1.0
    per = {"age_trend": "a year of age" if age_unit else "a unit of age", "inflation": "a year"}
    changes = [f"{100 * np.expm1(b * year):+.3g}% {per[name]}" for name, b in trends.items()]
    return f"{text}; amounts change by {' and '.join(changes)}" if changes else text


# Each component's cost, from the amounts paid for its claims.


class Prices(NamedTuple):
    """`costs` lacks the components with no amount. Paths are those of the warranty or system."""

    costs: dict[str, Cost]
    uncertainty: Uncertainty
    notes: list[str]
    warnings: list[str]


def fit_prices(claims: Claims, names: Sequence[str], components: Sequence[str]) -> Prices:
    """For the `names` among all the `components`. The name "" stands for all claims together."""
    costs: dict[str, Cost] = {}
    spreads = []
    notes = []
    warnings = list[str]()
    if names and claims.amount is not None:
        paid = claims.take(claims.column("failed"))
        parts, codes = levels(paid.column("component"))
        owner = owners(parts, components)[codes]
        for name in names:
            on_part = owner == components.index(name)
            if (priced := fit_cost(paid.take(on_part))) is None:
                warnings += [
                    Remark(
                        "no-amounts",
                        f"No claim on {name} has an amount, so each costs 1.",
                        part=name,
                    )
                ] * bool(name)
                continue
            costs[name] = priced.cost
            about = f"{name}: " * bool(name)
            notes += [about + note for note in priced.notes]
            warnings += [Remark.of(warning).about(part=name) for warning in priced.warnings]
            if priced.uncertainty is not None:
                paths = {path: prefix_of(name) + path for path in priced.uncertainty.paths}
                spreads.append(priced.uncertainty.renamed(paths))
    return Prices(costs, Uncertainty.joined(spreads), notes, warnings)

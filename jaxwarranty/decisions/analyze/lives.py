"""The kinds of life that are weighed for each part, in NumPy so that none needs compiling.

Age x is in units of one at which the data tell much, and a life's first number is H(1) itself.
The likelihood is then nearly normal in the logarithms, even under heavy censoring. The priors are
judgements. Those of the shapes hold about 0.4 to 4.5, the range that is usual for real parts.

Claims in a cell are Poisson with the mean  u · exposure · h(t · r^γ) r^γ · g(r),  where g is the
lognormal law of the usage rate r, and u is a gamma factor of mean 1 for each batch, integrated out.
Frailty only scatters the counts more, for which counts and exposures are divided by their
dispersion. If a repair multiplies the hazard by ρ, the mean number of claims is ρ H + (1 − ρ)
(1 − e^−H). That holds for any repair to second order in H, and h is its slope.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from jaxwarranty.decisions.analyze.exposure import ExposureCells

Table = dict[str, Any]
MOST_DEFECTIVE = 0.6
"""A defect in more of the units than this is an ordinary life under another name."""
_DEFECT_ALONE = 0.25
"""The factor on a lone defect's probability where claims are of many parts. It says that sound
units never fail, which one part may bear out, but seldom a whole product."""
_NEARLY_ALL = 1 - 1e-9


class Life(NamedTuple):
    """`hazard(x, level, *numbers)` is H(x), and `table(unit, level, *numbers)` a study's table."""

    name: str
    words: str
    prior: float
    normals: tuple[tuple[float, float], ...]
    """For each number after the level: its median, and the standard deviation of its logarithm."""
    hazard: Callable[..., np.ndarray]
    table: Callable[..., Table]
    fewest: int
    """The claims that it takes to be weighed at all."""


def _weibull(x: Any, level: Any, shape: Any = 1.0) -> np.ndarray:
    return level * x**shape


def _weibull_table(unit: float, level: float, shape: float) -> Table:
    return {"type": "weibull", "scale": unit * level ** (-1 / shape), "shape": shape}


def _exponential_table(unit: float, level: float) -> Table:
    return {"type": "exponential", "scale": unit / level}


def _score_and_sigma(level: Any, slope: Any) -> tuple[Any, Any]:
    """Those of the lognormal whose log H has this slope in log x at 1."""
    score = -ndtri_exp(-level)
    return score, np.exp(level - score**2 / 2) / (np.sqrt(2 * np.pi) * level * slope)


def _lognormal(x: Any, level: Any, slope: Any) -> np.ndarray:
    score, sigma = _score_and_sigma(level, slope)
    return -log_ndtr(-score - np.log(x) / sigma)


def _lognormal_table(unit: float, level: float, slope: float) -> Table:
    score, sigma = map(float, _score_and_sigma(level, slope))
    return {"type": "lognormal", "mu": float(np.log(unit)) - score * sigma, "sigma": sigma}


def _log_logistic(x: Any, level: Any, shape: Any) -> np.ndarray:
    return np.log1p(np.expm1(level) * x**shape)


def _log_logistic_table(unit: float, level: float, shape: float) -> Table:
    scale = unit * float(np.expm1(level)) ** (-1 / shape)
    return {"type": "log-logistic", "scale": scale, "shape": shape}


def _gompertz(x: Any, level: Any, growth: Any) -> np.ndarray:
    return level * np.expm1(growth * x) / np.expm1(growth)


def _gompertz_table(unit: float, level: float, growth: float) -> Table:
    base = level * growth / unit / float(np.expm1(growth))
    return {"type": "gompertz", "base": base, "growth": growth / unit}


def _share(level: Any, scale: Any, shape: Any) -> Any:
    return np.minimum(np.expm1(-level) / np.expm1(-(scale**-shape)), _NEARLY_ALL)


def _defective(x: Any, level: Any, scale: Any, shape: Any) -> np.ndarray:
    return -np.log1p(_share(level, scale, shape) * np.expm1(-((x / scale) ** shape)))


def _defective_table(unit: float, level: float, scale: float, shape: float) -> Table:
    life = {"type": "weibull", "scale": unit * scale, "shape": shape}
    return {"type": "defective", "share": float(_share(level, scale, shape)), "lifetime": life}


def _with_wear(hazard: Callable, table: Callable) -> tuple[Callable, Callable]:
    """Adds a Weibull mode, whose H(1) is `odds` times the other's."""

    def both(x: Any, level: Any, odds: Any, shape: Any, *others: Any) -> np.ndarray:
        return hazard(x, level / (1 + odds), *others) + _weibull(
            x, level * odds / (1 + odds), shape
        )

    def tables(unit: float, level: float, odds: float, shape: float, *others: float) -> Table:
        wear = _weibull_table(unit, level * odds / (1 + odds), shape)
        return {"type": "competing", "lifetimes": [table(unit, level / (1 + odds), *others), wear]}

    return both, tables


_SHAPE, _DEFECT_SHAPE = (1.4, 0.6), (0.95, 0.4)
EXPONENTIAL = Life("exponential", "a steady risk", 0.22, (), _weibull, _exponential_table, 30)
WEIBULL = Life("weibull", "a Weibull life", 0.5, (_SHAPE,), _weibull, _weibull_table, 3)
# Its scale may lie anywhere. A narrow prior about the ages seen would favour, on any young fleet,
# a defect that is just now dying out.
DEFECTIVE = Life(
    "defective",
    "a defect in some units",
    0.04,
    ((0.9, 1.5), _DEFECT_SHAPE),
    _defective,
    _defective_table,
    8,
)
LIVES = (
    EXPONENTIAL,
    WEIBULL,
    Life("lognormal", "a lognormal life", 0.05, (_SHAPE,), _lognormal, _lognormal_table, 30),
    Life(
        "log-logistic",
        "a log-logistic life",
        0.04,
        (_SHAPE,),
        _log_logistic,
        _log_logistic_table,
        30,
    ),
    Life("gompertz", "ever faster wear", 0.03, ((0.8, 0.8),), _gompertz, _gompertz_table, 30),
    DEFECTIVE,
    Life(
        "two modes",
        "random faults and wear",
        0.06,
        ((0.4, 1.5), (2.7, 0.3), (0.85, 0.3)),
        *_with_wear(_weibull, _weibull_table),
        20,
    ),
    Life(
        "defect and wear",
        "an early defect and later failures",
        0.06,
        ((0.3, 1.5), (1.6, 0.5), (0.4, 1.0), _DEFECT_SHAPE),
        *_with_wear(_defective, _defective_table),
        20,
    ),
)


def defect_share(table: Table) -> float:
    """The share of units that have a lifetime's defect; 0 if it has none."""
    table = table.get("baseline", table)
    return table.get("lifetimes", [table])[0].get("share", 0.0)


def lives_for(claims: float, one_part: bool) -> list[Life]:
    """A steady risk is a strong claim, so it is taken on few claims only if nothing else can be."""
    defect = DEFECTIVE._replace(prior=DEFECTIVE.prior * (1.0 if one_part else _DEFECT_ALONE))
    lives = [defect if life is DEFECTIVE else life for life in LIVES]
    return [life for life in lives if claims >= life.fewest] or [EXPONENTIAL]


# One kind of life, fitted to one part's cells.

NO_BATCHES = 1e9
"""The shape of a gamma factor that is 1."""
_EXPONENT = 0.6, 0.5
"""The prior's mean and deviation: from wear by the calendar, 0, to wear by usage alone, 1."""
_LEVEL_DEVIATION = 30.0
_STEPS = 0.4 ** np.arange(5)
_MOST_ITERATIONS, _ENOUGH, _LONGEST_STEP, _NUDGE = 40, 2e-3, 1.5, 1e-6
_TAILS = 8
"""The degrees of freedom of the Student law that proposes draws."""
_LEFT_OPEN = 0.25
"""A number that keeps this share of its prior's variance owes a quarter of its estimate to it."""
_TINY = 1e-200


class Tally(NamedTuple):
    """One part's data."""

    cells: ExposureCells
    unit: float
    """The age at which a life's level is stated."""
    counts: np.ndarray
    """(bins,)"""
    metered: np.ndarray
    """(bins, rate bins)"""
    exposure: np.ndarray
    """(batches, bins)"""
    by_batch: np.ndarray
    """(batches,) claims."""
    gamma_shape: float = NO_BATCHES
    """The gamma shape of the batches' factors."""
    relapse: float = 1.0
    """The factor on a unit's hazard once it has been repaired."""


@dataclass(frozen=True)
class Candidate:
    """`x` holds the logarithms of the life's numbers; then γ, and g's mu and log sigma."""

    life: Life
    tally: Tally
    x: np.ndarray

    @classmethod
    def start(cls, life: Life, tally: Tally) -> "Candidate":
        first = cls(life, tally, np.zeros(0))
        x = first._prior[0].copy()
        x[0] = -5.0
        expected = tally.exposure.sum(axis=0) @ first.rates(x[None])[0][0]
        x[0] = min(x[0] + np.log(max(tally.counts.sum(), 0.5) / max(expected, _TINY)), 1.0)
        return replace(first, x=x)

    @cached_property
    def _prior(self) -> np.ndarray:
        """(2, numbers): means and standard deviations."""
        normals = [(0.0, _LEVEL_DEVIATION), *((np.log(m), s) for m, s in self.life.normals)]
        if self.tally.cells.nominal is not None:
            spread = self.tally.cells.spread
            normals += [_EXPONENT, (-(spread**2) / 2, spread), (np.log(spread), 0.25)]
        return np.array(normals).T

    @np.errstate(all="ignore")
    def _intensity(self, x: np.ndarray) -> np.ndarray:
        """(draws, bins, rate bins): failures per unit of age."""
        cells, count = self.tally.cells, 1 + len(self.life.normals)
        numbers, ages = x.T[..., None, None], cells.ages[1:, None] / self.tally.unit
        shares = 1.0
        if cells.nominal is not None:
            exponent, mu, log_sigma = numbers[count:]
            ages = ages * np.exp(exponent * (cells.rates[1:] + cells.rates[:-1]) / 2)
            shares = np.diff(ndtr((cells.rates - mu) / np.exp(log_sigma)))
        hazard = self.life.hazard(ages, *np.exp(numbers[:count]))
        if (relapse := self.tally.relapse) < 1:
            hazard = relapse * hazard - (1 - relapse) * np.expm1(-hazard)
        intensity = np.diff(hazard, axis=1, prepend=0.0) * shares / np.diff(cells.ages)[:, None]
        return np.fmin(np.fmax(intensity, _TINY), 1 / _TINY**0.5)

    def rates(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(draws, bins) failures per unit of age: those that are recorded, and those paid for."""
        intensity, cells = self._intensity(x), self.tally.cells
        return (intensity * cells.watched).sum(axis=2), (intensity * cells.covered).sum(axis=2)

    def mean_squares(self, exposure: np.ndarray) -> np.ndarray:
        """For each row of (units, bins) exposure, the mean over the rates of its claims squared."""
        cells, shares = self.tally.cells, np.ones(1)
        if cells.nominal is not None:
            mu, log_sigma = self.x[-2:]
            shares = np.diff(ndtr((cells.rates - mu) / np.exp(log_sigma)))
        by_rate = exposure @ (self._intensity(self.x[None])[0] * cells.watched)
        return by_rate**2 @ (1 / np.maximum(shares, 1e-12))

    def _terms(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log posterior; the log rate in each bin; the log share of each cell in its bin."""
        tally, (mean, deviation) = self.tally, self._prior
        seen = self._intensity(x) * tally.cells.watched + _TINY
        rate = seen.sum(axis=2)
        log_rate, log_share = np.log(rate), np.log(seen / rate[..., None])
        expected = rate @ tally.exposure.T
        value = log_rate @ tally.counts + (log_share * tally.metered).sum(axis=(1, 2))
        value -= np.log1p(expected / tally.gamma_shape) @ (tally.by_batch + tally.gamma_shape)
        return value - 0.5 * (((x - mean) / deviation) ** 2).sum(axis=1), log_rate, log_share

    @cached_property
    def _local(self) -> tuple[float, np.ndarray, np.ndarray]:
        """The log posterior at `x`, its gradient, and the Fisher information with the prior's."""
        tally, (mean, deviation), size = self.tally, self._prior, self.x.size
        value, log_rate, log_share = self._terms(self.x + _NUDGE * np.eye(size + 1, size, -1))
        by_age = (log_rate[1:] - log_rate[0]) / _NUDGE
        by_cell = (log_share[1:] - log_share[0]).reshape(size, -1) / _NUDGE
        means = tally.exposure * np.exp(log_rate[0])
        total = means.sum(axis=1) + tally.gamma_shape
        factors = (tally.by_batch + tally.gamma_shape) / total
        by_batch, expected = by_age @ means.T, factors @ means
        in_cells = (tally.metered.sum(axis=1)[:, None] * np.exp(log_share[0])).ravel()
        gradient = by_age @ (tally.counts - expected) + by_cell @ tally.metered.ravel()
        information = (by_age * expected) @ by_age.T + (by_cell * in_cells) @ by_cell.T
        information += np.diag(deviation**-2) - (by_batch * factors / total) @ by_batch.T
        return value[0], gradient - (self.x - mean) / deviation**2, information

    def fitted(self, tally: Tally | None = None) -> "Candidate":
        """The posterior's mode, by Fisher scoring from here."""
        here = self if tally is None else replace(self, tally=tally)
        for _ in range(_MOST_ITERATIONS):
            value, gradient, information = here._local
            step = np.linalg.lstsq(information, gradient, rcond=None)[0]
            if not step @ gradient > _ENOUGH:
                break
            tries = here.x + _STEPS[:, None] * step / max(1, abs(step).max() / _LONGEST_STEP)
            values = here._terms(tries)[0]
            if not values.max() > value + _ENOUGH / 10:
                break
            here = replace(here, x=tries[values.argmax()])
        return here

    @cached_property
    def _axes(self) -> tuple[np.ndarray, np.ndarray]:
        """The information's eigenvalues and vectors. Rounding cannot take one below the prior's."""
        values, vectors = np.linalg.eigh(self._local[2])
        return np.maximum(values, _LEVEL_DEVIATION**-2), vectors

    @property
    def leans_on_prior(self) -> bool:
        """Whether the data leave open any of the life's numbers, its level apart."""
        (values, vectors), shapes = self._axes, slice(1, 1 + len(self.life.normals))
        return bool(
            (vectors[shapes] ** 2 @ (1 / values) > _LEFT_OPEN * self._prior[1, shapes] ** 2).any()
        )

    @property
    def evidence(self) -> float:
        """log P(life, data) by Laplace's method, up to a term that all lives share."""
        if defect_share(self.table()) > MOST_DEFECTIVE:
            return -np.inf
        volume = -0.5 * np.log(self._axes[0]).sum() - np.log(self._prior[1]).sum()
        return float(np.log(self.life.prior) + self._local[0] + volume)

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        """(count, numbers) from the posterior, by importance resampling."""
        (values, vectors), size, tried = self._axes, self.x.size, count + 32
        scores = random.standard_normal((tried, size))
        scores /= np.sqrt(random.chisquare(_TAILS, (tried, 1)) / _TAILS)
        x = self.x + (scores / np.sqrt(values)) @ vectors.T
        proposal = -(_TAILS + size) / 2 * np.log1p((scores**2).sum(axis=1) / _TAILS)
        logs = self._terms(x)[0] - proposal
        weights = np.exp(logs - logs.max())
        # Truncated at √n times their mean (Ionides 2008), so that no one draw takes over.
        running = np.cumsum(np.minimum(weights, weights.mean() * np.sqrt(tried)))
        return x[np.searchsorted(running, (np.arange(count) + 0.5) / count * running[-1])]

    @property
    def slope(self) -> float:
        """That of log H in log age, over the later failures and beyond: a Weibull's shape."""
        numbers = np.exp(self.x[: 1 + len(self.life.normals)])
        return float(np.diff(np.log2(self.life.hazard(np.array([1.0, 2.0]), *numbers)))[0])

    def table(self) -> dict[str, Any]:
        """The lifetime at `x`, as in a study."""
        count, nominal = 1 + len(self.life.normals), self.tally.cells.nominal
        table = self.life.table(self.tally.unit, *np.exp(self.x[:count]).tolist())
        if nominal is None:
            return table
        exponent, mu, log_sigma = self.x[count:].tolist()
        rate = {"mu": mu + float(np.log(nominal)), "sigma": float(np.exp(log_sigma))}
        return {
            "type": "accelerated",
            "rate": {"type": "lognormal", **rate},
            "baseline": table,
            "exponent": exponent,
            "nominal_rate": nominal,
        }

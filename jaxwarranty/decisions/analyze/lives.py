"""The kinds of life that are weighed for each part, in NumPy so that none needs compiling.

Age x is in units of one at which the data tell much, and a life's first number is H(1) itself.
The likelihood is then nearly normal in the logarithms, even under heavy censoring. The priors are
judgements. Those of the shapes hold about 0.4 to 4.5, the range that is usual for real parts.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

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


def weibull_table(unit: float, level: float, shape: float) -> Table:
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
        wear = weibull_table(unit, level * odds / (1 + odds), shape)
        return {"type": "competing", "lifetimes": [table(unit, level / (1 + odds), *others), wear]}

    return both, tables


_SHAPE, _DEFECT_SHAPE = (1.4, 0.6), (0.95, 0.4)
EXPONENTIAL = Life("exponential", "a steady risk", 0.22, (), _weibull, _exponential_table, 30)
WEIBULL = Life("weibull", "a Weibull life", 0.5, (_SHAPE,), _weibull, weibull_table, 3)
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
        *_with_wear(_weibull, weibull_table),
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

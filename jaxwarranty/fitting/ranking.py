"""Families of lifetimes side by side."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from jaxwarranty.errors import InputError
from jaxwarranty.fitting.claims import Claims
from jaxwarranty.fitting.errors import FitError
from jaxwarranty.fitting.fit import Fit, fit
from jaxwarranty.fitting.structure import Spec

FAMILIES = ("exponential", "weibull", "gamma", "lognormal", "normal")
MORE_FAMILIES = (
    "log-logistic",
    "gompertz",
    "weibull-3",
    "defective",
    "mixture",
    "competing",
    "flexible",
)
"""What "all" adds."""


class Ranking(NamedTuple):
    """`fits` by name, the lowest AIC first; `failures` says why the others have none."""

    fits: dict[str, Fit]
    failures: dict[str, str]


def rank_lifetimes(
    claims: Claims, lifetimes: Iterable[str] | Mapping[str, Spec] = FAMILIES, **options: Any
) -> Ranking:
    """Fit type names, or any lifetimes under names of your own. `options` go to `fit`.

    "all" stands for every one-axis type that needs no table.

    >>> claims = jw.Claims(age=[8, 9, 10, 10.5, 11, 13])
    >>> list(rank_lifetimes(claims, ["exponential", "weibull"]).fits)
    ['weibull', 'exponential']
    """
    if not isinstance(lifetimes, Mapping):
        names = [lifetimes] if isinstance(lifetimes, str) else list(lifetimes)
        names = [*FAMILIES, *MORE_FAMILIES] if names == ["all"] else names
        if not all(isinstance(name, str) for name in names):
            raise InputError('give tables and parts a name each, as in {"mine": lifetime}')
        lifetimes = {name: name for name in names}
    if not lifetimes:
        raise InputError("name at least one lifetime to rank")
    fits = {}
    failures = {}
    for name, lifetime in lifetimes.items():
        try:
            fits[name] = fit(claims, lifetime, **options)
        except FitError as error:
            failures[name] = str(error)
    if not fits:
        raise FitError(next(iter(failures.values())))
    if len({_what_is_explained(fitted) for fitted in fits.values()}) > 1:
        raise InputError(
            "these lifetimes explain different parts of the data, so their AICs cannot be "
            "compared; rank one-axis, joint and usage-rate lifetimes apart"
        )
    return Ranking(dict(sorted(fits.items(), key=lambda item: item[1].aic)), failures)


def _what_is_explained(result: Fit) -> tuple[int, int]:
    """The number of axes, and of usages whose density is in the likelihood."""
    rows = result._seen.rows
    lives = [fitted.lifetime for fitted in result.components.values()]
    if any(life.has_rate for life in lives):
        return 2, len(set(rows.unit[rows.has_usage]))
    return lives[0].axes, int((rows.has_usage & rows.failed).sum())

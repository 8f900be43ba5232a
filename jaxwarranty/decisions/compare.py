"""Named strategies side by side."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import jax

from jaxwarranty.errors import InputError
from jaxwarranty.model.repair import Kijima2, Minimal, Repair, Replace
from jaxwarranty.model.rules import Rule
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.solvers.result import Result
from jaxwarranty.solvers.solve import default_tolerance, solve
from jaxwarranty.solvers.support import check_supported


class Strategy(NamedTuple):
    """One row of a comparison; the ratios are against its first row.

    Attributes:
        cost_ratio: Baik's Ψ = (first sale + cost) / (first sale + the first row's cost).
        break_even: the mean cost of a claim at which this strategy ties with the first.
    """

    warranty: Warranty
    result: Result
    cost_ratio: float
    break_even: float


def _solve_as(warranty: Warranty, like: Warranty, tolerance: float) -> Result:
    """Replace and minimal are Kijima II at its ends, whose program may be compiled already."""
    ends = {Replace: 1.0, Minimal: 0.0}
    reusable = isinstance(like.repair, Kijima2) and not isinstance(like.repair.degree, Rule)
    if reusable and type(warranty.repair) in ends and like.repair_axes > 1:
        twin = jax.tree.map(lambda _: ends[type(warranty.repair)], like.repair)
        result = solve(replace(warranty, repair=twin), grid=12, tolerance=tolerance)
        if not result.status:
            return result
    return solve(warranty, tolerance=tolerance)


def compare(
    warranty: Warranty,
    strategies: Mapping[str, Repair | Warranty] | None = None,
    *,
    first_sale: float | None = None,
    tolerance: float | None = None,
) -> dict[str, Strategy]:
    """Solve each strategy: a repair to use in `warranty`, or a whole warranty with its own cost.

    By default they are "replace", "minimal" and the warranty's own, as "given". `first_sale` is
    the cost of the item first sold; by default, the mean cost of a claim under the first strategy.

    >>> warranty = jw.Warranty(jw.Weibull(2, 2), jw.Interval(4), cost=jw.LinearCost(100, 150))
    >>> table = jw.compare(warranty, {"replace": jw.Replace(), "patch": jw.Minimal()})
    >>> print(f"{table['patch'].cost_ratio:.2f} {table['patch'].break_even:.0f}")
    0.90 118
    """
    if strategies is None:
        strategies = {"replace": Replace(), "minimal": Minimal(), "given": warranty}
    if not isinstance(strategies, Mapping) or not strategies:
        raise InputError('strategies must map names to repairs, as in {"patch": Minimal()}')
    if first_sale is not None and not 0 <= first_sale < math.inf:
        raise InputError(f"first_sale must be a cost, 0 or more, not {first_sale!r}")
    return _compare(warranty, strategies, first_sale, tolerance)


def alternatives(
    warranty: Warranty, others: Mapping[str, Warranty], tolerance: float | None
) -> dict[str, Strategy]:
    """Always replacing, always repairing minimally, and `others`, where they can be solved."""
    usual = {}
    for name, repair in {"always replace": Replace(), "always minimal": Minimal()}.items():
        with suppress(InputError):
            check_supported(whole := replace(warranty, repair=repair))
            usual[name] = whole
    return _compare(warranty, {**usual, **others}, None, tolerance) if usual or others else {}


def _compare(
    warranty: Warranty,
    strategies: Mapping[str, Repair | Warranty],
    first_sale: float | None,
    tolerance: float | None,
) -> dict[str, Strategy]:
    rows = {}
    for name, strategy in strategies.items():
        try:
            whole = (
                strategy if isinstance(strategy, Warranty) else replace(warranty, repair=strategy)
            )
            rows[name] = whole, _solve_as(whole, warranty, tolerance or default_tolerance())
        except InputError as error:
            raise InputError(f"strategy '{name}': {error}") from None
    base = next(iter(rows.values()))[1]
    sale = base.cost / base.claims if first_sale is None else first_sale
    return {
        name: Strategy(
            whole,
            result,
            float((sale + result.cost) / (sale + base.cost)),
            float(base.cost / result.claims),
        )
        for name, (whole, result) in rows.items()
    }

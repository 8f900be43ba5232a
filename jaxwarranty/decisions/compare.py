"""Named strategies side by side."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxwarranty.decisions.components import has_free_degree, with_repair
from jaxwarranty.errors import InputError
from jaxwarranty.model.repair import Minimal, Repair, Replace
from jaxwarranty.model.rules import Rule
from jaxwarranty.model.system import Insured
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.runtime.threads import each_of
from jaxwarranty.solvers.monte_carlo.simulate import DEFAULT_ITEMS, Simulation, simulate
from jaxwarranty.solvers.result import Result
from jaxwarranty.solvers.solve import default_tolerance, ladder, solve
from jaxwarranty.solvers.support import check_insured, choose_method, has_grid


class Strategy(NamedTuple):
    """One row of a comparison; the ratios are against its first row.

    Attributes:
        result: a `Result`, or a `Simulation`, whose errors are standard errors.
        cost_ratio: Baik's Ψ = (first sale + cost) / (first sale + the first row's cost).
        break_even: the mean cost of a claim at which this strategy ties with the first.
    """

    warranty: Insured
    result: Result | Simulation
    cost_ratio: float
    break_even: float

    @property
    def method(self) -> str:
        """How its figures were found: "grid" or "simulation"."""
        return "simulation" if isinstance(self.result, Simulation) else "grid"


class Comparison(dict[str, Strategy]):
    """What `compare` returns: a dict with a `Strategy` for each name."""

    @property
    def method(self) -> str:
        """That of every row: "grid" or "simulation"."""
        return next((row.method for row in self.values()), "grid")


def solve_like(insured: Insured, like: Insured, tolerance: float) -> Result:
    """`solve`, by the programs of `like` if those serve and are dear to compile."""
    if not (isinstance(insured, Warranty) and isinstance(like, Warranty)) or like.maintenance:
        return solve(insured, tolerance=tolerance)
    if (twin := _at_the_same_end(like.repair, insured.repair)) is not None:
        for nodes in _twin_grids(like, tolerance):
            result = solve(replace(insured, repair=twin), grid=nodes, tolerance=tolerance)
            if not result.status:
                return result
    return solve(insured, tolerance=tolerance)


def _twin_grids(like: Warranty, tolerance: float) -> list[int]:
    """Those that `optimize` has most likely compiled. A plain life compiles quickly anyway."""
    if like.repair_axes > 1:
        return ladder(like, tolerance)[:2]
    return ladder(like, tolerance)[:1] if like.lifetime.traits else []


def _at_the_same_end(repair: Repair, end: Repair) -> Repair | None:
    """Replacement and minimal repair are degrees 1 and 0 of a repair such as Kijima II."""
    if not (has_free_degree(repair) and repair.removes == "virtual age"):
        return None
    own, degree = vars(repair)["degree"], float(end.as_new)
    if isinstance(own, Rule) or not (end.as_new or end.as_old) or repair.clip(degree) != degree:
        return None
    with suppress(InputError):  # the end may lie outside the range of a user's own repair
        return repair.with_degree(jax.tree.map(lambda _: degree, own))
    return None


def compare(
    warranty: Insured,
    strategies: Mapping[str, Repair | Insured] | None = None,
    *,
    first_sale: float | None = None,
    tolerance: float | None = None,
    method: str | None = None,
    items: int = DEFAULT_ITEMS,
    seed: int = 0,
) -> Comparison:
    """Solve each strategy: a repair to use in `warranty`, or a whole warranty with its own cost.

    In a system, a repair is used for every component, and a `System` may differ in any of them.
    By default they are "replace", "minimal" and the warranty's own, as "given". `first_sale` is
    the cost of the item first sold; by default, the mean cost of a claim under the first strategy.

    The `method` is "grid" if one treats every strategy. Otherwise it is "simulation": all of them
    follow so many `items`, on the same random numbers from that `seed`.

    >>> warranty = jw.Warranty(jw.Weibull(2, 2), jw.Interval(4), cost=jw.LinearCost(100, 150))
    >>> table = jw.compare(warranty, {"replace": jw.Replace(), "patch": jw.Minimal()})
    >>> print(f"{table['patch'].cost_ratio:.2f} {table['patch'].break_even:.0f}")
    0.90 118
    """
    check_insured(warranty)
    if strategies is None:
        strategies = {"replace": Replace(), "minimal": Minimal(), "given": warranty}
    if not isinstance(strategies, Mapping) or not strategies:
        raise InputError('strategies must map names to repairs, as in {"patch": Minimal()}')
    if first_sale is not None and not 0 <= first_sale < math.inf:
        raise InputError(f"first_sale must be a cost, 0 or more, not {first_sale!r}")
    models = {}
    for name, strategy in strategies.items():
        with _naming(name):
            models[name] = (
                strategy if isinstance(strategy, Insured) else with_repair(warranty, strategy)
            )
    return _compare(warranty, models, first_sale, tolerance, method, items, seed)


def alternatives(
    warranty: Insured,
    others: Mapping[str, Insured],
    tolerance: float | None,
    method: str | None = None,
    items: int = DEFAULT_ITEMS,
    seed: int = 0,
) -> Comparison:
    """Always replacing, always repairing minimally, and `others`.

    The first two are left out where they alone would call for a simulation.
    """
    simulated = method == "simulation" or not (method or all(map(has_grid, others.values())))
    usual = {}
    for name, repair in {"always replace": Replace(), "always minimal": Minimal()}.items():
        with suppress(InputError):
            model = with_repair(warranty, repair)
            if simulated or has_grid(model):
                usual[name] = model
    if not (usual or others):
        return Comparison()
    return _compare(warranty, {**usual, **others}, None, tolerance, method, items, seed)


@contextmanager
def _naming(strategy: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"strategy '{strategy}': {error}") from None


def _compare(
    warranty: Insured,
    models: Mapping[str, Insured],
    first_sale: float | None,
    tolerance: float | None,
    method: str | None,
    items: int,
    seed: int,
) -> Comparison:
    def solved(name: str) -> Result:
        with _naming(name):
            return solve_like(models[name], warranty, tolerance or default_tolerance())

    results: Sequence[Result | Simulation]
    if method != "grid" and any(choose_method(x, method) != "grid" for x in models.values()):
        results = [simulate(model, items=items, seed=seed) for model in models.values()]
    else:
        results = each_of(solved, models)
    claims, costs = np.array([(x.claims, x.cost) for x in results], float).T
    with np.errstate(all="ignore"):
        sale = costs[0] / claims[0] if first_sale is None else first_sale
        ratios, ties = (sale + costs) / (sale + costs[0]), costs[0] / claims
    rows = map(Strategy, models.values(), results, ratios.tolist(), ties.tolist())
    return Comparison(zip(models, rows, strict=True))

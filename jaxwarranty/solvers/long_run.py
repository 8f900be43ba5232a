"""`long_run`: what an item costs its owner a unit of time, when no cover ends."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.model.claim import reads
from jaxwarranty.model.coverage import Interval
from jaxwarranty.model.maintenance import Maintenance
from jaxwarranty.model.part import check_shapes, check_values, is_traced, is_valid
from jaxwarranty.model.system import Insured, System
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.runtime.compile_cache import safe_jit
from jaxwarranty.solvers.grid.decomposition import Terms, over_traits
from jaxwarranty.solvers.grid.error_estimate import Estimate, estimate_error, estimate_of_total
from jaxwarranty.solvers.grid.evaluation import Evaluation
from jaxwarranty.solvers.grid.process import Process
from jaxwarranty.solvers.grid.services.cycles import rates
from jaxwarranty.solvers.grid.sizes import rungs, usual_error
from jaxwarranty.solvers.refinement import climb
from jaxwarranty.solvers.result import Grid, Result, Status
from jaxwarranty.solvers.solve import (
    as_grid,
    as_result,
    check_tolerance,
    coarser_grid,
    default_tolerance,
    with_components,
)
from jaxwarranty.solvers.support import check_insured, check_precision, check_supported

_GRIDS = rungs(1)[1:5]
"""From the default grid up. A finer one would take seconds for one item."""

_SAFETY = 2.5
"""As for `solve` on one axis."""


def _changes_with_time(priced: Warranty | Maintenance) -> str | None:
    rule, cost = priced.repair.rule, priced.cost
    if not (rule.settles_at == 1 or rule.lottery or rule.reads_only("virtual", "gap", "chance")):
        return "degrees that follow the age or the claim's number"
    if cost.age_trend is not None or cost.inflation is not None:
        return "age_trend or inflation"
    if any(reads(cost.price_of, name, 1) for name in ("age", "usage", "share_used", "number")):
        return "a price that follows the age, the usage or the claim's number"
    return None


def _obstacle(warranty: Warranty) -> str | None:
    repair, maintenance = warranty.repair, warranty.maintenance
    if warranty.repair_axes > 1:
        return "a joint lifetime"
    if not repair.keeps_scale or repair.reshapes_hazard or warranty.cost.ends_cover:
        return "a rebate, or repairs that do more than take back virtual age"
    if maintenance is not None and maintenance.most_services is not None:
        return "services that end"
    ages = repair.as_old or repair.removes == "last gap"
    if maintenance is None and ages and not warranty.lifetime.memoryless:
        return "minimal or Kijima I repairs and no maintenance, as the item ages without end"
    if maintenance is not None and ages and maintenance.spans_failures:
        return 'services with since = "service", which leave the older wear for good'
    of_services = _changes_with_time(maintenance) if maintenance else None
    return _changes_with_time(warranty) or of_services


def _owned(warranty: Warranty) -> Warranty:
    """The warranty with a cover that stands for none."""
    if obstacle := _obstacle(warranty):
        raise InputError(f"long_run finds no steady rate under {obstacle}; solve over a long cover")
    if not is_traced(discounted := _discounts_downtime(warranty)) and discounted:
        raise InputError("long_run cannot discount over repair time; set discount_rate to 0")
    owned = replace(warranty, coverage=Interval(1.0))
    check_supported(replace(owned, repair_time=None))
    return owned


def _discounts_downtime(warranty: Warranty) -> Any:
    rates = warranty.cost.discount_rate + (warranty.maintenance or warranty).cost.discount_rate
    return warranty.repair_time is not None and rates > 0


@safe_jit
def _evaluate(warranty: Warranty, grid: Grid) -> Evaluation:
    check_shapes(warranty, 1)

    def terms(process: Process) -> Terms:
        return as_float([1]), jax.tree.map(lambda x: as_float(x)[None], rates(process, grid))

    weights, rows = over_traits(warranty, grid.nodes, terms, steps=1)
    return jax.tree.map(lambda x: (weights * x.T).sum(axis=-1), rows)._replace(
        valid=as_float(is_valid(jax.lax.stop_gradient(warranty))),
        safety=as_float(_SAFETY),
        least_error=jnp.where(_discounts_downtime(warranty), jnp.inf, usual_error(grid.nodes)),
    )


def long_run(
    warranty: Insured, *, tolerance: float | None = None, grid: Grid | int | None = None
) -> Result:
    """A `Result` for each unit of time, for an owner who keeps the item for ever.

    The coverage plays no part. With a discount rate, `cost` is the level rate that has the same
    present value for a new item. `tolerance` and `grid` are as for `solve`.

    >>> plan = jw.Periodic(1, cost=jw.LinearCost(20))
    >>> item = jw.Warranty(jw.Weibull(2, 2), jw.Interval(1), jw.Minimal(), jw.LinearCost(100), plan)
    >>> print(f"{jw.long_run(item).cost:.2f}")
    45.00
    """
    check_insured(warranty)
    check_precision(warranty)
    if warranty.competes:
        raise InputError("long_run needs an item that is repaired; set competing to false")
    refined = grid is None and tolerance is not None
    if refined and is_traced(warranty):
        raise InputError("refining needs concrete values; under jit, vmap or grad, pass grid=")
    grids = [Grid(n) for n in _GRIDS] if refined else [as_grid(grid or _GRIDS[0])]
    tolerance = default_tolerance() if tolerance is None else check_tolerance(tolerance)
    if not is_traced(warranty):
        check_values(warranty)

    def of_component(own: Warranty) -> Result:
        def attempt(used: Grid, _: list[Result]) -> Result:
            coarse, fine = (_evaluate(own, x) for x in (coarser_grid(1, used), used))
            return as_result(own, estimate_error(coarse, fine, tolerance), used)

        return climb(grids, attempt, lambda x: not refined or x[-1].status != Status.INACCURATE)[-1]

    found = {name: of_component(_owned(own)) for name, own in warranty.components.items()}
    if not isinstance(warranty, System):
        return found[""]
    columns = ([getattr(x, name) for x in found.values()] for name in Estimate._fields)
    total = estimate_of_total(Estimate(*map(jnp.asarray, columns)), tolerance)
    finest = Grid(int(np.max([x.grid.nodes for x in found.values()])))
    return with_components(as_result(warranty, total, finest), found)

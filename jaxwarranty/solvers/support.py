"""Which warranties the grid solvers treat."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.model.lifetimes.base import Lifetime
from jaxwarranty.model.maintenance import Maintenance
from jaxwarranty.model.part import Part, is_traced, parameters
from jaxwarranty.model.repair import Repair
from jaxwarranty.model.rules import STATE
from jaxwarranty.model.system import Insured, System
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.numerics.special import by_precision
from jaxwarranty.runtime.precision import check_64_bit
from jaxwarranty.solvers.grid.extension import opens_on_the_grid
from jaxwarranty.solvers.grid.poisson import is_bathtub_strategy
from jaxwarranty.solvers.grid.process import Process

_LEAST_32_BIT = float(np.finfo(np.float32).tiny)


def largest_limit() -> float:
    """Lifetimes clip ages and hazards somewhat beyond this, so that their gradients stay finite."""
    return by_precision(1e59, 1e10)


_TRIED_SHARES = np.geomspace(1e-4, 1, 9)
"""The virtual ages and gaps, as shares of the cover, at which a user's own hooks are tried."""


def _name(part: Part) -> str:
    return part.kind or type(part).__name__


def _undeclared(warranty: Warranty) -> str | None:
    repair, rule = warranty.repair, warranty.repair.rule
    if not warranty.coverage.has_boxes:
        return f"the region of {_name(warranty.coverage)}"
    if "phase" in (rule.reads or ()):
        return None if is_bathtub_strategy(repair) else f"the repair {_name(repair)}"
    if repair.reshapes_hazard:
        return f"the {_name(repair)}" + f" under the {_name(rule)} rule"
    if not repair.follows_rule:
        return f"the repair {_name(repair)}, which does not declare that it follows_rule"
    if not (repair.renews or repair.keeps_scale):
        return f"the repair {_name(repair)}, which changes both the virtual age and the scale"
    if not (rule.reads_only(*STATE) or rule.lottery or rule.zone_degrees):
        return f"degrees picked by a {type(rule).__name__}, which does not declare what it reads"
    return None


def _obstacle(warranty: Warranty) -> str | None:
    repair, rule, renewing = warranty.repair, warranty.repair.rule, warranty.coverage.renewing
    limited, name = warranty.claim_limit is not None, _name(repair)
    if is_bathtub_strategy(repair):
        ends = renewing or limited
        return "the bathtub-repair with a claim limit or a renewing cover" if ends else None
    if renewing and not limited and warranty.lifetime.frailty_variance is not None:
        return "frailty under a renewing cover with no claim limit, where the mean may be infinite"
    picked = "degrees by age" if rule.reads_only("age") else f"degrees picked by {_name(rule)}"
    if repair.renews:
        # The scale is no part of the state, so it must follow from the claim's number or the age.
        by_number = rule.reads_only("number") and (limited or rule.settles_at is not None)
        by_age = repair.forgets_scale and rule.reads_only("age")
        return None if by_number or by_age else f"{name} with {picked}"
    if rule.zone_degrees and renewing:
        return "zones under a renewing cover"
    return f"{name} repair on three axes" if warranty.repair_axes == 3 else None


def _obstacle_to_services(warranty: Warranty, maintenance: Maintenance) -> str | None:
    repair, rule, effect = warranty.repair, warranty.repair.rule, maintenance.repair
    if warranty.repair_time is not None:
        return "maintenance together with repair time"
    if not repair.keeps_scale or rule.zone_degrees:
        return f"maintenance with {'zones' if rule.zone_degrees else _name(repair)}"
    process = Process(warranty)
    # Only there does the state tell the virtual age that the last service left.
    on_lines = repair.as_new or (process.has_kept_share and process.removes == "last gap")
    if maintenance.spans_failures and not on_lines:
        return f'services with since = "service" and {_name(repair)} at failures'
    if not maintenance.restarts or repair.as_old:
        return None
    if not (rule.settles_at == 1 or rule.lottery):
        return f"age replacement with degrees picked by {_name(rule)}"
    by_number = "number" in (effect.rule.reads or ()) and effect.rule.settles_at != 1
    if by_number or maintenance.cost.depends_on("number"):
        return "age replacement whose services depend on their number"
    if rule.lottery is None:
        return None
    # The minimal repairs between two renewals are summed, so nothing may depend on their order.
    plain = repair.removes == "virtual age" and {degree for _, degree in rule.lottery} <= {0, 1}
    reads_gap = not effect.as_new and (effect.removes, effect.rule.settles_at) != ("virtual age", 1)
    if not plain or reads_gap or process.counts_claims:
        return f"age replacement with {_name(repair)} and a claim limit, or these services"
    return None


def _obstacle_to_extras(warranty: Warranty) -> str | None:
    coverage, before, repair = warranty.coverage, warranty.coverage.after, warranty.repair
    regions = [coverage] if before is None else [coverage, before]
    if is_bathtub_strategy(repair) and (
        Process(warranty).counts_claims or (before and before.max_claims)
    ):
        return "the bathtub-repair with repair time, a claim limit or a cost by the claim's number"
    if before is not None:
        if not before.has_boxes or before.renewing or coverage.renewing:
            return "an extended cover that renews, or follows one that does"
        if warranty.claim_limit and not opens_on_the_grid(Process(warranty)):
            return "a claim limit or a rebate on this extended cover"
        if Process(warranty).scales_by_claim and not (coverage.is_box and before.is_box):
            return f"{_name(repair)} under an extended cover that is no interval or rectangle"
    if warranty.repair_time is not None:
        if coverage.renewing or not all(x.is_box or x.slanted for x in regions):
            return "repair time under a renewing, either or strips cover"
        if warranty.cost_reads("share_used"):
            return "repair time with a price that follows the share of the cover used"
    return _obstacle_to_services(warranty, warranty.maintenance) if warranty.maintenance else None


def _obstacle_to_competing(warranty: Warranty) -> str | None:
    repair, rule = warranty.repair, warranty.repair.rule
    if repair.follows_rule and (rule.reads_only(*STATE) or rule.lottery):
        return None
    return f"competing modes whose first claim is priced by the {_name(repair)}'s {_name(rule)}"


def check_followed(
    verb: str, lifetime: Lifetime, repair: Repair | None, maintenance: Maintenance | None
) -> None:
    """Raise for parts that only a new item's solvers treat, and not those that follow histories."""
    if maintenance is not None and maintenance.spans_failures:
        raise InputError(
            f'{verb} does not treat services with since = "service"; use solve or simulate, or '
            "kijima-2 services"
        )


def check_insured(insured: Insured) -> None:
    if not isinstance(insured, Warranty | System):
        raise InputError(f"expected a Warranty or a System, not {type(insured).__name__}")


def grid_refusal(insured: Insured) -> str | None:
    """Of what the parts do not declare, and of combinations that the grid cannot hold."""
    check_insured(insured)
    for name, warranty in insured.components.items():
        further = _obstacle_to_competing if insured.competes else _obstacle
        if obstacle := _undeclared(warranty) or further(warranty) or _obstacle_to_extras(warranty):
            where = f"components.{name}: " if name else ""
            return f"{where}no grid solver treats {obstacle}"
    return None


def check_supported(insured: Insured) -> None:
    if refusal := grid_refusal(insured):
        raise InputError(f"{refusal}; use simulate")


def has_grid(insured: Insured) -> bool:
    """Whether a grid solver treats it. A user's own hooks are tried only if they are concrete."""
    if grid_refusal(insured):
        return False
    if insured.competes or is_traced(insured):
        return True
    with jax.ensure_compile_time_eval():
        return not any(ages_the_item(warranty) for warranty in insured.components.values())


def choose_method(insured: Insured, method: str | None) -> str:
    """The method that was asked for; else "grid" if one treats the model, or "simulation"."""
    if method is None:
        return "grid" if has_grid(insured) else "simulation"
    if method not in ("grid", "simulation"):
        raise InputError(f'method must be "grid" or "simulation", not {method!r}')
    (check_supported if method == "grid" else check_insured)(insured)
    return method


def ages_the_item(warranty: Warranty) -> jax.Array | bool:
    """Whether a user's own hooks take the virtual age below 0, or beyond the position."""
    repair, rule = warranty.repair, warranty.repair.rule
    if repair.renews or repair.removes or not repair.follows_rule:
        return False
    process = Process(jax.lax.stop_gradient(warranty))
    degrees = as_float(np.linspace(0, 1, 5))
    if rule.settles_at is not None:
        degrees = as_float([process.degree_of(k + 1) for k in range(rule.settles_at)]).ravel()
    lengths = jnp.outer(as_float(process.coverage.limits[: process.axes]), as_float(_TRIED_SHARES))
    virtual, gap, degree = jnp.ix_(jnp.append(lengths, 0), lengths.ravel(), degrees)
    share = process.repair.next_virtual(virtual, gap, degree) / (virtual + gap)
    return jnp.any(abs(share - 0.5) > 0.5 + 16 * jnp.finfo(as_float(0).dtype).eps)


def check_hooks(warranty: Warranty) -> None:
    """Raise for concrete hooks that the grid cannot follow."""
    if ages_the_item(warranty):
        raise InputError(
            f"no grid solver treats the repair {_name(warranty.repair)}, which can leave the item "
            "older than it was, or younger than new; use simulate"
        )


def check_precision(warranty: Insured) -> None:
    """Raise for a number beyond the range of 32-bit arithmetic, or a device without 64-bit."""
    if jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        check_64_bit()
        return
    for name, value, _ in parameters(warranty):
        most = largest_limit() if ".coverage." in f".{name}" else math.inf
        if isinstance(value, float) and (0 < value < _LEAST_32_BIT or value > most):
            raise InputError(
                f"{name} = {value:g} is beyond the range of 32-bit precision; use 64-bit, or "
                "larger units such as thousands of km"
            )

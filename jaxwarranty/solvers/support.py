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
from jaxwarranty.model.rules import STATE, Rule
from jaxwarranty.model.system import Insured, System
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.numerics.special import by_precision
from jaxwarranty.runtime.precision import check_64_bit
from jaxwarranty.solvers.grid.extension import opens_on_the_grid
from jaxwarranty.solvers.grid.jumps import largest_jump, may_jump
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


def _repairs(repair: Repair) -> str:
    """The repair as the user gave it. A plain degree is a rule too, but not one that they chose."""
    rule = vars(repair).get("degree")
    picked = f" with degrees picked by {_name(rule)}" if isinstance(rule, Rule) else ""
    return _name(repair) + picked


def _claim_limit(warranty: Warranty) -> str | None:
    if warranty.cost.ends_cover:
        return f"a {_name(warranty.cost)}"
    return "max_claims" if warranty.claim_limit else None


def _counting(warranty: Warranty) -> str | None:
    """What makes the grid take the claims one by one."""
    if warranty.repair_time is not None:
        return "repair time"
    by_number = "a cost by the claim's number" if warranty.cost_reads("number") else None
    return _claim_limit(warranty) or by_number


def _simulated_only(lifetime: Lifetime, maintenance: Maintenance | None) -> str | None:
    """What only the simulation of a new item treats."""
    if lifetime.repair_axes > 1 and lifetime.traits:
        return "frailty on a joint lifetime"
    if maintenance is None:
        return None
    effect = maintenance.repair
    if lifetime.repair_axes > 1:
        return "maintenance on a joint lifetime"
    if maintenance.follows_failures:
        return f"{_name(maintenance)} maintenance"
    if not effect.keeps_scale or _draws_degrees(effect):
        return f"services by {_repairs(effect)}"
    return None


def _draws_degrees(repair: Repair) -> bool:
    """Whether the degree follows chance, and is not one of a few."""
    return "chance" in (repair.rule.reads or ()) and not repair.rule.lottery


def _undeclared(warranty: Warranty) -> str | None:
    repair, rule = warranty.repair, warranty.repair.rule
    for region in (warranty.coverage, warranty.coverage.after):
        if region is not None and not region.has_boxes:
            return f"the region of {_name(region)}"
    if is_bathtub_strategy(repair):
        return None
    if repair.reshapes_hazard or "phase" in (rule.reads or ()):
        return f"the repair {_repairs(repair)}"
    if not repair.follows_rule:
        return f"the repair {_name(repair)}, which does not declare that it follows_rule"
    if not (repair.renews or repair.keeps_scale):
        return f"the repair {_name(repair)}, which changes both the virtual age and the scale"
    if rule.reads is None:
        return f"{_repairs(repair)}, which does not declare what it reads"
    if not (rule.reads_only(*STATE) or rule.lottery or rule.zone_degrees):
        return _repairs(repair)
    return None


def _obstacle(warranty: Warranty) -> str | None:
    repair, rule, renewing = warranty.repair, warranty.repair.rule, warranty.coverage.renewing
    limit = _claim_limit(warranty)
    if is_bathtub_strategy(repair):
        return f"the {_repairs(repair)} under a renewing cover" if renewing else None
    if obstacle := _simulated_only(warranty.lifetime, warranty.maintenance):
        return obstacle
    if (form := warranty.lifetime.copula_form) and len(form[0]) > form[1].max_grid_axes:
        return f"the {_name(form[1])} copula on three axes"
    if renewing and not limit and warranty.lifetime.frailty_variance is not None:
        return "frailty under a renewing cover with no claim limit, where the mean may be infinite"
    if repair.renews:
        # The scale is no part of the state, so it must follow from the claim's number or the age.
        by_number = rule.reads_only("number") and (limit or rule.settles_at is not None)
        by_age = repair.forgets_scale and rule.reads_only("age")
        return None if by_number or by_age else _repairs(repair)
    if rule.zone_degrees and renewing:
        return f"{_repairs(repair)} under a renewing cover"
    return f"{_name(repair)} repair on three axes" if warranty.repair_axes == 3 else None


def _obstacle_to_services(warranty: Warranty, maintenance: Maintenance) -> str | None:
    repair, rule, effect = warranty.repair, warranty.repair.rule, maintenance.repair
    if warranty.repair_time is not None:
        return "maintenance together with repair time"
    if not repair.keeps_scale or rule.zone_degrees:
        return f"maintenance together with {_repairs(repair)}"
    process = Process(warranty)
    # Only there does the state tell the virtual age that the last service left.
    on_lines = repair.as_new or (process.has_kept_share and process.removes == "last gap")
    if maintenance.spans_failures and not on_lines:
        return f'services with since = "service" together with {_repairs(repair)}'
    if not maintenance.restarts or repair.as_old:
        return None
    schedule = _name(maintenance)
    if not (rule.settles_at == 1 or rule.lottery):
        return f"{schedule} together with {_repairs(repair)}"
    if "number" in (effect.rule.reads or ()) and effect.rule.settles_at != 1:
        return f"{schedule} whose services are {_repairs(effect)}"
    if maintenance.cost.depends_on("number"):
        return f"{schedule} with a cost by the service's number"
    if rule.lottery is None:
        return None
    # The minimal repairs between two renewals are summed, so nothing may depend on their order.
    if repair.removes != "virtual age" or not {degree for _, degree in rule.lottery} <= {0, 1}:
        return f"{schedule} together with {_repairs(repair)}"
    if not effect.as_new and (effect.removes, effect.rule.settles_at) != ("virtual age", 1):
        return f"{schedule} with {_repairs(repair)} at failures and {_repairs(effect)} at services"
    counting = _counting(warranty)
    return counting and f"{schedule} together with {_repairs(repair)} and {counting}"


def _obstacle_to_extras(warranty: Warranty) -> str | None:
    coverage, before, repair = warranty.coverage, warranty.coverage.after, warranty.repair
    regions = [coverage] if before is None else [coverage, before]
    if is_bathtub_strategy(repair):
        earlier = "max_claims on the cover before" if before and before.max_claims else None
        if counting := _counting(warranty) or earlier:
            return f"the {_repairs(repair)} together with {counting}"
    if before is not None:
        if coverage.renewing or before.renewing:
            return "an extended cover that " + "follows one that " * before.renewing + "renews"
        if warranty.claim_limit and not opens_on_the_grid(Process(warranty)):
            return f"{_claim_limit(warranty)} on an extended cover, with {_unalike(warranty)}"
        if Process(warranty).scales_by_claim and (odd := [x for x in regions if not x.is_box]):
            return f"{_name(repair)} under an extended cover with a region of {_name(odd[0])}"
    if warranty.repair_time is not None:
        if coverage.renewing:
            return "repair time under a renewing cover"
        if odd := [x for x in regions if not (x.is_box or x.slanted)]:
            return f"repair time under a cover of type {_name(odd[0])}"
        if warranty.cost_reads("share_used"):
            return f"repair time with {_name(warranty.cost)}, which reads the cover's share used"
    return _obstacle_to_services(warranty, warranty.maintenance) if warranty.maintenance else None


def _unalike(warranty: Warranty) -> str:
    """Why the failures that come before an extended cover cannot be summed at once."""
    if warranty.maintenance is not None:
        return "maintenance"
    if warranty.repair_time is not None:
        return "repair time"
    if warranty.coverage.after is not None and warranty.coverage.after.max_claims:
        return "max_claims on the cover before"
    by_number = warranty.cost_reads("number")
    return "a cost by the claim's number" if by_number else _repairs(warranty.repair)


def _obstacle_to_competing(warranty: Warranty) -> str | None:
    repair, rule = warranty.repair, warranty.repair.rule
    if repair.follows_rule and (rule.reads_only(*STATE) or rule.lottery):
        return None
    return f"competing modes whose first claim is priced by {_repairs(repair)}"


def not_followed(verb: str, lifetime: Lifetime, maintenance: Maintenance | None) -> str | None:
    """The refusal of a `verb` that follows items from a known past, for parts that it cannot."""
    if obstacle := _simulated_only(lifetime, maintenance):
        return f"{verb} does not treat {obstacle}; use simulate"
    if maintenance is not None and maintenance.spans_failures:
        return (
            f'{verb} does not treat services with since = "service"; use solve, simulate or '
            "optimize, or kijima-2 services"
        )
    return None


def check_followed(verb: str, lifetime: Lifetime, maintenance: Maintenance | None) -> None:
    if refusal := not_followed(verb, lifetime, maintenance):
        raise InputError(refusal)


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
    if is_traced(insured):
        return True
    with jax.ensure_compile_time_eval():
        if may_jump(insured) and largest_jump(insured).found:
            return False
        return insured.competes or not any(map(ages_the_item, insured.components.values()))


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
    if is_traced(warranty) and may_jump(warranty) and (jump := largest_jump(warranty)).found:
        what = _repairs(warranty.repair) if jump.effect else f"the cost {_name(warranty.cost)}"
        what += " or the maintenance" * (warranty.maintenance is not None)
        raise InputError(
            f"no grid solver gives slopes where {what} jumps at a threshold; use "
            "simulate, or state a threshold for the degree with zones"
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

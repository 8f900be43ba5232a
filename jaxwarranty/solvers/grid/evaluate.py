"""A warranty's expected claims and cost on one grid, as a sum over simpler covers and items."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.model.part import check_shapes, is_valid
from jaxwarranty.model.system import Insured, System
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.elementary import as_float, gauss_legendre
from jaxwarranty.runtime.compile_cache import kept
from jaxwarranty.runtime.precision import rounding_factor
from jaxwarranty.solvers.grid.competing import first_failures
from jaxwarranty.solvers.grid.components import grid_for, over_components
from jaxwarranty.solvers.grid.decomposition import over_traits
from jaxwarranty.solvers.grid.downtime import shortenings
from jaxwarranty.solvers.grid.evaluation import Evaluation, can_linger, of_quadrature, terms_of
from jaxwarranty.solvers.grid.jumps import largest_jump, may_jump, without_false_slopes
from jaxwarranty.solvers.grid.overlap import signed_parts
from jaxwarranty.solvers.grid.process import Process
from jaxwarranty.solvers.grid.sizes import (
    COARSER,
    check_memory,
    delay_nodes,
    sizes_of,
    taper_nodes,
    usual_error,
)
from jaxwarranty.solvers.grid.slow_users import has_slow_users, slow_tail
from jaxwarranty.solvers.result import Grid
from jaxwarranty.solvers.support import ages_the_item, check_supported, largest_limit

_SAFETY = {"two virtual ages": 1.5, "other": 2.5}
"""Multiples of the change from the coarser grid that bound the error in benchmarks/accuracy.py. A
grid with virtual ages on two axes gains more over the one before."""


def evaluate(insured: Insured, grid: Grid) -> Evaluation:
    """One grid's answer; for a system, its totals."""
    if not isinstance(insured, System):
        return _evaluate(insured, grid)
    found = evaluate_components(insured, grid)
    summed = jax.tree.map(lambda rows: rows.sum(axis=0), found)
    return summed._replace(
        valid=found.valid.min(), safety=found.safety.max(), least_error=found.least_error.max()
    )


def evaluate_components(system: System, grid: Grid) -> Any:
    """An `Evaluation` with a row for each component."""
    if system.competes:
        return _evaluate_modes(system, grid)
    return over_components(
        lambda w: with_services(_evaluate(w, grid_for(w, system, grid)), system), system
    )


def with_services(found: Any, system: System) -> Any:
    """A component's evaluation or estimate, with no services as 0 if another component has some."""
    if found.services is None and any(w.maintenance for w in system.components.values()):
        return found._replace(services=as_float(0))
    return found


@kept
def _evaluate_modes(system: System, grid: Grid) -> Evaluation:
    check_supported(system)
    check_shapes(system, 1)

    def of_mode(totals: jax.Array) -> Evaluation:
        return _with_allowances(of_quadrature(totals), system, grid, "other")

    return jax.vmap(of_mode)(first_failures(system, grid.nodes))


@kept
def _evaluate(warranty: Warranty, grid: Grid) -> Evaluation:
    check_supported(warranty)
    check_shapes(warranty, warranty.repair_axes)
    check_memory(process := Process(warranty), grid.nodes)
    found = (_tapered if process.tapers else _extended)(warranty, grid)
    claims = jax.lax.stop_gradient(found.totals[0])
    clipped = as_float([claims, *warranty.coverage.limits]).max() > largest_limit()
    found = found._replace(
        rounding=found.rounding + jnp.where(clipped, abs(claims), 0),
        least_error=jnp.where(ages_the_item(warranty), jnp.inf, found.least_error),
    )
    state = "two virtual ages" if process.axes > 1 and process.needs_virtual_age else "other"
    found = _with_allowances(found, warranty, grid, state)
    return _with_slow_users(found, warranty) if has_slow_users(warranty) else found


def _with_slow_users(found: Evaluation, warranty: Warranty) -> Evaluation:
    tail = slow_tail(warranty)
    # The least rate falls as 1 / nodes². So the claims below it shrink by this from the grid
    # before, and what is still missing is the rest of a geometric series.
    gain = COARSER["one axis"] ** (-2 * tail.power)
    return found._replace(
        totals=jnp.where(tail.endless, jnp.inf, found.totals),
        safety=jnp.maximum(found.safety, 2 / (gain - 1)),
        endless=as_float(tail.endless.any()),
    )


def _with_jumps(found: Evaluation, insured: Insured, grid: Grid) -> Evaluation:
    """The failures of one gap node may all be counted on the wrong side of a jump."""
    jump = largest_jump(insured)
    claims, cost = jax.lax.stop_gradient(abs(found.totals))
    events = claims + (0.0 if found.services is None else jax.lax.stop_gradient(found.services))
    share = jump.effect + jnp.where(jump.price > 0, jump.price * events / cost, 0.0)
    gaps = min(sizes_of(Process(own), grid.nodes).gaps for own in insured.components.values())
    totals, services = without_false_slopes((found.totals, found.services), insured)
    return found._replace(
        totals=totals, services=services, least_error=found.least_error + share / gaps
    )


def _with_allowances(found: Evaluation, insured: Insured, grid: Grid, state: str) -> Evaluation:
    if may_jump(insured):
        found = _with_jumps(found, insured, grid)
    return found._replace(
        valid=as_float(is_valid(jax.lax.stop_gradient(insured))),
        rounding=found.rounding * rounding_factor(),
        safety=as_float(_SAFETY[state]),
        least_error=found.least_error + as_float(usual_error(grid.nodes)),
    )


def _tapered(warranty: Warranty, grid: Grid) -> Evaluation:
    """A pro-rata share has kinks, but it is the share of the covers λ · region, for λ from `free`
    to 1, that hold the claim. So the cost is the mean of their smooth, full costs.
    """
    full_cost, free = warranty.cost.taper()  # type: ignore[misc]
    x, weights = gauss_legendre(taper_nodes(grid.nodes))
    whole, before, least = replace(warranty.coverage, after=None), warranty.coverage.after, free
    if before is not None and whole.is_box and before.axes <= whole.axes and not before.max_claims:
        # A smaller cover than this lies inside the one before, and pays nothing.
        least = jnp.clip(1 / before.share_priced(*whole.limits), free, 1)

    def within(factor: jax.Array) -> Evaluation:
        coverage = replace(jax.tree.map(lambda limit: factor * limit, whole), after=before)
        return _extended(replace(warranty, coverage=coverage, cost=full_cost), grid)

    found = jax.lax.map(jax.checkpoint(within), least + (1 - least) * as_float(np.r_[1, x**2]))
    cost = (as_float(2 * x * weights) * found.totals[1:, 1]).sum() * ((1 - least) / (1 - free))
    found = jax.tree.map(lambda rows: rows[0], found)
    return found._replace(totals=found.totals.at[1].set(cost))


def _extended(warranty: Warranty, grid: Grid) -> Evaluation:
    """The whole cover, less what the one before it pays."""
    if warranty.claim_limit and warranty.coverage.after:  # which counts the paid claims alone
        return _summed(warranty, grid)
    solve = _delayed if warranty.repair_time else _summed
    whole, *before = (solve(part, grid) for _, part in signed_parts(warranty))
    if not before:
        return whole
    left = jax.tree.map(jnp.subtract, whole, before[0])
    return whole._replace(
        totals=left.totals,
        probes=left.probes,
        services=left.services,
        unfinished=whole.unfinished + before[0].unfinished,
        # Where the two are the same region, they differ by rounding or not at all.
        rounding=(whole.rounding + before[0].rounding) * (left.totals[0] != 0),
        least_error=jnp.maximum(whole.least_error, before[0].least_error),
        stairs=as_float(1),
    )


def _delayed(warranty: Warranty, grid: Grid) -> Evaluation:
    """The sum over the covers that repair time shortens."""
    assert warranty.repair_time is not None
    limit, discount = warranty.coverage.limits[0], warranty.cost.calendar_discount
    rows = shortenings(warranty.repair_time, limit, discount, delay_nodes(grid.nodes), grid.steps)

    def within(row: tuple[jax.Array, jax.Array]) -> Evaluation:
        return _summed(
            replace(warranty, coverage=warranty.coverage.shortened(row[0])), grid, row[1]
        )

    found = jax.lax.map(jax.checkpoint(within), rows)
    whole = jax.tree.map(lambda rows: rows[-1], found)
    time_left = jax.lax.stop_gradient(abs(rows[1][:, 0, -1].sum()))
    return whole._replace(
        totals=found.totals.sum(axis=0),
        unfinished=whole.unfinished * time_left,
        rounding=found.rounding.sum(),
    )


def _summed(warranty: Warranty, grid: Grid, by_claim: jax.Array | None = None) -> Evaluation:
    weights, terms = over_traits(
        warranty, grid.nodes, partial(terms_of, grid, by_claim), grid.steps
    )
    services = None if terms.services is None else (weights * terms.services).sum()
    totals = (weights * terms.totals.T).sum(axis=-1)
    weights, terms = jax.lax.stop_gradient((weights, terms))

    def total(values: jax.Array, weights: jax.Array = weights) -> jax.Array:
        return (weights * values.T).sum(axis=-1)

    mixture, claims = bool(warranty.lifetime.traits), terms.totals[:, 0]
    stairs = total(terms.stairs * abs(claims), abs(weights)) / (abs(total(claims)) + 1e-30)
    return Evaluation(
        totals,
        total(terms.probes),
        abs(total(terms.unfinished)) + total(terms.unfinished, jnp.minimum(abs(weights), 1)),
        total(terms.rounding, abs(weights))
        if mixture
        else jnp.linalg.norm(weights * terms.rounding),
        total(terms.explosion) if mixture else terms.explosion[0],
        total(terms.lingering) if can_linger(Process(warranty)) else as_float(0),
        least_error=terms.least_error.max(),
        services=services,
        stairs=jnp.minimum(stairs, 1),
    )

"""One item's claims and cost in one region, with the evidence for their errors."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxwarranty.model.part import Number
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.solvers.grid.chain import Chain
from jaxwarranty.solvers.grid.claim_sum import (
    PASSES_A_STEP,
    PROBES,
    Ending,
    Turn,
    claim_by_claim,
    occupation,
)
from jaxwarranty.solvers.grid.decomposition import Terms, over_boxes
from jaxwarranty.solvers.grid.explosion import Explosion, explosion
from jaxwarranty.solvers.grid.extension import opening
from jaxwarranty.solvers.grid.layout import Layout, hazard_ceiling, lay_out
from jaxwarranty.solvers.grid.poisson import bathtub_phases, is_bathtub_strategy, minimal_repairs
from jaxwarranty.solvers.grid.process import Process
from jaxwarranty.solvers.grid.renewal import misses_discount, renewals
from jaxwarranty.solvers.grid.services.totals import serviced
from jaxwarranty.solvers.grid.services.values import SERVICES, TAGGED
from jaxwarranty.solvers.grid.sizes import convolves, service_sizes, usual_error
from jaxwarranty.solvers.grid.slanted import slanted_renewals
from jaxwarranty.solvers.result import Grid

_STANDS_STILL, _KEEPS_ITS_SHAPE = 1e-6, 1e-3
"""A measure whose size and shape change less than this in a claim will never leave the cover."""

_UNSTABLE_GROWTH, _IMPOSSIBLE_CHANCE = 1.01, 2
"""A chance that has passed the latter, and still grows by the former, is the grid's artefact."""

_NEAR_THE_CEILING = 0.6
"""With claims above this share of the hazard ceiling, some items may have been cut off at it."""

_CORNER_ERROR = 0.25
"""Over the square of the nodes, the chain's usual error in the renewals of a uniform lifetime."""

_UNKNOWN = 100
"""Where the services outnumber the grid's steps, the claims count as off by this factor."""


class Evaluation(NamedTuple):
    """One grid's answer.

    Attributes:
        totals: the expected claims and cost, shaped (2,).
        probes: parts of the expected claims; see `Ending`.
        unfinished: a bound on the claims beyond the last one followed.
        rounding: the claims' likely rounding error.
        explosion: the chance of failing without end, where the lattice has measured it.
        lingering: the chance that never left the cover, as this grid sees it.
        valid: 1 if every parameter is in range, else 0.
        safety: the multiple of the change from the coarser grid that bounds the error.
        least_error: two grids whose relative difference is below this may agree by chance.
        services: their expected number; None without maintenance.
        stairs: the most, as a share of the claims, that steps in their curve can amount to.
        endless: above 0 if the slowest users have made one of the `totals` infinite.
    """

    totals: jax.Array
    probes: jax.Array
    unfinished: jax.Array
    rounding: jax.Array
    explosion: jax.Array
    lingering: jax.Array
    valid: Number = 1.0
    safety: Number = 1.0
    least_error: Number = 0.0
    services: jax.Array | None = None
    stairs: Number = 1.0
    endless: Number = 0.0


def can_linger(process: Process) -> bool:
    """Whether an item may stay under cover for ever, other than by ever-shorter gaps."""
    return (process.renewing or process.scales_by_age) and not process.claim_limit


def _left_out(process: Process, ending: Ending) -> tuple[jax.Array, jax.Array]:
    """The claims that the sum may have missed, and the chance of lingering for ever."""
    stuck = (abs(ending.decay - 1) < _STANDS_STILL) & (ending.drift < _KEEPS_ITS_SHAPE)
    unfinished = abs(ending.left) / jnp.clip(1 - ending.decay, _STANDS_STILL, 1)
    if process.claim_limit:
        unfinished = jnp.minimum(unfinished, abs(ending.left) * process.claim_limit)
    unstable = (ending.decay > _UNSTABLE_GROWTH) & (abs(ending.left) > _IMPOSSIBLE_CHANCE)
    unfinished = jnp.where(unstable, jnp.inf, unfinished)
    lingering = jnp.where(stuck, ending.left, 0) if can_linger(process) else as_float(0)
    return unfinished, lingering


def _sum_claims(chain: Chain, steps: int, horizon: Number) -> tuple[jax.Array, jax.Array, Ending]:
    """The expected claims and cost, and how their sum ended."""
    process = chain.process
    if convolves(process, chain.sizes.positions):
        return renewals(chain, PASSES_A_STEP * steps)
    new, first = chain.first()
    cost = new.reward(new.failures.charge).sum()
    if process.warranty.coverage.after is not None:
        first, _, cost, _ = opening(chain, PASSES_A_STEP * steps)
    if process.is_stationary and not process.counts_claims:
        step = chain.step()
        visits, ending = occupation(chain, step, first, PASSES_A_STEP * steps)
        return visits.sum(), cost + (visits * step.reward(step.failures.charge)).sum(), ending

    by_claim, by_cost = jnp.ones((2, steps), float) if process.weights is None else process.weights

    def pay(cost: jax.Array, turn: Turn) -> jax.Array:
        own = (turn.measure * turn.step.reward(turn.step.failures.charge)).sum()
        return cost + by_cost[turn.number - 1] * own

    cost, chances, ending = claim_by_claim(chain, first, steps, horizon, pay, by_cost[0] * cost)
    return (by_claim[: len(chances)] * chances).sum(), cost, ending


def _rounding(claims: jax.Array, cancelled: Number) -> jax.Array:
    """A few roundings a claim, which the later claims inherit, and those of a difference."""
    return jnp.finfo(claims.dtype).eps * (claims * (16 + 2 * claims) + 2 * cancelled)


def _stairs(process: Process, claims: jax.Array, layout: Layout) -> Number:
    """Steps fade as exp(−2π² Var N), and Var N is about claims · spread². This allows for half."""
    alike = process.is_stationary and not (process.scales_by_age or process.counts_claims)
    if not alike or process.renewing or process.lifetime.has_plateau:
        return 1.0
    return jnp.exp(-(jnp.pi**2) * claims * jnp.nan_to_num(layout.spread.min()) ** 2)


def _at_corners(process: Process, nodes: int) -> jax.Array:
    """The relative error that jumps of the density may leave, on which two grids can agree."""
    within_limits = process.repair.keeps_scale and not process.renewing and process.axes == 1
    reach = process.coverage.limits[0] if within_limits else jnp.inf
    edges = as_float([edge for own in process.edges for edge in own])
    return jnp.any((edges > 0) & (edges < reach)) * as_float(_CORNER_ERROR / nodes**2)


def _evaluate_chain(steps: int, endless: Explosion, chain: Chain) -> Evaluation:
    process = chain.process
    claims, cost, ending = _sum_claims(chain, steps, endless.horizon)
    unfinished, lingering = _left_out(process, jax.lax.stop_gradient(ending))
    size = abs(jax.lax.stop_gradient(claims))
    # On several axes a probability is a difference of the margins', which may be much larger.
    corner = jnp.minimum(chain.bounds[-1], chain.layout.endless[:, 0, 0])
    cancelled = -jnp.expm1(process.lifetime.log_survival(*corner)) if process.axes > 1 else 0
    rounding = _rounding(size, cancelled)
    if not (process.repair.renews or process.renewing):
        rounding += jnp.where(size > hazard_ceiling() * _NEAR_THE_CEILING, size, 0)
    totals = jnp.stack([claims, cost])
    if convolves(process, chain.sizes.positions):
        least_error = jnp.where(misses_discount(chain), jnp.inf, 0)
    else:
        least_error = _at_corners(process, chain.sizes.positions)
    evidence = ending.probes, unfinished, rounding, endless.probability, lingering
    stairs = _stairs(process, size, chain.layout)
    return Evaluation(totals, *evidence, least_error=least_error, stairs=stairs)


def _of_slanted(process: Process, grid: Grid) -> Evaluation:
    totals, ending = slanted_renewals(process, grid.nodes, PASSES_A_STEP * grid.steps)
    process, size, ending = jax.lax.stop_gradient((process, abs(totals[0]), ending))
    limits = as_float(process.coverage.limits)
    rounding = _rounding(size, 4 * process.lifetime.margin(0).cdf(limits[0]))
    unfinished, zero = _left_out(process, ending)
    # A sum of two independent shares has 0.7 of their spread.
    stairs = _stairs(process, size / 2, lay_out(process, limits, grid.nodes))
    return Evaluation(totals, ending.probes, unfinished, rounding, zero, zero, stairs=stairs)


def needs_no_chain(process: Process) -> bool:
    """Whether nested quadrature serves in place of the chain."""
    if process.axes > 1 or process.counts_claims or process.renewing:
        return False
    return process.repair.as_old or is_bathtub_strategy(process.repair)


def quadrature(process: Process, limit: jax.Array, nodes: int) -> jax.Array:
    method = minimal_repairs if process.repair.as_old else bathtub_phases
    return method(process, limit, nodes)


def terms_of(grid: Grid, weights: jax.Array | None, process: Process) -> Terms:
    process = process._replace(weights=weights)
    if process.warranty.maintenance is not None:
        found = _of_services(process, grid)
    elif needs_no_chain(process):
        found = of_quadrature(quadrature(process, as_float(process.coverage.limits[0]), grid.nodes))
        found = found._replace(explosion=explosion(process).probability)
    elif process.is_slanted_renewal:
        found = _of_slanted(process, grid)
    else:
        in_box = partial(_evaluate_chain, grid.steps, explosion(process))
        return over_boxes(process, grid.nodes, in_box)
    return as_float([1]), jax.tree.map(lambda x: as_float(x)[None], found)


def _of_services(process: Process, grid: Grid) -> Evaluation:
    values, lost, cut_off = serviced(process, grid)
    claims, (even, overflowing) = jax.lax.stop_gradient((abs(values[0]), values[TAGGED:]))
    found = of_quadrature(values[:2])
    sizes = service_sizes(grid.nodes)
    rounding = found.rounding * (1 + claims + values[SERVICES])
    if not process.repair.renews:
        rounding += jnp.where(claims > hazard_ceiling() * _NEAR_THE_CEILING, claims, 0)
    return found._replace(
        probes=found.probes.at[:2].set([even, claims - even]),
        unfinished=lost * claims + abs(overflowing) + cut_off * _UNKNOWN * claims,
        rounding=rounding,
        # A stretch has far fewer nodes than the grid is named for.
        least_error=usual_error(sizes.virtual_ages) + _at_corners(process, sizes.positions),
        services=values[SERVICES],
    )


def of_quadrature(totals: jax.Array) -> Evaluation:
    zero, rounding = as_float(0), 64 * jnp.finfo(totals.dtype).eps * totals[0]
    return Evaluation(totals, jnp.zeros(PROBES, float), zero, rounding, zero, zero)

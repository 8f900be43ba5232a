"""Expected claims and cost on one grid, with the evidence from which their errors are judged."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.model.part import Number, check_shapes, is_valid
from jaxwarranty.model.system import Insured, System
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.elementary import as_float, gauss_legendre
from jaxwarranty.runtime.compile_cache import kept
from jaxwarranty.solvers.grid.chain import Chain
from jaxwarranty.solvers.grid.claim_sum import (
    PASSES_A_STEP,
    PROBES,
    Ending,
    Turn,
    claim_by_claim,
    occupation,
)
from jaxwarranty.solvers.grid.competing import first_failures
from jaxwarranty.solvers.grid.components import grid_for, over_components
from jaxwarranty.solvers.grid.decomposition import Terms, over_boxes, over_traits
from jaxwarranty.solvers.grid.explosion import Explosion, explosion
from jaxwarranty.solvers.grid.layout import hazard_ceiling
from jaxwarranty.solvers.grid.poisson import bathtub_phases, is_bathtub_strategy, minimal_repairs
from jaxwarranty.solvers.grid.process import Process
from jaxwarranty.solvers.grid.renewal import misses_discount, renewals
from jaxwarranty.solvers.grid.sizes import check_memory, convolves, taper_nodes, usual_error
from jaxwarranty.solvers.result import Grid
from jaxwarranty.solvers.support import ages_the_item, check_supported, largest_limit

_SAFETY = {"two virtual ages": 1.5, "other": 2.5}
"""Multiples of the change from the coarser grid that bound the error in benchmarks/accuracy.py. A
grid with virtual ages on two axes gains more over the one before."""

_STANDS_STILL, _KEEPS_ITS_SHAPE = 1e-6, 1e-3
"""A measure whose size and shape change less than this in a claim will never leave the cover."""

_UNSTABLE_GROWTH, _IMPOSSIBLE_CHANCE = 1.01, 2
"""A chance that has passed the latter, and still grows by the former, is the grid's artefact."""

_NEAR_THE_CEILING = 0.6
"""With claims above this share of the hazard ceiling, some items may have been cut off at it."""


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


def _can_linger(process: Process) -> bool:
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
    lingering = jnp.where(stuck, ending.left, 0) if _can_linger(process) else as_float(0)
    return unfinished, lingering


def _sum_claims(chain: Chain, steps: int, horizon: Number) -> tuple[jax.Array, jax.Array, Ending]:
    """The expected claims and cost, and how their sum ended."""
    process = chain.process
    if convolves(process, chain.sizes.positions):
        return renewals(chain, PASSES_A_STEP * steps)
    new, first = chain.first()
    cost = new.reward(new.failures.charge).sum()
    if process.is_stationary and not process.claim_limit:
        step = chain.step()
        visits, ending = occupation(chain, step, first, PASSES_A_STEP * steps)
        return visits.sum(), cost + (visits * step.reward(step.failures.charge)).sum(), ending

    def pay(cost: jax.Array, turn: Turn) -> jax.Array:
        return cost + (turn.measure * turn.step.reward(turn.step.failures.charge)).sum()

    cost, chances, ending = claim_by_claim(chain, first, steps, horizon, pay, cost)
    return chances.sum(), cost, ending


def _evaluate_chain(steps: int, endless: Explosion, chain: Chain) -> Evaluation:
    process = chain.process
    claims, cost, ending = _sum_claims(chain, steps, endless.horizon)
    unfinished, lingering = _left_out(process, jax.lax.stop_gradient(ending))
    size = abs(jax.lax.stop_gradient(claims))
    # On several axes a probability is a difference of the margins', which may be much larger.
    corner = jnp.minimum(chain.bounds[-1], chain.layout.endless[:, 0, 0])
    cancelled = -jnp.expm1(process.lifetime.log_survival(*corner)) if process.axes > 1 else 0
    # A few roundings a claim, which the later claims inherit.
    rounding = jnp.finfo(size.dtype).eps * (size * (16 + 2 * size) + 2 * cancelled)
    if not (process.repair.renews or process.renewing):
        rounding += jnp.where(size > hazard_ceiling() * _NEAR_THE_CEILING, size, 0)
    totals = jnp.stack([claims, cost])
    blind = convolves(process, chain.sizes.positions) and misses_discount(chain)
    evidence = ending.probes, unfinished, rounding, endless.probability, lingering
    return Evaluation(totals, *evidence, least_error=jnp.where(blind, jnp.inf, 0))


def needs_no_chain(process: Process) -> bool:
    """Whether nested quadrature serves in place of the chain."""
    if process.axes > 1 or process.claim_limit or process.renewing:
        return False
    return process.repair.as_old or is_bathtub_strategy(process.repair)


def quadrature(process: Process, limit: jax.Array, nodes: int) -> jax.Array:
    method = minimal_repairs if process.repair.as_old else bathtub_phases
    return method(process, limit, nodes)


def _terms(grid: Grid, process: Process) -> Terms:
    if not needs_no_chain(process):
        return over_boxes(
            process, grid.nodes, partial(_evaluate_chain, grid.steps, explosion(process))
        )
    totals = quadrature(process, as_float(process.coverage.limits[0]), grid.nodes)
    return as_float([1]), jax.tree.map(lambda x: as_float(x)[None], _of_quadrature(totals))


def _of_quadrature(totals: jax.Array) -> Evaluation:
    zero, rounding = as_float(0), 64 * jnp.finfo(totals.dtype).eps * totals[0]
    return Evaluation(totals, jnp.zeros(PROBES, float), zero, rounding, zero, zero)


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
    return over_components(lambda w: _evaluate(w, grid_for(w, system, grid)), system)


@kept
def _evaluate_modes(system: System, grid: Grid) -> Evaluation:
    check_supported(system)
    check_shapes(system, 1)

    def of_mode(totals: jax.Array) -> Evaluation:
        return _with_allowances(_of_quadrature(totals), system, grid, "other")

    return jax.vmap(of_mode)(first_failures(system, grid.nodes))


@kept
def _evaluate(warranty: Warranty, grid: Grid) -> Evaluation:
    check_supported(warranty)
    check_shapes(warranty, warranty.repair_axes)
    check_memory(process := Process(warranty), grid.nodes)
    found = (_tapered if process.tapers else _summed)(warranty, grid)
    claims = jax.lax.stop_gradient(found.totals[0])
    clipped = as_float([claims, *warranty.coverage.limits]).max() > largest_limit()
    found = found._replace(
        rounding=found.rounding + jnp.where(clipped, abs(claims), 0),
        least_error=jnp.where(ages_the_item(warranty), jnp.inf, found.least_error),
    )
    state = "two virtual ages" if process.axes > 1 and process.needs_virtual_age else "other"
    return _with_allowances(found, warranty, grid, state)


def _with_allowances(found: Evaluation, insured: Insured, grid: Grid, state: str) -> Evaluation:
    return found._replace(
        valid=as_float(is_valid(jax.lax.stop_gradient(insured))),
        safety=as_float(_SAFETY[state]),
        least_error=found.least_error + as_float(usual_error(grid.nodes)),
    )


def _tapered(warranty: Warranty, grid: Grid) -> Evaluation:
    """A pro-rata share has kinks, but it is the share of the covers λ · region, for λ from `free`
    to 1, that hold the claim. So the cost is the mean of their smooth, full costs.
    """
    full_cost, free = warranty.cost.taper()  # type: ignore[misc]
    x, weights = gauss_legendre(taper_nodes(grid.nodes))

    def within(factor: jax.Array) -> Evaluation:
        coverage = jax.tree.map(lambda limit: factor * limit, warranty.coverage)
        return _summed(Warranty(warranty.lifetime, coverage, warranty.repair, full_cost), grid)

    found = jax.lax.map(jax.checkpoint(within), free + (1 - free) * as_float(np.r_[1, x**2]))
    whole, cost = jax.tree.map(lambda rows: rows[0], found), found.totals[1:, 1]
    return whole._replace(totals=whole.totals.at[1].set((as_float(2 * x * weights) * cost).sum()))


def _summed(warranty: Warranty, grid: Grid) -> Evaluation:
    weights, terms = over_traits(warranty, grid.nodes, partial(_terms, grid))
    totals = (weights * terms.totals.T).sum(axis=-1)
    weights, terms = jax.lax.stop_gradient((weights, terms))

    def total(values: jax.Array, weights: jax.Array = weights) -> jax.Array:
        return (weights * values.T).sum(axis=-1)

    mixture = bool(warranty.lifetime.traits)
    return Evaluation(
        totals,
        total(terms.probes),
        abs(total(terms.unfinished)) + total(terms.unfinished, jnp.minimum(abs(weights), 1)),
        total(terms.rounding, abs(weights))
        if mixture
        else jnp.linalg.norm(weights * terms.rounding),
        total(terms.explosion) if mixture else terms.explosion[0],
        total(terms.lingering) if _can_linger(Process(warranty)) else as_float(0),
        least_error=terms.least_error.max(),
    )

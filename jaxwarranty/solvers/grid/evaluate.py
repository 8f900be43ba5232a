"""Expected claims and cost on one grid, with the evidence from which their errors are judged."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.model.part import Number, check_shapes, is_valid
from jaxwarranty.model.repair import BathtubRepair, Dynamic, Minimal, VirtualAge
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.elementary import as_float, gauss_legendre
from jaxwarranty.runtime.compile_cache import kept
from jaxwarranty.solvers.grid.chain import Chain
from jaxwarranty.solvers.grid.claim_sum import PROBES, Ending, Turn, claim_by_claim, occupation
from jaxwarranty.solvers.grid.decomposition import Terms, over_boxes, over_rates
from jaxwarranty.solvers.grid.explosion import Explosion, explosion
from jaxwarranty.solvers.grid.layout import hazard_ceiling
from jaxwarranty.solvers.grid.poisson import bathtub_phases, minimal_repairs
from jaxwarranty.solvers.grid.process import Process
from jaxwarranty.solvers.grid.renewal import misses_discount, renewals
from jaxwarranty.solvers.grid.sizes import check_memory, convolves, taper_nodes
from jaxwarranty.solvers.result import Grid
from jaxwarranty.solvers.support import check_supported, largest_limit


class Tally(NamedTuple):
    """One grid's answer.

    Attributes:
        totals: the expected claims and cost.
        probes: parts of the expected claims; see `Ending`.
        unfinished: a bound on the claims beyond the last one followed.
        rounding: the claims' likely rounding error.
        explosion: the chance of failing without end, where the lattice has measured it.
        lingering: the chance that never left the cover, as this grid sees it.
        valid: 1 if every parameter is in range, else 0.
        safety: the multiple of the change from the coarser grid that bounds the error.
        unproven: two grids whose relative difference is below this may agree by luck.
    """

    totals: jax.Array
    probes: jax.Array
    unfinished: jax.Array
    rounding: jax.Array
    explosion: jax.Array
    lingering: jax.Array
    valid: Number = 1.0
    safety: Number = 1.0
    unproven: Number = 0.0


def can_linger(warranty: Warranty) -> bool:
    """Whether an item may stay under cover for ever, other than by ever-shorter gaps."""
    endless = warranty.coverage.renewing or isinstance(warranty.repair, Dynamic)
    return endless and not warranty.claim_limit


def judge_ending(process: Process, ending: Ending) -> tuple[jax.Array, jax.Array]:
    """The claims that the sum may have missed, and the chance of lingering for ever."""
    stuck = (abs(ending.decay - 1) < 1e-6) & (ending.drift < 1e-3)
    unfinished = abs(ending.left) / jnp.clip(1 - ending.decay, 1e-6, 1)
    if process.claim_limit:
        unfinished = jnp.minimum(unfinished, abs(ending.left) * process.claim_limit)
    unstable = (ending.decay > 1.01) & (abs(ending.left) > 2)
    unfinished = jnp.where(unstable, jnp.inf, unfinished)
    lingering = jnp.where(stuck, ending.left, 0) if can_linger(process.warranty) else as_float(0)
    return unfinished, lingering


def _walk(chain: Chain, steps: int, horizon: Number) -> tuple[jax.Array, jax.Array, Ending]:
    """The expected claims and cost, and how their sum ended."""
    process = chain.process
    if convolves(process, chain.sizes.positions):
        return renewals(chain, 64 * steps)
    new, first = chain.first()
    cost = new.reward(new.failures.charge).sum()
    if process.is_stationary and not process.claim_limit:
        step = chain.step()
        visits, ending = occupation(chain, step, first, 64 * steps)
        return visits.sum(), cost + (visits * step.reward(step.failures.charge)).sum(), ending

    def pay(cost: jax.Array, turn: Turn) -> jax.Array:
        return cost + (turn.measure * turn.step.reward(turn.step.failures.charge)).sum()

    cost, chances, ending = claim_by_claim(chain, first, steps, horizon, pay, cost)
    return chances.sum(), cost, ending


def _tally_chain(steps: int, blast: Explosion, chain: Chain) -> Tally:
    process = chain.process
    claims, cost, ending = _walk(chain, steps, blast.horizon)
    unfinished, lingering = judge_ending(process, jax.lax.stop_gradient(ending))
    size = abs(jax.lax.stop_gradient(claims))
    # On several axes a probability is a difference of the margins', which may be much larger.
    corner = jnp.minimum(chain.bounds[-1], chain.layout.endless[:, 0, 0])
    cancelled = -jnp.expm1(process.lifetime.log_survival(*corner)) if process.axes > 1 else 0
    rounding = jnp.finfo(size.dtype).eps * (size * (16 + 2 * size) + 2 * cancelled)
    if isinstance(process.repair, VirtualAge) and not process.renewing:
        rounding += jnp.where(size > hazard_ceiling() * 0.6, size, 0)
    totals = jnp.stack([claims, cost])
    blind = convolves(process, chain.sizes.positions) and misses_discount(chain)
    evidence = ending.probes, unfinished, rounding, blast.probability, lingering
    return Tally(totals, *evidence, unproven=jnp.where(blind, jnp.inf, 0))


def closed_form(process: Process) -> bool:
    """Whether nested quadrature serves in place of the chain."""
    if process.axes > 1 or process.claim_limit or process.renewing:
        return False
    return isinstance(process.repair, Minimal | BathtubRepair)


def quadrature(process: Process, limit: jax.Array, nodes: int) -> jax.Array:
    method = minimal_repairs if isinstance(process.repair, Minimal) else bathtub_phases
    return method(process, limit, nodes)


def _terms(grid: Grid, process: Process) -> Terms:
    if not closed_form(process):
        return over_boxes(
            process, grid.nodes, partial(_tally_chain, grid.steps, explosion(process))
        )
    totals = quadrature(process, as_float(process.coverage.limits[0]), grid.nodes)
    zero, rounding = as_float(0), 64 * jnp.finfo(totals.dtype).eps * totals[0]
    tally = Tally(totals, jnp.zeros(PROBES, float), zero, rounding, zero, zero)
    return as_float([1]), jax.tree.map(lambda x: as_float(x)[None], tally)


@kept
def tally(warranty: Warranty, grid: Grid) -> Tally:
    check_supported(warranty)
    check_shapes(warranty, warranty.repair_axes)
    check_memory(process := Process(warranty), grid.nodes)
    found = (_tapered if process.tapers else _summed)(warranty, grid)
    claims = jax.lax.stop_gradient(found.totals[0])
    clipped = as_float([claims, *warranty.coverage.limits]).max() > largest_limit()
    return found._replace(
        rounding=found.rounding + jnp.where(clipped, abs(claims), 0),
        valid=as_float(is_valid(jax.lax.stop_gradient(warranty))),
        # Measured: on two axes, a grid with virtual ages gains more over the one before.
        safety=as_float(1.5 if process.axes > 1 and process.needs_virtual_age else 2.5),
        unproven=found.unproven + as_float(60 * 10.0 ** -(4.5 + grid.nodes / 4)),
    )


def _tapered(warranty: Warranty, grid: Grid) -> Tally:
    """A pro-rata share has kinks, but it is the share of the covers λ · region, for λ from `free`
    to 1, that hold the claim. So the cost is the mean of their smooth, full costs.
    """
    full_cost, free = warranty.cost.taper()  # type: ignore[misc]
    x, weights = gauss_legendre(taper_nodes(grid.nodes))

    def within(factor: jax.Array) -> Tally:
        coverage = jax.tree.map(lambda limit: factor * limit, warranty.coverage)
        return _summed(Warranty(warranty.lifetime, coverage, warranty.repair, full_cost), grid)

    found = jax.lax.map(jax.checkpoint(within), free + (1 - free) * as_float(np.r_[1, x**2]))
    whole, cost = jax.tree.map(lambda rows: rows[0], found), found.totals[1:, 1]
    return whole._replace(totals=whole.totals.at[1].set((as_float(2 * x * weights) * cost).sum()))


def _summed(warranty: Warranty, grid: Grid) -> Tally:
    weights, terms = over_rates(warranty, grid.nodes, partial(_terms, grid))
    totals = (weights * terms.totals.T).sum(axis=-1)
    weights, terms = jax.lax.stop_gradient((weights, terms))

    def total(values: jax.Array, weights: jax.Array = weights) -> jax.Array:
        return (weights * values.T).sum(axis=-1)

    mixture = Process(warranty).has_rate
    return Tally(
        totals,
        total(terms.probes),
        abs(total(terms.unfinished)) + total(terms.unfinished, jnp.minimum(abs(weights), 1)),
        total(terms.rounding) if mixture else jnp.linalg.norm(weights * terms.rounding),
        total(terms.explosion) if mixture else terms.explosion[0],
        total(terms.lingering) if can_linger(warranty) else as_float(0),
        unproven=terms.unproven.max(),
    )

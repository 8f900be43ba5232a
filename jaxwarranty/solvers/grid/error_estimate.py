"""The error and status of a result, from its solutions on two grids."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxwarranty.runtime.compile_cache import kept
from jaxwarranty.solvers.grid.evaluate import Tally
from jaxwarranty.solvers.grid.explosion import NO_EXPLOSION
from jaxwarranty.solvers.result import Status

_BEST_GAIN = 0.1
"""A change smaller than this share of the one before it is put down to luck."""


class Verdict(NamedTuple):
    """The leading fields of a `Result`."""

    claims: jax.Array
    cost: jax.Array
    claims_error: jax.Array
    cost_error: jax.Array
    status: jax.Array
    explosion_probability: jax.Array


def _change(coarse: Tally, fine: Tally, per_claim: jax.Array) -> jax.Array:
    in_parts = per_claim * abs(fine.probes - coarse.probes).sum()
    return jnp.maximum(abs(fine.totals - coarse.totals), in_parts)


@kept
def judge(coarse: Tally, fine: Tally, tolerance: float, earlier: Tally | None = None) -> Verdict:
    """`earlier` is the grid below `coarse`, if refinement has been there."""
    totals = fine.totals
    coarse, fine = jax.lax.stop_gradient((coarse, fine))
    size = abs(fine.totals)
    per_claim = size / jnp.where(size[0] > 0, size[0], 1)
    change = _change(coarse, fine, per_claim)
    if earlier is not None:
        # A grid that was far off says nothing about the rate.
        before = _change(earlier, coarse, per_claim)
        change = jnp.maximum(change, _BEST_GAIN * jnp.where(before < 0.01 * size, before, 0))
    errors = fine.safety * change + fine.unproven * size
    errors += per_claim * (2 * fine.unfinished + fine.rounding)
    errors = jnp.where(jnp.isfinite(errors), errors, jnp.inf)
    met = jnp.all((errors <= tolerance * size) & (errors < jnp.inf))

    confirmed = abs(fine.lingering - coarse.lingering) < fine.lingering / 2
    chance = jnp.clip(fine.explosion + jnp.where(confirmed, fine.lingering, 0), 0, 1)
    diverges, invalid = chance > NO_EXPLOSION, fine.valid == 0
    status = jnp.where(
        diverges, Status.DIVERGES, jnp.where(met, Status.CONVERGED, Status.INACCURATE)
    )
    # A product, so that the gradient of a number that does not exist is not finite either.
    spoilt = jnp.where(invalid, jnp.nan, jnp.where(diverges, jnp.inf, 1))
    known = ~(diverges | invalid)
    claims, cost = jnp.where(known, totals, abs(jnp.nan_to_num(totals)) + 1) * spoilt
    claims_error, cost_error = jnp.where(known, errors, spoilt)
    status = jnp.where(invalid, Status.INVALID, status).astype(jnp.int32)
    chance = jnp.where(invalid, jnp.nan, jnp.where(diverges, chance, 0))
    return Verdict(claims, cost, claims_error, cost_error, status, chance)

"""Events that the lattice places at one age, and that happen some time later.

An item does not age while it is repaired, so its k-th claim from now comes k − 1 repair times
later on the calendar than its age says. And after a repair that restarts the wait A, the n-th
service comes n · A later. Either total is the lattice's own, read off that much earlier.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.model.repair_time import RepairTime
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.numerics.quadrature import graded_gauss
from jaxwarranty.solvers.grid.ahead.continuation import paid_from
from jaxwarranty.solvers.grid.ahead.state import State, leaves_at, within
from jaxwarranty.solvers.grid.ahead.steps import Steps


def durations(repair_time: RepairTime, count: int) -> tuple[jax.Array, np.ndarray]:
    """Nodes for one repair's time, in rising order, and their weights."""
    if (law := repair_time.law) is None:
        return repair_time.mean[None], np.ones(1)
    _, rest, weights = graded_gauss(count)
    return law.inverse_hazard(as_float(-np.log(rest))), weights


def one_repair_more(delays: jax.Array, durations: jax.Array, weights: np.ndarray) -> jax.Array:
    """The sum of two independent times with these `weights`, as its mean in bands of as much."""
    sums, masses = (
        (delays[:, None] + durations).ravel(),
        as_float(np.outer(weights, weights).ravel()),
    )
    order = jnp.argsort(sums)
    so_far = (jnp.pad(jnp.cumsum(x[order]), (1, 0)) for x in (masses, masses * sums))
    means = jnp.diff(jnp.interp(as_float(np.r_[0, weights.cumsum()]), *so_far)) / weights
    return within(means, delays, sums.max())  # the outermost bands may be lighter than rounding


def _between(steps: Steps, amounts: jax.Array, ages: jax.Array, low: Any, high: Any) -> jax.Array:
    """(kinds, …, times, items): the total from the age `low` to each of `ages`, or to `high`."""
    low = jnp.where(low > steps.edges[0], low, steps.edges[0])
    ages = within(ages, low, high)
    ages = jnp.concatenate([jnp.broadcast_to(low, ages[..., :1, :].shape), ages], axis=-2)
    total = steps.total_by(amounts, ages.reshape(-1, ages.shape[-1])).reshape(-1, *ages.shape)
    return total[..., 1:, :] - total[..., :1, :]


def after_downtime(
    warranty: Warranty, steps: Steps, source: State, amounts: jax.Array, times: Any, delays: tuple
) -> jax.Array:
    """(2, times, items): the claims and cost that are paid for by each time from today.

    `amounts` are those of a failure in each step, wherever that lies in the cover. It comes after
    the further `delays`, which are nodes and weights.
    """
    delay, weights = (x[:, None, None] for x in delays)
    source = source._replace(down=source.down + delay)
    lapses = leaves_at(warranty.coverage, source.rate, source.down)
    ages = source.age + times[:, None] - delay
    found = _between(steps, amounts, ages, paid_from(warranty, source), lapses)
    discounts = jnp.exp(
        -as_float([0, warranty.cost.calendar_discount])[:, None, None, None] * delay
    )
    return (weights * discounts * found).sum(axis=1)


def after_restarts(
    warranty: Warranty, steps: Steps, source: State, amounts: jax.Array, times: Any
) -> jax.Array:
    """(2, times, items): the services that are paid for from today to each time, and their cost.

    `amounts` are (2, services, steps, items): of the n-th service after a restart in each step.
    """
    maintenance, start = (
        warranty.maintenance,
        within(paid_from(warranty, source), source.age, jnp.inf),
    )
    assert maintenance is not None

    def nth(number: jax.Array, own: jax.Array) -> jax.Array:
        wait = maintenance.due(number, source.rate)
        ages = source.age + times[:, None] - wait
        return _between(steps, own, ages, start - wait, source.end - wait)

    return jax.vmap(nth, (0, 1))(jnp.arange(amounts.shape[1]) + 1, amounts).sum(axis=0)

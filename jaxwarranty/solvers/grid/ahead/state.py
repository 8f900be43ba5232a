"""Items that fail along the age axis, as a forecast finds them today.

Here and in the modules that build on this one, a warranty's lifetime is a `core`, and items lie
along the last dimension.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxwarranty.model.cost import Cost
from jaxwarranty.model.coverage import Coverage
from jaxwarranty.model.paths import set_paths
from jaxwarranty.model.traits import Traits
from jaxwarranty.model.warranty import Warranty

NO_SERVICE = -1.0
"""Stands for the age of a service that an item does not have."""


class State(NamedTuple):
    """Items with known traits, just after their last repair or their sale. All are (items,)."""

    age: Any
    """Today; negative before the sale."""
    end: Any
    """The age at which its claims stop counting."""
    rate: Any
    hazard: Any
    """Its factor on the hazard."""
    scale: Any
    """Its factor on the length of life."""
    repaired: Any
    """The age at the last repair."""
    virtual: Any
    stretch: Any
    """The factor on its gaps that repairs have left."""
    claims: Any
    """Under an extended cover with a claim limit, only those that count toward it."""
    zone: Any
    """What its rule remembers."""
    memory: Any = None
    """What a repair that reshapes the hazard remembers."""
    down: Any = None
    """The time that its repairs take, the last one's included. Every age here leaves it out."""
    services: tuple[Any, ...] = ()
    """The ages at all its services, past and to come, in order."""
    tosses: tuple[Any, ...] = ()
    """Where a coin sets a service's degree: the `Failure.chance` that each of those drew."""


class Lag(NamedTuple):
    """The reporting lag, as steps of the past."""

    edges: Any
    """(steps + 1,): times from today, rising to 0."""
    unreported: Any
    """(steps,): the share of each step's claims that is not reported yet."""


def own_hazard(warranty: Warranty, state: State, virtual: Any) -> jax.Array:
    """H at the age `virtual` of an item whose hazard factor is 1."""
    own = warranty.lifetime.for_item(Traits(state.rate)).margin(0)
    return own.cumulative_hazard(virtual / state.scale)


def within(age: Any, low: Any, high: Any) -> jax.Array:
    # `where`, because `clip` halves the gradient at the ends.
    age = jnp.where(age < high, age, high)
    return jnp.where(age > low, age, low)


def leaves_at(coverage: Coverage, rate: Any, down: Any = None) -> jax.Array:
    """The age at which an item used at `rate` leaves a region, after so long in repair."""
    age = 1 / coverage.share_used(*(jnp.ones_like(rate), rate)[: coverage.axes])
    return age if down is None else shortened(jnp, coverage, age, down)


def shortened(xp: Any, coverage: Coverage, age: Any, down: Any) -> Any:
    """`leaves_at` for a box or a slanted region, from its value for an item that is never down."""
    left = coverage.limits[0] - down
    return age * left / coverage.limits[0] if coverage.slanted else xp.where(age < left, age, left)


def priced_today(warranty: Warranty, today: Any) -> Warranty:
    """The warranty whose prices `from_sale_to_today` turns into those of an item `today` old.

    That takes out the inflation since the sale. A deductible and a cap are fixed sums, so they are
    raised by it beforehand.
    """
    costs, sums = {"cost": warranty.cost}, {}
    if warranty.maintenance is not None:
        costs["maintenance.cost"] = warranty.maintenance.cost
    for path, cost in costs.items():
        for name, value in ("deductible", cost.deductible), ("cap", cost.cap):
            if value is not None and cost.inflation is not None:
                sums[f"{path}.{name}"] = value * jnp.exp(cost.inflation * today)
    return set_paths(warranty, sums) if sums else warranty


def from_sale_to_today(cost: Cost, today: Any, age: Any) -> jax.Array:
    """Turns the `charge` of a claim at `age` into its value for an item that is `today` old.

    A past claim has the prices of its day, and earns no interest while it waits to be reported.
    """
    inflation = 0.0 if cost.inflation is None else cost.inflation
    return jnp.exp(cost.discount_rate * jnp.minimum(age, today) - inflation * today)

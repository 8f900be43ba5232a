"""The services that units had: those in the file, or else those of the schedule."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.fitting.claims import Claims
from jaxwarranty.fitting.likelihood.kernels import blockwise
from jaxwarranty.fitting.rows import Rows, expanded
from jaxwarranty.model.cost import LinearCost
from jaxwarranty.model.maintenance import Maintenance, Periodic
from jaxwarranty.runtime.compile_cache import safe_jit

MOST_SERVICES = 1000
"""A schedule that gives one unit so many is in other units than the data."""

_ROUNDING = 1e-9
"""A service this close to the end of a span, as the n-th of n to a cover is, lies outside it."""


class Services(NamedTuple):
    """In order of owner and age. A failure at the same age came before the service."""

    owner: np.ndarray
    age: np.ndarray


def recorded(units: Rows) -> Services:
    """The service rows of `units`, which are one row each. An owner is a place among them.

    Rows of one age, such as the lines of one visit, are one service. One at age 0 does nothing.
    """
    claims = units.claims
    rows = np.flatnonzero(claims.column("service") & (claims.age > 0))
    ids = claims.column("unit")
    rows = rows[np.lexsort((claims.age[rows], ids[rows]))]
    unit = ids[rows]
    age = claims.age[rows]
    new = np.ones(rows.size, bool)
    new[1:] = (unit[1:] != unit[:-1]) | (age[1:] != age[:-1])
    first, stop = (np.searchsorted(unit[new], ids[units.row], side) for side in ("left", "right"))
    owner, step = expanded(stop - first)
    return Services(owner, age[new][first[owner] + step])


def scheduled(
    maintenance: Maintenance, start: np.ndarray, stop: np.ndarray, rate: np.ndarray
) -> Services:
    """Those that fall due before `stop`, on schedules that begin at the ages `start`."""
    length = (stop - start) * (1 - _ROUNDING)
    rounds = [Services(np.zeros(0, int), np.zeros(0))]
    owner = np.flatnonzero(length > 0)
    if owner.size and (blockwise(partial(_due, maintenance, MOST_SERVICES), rate) < length).any():
        raise InputError(
            f"the schedule gives a unit {MOST_SERVICES:,} services or more; state maintenance in "
            "the data's units of age and usage"
        )
    while owner.size:
        wait = blockwise(partial(_due, maintenance, len(rounds)), rate[owner])
        owner, wait = owner[wait < length[owner]], wait[wait < length[owner]]
        rounds.append(Services(owner, start[owner] + wait))
    owner, age = map(np.concatenate, zip(*rounds, strict=True))
    order = np.argsort(owner, kind="stable")
    return Services(owner[order], age[order])


@safe_jit
def _due(maintenance: Maintenance, number: int, rate: jax.Array) -> jax.Array:
    if maintenance.restarts:
        return jnp.broadcast_to(number * maintenance.due(1, rate), rate.shape)
    return jnp.broadcast_to(maintenance.due(number, rate), rate.shape)


def usual_schedule(rows: Rows, components: int) -> Periodic | None:
    """Periodic, at the median time between the services in the file; None if it has none.

    The components share the mean amount paid for a service evenly.
    """
    claims = rows.claims
    services = recorded(rows.take(rows.last))
    if not services.age.size:
        return None
    first = np.diff(services.owner, prepend=-1) != 0
    gaps = services.age - np.where(first, 0.0, np.roll(services.age, 1))
    rows_of_services = claims.take(claims.column("service"))
    paid = rows_of_services.take(~np.isnan(rows_of_services.column("amount")))
    cost = LinearCost()
    if paid.age.size:
        visits = np.unique(np.c_[paid.column("unit"), paid.age], axis=0)
        cost = LinearCost(max(paid.column("amount").sum(), 0.0) / len(visits) / components)
    return Periodic(float(f"{np.median(gaps):.2g}"), cost=cost)


def with_services(rows: Rows, has_rate: bool) -> Rows:
    """With the column `serviced`, which keeps units with service rows from being merged.

    If the model `has_rate`, a unit that tells its usage only at services takes its rate from them.
    """
    claims = rows.claims
    if claims.unit is None:
        raise InputError(
            "services can only be fitted with a unit id on every row; add the ids, or name their "
            "column with --unit"
        )
    services = claims.take(claims.column("service") & (claims.age > 0))
    ids = claims.unit[rows.row]
    serviced = services.column("unit")
    rows = rows._replace(serviced=np.where(np.isin(ids, serviced), rows.unit + 1, 0))
    told = services.take(services.column("usage") > 0)
    if not (has_rate and told.age.size):
        return rows
    told = told.take(np.lexsort((told.age, told.column("unit"))))
    latest = np.searchsorted(told.column("unit"), ids, "right") - 1
    blind = ~rows.over_unit(np.logical_or, rows.usage > 0) & ~rows.unsold
    blind &= rows.last & (told.column("unit")[latest] == ids)
    rate = (told.column("usage") / told.age)[latest]
    return rows._replace(usage=np.where(blind, rate * rows.age, rows.usage))


def has_service_rows(claims: Claims) -> bool:
    return claims.service is not None and bool(claims.service.any())

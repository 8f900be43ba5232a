"""Finds lifetimes with mass on a curve, whose density misses part of the probability."""

from typing import Any

import jax
import numpy as np

from jaxwarranty.fitting.rows import Rows
from jaxwarranty.model.lifetimes.base import Lifetime


def has_mass_on_curve(lifetime: Lifetime, rows: Rows) -> bool:
    """Such mass shows as a jump in P(usage > u | age): zoom in on the steepest fall."""
    dependence: Any = form[1] if (form := lifetime.copula_form) else lifetime
    told = rows.failed & rows.has_usage
    if lifetime.repair_axes == 1 or not told.any():
        return False
    if dependence.kind is not None:
        return dependence.singular
    ages = np.quantile(np.fmax(rows.age, rows.upper)[told], np.linspace(0, 1, 8))
    low, width = np.full(8, np.log(np.median(rows.usage[told])) - 12), 24.0
    for _ in range(4):
        logs = low + width * np.linspace(0, 1, 257)[:, None]
        usages = np.r_[0 * logs[:1], np.exp(logs[1:])]
        beyond = np.asarray(_beyond(lifetime, ages + 0 * logs, usages))
        with np.errstate(all="ignore"):
            falls = np.nan_to_num(-np.diff(beyond[1:] / beyond[0], axis=0), posinf=0.0)
        # Three steps wide, so that the jump lies clear of the next grid's first two points.
        low, width = logs[falls.argmax(axis=0), np.arange(8)], width * 3 / 256
    return bool(falls.max() > 1e-4)


@jax.jit
def _beyond(lifetime: Lifetime, age: jax.Array, usage: jax.Array) -> jax.Array:
    return jax.jvp(lambda t: lifetime.survival(t, usage), (age,), (age,))[1]

"""Starting values. They scale with the data, so that the search is the same in any units."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxwarranty.fitting.rows import Rows
from jaxwarranty.fitting.spec import Model, middle
from jaxwarranty.model.lifetimes.base import Lifetime
from jaxwarranty.model.lifetimes.distributions import Bathtub
from jaxwarranty.model.lifetimes.joint import Joint
from jaxwarranty.model.lifetimes.usage_rate import Accelerated, RateLifetime, UsageRate
from jaxwarranty.model.part import Part, Range, parameters
from jaxwarranty.model.repair import GapScaling


class Guess(NamedTuple):
    values: tuple[float, ...]
    """Start i takes entry i, going round."""
    unit: float = 1.0
    """The size of a large change, for a parameter that is not searched in logs."""
    tilt: tuple[str, float] | None = None
    """A power in this parameter's units, and how far the best log of this one moves with it."""


Guesses = Iterator[tuple[str, Guess]]

_SHAPES = (1.0, 3.0)
_DEGREES = ((0.5, 0.1, 0.9, 0.1, 0.9, 0.99), (0.5, 0.1, 0.9, 0.9, 0.1, 0.99))


def guesses(model: Model, paths: list[str], rows: Rows, given: tuple[str, ...]) -> list[Guess]:
    """One for each path. Under the paths in `given`, the model's own numbers go first."""
    if not paths:
        return []
    known = dict(_for_lifetime(model.lifetime, paths, rows.take(rows.first)))
    result = {}
    for path, value, allowed in parameters(model):
        own = path.startswith(given)
        if path.startswith(("repair.degree", "repair.gain")) and ".coefficients" not in path:
            scaling = isinstance(model.repair, GapScaling)
            guess = Guess((1.0, 0.7) if scaling else _DEGREES[path.endswith(".1")])
        elif path in known or not own:
            guess = known.get(path) or _within(allowed)
        else:
            guess = Guess((), abs(value) or 1.0)
        result[path] = guess._replace(values=(value,) * own + guess.values)
    return [result[path] for path in paths]


def _within(allowed: Range) -> Guess:
    centre = middle(allowed)
    return Guess((centre, (centre + allowed.high) / 2 if np.isfinite(allowed.high) else centre))


def _for_lifetime(lifetime: Lifetime, paths: list[str], rows: Rows) -> Guesses:
    age = np.where(rows.has_interval, (rows.age + rows.upper) / 2, rows.age)
    rates = rows.usage / age
    if rows.has_usage.any():
        typical = float(np.nanmedian(rates))
    else:
        typical = (
            float(lifetime.rate.inverse_hazard(0.7)) if isinstance(lifetime, RateLifetime) else 1
        )
    rates = np.where(rows.has_usage, rates, typical)
    if isinstance(lifetime, Joint):
        yield from _for_axis(lifetime.age, "lifetime.age", age, rows)
        yield from _for_axis(lifetime.usage, "lifetime.usage", age * rates, rows)
    elif not isinstance(lifetime, RateLifetime):
        yield from _for_axis(lifetime, "lifetime", age, rows)
    else:
        every = rows._replace(failed=np.ones(age.size, bool))
        yield from _for_axis(lifetime.rate, "lifetime.rate", rates, every)
    if isinstance(lifetime, Accelerated):
        exponent = 0.0 if "lifetime.exponent" in paths else lifetime.exponent
        yield "lifetime.exponent", Guess((exponent,))
        clock = age * (rates / lifetime.nominal_rate) ** exponent
        tilt = "lifetime.exponent", float(np.log(typical / lifetime.nominal_rate))
        for path, guess in _for_axis(lifetime.baseline, "lifetime.baseline", clock, rows):
            scales = path.endswith((".scale", ".mu", ".mean", ".sd"))
            yield path, guess._replace(tilt=tilt) if scales else guess
    if isinstance(lifetime, UsageRate):
        for index in range(6):
            power = index // 2 + 1
            exposure = rows.weight @ (age**power / power * rates ** (index % 2))
            alone = rows.items(rows.failed) / exposure
            yield f"lifetime.theta.{index}", Guess((alone / 6,), alone)


def _for_axis(family: Part, path: str, x: np.ndarray, rows: Rows) -> Guesses:
    """From the scales that are best for Weibull lifetimes of shapes 1 and 3."""
    if family.kind is None:
        return
    top, failures, shapes = x.max(), rows.items(rows.failed), np.array(_SHAPES)
    scales = np.array([top * (rows.weight @ (x / top) ** k / failures) ** (1 / k) for k in shapes])
    table: dict[str, Any] = {
        "scale": Guess(tuple(scales)),
        "shape": Guess(_SHAPES),
        "mu": Guess(tuple(np.log(scales))),
        "sigma": Guess(tuple(1.5 / shapes)),
        "mean": Guess(tuple(scales * (0.5, 0.9))),
        "sd": Guess(tuple(scales / shapes)),
    }
    if isinstance(family, Bathtub):
        table = _for_bathtub(path, x[rows.failed], 1 / scales[0])
    yield from ((f"{path}.{name}", guess) for name, guess in table.items())


def _for_bathtub(path: str, failures: np.ndarray, hazard: float) -> dict[str, Guess]:
    top = failures.max()
    ends = np.quantile(failures, (0.1, 0.3, 0.5, 0.1, 0.3, 0.5, 0.05, 0.7))
    starts = ends + (top - ends) * np.array((0.1, 0.1, 0.1, 0.5, 0.5, 0.5, 0.3, 0.3))
    worn = np.maximum(top - starts, top / 100)
    return {
        "base": Guess((hazard / 2,)),
        "early_end": Guess(tuple(ends), top),
        "early": Guess(tuple(hazard / ends**2), tilt=(f"{path}.early_power", -np.log(top))),
        "early_power": Guess((2.0,)),
        "wear_start": Guess(tuple(starts), top),
        "wear": Guess(tuple(2 * hazard / worn**2), tilt=(f"{path}.wear_power", -np.log(top))),
        "wear_power": Guess((2.0,)),
    }

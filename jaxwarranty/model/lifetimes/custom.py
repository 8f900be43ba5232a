"""A user's own lifetime."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp

from jaxwarranty.errors import InputError
from jaxwarranty.model.lifetimes.base import Lifetime, Univariate
from jaxwarranty.model.part import Number, as_parameters, is_traced, part, setting
from jaxwarranty.numerics.elementary import as_float
from jaxwarranty.numerics.special import bounded, by_precision


class CustomLifetime(Lifetime):
    """Your own lifetime: log S = `function(*point, **parameters)`, elementwise, in `jax.numpy`.

    With one axis it also serves as a margin of `Joint`, or as a usage rate.

    >>> def gompertz(age, level, growth):
    ...     return -level / growth * jax.numpy.expm1(growth * age)
    >>> lifetime = jw.CustomLifetime(gompertz, {"level": 0.1, "growth": 0.5})
    >>> round(float(lifetime.hazard(2.0)), 4)
    0.2718
    """

    function: Callable[..., Number] = setting()
    parameters: dict[str, Any] = part(object, default_factory=dict)
    axes: int = setting(default=1)

    def __new__(cls, *args: Any, **fields: Any) -> "CustomLifetime":
        # Copies call this with no arguments, and keep their class.
        axes = args[2] if len(args) > 2 else fields.get("axes", 1)
        one_axis = cls is CustomLifetime and bool(args or fields) and axes == 1
        return object.__new__(CustomUnivariate if one_axis else cls)

    def check_structure(self) -> None:
        if not callable(self.function):
            raise InputError(f"CustomLifetime.function must be a function, not {self.function!r}")
        if type(self.axes) is not int or not 1 <= self.axes <= 3:
            raise InputError(f"CustomLifetime.axes must be 1, 2 or 3, not {self.axes!r}")
        floats = as_parameters(self.parameters, "CustomLifetime")
        object.__setattr__(self, "parameters", floats)
        if not is_traced(floats):
            self._check_function()

    def _check_function(self) -> None:
        with jax.ensure_compile_time_eval():
            start, later = (self._evaluate([x] * self.axes) for x in (0.0, 1.0))
            if is_traced(start) or jnp.all((start > -0.01) & (start < 1e-6) & ~(later > 1e-6)):
                return
        raise InputError(
            "CustomLifetime.function must give the logarithm of survival, which starts at 0 and "
            f"falls, but it gives {start} at 0 and {later} at 1"
        )

    def _evaluate(self, point: list[Number]) -> jax.Array:
        # Just off 0, because powers and logarithms have no gradient there.
        nudge = by_precision(1e-100, 1e-25)
        return as_float(self.function(*(bounded(x) + nudge for x in point), **self.parameters))

    def log_survival(self, *point: Number) -> jax.Array:
        origin = reduce(jnp.logical_and, [x <= 0 for x in point])
        if self.axes == 1:
            value = self._evaluate(list(point))
            return value - jnp.where(origin, jax.lax.stop_gradient(value), 0.0)
        return jnp.where(origin, 0.0, self._evaluate([jnp.where(origin, 1.0, x) for x in point]))


class CustomUnivariate(CustomLifetime, Univariate):
    """What `CustomLifetime` builds for one axis."""

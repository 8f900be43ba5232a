"""The fixed workloads of `jaxwarranty benchmark`, each with an independent answer."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxwarranty.decisions.sweep.sweep import sweep
from jaxwarranty.model.coverage import Interval, Rectangle
from jaxwarranty.model.lifetimes.copulas import GumbelBarnett, LuBhattacharyya
from jaxwarranty.model.lifetimes.distributions import Weibull
from jaxwarranty.model.lifetimes.joint import Joint
from jaxwarranty.model.repair import Kijima2, Replace
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.solvers.result import Grid
from jaxwarranty.solvers.solve import solve

VERSION = 1
"""Raise it with any change to a model, size or grid below: runs then no longer compare."""


class Workload(NamedTuple):
    """`prepare()` gives a call with nothing compiled yet, whose answer should be `reference()`.

    `allowed` is the relative error that passes in 64-bit. In 32-bit it is at least 1e-3.
    """

    description: str
    prepare: Callable[[], Callable[[], Any]]
    reference: Callable[[], Any]
    allowed: Any


_AGES = np.linspace(0.5, 3, 4096)
_ITEMS = 200_000

_BAIK = Warranty(
    Joint(Weibull(2, 1.5), Weibull(3, 2), LuBhattacharyya(0.5)), Rectangle(5, 10), Replace()
)
_BAIK_CLAIMS = 2.4196903
"""Baik, Murthy and Jack's (2004) example, recomputed by another method to 1e-6."""

_THESIS = Warranty(
    Joint(Weibull(2, 1.4), Weibull(1.75, 1.5), GumbelBarnett(0.7)),
    Rectangle(5, 6),
    Kijima2((0.5, 0.5)),
)
_THESIS_CLAIMS = 2.9149
"""Varnosafaderani's example, from a separate simulation of 6 million items: ± 0.0005."""

_THESIS_SLOPES = -1.024, -1.365
"""By each degree: five-point differences of such simulations at steps of 0.1: ± 0.005."""


def weibull_renewals(x: np.ndarray, shape: float, terms: int = 60) -> np.ndarray:
    """The renewal function at x = age / scale, by Smith and Leadbetter's power series.

    M(x) = Σₖ (−1)^(k−1) Aₖ x^(k shape) / Γ(k shape + 1), where Aₖ = γₖ − Σ γⱼ Aₖ₋ⱼ over 0 < j < k,
    and γₖ = Γ(k shape + 1) / k!. The result has the shape of `x`.
    """
    moments = [math.gamma(k * shape + 1) / math.factorial(k) for k in range(terms)]
    factors = [0.0]
    for k in range(1, terms):
        factors.append(moments[k] - sum(moments[j] * factors[k - j] for j in range(1, k)))
    series = [-a / math.gamma(k * shape + 1) for k, a in enumerate(factors)]
    return np.polynomial.polynomial.polyval(-(x**shape), series)


def _renewal_batch() -> Callable[[], Any]:
    warranty = Warranty(Weibull(1.16, 2), Interval(3), Replace())
    return lambda: sweep(warranty, {"coverage.age": _AGES}, grid=Grid(20)).claims


def _compiled(function: Callable[[Warranty], Any], warranty: Warranty) -> Callable[[], Any]:
    program, placed = jax.jit(function), jax.device_put(warranty)
    return lambda: jax.device_get(program(placed))


def _claims(warranty: Warranty, nodes: int) -> Callable[[], Any]:
    return _compiled(lambda w: solve(w, grid=Grid(nodes)).claims, warranty)


def _gradient() -> Callable[[], Any]:
    run = _compiled(jax.value_and_grad(lambda w: solve(w, grid=Grid(15)).cost), _THESIS)

    def answer() -> list[float]:
        cost, slopes = run()
        # A change of the unit of age changes nothing, and the cost is linear in its price.
        units = -5 * slopes.coverage.age / (2 * slopes.lifetime.age.scale)
        return [cost, *slopes.repair.degree, units, slopes.cost.fixed]

    return answer


def _simulation() -> Callable[[], Any]:
    from jaxwarranty.solvers.monte_carlo.simulate import simulate

    return lambda: simulate(_THESIS, items=_ITEMS, seed=0).claims


WORKLOADS = {
    "renewal-batch": Workload(
        f"one-axis renewal, a sweep of {len(_AGES):,} limits, 20 nodes",
        _renewal_batch,
        lambda: weibull_renewals(_AGES / 1.16, 2),
        1e-5,
    ),
    "renewal-2d": Workload(
        "two-axis renewal, 27 nodes", lambda: _claims(_BAIK, 27), lambda: _BAIK_CLAIMS, 1e-5
    ),
    # Here and below: four standard errors of the reference, and the solver's tolerance.
    "kijima-2d": Workload(
        "two-axis Kijima II, 15 nodes", lambda: _claims(_THESIS, 15), lambda: _THESIS_CLAIMS, 8e-4
    ),
    "kijima-2d-gradient": Workload(
        "the same with the gradient for every number",
        _gradient,
        lambda: [_THESIS_CLAIMS, *_THESIS_SLOPES, 1, _THESIS_CLAIMS],
        [8e-4, 2e-2, 2e-2, 1e-3, 8e-4],
    ),
    "simulation": Workload(
        f"the same by simulation of {_ITEMS:,} items", _simulation, lambda: _THESIS_CLAIMS, 4e-3
    ),
}

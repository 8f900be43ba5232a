"""The fixed workloads of `jaxwarranty benchmark`, each with an independent answer."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxwarranty.decisions.sweep.sweep import sweep
from jaxwarranty.model.cost import LinearCost
from jaxwarranty.model.coverage import Interval, Rectangle
from jaxwarranty.model.lifetimes.copulas import GumbelBarnett, LuBhattacharyya
from jaxwarranty.model.lifetimes.distributions import Weibull
from jaxwarranty.model.lifetimes.joint import Joint
from jaxwarranty.model.repair import Kijima2, Replace
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.runtime.compile_cache import safe_jit
from jaxwarranty.solvers.result import Grid
from jaxwarranty.solvers.solve import solve

VERSION = 2
COMPARABLE_VERSIONS = 1, 2
"""A workload of one name is the same job in all of these. With any change to a model, size or grid
below, raise the version, and either rename the workload or drop the older versions from here."""


class Workload(NamedTuple):
    """`prepare()` gives a call with nothing compiled yet, whose answer should be `reference()`.

    Attributes:
        allowed: the relative error that passes in 64-bit. In 32-bit it is at least 1e-3.
        batch: the points of a batch's standard size. Both functions then take the size.
    """

    description: str
    prepare: Callable[..., Callable[[], Any]]
    reference: Callable[..., Any]
    allowed: Any
    batch: int | None = None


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


_ONE_AXIS = Warranty(Weibull(2, 2.5), Interval(5), Kijima2(1.0), LinearCost(100))
_DEGREES = (1 - np.cos(np.linspace(0, np.pi, 11))) / 2
_CLAIMS = 9.8825, 8.8111, 6.9635, 5.4804, 4.4400, 3.7146, 3.2019, 2.8400, 2.5955, 2.4549, 2.4096
"""Of `_ONE_AXIS` at those Chebyshev points, from a separate simulation of a million items on Sobol
sequences: each to 1e-4 of itself."""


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


def _ages(size: int) -> np.ndarray:
    return np.linspace(3, 0.5, size)[::-1]


def _renewal_batch(size: int) -> Callable[[], Any]:
    warranty = Warranty(Weibull(1.16, 2), Interval(3), Replace())
    return lambda: sweep(warranty, {"coverage.age": _ages(size)}, grid=Grid(20)).claims


def _two_axis_batch(size: int) -> Callable[[], Any]:
    """The degrees are traced, so the program is that of any Kijima II repair."""
    lifetime = Joint(Weibull(2, 1.4), Weibull(1.75, 1.5))
    warranty = Warranty(lifetime, Rectangle(3, 4), Kijima2((0.0, 0.0)))
    return lambda: sweep(warranty, {"coverage.age": _ages(size)}, grid=Grid(9)).claims


def _two_axis_claims(size: int) -> np.ndarray:
    """At degree 0 the axes are two independent Poisson processes, and the claims are the fewer of
    their counts: Σₙ P(N₁ ≥ n) P(N₂ ≥ n)."""
    from scipy.special import gammainc  # SciPy is slow to import

    counts = np.arange(1, 40)[:, None]
    return (gammainc(counts, (_ages(size) / 2) ** 1.4) * gammainc(counts, (4 / 1.75) ** 1.5)).sum(0)


def _gradient_batch(size: int) -> Callable[[], Any]:
    paths = "coverage.age", "lifetime.scale", "lifetime.shape"

    def answer() -> np.ndarray:
        table = sweep(_ONE_AXIS, {paths[0]: _ages(size) + 2}, gradients=paths, grid=Grid(20))
        return np.stack([table.claims, *table.claims_gradient.values()], axis=1)

    return answer


def _renewal_slopes(size: int) -> np.ndarray:
    """At degree 1 the process renews, so differences of the series give the slopes."""
    step = 1e-4

    def claims(moves: np.ndarray) -> np.ndarray:
        return weibull_renewals((_ages(size) + 2 + moves[0]) / (2 + moves[1]), 2.5 + moves[2])

    slopes = [(claims(move) - claims(-move)) / (2 * step) for move in step * np.eye(3)]
    return np.stack([claims(np.zeros(3)), *slopes], axis=1)


def _prices(size: int) -> np.ndarray:
    """Of a degree. At each, the cost has a least inside the bounds and another at degree 1."""
    return np.linspace(300, 400, size)


def _optimum_batch(size: int) -> Callable[[], Any]:
    def answer() -> np.ndarray:
        axes, bounds = {"cost.per_degree": _prices(size)}, {"repair.degree": (0, 1)}
        table = sweep(_ONE_AXIS, axes, optimize=bounds, grid=Grid(12))
        return np.stack([table.cost, table.best["repair.degree"]], axis=1)

    return answer


def _least_costs(size: int) -> np.ndarray:
    """By trying a thousand degrees, on a polynomial through the simulated claims."""
    degrees = np.linspace(0, 1, 1001)
    log_claims = np.polynomial.Chebyshev.fit(_DEGREES, np.log(_CLAIMS), len(_DEGREES) - 1)
    prices = _prices(101)
    costs = (100 + prices[:, None] * degrees) * np.exp(log_claims(degrees))
    optima = costs.min(axis=1), degrees[costs.argmin(axis=1)]
    return np.stack([np.interp(_prices(size), prices, column) for column in optima], axis=1)


def _compiled(function: Callable[[Warranty], Any], warranty: Warranty) -> Callable[[], Any]:
    program, placed = safe_jit(function), jax.device_put(warranty)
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
        "one-axis renewal, a sweep of 4,096 limits, 20 nodes",
        _renewal_batch,
        lambda size: weibull_renewals(_ages(size) / 1.16, 2),
        1e-5,
        batch=4096,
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
    "kijima-2d-batch": Workload(
        "two-axis Kijima II, a sweep of 64 limits, 9 nodes",
        _two_axis_batch,
        _two_axis_claims,
        1e-4,
        batch=64,
    ),
    "gradient-batch": Workload(
        "one-axis Kijima II with three slopes, a sweep of 512 limits, 20 nodes",
        _gradient_batch,
        _renewal_slopes,
        [1e-5, 1e-4, 1e-4, 1e-3],
        batch=512,
    ),
    # The cost is flat at its least, so the reference knows the degree less well.
    "optimum-batch": Workload(
        "the best one-axis Kijima II degree, a sweep of 512 prices, 12 nodes",
        _optimum_batch,
        _least_costs,
        [5e-4, 5e-2],
        batch=512,
    ),
}

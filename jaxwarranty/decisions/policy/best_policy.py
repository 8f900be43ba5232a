"""The cheapest repair policy of all: a degree for every state in which an item can fail."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.decisions.optimize.optimize import optimize
from jaxwarranty.decisions.policy.rule import Cheapest, Undecided, look_up_table
from jaxwarranty.errors import InputError
from jaxwarranty.model.cost import MenuCost
from jaxwarranty.model.part import per_axis
from jaxwarranty.model.paths import plain_numbers
from jaxwarranty.model.repair import Kijima1, Kijima2, Repair
from jaxwarranty.model.rules import Failure, Rule
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.solvers.grid.bellman import least_cost, least_cost_slopes
from jaxwarranty.solvers.grid.sizes import Sizes
from jaxwarranty.solvers.result import Result, Status
from jaxwarranty.solvers.solve import check_tolerance, default_tolerance, solve
from jaxwarranty.solvers.support import check_supported

_MOST_CLAIMS = 200
_MOST_WORK = 1e11
"""Multiplications in one pass, beyond which refinement stops."""


@dataclass(frozen=True, eq=False)
class Policy:
    """What `best_policy` returns.

    Attributes:
        warranty: the warranty with this policy as its repair, ready for `simulate`.
        cost: the expected cost under the policy.
        cost_error: an estimated bound on its absolute error.
        best_constant: the warranty with the best constant degree.
        best_constant_cost: its cost.
    """

    warranty: Warranty = field(repr=False)
    cost: float
    cost_error: float
    status: Status
    best_constant: Warranty = field(repr=False)
    best_constant_cost: float
    _differentiate: Callable[[], tuple[Warranty, float]] = field(repr=False)

    @cached_property
    def _slopes(self) -> tuple[Warranty, float]:
        return self._differentiate()

    @property
    def gradient(self) -> Warranty:
        """The cost's derivatives, shaped like the given warranty; its repair holds zeros.

        They are computed on first use. A change of choice makes the integrand jump, so expect
        elasticities good to about 0.005.
        """
        return self._slopes[0]

    @property
    def claims(self) -> float:
        """The expected number of claims. It comes with the gradient, and is as accurate."""
        return self._slopes[1]

    @property
    def repair(self) -> Repair:
        return self.warranty.repair

    @property
    def saving(self) -> float:
        """How much less the policy costs than the best constant degree."""
        return self.best_constant_cost - self.cost

    def degree(self, position: Any, virtual: Any, gap: Any = None, claim: Any = 1) -> np.ndarray:
        """The degree to use at a failure, with a last dimension for the repair's axes.

        Each argument is a number or an array, or on two axes a tuple of them.

        Args:
            position: age, or age and usage, since the sale.
            virtual: the virtual age at the failure, before its repair.
            gap: the time since the last repair. Only Kijima I needs it.
            claim: the claim's number. It matters only under `max_claims`.
        """
        if gap is None and isinstance(self.repair, Kijima1):
            raise InputError(
                "under kijima-1 the degree depends on the gap since the last repair; give it"
            )
        axes = self.warranty.lifetime.axes, self.warranty.repair_axes, self.warranty.repair_axes
        given = position, virtual, virtual if gap is None else gap
        points = [x if isinstance(x, tuple) else (x,) for x in given]
        if [len(point) for point in points] != list(axes):
            raise InputError(f"position needs {axes[0]} coordinates, and virtual and gap {axes[1]}")
        shape = np.broadcast_shapes(
            np.shape(claim), *(np.shape(x) for point in points for x in point)
        )
        position, virtual, gap = (
            tuple(jnp.broadcast_to(jnp.asarray(x, float), shape) for x in point) for point in points
        )
        before = tuple(v - g for v, g in zip(virtual, gap, strict=True))
        failure = Failure(jnp.broadcast_to(claim, shape), position, before, gap, 0, 0.0)
        return np.stack(_choose(self.repair, failure), axis=-1)

    def table(self, steps: int | None = None) -> dict[str, np.ndarray]:
        """The policy in columns, for a workshop: `steps` even steps along each limit."""
        return look_up_table(self.warranty, self.degree, steps)


@jax.jit
def _choose(repair: Repair, failure: Failure) -> Any:
    return repair.choose(failure)[0]


def _with_degree(warranty: Warranty, degree: Any) -> Warranty:
    kind = Kijima1 if isinstance(warranty.repair, Kijima1) else Kijima2
    return replace(warranty, repair=kind(degree))


def _best_constant(warranty: Warranty, bounds: Any) -> tuple[Warranty, Result]:
    axes = warranty.repair_axes
    if isinstance(warranty.cost, MenuCost):
        options = [_with_degree(warranty, per_axis(d, axes)) for d in warranty.cost.degrees]
        options = [w if axes > 1 else _with_degree(w, vars(w.repair)["degree"][0]) for w in options]
        solved = [(option, solve(option, tolerance=default_tolerance())) for option in options]
        return min(solved, key=lambda pair: float(pair[1].cost))
    if isinstance(vars(warranty.repair)["degree"], Rule):
        warranty = _with_degree(warranty, (0.0,) * axes)
    found = optimize(warranty, {"repair.degree": bounds})
    return found.warranty, found


def _offers(constant: Warranty, bounds: Any, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Degrees on each axis, one column an axis, and the rows of them that may be combined."""
    axes, degree = constant.repair_axes, vars(constant.repair)["degree"]
    if isinstance(constant.cost, MenuCost):
        levels = np.array([per_axis(d, axes) for d in constant.cost.degrees])
    else:
        even = np.linspace(bounds[0], bounds[1], 2 * nodes if axes == 1 else nodes // 2 + 1)
        # With the best constant degree on offer, the policy can never do worse than it.
        levels = np.r_[np.tile(even[:, None], axes), [per_axis(degree, axes)]]
        if isinstance(degree, tuple) and len(degree) > 1:
            return levels, np.array(list(itertools.product(range(len(levels)), repeat=axes)))
    return levels, np.tile(np.arange(len(levels))[:, None], axes)


def _sizes(warranty: Warranty, nodes: int) -> Sizes:
    # The minimum puts kinks between the gap nodes. With one axis, nothing else averages them out.
    if warranty.lifetime.axes == 1:
        return Sizes(nodes, round(1.2 * nodes**0.75), 2 * nodes + 6, 10 * nodes)
    return Sizes(nodes, round(1.2 * nodes**0.75), round(2 * nodes**0.6), 4 * nodes)


def _check(warranty: Warranty) -> Warranty:
    if not isinstance(warranty, Warranty):
        check_supported(warranty)
    if not isinstance(warranty.repair, Kijima1 | Kijima2) or warranty.repair_axes > 2:
        raise InputError("a best policy needs a kijima-1 or kijima-2 repair, on one axis or two")
    if (warranty.claim_limit or 0) > _MOST_CLAIMS:
        raise InputError(f"a best policy takes max_claims up to {_MOST_CLAIMS}; leave it out")
    return plain_numbers(warranty)


def best_policy(
    warranty: Warranty, *, degrees: tuple[float, float] = (0.0, 1.0), tolerance: float | None = None
) -> Policy:
    """Choose each repair's degree from the cover left and the virtual age, at least expected cost.

    V(state) = E[ min over degrees of (cost of the claim + V(state after the repair)) ]

    The degree ranges over `degrees`, or over the entries of a `MenuCost`. On two axes, a repair
    with a single degree keeps it shared. `tolerance` is 1e-4 on one axis and 1e-3 otherwise.

    >>> cost = jw.LinearCost(fixed=100, per_degree=150)
    >>> warranty = jw.Warranty(jw.Weibull(2, 2.5), jw.Interval(5), jw.Kijima2(0.5), cost)
    >>> policy = jw.best_policy(warranty, tolerance=1e-3)
    >>> round(policy.best_constant_cost), round(policy.cost)
    (602, 517)
    """
    warranty = _check(warranty)
    if tolerance is None:
        tolerance = default_tolerance() if warranty.lifetime.axes == 1 else 1e-3
    tolerance = check_tolerance(tolerance)
    constant, result = _best_constant(warranty, degrees)
    undecided = _with_degree(warranty, Undecided())

    def problem(nodes: int) -> tuple[Warranty, np.ndarray, Sizes]:
        levels, pairs = _offers(constant, degrees, nodes)
        return undecided, np.take_along_axis(levels, pairs, axis=0), _sizes(warranty, nodes)

    grids, costs, table, error = _refine(problem, tolerance)

    def differentiate() -> tuple[Warranty, float]:
        slopes, claims = least_cost_slopes(
            *problem(grids[-1 if warranty.lifetime.axes == 1 else -2])
        )
        zeros = jax.tree.map(lambda _: 0.0, warranty.repair)
        leaves = jax.tree.leaves((slopes.lifetime, slopes.coverage, zeros, slopes.cost))
        return jax.tree.unflatten(jax.tree.structure(warranty), map(float, leaves)), float(claims)

    rule = Cheapest.of(
        undecided, table, _sizes(warranty, grids[-1]), *_offers(constant, degrees, grids[-1])
    )
    status = Status.CONVERGED if error <= tolerance * abs(costs[-1]) else Status.INACCURATE
    if not np.isfinite(result.cost) and np.isinf(error):
        costs[-1], status = np.inf, Status.DIVERGES
    chosen, baseline = _with_degree(warranty, rule), float(result.cost)
    return Policy(chosen, costs[-1], error, status, constant, baseline, differentiate)


def _refine(
    problem: Callable[[int], Any], tolerance: float
) -> tuple[list[int], list[float], Any, float]:
    """The grids tried, their costs, the last one's table and its error."""
    warranty, *_ = problem(6)
    axes, done, costs, error = warranty.repair_axes, list[int](), list[float](), np.inf
    ladder = [6, 8, 11, 14, 18] if axes > 1 else [8, 12, 18, 27, 40, 60]
    if axes == 1 and tolerance < 1e-3:
        ladder = ladder[2:]
    copies = len(warranty.coverage.boxes(8).weights) if axes > 1 else 1
    for nodes in ladder:
        _, offers, sizes = problem(nodes)
        states = sizes.positions * sizes.virtual_ages
        rates = 2 * nodes if warranty.lifetime.axes > axes else 1
        work = len(offers) * (states * sizes.gaps) ** axes * states * copies * rates
        if len(done) > 2 and (error <= tolerance * abs(costs[-1]) or work > _MOST_WORK):
            break
        cost, table = least_cost(warranty, offers, sizes)
        done, costs = [*done, nodes], [*costs, float(cost)]
        # Kinks make the convergence uneven, so the change before the last has a say too.
        changes = abs(np.diff(costs[-3:]))
        settled = len(done) > 2 and table.settled.all() and np.isfinite(changes).all()
        error = float(max(1.5 * changes[1], changes[0] / 2)) if settled else np.inf
    return done, costs, table, error

"""The cheapest repair policy of all: a degree for every state in which an item can fail."""

import itertools
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.decisions.optimize import optimize
from jaxwarranty.decisions.policy_rule import Cheapest, Undecided, look_up_table
from jaxwarranty.errors import InputError
from jaxwarranty.model.cost import MenuCost
from jaxwarranty.model.part import per_axis
from jaxwarranty.model.paths import plain_numbers
from jaxwarranty.model.repair import Kijima1, Kijima2, Repair
from jaxwarranty.model.rules import Failure, Rule
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.solvers.bellman import least_cost
from jaxwarranty.solvers.result import Result, Status
from jaxwarranty.solvers.sizes import Sizes
from jaxwarranty.solvers.solve import check_tolerance, solve
from jaxwarranty.solvers.tally import check_supported

_MOST_CLAIMS = 200
_MOST_WORK = 1e11
"""Multiplications in one pass, beyond which refinement stops."""


@dataclass(frozen=True, eq=False)
class Policy:
    """What `best_policy` returns.

    Attributes:
        warranty: the warranty with this policy as its repair, ready for `simulate`.
        cost, claims: their expectations under the policy.
        cost_error: an estimated bound on the cost's absolute error.
        gradient: the cost's derivatives, shaped like the given warranty. Its repair holds zeros.
        best_constant: the warranty with the best constant degree.
        best_constant_cost: its cost.
    """

    warranty: Warranty = field(repr=False)
    cost: float
    claims: float
    cost_error: float
    status: Status
    gradient: Warranty = field(repr=False)
    best_constant: Warranty = field(repr=False)
    best_constant_cost: float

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


def _best_constant(warranty: Warranty, bounds: Any) -> tuple[Warranty, Result]:
    if not isinstance(warranty.cost, MenuCost):
        found = optimize(warranty, {"repair.degree": bounds})
        return found.warranty, found
    offers = [per_axis(degree, warranty.repair_axes) for degree in warranty.cost.degrees]
    options = [replace(warranty, repair=replace(warranty.repair, degree=d)) for d in offers]  # type: ignore[call-arg]
    return min(
        ((w, solve(w, tolerance=1e-4)) for w in options), key=lambda pair: float(pair[1].cost)
    )


def _offers(constant: Warranty, bounds: Any, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Degrees on each axis, one column an axis, and the rows of them that may be combined."""
    axes, degree = constant.repair_axes, vars(constant.repair)["degree"]
    if isinstance(constant.cost, MenuCost):
        levels = np.array([per_axis(d, axes) for d in constant.cost.degrees])
    else:
        even = np.linspace(*bounds, 2 * nodes if axes == 1 else nodes // 2 + 1)
        # With the best constant degree on offer, the policy can never do worse than it.
        levels = np.r_[np.tile(even[:, None], axes), [per_axis(degree, axes)]]
        if isinstance(degree, tuple) and len(degree) > 1:
            return levels, np.array(list(itertools.product(range(len(levels)), repeat=axes)))
    return levels, np.tile(np.arange(len(levels))[:, None], axes)


def _sizes(nodes: int) -> Sizes:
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
    warranty = given = _check(warranty)
    axes = warranty.repair_axes
    default = 1e-4 if warranty.lifetime.axes == 1 and jax.config.jax_enable_x64 else 1e-3  # type: ignore[attr-defined]
    tolerance = check_tolerance(default if tolerance is None else tolerance)
    if isinstance(vars(warranty.repair)["degree"], Rule):
        warranty = replace(warranty, repair=type(warranty.repair)((0.0,) * axes))  # type: ignore[call-arg]
    constant, result = _best_constant(warranty, degrees)
    undecided = replace(warranty, repair=type(warranty.repair)(Undecided()))  # type: ignore[call-arg]
    boxes = len(warranty.coverage.boxes(8).weights) if axes > 1 else 1

    def arguments(nodes: int) -> tuple[Any, ...]:
        levels, pairs = _offers(constant, degrees, nodes)
        return undecided, 0.0, np.take_along_axis(levels, pairs, axis=0), _sizes(nodes)

    costs, grids = [], [8, 12, 18, 27, 40, 60, 90] if axes == 1 else [6, 8, 11, 14, 18]
    for nodes, following in zip(grids, [*grids[1:], None], strict=True):
        cost, cost_to_go = least_cost(*arguments(nodes))
        costs.append(float(cost))
        # Kinks make the convergence uneven, so the grid before the last has a say too.
        changes = abs(np.diff([np.inf, np.inf, *costs][-3:])) if len(costs) > 2 else [np.inf] * 2
        error = max(2 * changes[1], changes[0] / 2) if cost_to_go.settled.all() else np.inf
        if error <= tolerance * abs(costs[-1]) or following is None:
            break
        *_, offers, sizes = arguments(following)
        states = sizes.positions * sizes.virtual_ages
        work = len(offers) * (states * sizes.gaps) ** axes * states * boxes * len(cost_to_go.rate)
        if len(costs) > 2 and work > _MOST_WORK:
            break

    slopes, claims = _slopes(*arguments(nodes if axes == 1 else grids[len(costs) - 2]))
    rule = Cheapest.of(undecided, cost_to_go, _sizes(nodes), *_offers(constant, degrees, nodes))
    met = error <= tolerance * abs(costs[-1])
    return Policy(
        warranty=replace(undecided, repair=type(warranty.repair)(rule)),  # type: ignore[call-arg]
        cost=costs[-1],
        claims=float(claims),
        cost_error=float(error),
        status=Status.CONVERGED if met else Status.INACCURATE,
        gradient=_shaped_like(given, slopes),
        best_constant=constant,
        best_constant_cost=float(result.cost),
    )


_slopes = jax.jit(
    jax.grad(lambda *arguments: least_cost(*arguments)[0], argnums=(0, 1)), static_argnums=3
)


def _shaped_like(warranty: Warranty, slopes: Warranty) -> Warranty:
    zeros = jax.tree.map(lambda _: 0.0, warranty.repair)
    leaves = jax.tree.leaves((slopes.lifetime, slopes.coverage, zeros, slopes.cost))
    return jax.tree.unflatten(jax.tree.structure(warranty), map(float, leaves))

"""The maximum of a likelihood: the search for it, whether it is a true one, and the covariance."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from jaxwarranty.errors import Remark
from jaxwarranty.fitting.errors import FitError, Undetermined
from jaxwarranty.fitting.posterior import posterior
from jaxwarranty.fitting.uncertainty import Uncertainty

# Newton's method within bounds, on a batch of starts or of data sets at once.
#
# It runs on the host, and the curvature comes from differences of exact gradients: that halves the
# code to compile, and needs no second derivative, which `gammainc` lacks.


Evaluate = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""(points, the members of the batch that they belong to) → rows of a value and its gradient."""

Curvature = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""(a point, its gradient) → minus the Hessian there, or something near it."""

_LONGEST_STEP = 2.0
"""Along any axis of the curvature. Most coordinates are logs, so this is a factor of 7."""

NUDGE = 1e-6
"""The step of a one-sided difference of gradients: its truncation is as small as that, and its
rounding 1e-10."""

_SAME_PEAK = 0.1
"""Starts closer than this in every coordinate are taken to be climbing one peak."""


class Peaks(NamedTuple):
    """Where each member of the batch ended."""

    x: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    converged: np.ndarray


def nudges(x: np.ndarray, upper: np.ndarray, size: float = NUDGE) -> np.ndarray:
    """A small step along each axis that stays within the bounds."""
    return np.where(x + size > upper, -size, size)


def information(
    evaluate: Evaluate, x: np.ndarray, members: np.ndarray, steps: np.ndarray, here: np.ndarray
) -> np.ndarray:
    """Minus the Hessian, from the gradient `here` and those at `steps` along each axis."""
    columns = [
        (here - evaluate(x + steps * axis, members)[:, 1:]) / (steps @ axis)[:, None]
        for axis in np.eye(x.shape[1])
    ]
    matrix = np.stack(columns, axis=1)
    return (matrix + matrix.mT) / 2


@np.errstate(all="ignore")
def maximize(
    evaluate: Evaluate,
    starts: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    curvature: Curvature | None = None,
    iterations: int = 150,
    one_problem: bool = False,
    enough: float = 0.0,
) -> Peaks:
    """Without a `curvature`, it comes from differences along every axis. If the batch is
    `one_problem`, a start that comes close to a higher one is dropped. The search ends with the
    step that promises less than `enough`, or than the value's rounding."""
    x = np.clip(starts, lower, upper)
    state = evaluate(x, np.arange(len(x)))
    searching = np.asarray(np.isfinite(state).all(axis=1))
    converged = np.zeros(len(x), bool)
    state[~searching, 0] = -np.inf
    for _ in range(iterations):
        if not (members := np.flatnonzero(searching)).size:
            break
        at = x[members]
        value = state[members, 0]
        gradient = state[members, 1:]
        if curvature is None:
            matrices = information(evaluate, at, members, nudges(at, upper), gradient)
        else:
            matrices = np.array(list(map(curvature, at, gradient)))
        step = _step(matrices, gradient, at <= lower, at >= upper)
        promise = np.sum(step * gradient, axis=1)
        noise = 1e-12 + 1e-14 * abs(value)
        landed = _advance(evaluate, x, state, members, step, (lower, upper), noise)
        # A search that stalls next to the top has met rounding, or a corner of the likelihood.
        stalled = (state[members, 0] - value <= noise) & ~landed
        near = (promise < 1e-3) & (abs(step).max(axis=1) < 1e-2)
        converged[members] = (promise <= np.maximum(10 * noise, enough)) | (stalled & near)
        searching[members] = ~converged[members] & ~stalled
        if one_problem:
            close = abs(x[:, None] - x).max(axis=2) < _SAME_PEAK
            searching &= ~(close & (state[:, 0] > state[:, :1]) & (searching | converged)).any(
                axis=1
            )
    return Peaks(x, state[:, 0], state[:, 1:], converged)


def _step(
    curvature: np.ndarray, gradient: np.ndarray, at_lower: np.ndarray, at_upper: np.ndarray
) -> np.ndarray:
    """Always uphill, of bounded length, and never out through a bound."""
    curvature = np.where(np.isfinite(curvature), curvature, 0.0)
    held = (at_lower & (gradient <= 0)) | (at_upper & (gradient >= 0))
    while True:
        sizes, axes = np.linalg.eigh(curvature * (~held[:, None, :] & ~held[:, :, None]))
        pull = np.einsum("bij,bi->bj", axes, gradient * ~held)
        lengths = pull / np.maximum(np.maximum(abs(sizes), abs(pull) / _LONGEST_STEP), 1e-12)
        step = np.einsum("bij,bj->bi", axes, lengths) * ~held
        outward = (at_lower & (step < 0)) | (at_upper & (step > 0))
        if not outward.any():
            return step
        held |= outward


def _advance(
    evaluate: Evaluate,
    x: np.ndarray,
    state: np.ndarray,
    members: np.ndarray,
    step: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    noise: np.ndarray,
) -> np.ndarray:
    """Move `x` and `state` by the longest part of the step that gains. True if it met a bound."""
    wall = np.where(step > 0, bounds[1], bounds[0])
    room = np.where(step != 0, (wall - x[members]) / step, np.inf)
    length = np.minimum(room.min(axis=1), 1.0)
    trying = np.arange(members.size)
    landed = np.zeros(members.size, bool)
    for _ in range(20):
        who = members[trying]
        part = length[trying, None]
        meets = part >= room[trying]
        trial = np.where(meets, wall[trying], x[who] + part * step[trying])
        result = evaluate(trial, who)
        gains = np.isfinite(result).all(axis=1) & (result[:, 0] >= state[who, 0] - noise[trying])
        x[who[gains]] = trial[gains]
        state[who[gains]] = result[gains]
        landed[trying] = gains & meets.any(axis=1)
        if not (trying := trying[~gains]).size:
            break
        length[trying] /= 3
    return landed


# The shape of the likelihood around its peak: the covariance, and whether to trust it.


Z = 1.959964
"""The normal score of a 95% interval."""

DROP = Z**2 / 2
"""How far the profile likelihood has fallen at that interval's ends."""

PROBE = 1.4
"""An interval is too narrow if the profile likelihood is still high this many times as far out."""

FLAT = 1e-6
"""A curvature below this is a standard error of over 1,000 in a coordinate: no estimate at all."""

INVOLVED = 0.25
"""A coordinate runs off with the worst one if it moves at least this share as far."""


class Coordinates(Protocol):
    """How a search's coordinates give the numbers at `paths`."""

    paths: list[str]
    bounds: tuple[np.ndarray, np.ndarray]

    def values(self, x: np.ndarray) -> np.ndarray: ...

    def jacobian(self, x: np.ndarray) -> np.ndarray: ...


class Surface(Protocol):
    """A log-likelihood as a function of coordinates."""

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The value, then the gradient."""

    def information(self, x: np.ndarray, sides: Sequence[np.ndarray]) -> np.ndarray:
        """Minus the Hessian. Each of the `sides` is a step in each coordinate, to average over."""


def involved(paths: Sequence[str], direction: np.ndarray) -> tuple[str, ...]:
    sizes = abs(direction)
    return tuple(
        path for path, size in zip(paths, sizes, strict=True) if size >= INVOLVED * sizes.max()
    )


class Maximum(NamedTuple):
    """A maximum of `surface`, in the coordinates of the search."""

    surface: Surface
    paths: list[str]
    lower: np.ndarray
    upper: np.ndarray
    x: np.ndarray
    value: float
    gradient: np.ndarray
    slack: float = 0.02
    """By what share the profile may miss its drop. The interval's length misses by less."""

    @property
    def on_bound(self) -> np.ndarray:
        return (self.x <= self.lower) | (self.x >= self.upper)

    def information(self, central: bool) -> np.ndarray:
        """The observed information. `central` differences cost twice as much."""
        nudge = 1e-5 if central else 1e-7
        sides = [nudges(self.x, self.upper, nudge)]
        sides += [-nudges(-self.x, -self.lower, nudge)] * central
        return np.nan_to_num(self.surface.information(self.x, sides))

    def inverse(self, matrix: np.ndarray, central: bool) -> np.ndarray:
        """Of the information `matrix`, among the coordinates that are not on a bound."""
        inverse = np.zeros_like(matrix)
        inner = np.flatnonzero(~self.on_bound)
        if inner.size:
            sizes, axes = np.linalg.eigh(matrix[np.ix_(inner, inner)])
            # Against the largest curvature, the differences' own error.
            if sizes[0] < max(FLAT, (1e-11 if central else 1e-9) * sizes[-1]):
                direction = np.zeros(self.x.size)
                direction[inner] = axes[:, 0]
                raise self._undetermined(direction)
            inverse[np.ix_(inner, inner)] = axes / sizes @ axes.T
        return inverse

    def covariance(self, matrix: np.ndarray, central: bool) -> np.ndarray:
        """The inverse of the information, widened for the estimates on a bound."""
        inverse = self.inverse(matrix, central)
        spreads = [
            self._spread_from_bound(int(index), matrix, inverse)
            for index in np.flatnonzero(self.on_bound)
        ]
        return inverse + sum(np.outer(spread, spread) for spread in spreads)

    def too_narrow(self, covariance: np.ndarray, among: np.ndarray) -> list[str]:
        """The paths whose profile likelihood is still high well beyond the interval."""
        paths = []
        covariance = covariance * np.outer(~self.on_bound, ~self.on_bound)
        for index in np.flatnonzero(among & ~self.on_bound):
            line = covariance[index] / np.sqrt(covariance[index, index])
            others = covariance - np.outer(line, line)
            trials = [self.x + side * PROBE * Z * line for side in (-1, 1)]
            inside = [x for x in trials if self.lower[index] <= x[index] <= self.upper[index]]
            if any(self.profile(x, others)[0] < DROP for x in inside):
                paths.append(self.paths[index])
        return paths

    def _undetermined(self, direction: np.ndarray) -> Undetermined:
        return Undetermined(
            f"no finite estimate exists: the likelihood is flat in "
            f"{self.paths[abs(direction).argmax()]}, or highest at an end of its range; give it a "
            "value, or use a simpler family",
            involved(self.paths, direction),
        )

    def profile(self, x: np.ndarray, inverse: np.ndarray) -> tuple[float, np.ndarray]:
        """The least drop from the top, and its place, after a few steps that `inverse` allows."""
        drop = np.inf
        best = x
        step = np.zeros_like(x)
        for _ in range(6):
            trial = np.clip(best + step, self.lower, self.upper)
            result = self.surface(trial)
            if not self.value - result[0] < drop:
                step = step / 4
                continue
            drop = self.value - result[0]
            best = trial
            step = inverse @ result[1:]
            if step @ result[1:] < self.slack:
                break
        return drop, best

    def _spread_from_bound(self, index: int, matrix: np.ndarray, inverse: np.ndarray) -> np.ndarray:
        """The move inward to the end of the 95% profile-likelihood interval, per normal score.

        On a bound the likelihood has a slope, so its curvature alone does not give the spread.
        """
        x = self.x
        width = min(self.upper[index] - self.lower[index], 1e3)
        axis = np.eye(1, x.size, index)[0] * (1 if x[index] <= self.lower[index] else -1)
        line = axis - inverse @ (matrix @ axis)
        slope = max(-axis @ self.gradient, 0.0)
        bend = max(line @ matrix @ line, 0.0)
        # Where slope · d + bend · d² / 2 reaches the drop.
        distance = min(2 * DROP / max(slope + np.sqrt(slope**2 + 2 * bend * DROP), FLAT), width)
        move = self._profile_from_bound(axis, line, inverse, distance, width)
        # A hair more, so that an interval which reaches the other bound ends exactly on it.
        return move / Z * (1 + 1e-6)

    def _profile_from_bound(
        self, axis: np.ndarray, line: np.ndarray, inverse: np.ndarray, distance: float, width: float
    ) -> np.ndarray:
        near = 0.0
        far = np.inf
        move = 0 * axis
        distance = max(distance, 1e-4)
        for attempt in range(20):
            # After a miss, the line is not trusted: a cusp at the bound can turn it any way.
            way = move / near if near else axis if attempt else line
            drop, reached = self.profile(self.x + distance * way, inverse)
            if abs(drop / DROP - 1) < self.slack:
                return reached - self.x
            if drop >= DROP:
                far = distance
            elif distance >= width and abs(drop) < FLAT:
                raise self._undetermined(axis)
            else:
                near = distance
                move = reached - self.x
            if near >= min(width, (1 - 1.5 * self.slack) * far):
                break
            # The drop grows as a power of the distance between 1 and 2.
            distance = min(distance * np.clip((DROP / max(drop, FLAT)) ** (2 / 3), 1 / 8, 4), width)
            if near and far < np.inf and (attempt > 3 or not near < distance < far):
                distance = np.sqrt(near * far)
        return move


# From several starts to one estimate.


RUNAWAY = 4.0
"""A search that ends this far from its start without converging is taken to be running off."""

CLIFF = 0.01
"""A stalled search looks this far ahead for the likelihood's end: 1% of a number or its unit."""

STALE = 0.25
"""A costly curvature is taken afresh when it misjudges a step's change of slope by this share."""


class Estimate(NamedTuple):
    """`values` and `uncertainty` have every path of a number that several components share."""

    values: Mapping[str, float]
    log_likelihood: float
    uncertainty: Uncertainty
    freedom: int
    """How many numbers were free, as the AIC counts them."""
    warnings: list[str]


def evaluated(surface: Surface) -> Estimate:
    """The estimate when every number is given."""
    if not np.isfinite(value := surface(np.zeros(0))[0]):
        raise FitError("the given parameters make these data impossible; check the units")
    return Estimate({}, float(value), Uncertainty((), np.zeros((0, 0))), 0, [])


def _maximize(surface: Surface, starts: np.ndarray, space: Coordinates, **options: object) -> Peaks:
    def exact(x: np.ndarray, _: np.ndarray) -> np.ndarray:
        return surface.information(x, [nudges(x, space.bounds[1])])

    def evaluate(points: np.ndarray, _: np.ndarray) -> np.ndarray:
        return np.array([surface(point) for point in points])

    return maximize(evaluate, starts, *space.bounds, **{"curvature": exact, **options})  # type: ignore[arg-type]


def explore(surface: Surface, space: Coordinates, starts: np.ndarray, enough: float = 0.0) -> Peaks:
    """A climb from each start."""
    peaks = _maximize(surface, starts, space, one_problem=True, enough=enough)
    # A falling hazard has a cusp at virtual age 0, where the slope can point the wrong way.
    x = peaks.x[[best_of(peaks)]]
    lower, upper = space.bounds
    if (inward := 1.0 * (x <= lower) - (x >= upper)).any():
        again = _maximize(surface, x + inward * [[1e-3], [1e-5]], space, enough=enough)
        if again.value.max() > peaks.value[best_of(peaks)] + max(1e-6, enough):
            peaks = Peaks(*map(np.concatenate, zip(peaks, again, strict=True)))
    return peaks


def finish(
    surface: Surface,
    space: Coordinates,
    x: np.ndarray,
    guide: Surface | None = None,
    enough: float = 0.0,
) -> Peaks:
    """The climb from a point near the top. A `guide` is a sample of about the same curvature."""
    thrifty = _thrifty(guide or surface, space.bounds[1])
    peaks = _maximize(surface, x[None], space, curvature=thrifty, iterations=25, enough=enough)
    if peaks.converged[0]:
        return peaks
    return _maximize(surface, peaks.x, space, iterations=25 if guide else 100, enough=enough)


def _thrifty(surface: Surface, upper: np.ndarray) -> Curvature:
    """The surface's curvature, corrected by the BFGS update for as long as it serves."""
    last: list[np.ndarray] = []

    def curvature(x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        if last:
            matrix = last[0]
            step = x - last[1]
            change = last[2] - gradient
            pushed = matrix @ step
            if abs(step @ change - step @ pushed) < STALE * (step @ pushed):
                matrix = matrix + np.outer(change, change) / (step @ change)
                last[:] = matrix - np.outer(pushed, pushed) / (step @ pushed), x, gradient
                return last[0]
        last[:] = surface.information(x, [nudges(x, upper)]), x, gradient
        return last[0]

    return curvature


def best_of(peaks: Peaks) -> int:
    """The highest start that converged, or else the highest."""
    return int(np.lexsort((peaks.value, peaks.converged))[-1])


def maximum_of(surface: Surface, space: Coordinates, peaks: Peaks, starts: np.ndarray) -> Maximum:
    """The best of the peaks. Raises if it is none."""
    best = best_of(peaks)
    x = peaks.x[best]
    value = float(peaks.value[best])
    if not peaks.converged[best]:
        drift = x - starts[best % len(starts)]
        if np.isfinite(value) and abs(drift).max() <= RUNAWAY:
            _check_for_cliff(surface, space, x, peaks.gradient[best])
        raise _failure(space.paths, drift, value)
    lower, upper = space.bounds
    return Maximum(surface, space.paths, lower, upper, x, value, peaks.gradient[best])


def _check_for_cliff(
    surface: Surface, space: Coordinates, x: np.ndarray, gradient: np.ndarray
) -> None:
    """Raises if the likelihood rises up to where it breaks off, as at a Weibull's location."""
    for index in np.argsort(-abs(gradient)):
        beyond = x.copy()
        beyond[index] += CLIFF * np.sign(gradient[index])
        if not np.isfinite(surface(np.clip(beyond, *space.bounds))[0]):
            path = space.paths[index]
            raise Undetermined(
                f"the likelihood has no maximum: it keeps rising as {path} nears "
                f"{space.values(x)[index]:.3g}, beyond which these data are impossible; give it a "
                "value, or use a simpler family",
                (path,),
            )


def _failure(paths: list[str], drift: np.ndarray, value: float) -> FitError:
    if not np.isfinite(value):
        return FitError(
            "the likelihood or its gradient is not finite at any start; check the given "
            "parameters and their units, or pass a lifetime nearer the data to start from"
        )
    worst = int(abs(drift).argmax())
    if abs(drift[worst]) > RUNAWAY:
        return Undetermined(
            f"no finite estimate exists: the likelihood keeps rising as {paths[worst]} "
            f"{'grows' if drift[worst] > 0 else 'falls'}; give it a value, or use a simpler family",
            involved(paths, drift),
        )
    message = "the fit did not converge; give some parameters, or use a simpler family"
    return Undetermined(message, involved(paths, drift))


def uncertainty_at(
    maximum: Maximum,
    space: Coordinates,
    covariance: np.ndarray,
    work: float,
    blocks: Sequence[tuple[np.ndarray, np.ndarray]] = (),
) -> Uncertainty:
    """Of the numbers themselves. Draws from the likelihood are made only if they are asked for."""
    slopes = space.jacobian(maximum.x)
    draws = posterior(maximum.surface, space, maximum.x, covariance, work, blocks)
    return Uncertainty(tuple(space.paths), slopes @ covariance @ slopes.T, (draws,))


def doubts_about(
    maximum: Maximum,
    space: Coordinates,
    covariance: np.ndarray,
    rivals: Peaks | None,
    probed: np.ndarray,
) -> list[str]:
    """`rivals` are the ends of other climbs on this surface. The profile likelihood is probed in
    the coordinates that `probed` marks."""
    values = space.values(maximum.x)
    warnings: list[str] = [
        Remark(
            "on-bound",
            f"{maximum.paths[index]} sits on its bound, {values[index]:g}; its interval is "
            "one-sided.",
            path=maximum.paths[index],
            value=values[index],
        )
        for index in np.flatnonzero(maximum.on_bound)
    ]
    distant = np.zeros(values.size, bool)
    if rivals is not None:
        top = rivals.value[best_of(rivals)]
        if rivals.value.max() > top + 0.01:
            warnings.append(
                Remark(
                    "local-maximum",
                    "The estimate is a local maximum: from another start the likelihood rose above "
                    "it without reaching one. Prefer a simpler family.",
                )
            )
        # A mixture with its labels swapped is the same model.
        twins = abs(rivals.value - top) < 1e-6
        others = rivals.x[rivals.converged & (rivals.value > top - DROP) & ~twins]
        distant = (abs(others - maximum.x) > 1.2 * Z * np.sqrt(np.diag(covariance))).any(axis=0)
    flat = maximum.too_narrow(covariance, probed)
    doubtful = [
        path for path, far in zip(maximum.paths, distant, strict=True) if far or path in flat
    ]
    if doubtful:
        warnings.append(
            Remark(
                "flat-likelihood",
                f"Values well outside the intervals of {', '.join(doubtful)} fit almost as well: "
                "those parameters' own intervals are too narrow, and these data say little about "
                "them. Intervals of claims and cost are drawn from the likelihood itself, and "
                "allow for it.",
                paths=doubtful,
            )
        )
    return warnings

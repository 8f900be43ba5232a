"""The maximum of a likelihood, whether it is a true one, and the covariance there."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxwarranty.errors import Remark
from jaxwarranty.fitting.errors import FitError, Undetermined
from jaxwarranty.fitting.posterior import posterior
from jaxwarranty.fitting.search.curvature import DROP, Coordinates, Summit, Surface, Z, involved
from jaxwarranty.fitting.search.newton import Curvature, Peaks, maximize, nudges
from jaxwarranty.fitting.uncertainty import Uncertainty

RUNAWAY = 4.0
"""A search that ends this far from its start without converging is taken to be running off."""

STALE = 0.25
"""A costly curvature is taken afresh when it misjudges a step's change of slope by this share."""


class Maximum(NamedTuple):
    """`values` and `uncertainty` have every path of a number that several components share."""

    values: Mapping[str, float]
    log_likelihood: float
    uncertainty: Uncertainty
    freedom: int
    """How many numbers were free, as the AIC counts them."""
    warnings: list[str]


def evaluated(surface: Surface) -> Maximum:
    """The estimate when every number is given."""
    if not np.isfinite(value := surface(np.zeros(0))[0]):
        raise FitError("the given parameters make these data impossible; check the units")
    return Maximum({}, float(value), Uncertainty((), np.zeros((0, 0))), 0, [])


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
    x, (lower, upper) = peaks.x[[best_of(peaks)]], space.bounds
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
            matrix, step, change = last[0], x - last[1], last[2] - gradient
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


def summit_of(surface: Surface, space: Coordinates, peaks: Peaks, starts: np.ndarray) -> Summit:
    """The best of the peaks. Raises if it is none."""
    best = best_of(peaks)
    x, value = peaks.x[best], float(peaks.value[best])
    if not peaks.converged[best]:
        raise _failure(space.paths, x - starts[best % len(starts)], value)
    lower, upper = space.bounds
    return Summit(surface, space.paths, lower, upper, x, value, peaks.gradient[best])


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
    summit: Summit,
    space: Coordinates,
    covariance: np.ndarray,
    work: float,
    blocks: Sequence[tuple[np.ndarray, np.ndarray]] = (),
) -> Uncertainty:
    """Of the numbers themselves. Draws from the likelihood are made only if they are asked for."""
    slopes = space.jacobian(summit.x)
    draws = posterior(summit.surface, space, summit.x, covariance, work, blocks)
    return Uncertainty(tuple(space.paths), slopes @ covariance @ slopes.T, (draws,))


def doubts_about(
    summit: Summit,
    space: Coordinates,
    covariance: np.ndarray,
    rivals: Peaks | None,
    probed: np.ndarray,
) -> list[str]:
    """`rivals` are the ends of other climbs on this surface. The profile likelihood is probed in
    the coordinates that `probed` marks."""
    values = space.values(summit.x)
    warnings: list[str] = [
        Remark(
            "on-bound",
            f"{summit.paths[index]} sits on its bound, {values[index]:g}; its interval is "
            "one-sided.",
            path=summit.paths[index],
            value=values[index],
        )
        for index in np.flatnonzero(summit.on_bound)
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
        distant = (abs(others - summit.x) > 1.2 * Z * np.sqrt(np.diag(covariance))).any(axis=0)
    flat = summit.too_narrow(covariance, probed)
    doubtful = [
        path for path, far in zip(summit.paths, distant, strict=True) if far or path in flat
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

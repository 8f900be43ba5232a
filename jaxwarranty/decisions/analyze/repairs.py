"""How thorough today's repairs are, and what more thorough ones would be worth.

A unit has N(d) claims under cover if repairs have the degree d, and each costs c today. Repairs of
the degree d′ pay if they cost less than c · (N(d) / N(d′) − 1) more. N is solved with its gradient
at a few degrees, and Hermite's cubics join them.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import CubicHermiteSpline

from jaxwarranty.decisions.landscape import search_grid
from jaxwarranty.errors import InputError, suggestion
from jaxwarranty.fitting.component import POOL, prefix_of
from jaxwarranty.fitting.found import Fit, Fitted
from jaxwarranty.model.coverage import Coverage
from jaxwarranty.model.repair import Kijima2
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.runtime.compile_cache import kept_hastily
from jaxwarranty.runtime.precision import in_64_bit
from jaxwarranty.solvers.grid.evaluate import evaluate
from jaxwarranty.solvers.result import Grid

STEP = 0.25
"""By how much more thorough the repair is whose worth is told."""
WIDEST_KNOWN = 0.5
"""With a wider interval, the data cannot tell a rough repair from a thorough one."""
NEGLIGIBLE = 0.002
"""A smaller share of the claims is taken as no change: it is near the grid's own error."""
_DEGREES = np.array([0.0, 0.2, 0.45, 0.7, 0.9, 0.98, 1.0])
"""Closer near 1, where a falling hazard makes N steep."""


class RepairAdvice(NamedTuple):
    """One part's repairs. A degree of 0 leaves the part as it was, and 1 makes it as new.

    Attributes:
        degree, degree_low, degree_high: today's, with its 95% interval. If it was not fitted, the
            one assumed, with the interval 0 to 1.
        known: whether that interval is narrow enough to act on.
        step: the rise in degree that `claims_saved` and `worth` are for.
        claims_saved: the share of a new unit's claims on the part that it would save.
        worth: the most that such a repair may cost above today's and still pay; 0 if it saves
            nothing. It is in the money of the amounts, or without them in claims.
        worth_low, worth_high: the least and the most that it is, over the degree's interval.
        best_degree, saving: at the prices given, and what it saves a unit sold. Else None.
    """

    component: str
    degree: float
    degree_low: float
    degree_high: float
    known: bool
    step: float
    claims_saved: float
    worth: float
    worth_low: float
    worth_high: float
    best_degree: float | None
    saving: float | None
    message: str = ""


def advise_repairs(
    fit: Fit, coverage: Coverage, prices: float | Mapping[str, float] | None = None
) -> tuple[RepairAdvice, ...]:
    """Advice for each part that is repaired along its age, to one degree between 0 and 1.

    Pooled parts get none, since a repair of one does nothing for the others.

    `prices` are what a full renewal costs beyond a minimal repair, for all parts or for each. The
    price is taken to rise evenly with the degree, through today's mean cost at today's degree.
    """
    intervals = fit.intervals()
    parts = [
        Repaired(name, fitted, coverage, intervals.get(f"{prefix_of(name)}repair.degree"))
        for name, fitted in fit.components.items()
    ]
    return advise_parts(parts, prices)


class Repaired(NamedTuple):
    """A part, with the interval of its degree. If the file `recorded` each repair or replacement,
    its degree is the share of replacements."""

    name: str
    fitted: Fitted
    coverage: Coverage
    interval: tuple[float, float] | None
    recorded: float | None = None


def advise_parts(
    parts: list[Repaired], prices: float | Mapping[str, float] | None
) -> tuple[RepairAdvice, ...]:
    priced, advised = checked_prices(prices, [part.name for part in parts]), []
    for part in (part for part in parts if part.name != POOL):
        if part.recorded is not None:
            advised.append(_repair_or_replace(part, part.recorded, priced.get(part.name)))
        elif (degree := _todays_degree(part.fitted)) is not None:
            advised.append(_advice(part, degree, priced.get(part.name)))
    return tuple(filter(None, advised))


def checked_prices(prices: Any, parts: list[str]) -> dict[str, float]:
    """By part. Raises an `InputError` for an unknown part or an impossible price."""
    if prices is None:
        return {}
    given = dict(prices) if isinstance(prices, Mapping) else dict.fromkeys(parts, prices)
    for name, price in given.items():
        if name not in parts:
            raise InputError(
                f"there is a price for '{name}', but no such part; {suggestion(name, parts)}"
            )
        if (
            isinstance(price, bool)
            or not isinstance(price, int | float | np.number)
            or not 0 <= price < math.inf
        ):
            raise InputError(f"the price of a renewal must be a number, 0 or more, not {price!r}")
    return {name: float(price) for name, price in given.items()}


def _todays_degree(fitted: Fitted) -> float | None:
    if fitted.repair is None or fitted.lifetime.repair_axes > 1:
        return None
    if fitted.repair.as_old or fitted.repair.as_new:
        return float(fitted.repair.as_new)
    degree = vars(fitted.repair).get("degree")
    return float(degree) if fitted.repair.removes and isinstance(degree, int | float) else None


@kept_hastily
def _claims(warranty: Warranty, degree: Any, grid: Grid) -> jax.Array:
    """N and dN/dd; NaN if the grid has no answer."""

    def claims(degree: jax.Array) -> jax.Array:
        solved = evaluate(replace(warranty, repair=warranty.repair.with_degree(degree)), grid)
        return jnp.where(
            solved.unfinished <= NEGLIGIBLE * solved.totals[0], solved.totals[0], jnp.nan
        )

    return jnp.stack(jax.jvp(claims, (degree,), (jnp.ones_like(degree),)))


def _curve(fitted: Fitted, coverage: Coverage) -> Any:
    """N(d); None if it cannot be solved."""
    if getattr(core := fitted.lifetime.core, "baseline", core).memoryless:
        return np.ones_like
    assert fitted.repair is not None
    fixed = fitted.repair.as_old or fitted.repair.as_new
    warranty = Warranty(fitted.lifetime, coverage, Kijima2(0.5) if fixed else fitted.repair)
    with in_64_bit():
        grid = search_grid(warranty)
        values, slopes = np.array([_claims(warranty, degree, grid) for degree in _DEGREES]).T
    if not (values > 0).all():
        return None
    # Held within three times the chords, so that a cusp at an end cannot make a false dip.
    chords = abs(np.diff(values) / np.diff(_DEGREES))
    most = 3 * np.maximum(np.r_[chords, 0], np.r_[0, chords])
    return CubicHermiteSpline(_DEGREES, values, np.clip(np.nan_to_num(slopes), -most, most))


def _repair_or_replace(part: Repaired, share: float, price: float | None) -> RepairAdvice | None:
    """Between the two ends, a unit's claims follow the share of replacements in a line."""
    cost = part.fitted.cost
    if (curve := _curve(part.fitted._replace(repair=Kijima2(0.5)), part.coverage)) is None:
        return None
    claims = curve(np.array([0.0, share, 1.0]))
    claims[1] = (1 - share) * claims[0] + share * claims[2]
    known = float(getattr(cost, "per_degree", 0.0))
    mean = float(getattr(cost, "fixed", 1.0)) + share * known
    price = price if price is not None else known or None
    saved = float(1 - claims[2] / claims[1])
    worth = mean * max(1 / (1 - saved) - 1, 0.0)
    message = f"The file says that it is replaced at {share:.0%} of its claims."
    best = saving = None
    if price is not None:
        totals = claims * (mean + price * (np.array([0.0, share, 1.0]) - share))
        best, saving = float(totals[2] < totals[0]), float(totals[1] - totals[[0, 2]].min())
        message += (
            f" With a replacement {price:,.0f} dearer, it costs {totals[0]:,.0f} a unit at today's "
            f"prices if always repaired, and {totals[2]:,.0f} if always replaced."
        )
    elif share == 1:
        return None
    else:
        message += f" Always replacing it would save {max(saved, 0):.1%} of its claims."
    step, worth = 1 - share, float(worth)
    return RepairAdvice(
        part.name,
        share,
        share,
        share,
        True,
        step,
        saved,
        worth,
        worth,
        worth,
        best,
        saving,
        message,
    )


def _advice(part: Repaired, degree: float, price: float | None) -> RepairAdvice | None:
    name, fitted, coverage, interval, _ = part
    if (claims := _curve(fitted, coverage)) is None:
        return None
    low, high = interval or (0.0, 1.0)
    cost = float(getattr(fitted.cost, "fixed", 1.0))
    today = np.r_[degree, np.linspace(low, high, 21)]
    kept_share = claims(np.minimum(today + STEP, 1.0)) / claims(today)
    kept_share = np.where(abs(kept_share - 1) < NEGLIGIBLE, 1.0, kept_share)
    worth = cost * np.maximum(1 / kept_share - 1, 0.0)
    best = saving = None
    if price is not None:
        # Where the price would make a repair free, it cannot be right.
        degrees = np.r_[degree, np.linspace(0, 1, 101)]
        degrees = degrees[cost + price * (degrees - degree) > 0]
        totals = claims(degrees) * (cost + price * (degrees - degree))
        index = totals.argmin() if totals.min() < (1 - NEGLIGIBLE) * totals[0] else 0
        best, saving = float(degrees[index]), float(totals[0] - totals[index])
    advice = RepairAdvice(
        name,
        degree,
        low,
        high,
        high - low <= WIDEST_KNOWN,
        min(STEP, 1 - degree),
        float(1 - kept_share[0]),
        float(worth[0]),
        float(worth.min()),
        float(worth.max()),
        best,
        saving,
    )
    if claims is np.ones_like:
        message = "It fails by chance, at any age alike, so no repair is worth more than another."
    elif advice.worth_high == 0 and advice.claims_saved < 0:
        message = (
            "Its failures come early in life, and a renewal would bring them back: more thorough "
            "repairs do not pay at any price."
        )
        message += f" {_best(advice)}" if saving else ""
    else:
        words = _today(advice, interval is not None), _worth(advice, cost if fitted.cost else None)
        message = " ".join([*words, *[_best(advice)] * (best is not None)])
    return advice._replace(message=message)


def _today(advice: RepairAdvice, fitted: bool) -> str:
    degree, ends = advice.degree, f"{advice.degree_low:.2f} to {advice.degree_high:.2f}"
    if not fitted:
        return (
            f"The data do not tell how thorough repairs are; the degree is taken as {degree:.2g}."
        )
    if not advice.known:
        return f"The data cannot tell how thorough repairs are: the degree lies from {ends}."
    leave = "partly renewed"
    if not STEP <= degree <= 1 - STEP:
        leave = "about as it was" if degree < STEP else "nearly as new"
    return f"Repairs leave it {leave}: degree {degree:.2f} ({ends})."


def _worth(advice: RepairAdvice, cost: float | None) -> str:
    def money(amount: float) -> str:
        return f"{amount:,.{2 * (0 < amount < 10)}f}" if cost else f"{amount:.1%}"

    if advice.known and advice.worth == 0 and advice.degree > 1 - STEP:
        return "There is next to nothing more to gain."
    if advice.worth_high == 0:
        return "More thorough ones would save next to no claims, and do not pay at any price."
    most = f"{money(advice.worth)} more than today's {money(cost) if cost else 'cost'}"
    if not advice.known or advice.worth == 0:
        return (
            f"A repair that is {STEP} more thorough is worth between {money(advice.worth_low)} and "
            f"{money(advice.worth_high)} more, depending on today's degree."
        )
    return (
        f"Degree {advice.degree + advice.step:.2f} would save {advice.claims_saved:.1%} of its "
        f"claims, and pays if it costs at most {most}."
    )


def _best(advice: RepairAdvice) -> str:
    doubt = "" if advice.known else f", if today's is {advice.degree:.2f}"
    if not advice.saving:
        return f"At the price given, today's repairs are the cheapest{doubt}."
    return (
        f"At the price given the best degree is {advice.best_degree:.2f}, which saves "
        f"{float(f'{advice.saving:.3g}'):,.12g} a unit sold{doubt}."
    )

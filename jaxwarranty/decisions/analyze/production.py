"""A unit of current production: what its cover will cost, and its model as a warranty.

It is built in the month after the last, with the mix of groups and terms of the last few months.
So it has every change that lasts, and none that is over.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxwarranty.decisions.analyze.amounts import Amounts
from jaxwarranty.decisions.analyze.counts import Model
from jaxwarranty.decisions.analyze.covers import AGE, box
from jaxwarranty.decisions.analyze.drift import Drifts
from jaxwarranty.decisions.analyze.histories import as_counted
from jaxwarranty.decisions.analyze.outlook import DRAWS, Drawn, Outlook, averaged
from jaxwarranty.decisions.analyze.repairs import Repaired
from jaxwarranty.decisions.analyze.repeats import Repairs, held_at
from jaxwarranty.decisions.analyze.result import Accrual
from jaxwarranty.fitting.component import prefix_of
from jaxwarranty.fitting.found import Fitted
from jaxwarranty.fitting.uncertainty import Uncertainty
from jaxwarranty.model.cost import LinearCost
from jaxwarranty.model.lifetimes.base import Lifetime
from jaxwarranty.model.lifetimes.heterogeneous import Frailty
from jaxwarranty.model.paths import entries
from jaxwarranty.model.repair import BrownProschan, Kijima2, Minimal, Repair, Replace
from jaxwarranty.model.system import Insured, System
from jaxwarranty.model.tables import part_from_table
from jaxwarranty.model.warranty import Warranty

_SLIGHT_TREND = 0.002
"""A year. Averaging leaves a trace of every trend that was tried, and a smaller one is left out."""
_NUDGE = 1e-5


class Production(NamedTuple):
    """Today's.

    Attributes:
        shares: of each cover.
        hazard: (draws, parts, covers, bins) claims of a unit, if a first does not end it.
    """

    shares: np.ndarray
    hazard: np.ndarray

    @property
    def cover(self) -> int:
        """The commonest."""
        return int(self.shares.argmax())


def new_units(outlook: Outlook, part: int) -> np.ndarray:
    """By class, a unit of each cover that is built today, times the factors of its fine columns."""
    ledger, classes = outlook.terms.ledger, outlook.cells.classes
    recent = classes.if_new >= 0
    units = np.bincount(ledger.cover[recent], ledger.size[recent], ledger.limits.shape[1])
    weight = ledger.size * outlook.parts[part].tally.factors / (units[ledger.cover] + 1e-300)
    return np.bincount(classes.if_new[recent], weight[recent], classes.month.size)


def _level_today(drawn: Drawn) -> np.ndarray:
    """(1 + draws, 1): the calendar's factor, over the coming year."""
    model = drawn.model
    year = (np.arange(12) + 0.5) / 12 * model.tally.cells.calendar.year
    scatter = sum(term.scale**2 / 2 for term in model.terms if term.kind == "scatter")
    return model.calendar(drawn.x, year).mean(axis=1, keepdims=True) * np.exp(scatter)


def production_of(raw: Outlook, outlook: Outlook) -> Production:
    """`outlook` is the `raw` one with any lean, which a new unit shares."""
    ledger, cells = outlook.terms.ledger, outlook.cells
    recent, covers = cells.classes.if_new >= 0, ledger.limits.shape[1]
    shares = np.bincount(ledger.cover[recent], ledger.size[recent], covers)
    widths = np.diff(cells.ages)
    hazard = np.zeros((1 + DRAWS, len(outlook.parts), covers, widths.size))
    for part, drawn in enumerate(outlook.drawn):
        units = new_units(outlook, part)
        for cover in np.flatnonzero(shares):
            own = units * (cells.classes.cover == cover)
            figures = []
            for x in drawn:
                layout = x.model.layout
                weights = x.model.factors(x.x) * np.bincount(layout.row, own)
                by_profile = weights @ np.eye(layout.cover.size)[layout.profile]
                figures.append((by_profile[..., None] * x.paid).sum(axis=1) * _level_today(x))
            hazard[:, part, cover] = averaged(drawn, figures) * widths
    coming = outlook.middles > 0
    lean = (outlook.claims @ coming + 1e-9) / (raw.claims @ coming + 1e-9)
    return Production(shares / shares.sum(), hazard * lean[..., None, None])


def accrual_of(
    outlook: Outlook, production: Production, drifts: Drifts, confidence: float
) -> Accrual | None:
    terms, ages = outlook.terms, outlook.cells.middle_ages
    ledger, shares = terms.ledger, production.shares
    if np.isinf(ledger.limits[:, shares > 0, AGE]).any():
        return None
    claims = production.hazard * np.exp(-ledger.retirement * ages)
    if ledger.single:
        total = production.hazard.sum(axis=1, keepdims=True)
        claims = (
            claims * np.exp(total - total.cumsum(axis=3)) * -np.expm1(-total) / (total + 1e-300)
        )
    inflation = terms.rate(terms.options.inflation)
    prices = [x.mean(x.prices(ages, ages, inflation, outlook.seed)) for x in outlook.amounts]
    cost = np.einsum("dpca,pda->dca", claims, prices) * outlook.discount(ages)
    drift = np.prod(drifts.factors(outlook, outlook.cells.ages[1:]), axis=0)[: 10 * DRAWS, :-1]
    drawn = np.einsum("dca,da->dc", np.tile(cost[1:], (10, 1, 1)), drift)

    def figures(weights: np.ndarray) -> tuple[float, float, float, float]:
        low, high = np.quantile(drawn @ weights, [(1 - confidence) / 2, (1 + confidence) / 2])
        expected = cost[0].sum(axis=1) @ weights, claims[0].sum(axis=(0, 2)) @ weights
        return float(expected[0]), float(low), float(high), float(expected[1])

    by_terms = []
    for cover in np.flatnonzero(shares).tolist() if shares.size > 1 else ():
        limits = [float(x) if np.isfinite(x) else None for x in unit_limits(outlook)[cover]]
        about = {"market": market_of(outlook, cover), "age_limit": limits[0]}
        about |= {"usage_limit": limits[1], "share": float(shares[cover])}
        own = figures(np.eye(shares.size)[cover])
        by_terms.append(about | dict(zip(Accrual._fields, own, strict=False)))
    return Accrual(*figures(shares), tuple(by_terms))


def unit_limits(outlook: Outlook) -> np.ndarray:
    """(covers, 2): those of the parts that have no cover of their own."""
    ledger, own = outlook.terms.ledger, outlook.terms.covers.parts
    return ledger.limits[next((i for i, name in enumerate(ledger.parts) if name not in own), 0)]


def market_of(outlook: Outlook, cover: int) -> str | None:
    """The values that have this cover, of the first column whose value tells a unit's cover."""
    ledger = outlook.terms.ledger
    for column in ledger.columns:
        pairs = np.unique(np.c_[column.codes, ledger.cover], axis=0)
        if len(pairs) == np.unique(column.codes).size:
            return ", ".join(column.labels[code] for code in pairs[pairs[:, 1] == cover, 0])
    return None


class Current(NamedTuple):
    """One part of a unit of current production, under the commonest terms.

    Attributes:
        model: the best model, under the parts' one law of usage rates, and at the level that gives
            this unit's expected claims with no factor.
        modes: the share of today's units that has each of its further modes.
        fitted: its repair is the one shown by the claims, or None if it has none.
    """

    name: str
    model: Model
    modes: dict[Any, float]
    fitted: Fitted
    warranty: Warranty


def current_parts(outlook: Outlook, production: Production) -> list[Current]:
    terms, repeats, parts = outlook.terms, outlook.repeats, []
    classes, cover = outlook.cells.classes, production.cover
    for index, (part, repairs) in enumerate(zip(outlook.parts, repeats.repairs, strict=True)):
        given = part.best.given._replace(rate_law=repeats.rate_law)
        if not (repairs.degree or repairs.cured):
            given = given._replace(relapse=1.0)
        model = held_at(part.best, given)
        for term in (term for term in model.terms if term.kind == "usage"):
            model = model.at(
                model.x.copy()
            )  # The level stands in for it, as the parts share one law.
            model.x[model.places[term]] = 0.0
        units = new_units(outlook, index) * (classes.cover == cover)
        weights = np.bincount(model.layout.profile[model.layout.row], units / units.sum())
        wanted = production.hazard[0, index, cover].sum()
        for _ in range(6 * bool(wanted)):
            claims = (
                weights @ model.profiles(model.x[None], paid=True)[0] @ np.diff(outlook.cells.ages)
            )
            model = model.at(
                model.x + np.eye(model.x.size)[0] * np.clip(np.log(wanted / claims), -3, 3)
            )
        further = [term for term in model.terms if term.mode]
        modes = dict(zip(further, (weights @ model.layout.modes).tolist(), strict=True))
        repaired = (terms.repeats or terms.unlinked) and not repairs.cured
        fitted = Fitted(
            _lifetime(model, modes, repeats.frailty),
            _repair(repairs) if repaired else None,
            _cost(outlook, outlook.amounts[index], repairs),
        )
        coverage = box(terms.ledger.limits[index, cover]) or outlook.horizon.coverage
        coverage = replace(coverage, max_claims=1) if repairs.cured else coverage
        tables: dict[str, Any] = {key: x for key, x in fitted._asdict().items() if x}
        parts.append(
            Current(part.name, model, modes, fitted, Warranty(coverage=coverage, **tables))
        )
    return parts


def _lifetime(model: Model, modes: dict[Any, float], frailty: float | None) -> Lifetime:
    lifetime = part_from_table(model.table(modes), Lifetime, "lifetime")
    return Frailty(frailty, lifetime) if frailty else lifetime


def _repair(repairs: Repairs) -> Repair:
    if repairs.recorded and repairs.degree:
        return Replace() if repairs.degree == 1 else BrownProschan(repairs.degree)
    return Kijima2(repairs.degree) if repairs.degree else Minimal()


def _cost(outlook: Outlook, amounts: Amounts, repairs: Repairs) -> LinearCost | None:
    terms = outlook.terms
    if not amounts.usual:
        return None
    trends: dict[str, Any] = {}
    for name, kind in (("age_trend", "ageing"), ("inflation", "inflation")):
        if abs(rate := amounts.trends.rate(amounts.part, kind)) * terms.ledger.year > _SLIGHT_TREND:
            trends[name] = rate
    if (given := terms.rate(terms.options.inflation)) is not None:
        trends["inflation"] = given
    mean = float(amounts.mean(np.array(amounts.level)))
    renewal = np.clip(amounts.renewal or 0.0, 0, 1 / (repairs.degree or 1)) * repairs.recorded
    return LinearCost(
        float(mean * (1 - renewal * repairs.degree)),
        float(mean * renewal),
        discount_rate=terms.rate(terms.options.discount_rate) or 0.0,
        variation=amounts.scatter**0.5 or None,
        **trends,
    )


def insured(outlook: Outlook, parts: list[Current]) -> Insured:
    """Where the units' histories give the forecast, it is their model, at the outlook's prices."""
    warranties = {part.name: part.warranty for part in parts}
    if not outlook.by_counts:
        for name, amounts in zip(warranties, outlook.amounts, strict=True):
            own = outlook.chosen.warranty.components[name]
            warranties[name] = replace(own, cost=_cost(outlook, amounts, Repairs()) or own.cost)
    if "" in warranties:
        return warranties[""]
    competing = len(parts) > 1 and outlook.terms.ledger.single
    return as_counted(System(warranties, competing or None), outlook.terms)


def repaired_parts(outlook: Outlook, parts: list[Current]) -> list[Repaired]:
    """As the advice on repairs takes them, with each degree as it was estimated."""
    advised = []
    for part, repairs in zip(parts, outlook.repeats.repairs, strict=True):
        fitted, coverage = part.fitted, part.warranty.coverage
        if repairs.interval is not None:
            fitted = fitted._replace(repair=Kijima2(repairs.estimate))
        recorded = repairs.degree if repairs.recorded else None
        advised.append(Repaired(part.name, fitted, coverage, repairs.interval, recorded))
    return advised


def uncertainty_of(outlook: Outlook, parts: list[Current]) -> Uncertainty:
    """Of each life, degree and mean amount, by the delta method. Shared traits are held."""
    blocks = []
    for index, part in enumerate(parts):
        model, prefix = part.model, prefix_of(part.name)
        frailty, repairs = outlook.repeats.frailty, outlook.repeats.repairs[index]

        def numbers(
            x: np.ndarray, part: Current = part, frailty: Any = frailty
        ) -> dict[str, float]:
            lifetime = _lifetime(part.model.at(x), part.modes, frailty)
            return {
                path: float(value)
                for path, value, _ in entries(lifetime)
                if ".rate." not in f".{path}"
            }

        # Today's level is the life's, plus today's factors.
        units = np.bincount(model.layout.row, new_units(outlook, index))
        today = model.tally.by_time(model.terms, np.linspace(1e-9, outlook.cells.calendar.year, 12))
        factors = np.r_[units @ model.layout.by_row / units.sum(), today.mean(axis=0)]
        moved = np.eye(model.x.size)[: model.x.size - factors.size]
        moved[0, len(moved) :] = factors
        centre = numbers(model.x)
        nudged = [[*numbers(model.x + _NUDGE * step).values()] for step in np.eye(*moved.shape)]
        slopes = (np.array(nudged) - [*centre.values()]).T / _NUDGE @ moved
        varies = abs(slopes).any(axis=1)
        paths = tuple(f"{prefix}lifetime.{path}" for path in np.array([*centre])[varies])
        covariance = slopes[varies] @ model.covariance @ slopes[varies].T
        blocks.append(
            Uncertainty(paths, (covariance + covariance.T) / 2 * (1 + 1e-9 * np.eye(len(paths))))
        )
        if repairs.degree and repairs.interval is not None and np.ptp(repairs.interval):
            variance = (np.ptp(repairs.interval) / (2 * 1.96)) ** 2
            blocks.append(Uncertainty((f"{prefix}repair.degree",), np.array([[variance]])))
        if error := outlook.amounts[index].error * getattr(part.fitted.cost, "fixed", 0.0):
            blocks.append(Uncertainty((f"{prefix}cost.fixed",), np.array([[error**2]])))
    return Uncertainty.joined(blocks)

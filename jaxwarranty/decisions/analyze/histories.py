"""The screen's best candidates, fitted to every unit's history with repairs and frailty."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxwarranty.decisions.analyze.lives import DEFECTIVE, EXPONENTIAL, Table
from jaxwarranty.decisions.analyze.screen import PartScreen
from jaxwarranty.decisions.analyze.terms import Terms
from jaxwarranty.errors import Remark
from jaxwarranty.fitting.checks.cells import day_numbers
from jaxwarranty.fitting.checks.verdict import check_fit
from jaxwarranty.fitting.component import POOL, prefix_of
from jaxwarranty.fitting.errors import FitError
from jaxwarranty.fitting.fit import Fit, fit
from jaxwarranty.model.coverage import Coverage
from jaxwarranty.model.lifetimes.base import Lifetime
from jaxwarranty.model.system import Insured, System
from jaxwarranty.model.tables import part_from_table

MINIMAL, GRADED = "minimal", "kijima-2"
FEWEST_REPEATS, FEWEST_FOR_FRAILTY = 3, 10
"""The repeated claims, seen or expected, that it takes to try a degree of repair, or a frailty."""
FEWEST_FOR_SHAPE = 30
"""On fewer claims the likelihood alone may give any shape, and carry it far into the future."""
_LEVELS = "scale", "mu", "base", "share"
CLEAR = 2.5
"""The standard errors by which a frailty or a degree must exceed 0 to count as shown."""
_NEGLIGIBLE_DEGREE = 0.03
_WEARS = 1.2
"""Above this slope of log H in log age, the repair matters so much that its estimate is kept."""
_CURED_SHARE = 0.1
"""A repair cures a defect if repeats are at most this share of those after minimal repairs."""
_SAME_DAY_SHARE = 0.02
"""With more same-day repeats, only minimal repair will do, since no other counts them."""


class Chosen(NamedTuple):
    """`weighed` has every repair and frailty that was tried, and `fit` only those shown."""

    warranty: Insured
    fit: Fit
    weighed: Fit
    tried_frailty: bool
    warnings: list[str]


def fit_chosen(terms: Terms, screens: list[PartScreen], coverage: Coverage) -> Chosen:
    kept, weighed, tried_frailty, warnings = _weighed(terms, {part.name: part for part in screens})
    # Where units go on after a claim, a part with no repair was cured, and claims once.
    once = replace(coverage, max_claims=1)
    warranty = kept.warranty(
        {
            n: once if terms.repeats and not x.repair else coverage
            for n, x in kept.components.items()
        }
    )
    if (terms.repeats or terms.unlinked) and isinstance(warranty, System):
        warranty = replace(warranty, competing=False)
    return Chosen(warranty, kept, weighed, tried_frailty, warnings)


def check_with_seasons(fitted: Fit, screens: list[PartScreen]) -> None:
    """Makes its checks those of the forecast's model, which has the seasons too."""
    ledger = screens[0].ledger
    if ledger.today is None or not any(part.season for part in screens):
        return
    today = float(day_numbers(np.asarray(ledger.today))) + 0.5

    def seasons(days: np.ndarray) -> np.ndarray:
        times = np.minimum(days - today, 0) / ledger.days
        return np.array([part.season_over(times) for part in screens])

    vars(fitted)["checks"] = check_fit(fitted, seasons)


def _weighed(terms: Terms, parts: dict[str, PartScreen]) -> tuple[Fit, Fit, bool, list[str]]:
    repairs = {name: _repair_to_try(name, part) for name, part in parts.items()}
    if not terms.repeats:
        repairs = dict.fromkeys(parts, MINIMAL if terms.unlinked else None)
    units = terms.ledger.failures.unit
    frailty = terms.repeats and units.size - np.unique(units).size >= FEWEST_FOR_FRAILTY
    try:
        weighed = _fitted(terms, parts, repairs, frailty)
        kept = {
            name: MINIMAL
            if repair == GRADED and not _matters(weighed, name, parts[name])
            else repair
            for name, repair in repairs.items()
        }
        frail = frailty and _score(weighed, f"{prefix_of(min(parts))}lifetime.variance") > CLEAR
        same = (kept, frail) == (repairs, frailty)
        return weighed if same else _fitted(terms, parts, kept, frail), weighed, frailty, []
    except FitError as error:
        plain = {name: repair and MINIMAL for name, repair in repairs.items()}
        fallback = _fitted(terms, parts, plain, False, held=True)
        warning = Remark(
            "histories-not-fitted",
            f"The chosen model could not be fitted to the units' histories ({error}). The shapes "
            "of its lives come from the counts by age instead, and repairs are taken as minimal.",
        )
        return fallback, fallback, False, [warning]


def _repair_to_try(name: str, part: PartScreen) -> str | None:
    """None if a unit has no second claim on the part, because the first cured its defect."""
    failures = part.failures
    again = np.diff(failures.unit) == 0
    pairs = part.ledger.size @ (part.each * part.factors()) ** 2 / 2
    curable = part.best.life.name == DEFECTIVE.name and pairs >= FEWEST_REPEATS
    if curable and again.sum() <= _CURED_SHARE * pairs:
        return None
    same_day = (again & (np.diff(failures.age) == 0)).sum() > _SAME_DAY_SHARE * failures.age.size
    silent = part.best.life is EXPONENTIAL or max(pairs, again.sum()) < FEWEST_REPEATS
    return MINIMAL if silent or same_day or name == POOL else GRADED


def _score(fitted: Fit, path: str) -> float:
    error = fitted.standard_errors.get(path, np.inf)
    return fitted.parameters.get(path, 0.0) / error if error > 0 else 0.0


def _matters(fitted: Fit, name: str, part: PartScreen) -> bool:
    path = f"{prefix_of(name)}repair.degree"
    wears = part.best.slope > _WEARS and fitted.parameters[path] > _NEGLIGIBLE_DEGREE
    return wears or _score(fitted, path) > CLEAR


def _fitted(
    terms: Terms,
    parts: dict[str, PartScreen],
    repairs: dict[str, str | None],
    frailty: bool,
    held: bool = False,
) -> Fit:
    """The search starts from the screen's lives. If `held`, it only sets their levels."""
    requests: dict[str, dict[str, Any]] = {}
    commonest = max(parts.values(), key=lambda part: part.failures.age.size).best.table()
    for name, part in parts.items():
        table: Any = part.best.table()
        if held or holds_shape(part, terms):
            table = _without_level(table)
        else:  # A unit has one rate, so all parts must start from one law of it.
            rate = {"rate": commonest["rate"]} if "rate" in table else {}
            table = part_from_table(table | rate, Lifetime, "lifetime")
        effects = {effect.column.name: effect.column.kind for effect in part.effects}
        requests[name] = {"lifetime": table, "repair": repairs[name], "effects": effects or None}
    model = requests.get("") or {"components": requests}
    if "" in requests:
        model["components"] = False
    return fit(
        terms.claims,
        coverage=terms.coverage,
        competing=False if terms.unlinked else None,
        frailty=frailty,
        lag=terms.delays,
        cost=True,
        check=False,
        **model,
    )


def holds_shape(part: PartScreen, terms: Terms) -> bool:
    """Whether its shape stays at the screen's."""
    # A lone life in age has a maximum on any claims, which serves if the forecast is to be its own.
    alone = len(part.ledger.parts) == 1 and part.cells.nominal is None and terms.needs_histories
    few = part.failures.weight.sum() < FEWEST_FOR_SHAPE
    # Alone, the likelihood would fit a second mode to the last few claims, however steep that is.
    return (few and not alone) or (len(part.best.life.normals) > 1 and part.best.leans_on_prior)


def _without_level(table: Table) -> Table:
    """What a table leaves out is fitted."""
    if "baseline" in table:
        return table | {
            "rate": {"type": "lognormal"},
            "baseline": _without_level(table["baseline"]),
        }
    if "lifetimes" in table:
        return table | {"lifetimes": [_without_level(mode) for mode in table["lifetimes"]]}
    return {key: value for key, value in table.items() if key not in _LEVELS}

"""The best lives, fitted again to every unit's history by `fit`.

That is the model for data which lose too much when they are counted by age.
"""

from dataclasses import replace
from typing import Any, NamedTuple

from jaxwarranty.decisions.analyze.changes import BY_UNIT
from jaxwarranty.decisions.analyze.covers import box
from jaxwarranty.decisions.analyze.lives import Table
from jaxwarranty.decisions.analyze.repeats import Repairs, Repeats
from jaxwarranty.decisions.analyze.search import PartModels
from jaxwarranty.decisions.analyze.terms import Terms
from jaxwarranty.errors import Remark
from jaxwarranty.fitting.errors import FitError
from jaxwarranty.fitting.fit import Fit, fit
from jaxwarranty.model.coverage import Coverage
from jaxwarranty.model.lifetimes.base import Lifetime
from jaxwarranty.model.system import Insured, System
from jaxwarranty.model.tables import part_from_table

FEWEST_FOR_SHAPE = 30
"""On fewer claims the likelihood alone may give any shape, and carry it far into the future."""
_LEVELS = "scale", "mu", "base", "share"


class Chosen(NamedTuple):
    warranty: Insured
    fit: Fit
    warnings: list[str]


def fit_chosen(
    terms: Terms, parts: list[PartModels], repeats: Repeats, coverage: Coverage
) -> Chosen:
    """`coverage` stands in where a part's has no end."""
    warnings: list[str] = []
    try:
        fitted = _fitted(terms, parts, repeats)
    except FitError as error:
        plain = [Repairs(cured=repairs.cured) for repairs in repeats.repairs]
        fitted = _fitted(terms, parts, Repeats(plain, None, None), held=True)
        text = (
            f"The chosen model could not be fitted to the units' histories ({error}). The shapes "
            "of its lives come from the counts by age instead, and repairs are taken as minimal."
        )
        warnings.append(Remark("histories-not-fitted", text))
    covers = {}
    for part, repairs, limits in zip(parts, repeats.repairs, terms.ledger.limits, strict=True):
        cover = box(limits.max(axis=0)) or coverage
        covers[part.name] = replace(cover, max_claims=1) if repairs.cured else cover
    return Chosen(as_counted(fitted.warranty(covers), terms), fitted, warnings)


def as_counted(model: Insured, terms: Terms) -> Insured:
    """Where units go on after a claim, a system's parts do not compete."""
    if (terms.repeats or terms.unlinked) and isinstance(model, System):
        return replace(model, competing=False)
    return model


def effects_of(part: PartModels) -> dict[str, str]:
    """By column, the kind of effect that comes nearest to the best model's terms."""
    cells = part.tally.cells
    effects = {effect.column.name: effect.column.kind for effect in part.tally.effects}
    for term in part.best.terms:
        if term.column >= 0:
            effects[cells.classes.columns[term.column].name] = "groups"
        if term.kind in BY_UNIT and term.is_dated(cells.classes):
            effects[cells.ledger.made.replace("_date", "_month")] = "batches"
    return effects


def _fitted(terms: Terms, parts: list[PartModels], repeats: Repeats, held: bool = False) -> Fit:
    """The search starts from the counts' lives. If `held`, it only sets their levels."""
    requests: dict[str, dict[str, Any]] = {}
    commonest = max(parts, key=lambda part: part.tally.failures.age.size).best.table()
    for part, repairs, limits in zip(parts, repeats.repairs, terms.ledger.limits, strict=True):
        table: Any = part.best.table()
        if held or holds_shape(part, terms):
            table = _without_level(table)
        else:  # A unit has one rate, so all parts must start from one law of it.
            rate = {"rate": commonest["rate"]} if "rate" in table else {}
            table = part_from_table(table | rate, Lifetime, "lifetime")
        repaired = (terms.repeats or terms.unlinked) and not repairs.cured
        requests[part.name] = {
            "lifetime": table,
            "repair": ("kijima-2" if repairs.degree else "minimal") if repaired else None,
            "effects": effects_of(part) or None,
            "coverage": box(limits.max(axis=0)),
        }
    model = requests.get("") or {"components": requests}
    if "" in requests:
        model["components"] = False
    return fit(
        terms.claims,
        competing=False if terms.unlinked else None,
        frailty=bool(repeats.frailty),
        lag=terms.delays,
        cost=True,
        check=False,
        **model,
    )


def holds_shape(part: PartModels, terms: Terms) -> bool:
    """Whether its shape owes much to the prior, and so stays at that of the counts."""
    # A lone life in age has a maximum on any claims, which serves if the forecast is to be its own.
    alone = len(terms.members) == 1 and part.tally.cells.nominal is None and terms.needs_histories
    few = part.tally.failures.weight.sum() < FEWEST_FOR_SHAPE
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

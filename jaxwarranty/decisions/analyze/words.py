"""What an analysis chose and why, and its warnings, in plain words."""

import calendar

import numpy as np

from jaxwarranty.decisions.analyze.histories import Chosen, holds_shape
from jaxwarranty.decisions.analyze.lives import WEIBULL, defect_share
from jaxwarranty.decisions.analyze.result import Backtest
from jaxwarranty.decisions.analyze.screen import PartScreen
from jaxwarranty.decisions.analyze.terms import FEWEST_ALONE, MOST_PARTS, Terms
from jaxwarranty.decisions.forecast.result import Forecast
from jaxwarranty.errors import Remark
from jaxwarranty.fitting.checks.verdict import misfit_warnings
from jaxwarranty.fitting.claims import DAYS_IN
from jaxwarranty.fitting.component import POOL
from jaxwarranty.fitting.found import Fit, Fitted
from jaxwarranty.model.tables import to_dict

RIVAL = 0.05
"""A life with at least this probability is named as a rival."""
_STEADY = 0.9, 1.1
"""A Weibull shape between these is called a steady risk."""


def _life(part: PartScreen, fitted: Fitted) -> tuple[str, str]:
    """A few words, and the fitted number that they rest on."""
    table = to_dict(fitted.lifetime.core)
    table = table.get("baseline", table)
    if part.best.life is WEIBULL:
        shape = table["shape"]
        kinds = "a falling risk", "a nearly steady risk", "wear-out"
        return kinds[np.searchsorted(_STEADY, shape)], f"Weibull, shape {shape:.2g}"
    share = defect_share(table)
    detail = f"{share:.1%} of units have it" if share else table["type"]
    return part.best.life.words, "two Weibull modes" if detail == "competing" else detail


def _label(column: str) -> str:
    return column.replace("_", " ")


def summary_of(part: PartScreen, fitted: Fitted) -> str:
    columns = " and ".join(_label(effect.column.name) for effect in part.effects)
    return (
        _life(part, fitted)[0]
        + f"; by {columns}" * bool(columns)
        + "; seasonal" * bool(part.season)
    )


def reason_of(part: PartScreen, fitted: Fitted, terms: Terms) -> str:
    words, detail = _life(part, fitted)
    count = part.failures.weight.sum()
    text = f"Its {count:,.0f} claim{'s' * bool(count != 1)} best fit{'s' * bool(count == 1)}"
    sentences = [f"{text} {words} ({detail})."]
    if holds_shape(part, terms):
        sentences.append("They leave its shape open, so it leans on what is usual for parts.")
    rivals = [
        f"{rival.life.words} ({weight:.0%})"
        for rival, weight in zip(part.candidates[1:], part.weights[1:], strict=True)
        if weight >= RIVAL
    ]
    if rivals:
        sentences.append(
            f"That is {part.weights[0]:.0%} probable; the interval also spans {', '.join(rivals)}."
        )
    sentences += [_effect(part, index) for index in range(len(part.effects))]
    if season := part.season:
        month = calendar.month_name[int(season.peak / DAYS_IN["months"]) + 1]
        sentences.append(f"Claims peak in {month}, at {season.swing:.1f} times their low season.")
    if terms.repeats and fitted.repair is None:
        sentences.append("A repair cures the defect: hardly any unit claims for it twice.")
    elif terms.repeats and fitted.repair is not None:
        sentences.append(
            "Repairs are taken as minimal."
            if fitted.repair.as_old
            else f"Repeated claims suggest that a repair removes "
            f"{to_dict(fitted.repair)['degree']:.0%} of its age."
        )
    return " ".join(sentences)


def _effect(part: PartScreen, index: int) -> str:
    column, _, factors = part.effects[index]
    units = np.bincount(column.codes, part.ledger.size, factors.size)
    # The worst by excess claims, since a class of a few units may have any factor.
    actual = part.actual(column)
    worst = int((actual * (1 - np.average(factors, weights=units) / factors)).argmax())
    others = np.average(np.delete(factors, worst), weights=np.delete(units, worst) + 1e-9)
    return (
        f"It differs by {_label(column.name)} beyond chance: "
        f"{column.labels[worst] or '(blank)'} claims {factors[worst] / others:.1f} times as often "
        "as the rest."
    )


def fleet_reasons(terms: Terms, chosen: Chosen, parts: list[PartScreen]) -> list[str]:
    reasons, ledger = [], terms.ledger
    if len(terms.members) > 1:
        reasons.append("Each part has its own model, because pooling parts hides wear-out.")
    if pool := terms.members.get(POOL, ())[1:] and terms.members[POOL]:
        reasons.append(
            f"{len(pool)} parts are pooled as '{POOL}', having under {FEWEST_ALONE} claims each or "
            f"not being among the {MOST_PARTS} costliest: {', '.join(pool[:6])}"
            f"{', …' if len(pool) > 6 else '.'}"
        )
    if ledger.single:
        reasons.append("A unit's first failure is its last, so each is counted once.")
    if (lag := ledger.reporting) is not None:
        half, most = lag.quantile([0.5, 0.9]) * ledger.days
        within = f": half within {half:.0f} days and 90% within {most:.0f}" * bool(ledger.age_unit)
        reasons.append(f"Claims are reported late{within}. The fit and the forecast allow for it.")
    if parts[0].cells.nominal is not None:
        reasons.append(
            "Units run at different rates, read from the usage at claims. A busy one may wear "
            "sooner, and leaves the cover sooner."
        )
    variance = next(iter(chosen.fit.components.values())).lifetime.frailty_variance
    if variance is not None:
        reasons.append(
            f"Some units fail more than others on every part (a frailty of variance "
            f"{variance:.2g}), so a unit with past claims is expected to make more."
        )
    elif chosen.tried_frailty:
        reasons.append("Repeated claims show no units that fail more than others by nature.")
    used = {effect.column.name for part in parts for effect in part.effects}
    if unused := [_label(column.name) for column in ledger.columns if column.name not in used]:
        reasons.append(f"The model needs no difference by {' or '.join(unused)}.")
    return reasons


# The warnings of its fit that bear on the forecast, and its own.

_OF_PARAMETERS = "on-bound", "flat-likelihood", "few-usages"
"""These warnings of a fit concern single parameters, and not the claims that they bring."""
_WIDE, _MANY = 2.0, 20
"""An interval is wide if its ends differ by this factor, unless it is of fewer claims than so."""
_LARGE_DRIFT = 0.25
_YOUNG = 0.6
"""The share of the ages to be forecast that the data must reach, or the user is warned."""


def about_fit(fit: Fit) -> tuple[list[str], list[str]]:
    """Its notes and its warnings, less the remedies that an analysis has weighed already."""
    notes = [note for note in fit.notes if Remark.of(note).code != "ages-past-cover"]
    warnings: list[str] = []
    for remark in map(Remark.of, (*misfit_warnings(fit), *fit.warnings)):
        count = remark.fields.get("count")
        if remark.code in _OF_PARAMETERS:
            notes.append(remark.without_remedy())
        elif remark.code == "dead-on-arrival":  # They lie in the past of every unit sold.
            notes.append(
                f"Failures at age 0 ({count:,}) are left out: no unit sold has one to come."
            )
        elif remark.code == "services-left-out":
            text = (
                f"The file's services ({count:,}) are not modelled. The forecast takes units to be "
                "serviced as they have been, and leaves out what services cost. For their effect, "
                "use fit with --maintenance kijima-2."
            )
            warnings.append(Remark("services-not-modelled", text, count=count))
        else:
            warnings.append(remark.without_remedy())
    return notes, warnings


def about_forecast(forecast: Forecast, tested: Backtest, parts: list[PartScreen]) -> list[str]:
    doubts, whole = list[str](), forecast.outstanding
    seen, needed = parts[0].ledger.oldest, parts[0].cells.ages[-1]
    if seen < _YOUNG * (needed := min(needed, parts[0].ledger.limits[0])):
        doubts.append(
            Remark(
                "young-fleet",
                f"The oldest units have reached an age of {_rounded(seen)}, and the forecast runs "
                f"to {_rounded(needed)}. Wear that sets in later cannot be seen yet, and is not in "
                "the interval.",
                oldest=seen,
                needed=needed,
            )
        )
    if whole.cost_high > _WIDE * whole.cost_low and whole.claims_high > _MANY:
        doubts.append(
            Remark(
                "wide-open",
                "The data leave the future wide open: go by the interval, and not by the expected "
                "figure alone.",
                low=whole.cost_low,
                high=whole.cost_high,
            )
        )
    if tested.trials and tested.drift > _LARGE_DRIFT:
        doubts.append(
            Remark(
                "large-drift",
                f"Forecasts from earlier dates missed by about {tested.drift:.0%} beyond what the "
                "model allows, so this fleet changes in ways that its columns do not explain.",
                drift=tested.drift,
            )
        )
    return doubts


def _rounded(age: float) -> str:
    return f"{float(f'{age:.3g}'):,g}"

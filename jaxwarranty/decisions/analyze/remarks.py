"""An analysis's warnings: those of its fit that bear on the forecast, and its own."""

from jaxwarranty.decisions.analyze.result import Backtest
from jaxwarranty.decisions.analyze.screen import PartScreen
from jaxwarranty.decisions.forecast.result import Forecast
from jaxwarranty.errors import Remark
from jaxwarranty.fitting.checks.verdict import misfit_warnings
from jaxwarranty.fitting.found import Fit

_OF_PARAMETERS = "on-bound", "flat-likelihood", "few-usages"
"""These warnings of a fit concern single parameters, and not the claims that they bring."""
_WIDE, _MANY = 2.0, 20
"""An interval is wide if its ends differ by this factor, unless it is of fewer claims than so."""
_LARGE_DRIFT = 0.25
_YOUNG = 0.6
"""The share of the ages to be forecast that the data must reach, or the user is warned."""


def about_fit(found: Fit) -> tuple[list[str], list[str]]:
    """Its notes and its warnings, less the remedies that an analysis has weighed already."""
    notes = [note for note in found.notes if Remark.of(note).code != "ages-past-cover"]
    warnings: list[str] = []
    for remark in map(Remark.of, (*misfit_warnings(found), *found.warnings)):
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


def about_forecast(found: Forecast, tested: Backtest, parts: list[PartScreen]) -> list[str]:
    doubts, whole = [], found.outstanding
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

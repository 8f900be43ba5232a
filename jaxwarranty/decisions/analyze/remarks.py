"""An analysis's warnings: those of its fit that bear on the forecast, and its own."""

from jaxwarranty.decisions.analyze.result import Backtest
from jaxwarranty.decisions.analyze.screen import PartScreen
from jaxwarranty.decisions.forecast.result import Forecast
from jaxwarranty.fitting.checks.verdict import misfit_warnings
from jaxwarranty.fitting.found import Fit

_OF_PARAMETERS = (
    "sits on its bound",
    "Values well outside the intervals",
    "Most units tell no usage",
)
"""These warnings of a fit concern single parameters, and not the claims that they bring."""
_WIDE, _MANY = 3.0, 20
"""An interval is wide if its ends differ by this factor, unless it is of fewer claims than so."""
_LARGE_DRIFT = 0.25
_YOUNG = 0.6
"""The share of the ages to be forecast that the data must reach, or the user is warned."""


def about_fit(found: Fit, seasonal: bool) -> tuple[list[str], list[str]]:
    """Its notes and its warnings. A misfit comes first."""
    notes, warnings = list(found.notes), list[str]()
    for text in found.warnings:
        (notes if any(part in text for part in _OF_PARAMETERS) else warnings).append(text)
    # The check's remedies are for a user of `fit`; they have been weighed here.
    misfits = [text.partition(" Try ")[0] for text in misfit_warnings(found)]
    if misfits and seasonal:
        misfits[0] += " That check leaves out the seasons, for which the forecast does allow."
    return notes, misfits + warnings


def about_forecast(found: Forecast, tested: Backtest, parts: list[PartScreen]) -> list[str]:
    doubts, whole = [], found.outstanding
    seen, needed = parts[0].ledger.oldest, parts[0].cells.ages[-1]
    if seen < _YOUNG * (needed := min(needed, parts[0].ledger.limits[0])):
        doubts.append(
            f"The oldest units have reached an age of {_rounded(seen)}, and the forecast runs to "
            f"{_rounded(needed)}. Wear that sets in later cannot be seen yet, and is not in "
            "the interval."
        )
    if whole.cost_high > _WIDE * whole.cost_low and whole.claims_high > _MANY:
        doubts.append(
            "The data leave the future wide open: go by the interval, and not by the expected "
            "figure alone."
        )
    if tested.trials and tested.drift > _LARGE_DRIFT:
        doubts.append(
            f"Forecasts from earlier dates missed by about {tested.drift:.0%} beyond what the "
            "model allows, so this fleet changes in ways that its columns do not explain."
        )
    return doubts


def _rounded(age: float) -> str:
    return f"{float(f'{age:.3g}'):,g}"

"""The pictures of a fleet that both kinds of page show."""

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from jaxwarranty.errors import InputError
from jaxwarranty.fitting.checks.cells import COHORTS
from jaxwarranty.io import plots
from jaxwarranty.io.plots.checks import cohort_rows
from jaxwarranty.io.report.rendering import picture

if TYPE_CHECKING:
    from jaxwarranty.fitting.checks.verdict import Checks


def draw(
    pictures: dict[str, str], name: str, plot: Callable[..., Any], /, *data: Any, **how: Any
) -> None:
    """Adds the picture, unless the data do not allow it."""
    with suppress(InputError):
        pictures[name] = picture(plot, *data, **how)


def check_pictures(checks: "Checks", age: str) -> dict[str, str]:
    """Actual against expected claims: "by age", "by cohort", "by period" if that one fails, and
    "cohorts" by months in service."""
    pictures: dict[str, str] = {}
    cells = checks.counts.cells
    names = {"age": age, "cohort": f"when {COHORTS.get(cells.cohort_date or '')}"}
    if any(own.fails for own in checks.comparisons if own.by == "period"):
        names["period"] = "date of repair"
    for own in checks.comparisons:
        if own.component is None and own.by in names:
            draw(
                pictures, f"by {own.by}", plots.plot_comparison, own, name=names[own.by], height=3.4
            )
    if cells.cohorts and cells.steps is not None:
        height = max(3.0, 1.0 + 1.15 * cohort_rows(checks))
        draw(pictures, "cohorts", plots.plot_cohorts, checks, height=height)
    return pictures

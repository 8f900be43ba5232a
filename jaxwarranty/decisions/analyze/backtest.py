"""How forecasts from earlier dates would have fared."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxwarranty.decisions.analyze.result import Backtest
from jaxwarranty.decisions.analyze.screen import screen
from jaxwarranty.decisions.analyze.terms import terms_of
from jaxwarranty.decisions.analyze.trials import FEWEST_KNOWN, HORIZON, run_trials, usual_cuts
from jaxwarranty.errors import InputError
from jaxwarranty.fitting.claims import DAYS_IN, Claims
from jaxwarranty.model.coverage import Coverage
from jaxwarranty.model.part import whole_number


def backtest(
    claims: Claims,
    coverage: Coverage | Mapping[str, Any] | None = None,
    *,
    cuts: Sequence[Any] | None = None,
    months: int = 12,
    counting: str | None = None,
    lag: Any = None,
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
) -> Backtest:
    """Cut the export at earlier dates, choose and fit again, and compare with what followed.

    Each forecast uses only the units sold, and the claims reported, by its cut.

    Args:
        claims: an export with dates.
        coverage, counting, lag, seed, progress: as for `analyze`.
        cuts: the dates, such as "2024-12-31"; by default up to six, evenly spaced.
        months: how far each forecast looks ahead, if the export reaches so far.
    """
    months = whole_number("months", months, 1, 1200)
    random = np.random.default_rng(whole_number("seed", seed, 0, 2**64 - 1))
    ledger = terms_of(claims, coverage, counting, lag).ledger
    if ledger.today is None:
        raise InputError(
            "a back-test needs to know when each failure happened; give a file with dates, its "
            "export date (--export-date) and the unit of age (--age-unit)"
        )
    days = usual_cuts(ledger) if cuts is None else sorted({_day(cut) for cut in np.ravel(cuts)})
    if late := [day for day in days if day >= ledger.today]:
        raise InputError(f"the cut {late[0]} must come before the export date, {ledger.today}")
    horizon = HORIZON if months == 12 else round(months * DAYS_IN["months"])
    seasonal = any(part.season for part in screen(ledger, 0.0))
    found = run_trials(ledger, days, horizon, seasonal, random, progress or (lambda _: None))[0]
    tried = {trial.cut for trial in found.trials}
    if cuts is not None and (early := [day for day in days if str(day) not in tried]):
        raise InputError(
            f"on {early[0]}, fewer than {FEWEST_KNOWN} claims were known or no unit was under "
            "cover; choose another cut"
        )
    return found


def _day(cut: Any) -> np.datetime64:
    try:
        if len(text := str(cut)[:10]) == 10 and text[4] == "-":
            return np.datetime64(text, "D")
    except ValueError:
        pass
    raise InputError(f"a cut must be a date such as 2024-12-31, not '{cut}'")

"""Which delays a fit allows for, and how old each unit was when the data were exported."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxwarranty.errors import InputError, Remark
from jaxwarranty.fitting.claims import DAYS_IN, Claims
from jaxwarranty.fitting.delays import Delay, Delays, estimate_delays
from jaxwarranty.fitting.rows import Rows


def delays_for(claims: Claims, lag: Any, along_age: bool) -> Delays:
    """From the `lag` argument of `fit`. A delay that is not given is estimated, if dates allow."""
    if lag is False:
        return Delays()
    if lag is None and claims.export_date is None:
        # The lags and the units' ages would all rest on a guess of that date.
        unallowed = Remark(
            "no-export-date",
            "The claims have report dates but no export date, so the fit takes it that every claim "
            "is in. If recent ones may be missing, give the export date (--export-date).",
        )
        return Delays(warnings=(unallowed,) * (claims.report_date is not None))
    if lag is None or lag is True:
        delays = estimate_delays(claims)
        if lag and claims.report_date is None and delays.sale is None:
            raise InputError(
                "the claims have no report dates, so the reporting lag cannot be estimated; add "
                "that column, or give the lag's distribution"
            )
    elif isinstance(lag, Delays):
        delays = lag
    else:
        delays = completed_delays(claims, reporting=Delay.of(lag, "lag"))
    if along_age or not delays.sale:
        return delays
    if isinstance(lag, Delays):
        raise InputError(
            "a joint lifetime cannot allow for a lag from shipment to sale; use an accelerated, a "
            "usage-rate or a one-axis lifetime, or leave that lag out (--sale-lag 0)"
        )
    ignored = Remark(
        "sold-when-shipped",
        "Units with no sale date count as sold when shipped, since a joint lifetime cannot allow "
        "for the lag between: the fit understates the claims. Use an accelerated lifetime.",
    )
    return replace(delays, sale=None, warnings=(*delays.warnings, ignored))


def completed_delays(claims: Claims, **given: Any) -> Delays:
    """The delays that are `given`, and an estimate of any other."""
    dates = {"reporting": "report_date", "sale": "ship_date"}
    blind: dict[str, Any] = {dates[name]: None for name in given}
    return replace(estimate_delays(replace(claims, **blind)), **given)


def _time_since(dates: Any, claims: Claims) -> np.ndarray:
    """Up to the export, in the unit of age; NaN for an unknown date."""
    return (claims.export_date - dates) / np.timedelta64(1, "D") / DAYS_IN[str(claims.age_unit)]


def unrecorded_share(rows: Rows, sale: Delay) -> float:
    """The chance that a sale leaves no date: among the units with no claim, the sales that the
    delay expects by the export and that have none. Near 0, an undated unit is an unsold one."""
    claims, quiet = rows.claims, rows.take(rows.first & ~rows.failed & ~np.isnat(rows.ship_date))
    if claims.export_date is None or claims.age_unit is None:
        return 1.0
    times, which = np.unique(_time_since(quiet.ship_date, claims), return_inverse=True)
    sold = quiet.weight @ sale.cdf(times)[which]
    # The floor leaves room for a unit that has been undated for longer than any sale takes.
    return float(np.clip(1 - quiet.items(~quiet.unsold) / max(sold, 1e-300), 1e-4, 1.0))


def longest_wait(rows: Rows) -> float:
    """The longest delay that could show in these rows."""
    end = np.fmax(rows.age, rows.upper).max()
    return float(np.max(rows.horizon, where=np.isfinite(rows.horizon), initial=end))


def with_calendar(rows: Rows, delays: Delays) -> Rows:
    """With two more columns. `horizon` is the unit's age at the export: infinite where there is no
    lag, or no way to know it. `unsold` marks the units whose ages count from their shipment."""
    claims, size = rows.claims, rows.age.size
    unsold, horizon = np.zeros(size, bool), np.full(size, np.inf)
    if delays.sale is not None:
        unsold = np.isnat(rows.sale_date) & ~np.isnat(rows.ship_date)
    if delays.reporting is not None:
        last = rows.take(rows.last)
        end, today = np.fmax(last.age, last.upper), np.full(last.age.size, np.nan)
        if claims.export_date is not None and claims.age_unit is not None:
            sold = np.where(np.isnat(last.sale_date), last.ship_date, last.sale_date)
            since_sale, since_row = (_time_since(date, claims) for date in (sold, last.date))
            today = np.where(np.isnan(since_row), since_sale, end + since_row)
        # Without dates, a unit that is still running was last seen at the export. All claims of
        # any other are taken to be in.
        running = ~last.failed & ~last.retired
        today = np.where(np.isnan(today), np.where(running, end, np.inf), np.maximum(today, end))
        horizon = rows.spread(today)
    return rows._replace(horizon=horizon, unsold=unsold)

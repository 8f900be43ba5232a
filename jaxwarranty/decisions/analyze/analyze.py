"""From an export to the cost still to pay, with the evidence for it."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxwarranty.decisions.analyze import words
from jaxwarranty.decisions.analyze.alerts import find_alerts
from jaxwarranty.decisions.analyze.backtest import Drifts, Past
from jaxwarranty.decisions.analyze.histories import check_with_seasons
from jaxwarranty.decisions.analyze.outlook import Outlook, expected_by_part, outlook_of
from jaxwarranty.decisions.analyze.repairs import advise_repairs, checked_prices
from jaxwarranty.decisions.analyze.result import Analysis, Choice
from jaxwarranty.decisions.analyze.terms import horizon_of, terms_of
from jaxwarranty.decisions.forecast.field import fleet_of
from jaxwarranty.decisions.forecast.figures import Figures, forecast_of
from jaxwarranty.decisions.forecast.forecast import counted
from jaxwarranty.decisions.forecast.lags import reporting_of
from jaxwarranty.decisions.forecast.moments import CLAIMS, COST, spans
from jaxwarranty.decisions.forecast.result import Forecast
from jaxwarranty.decisions.forecast.seasons import Season
from jaxwarranty.fitting.claims import Claims
from jaxwarranty.fitting.export import of_repaired_units
from jaxwarranty.fitting.rows import rows_of
from jaxwarranty.fitting.uncertainty import normal_score
from jaxwarranty.model.coverage import Coverage
from jaxwarranty.model.part import whole_number
from jaxwarranty.model.system import Insured
from jaxwarranty.runtime.blas import one_blas_thread
from jaxwarranty.runtime.precision import in_64_bit
from jaxwarranty.runtime.threads import side_by_side
from jaxwarranty.solvers.result import Status

CELL_ERROR = 0.01
"""The relative error allowed for counting in cells. The tests hold it against closed forms."""


def analyze(
    claims: Claims,
    coverage: Coverage | Mapping[str, Any] | None = None,
    *,
    counting: str | None = None,
    period: float | str | None = None,
    periods: int | None = None,
    lag: Any = None,
    prices: float | Mapping[str, float] | None = None,
    confidence: float = 0.95,
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
    as_of: Any = None,
) -> Analysis:
    """Choose a model for each part, test it on the past, and forecast all that is still to pay.

    Args:
        claims: the failures and the units sold, as `read_claims` gives them.
        coverage: an `Interval` or a `Rectangle`. Without one, every failure counts.
        counting: "all-claims" or "first-failures"; by default the second only if no unit was
            watched after a failure.
        period, periods: as for `forecast`; by default, until the last cover ends.
        lag: as for `fit`; or a function that gives it from the claims known on a day.
        prices: what a full renewal costs beyond a minimal repair, for all parts or for each.
        confidence: of the intervals, and of the reserve.
        progress: is called with a few words as each step begins.
        as_of: a date, such as "2024-12-31". The answer is then that of an export made on that day.

    Raises:
        FitError: the data hold no failures.
    """
    normal_score(confidence)
    seed = whole_number("seed", seed, 0, 2**64 - 1)
    progress = progress or (lambda _: None)
    terms = terms_of(claims, coverage, counting, lag, as_of)
    horizon = horizon_of(terms, period, periods)
    checked_prices(prices, terms.ledger.parts)

    progress("Weighing the models of each part")
    with one_blas_thread():
        outlook = outlook_of(terms, horizon, seed)
        tested, drifts = Past(terms, seed, progress).backtest(outlook)
    progress("Fitting the repairs to every unit's history")
    chosen = outlook.chosen
    with side_by_side() as start:  # The advice mostly compiles, which another core can do.
        advice = start(lambda: advise_repairs(chosen.weighed, horizon.coverage, prices))
        progress("Forecasting, and checking the model")
        forecast = _forecast(outlook, drifts, confidence)
        if terms.unlinked:
            forecast = replace(forecast, warnings=of_repaired_units(forecast.warnings))
        check_with_seasons(chosen.fit, outlook.parts)
        notes, warnings = words.about_fit(chosen.fit)
        progress("Looking for alerts, and pricing the repairs")
        alerts = find_alerts(terms.units, terms.coverage, terms.delays)
        repairs = advice()
    warnings += [*terms.warnings, *horizon.warnings, *chosen.warnings]
    warnings += [*words.about_forecast(forecast, tested, outlook.parts), *forecast.warnings]
    settings = {
        "counting": terms.counting,
        "period": horizon.period,
        "periods": horizon.periods,
        "confidence": confidence,
    }
    data = {
        "as_of": None if as_of is None else str(terms.given.export_date),
        "repaired_units": terms.unlinked,
    }
    return Analysis(
        forecast=forecast,
        components=_choices(outlook, forecast),
        backtest=tested,
        alerts=alerts,
        repairs=repairs,
        reasons=tuple(words.fleet_reasons(terms, chosen, outlook.parts)),
        warnings=tuple(dict.fromkeys(warnings)),
        notes=tuple(dict.fromkeys((*notes, *terms.ledger.notes, *forecast.notes))),
        warranty=chosen.warranty,
        fit=chosen.fit,
        claims=terms.claims,
        coverage=terms.coverage,
        priced=any(part.cost is not None for part in chosen.fit.components.values()),
        settings={key: value for key, value in settings.items() if value is not None},
        data={key: value for key, value in data.items() if value},
        _factors=partial(_factors, outlook),
    )


def _forecast(outlook: Outlook, drifts: Drifts, confidence: float) -> Forecast:
    terms, schedule = outlook.terms, outlook.horizon.schedule
    slots = outlook.slots()
    expected = outlook.expected(slots)
    futures = drifts.futures(outlook, slots)
    levels = [(1 - confidence) / 2, (1 + confidence) / 2, confidence]
    low, high, enough = np.quantile(spans(np.array(futures)), levels, 2, method="inverted_cdf")
    figures = Figures(
        components=expected.swapaxes(0, 1),
        status=Status.CONVERGED,
        message="The numerical error is small against the intervals.",
        outcomes=futures,
        impossible=0.0,
        services=None,
        error=CELL_ERROR * spans(expected.sum(axis=1)),
        low=low,
        high=high,
        enough=enough,
    )
    model = counted(outlook.chosen.warranty, terms.counting)
    reporting = reporting_of(terms.delays.reporting, terms.claims.age.max(), outlook.seed, False)
    with in_64_bit():  # For its account of the units that are left in the field.
        field = fleet_of(model, rows_of(terms.claims), schedule, reporting, terms.delays.sale, True)
    forecast = replace(
        forecast_of(figures, model, schedule, confidence),
        method="counts",
        notes=(*field.notes, *schedule.notes),
        warnings=field.warnings,
        _function=partial(_expected_for, outlook, expected.sum(axis=1)),
    )
    if not terms.needs_histories:
        return forecast
    source = outlook.by_histories
    if source.outcomes is None:
        return source
    return replace(forecast, method=source.method, exact=source.exact, warnings=source.warnings)


def _expected_for(outlook: Outlook, expected: np.ndarray, model: Insured) -> Any:
    """The (claims or cost, slots) figures, moved as the units' own forecast moves with `model`."""
    with ThreadPoolExecutor(1) as pool:  # Another thread is outside any trace of the caller's.
        source = pool.submit(lambda: outlook.by_histories).result()
    if source._function is None:
        source.expected_for(model)  # which says why there is none
    assert source._function is not None
    return source._function(model) * _ratio(expected, expected_by_part(source).sum(axis=1))


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.ones_like(top), where=bottom > 1e-9)


def _factors(outlook: Outlook) -> list[dict[str, Any]]:
    """The level is the forecast's cost over that which the units' histories give."""
    reported = outlook.expected(outlook.slots()).sum(axis=2)
    saved = expected_by_part(outlook.by_histories).sum(axis=2)
    ratios = _ratio(reported, saved)
    tables = []
    for index, part in enumerate(outlook.parts):
        season = part.season or Season(1.0, 1.0, 0.0)
        level = season.level * ratios[COST if saved[COST, index] > 0 else CLAIMS, index]
        table: dict[str, Any] = {"part": part.name} if part.name else {}
        table["level"] = round(float(level), 5)
        if part.season:
            table |= {"swing": round(season.swing, 4), "peak": round(season.peak, 2)}
        tables += [table] * (table["level"] != 1 or "swing" in table)
    return tables


def _choices(outlook: Outlook, forecast: Forecast) -> dict[str, Choice]:
    terms, choices = outlook.terms, {}
    claims, costs = expected_by_part(forecast).sum(axis=2).tolist()
    for part, count, cost in zip(outlook.parts, claims, costs, strict=True):
        name, known = part.name, part.failures
        fitted = outlook.chosen.fit.components[name]
        lives = [candidate.life.name for candidate in part.candidates]
        choices[name] = Choice(
            parts=terms.members[name],
            known_claims=float(known.weight.sum()),
            known_cost=float(np.nansum(known.weight * (known.amount if fitted.cost else 1.0))),
            claims=count,
            cost=cost,
            share=cost / (sum(costs) or 1.0),
            family=lives[0],
            weights=dict(zip(lives, part.weights.round(4).tolist(), strict=True)),
            effects={effect.column.name: effect.column.kind for effect in part.effects},
            summary=words.summary_of(part, fitted),
            reason=words.reason_of(part, fitted, terms),
        )
    return dict(sorted(choices.items(), key=lambda item: -item[1].cost))

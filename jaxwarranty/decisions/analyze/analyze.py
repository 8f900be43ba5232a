"""From an export to the cost still to pay, with the evidence for it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxwarranty.decisions.analyze import remarks, words
from jaxwarranty.decisions.analyze.alerts import find_alerts
from jaxwarranty.decisions.analyze.chosen import Chosen, fit_chosen
from jaxwarranty.decisions.analyze.drift import Drift
from jaxwarranty.decisions.analyze.outlook import by_repair_date
from jaxwarranty.decisions.analyze.repairs import advise_repairs, checked_prices
from jaxwarranty.decisions.analyze.result import Analysis, Choice
from jaxwarranty.decisions.analyze.screen import PartScreen, screen
from jaxwarranty.decisions.analyze.seasons import YEAR
from jaxwarranty.decisions.analyze.terms import Terms, terms_of
from jaxwarranty.decisions.analyze.trials import HORIZON, run_trials, usual_cuts
from jaxwarranty.decisions.analyze.widen import Factors, expected_by_part, price_factors, widened
from jaxwarranty.decisions.forecast.forecast import forecast
from jaxwarranty.decisions.forecast.result import Forecast
from jaxwarranty.decisions.forecast.schedule import nearest_calendar_period, schedule_of
from jaxwarranty.errors import Remark
from jaxwarranty.fitting.claims import Claims
from jaxwarranty.fitting.uncertainty import normal_score
from jaxwarranty.model.coverage import Coverage, Interval
from jaxwarranty.model.part import whole_number
from jaxwarranty.runtime.threads import side_by_side

_DRAWS = 2000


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
) -> Analysis:
    """Choose a model for each part, test it on the past, and forecast all that is still to pay.

    Args:
        claims: the failures and the units sold, as `read_claims` gives them.
        coverage: an `Interval` or a `Rectangle`. Without one, every failure counts.
        counting: "all-claims" or "first-failures"; by default the second only if no unit was
            watched after a failure.
        period, periods: as for `forecast`; by default, until the last cover ends.
        lag: as for `fit`.
        prices: what a full renewal costs beyond a minimal repair, for all parts or for each.
        confidence: of the intervals, and of the reserve.
        progress: is called with a few words as each step begins.

    Raises:
        FitError: the data hold no failures.
    """
    normal_score(confidence)
    random = np.random.default_rng(seed := whole_number("seed", seed, 0, 2**64 - 1))
    progress = progress or (lambda _: None)
    terms = terms_of(claims, coverage, counting, lag)
    ledger, reach = terms.ledger, _reach(terms, period, periods)
    checked_prices(prices, ledger.parts)

    progress("Weighing the models of each part")
    parts = dict(zip(ledger.parts, screen(ledger, reach.ahead), strict=True))
    seasonal = any(part.season for part in parts.values())
    tested, drift = run_trials(ledger, usual_cuts(ledger), HORIZON, seasonal, random, progress)
    progress("Fitting the chosen model to every unit")
    chosen = fit_chosen(terms, parts)
    warranty = chosen.warranty(reach.coverage, terms.repeats)
    progress("Forecasting")
    settings: dict[str, Any] = {
        "counting": "first-failures" if ledger.single else "all-claims",
        "period": reach.period,
        "periods": reach.periods,
        "confidence": confidence,
    }
    with side_by_side() as start:  # The advice mostly compiles, which another core can do.
        advice = start(lambda: advise_repairs(chosen.weighed, reach.coverage, prices))
        found = forecast(
            warranty,
            terms.claims,
            reported_outside=ledger.watched != ledger.limits,
            seed=seed,
            delays=terms.delays,
            **settings,
        )
        if found.outcomes is not None:
            found = _with_doubts(found, terms, chosen, parts, drift, random)
        progress("Looking for alerts, and pricing the repairs")
        alerts, repairs = find_alerts(claims, terms.coverage, terms.delays), advice()
    found = replace(
        found, notes=tuple(x for x in found.notes if Remark.of(x).code != "chance-alone")
    )
    notes, warnings = remarks.about_fit(chosen.fit, seasonal)
    warnings += [*terms.warnings, *reach.warnings, *chosen.warnings]
    warnings += [*remarks.about_forecast(found, tested, list(parts.values())), *found.warnings]
    return Analysis(
        forecast=found,
        components=_choices(terms, chosen, parts, found),
        backtest=tested,
        alerts=alerts,
        repairs=repairs,
        reasons=tuple(words.fleet_reasons(terms, chosen, list(parts.values()))),
        warnings=tuple(dict.fromkeys(warnings)),
        notes=tuple(dict.fromkeys((*notes, *ledger.notes, *found.notes))),
        warranty=warranty,
        fit=chosen.fit,
        claims=terms.claims,
        coverage=terms.coverage,
        priced=any(own.cost is not None for own in chosen.fit.components.values()),
        settings={key: value for key, value in settings.items() if value is not None},
    )


class _Reach(NamedTuple):
    """What is forecast. Where no cover was given, one stands in that outlasts the periods."""

    coverage: Coverage
    period: float | str | None
    periods: int | None
    ahead: float
    warnings: list[str]


def _reach(terms: Terms, period: Any, periods: Any) -> _Reach:
    claims, ledger, cover, warnings = terms.claims, terms.ledger, terms.coverage, []
    if cover is not None and period is None and periods is None:
        period = nearest_calendar_period([cover], claims)
    if cover is None and periods is None:
        if period is None:
            dated = claims.export_date is not None and claims.age_unit is not None
            period = "month" if dated else float(f"{ledger.oldest / 24:.1g}")
        periods = {"quarter": 4, "year": 1}.get(period, 12) if isinstance(period, str) else 12
        warnings.append(
            Remark(
                "no-age-limit",
                "There is no age limit, so the figures are for all failures, and only up to the "
                "last period's end. Give the warranty's limit (--age-limit), or how far to look "
                "(--period and --periods).",
            )
        )
    schedule = schedule_of([cover or Interval(1.0)], claims, None, period, periods, "start")
    ahead = float(schedule.edges[-1]) if periods else ledger.limits[0]
    if cover is None:
        cover = Interval(float(f"{1.1 * (claims.age.max() + ahead):.2g}"))
    return _Reach(cover, period, periods, ahead, warnings)


def _with_doubts(
    found: Forecast,
    terms: Terms,
    chosen: Chosen,
    parts: dict[str, PartScreen],
    drift: Drift,
    random: np.random.Generator,
) -> Forecast:
    assert found.outcomes is not None
    ledger, names, ends = terms.ledger, list(found.components) or [""], found.ends
    # Without dates, nothing ties age to the calendar, so the whole forecast counts as a year.
    years = ends / ends[-1] if terms.claims.export_date is None else ends * ledger.days / YEAR
    waited = 0.0 if ledger.reporting is None else float(ledger.reporting.quantile(0.9))
    days = np.r_[-waited, 0, ends] * ledger.days
    waves = [
        own.mean_over(days) if (own := parts[n].season) else np.ones(days.size - 1) for n in names
    ]
    # In both, the unreported claims come first in time but have the last slot.
    factors = Factors(
        np.roll(waves, -1, axis=1),
        np.roll(drift.factors(np.r_[0, years], len(found.outcomes.claims), random), -1, axis=1),
        price_factors(chosen.fit, names, ends, _DRAWS, random),
    )
    outlook = by_repair_date([parts[name] for name in names], ends, _DRAWS, random)
    most = ledger.size.sum() - ledger.failures.weight.sum() if ledger.single else np.inf
    return widened(found, outlook, factors, most, random)


def _choices(
    terms: Terms,
    chosen: Chosen,
    parts: dict[str, PartScreen],
    found: Forecast,
) -> dict[str, Choice]:
    choices, (claims, costs) = {}, expected_by_part(found).sum(axis=2).tolist()
    for name, count, cost in zip(found.components or [""], claims, costs, strict=True):
        part, fitted = parts[name], chosen.fit.components[name]
        known, lives = part.failures, [own.life.name for own in part.candidates]
        choices[name] = Choice(
            parts=terms.members[name],
            known_claims=float(known.weight.sum()),
            known_cost=float(np.nansum(known.weight * (known.amount if fitted.cost else 1.0))),
            claims=count,
            cost=cost,
            share=cost / (sum(costs) or 1.0),
            family=lives[0],
            weights=dict(zip(lives, part.weights.round(4).tolist(), strict=True)),
            effects={own.column.name: own.column.kind for own in part.effects},
            summary=words.summary_of(part, fitted),
            reason=words.reason_of(part, fitted, terms.repeats),
        )
    return dict(sorted(choices.items(), key=lambda item: -item[1].cost))

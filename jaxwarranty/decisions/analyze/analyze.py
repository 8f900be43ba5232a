"""From an export to the cost still to pay, with the evidence for it."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from jaxwarranty.decisions.analyze import close, production, words
from jaxwarranty.decisions.analyze.backtest import Past
from jaxwarranty.decisions.analyze.covers import check_cover_options
from jaxwarranty.decisions.analyze.drift import Drifts
from jaxwarranty.decisions.analyze.excess import alerts_of
from jaxwarranty.decisions.analyze.exposure import CELL_ERROR
from jaxwarranty.decisions.analyze.findings import changes_of, evidence_of
from jaxwarranty.decisions.analyze.histories import effects_of
from jaxwarranty.decisions.analyze.outlook import Outlook, expected_by_part, outlook_of
from jaxwarranty.decisions.analyze.production import Current
from jaxwarranty.decisions.analyze.repairs import advise_parts, advise_repairs, checked_prices
from jaxwarranty.decisions.analyze.result import Analysis, Choice, Later
from jaxwarranty.decisions.analyze.stated import stated_changes
from jaxwarranty.decisions.analyze.terms import Options, has_failures, horizon_of, terms_of
from jaxwarranty.decisions.analyze.weibayes import upper_bound
from jaxwarranty.decisions.draws import check_confidence
from jaxwarranty.decisions.forecast.figures import Figures, forecast_of
from jaxwarranty.decisions.forecast.moments import spans
from jaxwarranty.decisions.forecast.result import Forecast
from jaxwarranty.errors import InputError, Remark
from jaxwarranty.fitting.claims import Claims
from jaxwarranty.fitting.export import of_repaired_units
from jaxwarranty.fitting.rows import rows_of
from jaxwarranty.model.coverage import Coverage
from jaxwarranty.model.part import whole_number
from jaxwarranty.model.system import Insured
from jaxwarranty.runtime.blas import one_blas_thread
from jaxwarranty.runtime.threads import side_by_side
from jaxwarranty.solvers.result import Status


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
    covers: Mapping[str, Coverage] | None = None,
    since: Any = None,
    inflation: float | None = None,
    discount_rate: float | None = None,
    shape: float | None = None,
) -> Analysis:
    """Choose a model for each part, test it on the past, and forecast all that is still to pay.

    Args:
        claims: the failures and the units sold, as `read_claims` gives them.
        coverage: an `Interval` or a `Rectangle`. Without one, every failure counts. Units that have
            their own `age_limit` or `usage_limit` keep it.
        counting: "all-claims" or "first-failures"; by default the second only if no unit was
            watched after a failure.
        period, periods: as for `forecast`; by default, until the last cover ends.
        lag: as for `fit`; or a function that gives it from the claims known on a day.
        prices: what a full renewal costs beyond a minimal repair, for all parts or for each.
        confidence: of the intervals, and of the reserve.
        progress: is called with a few words as each step begins.
        as_of: a date, such as "2024-12-31". The answer is then that of an export made on that day.
        covers: by part, limits of its own that hold for all units.
        since: a date from which to roll the best estimate forward.
        inflation, discount_rate: a year, such as 0.04. By default prices follow any trend that the
            amounts show, and nothing is discounted.
        shape: the Weibull shape to take if nothing has failed yet.

    Raises:
        FitError: the data hold no failures, and no `shape` is given.
    """
    check_confidence(confidence)
    seed = whole_number("seed", seed, 0, 2**64 - 1)
    progress = progress or (lambda _: None)
    if shape is not None:
        if has_failures(rows_of(claims)) or any(x is not None for x in (as_of, since, covers)):
            raise InputError(
                "shape is for data with no failures, and takes no as_of, since or covers"
            )
        return upper_bound(claims, coverage, shape, period, periods, confidence, seed)
    options = Options(coverage, counting, lag, covers, inflation, discount_rate)
    terms = terms_of(claims, options, as_of)
    check_cover_options(claims, covers)
    horizon = horizon_of(terms, period, periods)
    checked_prices(prices, terms.ledger.parts)
    past = Past(terms, seed, progress)
    opening = None if since is None else close.opening_terms(past, since, periods)

    progress("Weighing the models of each part")
    with one_blas_thread(), side_by_side() as start:
        raw = outlook_of(terms, horizon, seed)
        tested, drifts = past.backtest(raw)
        outlook = drifts.leaned(raw)
        today = production.production_of(raw, outlook)
        parts = production.current_parts(outlook, today)
        current = production.insured(outlook, parts)
        advice = start(lambda: _advice(outlook, parts, prices))  # It mostly compiles.
        progress("Forecasting, and checking the model")
        forecast = _forecast(outlook, current, drifts, confidence)
        components = _choices(outlook, current, forecast)
        shares = [components[name].share for name in terms.ledger.parts]
        unseen = float(words.unseen_shares(outlook) @ shares)
        evidence, misfits = evidence_of(outlook)
        notes, warnings = words.about_data(outlook)
        if not outlook.by_counts:
            told, misfits = words.about_fit(outlook.chosen.fit)
            evidence = evidence._replace(comparisons=outlook.chosen.fit.checks.comparisons)
            notes, misfits = [*notes, *told], [*misfits, *outlook.chosen.warnings]
        warnings = [*misfits, *warnings, *words.about_forecast(outlook, forecast, tested, unseen)]
        settings = {
            "counting": terms.counting,
            "period": horizon.period,
            "periods": horizon.periods,
        }
        data = {"as_of": as_of and str(terms.given.export_date), "repaired_units": terms.unlinked}
        progress("Looking for alerts, and pricing the repairs")
        return Analysis(
            forecast=forecast,
            components=components,
            backtest=tested,
            alerts=alerts_of(outlook),
            reasons=tuple(words.fleet_reasons(outlook, drifts, unseen)),
            warnings=tuple(dict.fromkeys([*warnings, *forecast.warnings])),
            notes=tuple(dict.fromkeys((*notes, *forecast.notes))),
            claims=terms.claims,
            coverage=terms.coverage,
            priced=any(amounts.usual for amounts in outlook.amounts),
            current=current,
            warranty=cast(Any, Later(lambda: outlook.chosen.warranty)),
            fit=cast(Any, Later(lambda: outlook.chosen.fit)),
            _saved=partial(_saved, outlook, parts, current, today, tested.drift),
            settings={key: x for key, x in settings.items() if x is not None}
            | {"confidence": confidence},
            data={key: value for key, value in data.items() if value},
            delays=terms.delays,
            changes=changes_of(outlook),
            accrual=production.accrual_of(outlook, today, drifts, confidence),
            roll_forward=opening and close.roll_forward(past, outlook, opening),
            reconciliation=close.reconciliation(claims, terms),
            spares=close.spares_of(outlook, drifts, confidence),
            evidence=evidence,
            unseen_share=unseen,
            assumptions=words.assumptions_of(outlook),
            repairs=advice(),
        )


def _advice(outlook: Outlook, parts: list[Current], prices: Any) -> tuple[Any, ...]:
    if outlook.by_counts:
        return advise_parts(production.repaired_parts(outlook, parts), prices)
    return advise_repairs(outlook.chosen.fit, outlook.horizon.coverage, prices)


def _saved(
    outlook: Outlook,
    parts: list[Current],
    current: Insured,
    today: production.Production,
    drift: float,
) -> dict[str, Any]:
    """What a study holds beside the warranty: which unit that is, and its `fit` and `forecast`."""
    if not outlook.by_counts:
        describes = "This study describes an average unit of the fleet."
        return {"describes": describes, "fit": outlook.chosen.fit.uncertainty, "forecast": {}}
    ledger = outlook.terms.ledger
    describes = "This study describes a unit of current production"
    if today.shares.size > 1:
        terms = words.cover_words(production.unit_limits(outlook)[today.cover], ledger.age_unit)
        market = production.market_of(outlook, today.cover)
        describes += f", under its commonest terms: {terms}" + f" ({market})" * bool(market)
    forecast: dict[str, Any] = {"covers": own} if (own := list(outlook.terms.covers.parts)) else {}
    forecast["changes"] = stated_changes(outlook, parts, current, drift)
    uncertainty = production.uncertainty_of(outlook, parts)
    return {"describes": f"{describes}.", "fit": uncertainty, "forecast": forecast}


def _forecast(outlook: Outlook, current: Insured, drifts: Drifts, confidence: float) -> Forecast:
    schedule = outlook.horizon.schedule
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
    forecast = replace(
        forecast_of(figures, current, schedule, confidence),
        method="counts",
        notes=schedule.notes,
        _function=partial(_expected_for, outlook, expected.sum(axis=1)),
    )
    if outlook.by_counts:
        return forecast
    source = outlook.by_histories
    if source.outcomes is None:
        return source
    warnings = of_repaired_units(source.warnings) if outlook.terms.unlinked else source.warnings
    told = tuple(note for note in source.notes if Remark.of(note).code != "chance-alone")
    return replace(
        forecast, method=source.method, exact=source.exact, notes=told, warnings=warnings
    )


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


def _choices(outlook: Outlook, current: Insured, forecast: Forecast) -> dict[str, Choice]:
    choices = {}
    claims, costs = expected_by_part(forecast).sum(axis=2).tolist()
    for index, (part, amounts) in enumerate(zip(outlook.parts, outlook.amounts, strict=True)):
        known, warranty = part.tally.all_failures, current.components[part.name]
        known = known.take(known.covered)
        choices[part.name] = Choice(
            parts=outlook.terms.members[part.name],
            known_claims=float(known.weight.sum()),
            known_cost=float(np.nansum(known.weight * (known.amount if amounts.usual else 1.0))),
            claims=claims[index],
            cost=costs[index],
            share=costs[index] / (sum(costs) or 1.0),
            family=part.best.life.name,
            weights={name: round(weight, 4) for name, weight in part.lives.items()},
            effects=effects_of(part),
            summary=words.summary_of(part, warranty),
            reason=words.reason_of(outlook, index, warranty),
            recovery=costs[index] * amounts.recovered,
        )
    return dict(sorted(choices.items(), key=lambda item: -item[1].cost))

"""Forecasts from earlier days, with what was known then, against what followed."""

from collections.abc import Callable

import numpy as np

from jaxwarranty.decisions.analyze.drift import Drift, Miss
from jaxwarranty.decisions.analyze.ledger import Failures, Ledger
from jaxwarranty.decisions.analyze.outlook import by_report_date
from jaxwarranty.decisions.analyze.result import Backtest, Trial
from jaxwarranty.decisions.analyze.screen import PartScreen, screen
from jaxwarranty.decisions.analyze.seasons import YEAR, repairs_between
from jaxwarranty.fitting.claims import DAYS_IN

CUTS, FEWEST_KNOWN = 6, 10
"""The cuts fall in the last three quarters of the history, where so many claims were known."""
HORIZON = 365
"""Days."""
_DRAWS, _FUTURES = 300, 3000


def usual_cuts(ledger: Ledger) -> list[np.datetime64]:
    """Evenly spaced, in whole months before the export."""
    if ledger.today is None:
        return []
    step = max(round(0.75 * ledger.history / DAYS_IN["months"] / CUTS), 1)
    month = (ledger.today + 1).astype("M8[M]")
    into = ledger.today + 1 - month.astype("M8[D]")
    return [(month - step * k).astype("M8[D]") + into - 1 for k in range(CUTS, 0, -1)]


def run_trials(
    ledger: Ledger,
    cuts: list[np.datetime64],
    horizon: int,
    seasonal: bool,
    random: np.random.Generator,
    progress: Callable[[str], None],
) -> tuple[Backtest, Drift]:
    """`cuts` are in order. One at which too little was known is passed over.

    If the whole history is `seasonal`, a forecast made too early to know it tells nothing of drift.
    """
    trials, misses, today = [], [], ledger.today
    for cut, following in zip(cuts, [*cuts[1:], today], strict=False):
        ago, gap = (int(np.asarray(day - cut).astype(int)) for day in (today, following))
        if ledger.failures.weight[ledger.failures.reported >= ago].sum() < FEWEST_KNOWN:
            continue
        progress(f"Forecasting from {cut}")
        days = min(horizon, ago)
        trial, error, variance = _trial(ledger, ago, days, random)
        if trial.claims > 0:
            trials.append(trial)
            if not seasonal or ledger.history - ago >= 2 * YEAR:
                misses.append(Miss(error, variance, days / YEAR, min(gap / days, 1.0) ** 0.5))
    drift = Drift.after(misses)
    message = _message(ledger, trials, drift)
    if blind := len(trials) - len(misses):
        message += f" That leaves out the first {blind}, made before the seasons could be seen."
    return Backtest(tuple(trials), drift.size, message), drift


def _trial(
    ledger: Ledger, ago: int, days: int, random: np.random.Generator
) -> tuple[Trial, float, float]:
    """With the log error of the cost, and its variance under the model."""
    then, every = ledger.before(ago), ledger.failures
    parts = screen(then, days / ledger.days)
    outlook = by_report_date(parts, days / ledger.days, _DRAWS, random)
    expected, futures = np.zeros(2), np.zeros((2, _FUTURES))
    for index, part in enumerate(parts):
        if not part.failures.age.size:  # Nothing was known of this part, so nothing is forecast.
            continue
        factor = _by_season(part, days)
        means = np.resize(factor * outlook.drawn[:, index, 0], _FUTURES).clip(0, 1e12)
        if (extra := part.dispersion - 1) > 0:
            means = random.gamma(means / extra, extra)
        counts, (price, scatter) = random.poisson(means), _price(part.failures)
        paid = random.gamma(counts / scatter, scatter) if scatter else counts
        paid = paid * np.exp(random.normal(0, (scatter / part.failures.age.size) ** 0.5, _FUTURES))
        expected += factor * outlook.centre[index, 0] * np.array([1, price])
        futures += [counts, price * paid]

    came = (every.reported < ago) & (every.reported >= ago - days) & (then.size > 0)[every.cohort]
    prices = np.array([_price(every.take(every.part == i))[0] for i in range(len(parts))])
    amounts = np.where(np.isnan(every.amount), prices[every.part], every.amount)
    actual = every.weight[came].sum(), every.weight[came] @ amounts[came]
    low, high = np.quantile(futures, [0.025, 0.975], axis=1, method="inverted_cdf")
    assert then.today is not None
    trial = Trial(
        str(then.today),
        str(then.today + days),
        float(then.failures.weight.sum()),
        *(float(x[kind]) for kind in (0, 1) for x in (actual, expected, low, high)),
    )
    half_claim = 0.5 * expected[1] / max(expected[0], 1e-300) + 1e-100
    # Quantiles, because rival lives give the futures long tails.
    below, middle, above = np.log(np.quantile(futures[1], [0.025, 0.5, 0.975]) + half_claim)
    error = np.log(max(actual[1], 0) + half_claim) - middle
    deviation = (above - middle if error > 0 else middle - below) / 1.96
    return trial, float(error), float(deviation**2)


def _by_season(part: PartScreen, days: int) -> float:
    """The season's mean factor on the repairs whose reports arrive within so many days."""
    if part.season is None:
        return 1.0
    ledger, edges = part.ledger, np.linspace(-YEAR, days, 100)
    ago, lag = -(edges[1:] + edges[:-1]) / 2 / ledger.days, ledger.reporting
    arriving = ago < 0 if lag is None else lag.cdf(ago + days / ledger.days) - lag.cdf(ago)
    weights = repairs_between(part, edges) * arriving + 1e-100
    return float(np.average(part.season.mean_over(edges), weights=weights))


def _price(failures: Failures) -> tuple[float, float]:
    """The mean amount and its relative variance; 1 and 0 if there are no amounts."""
    own = failures.take(~np.isnan(failures.amount))
    if not own.age.size:
        return 1.0, 0.0
    if (mean := float(np.average(own.amount, weights=own.weight))) <= 0:
        return 0.0, 0.0
    return mean, float(np.average((own.amount / mean - 1) ** 2, weights=own.weight))


def _message(ledger: Ledger, trials: list[Trial], drift: Drift) -> str:
    if not trials:
        why = "have no dates" if ledger.today is None else "are too young or too few"
        return (
            f"The data {why} for a back-test, so the intervals allow for the default drift, "
            f"{drift.size:.0%} of a year's claims."
        )
    held, many = sum(trial.held for trial in trials), len(trials) > 1
    error = np.median([abs(trial.claims / max(trial.actual_claims, 1) - 1) for trial in trials])
    return (
        f"Of {len(trials)} forecast{'s' * many} from earlier dates, {held} held the claims that "
        f"followed within the model's own 95% interval; the typical miss was {error:.0%}. The "
        f"intervals allow for a further drift of {drift.size:.0%} of a year's claims."
    )

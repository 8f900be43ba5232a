"""An analysis of a fleet in which nothing has failed yet, given a Weibull shape β (Weibayes).

With no failure in Σ tᵝ, the rate scale^−β is below −ln(1 − confidence) / Σ tᵝ with that confidence.
That is the quantile of an exponential law, whose mean gives the best estimate.
"""

from typing import Any, NoReturn, cast

import numpy as np

from jaxwarranty.decisions.analyze.covers import covers_of
from jaxwarranty.decisions.analyze.result import Analysis, Backtest, Choice, Later
from jaxwarranty.decisions.forecast.forecast import forecast
from jaxwarranty.errors import InputError, Remark
from jaxwarranty.fitting.claims import Claims
from jaxwarranty.fitting.errors import FitError
from jaxwarranty.fitting.rows import rows_of
from jaxwarranty.fitting.uncertainty import Sample, Uncertainty
from jaxwarranty.model.coverage import Interval
from jaxwarranty.model.lifetimes.distributions import Weibull
from jaxwarranty.model.warranty import Warranty

_DRAWS = 1000


def upper_bound(
    claims: Claims,
    coverage: Any,
    shape: Any,
    period: Any,
    periods: Any,
    confidence: float,
    seed: int,
) -> Analysis:
    if isinstance(shape, bool) or not isinstance(shape, int | float) or not 0.1 <= shape <= 20:
        raise InputError(f"shape must be a number from 0.1 to 20, not {shape!r}")
    rows = rows_of(claims)
    covers, warnings = covers_of(rows, coverage, None)
    if covers.common is None or covers.vary(claims):
        raise InputError("with no failures, give one age limit for all units (--age-limit)")
    cover = Interval(float(covers.common.limits[0]))
    ages = np.minimum([rows.age, rows.entry], cover.age)
    if not (run := rows.weight @ (ages[0] ** shape - ages[1] ** shape)) > 0:
        raise InputError("no unit has run under cover yet, so nothing bounds its failures")
    scale, least = (run / np.array([1, -np.log1p(-confidence)])) ** (1 / shape)
    rates = -np.log(np.random.default_rng(seed).permutation((np.arange(_DRAWS) + 0.5) / _DRAWS))
    scales, paths = (run / rates[:, None]) ** (1 / shape), ("lifetime.scale",)
    sample = Sample(paths, np.array([scale]), lambda: (scales, ()))
    uncertainty = Uncertainty(paths, np.array([[(scale * np.log(scales).std()) ** 2]]), (sample,))
    model = Warranty(Weibull(float(scale), float(shape)), cover)
    settings = {"counting": "first-failures", "period": period, "periods": periods}
    settings = {key: x for key, x in settings.items() if x is not None} | {"confidence": confidence}
    ahead = forecast(model, claims, uncertainty=uncertainty, seed=seed, **settings)
    text = (
        f"Nothing has failed yet, so the figures are a bound for the shape {shape:g}: with "
        f"{confidence:.0%} confidence the Weibull scale is above {least:,.4g}, and at most "
        f"{ahead.reserve:,.0f} claims are to come. The best estimate takes a first failure as due."
    )
    count, reason = ahead.outstanding.claims, "Its shape is given, and its scale is only bounded."
    choice = Choice(
        (), 0.0, 0.0, count, count, 1.0, "weibull", {"weibull": 1.0}, {}, "Weibayes", reason
    )
    return Analysis(
        forecast=ahead,
        components={"": choice},
        backtest=Backtest((), 0.0, "With no failures there is nothing to back-test."),
        alerts=(),
        repairs=(),
        reasons=(),
        warnings=(Remark("no-failures-yet", text, scale=least), *claims.warnings, *warnings),
        notes=(*claims.notes, *ahead.notes),
        claims=claims,
        coverage=cover,
        priced=False,
        current=model,
        warranty=model,
        fit=cast(Any, Later(_no_fit)),
        _saved=lambda: {"describes": text, "fit": uncertainty, "forecast": {}},
        settings=settings,
    )


def _no_fit() -> NoReturn:
    raise FitError("the data hold no failures, so nothing was fitted; the model is in `warranty`")

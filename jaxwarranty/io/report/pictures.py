"""A report's pictures. Each is drawn as soon as its figures are known."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from jaxwarranty.decisions.components import split_path
from jaxwarranty.decisions.optimize.optimize import Optimum
from jaxwarranty.errors import InputError
from jaxwarranty.io import plots
from jaxwarranty.io.report.findings import CURRENT, Findings
from jaxwarranty.io.report.fleet import check_pictures
from jaxwarranty.io.report.rendering import picture
from jaxwarranty.io.study.study import Study, reporting_limits
from jaxwarranty.model.paths import entries
from jaxwarranty.runtime.threads import Start
from jaxwarranty.solvers.result import Status

_FORECAST_HEIGHT = 3.2


class Pictures:
    """Each `of_…` method starts the drawings of one step. `age`, `usage` and `time` name axes."""

    def __init__(self, start: Start, age: str, usage: str, time: str) -> None:
        self.start, self.age, self.usage, self.time = start, age, usage, time
        self.drawings: dict[str, Callable[[], str]] = {}
        self.of_the_checks: Callable[[], dict[str, str]] = dict

    def _draw(self, section: str, *arguments: Any, **options: Any) -> None:
        self.drawings[section] = self.start(lambda: picture(*arguments, **options))

    def of_data(self, found: Findings) -> None:
        study = found.study
        if checks := found.checks:
            self.of_the_checks = self.start(lambda: check_pictures(checks, self.age))
        if study.claims is None:
            found.left_out["probability"] = "the study has no data"
        elif _first_lives_are_hidden(study):
            found.left_out["probability"] = (
                "services or an earlier cover hide the lives of new units"
            )
        else:
            single = "" in study.warranty.components
            model = study.warranty.lifetime if single else study.warranty
            data = plots.plot_probability, study.claims, model
            limits = reporting_limits(study, study.claims)[0]
            self._draw("probability", *data, coverage=limits, name=self.age)
            if single and model.axes > 1:
                self._draw("usage", *data, axis=1, coverage=limits, name=self.usage)

    def of_options(self, found: Findings) -> None:
        if count := len((today := found.options[CURRENT].result).components):
            height = 0.9 + 0.42 * min(count, 10)
            self._draw("components", plots.plot_components, today, height=height)
        if found.chosen.simulated:
            found.left_out["claims"] = "this repair can only be simulated"
        else:
            names = {"age": self.age, "usage": self.usage}
            self._draw("claims", plots.plot_claims, found.chosen.warranty, **names)
        if found.optimum and (bounds := _drawable(found.study.bounds, found.optimum)):
            self._draw("cost", plots.plot_cost, found.optimum, bounds)
        options, height = found.options, 1 + 0.55 * len(found.options)
        self._draw("strategies", plots.plot_strategies, options, chosen=found.choice, height=height)

    def of_policy(self, found: Findings) -> None:
        if found.policy:
            self._draw("policy", plots.plot_policy, found.policy, age=self.age)

    def of_forecast(self, found: Findings) -> None:
        if found.forecast and found.forecast.status >= Status.DIVERGES:
            found.left_out["forecast"] = found.forecast.message
        elif found.forecast:
            self.drawings["forecast"] = self.start(lambda: _forecast_picture(found, self.time))
            options = {"what": "cumulative_cost", "time": self.time, "height": _FORECAST_HEIGHT}
            self._draw("reserve", plots.plot_forecast, found.forecast, **options)

    def of_sensitivity(self, found: Findings) -> None:
        if found.sensitivity:
            model = found.study.warranty
            self._draw("sensitivity", plots.plot_sensitivity, found.sensitivity, model=model)

    def finished(self, found: Findings) -> dict[str, str]:
        """By section. One that cannot be drawn leaves its reason."""
        pictures = self.of_the_checks()
        for section, drawing in self.drawings.items():
            with found.attempt(section):
                pictures[section] = drawing()
        found.left_out = dict(sorted(found.left_out.items()))  # whichever job was first
        return pictures


def _first_lives_are_hidden(study: Study) -> bool:
    """Whether the first failures in the data follow another law than the lifetime's."""
    parts, had = study.warranty.components.values(), study.tables["data"].get("maintenance", True)
    return any(own.coverage.after or (had and own.maintenance) for own in parts)


def _drawable(bounds: dict[str, Any], best: Optimum) -> dict[str, Any]:
    """Without the number of services, and without the numbers of a schedule that was dropped."""
    paths = [path for path, _, _ in entries(best.warranty)]
    starts = [f"{x}." for path in paths for x in (path, split_path(path)[1])]
    return {x: ends for x, ends in bounds.items() if any(y.startswith(f"{x}.") for y in starts)}


def _forecast_picture(found: Findings, time: str) -> str:
    study = found.study
    # Given ages and planned sales are another fleet than that of the past claims.
    if study.claims is not None and not {"ages", "sales"} & set(study.tables.get("forecast", ())):
        lag = study.delays.reporting if study.delays else None
        with suppress(InputError):
            return picture(
                plots.plot_history, study.claims, found.forecast, lag=lag, height=_FORECAST_HEIGHT
            )
    return picture(plots.plot_forecast, found.forecast, time=time, height=_FORECAST_HEIGHT)

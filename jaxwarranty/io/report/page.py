"""One self-contained HTML page about a study."""

import math
import os
import re
from collections import defaultdict
from collections.abc import Callable

from jaxwarranty.decisions.components import cost_shares, is_a_setting, split_path, upkeep_of
from jaxwarranty.decisions.optimize.optimize import Optimum
from jaxwarranty.decisions.sensitivity import tied_copies
from jaxwarranty.io import words
from jaxwarranty.io.claims.names import time_unit
from jaxwarranty.io.files import check_writable, note_input, write_whole
from jaxwarranty.io.report.find import find
from jaxwarranty.io.report.findings import CURRENT, Findings
from jaxwarranty.io.report.pictures import Pictures
from jaxwarranty.io.report.rendering import render, styled
from jaxwarranty.io.report.terms import model_words, service_words
from jaxwarranty.io.study.study import Study, naming, read_study
from jaxwarranty.model.paths import entries
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.runtime.threads import side_by_side
from jaxwarranty.solvers.result import Status

_IN_WORDS = re.compile(r"repair\.|maintenance\.(?!cost\.)")
"""The numbers that the advice on repairs and services states already."""


def report(
    study: Study | str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    policy: bool = True,
    progress: Callable[[str], None] = lambda step: None,
) -> Findings:
    """Write a page for a manager: the recommended repairs, the reserve, and the evidence.

    `policy=False` skips the best policy, the slowest part. `progress` is told each step's name.
    For example: `jw.report("study.toml", "study.html").forecast.reserve`.
    """
    study = study if isinstance(study, Study) else read_study(study)
    note_input(*study.files)
    check_writable(output)
    with naming(study.path), styled(), side_by_side() as start:
        found = find(study, policy, progress, pictures := Pictures(start, *_axes(study)))
        progress("Drawing")
        page = _page(found, pictures.finished(found))
    write_whole(output, page)
    return found


def recommendation(found: Findings) -> str:
    """The page's first sentence."""
    chosen, given = found.chosen, found.study.warranty
    if chosen.result.status >= Status.DIVERGES or math.isnan(chosen.result.cost):
        return "No strategy can be recommended: none that was tried has a finite, known cost."
    advice = words.instructions(chosen.warranty)
    if found.choice == CURRENT and given.competes:
        return "The first failure ends a unit, so there is no repair to choose."
    if found.choice == CURRENT:
        return f"Keep the current repairs. {advice}."
    before = {path: value for path, value, _ in entries(given)}
    if found.optimum is None or chosen.warranty is not found.optimum.warranty:
        return f"Switch to “{found.choice}”. {advice}."
    values = {path: value for path, value, _ in entries(chosen.warranty)}
    others = [
        f" Set the {words.parameter_name(name, given)} to {words.amount(values[path])}."
        for name, (path, *_) in tied_copies(values, None).items()
        if not _IN_WORDS.match(split_path(path)[1]) and values[path] != before[path]
    ]
    return f"{advice}.{_new_services(found)}{''.join(others)}"


def _new_services(found: Findings) -> str:
    """A sentence for each schedule that the recommendation changes."""
    given, axes = found.study.warranty.components, _axes(found.study)

    def advice(name: str, own: Warranty) -> str:
        if own.maintenance == given[name].maintenance:
            return ""
        if own.maintenance is None:
            return "no services"
        return f"service {service_words(own.maintenance, *axes[:2])}"

    parts = found.chosen.warranty.components
    groups = _grouped({name: advice(name, own) for name, own in parts.items()})
    return "".join(
        f" For {words.listed(names)}: {text}." if any(names) else f" {text[0].upper()}{text[1:]}."
        for text, names in groups.items()
        if text
    )


def _cheapest_values(best: Optimum) -> str:
    """Where the search of one warranty ended."""
    said = []
    for path, value in best.best.items():
        if path == "repair.degree" and isinstance(value, tuple) and len(value) > 1:
            names = [words.parameter_name(f"{path}.{axis}") for axis in range(len(value))]
            said.append(
                ", ".join(f"{x} {words.amount(y, 2)}" for x, y in zip(names, value, strict=True))
            )
        elif path in ("maintenance.age", "maintenance.usage"):
            said.append(f"{words.parameter_name(path)} {words.amount(words.rounded_up(value))}")
        else:
            said.append(f"{words.parameter_name(path)} {words.amount(value, 2) or 'none'}")
    return "; ".join(said)


def _grouped(descriptions: dict[str, str]) -> dict[str, list[str]]:
    """The names of the components that have each description, the commonest first."""
    groups = defaultdict(list)
    for name, description in descriptions.items():
        groups[description].append(name)
    return dict(sorted(groups.items(), key=lambda group: -len(group[1])))


def _covers(study: Study, age: str, usage: str) -> str:
    parts = study.warranty.components.items()
    covers = {name: words.cover_words(own.coverage, age, usage) for name, own in parts}
    (usual, _), *rest = _grouped(covers).items()
    return "; ".join([usual, *(f"for {words.listed(names)}, {cover}" for cover, names in rest)])


def _inputs(study: Study) -> list[tuple[str, float, tuple[float, float] | None]]:
    """Each number's name, value and interval. One that the components share is listed once."""
    model, uncertainty = study.warranty, study.uncertainty
    values = {path: value for path, value, _ in entries(model)}
    intervals = uncertainty.intervals(model) if uncertainty else {}
    return [
        (words.parameter_name(name, model), values[path], intervals.get(path))
        for name, (path, *_) in tied_copies(values, uncertainty).items()
        if values[path] or path in intervals or split_path(path)[1].startswith("repair")
        if path.endswith("nominal_rate") or not is_a_setting(path)
    ]


def _axes(study: Study) -> tuple[str, str, str]:
    """The names of age, of usage and of time ahead, each with its unit if the study gives one."""
    data = study.tables.get("data", {})

    def with_unit(name: str, *keys: str) -> str:
        told = [data[key] for key in keys if isinstance(data.get(key), str)]
        if not told or told[0].lower() in ("age", "usage", "none"):
            return name
        return f"{name} ({('age' in keys and time_unit(told[0])) or told[0]})"

    age, time = (with_unit(name, "age_unit", "age") for name in ("age", "time from today"))
    return age, with_unit("usage", "usage"), time


def _page(found: Findings, pictures: dict[str, str]) -> str:
    study, (age, usage, time) = found.study, _axes(found.study)
    parts = study.warranty.components
    notes = study.notes or (study.claims.notes if study.claims else ())
    return render(
        "report.html",
        found=found,
        pictures=pictures,
        recommendation=recommendation(found),
        current=found.options[CURRENT],
        cover=_covers(study, age, usage),
        shares=cost_shares(found.options[CURRENT].result),
        time=time,
        inputs=_inputs(study),
        models=_grouped({name: model_words(own, age, usage) for name, own in parts.items()}),
        cheapest=found.optimum and "" in parts and _cheapest_values(found.optimum),
        searched=sorted({split_path(path)[1].partition(".")[0] for path in study.bounds}),
        upkeep=upkeep_of(study.warranty),
        age=age,
        notes=[*notes, *(found.forecast.notes if found.forecast else ())],
    )

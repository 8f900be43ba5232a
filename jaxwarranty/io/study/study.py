"""Study files: a warranty, the data that it rests on, and settings for the verbs."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxwarranty.errors import InputError, Remark, suggestion
from jaxwarranty.fitting.delays import Delays
from jaxwarranty.fitting.export import Export, as_day, lacks_histories, with_repaired_units
from jaxwarranty.fitting.uncertainty import Uncertainty
from jaxwarranty.io.claims.options import ReadOptions
from jaxwarranty.io.files import note_input, write_whole
from jaxwarranty.io.study.fitting import Draft, limits_of
from jaxwarranty.io.study.text import FORMAT, read_tables
from jaxwarranty.model.cost import Cost
from jaxwarranty.model.coverage import Coverage
from jaxwarranty.model.paths import entries
from jaxwarranty.model.repair import Repair
from jaxwarranty.model.system import System
from jaxwarranty.model.tables import STUDY_TABLES, check_keys, part_from_table
from jaxwarranty.model.warranty import Warranty

if TYPE_CHECKING:
    from jaxwarranty.fitting.claims import Claims
    from jaxwarranty.fitting.fit import Fit

DATA_PATHS = ("file", "sales", "set_aside")
"""The keys of `[data]` that name files, from the study's folder. The last is written, not read."""

_RELEASED_MISFIT = "The model does not describe the data"
_BESIDE_A_FIT = ("warnings", "warning_details", "describes")
_OBSERVED = ("coverage", "maintenance", "as_of", "repaired_units")
"""The keys of `[data]` that say how its units were watched and kept, and not how to read it."""


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Puts the study's name before the errors raised inside."""
    try:
        yield
    except InputError as error:
        raise error if str(path) in str(error) else InputError(f"{path}: {error}") from None


@dataclass(frozen=True, eq=False)
class Study:
    """What `read_study` returns.

    Attributes:
        warranty: the `Warranty` or `System`, with any left-out parameters fitted.
        tables: the file's tables as they were written.
        fit: the fit, if one was made just now.
        uncertainty: of the fitted parameters, from that fit or from the `[fit]` table.
        warnings, notes: reasons to doubt the model, and how the data were read.
        delays: the lags in `[delays]`, or those of the fit; None if the study says nothing of them.
        describes: which unit the warranty stands for, if the study says so.
    """

    path: Path
    warranty: Any
    tables: dict[str, Any] = field(repr=False)
    fit: "Fit | None" = None
    uncertainty: Uncertainty | None = None
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    delays: Delays | None = None
    describes: str = ""

    @cached_property
    def claims(self) -> "Claims | None":
        """The rows of `[data]`, if the study has any."""
        if "data" not in self.tables:
            return None
        from jaxwarranty.io.claims.read import read_claims  # pandas is slow to import

        options = {key: value for key, value in self.tables["data"].items() if key not in _OBSERVED}
        options |= _data_files(self.path, self.tables, DATA_PATHS)
        repaired = any(".repair." in f".{gap}" for gap in Draft(self.tables).gaps)
        claims = read_claims(options.pop("file"), repaired=repaired, **options)
        if "as_of" in (data := self.tables["data"]):
            export = Export(claims, self.delays.reporting if self.delays else None)
            claims = export.as_of(as_day(data["as_of"], "data.as_of"))
        if data.get("repaired_units") and lacks_histories(claims):
            claims = with_repaired_units(claims)
        return claims

    @property
    def files(self) -> list[Path]:
        """The study's own file, and the data files that it names."""
        return [self.path, *_data_files(self.path, self.tables).values()]

    def settings(self, name: str, known: list[str]) -> dict[str, Any]:
        """A verb's table, checked for unknown keys; empty if there is none."""
        with naming(self.path):
            check_keys(table := self.tables.get(name, {}), known, name)
        return dict(table)

    def by_path(self, name: str) -> dict[str, Any]:
        """A table whose keys are parameter paths, with or without quotes around them."""
        return {self.as_spelt(key): value for key, value in _dotted(self.tables.get(name, {}), "")}

    def as_spelt(self, key: str) -> str:
        """Keys were put in lower case, but the names of components and columns keep theirs."""
        words, found = key.lower().split("."), key
        paths = [path for path, _, _ in entries(self.warranty)]
        for count in range(1, len(words) + 1):
            start = ".".join(words[:count])
            same = (path for path in paths if f"{path.lower()}.".startswith(f"{start}."))
            found = next(same, found)[: len(start)] + key[len(start) :]
        return found

    @property
    def bounds(self) -> dict[str, Any]:
        """What to optimise: the `[optimize]` table, or else each repair degree from 0 to 1."""
        if "optimize" in self.tables:
            return self.by_path("optimize")
        degree = r"repair\.(probability|degree(\.degrees|\.early|\.late)?)"
        degrees = rf"(components\..+(?<!\.maintenance)\.)?{degree}(?=(\.\d+)*$)"
        matches = [re.match(degrees, path) for path, _, _ in entries(self.warranty)]
        return {match[0]: (0, 1) for match in matches if match}

    @property
    def strategies(self) -> dict[str, Any]:
        """The `[strategies]` table: for each name a repair, with its own `cost` if it has one.

        In a system it serves every component, but for those under its own `components`.
        """
        with naming(self.path):
            tables = self.tables.get("strategies", {}).items()
            return {name: _under(self.warranty, own, f"strategies.{name}") for name, own in tables}


def _under(model: Warranty | System, table: Any, where: str) -> Any:
    """The model under a strategy's table."""
    if not isinstance(table, Mapping):
        return part_from_table(table, Repair, where)  # which says what a table looks like
    table = dict(table)
    if isinstance(model, System):
        own = table.pop("components", {})
        if not isinstance(own, Mapping):
            raise InputError(f"{where}.components must hold a repair's table for each name")
        for name in set(own) - set(model.components):
            hint = suggestion(name, model.components)
            raise InputError(f"unknown component '{name}' in [{where}.components]; {hint}")
        components = dict(model.components)
        for name, warranty in model.components.items():
            if name in own:
                components[name] = _under(warranty, own[name], f"{where}.components.{name}")
            elif table or not own:
                components[name] = _under(warranty, table, where)
        return replace(model, components=components)
    priced = "cost" in table
    cost = part_from_table(table.pop("cost"), Cost, f"{where}.cost") if priced else model.cost
    return replace(model, repair=part_from_table(table, Repair, where), cost=cost)


def _data_files(
    path: Path, tables: Mapping[str, Any], keys: tuple[str, ...] = DATA_PATHS[:-1]
) -> dict[str, Path]:
    data = tables.get("data", {})
    return {k: path.parent / data[k].replace("\\", "/") for k in keys if k in data}


def _dotted(table: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        # A table of numbers alone, such as a sweep's range, is a value.
        if isinstance(value, Mapping) and any(
            isinstance(v, Mapping | list) for v in value.values()
        ):
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def read_study(path: str | os.PathLike[str]) -> Study:
    """Read a study file, and fit the parameters that it leaves out to `[data]`.

    For example: `jw.solve(jw.read_study("study.toml").warranty)`.
    """
    tables = read_tables(path := Path(path))
    with naming(path):
        check_keys(tables, [*STUDY_TABLES], "")
        for name, table in tables.items():
            if name != "format" and not isinstance(table, Mapping):
                raise InputError(f"{name} must be a table, written as [{name}]")
        _check_data(tables.get("data"))
        note_input(*_data_files(path, tables).values())  # also where this run does not read them
        delays = Delays.from_table(tables["delays"]) if "delays" in tables else None
        # With stand-in numbers first, so that a mistake anywhere is told before the data are read.
        draft = Draft(tables)
        study = Study(path, draft.warranty, tables, delays=delays)
        if "fit" in tables and not draft.gaps:
            study = _with_stored_fit(study)
        study = replace(
            study, warnings=(*study.warnings, *_service_warnings(study.warranty, study.warnings))
        )
        if not (draft.gaps or draft.unpriced):
            return study
        claims = study.claims
        assert claims is not None
        study = replace(study, **draft.completed(claims, delays, study.uncertainty, study.warnings))
        vars(study)["claims"] = claims
        return study


def _service_warnings(model: Warranty | System, given: tuple[str, ...]) -> list[str]:
    pairs = {
        (own.cost.discount_rate, own.maintenance.cost.discount_rate)
        for own in model.components.values()
        if own.maintenance is not None
    }
    found = [
        Remark(
            "unequal-discounts",
            f"claims are discounted at {claims:g} but services at {services:g}; if that is not "
            "meant, give maintenance.cost the same discount_rate",
            claims=float(claims),
            services=float(services),
        )
        for claims, services in sorted(pairs)
        if claims != services
    ]
    return [text for text in found if text not in given]


def _with_stored_fit(study: Study) -> Study:
    stored = study.tables["fit"]
    warnings = Remark.from_tables(stored)
    if "warning_details" not in stored:  # 0.1.0 stored texts alone, and a page leads with a misfit.
        warnings = tuple(
            Remark("misfit", x) if x.startswith(_RELEASED_MISFIT) else x for x in warnings
        )
    describes = str(stored.get("describes", ""))
    stored = {key: stored[key] for key in stored if key not in _BESIDE_A_FIT}
    uncertainty = Uncertainty.from_table(stored)
    # A user who enters prices of their own in place of the fitted cost has no use for its error.
    known = {path for path, _, _ in entries(study.warranty)}
    gone = [p for p in uncertainty.paths if p not in known and p.split(".")[-2:-1] == ["cost"]]
    uncertainty = uncertainty.renamed(dict.fromkeys(gone, ())) if gone else uncertainty
    uncertainty.intervals(study.warranty)  # names any path that the warranty lacks
    return replace(study, uncertainty=uncertainty, warnings=warnings, describes=describes)


def _check_data(table: Mapping[str, Any] | None) -> None:
    if table is None:
        return
    check_keys(
        table, ["file", *_OBSERVED, *(option.name for option in fields(ReadOptions))], "data"
    )
    for key in DATA_PATHS:
        name = table.get(key, None if key == "file" else "x")
        if not isinstance(name, str) or not name or "\0" in name:
            raise InputError(f'data.{key} must name a file, as in {key} = "claims.csv"')


def reporting_limits(
    study: Study, claims: "Claims"
) -> tuple[Coverage | None, list[str], list[str]]:
    """The region outside which the data's failures went unreported; notes; warnings.

    For a system, the region is that of most of its components.
    """
    limits, notes, warnings = limits_of(study.warranty, study.tables["data"], claims)
    regions = list(limits.values())
    return max(regions, key=regions.count), notes, warnings


def write_study(path: str | os.PathLike[str], tables: Mapping[str, Any], comment: str = "") -> None:
    """Write `tables` whole, with the format's version."""
    import tomli_w

    comment = re.sub(r"[\x00-\x08\x0b-\x1f\x7f]", " ", comment)  # TOML allows none of these there
    header = "".join(f"# {line}\n" for line in comment.splitlines())
    write_whole(path, header + tomli_w.dumps({"format": FORMAT, **tables}))

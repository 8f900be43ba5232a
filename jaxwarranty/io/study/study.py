"""Study files: a warranty, the data that it rests on, and settings for the verbs."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.fitting.spec import left_out, model_of
from jaxwarranty.fitting.uncertainty import Uncertainty
from jaxwarranty.io.claims.options import ReadOptions
from jaxwarranty.io.files import note_input, write_whole
from jaxwarranty.io.study.text import FORMAT, read_tables
from jaxwarranty.model.cost import Cost
from jaxwarranty.model.coverage import Coverage
from jaxwarranty.model.part import parameters
from jaxwarranty.model.repair import OneAxisRepair, Repair
from jaxwarranty.model.rules import Coin
from jaxwarranty.model.tables import VERB_TABLES, check_keys, from_dict, part_from_table, to_dict
from jaxwarranty.model.warranty import Warranty

if TYPE_CHECKING:
    from jaxwarranty.fitting.claims import Claims
    from jaxwarranty.fitting.fit import Fit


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
        warranty: the warranty, with any left-out parameters fitted.
        tables: the file's tables as they were written.
        fit: the fit, if one was made just now.
        uncertainty: of the fitted parameters, from that fit or from the `[fit]` table.
        warnings, notes: reasons to doubt the model, and how the data were read.
    """

    path: Path
    warranty: Warranty
    tables: dict[str, Any] = field(repr=False)
    fit: "Fit | None" = None
    uncertainty: Uncertainty | None = None
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @cached_property
    def claims(self) -> "Claims | None":
        """The rows of `[data]`, if the study has any."""
        if "data" not in self.tables:
            return None
        from jaxwarranty.io.claims.read import read_claims  # pandas is slow to import

        options = {key: value for key, value in self.tables["data"].items() if key != "coverage"}
        options |= _data_files(self.path, self.tables)
        return read_claims(options.pop("file"), **options)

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
        return dict(_dotted(self.tables.get(name, {}), ""))

    @property
    def bounds(self) -> dict[str, Any]:
        """What to optimise: the `[optimize]` table, or else every degree from 0 to 1."""
        if "optimize" in self.tables:
            return self.by_path("optimize")
        degrees = r"repair\.(probability|degree(\.degrees|\.early|\.late)?)(?=(\.\d+)*$)"
        matches = [re.match(degrees, path) for path, _, _ in parameters(self.warranty)]
        return {match[0]: (0, 1) for match in matches if match}

    @property
    def strategies(self) -> dict[str, Warranty]:
        """The `[strategies]` table: for each name a repair, with its own `cost` if it has one."""
        found = {}
        with naming(self.path):
            for name, table in self.tables.get("strategies", {}).items():
                where, parts = f"strategies.{name}", {}
                if isinstance(table, Mapping) and "cost" in table:
                    table = dict(table)
                    parts["cost"] = part_from_table(table.pop("cost"), Cost, f"{where}.cost")
                found[name] = replace(
                    self.warranty, repair=part_from_table(table, Repair, where), **parts
                )
        return found


def _data_files(path: Path, tables: Mapping[str, Any]) -> dict[str, Path]:
    data = tables.get("data", {})
    return {k: path.parent / data[k].replace("\\", "/") for k in ("file", "sales") if k in data}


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
    """Read a study file, and fit the lifetime and repair parameters that it leaves out to `[data]`.

    For example: `jw.solve(jw.read_study("study.toml").warranty)`.
    """
    tables = read_tables(path := Path(path))
    with naming(path):
        check_keys(tables, [field.name for field in fields(Warranty)] + [*VERB_TABLES], "")
        for name, table in tables.items():
            if name != "format" and not isinstance(table, Mapping):
                raise InputError(f"{name} must be a table, written as [{name}]")
        _check_data(tables.get("data"))
        note_input(*_data_files(path, tables).values())  # also where this run does not read them
        gaps = [
            gap
            for name in ("lifetime", "repair")
            if name in tables
            for gap in left_out(tables[name], name)
        ]
        if gaps and "data" in tables:
            return _fitted(path, tables, gaps)
        try:
            warranty = from_dict(tables)
        except InputError as error:
            fittable = gaps and str(error).startswith(f"{gaps[0]} is missing")
            raise (
                InputError(f"{error}, or a [data] table to fit it to") if fittable else error
            ) from None
        if "fit" not in tables:
            return Study(path, warranty, tables)
        stored = dict(tables["fit"])
        warnings = stored.pop("warnings", [])
        if not isinstance(warnings, list):
            raise InputError("fit.warnings must be a list of texts")
        uncertainty = Uncertainty.from_table(stored)
        uncertainty.intervals(warranty)  # names any path that the warranty lacks
        return Study(path, warranty, tables, None, uncertainty, tuple(map(str, warnings)))


def _check_data(table: Mapping[str, Any] | None) -> None:
    if table is None:
        return
    check_keys(
        table, ["file", "coverage", *(option.name for option in fields(ReadOptions))], "data"
    )
    for key in ("file", "sales"):
        name = table.get(key, "x" if key == "sales" else None)
        if not isinstance(name, str) or not name or "\0" in name:
            raise InputError(f'data.{key} must name a file, as in {key} = "claims.csv"')


def _fitted(path: Path, tables: dict[str, Any], gaps: list[str]) -> Study:
    from jaxwarranty.fitting.fit import fit

    def completed(model: Any) -> Warranty:
        parts = {name: getattr(model, name) for name in ("lifetime", "repair") if name in tables}
        return from_dict(tables | {name: to_dict(part) for name, part in parts.items() if part})

    if "lifetime" not in tables:
        raise InputError("add a [lifetime] table")
    # With stand-in numbers first, so that a mistake anywhere is told before the data are read.
    draft = Study(
        path, completed(model_of(tables["lifetime"], None, tables.get("repair"), False)[0]), tables
    )
    claims = draft.claims
    assert claims is not None
    coverage, notes, warnings = reporting_limits(draft, claims)
    # A repair that is given in full only matters to the fit where it explains repeated claims.
    repair, rule = tables.get("repair"), draft.warranty.repair.rule
    unexplained = isinstance(draft.warranty.repair, OneAxisRepair) or isinstance(rule, Coin)
    if unexplained and not any(gap.startswith("repair") for gap in gaps):
        repair = None
    found = fit(claims, tables["lifetime"], repair=repair, coverage=coverage)
    told = (*found.warnings, *warnings), (*found.notes, *notes)
    study = Study(path, completed(found), tables, found, found.uncertainty, *told)
    vars(study)["claims"] = claims
    return study


def reporting_limits(
    study: Study, claims: "Claims"
) -> tuple[Coverage | None, list[str], list[str]]:
    """The region outside which the data's failures went unreported; notes; warnings."""
    data, coverage = study.tables["data"], study.warranty.coverage
    if "coverage" in data:
        if isinstance(data["coverage"], bool):
            return coverage if data["coverage"] else None, [], []
        return part_from_table(data["coverage"], Coverage, "data.coverage"), [], []
    failed = np.ones(len(claims.age), bool) if claims.failed is None else claims.failed
    usage = np.full(len(failed), np.nan) if claims.usage is None else claims.usage
    if coverage.axes > 2 or coverage.renewing or failed.all():
        return None, [], []
    inside = np.asarray(coverage.contains(claims.age, np.nan_to_num(usage)))
    unknown = coverage.axes == 2 and np.isnan(usage[~failed]).any()
    if not inside[failed].all() or (inside.all() and not unknown):
        return None, [], []
    if unknown or "export_date" in data:
        note = "failures were reported only inside [coverage]; if not, set coverage in [data]"
        return coverage, [note], []
    warning = (
        "survivors are older than the coverage but no failure is; if failures there went "
        "unreported, set coverage = true in [data] (or false, to say that they were reported)"
    )
    return None, [], [warning]


def write_study(path: str | os.PathLike[str], tables: Mapping[str, Any], comment: str = "") -> None:
    """Write `tables` whole, with the format's version."""
    import tomli_w

    header = "".join(f"# {line}\n" for line in comment.splitlines())
    write_whole(path, header + tomli_w.dumps({"format": FORMAT, **tables}))

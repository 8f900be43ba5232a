"""Completing a study from its data: the parameters and the costs that it leaves out."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxwarranty.errors import InputError, MissingField, Remark
from jaxwarranty.fitting.claims import Claims, levels
from jaxwarranty.fitting.component import owners, prefix_of
from jaxwarranty.fitting.costs import fit_prices
from jaxwarranty.fitting.delays import Delays
from jaxwarranty.fitting.likelihood.cover import shows_base
from jaxwarranty.fitting.likelihood.observation import can_explain_repeats
from jaxwarranty.fitting.services import has_service_rows
from jaxwarranty.fitting.structure import Builder, Request, left_out
from jaxwarranty.fitting.uncertainty import Uncertainty
from jaxwarranty.model.coverage import Coverage
from jaxwarranty.model.maintenance import Maintenance
from jaxwarranty.model.system import System
from jaxwarranty.model.tables import (
    PART_TABLES,
    class_of,
    component_tables,
    from_dict,
    part_from_table,
    to_dict,
)
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.runtime.compile_cache import stored_value

FROM_DATA = "from_data"
"""The key by which a `[cost]` table asks for the fitted cost, under whatever else it says."""

SLIGHT_DOWNTIME = 0.01
"""A repair time below this share of the usual age at failure moves no estimate by as much."""


class Draft:
    """A study's model with stand-ins for what it leaves out.

    Attributes:
        gaps: the paths of the left-out parameters.
        unpriced: the components whose costs come from the data; "" for a study of no system.
    """

    def __init__(self, tables: dict[str, Any]) -> None:
        self.tables = tables
        has_data = "data" in tables
        part = {name: tables[name] for name in PART_TABLES if name in tables}
        self.parts = component_tables(tables) if "components" in tables else {"": part}
        self.gaps = [gap for name in self.parts for gap in self._gaps(name)] if has_data else []
        self.unpriced = [name for name in self.parts if self._takes_out_flag(name, has_data)]
        if self.gaps and not all("lifetime" in part for part in self.parts.values()):
            name = next(name for name, part in self.parts.items() if "lifetime" not in part)
            raise InputError(f"add a [{prefix_of(name)}lifetime] table")
        builder = Builder(None)
        stand_ins = {}
        for name, part in self.parts.items() if self.gaps else ():
            request = Request(
                part["lifetime"], repair=part.get("repair"), maintenance=self._to_fit(name)
            )
            stand_ins[name] = builder.component(name, request).model
        try:
            self.warranty = self._built(stand_ins, {})
        except MissingField as error:
            gaps = [gap for name in self.parts for gap in self._gaps(name)]
            if gaps and not has_data and error.path == gaps[0]:
                raise InputError(f"{error}, or a [data] table to fit it to") from None
            raise

    def _gaps(self, name: str) -> list[str]:
        tables = self.parts[name]
        keys = [key for key in ("lifetime", "repair") if key in tables]
        gaps = [gap for key in keys for gap in left_out(tables[key], prefix_of(name) + key)]
        return gaps + self._service_gaps(name)

    def _service_gaps(self, name: str) -> list[str]:
        table = self.parts[name].get("maintenance")
        if not isinstance(table, Mapping) or "repair" not in table:
            return []
        return left_out(table["repair"], f"{prefix_of(name)}maintenance.repair")

    def _to_fit(self, name: str) -> Any:
        """The component's maintenance table, unless `[data]` says that its units had none."""
        table = self.parts[name].get("maintenance")
        told = self.tables["data"].get("maintenance")
        if not isinstance(told, bool | None):
            raise InputError(f"data.maintenance must be true or false, not {told!r}")
        if told is False and (gaps := self._service_gaps(name)):
            raise InputError(f"{gaps[0]} cannot be fitted to units that had no services; add it")
        if table is not None:
            class_of(table, Maintenance, f"{prefix_of(name)}maintenance")
        return None if told is False else table

    def _takes_out_flag(self, name: str, has_data: bool) -> bool:
        """A study of no system that has no `[cost]` counts claims, as it always has."""
        cost = self.parts[name].get("cost")
        if cost is None:
            return bool(name) and has_data
        if not isinstance(cost, Mapping) or FROM_DATA not in cost:
            return False
        self.parts[name]["cost"] = cost = {"type": "linear", **cost}
        if not isinstance(wanted := cost.pop(FROM_DATA), bool) or (wanted and not has_data):
            raise InputError(
                f"{prefix_of(name)}cost.{FROM_DATA} must be true or false, and needs [data]"
            )
        return wanted

    def _built(self, models: Mapping[str, Any], costs: Mapping[str, Any]) -> Any:
        parts = {name: dict(tables) for name, tables in self.parts.items()}
        for name, model in models.items():
            for key in {"lifetime", "repair"} & set(parts[name]):
                if (part := getattr(model, key)) is not None:
                    parts[name][key] = to_dict(part)
            if model.maintenance is not None:
                effect = to_dict(model.maintenance.repair)
                parts[name]["maintenance"] = {**parts[name]["maintenance"], "repair": effect}
        for name, cost in costs.items():
            parts[name]["cost"] = to_dict(cost) | parts[name].get("cost", {})
        rest = {key: table for key, table in self.tables.items() if key not in PART_TABLES}
        return from_dict(rest | parts.get("", {"components": parts}))

    def completed(
        self,
        claims: Claims,
        delays: Delays | None,
        stored: Uncertainty | None,
        warnings: tuple[str, ...],
    ) -> dict[str, Any]:
        """The fields of the `Study` that change. `stored` and `warnings` are from `[fit]`."""
        changes: dict[str, Any] = {"warnings": warnings, "notes": ()}
        models: Mapping[str, Any] = {}
        if self.gaps:
            changes = self._fitted(claims, delays)
            models = changes["fit"].components
            stored = changes["fit"].uncertainty
        prices = fit_prices(claims, self.unpriced, list(self.parts))
        asked = [name for name in self.unpriced if "cost" in self.parts[name]]
        for name in set(asked) - set(prices.costs):
            raise InputError(
                f"{prefix_of(name)}cost.{FROM_DATA} needs the amounts paid, and the claims have "
                "none; name their column as amount in [data], or give the prices"
            )
        net = [
            name for name in prices.costs if not self.warranty.components[name].cost.pays_in_full
        ]
        twice = Remark(
            "maybe-net-amounts",
            "The fitted cost is taken as the whole amount of a repair. If the file's amounts are "
            "what was paid after the deductible and the cap, those are taken off twice.",
        )
        given = [
            f"{prefix_of(name)}cost.{key}" for name in asked for key in self.parts[name]["cost"]
        ]
        spread = prices.uncertainty.renamed(dict.fromkeys(given, ()))
        if stored is not None and spread.paths:
            stored = stored.renamed(dict.fromkeys(spread.paths, ()))
        return changes | {
            "warranty": self._built(models, prices.costs),
            "uncertainty": Uncertainty.joined([stored, spread]) if spread.paths else stored,
            "warnings": (*changes["warnings"], *prices.warnings, *[twice] * bool(net)),
            "notes": (*changes["notes"], *prices.notes),
        }

    def _fitted(self, claims: Claims, delays: Delays | None) -> dict[str, Any]:
        from jaxwarranty.fitting.fit import fit

        limits, notes, warnings = limits_of(self.warranty, self.tables["data"], claims)
        requests = {}
        for name, tables in self.parts.items():
            # A repair that is given in full only matters where it explains repeated claims.
            free = any(gap.startswith(f"{prefix_of(name)}repair") for gap in self.gaps)
            component = self.warranty.components[name]
            used = free or can_explain_repeats(component.repair, component.lifetime)
            repair = tables.get("repair") if used else None
            requests[name] = {
                "lifetime": tables["lifetime"],
                "repair": repair,
                "coverage": limits[name],
                "maintenance": self._to_fit(name),
            }
        model = requests.get("") or {"components": requests, "competing": self.warranty.competes}
        # The structure is there for its classes: a fit of a user's own is not stored.
        inputs = claims, delays, model, jax.tree.structure(self.warranty)
        result = stored_value(lambda: fit(claims, lag=delays, cost=False, **model), *inputs)
        warnings += _unfitted_terms(self.warranty, claims)
        assumed = any(fitted.maintenance for fitted in result.components.values())
        if assumed and not has_service_rows(claims) and "maintenance" not in self.tables["data"]:
            warnings.append(
                Remark(
                    "services-assumed",
                    "The fit takes it that the units in [data] had the services of [maintenance]. "
                    "If that is only a plan, set maintenance = false in [data] (or true, if they "
                    "had).",
                )
            )
        return {
            "fit": result,
            "warnings": (*result.warnings, *warnings),
            "notes": (*result.notes, *notes),
            "delays": result.delays if delays or result.delays.to_table() else None,
        }


def _unfitted_terms(model: Warranty | System, claims: Claims) -> list[str]:
    """Warnings of the terms that shape a claims file, and that the likelihood leaves out."""
    parts = model.components.values()
    warnings = list[str]()
    if any(warranty.cost.deductible for warranty in parts):
        warnings.append(
            Remark(
                "deductible-ignored",
                "The fit takes it that every failure is in the file. If those that cost less than "
                "the deductible went unclaimed, the fitted life is too long.",
            )
        )
    longest = max(
        (float(warranty.repair_time.mean) for warranty in parts if warranty.repair_time),
        default=0.0,
    )
    ages = claims.age[claims.column("failed")]
    if ages.size and longest > SLIGHT_DOWNTIME * np.median(ages):
        warnings.append(
            Remark(
                "downtime-ignored",
                "The fit takes the file's ages as time in use. If they include the time under "
                "repair, the repairs seem more thorough than they are: take that time off the "
                "later ages.",
            )
        )
    return warnings


def kept_to(maintenance: Any, data: Mapping[str, Any], claims: Claims, fitted: bool) -> bool:
    """Whether the units are known to have had this maintenance, which may else be only a plan."""
    return maintenance is not None and data.get("maintenance", fitted or has_service_rows(claims))


def limits_of(
    model: Warranty | System, data: Mapping[str, Any], claims: Claims
) -> tuple[dict[str, Coverage | None], list[str], list[str]]:
    """By component, the region outside which its failures went unreported; notes; warnings."""
    coverages = {name: warranty.coverage for name, warranty in model.components.items()}
    if isinstance(told := data.get("coverage"), bool):
        return {name: coverage if told else None for name, coverage in coverages.items()}, [], []
    if told is not None:
        return dict.fromkeys(coverages, part_from_table(told, Coverage, "data.coverage")), [], []
    limits: dict[str, Coverage | None] = {}
    notes: list[str] = []
    warnings: list[str] = []
    for coverage in (regions := dict.fromkeys(coverages.values())):
        names = [name for name, other in coverages.items() if other == coverage]
        under = claims
        if len(regions) > 1:
            parts, codes = levels(claims.column("component"))
            mine = np.isin(
                owners(parts, list(coverages)), [list(coverages).index(name) for name in names]
            )
            under = claims.take(~claims.column("failed") | mine[codes])
        ended, note, warning = _ended_observation(coverage, under, "export_date" in data)
        limits |= dict.fromkeys(names, coverage if ended else None)
        notes = notes or note
        warnings = warnings or warning
    return limits, notes, warnings


def _ended_observation(
    coverage: Coverage, claims: Claims, dated: bool
) -> tuple[bool, list[str], list[str]]:
    failed = claims.column("failed")
    usage = claims.column("usage")
    note = "failures were reported only inside [coverage]; if not, set coverage in [data]"
    if coverage.axes > 2 or coverage.renewing or failed.all():
        return False, [], []
    inside = np.asarray(coverage.contains(claims.age, np.nan_to_num(usage)))
    latest = np.fmax(claims.age, claims.column("age_upper"))
    if coverage.after and not shows_base(coverage.after, latest[failed], usage[failed]):
        return True, [note], []
    unknown = coverage.axes == 2 and np.isnan(usage[~failed]).any()
    if not inside[failed].all() or (inside.all() and not unknown):
        return False, [], []
    if unknown or dated:
        return True, [note], []
    warning = Remark(
        "maybe-watched-beyond-cover",
        "survivors are older than the coverage but no failure is; if failures there went "
        "unreported, set coverage = true in [data] (or false, to say that they were reported)",
    )
    return False, [], [warning]

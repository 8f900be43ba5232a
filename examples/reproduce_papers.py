"""Recomputes the papers' tables, and prints the printed figures beside ours.

    python examples/reproduce_papers.py [--every N] [TABLE ...]

The figures and their sources are in `tables/`. A row marked ! misses the recomputed reference.
"""

import argparse
import csv
import math
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import jax

import jaxwarranty as jw

Row = dict[str, Any]

# The two-axis quasi-renewal reference lets a normal gap be negative, where ours is truncated at 0.
# Its claims are good to this times (1 + claims), and below this chance it only bounds an explosion.
_UNTRUNCATED_ERROR, _UNTRUNCATED_CHANCE = 3e-4, 1e-5


class Line(NamedTuple):
    """One figure: as printed, as recomputed independently, and from jaxwarranty."""

    label: str
    printed: Any
    reference: float
    computed: float
    allowed: float
    upper_bound: bool = False

    @property
    def agrees(self) -> bool:
        if self.upper_bound:
            return 0 <= self.computed <= self.reference + self.allowed
        return (
            self.computed == self.reference or abs(self.computed - self.reference) <= self.allowed
        )


def rows(table: str) -> list[Row]:
    def number(text: str) -> Any:
        try:
            return float(text)
        except ValueError:
            return text

    with open(Path(__file__).parent / "tables" / f"{table}.csv", newline="") as file:
        return [{key: number(text) for key, text in row.items()} for row in csv.DictReader(file)]


def claims(warranty: jw.Warranty, tolerance: float) -> float:
    """NaN unless the result is within the tolerance, or infinite."""
    result = jw.solve(warranty, tolerance=tolerance)
    return math.nan if result.status == jw.Status.INACCURATE else float(result.claims)


def _replacement(row: Row, lifetime: jw.Joint) -> Iterator[Line]:
    warranty = jw.Warranty(lifetime, jw.Rectangle(row["age"], row["usage"]))
    where, printed = f"{row['age']:g} × {row['usage']:g}", row["printed_mean_value"]
    exact = claims(warranty, 1e-6)
    yield Line(
        f"{where} replace", row.get("printed_replace", ""), row["replace"], exact, 2e-6 * exact
    )
    steps = round(10 * row["age"]), round(10 * row["usage"])
    digit = 1e-3 if "printed_replace" in row else 1e-4
    scheme = float(jw.mean_value(warranty, steps))
    yield Line(f"{where} mean-value scheme", printed, printed, scheme, 1.5 * digit)


def lu_bhattacharyya(row: Row) -> Iterator[Line]:
    lifetime = jw.Joint(jw.Weibull(2, 1.5), jw.Weibull(3, 2), jw.LuBhattacharyya(0.5))
    yield from _replacement(row, lifetime)
    warranty = jw.Warranty(lifetime, jw.Rectangle(row["age"], row["usage"]), jw.Minimal())
    where, integral = f"{row['age']:g} × {row['usage']:g}", row["hazard_integral"]
    found = float(jw.hazard_integral(warranty))
    yield Line(
        f"{where} hazard integral", row["printed_hazard_integral"], integral, found, 1e-6 * integral
    )
    yield Line(
        f"{where} minimal", "", row["minimal"], claims(warranty, 1e-4), 3e-4 * row["minimal"]
    )


def automobile_component(row: Row) -> Iterator[Line]:
    margins = jw.Weibull(5.1614, 1.6385), jw.Weibull(2.3324, 1.2910)
    yield from _replacement(row, jw.Joint(*margins, jw.LuBhattacharyya(0.4842)))


def _samatli_lifetime(row: Row) -> Any:
    size = row["mean_or_scale"]
    return jw.Normal(size, size / 4) if row["family"] == "normal" else jw.Weibull(size, 2)


def _explosion(where: str, warranty: jw.Warranty, chance: float) -> Line:
    """The tables give the chance to two digits, so to 5% at worst."""
    label = f"{where} explosion"
    if warranty.coverage.axes == 1:
        found = float(jw.solve(warranty, tolerance=1e-5).explosion_probability)
        return Line(label, "", chance, found, 0.05 * chance)
    found = float(jw.solve(warranty, tolerance=0.5).explosion_probability)
    if chance < _UNTRUNCATED_CHANCE:
        return Line(f"{label}, at most", "", chance, found, 0.05 * chance, upper_bound=True)
    return Line(label, "", chance, found, 0.2 * chance)


def quasi_renewal_1d(row: Row) -> Iterator[Line]:
    improved = row["policy"] == "improved"
    repair = jw.Improved(1.2, row["degree"]) if improved else jw.QuasiRenewal(row["degree"])
    warranty = jw.Warranty(_samatli_lifetime(row), jw.Interval(3), repair)
    where = f"{row['family']} {row['mean_or_scale']:g} {row['policy']} {row['degree']:g}"
    found, capped = claims(warranty, 1e-5), row["claims_capped_at_10"]
    yield Line(where, row["printed"], row["claims"], found, 2e-5 * min(row["claims"], 10))
    limited = replace(warranty, coverage=jw.Interval(3, max_claims=10))
    yield Line(f"{where} capped", "", capped, claims(limited, 1e-5), 2e-5 * capped)
    yield _explosion(where, warranty, row["explosion_probability"])


def quasi_renewal_2d(row: Row) -> Iterator[Line]:
    means, degrees = (row["mean_age"], row["mean_usage"]), (row["degree_age"], row["degree_usage"])
    lifetime = jw.Joint(*(jw.Normal(mean, mean / 4) for mean in means), jw.Gaussian(0.2))
    regions = {
        "rectangle": jw.Rectangle(3, 3),
        "either": jw.Either(3, 3),
        "triangle": jw.Triangle(4, 4),
    }
    warranty = jw.Warranty(lifetime, regions[row["coverage"]], jw.QuasiRenewal(degrees))
    limited = replace(warranty, coverage=replace(warranty.coverage, max_claims=10))
    where, capped = f"{row['coverage']} {means} {degrees}", row["claims_capped_at_10"]
    # Items that nearly fail without end crowd against the limits, and need the finer grid.
    crowded = row["explosion_probability"] > 0.01
    found = float(jw.solve(limited, grid=49 if crowded else 16).claims)
    yield Line(f"{where} capped", row["printed"], capped, found, _UNTRUNCATED_ERROR * (1 + capped))
    if row["explosion_probability"]:
        yield _explosion(where, warranty, row["explosion_probability"])


def quasi_renewal_optima(row: Row) -> Iterator[Line]:
    """Only where the printed degree has a finite expectation."""
    printed, cost = row["printed_degree"], jw.LinearCost(row["fixed_cost"], 1)
    warranty = jw.Warranty(_samatli_lifetime(row), jw.Interval(3), jw.QuasiRenewal(printed), cost)
    at_printed = jw.solve(warranty, tolerance=1e-4)
    if at_printed.status != jw.Status.DIVERGES:
        best = jw.optimize(warranty, {"repair.degree": (0.5, 1)})
        where = f"{row['family']} {row['mean_or_scale']:g}, fixed cost {row['fixed_cost']:g}"
        # The printed mesh is 0.02; further off, the printed degree must prove to cost more.
        allowed = 0.02 if at_printed.cost < best.cost * (1 + 1e-4) else math.inf
        yield Line(where, printed, printed, best.best["repair.degree"], allowed)


def bathtub(row: Row) -> Iterator[Line]:
    first = row["strategy"] == "I"
    numbers = (0.4, 4, 0.45, 2.3, 15, 0.35, 2.6) if first else (0.15, 3, 0.6, 2.4, 6, 0.5, 2.1)
    power = 2 if first else 1
    cost = jw.PowerCost(
        per_age=row["b1"],
        age_power=power,
        degree_power=row["q"],
        per_wear=row["b2"],
        wear_power=power,
    )

    def at(early: float, late: float) -> jw.Warranty:
        repair = jw.BathtubRepair(jw.Phases(early, 0 if first else late))
        return jw.Warranty(jw.Bathtub(*numbers), jw.Interval(10), repair, cost)

    where = f"Table {row['table']} q {row['q']:g} b1 {row['b1']:g} b2 {row['b2']:g}"
    printed = row["printed_early_degree"], row["printed_late_degree"]
    columns = {
        "cost_at_printed_degrees": printed,
        "cost_all_minimal": (0, 0),
        "cost_perfect": (1, 1),
    }
    for column, degrees in columns.items():
        found = float(jw.solve(at(*degrees), tolerance=1e-6).cost)
        shown = row["printed_cost"] if degrees is printed else ""
        yield Line(f"{where} {column}", shown, row[column], found, 1e-5 * row[column])
    best = jw.optimize(at(0, 0), {"repair.degree" + ".early" * first: (0, 1)}, tolerance=1e-6)
    allowed = math.inf if best.cost < row["best_cost"] else 1e-5 * row["best_cost"]
    yield Line(
        f"{where} best_cost", row["printed_cost"], row["best_cost"], float(best.cost), allowed
    )


def virtual_age_2d(row: Row) -> Iterator[Line]:
    lifetime = jw.Joint(jw.Weibull(2, 1.4), jw.Weibull(1.75, 1.5), jw.GumbelBarnett(0.7))
    degrees = row["degree_age"], row["degree_usage"]
    found = claims(jw.Warranty(lifetime, jw.Rectangle(5, 6), jw.Kijima2(degrees)), 1e-4)
    yield Line(
        f"degrees {degrees}", row["printed"], row["claims"], found, 4 * row["standard_error"]
    )


TABLES = {
    check.__name__.replace("_", "-"): check
    for check in (
        lu_bhattacharyya, automobile_component, quasi_renewal_1d, quasi_renewal_2d,
        quasi_renewal_optima, bathtub, virtual_age_2d,
    )
}  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(TABLES))
    parser.add_argument("--every", type=int, default=1, metavar="N", help="only every N-th row")
    options = parser.parse_args()
    if unknown := set(options.tables) - set(TABLES):
        parser.error(f"no table {unknown.pop()}; use {', '.join(TABLES)}")
    jax.config.update("jax_enable_x64", True)
    misses = 0
    for table in options.tables or TABLES:
        print(f"\n{table:58} {'printed':>10} {'reference':>12} {'computed':>12}")
        for row in rows(table)[:: options.every]:
            for line in TABLES[table](row):
                misses += not line.agrees
                figures = f"{line.printed!s:>10} {line.reference:12.8g} {line.computed:12.8g}"
                print(f"{line.label:58} {figures}{'' if line.agrees else ' !'}", flush=True)
    sys.exit(misses > 0)


if __name__ == "__main__":
    main()

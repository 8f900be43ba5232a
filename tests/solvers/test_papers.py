"""The papers' tables: what is stored has its stated verdict, and is what we compute today.

With `--slow` a few rows of each kind are recomputed; `--exhaustive` recomputes them all.
"""

from dataclasses import replace

import check_samatli
import pytest
import reproduce_papers as papers
from reproduce_papers import CUT, FIGURES, PAPERS, Product

import jaxwarranty as jw

ROWS = {paper: papers.read(paper) for paper in PAPERS}
TABLES = list(dict.fromkeys((paper, row["table"]) for paper in PAPERS for row in ROWS[paper]))


def rows_of(paper, table, **columns):
    wanted = (columns | {"table": table}).items()
    rows = [row for row in ROWS[paper] if wanted <= row.items()]
    assert rows
    return rows


# The Samatlı samples keep to few structures, since each takes many seconds to compile.
NORMAL = {"family": "normal", "sizes": "3 3", "correlation": "0.2"}
WEIBULL = {"family": "weibull", "sizes": "5 3", "correlation": "0.9"}
QUICK_SAMPLES = [
    ("baik-murthy-jack", "1", {"limits": "2 5"}),
    ("baik-murthy-jack", "2", {"limits": "5 10"}),
    ("baik-murthy-jack", "3.2", {"limits": "4 1"}),
    ("sasongko-susanto", "1", {"limits": "5 10"}),
    ("sasongko-susanto", "3", {}),
    ("sasongko-susanto", "6", {"limits": "6 3"}),
]
SLOW_SAMPLES = [
    ("sasongko-susanto", "4", {"axis": "age"}),
    ("sasongko-susanto", "5", {"figure": "estimate"}),
    ("samatli", "5.1", {"sizes": "2"}),
    ("samatli", "7.2", {}),
    ("samatli", "7.4", {"sizes": "2.06"}),
    ("samatli", "7.6", {"sizes": "0.86"}),
    ("samatli", "7.8", {"sizes": "2.06"}),
    ("samatli", "7.10", {"sizes": "2.06"}),
    ("samatli", "7.11", NORMAL),
    ("samatli", "7.14", NORMAL),
    ("samatli", "7.27", WEIBULL | {"policy": "dynamic-2"}),
    ("varnosafaderani", "5.1", {"prices": "0.5 0.5 1"}),
    ("varnosafaderani", "5.3", {"prices": "1.5 3 0.5"}),
    ("varnosafaderani", "constant", {"prices": "1 5 1"}),
    ("varnosafaderani", "9.1", {"degrees": "0.5 0.5"}),
    *(("varnosafaderani", "9.3", {"degrees": x}) for x in ("0 0", "0 1", "0.3 0.7", "1 0.1")),
    ("others", "Peng", {}),
    ("others", "Kaminskiy", {}),
    ("others", "Kharrat", {}),
]
SAMPLES = [
    *(pytest.param(*sample, id=":".join(sample[:2])) for sample in QUICK_SAMPLES),
    *(pytest.param(*x, id=":".join(x[:2]), marks=pytest.mark.slow) for x in SLOW_SAMPLES),
]


def assert_recomputed(rows):
    for stored in rows:
        fresh = papers.recomputed(stored)
        assert papers.agrees(fresh), fresh
        assert fresh["verdict"] == stored["verdict"], fresh
        # A figure with no stated error is held to 1e-3: in percentage points if it is one.
        scale = 1 if stored["figure"].startswith(("best", "saving")) else float(stored["ours"])
        allowed = float(stored.get("error") or 1e-3 * abs(scale))
        assert papers.finite_value(fresh) == pytest.approx(papers.finite_value(stored), abs=allowed)


@pytest.mark.parametrize(("paper", "table", "columns"), SAMPLES)
def test_a_sample_is_recomputed(paper, table, columns):
    assert_recomputed(rows_of(paper, table, **columns))


@pytest.mark.exhaustive
@pytest.mark.compute_bound
@pytest.mark.parametrize(("paper", "table"), TABLES)
def test_every_row_is_recomputed(paper, table):
    assert_recomputed(rows_of(paper, table))


def test_the_samples_hold_every_kind_of_figure():
    samples = (rows_of(paper, table, **x) for paper, table, x in QUICK_SAMPLES + SLOW_SAMPLES)
    assert {row["figure"] for rows in samples for row in rows} == set(FIGURES)


@pytest.mark.parametrize("paper", PAPERS)
def test_stored_rows_have_their_verdicts_and_meet_their_checks(paper):
    assert [row for row in ROWS[paper] if row["verdict"] != papers.verdict(row)] == []
    assert [row for row in ROWS[paper] if not papers.agrees(row)] == []


@pytest.mark.parametrize("paper", PAPERS)
def test_where_we_differ_an_independent_figure_is_nearer_to_ours(paper):
    def sides_with_us(row):
        printed = 0 if row["figure"].startswith("best") else float(row["printed"].lstrip(">"))
        ours = papers.finite_value(row)
        return any(abs(check - ours) < abs(check - printed) for check, _ in papers.checks(row))

    differing = [row for row in ROWS[paper] if row["verdict"].endswith("differs")]
    assert [row for row in differing if not sides_with_us(row)] == []


def test_the_list_of_tables_states_their_verdicts():
    text = (papers.FOLDER / "tables" / "README.md").read_text(encoding="utf-8")
    for paper, table in TABLES:
        section = text.split(f"`{paper}.csv`\n")[1].split("\n## ")[0]
        (line,) = (line for line in section.splitlines() if line.startswith(f"| {table} |"))
        assert f" | {papers.tally(rows_of(paper, table))} | " in line


def test_samatlis_own_rule_explains_the_gap_at_high_correlation():
    (row,) = rows_of("samatli", "7.13", **WEIBULL | {"sizes": "1.6 1.6", "policy": "1 1"})
    printed = float(row["printed"])
    assert float(row["ours"]) < 0.9 * printed
    assert check_samatli.simpson(Product.of(row), "1 1") == pytest.approx(printed, rel=1e-3)


def test_a_lost_node_explains_claims_below_the_chance_of_one_failure():
    (row,) = rows_of("samatli", "7.22", **NORMAL, policy="dynamic")
    printed = float(row["printed"])
    assert printed < Product.of(row).lifetime().cdf(3.0, 3.0) < float(row["ours"])
    assert check_samatli.simpson(Product.of(row), "dynamic") == pytest.approx(printed, rel=1e-4)


def assert_checked_afresh(rows):
    for row in rows:
        fresh = check_samatli.checked(row)
        assert papers.agrees(fresh), fresh
        assert float(fresh["simpson"] or 0) == pytest.approx(float(row["simpson"] or 0), abs=2e-6)


def test_the_independent_simulation_is_repeated():
    for table in ("7.11", "7.24", "7.31", "7.33", "7.40"):
        assert_checked_afresh(rows_of("samatli", table, **NORMAL)[-2:])


@pytest.mark.exhaustive
def test_the_independent_simulation_is_repeated_on_every_row():
    assert_checked_afresh(ROWS["samatli"])


def samatli_warranty(row):
    product = Product.of(row)
    coverage = papers.CONTRACTS[product.contract]
    return jw.Warranty(product.lifetime(), coverage, product.repair(row["policy"] or "1"))


@pytest.mark.slow
def test_optimize_finds_the_best_degree_of_the_mesh():
    (row,) = rows_of("samatli", "7.4", sizes="2.96", prices="1 1")
    warranty = replace(samatli_warranty(row), cost=jw.LinearCost(1.0, 1.0))
    optimum = jw.optimize(warranty, {"repair.degree": (0.5, 1)})
    assert optimum.best["repair.degree"] == pytest.approx(papers.numbers(row["best"]), abs=0.02)


@pytest.mark.slow
def test_a_rare_explosion_matches_importance_sampling():
    """The table only bounds this chance; tables/README.md gives it for the truncated normal."""
    (row,) = rows_of("samatli", "7.12", figure="explosion", sizes="5 1", policy="0.5 0.5")
    assert FIGURES["explosion"](row).ours == pytest.approx(1.37e-7, rel=0.01)


@pytest.mark.exhaustive
@pytest.mark.compute_bound
def test_a_finer_grid_meets_the_references_where_items_nearly_fail_without_end():
    """Their claims crowd against the limits, so the stored errors exceed the references' own."""
    cut_short = (row for row in ROWS["samatli"] if row["cut"] and row["reference"])
    crowded = [row for row in cut_short if float(row["error"]) > float(row["reference_error"])]
    assert crowded
    for row in crowded:
        warranty = samatli_warranty(row)
        limited = replace(warranty, coverage=replace(warranty.coverage, max_claims=CUT))
        expected = pytest.approx(float(row["reference"]), abs=float(row["reference_error"]))
        assert jw.solve(limited, grid=49).claims == expected

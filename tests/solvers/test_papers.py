"""The papers' tables, against their independently recomputed values.

With `--slow` a sample of every table's rows runs; `--exhaustive` runs them all.
"""

import pytest
from reproduce_papers import TABLES, rows

SAMPLES = {
    "lu-bhattacharyya": [7, 24],
    "automobile-component": [12],
    "quasi-renewal-1d": [*range(18, 36), *range(68, 104, 5)],
    "quasi-renewal-2d": [2, 14, 43, 44],
    "quasi-renewal-optima": [80, 88, 89, 95, 100, 112],
    "bathtub": [0, 62],
    "virtual-age-2d": [0, 1, 10, 11, 12, *range(20, 121, 10)],
}
QUICK = "lu-bhattacharyya", "automobile-component"


def pytest_generate_tests(metafunc):
    if "table" in metafunc.fixturenames:
        whole = [pytest.mark.compute_bound] * metafunc.config.option.exhaustive
        cases = [
            pytest.param(x, marks=whole + [pytest.mark.slow] * (x not in QUICK)) for x in TABLES
        ]
        metafunc.parametrize("table", cases)


def test_recomputed_columns(table, request):
    every = rows(table)
    chosen = every if request.config.option.exhaustive else [every[i] for i in SAMPLES[table]]
    lines = [line for row in chosen for line in TABLES[table](row)]
    assert lines
    assert [line for line in lines if not line.agrees] == []


@pytest.mark.slow
def test_a_rare_explosion_matches_importance_sampling():
    """The table only bounds this chance; tables/README.md gives it for the truncated normal."""
    _, explosion = TABLES["quasi-renewal-2d"](rows("quasi-renewal-2d")[43])
    assert explosion.reference == 6.2e-7
    assert explosion.computed == pytest.approx(1.37e-7, rel=0.01)


@pytest.mark.parametrize(
    ("age", "usage", "share", "printed"),
    [(5, 10, 1, 4.824), (3, 5, 0.5, 1.144), (1, 3, 0.33, 0.869)],
)
def test_baiks_cost_ratio_follows_from_his_hazard_integral(age, usage, share, printed):
    (row,) = (r for r in rows("lu-bhattacharyya") if (r["age"], r["usage"]) == (age, usage))
    computed = {
        line.label.split(" ", 3)[3]: line.computed for line in TABLES["lu-bhattacharyya"](row)
    }
    ratio = (1 + share * computed["hazard integral"]) / (1 + computed["replace"])
    assert ratio == pytest.approx(printed, abs=0.003)

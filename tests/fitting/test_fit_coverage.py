"""A quick, seeded sample of benchmarks/interval_coverage.py."""

import runpy
from pathlib import Path

import numpy as np
import pytest

study = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/interval_coverage.py"))["study"]


@pytest.mark.slow
@pytest.mark.parametrize("case", ["joint", "accelerated, known rate"])
def test_intervals_cover_the_truth(case):
    truth, mean, spread, error, covered = np.array(list(study(case, 30, 1500).values())).T
    assert (abs(mean - truth) < 4 * spread / np.sqrt(30)).all()
    assert error == pytest.approx(spread, rel=0.4)
    assert covered.mean() >= 0.88


@pytest.mark.slow
def test_rate_lifetime_and_degree_are_recovered_together():
    results = study("accelerated, Kijima II", 2, 5000)
    truth, mean, _, error, _ = np.array(list(results.values())).T
    assert (abs(mean - truth) < 3 * error / np.sqrt(2)).all()
    assert results["repair.degree"][3] < 0.1

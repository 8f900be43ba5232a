"""Repair degrees on one axis, against a likelihood written out in plain Python. Simulated data."""

import numpy as np
import pytest
from scipy import optimize

import jaxwarranty as jw
from jaxwarranty.fitting.errors import FitError

AFTER = {
    "kijima-1": lambda v, s, gap, degree: (v + (1 - degree) * gap, s),
    "kijima-2": lambda v, s, gap, degree: ((1 - degree) * (v + gap), s),
    "quasi-renewal": lambda v, s, gap, degree: (0.0, s * degree),
}


def histories(repair, shape, degree, seed=0):
    """25 units, watched to age 2.5, in shuffled rows."""
    random, rows = np.random.default_rng(seed), []
    for unit in range(25):
        age, v, s = 0.0, 0.0, 1.0
        while age + (gap := s * ((v**shape + random.exponential()) ** (1 / shape) - v)) < 2.5:
            age += gap
            rows.append((age, 1, unit))
            v, s = AFTER[repair](v, s, gap, degree)
        rows.append((2.5, 0, unit))
    age, failed, unit = random.permutation(rows).T
    return jw.Claims(age, failed, unit=unit)


def log_likelihood(claims, repair, scale, shape, degree):
    total, current = 0.0, None
    for unit, age, failed in sorted(zip(claims.unit, claims.age, claims.failed, strict=True)):
        if unit != current:
            current, before, v, s = unit, 0.0, 0.0, 1.0
        x = (v + (age - before) / s) / scale
        total += (
            (v / scale) ** shape - x**shape + failed * np.log(shape * x ** (shape - 1) / scale / s)
        )
        (v, s), before = AFTER[repair](v, s, age - before, degree), age
    return total


@pytest.mark.parametrize(
    ("repair", "shape", "degree", "seed"),
    [("kijima-1", 2.5, 0.7, 0), ("kijima-2", 2.5, 0.5, 0), ("quasi-renewal", 2, 1.2, 0)]
    # A falling hazard has a cusp at degree 1, which must not hold the search.
    + [("kijima-2", 0.7, 1.0, seed) for seed in range(4)],
)
def test_the_degree_is_the_likeliest(repair, shape, degree, seed):
    claims = histories(repair, shape, degree, seed)
    found = jw.fit(claims, repair=repair)
    numbers = list(found.parameters.values())
    assert found.log_likelihood == pytest.approx(log_likelihood(claims, repair, *numbers))
    bounds = [(0.1, 9), (0.1, 9), (0.01, 1 if "kijima" in repair else 2)]
    rival = optimize.minimize(
        lambda x: -log_likelihood(claims, repair, *x),
        [1, shape, degree - 0.05],
        method="Nelder-Mead",
        bounds=bounds,
    )
    assert found.log_likelihood >= -rival.fun - 1e-6


def test_same_day_repeats_count_under_minimal_repair_only():
    c = histories("kijima-2", 2.5, 0.5)
    twice = np.flatnonzero(c.failed)[:2]
    tied = jw.Claims(
        *(np.r_[x, x[twice]] for x in (c.age, c.failed)), unit=np.r_[c.unit, c.unit[twice]]
    )
    ages = tied.age[tied.failed]
    minimal = jw.fit(tied, repair="minimal")
    assert minimal.lifetime.shape == pytest.approx(ages.size / np.log(2.5 / ages).sum())
    counted = jw.Claims(
        c.age, c.failed, unit=c.unit, count=1 + np.isin(np.arange(c.age.size), twice)
    )
    assert jw.fit(counted, repair="minimal").parameters == pytest.approx(minimal.parameters)
    merged = jw.fit(tied, repair="kijima-2")
    assert merged.parameters == jw.fit(c, repair="kijima-2").parameters
    assert "merged with the claim before: 2" in merged.warnings[0]


def test_without_a_repair_only_first_failures_count():
    c = histories("kijima-2", 2.5, 0.5)
    first = [min(np.flatnonzero(c.unit == unit), key=c.age.__getitem__) for unit in range(25)]
    found = jw.fit(c)
    assert found.parameters == pytest.approx(
        jw.fit(jw.Claims(c.age[first], c.failed[first])).parameters
    )
    assert found.repair is None
    assert "first failure only" in found.warnings[0]


def test_cover_that_ends_at_a_claim_ends_the_observation():
    c = jw.Claims([1, 2, 9, 3, 9, 9], [1, 1, 0, 1, 0, 0], unit=[0, 0, 0, 1, 1, 2])
    for coverage, exposure in [
        (jw.Interval(4), 12),
        (jw.Interval(4, max_claims=2), 10),
        (jw.Interval(4, renewing=True), 17),
    ]:
        found = jw.fit(c, "exponential", repair="replace", coverage=coverage)
        assert found.lifetime.scale == pytest.approx(exposure / 3)


def test_what_cannot_be_told_is_refused():
    c = histories("kijima-2", 2.5, 0.5)
    with pytest.raises(FitError, match=r"flat in repair\.degree"):
        jw.fit(c, "exponential", repair="kijima-2")
    with pytest.raises(jw.InputError, match="brown-proschan"):
        jw.fit(c, repair="brown-proschan")
    vague = jw.Claims([1, 3], age_upper=[2, None], unit=[0, 0])
    with pytest.raises(jw.InputError, match=r"row 1: .* needs an exact age"):
        jw.fit(vague, repair="minimal")

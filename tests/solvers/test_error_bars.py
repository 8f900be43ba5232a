"""A quick seeded sample of the accuracy study, and properties that any answer must have."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from accuracy import reference
from hypothesis import given, settings
from hypothesis import strategies as st
from random_warranties import cases

import jaxwarranty as jw

quick = settings(max_examples=15, derandomize=True, deadline=None, database=None)
shapes, degrees = st.floats(0.5, 4), st.floats(0, 1)


@pytest.mark.parametrize(
    ("engine", "nodes"),
    [("one axis, replace", 20), ("one axis, Kijima II", 20), ("two axes, replace", 16)],
)
def test_the_true_error_lies_within_the_stated_one(engine, nodes):
    inside = []
    for case in cases(engine, 30, seed=7):
        result = jw.solve(case.warranty, grid=nodes)
        totals = np.array([result.claims, result.cost])
        miss = abs(totals - reference(case.warranty, result)[1])
        assert np.isfinite(totals).all()
        assert result.status != jw.Status.CONVERGED or (miss < 1e-3 * totals).all()
        inside.append((miss <= np.array([result.claims_error, result.cost_error])).all())
    assert sum(inside) >= len(inside) - 1


def two_axes(shape, degree, age_unit=1.0, usage_unit=1.0, age=4.0):
    margins = jw.Weibull(2 * age_unit, shape), jw.Weibull(1.75 * usage_unit, 1.5)
    lifetime = jw.Joint(*margins, jw.GumbelBarnett(0.7))
    cover = jw.Rectangle(age * age_unit, 5 * usage_unit)
    return jw.Warranty(lifetime, cover, jw.Kijima2((degree, 0.5)))


@quick
@given(shapes, degrees, st.floats(-3, 7), st.floats(-3, 7))
def test_units_do_not_matter(shape, degree, age_power, usage_power):
    other = two_axes(shape, degree, 10**age_power, 10**usage_power)
    assert jw.solve(other, grid=9).claims == pytest.approx(
        float(jw.solve(two_axes(shape, degree), grid=9).claims), rel=1e-9
    )


@quick
@given(shapes, degrees, st.floats(0.1, 5), st.floats(1.001, 2))
def test_more_cover_never_means_fewer_claims(shape, degree, age, factor):
    less, more = (jw.solve(two_axes(shape, degree, age=x), grid=9) for x in (age, age * factor))
    assert more.claims + more.claims_error >= less.claims - less.claims_error


@quick
@given(shapes, degrees, st.floats(0.1, 3))
def test_probabilities_sum_to_one_and_give_the_mean(shape, degree, age):
    warranty = jw.Warranty(jw.Weibull(2, shape), jw.Interval(age), jw.Kijima1(degree))
    chances = np.array(jw.distribution(warranty, grid=20).probabilities)
    assert chances.sum() == pytest.approx(1, abs=1e-6)
    assert chances @ np.arange(len(chances)) == pytest.approx(
        float(jw.solve(warranty, grid=20).claims), 1e-5
    )


ONE_AXIS = jw.Warranty(jw.Weibull(2e4, 2), jw.Interval(5e4), jw.Kijima2(0.5))
KM = 1e5  # so that the wear-out's power of the age is far beyond any hazard
BATHTUB = jw.Bathtub(0.15 / KM, 3 * KM, 0.6 / KM**3.4, 2.4, 6 * KM, 0.5 / KM**3.1, 2.1)
PHASES = jw.BathtubRepair(jw.Phases(0.3, 0.8))
ENGINES = {
    "series, one axis": ONE_AXIS,
    "series, two axes": two_axes(1.4, 0.5),
    "claim by claim": replace(ONE_AXIS, repair=jw.QuasiRenewal(0.92)),
    "quadrature": jw.Warranty(BATHTUB, jw.Interval(10 * KM), PHASES),
    "convolution": replace(two_axes(0.7, 1), repair=jw.Replace()),
}
CYCLES = jw.Warranty(jw.Exponential(1e12), jw.Interval(2e12))
RARE = replace(ENGINES["quadrature"], lifetime=jw.Bathtub(1e-12, 3 * KM, 1e-18, 1.2, 6 * KM, 0, 2))


@pytest.mark.slow
@pytest.mark.parametrize("warranty", [*ENGINES.values(), RARE], ids=[*ENGINES, "rare failures"])
def test_32_bit_reaches_its_tolerance_with_an_honest_error(warranty):
    exact = float(jw.solve(warranty, tolerance=1e-5).claims)
    with jax.enable_x64(False):
        result = jw.solve(warranty, tolerance=1e-3)
    assert result.claims.dtype == np.float32
    assert result.status == jw.Status.CONVERGED
    assert abs(float(result.claims) - exact) <= float(result.claims_error)


@pytest.mark.parametrize(
    "verb", [jw.solve, jw.simulate, lambda warranty: jw.sweep(warranty, {"cost.fixed": [1, 2]})]
)
def test_32_bit_refuses_numbers_beyond_its_range(verb):
    faint = replace(RARE, lifetime=replace(BATHTUB, wear=1e-42))
    for warranty, name in ((faint, "lifetime.wear = 1e-42"), (CYCLES, "coverage.age = 2e.12")):
        with jax.enable_x64(False), pytest.raises(jw.InputError, match=f"{name} is beyond"):
            verb(warranty)


def test_32_bit_flags_a_traced_limit_beyond_its_range():
    assert jw.solve(CYCLES, grid=12).claims == pytest.approx(2)
    with jax.enable_x64(False):
        assert jax.jit(lambda w: jw.solve(w, grid=12))(CYCLES).status == jw.Status.INACCURATE


RATE = jw.Accelerated(jw.Lognormal(0, 0.4), jw.Weibull(2, 2), 0.8)
LOWERED = ENGINES | {
    "usage rate": jw.Warranty(RATE, jw.Rectangle(3, 4), jw.Minimal()),
    "boxes and lattice": replace(
        two_axes(1.4, 1), coverage=jw.Either(2, 2), repair=jw.QuasiRenewal(0.9)
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LOWERED)
def test_every_engine_lowers_for_accelerators(name):
    def cost_and_status(warranty):
        result = jw.solve(warranty, grid=7)
        return result.cost, result.status

    both = jax.jit(jax.value_and_grad(cost_and_status, has_aux=True))
    with jax.enable_x64(False):
        exported = jax.export.export(both, platforms=["cuda", "tpu"])(LOWERED[name])
    text = exported.mlir_module()
    assert exported.platforms == ("cuda", "tpu")
    assert not any(word in text for word in ("callback", "infeed", "outfeed", "f64"))
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products)

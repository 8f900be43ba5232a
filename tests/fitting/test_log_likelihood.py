"""`log_likelihood` under JAX's transformations, and the repairs that `replay` lets `fit` follow."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fit_speed import CASES

import jaxwarranty as jw
from jaxwarranty.model.part import UNIT, number
from jaxwarranty.model.repair.base import Mended

COVER = jw.Interval(3.0)
LOG = jw.Claims([0.5, 1.2, 2.0, 4.0, 2.5], [1, 1, 1, 0, 0], unit=[1, 1, 1, 1, 2])


def function_of(paths, model, claims):
    def at(values):
        changes = dict(zip(paths, values, strict=True))
        return jw.log_likelihood(jw.with_values(model, changes), claims)

    return at


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("kijima", marks=pytest.mark.slow),
        pytest.param("usage rate", marks=pytest.mark.slow),
        *(
            pytest.param(name, marks=pytest.mark.exhaustive)
            for name in ("intervals", "frailty", "effects", "schedule", "lag to sale", "joint")
        ),
    ],
)
def test_the_slope_is_0_at_the_fit_and_the_hessian_gives_its_covariance(name):
    claims, options = CASES[name]()
    fit = jw.fit(claims, **options, check=False)
    at = function_of(fit.parameters, fit.warranty(options["coverage"]), claims)
    values = jnp.array(list(fit.parameters.values()))
    hessian, slopes = jax.jit(jax.jacfwd(lambda x: (jax.grad(at)(x),) * 2, has_aux=True))(values)
    errors = np.sqrt(np.diag(fit.covariance))
    assert slopes * errors == pytest.approx(0, abs=1e-3)
    assert np.sqrt(np.diag(np.linalg.inv(-hessian))) == pytest.approx(errors, rel=1e-3)


def test_a_whole_warranty_can_be_traced_and_its_cover_ends_the_exposure():
    def at(model):
        return jw.log_likelihood(model, LOG)

    model = jw.Warranty(jw.Exponential(2.0), COVER, jw.Minimal())
    scales, ages = jnp.array([2.0, 1.0, -1.0, 2.0]), jnp.array([3.0, 2.2, 3.0, 1.9])
    values = jax.vmap(function_of(["lifetime.scale", "coverage.age"], model, LOG))(
        jnp.stack([scales, ages], axis=1)
    )
    assert values[:2] == pytest.approx([-3 * np.log(2) - 5.5 / 2, -4.4])
    assert np.isnan(values[2:]).all()  # a scale out of range, and a claim outside the cover
    for slopes in (jax.grad(at)(model), jax.jit(jax.grad(at))(model)):
        assert slopes.lifetime.scale == pytest.approx(-3 / 2 + 5.5 / 4)
        assert slopes.coverage.age == 0


@pytest.mark.slow
def test_components_share_the_slope_of_their_frailty_and_must_agree_on_it():
    part = jw.Warranty(jw.Frailty(0.5, jw.Exponential(2.0)), COVER, jw.Minimal())
    system = jw.System({"fan": part, "pump": part})
    claims = replace(LOG, component=["fan", "pump", "fan", "", ""])

    def by_hand(variance):
        first = jnp.log((1 + variance) * (1 + 2 * variance) / 8)
        first -= (1 / variance + 3) * jnp.log1p(3 * variance)
        return first - jnp.log1p(2.5 * variance) / variance

    at = jax.jit(jax.value_and_grad(lambda model: jw.log_likelihood(model, claims)))
    value, slopes = at(system)
    assert value == pytest.approx(by_hand(0.5))
    halves = [float(own.lifetime.variance) for own in slopes.components.values()]
    assert halves == pytest.approx([float(jax.grad(by_hand)(0.5)) / 2] * 2)
    unequal = jw.with_values(system, {"components.fan.lifetime.variance": 0.6})
    assert np.isnan(at(unequal)[0])
    with pytest.raises(jw.InputError, match="share the unit's frailty"):
        jw.log_likelihood(unequal, claims)


def test_what_cannot_be_traced_or_followed_is_refused_by_name():
    def traced(model):
        return jax.jit(lambda model: jw.log_likelihood(model, LOG))(model)

    class Tossed(jw.Rule):
        def choose(self, failure):
            return (1.0 * (failure.chance < 0.5),), failure.zone

    plain = jw.Warranty(jw.Weibull(2, 2), COVER, jw.Minimal())
    with pytest.raises(jw.InputError, match="schedule in maintenance"):
        traced(replace(plain, maintenance=jw.Periodic(1.0)))
    with pytest.raises(jw.InputError, match="coverage is an extended one"):
        traced(replace(plain, coverage=jw.Interval(3, after=jw.Interval(0.2))))
    with pytest.raises(jw.InputError, match="depends on chance"):
        traced(replace(plain, repair=jw.Kijima2(Tossed())))
    with pytest.raises(jw.InputError, match="expected a Warranty or a System"):
        jw.log_likelihood(plain.lifetime, LOG)
    with pytest.raises(jw.InputError, match="claims must be a Claims"):
        jw.log_likelihood(plain, [1.0, 2.0])
    with pytest.raises(jw.InputError, match="lifetime of type bathtub"):
        jw.fit(LOG, repair="bathtub-repair")
    with pytest.raises(jw.InputError, match="a service takes back virtual age"):
        jw.fit(LOG, repair="intensity-reduction", maintenance=jw.Periodic(1.0))


@pytest.mark.slow
def test_under_a_shape_of_2_intensity_reduction_is_kijima_2_with_its_slopes_at_both_ends():
    def over_degrees(repair):
        at = function_of(["repair.degree"], jw.Warranty(jw.Weibull(2, 2), COVER, repair), LOG)
        degrees = jnp.array([[0.0], [0.4], [1.0]])
        return np.column_stack(jax.jit(jax.vmap(jax.value_and_grad(at)))(degrees))

    reduced, kijima = over_degrees(jw.IntensityReduction(0.5)), over_degrees(jw.Kijima2(0.5))
    assert reduced == pytest.approx(kijima, abs=1e-9)


class Easing(jw.Repair):
    """Each repair takes the share `degree` off the hazard for good, and leaves the age alone."""

    degree: float = number(UNIT)

    def hazard_ahead(self, lifetime, item, gap):
        return (1 - self.degree) ** item.claims * lifetime.cumulative_hazard(
            item.virtual[0] + gap[0]
        )

    def mend(self, lifetime, item, failure):
        virtual = (item.virtual[0] + failure.gap[0],)
        return Mended(item._replace(virtual=virtual), (self.degree,), failure.gap)


def weibull_hazard(age):
    return 2.5 * age**1.5


def reduced_intensity(age, failures):
    hazard = weibull_hazard(age)
    for failure in failures:
        hazard = 0.6 * hazard + 0.4 * weibull_hazard(age - failure)
    return hazard


def bathtub_hazard(age, failures):
    modified = delay = last = 0.0
    for failure in failures:
        modified += failure - last
        shift = 0.4 * (0.5 - modified)
        delay += max(shift, 0.0)
        modified += shift
        last = failure
    modified += age - last
    return 0.5 + 6 * max(0.5 - modified, 0) ** 2 + 3 * max(modified - delay - 1, 0) ** 2


def simulated(hazard, units=300, highest=13.0):
    """Histories under `COVER`, by thinning a Poisson process of the `highest` rate."""
    random, rows = np.random.default_rng(0), []
    for unit in range(units):
        failures = []
        for age in np.sort(random.uniform(0, 3, random.poisson(3 * highest))):
            if random.uniform(0, highest) < hazard(age, failures):
                failures.append(age)
        rows += [(age, True, unit) for age in failures] + [(3.0, False, unit)]
    age, failed, unit = zip(*rows, strict=True)
    return jw.Claims(age, failed, unit=unit)


WEIBULL = {"lifetime.scale": 1.0, "lifetime.shape": 2.5}
TUB = {"type": "bathtub", "early_end": 0.5, "early_power": 2, "wear_start": 1, "wear_power": 2}
TUB_LEVELS = {"lifetime.base": 0.5, "lifetime.early": 6.0, "lifetime.wear": 3.0}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("hazard", "lifetime", "repair", "truth"),
    [
        (reduced_intensity, "weibull", "intensity-reduction", WEIBULL),
        (bathtub_hazard, TUB, "bathtub-repair", TUB_LEVELS),
        (lambda age, past: 0.6 ** len(past) * weibull_hazard(age), "weibull", Easing(0.1), WEIBULL),
    ],
    ids=["intensity reduction", "bathtub repair", "own repair"],
)
def test_a_repair_that_reshapes_the_hazard_is_recovered(hazard, lifetime, repair, truth):
    claims = simulated(hazard)
    fit = jw.fit(claims, lifetime, repair=repair, coverage=COVER)
    for path, value in (truth | {"repair.degree": 0.4}).items():
        assert fit.parameters[path] == pytest.approx(value, abs=3 * fit.standard_errors[path])
    assert fit.standard_errors["repair.degree"] < 0.06
    assert not fit.warnings
    by_age = fit.checks.comparisons[0]
    assert by_age.expected.sum() == pytest.approx(claims.failed.sum(), rel=1e-6)

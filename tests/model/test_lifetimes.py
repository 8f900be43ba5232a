"""The contract that every lifetime meets, and its figures against scipy."""

import copy
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import jit
from jax.flatten_util import ravel_pytree
from scipy import integrate, special, stats

import jaxwarranty as jw
from jaxwarranty.model.lifetimes.base import Lifetime, Univariate
from jaxwarranty.model.lifetimes.custom import CustomLifetime
from jaxwarranty.model.lifetimes.distributions import Gamma, Lognormal, Normal
from jaxwarranty.model.lifetimes.gaussian import Gaussian
from jaxwarranty.model.lifetimes.joint import Lee
from jaxwarranty.model.lifetimes.weibull_copulas import (
    LuBhattacharyyaMixed,
    LuBhattacharyyaOdds,
    LuBhattacharyyaProduct,
    MarshallOlkin,
    Sarkar,
)
from jaxwarranty.model.part import POSITIVE, Part, number

AGE, USAGE = jw.Weibull(2.0, 1.5), jw.Weibull(3.0, 0.8)
RATE = jw.Weibull(1.2, 2.5)


def own_weibull(age, scale, shape):
    return -((age / scale) ** shape)


def own_pair(age, usage, delta):
    return -(((age / 2) ** (1.5 / delta) + (usage / 3) ** (0.8 / delta)) ** delta)


class Lomax(Univariate):
    tail: float = number(POSITIVE)

    def log_survival(self, age):
        return -self.tail * jnp.log1p(age)


def tub_survival(t):
    def hazard(x):
        return 0.15 + 0.6 * max(3 - x, 0) ** 2.4 + 0.5 * max(x - 4, 0) ** 2.1

    return np.exp(-integrate.quad(hazard, 0, t, points=[min(3, t), min(4, t)])[0])


def flexible_survival(t):
    def shape(x):
        early, late = special.expit((x - np.log([1, 4])) / (np.log(4) / 4))
        return 0.5 + 0.7 * early + 1.8 * late

    return np.exp(-0.8 * np.exp(integrate.quad(shape, np.log(4), np.log(t))[0]))


def joined(copula, formula):
    return jw.Joint(AGE, USAGE, copula), lambda t, u: formula((t / 2) ** 1.5, (u / 3) ** 0.8)


def gaussian(a, b, rho=-0.6):
    def conditional(z):
        return stats.norm.pdf(z) * special.ndtr((rho * z - zb) / np.sqrt(1 - rho**2))

    za, zb = -special.ndtri_exp(-a), -special.ndtri_exp(-b)
    return integrate.quad(conditional, max(za, -12), 12, epsabs=1e-13)[0]


def sarkar(a, b, first=0.6, second=1.4, common=3.0):
    x, y, gamma = a / (first + common), b / (second + common), common / (first + second)
    if x > y:
        x, y, first, second = y, x, second, first
    ratio = np.expm1(-first * x) / np.expm1(-first * y)
    return np.exp(-(second + common) * y) * (1 + np.expm1(-first * x) * ratio**gamma)


def over_rates(hazard):
    def survival(t, u):
        def term(r):
            density = 2.5 / 1.2 * (r / 1.2) ** 1.5 * np.exp(-((r / 1.2) ** 2.5))
            return density * np.exp(-hazard(max(t, u / r), r))

        return integrate.quad(term, 0, 8, points=[min(u / t, 8) if t else 1], epsabs=1e-13)[0]

    return survival


SCIPY = {
    "exponential": (jw.Exponential(2.0), stats.expon(scale=2)),
    "weibull": (jw.Weibull(2.0, 0.3), stats.weibull_min(0.3, scale=2)),
    "gamma": (Gamma(1.5, 2.5), stats.gamma(2.5, scale=1.5)),
    "lognormal": (Lognormal(0.5, 0.8), stats.lognorm(0.8, scale=np.exp(0.5))),
    "normal": (Normal(2.0, 1.5), stats.truncnorm(-2 / 1.5, np.inf, 2, 1.5)),
    "custom": (
        CustomLifetime(own_weibull, {"scale": 2, "shape": 0.7}),
        stats.weibull_min(0.7, scale=2),
    ),
    "log-logistic": (jw.LogLogistic(2.0, 3.0), stats.fisk(3, scale=2)),
    "gompertz": (jw.Gompertz(0.1, 0.5), stats.gompertz(0.2, scale=2)),
    "weibull-3": (jw.Weibull3(2.0, 1.5, 0.5), stats.weibull_min(1.5, 0.5, 2)),
    "uniform": (jw.Uniform(0.5, 6.0), stats.uniform(0.5, 5.5)),
    "competing": (
        jw.Competing((jw.Weibull(2.0, 0.5), jw.Weibull(8.0, 0.5))),
        stats.weibull_min(0.5, scale=8 / 9),
    ),
    "subclass": (Lomax(30.0), stats.lomax(30)),
}
LIFETIMES = {name: (ours, theirs.sf) for name, (ours, theirs) in SCIPY.items()} | {
    "bathtub": (jw.Bathtub(0.15, 3, 0.6, 2.4, 4, 0.5, 2.1), tub_survival),
    "defective": (jw.Defective(0.7, AGE), lambda t: 0.3 + 0.7 * np.exp(-((t / 2) ** 1.5))),
    "mixture": (
        jw.Mixture((0.3, 0.7), (AGE, USAGE)),
        lambda t: 0.3 * np.exp(-((t / 2) ** 1.5)) + 0.7 * np.exp(-((t / 3) ** 0.8)),
    ),
    "flexible": (jw.Flexible((1.0, 4.0), (0.5, 1.2, 3.0), 0.8), flexible_survival),
    "frailty": (jw.Frailty(0.5, AGE), lambda t: (1 + 0.5 * (t / 2) ** 1.5) ** -2),
    "covariates": (
        jw.Covariates(AGE, {"plant": jw.Groups(("a", "b"), (1, 3), shares=(0.75, 0.25))}),
        lambda t: 0.75 * np.exp(-((t / 2) ** 1.5)) + 0.25 * np.exp(-3 * (t / 2) ** 1.5),
    ),
    "independent": joined(jw.Independent(), lambda a, b: np.exp(-a - b)),
    "lu-bhattacharyya": joined(jw.LuBhattacharyya(0.5), lambda a, b: np.exp(-np.hypot(a, b))),
    "gumbel-barnett": joined(jw.GumbelBarnett(0.7), lambda a, b: np.exp(-a - b - 0.7 * a * b)),
    "gaussian": joined(Gaussian(-0.6), gaussian),
    "marshall-olkin": joined(
        MarshallOlkin(0.3, 0.6), lambda a, b: np.exp(-0.7 * a - 0.4 * b - max(0.3 * a, 0.6 * b))
    ),
    "lu-bhattacharyya-odds": joined(
        LuBhattacharyyaOdds(0.5), lambda a, b: 1 / (1 + np.hypot(np.expm1(a), np.expm1(b)))
    ),
    "lu-bhattacharyya-mixed": joined(
        LuBhattacharyyaMixed(0.4, 0.5), lambda a, b: np.exp(-0.6 * (a + b) - 0.4 * np.hypot(a, b))
    ),
    "lu-bhattacharyya-product": joined(
        LuBhattacharyyaProduct(0.5), lambda a, b: np.exp(-a - b - np.expm1(-a) * np.expm1(-b) / 2)
    ),
    "sarkar": joined(Sarkar(1.5, 0.3), sarkar),
    "lee": (
        Lee(AGE, USAGE, jw.Weibull(4.0, 2.0), 1.1),
        lambda t, u: np.exp(-((t / 2) ** 1.5) - (u / 3) ** 0.8 - (max(t, u / 1.1) / 4) ** 2),
    ),
    "custom-pair": (
        CustomLifetime(own_pair, {"delta": 0.8}, axes=2),
        lambda t, u: np.exp(own_pair(t, u, 0.8)),
    ),
    "usage-rate": (
        jw.UsageRate(RATE, (0.1, 0.2, 0.1, 0.1, 0.03, 0.03)),
        over_rates(lambda t, r: (0.1 + 0.2 * r) * t + (1 + r) * (t**2 / 20 + t**3 / 100)),
    ),
    "accelerated": (
        jw.Accelerated(RATE, AGE, 0.7),
        over_rates(lambda t, r: (t * r**0.7 / 2) ** 1.5),
    ),
}


def test_the_contract_covers_every_family():
    ours = {k for k, cls in Part.kinds.items() if cls.__module__.startswith("jaxwarranty")}
    families = (Lifetime, Gaussian.__base__)
    assert {k for k in ours if issubclass(Part.kinds[k], families)} - {"joint"} <= set(LIFETIMES)


@jit
def values_and_slopes(lifetime, points):
    def log_survival(lifetime, point):
        return lifetime.log_survival(*point)

    batched = jax.vmap(jax.value_and_grad(log_survival, (0, 1)), (None, 0))
    return batched(lifetime, points)


@pytest.mark.parametrize("name", LIFETIMES)
def test_contract(name):
    lifetime, survival = LIFETIMES[name]
    inner = list(itertools.product([0.3, 1.7, 5.0], repeat=lifetime.axes))
    inner += [(0.0, 1.0), (1.0, 0.0)] * (lifetime.axes - 1)
    points = np.array(inner + list(itertools.product([0, 1e-15, 1e9], repeat=lifetime.axes)))
    expected = np.log([survival(*point) for point in inner])

    for double, tolerance in ((False, 2e-5), (True, 1e-8)):
        with jax.enable_x64(double):
            values, slopes = jax.device_get(values_and_slopes(lifetime, points))
        assert values.dtype == (np.float64 if double else np.float32)
        np.testing.assert_allclose(values[: len(inner)], expected, rtol=tolerance, atol=tolerance)
        assert values[len(inner)] == 0
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((values, slopes)))

    leaves, structure = jax.tree.flatten(lifetime)
    for index, slope in enumerate(jax.tree.leaves(slopes[0])):
        moved = ([x + h * (i == index) for i, x in enumerate(leaves)] for h in (1e-5, -1e-5))
        up, down = (values_and_slopes(structure.unflatten(x), points)[0] for x in moved)
        change = np.subtract(up, down)[: len(inner)] / 2e-5
        np.testing.assert_allclose(slope[: len(inner)], change, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("name", SCIPY)
def test_one_axis_methods_match_scipy(name):
    lifetime, theirs = SCIPY[name]
    shares = np.array([1e-6, 0.1, 0.5, 0.99])
    ages = theirs.ppf(shares)

    @jit
    def figures(x):
        return x.quantile(shares), x.cdf(ages), x.density(ages), x.hazard(ages), x.mean_life()

    expected = ages, shares, theirs.pdf(ages), theirs.pdf(ages) / theirs.sf(ages), theirs.mean()
    for ours, value in zip(figures(lifetime), expected, strict=True):
        np.testing.assert_allclose(ours, value, rtol=1e-8)


@jit
def round_trip(lifetime, levels):
    return jax.jvp(
        lambda x: lifetime.cumulative_hazard(lifetime.inverse_hazard(x)), *[(levels,)] * 2
    )


@pytest.mark.parametrize(
    "lifetimes",
    [
        [jw.Weibull(1e7, 0.3), jw.Weibull(1e-3, 30)],
        [Gamma(1e7, 0.3), Gamma(1e-3, 30), Gamma(1, 900)],
        [jw.Gompertz(1e-7, 1e-5), jw.Gompertz(2, 0), jw.Gompertz(1, -1e-5), jw.Gompertz(1e-3, 9)],
        [jw.LogLogistic(1e7, 20), jw.LogLogistic(1e-3, 60)],
        [jw.Defective(1, AGE)],
        [jw.Mixture(w, (jw.Weibull(1e-3, 3), USAGE)) for w in ((0.02, 0.98), (0, 1), (1, 0))],
        [jw.Flexible((1e5, 2e5), shapes, 1e-3) for shapes in ((0.3, 9, 1), (4, 0.01, 0.5))],
        [Lognormal(12, 0.05), Lognormal(-3, 3)],
        [Normal(1e7, 2.5e6), Normal(1e-3, 1), Normal(1, 0.02), Normal(1, 0.15)],
        [
            jw.Bathtub(0.15, 3, 0.6, 2.4, 6, 0.5, 2.1),
            jw.Bathtub(1e-7, 1e5, 1e-9, 0.5, 1e6, 1e-20, 3),
        ],
    ],
    ids=lambda lifetimes: lifetimes[0].kind,
)
def test_hazard_and_its_inverse_keep_relative_accuracy(lifetimes):
    levels = np.geomspace(1e-12, 1e4, 200)
    for lifetime in lifetimes:
        for result in round_trip(lifetime, levels):
            np.testing.assert_allclose(result, levels, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("double", [False, True])
def test_a_bounded_hazard_is_never_reached(double):
    @jit
    def ages(lifetime, levels):
        def finite(lifetime):
            return jnp.nan_to_num(lifetime.inverse_hazard(levels), posinf=0).sum()

        return lifetime.inverse_hazard(levels), jax.grad(finite)(lifetime), lifetime.mean_life()

    levels = -np.log1p(-np.array([0, 1e-3, 0.2, 0.31, 0.999]))
    with jax.enable_x64(double):
        for share, last in ((0.3, np.inf), (1.0, None)):
            found, slopes, mean = ages(jw.Defective(share, AGE), levels)
            failed = np.minimum(-np.expm1(-levels) / share, 1)
            np.testing.assert_allclose(found, stats.weibull_min(1.5, scale=2).ppf(failed), 1e-4)
            assert np.isfinite(jax.tree.leaves(slopes)).all()
            assert mean == pytest.approx(last or 2 * special.gamma(5 / 3), rel=1e-5)
        assert jit(jw.Gompertz(0.1, -0.5).inverse_hazard)(0.21) == np.inf


def test_hazards_keep_their_accuracy_after_nearly_all_defects_have_failed():
    ages = np.array([1.0, 50.0])
    density = 0.05 * np.exp(-ages)
    for lifetime in (
        jw.Defective(0.05, jw.Exponential(1)),
        jw.Mixture((0.05, 0.95), (jw.Exponential(1), jw.Weibull(1e9, 9))),
    ):
        both = jit(lambda x: (x.hazard(ages), x.density(ages)))(lifetime)
        np.testing.assert_allclose(both, [density / (0.95 + density), density], rtol=1e-8)


def test_nested_lifetimes_come_back_from_their_tables():
    inner = jw.Competing((jw.Defective(0.1, AGE), LIFETIMES["flexible"][0]))
    warranty = jw.Warranty(jw.Mixture([0.4, 0.6], [inner, USAGE]), jw.Interval(1))
    assert jw.from_dict(jw.to_dict(warranty)) == warranty


def test_gamma_has_second_derivatives_in_its_shape():
    def reference(shape):
        return -np.log(special.gammaincc(shape, np.array([0.4, 3.5, 40.0]))).sum()

    def total(shape):
        return Gamma(1.0, shape).cumulative_hazard(np.array([0.4, 3.5, 40.0])).sum()

    expected = (reference(2.501) - 2 * reference(2.5) + reference(2.499)) / 1e-6
    both = jit(lambda k: (jax.hessian(total)(k), jax.grad(jax.grad(total))(k)))(2.5)
    np.testing.assert_allclose(both, expected, rtol=1e-5)


@jit
def on_grid(copula, hazards):
    def total(copula, hazards):
        return copula.joint_hazard(hazards[:, None], hazards[None, :])

    grid, pull = jax.vjp(total, copula, hazards)
    return grid, ravel_pytree(pull(jnp.ones_like(grid)))[0]


@pytest.mark.parametrize(
    "copulas",
    [
        [jw.LuBhattacharyya(x) for x in (0.01, 0.05, 1)],
        [jw.GumbelBarnett(x) for x in (0, 1)],
        [Gaussian(x) for x in (-0.999, -0.95, -0.1, 0, 0.5, 0.99, 0.999)],
        [MarshallOlkin(*x) for x in itertools.product((0, 0.4, 1), repeat=2)],
        [LuBhattacharyyaOdds(x) for x in (0.01, 0.5, 1)],
        [LuBhattacharyyaMixed(*x) for x in itertools.product((0, 0.5, 1), (0.02, 1))],
        [LuBhattacharyyaProduct(x) for x in (-1, 0, 1)],
        [Sarkar(*x) for x in itertools.product((0, 0.5, 100), (0.01, 0.5, 0.9))],
    ],
    ids=lambda copulas: copulas[0].kind,
)
def test_copulas_are_survival_functions_over_their_range(copulas):
    hazards = np.r_[0, np.geomspace(1e-9, 1e4, 240)]
    for copula in copulas:
        grid, slopes = jax.device_get(on_grid(copula, hazards))
        assert np.isfinite(grid).all()
        assert np.isfinite(slopes).all()
        np.testing.assert_allclose([grid[0], grid[:, 0]], [hazards] * 2, rtol=1e-12)
        # Each cell's chance, given survival to its corner, so that the far tail is tested too.
        far = (grid[1:, :-1], grid[:-1, 1:], grid[1:, 1:])
        right, above, beyond = (np.expm1(grid[:-1, :-1] - corner) for corner in far)
        assert np.all(beyond - right - above > -1e-9 * (1 + grid[1:, 1:])), copula


@pytest.mark.parametrize("rho", [-0.95, 0.2, 0.99])
def test_gaussian_copula_in_the_far_tail(rho):
    def reference(first, second):
        a, b = -special.ndtri_exp([-max(first, second), -min(first, second)])
        z = a + np.r_[0, np.geomspace(1e-9, 15, 20_000)]
        logs = stats.norm.logpdf(z) + special.log_ndtr((rho * z - b) / np.sqrt(1 - rho**2))
        return -logs.max() - np.log(integrate.simpson(np.exp(logs - logs.max()), x=z))

    hazards = np.r_[0, np.geomspace(1e-9, 1e4, 240)]
    grid = np.asarray(on_grid(Gaussian(rho), hazards)[0])
    for i, j in itertools.combinations_with_replacement([90, 160, 180, 200, 201, 240], 2):
        assert grid[i, j] == pytest.approx(reference(hazards[i], hazards[j]), abs=1e-7, rel=0)


@pytest.mark.parametrize("name", ["gaussian", "sarkar", "lee", "usage-rate"])
def test_two_axis_methods_match_differences(name):
    lifetime, survival = LIFETIMES[name]
    t, u, h = 1.3, 2.1, 1e-3

    @jit
    def figures(x):
        ahead = x.conditional_reliability((1.0, 0.5), (t, u))
        return x.density(t, u), x.hazard(t, u), x.cdf(t, u), ahead, *x.hazard_gradient(t, u)

    here = survival(t, u)
    density = sum(i * j * survival(t + i * h, u + j * h) for i in (1, -1) for j in (1, -1)) / 4e-6
    expected = [
        density,
        density / here,
        1 - survival(t, 0.0) - survival(0.0, u) + here,
        survival(t + 1, u + 0.5) / here,
        (survival(t - h, u) - survival(t + h, u)) / (2 * h * here),
        (survival(t, u - h) - survival(t, u + h)) / (2 * h * here),
    ]
    np.testing.assert_allclose(figures(lifetime), expected, rtol=1e-5)


def test_conditional_means():
    # With exponential margins, Gumbel–Barnett has closed forms for both.
    lifetime = jw.Joint(jw.Exponential(2.0), jw.Exponential(3e4), jw.GumbelBarnett(0.7))
    expected = 2 / (1 + 0.7 * 2), 3e4 / (1 + 0.7 * 0.5)
    np.testing.assert_allclose(lifetime.mean_residual_life(1.0, 6e4), expected, rtol=1e-8)
    assert lifetime.mean_usage_at(1.0) == pytest.approx(3e4 * (1.35 + 0.7) / 1.35**2, rel=1e-8)
    # With H = r·t and an exponential rate, the rate of an item that fails at t is gamma.
    by_rate = jw.UsageRate(jw.Exponential(1.0), (0, 1, 0, 0, 0, 0))
    assert jit(by_rate.mean_usage_at)(3.0) == pytest.approx(3 * 2 / 4, rel=1e-8)


def test_mean_residual_life_is_differentiable_and_may_be_infinite():
    mean = jit(jax.value_and_grad(lambda tail: Lomax(tail).mean_residual_life(1.0)))
    np.testing.assert_allclose(mean(3.0), (1.0, -0.5), rtol=1e-8)
    assert mean(0.9)[0] == np.inf


def test_increasing_failure_rate():
    assert jw.Weibull(2, 1).has_increasing_failure_rate()
    assert not jw.Weibull(2, 0.95).has_increasing_failure_rate()
    margins = jw.Weibull(2, 1.4), jw.Weibull(1.75, 1.5)
    assert jw.Joint(*margins, jw.GumbelBarnett(0.7)).has_increasing_failure_rate()
    positive = jw.Joint(*margins, jw.LuBhattacharyya(0.5))
    assert not positive.has_increasing_failure_rate()
    assert positive.has_increasing_failure_rate(jointly=False)


def test_custom_lifetime_is_a_margin_on_one_axis_only():
    own, pair = LIFETIMES["custom"][0], LIFETIMES["custom-pair"][0]
    assert jw.Joint(own, jw.Weibull(2, 0.7)).survival(1, 1) == pytest.approx(own.survival(1) ** 2)
    assert jw.UsageRate(own, (1, 0, 0, 0, 0, 0)).rate is own
    assert type(copy.deepcopy(pair)) is type(pair)
    with pytest.raises(jw.InputError, match=r"Joint\.age"):
        jw.Joint(pair, AGE)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: CustomLifetime(lambda t: jnp.exp(-t)), "logarithm of survival"),
        (lambda: CustomLifetime(lambda t: t), "logarithm of survival"),
        (lambda: CustomLifetime(own_weibull, [1, 2]), "parameters must map"),
        (lambda: CustomLifetime(own_pair, axes=4), "axes must be"),
        (lambda: jw.Mixture((0.7, 0.4), (AGE, USAGE)), "add up to 1, not 1.1"),
        (lambda: jw.Mixture(1, (AGE, USAGE)), "one number for each of 2"),
        (lambda: jw.Defective(0, AGE), "share must be above 0"),
        (lambda: jw.Flexible((2, 1), (1, 1, 1), 1), "knots must rise"),
        (lambda: jw.Flexible((1, 2), (1, 1), 1), "one more entry"),
        (lambda: Gaussian(1.0), "rho must be"),
        (lambda: jw.Joint(AGE, USAGE).density(1.0), "2 coordinate"),
        (lambda: AGE.mean_usage_at(1.0), "usage axis"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(jw.InputError, match=message):
        build()

"""Models that only `simulate` treats, against simulations in plain NumPy and closed forms."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxwarranty as jw

LIFE, COVER = jw.Weibull(2, 2), jw.Interval(5)
PAIR, BOX = jw.Joint(LIFE, LIFE), jw.Rectangle(5, 4)
CLAIM, SERVICE = jw.LinearCost(100), jw.LinearCost(30)
NORMALS = jw.Normal(2, 0.5), jw.Normal(3, 0.7), jw.Normal(2.5, 0.6)
RHOS = 0.6, 0.3, -0.2
CORRELATIONS = np.array([[1, 0.6, 0.3], [0.6, 1, -0.2], [0.3, -0.2, 1]])
ITEMS = 150_000


def next_gap(random, virtual, frailty=1.0):
    return np.sqrt(virtual**2 + 4 * random.exponential(size=virtual.shape) / frailty) - virtual


def rescaling_services(degree):
    plan = jw.Periodic(2, repair=jw.QuasiRenewal(degree), cost=SERVICE)
    return jw.Warranty(LIFE, COVER, jw.Minimal(), CLAIM, plan)


def rescaling_services_by_hand(degree, random):
    return 60 + 100 * sum((x / 2 / degree**k) ** 2 for k, x in enumerate([2, 2, 1]))


def rescaling_repairs(degree):
    return jw.Warranty(LIFE, COVER, jw.QuasiRenewal(degree), CLAIM, jw.Periodic(3, cost=SERVICE))


def rescaling_repairs_by_hand(degree, random):
    gaps = 2 * random.weibull(2, (2, 8, ITEMS)) * degree ** np.arange(8)[:, None]
    return 30 + 100 * (gaps.cumsum(axis=1) <= np.array([3, 2])[:, None, None]).sum(axis=(0, 1))


def after_failures(degree):
    plan = jw.AfterFailures(every=2, repair=jw.Kijima2(degree), cost=SERVICE)
    return jw.Warranty(LIFE, COVER, jw.Minimal(), CLAIM, plan)


def after_failures_by_hand(degree, random):
    age, virtual, cost = np.zeros((3, ITEMS))
    for serviced in [0, 1] * 10:
        gap = next_gap(random, virtual)
        age, virtual = age + gap, (virtual + gap) * (1 - degree * serviced)
        cost += (age <= 5) * (100 + 30 * serviced)
    return cost


def since_service(degree, repair=jw.Kijima2):
    plan = jw.Periodic(2, repair=jw.Kijima1(degree), cost=SERVICE, since="service")
    return jw.Warranty(LIFE, COVER, repair(0.3), CLAIM, plan)


def since_service_by_hand(degree, random, repairs_all=True):
    older, cost = np.zeros((2, ITEMS))
    for length in (2, 2, 1):
        left, gained = np.full(ITEMS, float(length)), np.zeros(ITEMS)
        for _ in range(11):
            gap = next_gap(random, older + gained)
            fails = gap < left
            gap = np.minimum(gap, left)
            gained += gap - 0.3 * fails * (gap + repairs_all * gained)
            older *= 1 - 0.3 * fails * repairs_all
            left, cost = left - gap, cost + 100 * fails
        older += (1 - degree) * gained
    return cost + 60


def serviced_pair(degree):
    plan = jw.Periodic(2, repair=jw.Kijima2(degree), cost=SERVICE)
    return jw.Warranty(PAIR, BOX, jw.Minimal(), CLAIM, plan)


def serviced_pair_by_hand(degree, random):
    (age, usage, cost, unbooked), virtual = np.zeros((4, ITEMS)), np.zeros((2, ITEMS))
    due = np.full(ITEMS, 2.0)
    for _ in range(16):
        x, y = next_gap(random, virtual)
        fails, wait = age + x < due, due - age
        passed = y * (unbooked + wait) / (unbooked + x)
        age, seen = np.where(fails, age + x, due), usage + np.where(fails, y, passed)
        cost += ((age <= 5) & (seen <= 4)) * np.where(fails, 100, 30)
        usage += np.where(fails, y, degree * passed)
        serviced = (1 - degree) * (virtual + np.stack([wait, 0 * wait]))
        virtual = np.where(fails, virtual + np.stack([x, y]), serviced)
        unbooked, due = ~fails * (1 - degree) * (unbooked + wait), due + 2 * ~fails
    return cost


def frail_pair(variance):
    return jw.Warranty(jw.Frailty(variance, PAIR), BOX, jw.Minimal(), CLAIM)


def frail_pair_by_hand(variance, random):
    """Each axis is a Poisson process, and the claims are the smaller of the two counts."""

    def claims(z):
        k = np.arange(200)
        return stats.poisson.sf(k, 6.25 * z) @ stats.poisson.sf(k, 4 * z)

    frailty = stats.gamma(1 / variance, scale=variance)
    return 100 * integrate.quad(lambda z: claims(z) * frailty.pdf(z), 0, 20)[0]


def three_normals(degree):
    lifetime = jw.Joint(*NORMALS[:2], jw.Gaussian(*RHOS), NORMALS[2])
    return jw.Warranty(lifetime, jw.Box(5, 7, 6, max_claims=5), jw.QuasiRenewal(degree), CLAIM)


def three_normals_by_hand(degree, random):
    scores = random.multivariate_normal(np.zeros(3), CORRELATIONS, (5, ITEMS))
    gaps = ([2, 3, 2.5] + scores * [0.5, 0.7, 0.6]) * degree ** np.arange(5)[:, None, None]
    return 100 * (gaps.cumsum(axis=0) <= [5, 7, 6]).all(axis=2).sum(axis=0)


def random_degrees(high):
    repair = jw.Kijima2(jw.RandomDegree(jw.Uniform(0.1, high)))
    return jw.Warranty(LIFE, COVER, repair, jw.LinearCost(100, 20))


def random_degrees_by_hand(high, random):
    age, virtual, cost = np.zeros((3, ITEMS))
    for _ in range(18):
        gap, degree = next_gap(random, virtual), random.uniform(0.1, high, ITEMS)
        age, virtual = age + gap, (virtual + gap) * (1 - degree)
        cost += (age <= 5) * (100 + 20 * degree)
    return cost


CASES = {
    "services by quasi-renewal": (rescaling_services, rescaling_services_by_hand, 0.8),
    "maintenance together with quasi-renewal": (rescaling_repairs, rescaling_repairs_by_hand, 1.2),
    "after-failures maintenance": (after_failures, after_failures_by_hand, 0.7),
    'since = "service"': (since_service, since_service_by_hand, 0.7),
    "maintenance on a joint lifetime": (serviced_pair, serviced_pair_by_hand, 0.6),
    "frailty on a joint lifetime": (frail_pair, frail_pair_by_hand, 0.8),
    "gaussian copula on three axes": (three_normals, three_normals_by_hand, 0.9),
    "degrees picked by random-degree": (random_degrees, random_degrees_by_hand, 0.8),
}


def mean_and_error(costs):
    return np.mean(costs), np.std(costs) / np.size(costs) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_costs(name):
    model, by_hand, value = CASES[name]
    drawn = jw.simulate(model(value), items=30_000)
    mean, error = mean_and_error(by_hand(value, np.random.default_rng(0)))
    assert drawn.cost == pytest.approx(mean, abs=4 * np.hypot(error, drawn.cost_error))


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=pytest.mark.slow if "after" in x else pytest.mark.exhaustive)
        for x in CASES
    ],
)
def test_slopes(name):
    model, by_hand, value = CASES[name]
    up, down = (by_hand(value + step, np.random.default_rng(0)) for step in (0.02, -0.02))

    @jax.jit
    def slope(seed):
        def cost(value):
            return jw.simulate(model(value), items=8_000, seed=seed).cost

        return jax.jvp(cost, (value,), (1.0,))[1]

    mean, error = mean_and_error(np.array([slope(seed) for seed in range(12)]))
    expected, its_error = mean_and_error((up - down) / 0.04)
    assert mean == pytest.approx(expected, abs=4.5 * np.hypot(error, its_error))


@pytest.mark.parametrize("name", CASES)
def test_each_has_a_table_and_the_grid_refuses_it_by_name(name):
    model, _, value = CASES[name]
    assert jw.from_dict(jw.to_dict(model(value))) == model(value)
    with pytest.raises(jw.InputError, match=f"{name}.*use simulate"):
        jw.solve(model(value))


@pytest.mark.parametrize(
    "name", [x for x in CASES if x.startswith(("serv", "after")) or "on a" in x]
)
def test_verbs_that_follow_a_past_refuse_by_name(name):
    model, _, value = CASES[name]
    for verb in (jw.best_policy, lambda warranty: jw.forecast(warranty, sales=[10])):
        with pytest.raises(jw.InputError, match=f"does not treat {name}"):
            verb(model(value))


@pytest.mark.slow
def test_the_grid_counts_since_the_last_service_through_kijima_1_repairs():
    result = jw.solve(since_service(0.7, jw.Kijima1), grid=12)
    mean, error = mean_and_error(since_service_by_hand(0.7, np.random.default_rng(0), False))
    assert result.cost == pytest.approx(mean, abs=4 * error)


@pytest.mark.slow
def test_a_service_that_does_nothing_leaves_a_joint_lifetimes_claims_alone():
    k = np.arange(100)
    exact = stats.poisson.sf(k, 6.25) @ stats.poisson.sf(k, 4)
    drawn = jw.simulate(serviced_pair(0.0), items=50_000)
    assert drawn.claims == pytest.approx(exact, abs=4 * drawn.claims_error)


@pytest.mark.slow
def test_endless_claims_are_seen():
    worn_out = jw.Warranty(jw.Uniform(0, 2), COVER, jw.Minimal())
    shrinking = jw.Warranty(LIFE, COVER, jw.QuasiRenewal(jw.RandomDegree(jw.Uniform(0.2, 1.1))))
    for warranty in (worn_out, shrinking):
        assert jw.simulate(warranty, items=1000).status == jw.Status.DIVERGES
    rescued = replace(shrinking, maintenance=jw.AfterFailures(every=20))
    assert jw.simulate(rescued, items=1000).status == jw.Status.CONVERGED


@pytest.mark.slow
def test_three_normal_axes_match_scipy():
    lifetime = jw.Joint(*[jw.Lognormal(0, 1)] * 2, jw.Gaussian(*RHOS), jw.Lognormal(0, 1))
    scores = np.array([[0.3, -1, 0.5], [-2, 1.5, 0], [-1, -1, 2], [-2.5, -2, -3]])
    normal = stats.multivariate_normal(cov=CORRELATIONS, abseps=1e-7, releps=1e-6, seed=0)
    survival, density = jax.jit(lambda x: (lifetime.survival(*x), lifetime.density(*x)))(
        np.exp(scores.T)
    )
    np.testing.assert_allclose(survival, normal.cdf(-scores), atol=1e-6)
    np.testing.assert_allclose(density, normal.pdf(scores) / np.exp(scores.sum(axis=1)), 1e-9)


@pytest.mark.slow
def test_the_slopes_of_three_normal_axes_match_differences():
    @jax.jit
    def hazard(numbers):
        return jw.Gaussian(*numbers[3:]).joint_hazard(*numbers[:3])

    numbers = np.array([0.3, 1.4, 0.8, *RHOS])
    differences = [hazard(numbers + x) - hazard(numbers - x) for x in 1e-4 * np.eye(6)]
    slopes = jax.jit(jax.grad(hazard))(numbers)
    np.testing.assert_allclose(slopes, np.array(differences) / 2e-4, atol=1e-5)


def test_a_frail_joint_lifetime_has_the_fleets_survival():
    lifetime = jw.Frailty(0.5, PAIR)
    assert jax.jit(lifetime.survival)(1.0, 3.0) == pytest.approx((1 + 0.5 * 2.5) ** -2)
    assert lifetime.margin(1).survival(3.0) == pytest.approx((1 + 0.5 * 2.25) ** -2)


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda: jw.AfterFailures(), "either every or numbers"),
        (lambda: jw.AfterFailures(0), "every must be a whole number"),
        (lambda: jw.AfterFailures(numbers=2), "numbers must be a list"),
        (lambda: jw.AfterFailures(2, repair=jw.Kijima1(0.5)), 'needs since = "service"'),
        (lambda: jw.RandomDegree(jw.Defective(0.5, LIFE)), "values are all finite"),
        (lambda: jw.Joint(LIFE, LIFE, jw.Gaussian(-0.6), LIFE), "contradict each other"),
        (lambda: jw.Joint(LIFE, LIFE, jw.Gaussian(*RHOS)), "add cycles"),
        (lambda: replace(serviced_pair((0.5, 0.2)), lifetime=LIFE, coverage=COVER), "maintenance:"),
        (lambda: replace(serviced_pair(1), maintenance=jw.Periodic(usage=1)), "needs a usage-rate"),
    ],
)
def test_what_cannot_be_is_refused(call, remedy):
    with pytest.raises(jw.InputError, match=remedy):
        call()

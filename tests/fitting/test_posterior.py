"""Draws from likelihoods written out here, against their exact laws."""

import pickle
import tomllib
from types import SimpleNamespace

import numpy as np
import pytest
import tomli_w
from scipy import stats

import jaxwarranty as jw
from jaxwarranty.fitting.posterior import posterior
from jaxwarranty.fitting.uncertainty import Uncertainty

ENDS = [0.025, 0.5, 0.975]


def drawn(log_likelihood, paths, x, lower=-np.inf, upper=np.inf, covariance=None, **options):
    """The sample in the coordinates themselves, and a list that counts the likelihood's calls."""
    x, calls = np.array(x, float), []
    steps = 1e-20j * np.eye(x.size)

    def surface(x):
        calls.append(1)
        values = np.array([log_likelihood(x + step) for step in steps])
        return np.r_[values[0].real, values.imag * 1e20]

    if covariance is None:
        changes = [surface(x - 1e-6 * axis) - surface(x) for axis in np.eye(x.size)]
        covariance = np.linalg.inv(np.array(changes)[:, 1:] / 1e-6)
    bounds = [np.broadcast_to(end, x.size) for end in (lower, upper)]
    space = SimpleNamespace(paths=paths, bounds=bounds, values=lambda x: x)
    calls.clear()
    return posterior(surface, space, x, np.array(covariance), **options), calls


def next_failures(chance, units=5000):
    counts = np.random.default_rng(0).binomial(units, np.resize(chance, 200_000))
    return np.quantile(counts, [0.025, 0.975])


@pytest.mark.parametrize(
    ("failures", "shape"),
    [
        (5, 1),
        (15, 1),
        (30, 2),
        *(pytest.param(*x, marks=pytest.mark.slow) for x in [(8, 3), (30, 0.6)]),
    ],
)
def test_heavy_censoring_gives_the_exact_predictive_law(failures, shape):
    ages = ((np.arange(failures) + 0.5) / failures) ** (1 / shape)
    found = jw.fit(jw.Claims([*ages, 1], [1] * failures + [0], count=[1] * failures + [5000]))
    stored = tomli_w.dumps(found.uncertainty.to_table())
    assert len(stored) < 12_000
    # Flat in log shape and log rate, the rate is gamma given the shape.
    random, shapes = np.random.default_rng(1), np.geomspace(0.01, 30, 4000)
    exposure = 5000 + (ages ** shapes[:, None]).sum(axis=1)
    logs = failures * np.log(shapes / exposure) + shapes * np.log(ages).sum()
    weights = np.exp(logs - logs.max())
    which = random.choice(shapes.size, 200_000, p=weights / weights.sum())
    rate = random.gamma(failures, 1 / exposure[which])
    exact = next_failures(-np.expm1(rate * (1 - 2 ** shapes[which])))
    warranty = jw.Warranty(found.lifetime, jw.Interval(2))
    for uncertainty in found.uncertainty, Uncertainty.from_table(tomllib.loads(stored)):
        scale, shape = uncertainty.draw(warranty, 4000).values()
        ends = next_failures(-np.expm1((1 / scale) ** shape - (2 / scale) ** shape))
        assert ends == pytest.approx(exact, rel=0.2, abs=1)


@pytest.mark.parametrize("work", [1, 1e9])
def test_a_share_that_the_data_hardly_tell(work):
    ages = -np.log1p(-(np.arange(60) + 0.5) / 60 * -np.expm1(-0.8)) / 0.8

    def log_likelihood(x):
        """A defective exponential, in log share and log scale; 20,000 survive to age 1."""
        share, rate = np.exp(x[0]), np.exp(-x[1])
        left = np.log(1 + share * (np.exp(-rate) - 1))
        return 60 * (x[0] - x[1]) - rate * ages.sum() + 20_000 * left

    grid = np.meshgrid(np.linspace(-7, 0, 700), np.linspace(-2, 7, 900))
    logs = log_likelihood(grid).ravel()
    top = [axis.ravel()[logs.argmax()] for axis in grid]
    sample, calls = drawn(log_likelihood, ["share", "scale"], top, upper=[0, np.inf], work=work)
    assert not calls

    def by_age_five(share, scale):
        return np.exp(share) * -np.expm1(-5 / np.exp(scale))

    weights = np.exp(logs - logs.max())
    exact = np.quantile(by_age_five(*grid).ravel(), ENDS, weights=weights, method="inverted_cdf")
    assert np.quantile(by_age_five(*sample.values.T), ENDS) == pytest.approx(exact, rel=0.1)
    assert not sample.warnings
    assert len(calls) < (1200 if work == 1 else 450)


@pytest.mark.parametrize("slope", [0.5, 8])
def test_an_estimate_on_its_bound(slope):
    spread = [[min(1 / slope, 0.5) ** 2]]
    sample, _ = drawn(lambda x: slope * x[0], ["degree"], [1], 0, 1, spread)
    exact = stats.truncexpon(slope, scale=1 / slope).ppf([0.5, 0.975])
    assert np.quantile(1 - sample.values, [0.5, 0.975]) == pytest.approx(exact, rel=0.05)


def test_many_components_that_share_a_number_stay_cheap():
    counts = np.r_[3, np.full(119, 500)]

    def log_likelihood(x):
        logs = x[1:] + x[0]
        return counts @ (logs - np.exp(logs)) - 200 * x[0] ** 2

    covariance = np.diag(np.r_[0, 1 / counts]) + np.outer(*[np.r_[1, -np.ones(120)]] * 2) / 400
    blocks = [([index], [index]) for index in range(1, 121)]
    paths = [f"number{index}" for index in range(121)]
    sample, calls = drawn(log_likelihood, paths, [0] * 121, covariance=covariance, blocks=blocks)
    shared, rare, common = sample.values.T[:3]
    assert len(calls) < 100
    exact = stats.gamma(3, scale=1 / 3).ppf(ENDS)
    assert np.quantile(np.exp(rare + shared), ENDS) == pytest.approx(exact, rel=0.05)
    assert np.std(common + shared) == pytest.approx(500**-0.5, rel=0.06)


def test_a_normal_likelihood_stores_no_draws():
    sample, calls = drawn(lambda x: -x @ x / 2, ["a", "b"], [0, 0])
    assert "draws" not in Uncertainty(("a", "b"), np.eye(2), (sample,)).to_table()
    assert len(calls) == 20


def test_a_likelihood_that_defeats_the_weights_warns():
    def log_likelihood(x):
        return -(x[0] ** 2) / 8 - x[1] ** 2 / 2 - np.sum((x[2:] - 9 * x[1] ** 2) ** 2) * 50

    sample, _ = drawn(log_likelihood, list("abcd"), [0] * 4, work=1e9)
    assert "too irregular" in sample.warnings[0]
    assert np.median([log_likelihood(x) for x in sample.values]) > -5


WARRANTY = jw.Warranty(jw.Weibull(2, 1.5), jw.Interval(3), jw.Kijima2((1,)))


def test_blocks_copies_and_edits():
    sample, _ = drawn(lambda x: 4 * x[0], ["repair.degree.0"], [1], 0, 1, [[0.06]])
    degree = Uncertainty(sample.paths, [[0.06]], (sample,))
    both = Uncertainty.joined([Uncertainty(("lifetime.scale",), [[0.04]]), None, degree])
    tied = both.renamed(
        {path: [f"components.{name}.{path}" for name in "ab"] for path in both.paths}
    )
    tied = pickle.loads(pickle.dumps(tied))
    draws = list(tied.draw(jw.System({"a": WARRANTY, "b": WARRANTY}), 500).values())
    assert (draws[0] == draws[1]).all()
    assert (draws[2] == draws[3]).all()
    assert np.isin(draws[2].round(9), sample.values.round(9)).all()
    edited = jw.Warranty(WARRANTY.lifetime, WARRANTY.coverage, jw.Kijima2((0.8,)))
    assert 0.79 < both.draw(edited, 500)["repair.degree.0"].max() <= 0.8
    assert both.carried_over(WARRANTY, edited).to_table().keys() == {"paths", "covariance"}
    table = both.to_table()
    table["draws"][0]["values"] = table["draws"][0]["values"][:-40]
    with pytest.raises(jw.InputError, match=r"fit\.draws is damaged"):
        Uncertainty.from_table(table)


def test_many_estimates_on_their_bounds_can_be_drawn():
    system = jw.System({f"part{index}": WARRANTY for index in range(40)})
    paths = [f"components.{name}.repair.degree.0" for name in system.components]
    draws = np.array(list(Uncertainty(paths, 0.01 * np.eye(40)).draw(system, 500).values()))
    assert draws.max() <= 1
    assert draws.mean() == pytest.approx(1 - 0.1 * (2 / np.pi) ** 0.5, abs=0.002)


def test_a_large_covariance_is_packed_whole():
    root = np.random.default_rng(0).normal(size=(160, 160))
    before = Uncertainty([f"number{index}" for index in range(160)], root @ root.T)
    table = tomllib.loads(text := tomli_w.dumps(before.to_table()))
    assert len(text) < 150_000
    assert (Uncertainty.from_table(table).covariance == before.covariance).all()
    with pytest.raises(jw.InputError, match=r"fit\.covariance is damaged"):
        Uncertainty.from_table(table | {"paths": table["paths"][1:]})


def test_intervals_stay_inside_open_ranges():
    low, high = Uncertainty(("lifetime.scale",), [[1e8]]).intervals(WARRANTY)["lifetime.scale"]
    assert 0 < low < high < np.inf

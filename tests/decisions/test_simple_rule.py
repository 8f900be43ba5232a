"""`Policy.simple_rule`, against its own words, a search of every threshold, and simulation."""

from dataclasses import replace
from itertools import combinations
from pathlib import Path

import jax
import pytest

import jaxwarranty as jw
from jaxwarranty.cli.policy import _unpriced
from jaxwarranty.decisions.policy.obstacles import replaceable
from jaxwarranty.decisions.policy.simple import Units, _forms

WARRANTY = jw.Warranty(jw.Weibull(2, 2.5), jw.Interval(5), jw.Kijima2(0.5), jw.LinearCost(100, 150))
DRIVEN = replace(
    WARRANTY,
    lifetime=jw.Accelerated(jw.Lognormal(9.9, 0.45), WARRANTY.lifetime, 1.0, 20_000),
    coverage=jw.Rectangle(5, 100_000),
)
COUNT, EVERY, ONCE = range(3)

STUDY = """
coverage = { type = "rectangle", age = 5, usage = 100000 }
policy = { may_replace = true }

[lifetime]
type = "accelerated"
rate = { type = "lognormal", mu = 9.9, sigma = 0.45 }
baseline = { type = "weibull", scale = 2, shape = 2.5 }
exponent = 1
nominal_rate = 20000

[components.belt]
repair = { type = "brown-proschan", probability = 0.3 }
cost = { type = "linear", fixed = 100, per_degree = 400 }

[components.seal]
repair = { type = "minimal" }
cost = { type = "linear", fixed = 100, per_degree = 100 }

[components.fuse]
repair = { type = "minimal" }
cost = { type = "linear", fixed = 10 }
"""


@pytest.mark.parametrize(
    ("form", "choice", "words", "rule"),
    [
        (
            EVERY,
            (10, 0, 31, 50),
            "replace before 31 months, then repair",
            jw.Zones(((0, 0), (31 / 12, 100_000)), (1,), every=True),
        ),
        (
            EVERY,
            (6, 12, 60, 50),
            "repair before 12 months or 20,000 km (whichever comes first), then repair to degree "
            "0.6",
            jw.Zones(((1, 20_000), (5, 100_000)), (0.6,), every=True),
        ),
        (
            ONCE,
            (10, 0, 60, 30),
            "replace at the first claim before 60,000 km, and otherwise repair",
            jw.Zones(((0, 0), (5, 60_000)), (1,)),
        ),
        (
            COUNT,
            (10, 0, 1, 0, 1, 0),
            "replace at claims 2 and 4, and otherwise repair",
            jw.ByClaim((0, 1, 0, 1, 0)),
        ),
        (
            COUNT,
            (10, 0, 1, 1, 1, 1),
            "repair at claim 1, and otherwise replace",
            jw.ByClaim((0, 1, 1, 1, 1)),
        ),
    ],
)
def test_the_words_are_those_of_the_rule(form, choice, words, rule):
    form = _forms(DRIVEN, (0, 1), Units("years", "km"))[form]
    assert form.words(choice) == words
    assert jax.tree.structure(form.rule(choice)) == jax.tree.structure(rule)
    assert jax.tree.leaves(form.rule(choice)) == pytest.approx(jax.tree.leaves(rule))


def test_a_rule_keeps_to_the_degrees_on_offer():
    (count,) = _forms(WARRANTY, (0.2, 0.7), Units())
    assert count.rule((10, 1, 0, 0, 0, 0)).degrees == (0.7, 0.2, 0.2, 0.2, 0.2)


def test_only_a_priced_replacement_becomes_a_choice():
    unpriced = replace(WARRANTY, repair=jw.Minimal(), cost=jw.LinearCost(10))
    priced = replace(unpriced, cost=jw.LinearCost(10, 30, discount_rate=0.1))
    parts = replaceable(jw.System({"a": unpriced, "b": priced, "c": WARRANTY})).components
    assert (parts["a"], parts["c"]) == (unpriced, WARRANTY)
    assert (parts["b"].cost.prices, parts["b"].cost.discount_rate) == ((10, 40), 0.1)
    with pytest.raises(jw.InputError, match="may_replace = true"):
        jw.best_policy(priced)


@pytest.mark.compute_bound
@pytest.mark.exhaustive
def test_no_window_of_whole_quarters_is_much_cheaper():
    policy = jw.best_policy(WARRANTY)
    rule = policy.simple_rule("years")
    assert rule.words == "replace at the first claim after 24 months, and otherwise repair"
    assert (rule.cost - rule.loss, rule.cost + rule.saving) == pytest.approx((517.39, 602.36), 1e-4)
    drawn = jw.simulate(rule.warranty)
    assert rule.cost == pytest.approx(drawn.cost, abs=4 * drawn.cost_error)
    windows = (jw.Zones((a / 4, b / 4), (1.0,)) for a, b in combinations(range(21), 2))
    costs = [jw.solve(replace(WARRANTY, repair=jw.Kijima2(x)), grid=12).cost for x in windows]
    assert rule.cost < 1.002 * min(costs)


@pytest.mark.compute_bound
@pytest.mark.exhaustive
def test_each_part_of_a_vehicle_gets_a_rule_that_simulation_confirms(command):
    Path("study.toml").write_text(STUDY)
    found = command("policy", "study.toml", "--json").json
    rule, system = found["simple_rule"], jw.read_study("study.toml").warranty
    assert set(rule["components"]) == {"belt", "seal"}
    assert found["cost"] < rule["cost"] < found["best_constant_cost"]
    ruled = {
        name: jw.from_dict(jw.to_dict(system.components[name]) | {"repair": own["repair"]})
        for name, own in rule["components"].items()
    }
    drawn = jw.simulate(jw.System(system.components | ruled))
    assert rule["cost"] == pytest.approx(drawn.cost, abs=4 * drawn.cost_error)


def test_a_replacement_that_looks_free_is_pointed_out():
    system = jw.System({"a": WARRANTY, "b": replace(WARRANTY, cost=jw.LinearCost(100))})
    (note,) = _unpriced(system)
    assert note.startswith("b: a thorough repair costs no more")

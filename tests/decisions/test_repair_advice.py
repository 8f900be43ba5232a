"""What thorough repairs are worth, against `solve` at the degrees themselves. Simulated data."""

from dataclasses import replace

import numpy as np
import pytest
from simulated_fleets import Fleet, Part

import jaxwarranty as jw
from jaxwarranty.decisions.analyze.repairs import advise_repairs

COVER = jw.Interval(3)


def fitted(part, units=3000, **model):
    claims = Fleet({"pump": part}).live(units, 0).claims
    return jw.fit(claims, coverage=COVER, cost=True, **({"repair": "kijima-2"} | model))


def test_worth_and_best_degree_agree_with_solve():
    found = fitted(Part(1.5, 2.5, degree=0.4, price=200))
    (advice,) = advise_repairs(found, COVER, prices=190)
    assert advice.known
    assert advice.degree_low < 0.4 < advice.degree_high

    def claims(degree):
        return float(jw.solve(replace(found.warranty(COVER), repair=jw.Kijima2(degree))).claims)

    today = claims(advice.degree)
    assert advice.worth == pytest.approx(200 * (today / claims(advice.degree + 0.25) - 1), rel=5e-3)
    assert advice.worth_low <= advice.worth <= advice.worth_high
    degrees = np.linspace(0, 1, 21).tolist()
    costs = [claims(degree) * (200 + 190 * (degree - advice.degree)) for degree in degrees]
    assert advice.best_degree == pytest.approx(degrees[np.argmin(costs)], abs=0.05)
    assert advice.saving == pytest.approx(200 * today - min(costs), abs=0.3)
    assert f"at most {advice.worth:.0f} more than today's 200" in advice.message


def test_it_says_when_the_data_cannot_tell_and_when_nothing_pays():
    (advice,) = advise_repairs(fitted(Part(6, 2.5, degree=0.4), units=600), COVER)
    assert not advice.known
    assert "cannot tell" in advice.message
    assert advice.best_degree is None
    (advice,) = advise_repairs(fitted(Part(3, 0.6), repair="minimal"), COVER)
    assert (advice.worth_high, advice.known) == (0, False)
    assert "bring them back" in advice.message
    assert advise_repairs(fitted(Part(3, 0.6), repair=None), COVER) == ()


@pytest.mark.parametrize("prices", [-1, "dear", np.nan, {"fan": 3}])
def test_impossible_prices_are_refused(prices):
    with pytest.raises(jw.InputError, match="price"):
        advise_repairs(jw.fit(jw.Claims([1, 2, 4])), COVER, prices)

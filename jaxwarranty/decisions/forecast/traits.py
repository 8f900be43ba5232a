"""Each case's usage rate, cover and factors, under a model's numbers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.decisions.forecast.arrays import NARROW, WIDE, in_blocks, namespace
from jaxwarranty.decisions.forecast.cases import Sample
from jaxwarranty.model.lifetimes.covariates import Effect
from jaxwarranty.model.lifetimes.distributions import Exponential
from jaxwarranty.model.lifetimes.heterogeneous import Frailty
from jaxwarranty.model.part import is_traced
from jaxwarranty.model.warranty import Warranty

_MOST_DOWN = 0.5
"""Of a unit's age. Data that imply more do not fit the repair time."""


class CaseTraits(NamedTuple):
    """Each is (draws or 1, cases or 1)."""

    rate: Any
    cover: Any
    """The age at which its cover ends."""
    hazard: Any
    scale: Any


class TraitTable:
    """The traits of a sample's cases. `seed` is given for draws, which draw new batches too."""

    def __init__(self, sample: Sample, seed: list[int] | None = None, draws: int = 1) -> None:
        self.sample, self.seed, self.draws = sample, seed, draws
        units, owner = sample.units, sample.cases.owner
        self.age, self.entry = sample.age[None], units.entry[owner][None]
        self.leaves = self.age - units.retired[owner]
        """The age at which a case was retired."""
        self._rates: dict[Any, tuple[Any, Any]] = {}
        self._distinct: dict[str, tuple[np.ndarray, ...]] = {}

    def of(self, component: int, warranty: Warranty) -> CaseTraits:
        lifetime, factors = warranty.lifetime, dict.fromkeys(("hazard", "scale"), np.ones((1, 1)))
        for column, effect in lifetime.effects_by_column.items():
            factors[effect.acts_on] = factors[effect.acts_on] * self._factor(column, effect)
        levels = self.sample.cases.frailty_level
        if levels is not None and (variance := lifetime.frailty_variance) is not None:
            distinct, which = np.unique(levels, return_inverse=True)
            frailty = in_blocks(_frailty_at, variance, None, distinct, NARROW)
            factors["hazard"] = factors["hazard"] * frailty[:, which]
        return CaseTraits(*self._rate(component, warranty), **factors)

    def _rate(self, component: int, warranty: Warranty) -> tuple[Any, Any]:
        """Components mostly share their rate and their cover, so those are worked out once."""
        if not warranty.lifetime.has_rate:
            return np.ones((1, 1)), namespace(warranty).reshape(
                warranty.coverage.limits[0], (-1, 1)
            )
        parts = warranty.lifetime.rate, warranty.coverage  # type: ignore[attr-defined]
        leaves, structure = jax.tree.flatten(parts)
        key = structure, *(id(x) if is_traced(x) else np.asarray(x).tobytes() for x in leaves)
        key += (component,) * (warranty.repair_time is not None)
        if key not in self._rates:
            units, cases = self.sample.units, self.sample.cases
            known, age = units.rate[cases.owner], units.rate_age[cases.owner]
            known = known * age / np.maximum(age - cases.shelved, 1e-3 * age)
            repairs = self._repairs_before_reading(component) if warranty.repair_time else None
            items = known, cases.rate_level, repairs
            self._rates[key] = in_blocks(
                _rate_at, (*parts, warranty.repair_time), None, items, WIDE
            )
        return self._rates[key]

    def _repairs_before_reading(self, component: int) -> np.ndarray:
        """For each unit of the age at which a case's rate was read."""
        (fleet, units, cases, _), past = self.sample, self.sample.pasts[component]
        read, repairs = units.rate_age[cases.owner], np.zeros(len(cases.owner))
        for rows in past.rows:
            which = past.cases[: len(rows)]
            repairs[which] += fleet.history.age[rows] < read[which]
        return np.nan_to_num(repairs / read)

    def _factor(self, column: str, effect: Effect) -> Any:
        if column not in self._distinct:
            codes, kinds = self.sample.units.codes[column], self.sample.cases.kinds[column]
            which = np.unique(codes, return_inverse=True)[1]
            pairs = which[self.sample.cases.owner] * (kinds.max() + 2) + kinds + 1
            _, first, which = np.unique(pairs, return_index=True, return_inverse=True)
            self._distinct[column] = codes[self.sample.cases.owner[first]], kinds[first], which
        codes, kinds, which = self._distinct[column]
        factors = in_blocks(
            _factor_of,
            effect,
            None,
            (np.maximum(codes, -1) if codes.dtype.kind == "i" else codes, kinds),
            NARROW,
        )
        spread = getattr(effect, "spread", None)
        if (
            self.seed is not None
            and spread is not None
            and (new := np.maximum(-1 - codes, 0)).any()
        ):
            # A batch that is yet to be built is good or bad as a whole.
            scores = np.random.default_rng(self.seed).standard_normal((self.draws, new.max() + 1))
            spread = np.reshape(spread, (-1, 1))
            factors = factors * np.where(new, np.exp(spread * scores[:, new] - spread**2 / 2), 1)
        return factors[:, which]


def _rate_at(parts: tuple, _: None, items: tuple) -> tuple[jax.Array, jax.Array]:
    (law, coverage, repair_time), (known, level, repairs) = parts, items
    unknown, known = jnp.isnan(known), jnp.nan_to_num(known)
    if repair_time is not None:  # usage grows only while the item runs
        known = known / (1 - jnp.minimum(repairs * repair_time.mean, _MOST_DOWN))
    rate = jnp.where(unknown, law.inverse_hazard(level), known)
    return rate, 1 / coverage.share_used(*(jnp.ones_like(rate), rate)[: coverage.axes])


def _factor_of(effect: Effect, _: None, items: tuple) -> jax.Array:
    codes, kinds = items
    return jnp.where(kinds < 0, effect.factor(codes), effect.fleet_factors()[kinds])


def _frailty_at(variance: Any, _: None, levels: jax.Array) -> jax.Array:
    return Frailty(variance, Exponential(1.0)).own_traits()[0].law.at_level(levels)

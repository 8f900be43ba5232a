"""One component's model, taken apart into what the likelihood treats differently."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxwarranty.fitting.claims import Claims
from jaxwarranty.fitting.covariates import Design, is_numeric
from jaxwarranty.model.coverage import Coverage
from jaxwarranty.model.lifetimes.base import Lifetime
from jaxwarranty.model.maintenance import Maintenance
from jaxwarranty.model.part import Part, part
from jaxwarranty.model.paths import Structure, entries
from jaxwarranty.model.repair import Repair


class Model(Part):
    """The parts that data can tell, under the paths that they have in a `Warranty`."""

    lifetime: Lifetime = part(Lifetime)
    repair: Repair | None = part(Repair, default=None)
    maintenance: Maintenance | None = part(Maintenance, default=None)

    def unrepaired(self) -> "Model":
        """With no repair. The numbers are not checked, as they may stand in for traced ones."""
        model = copy.copy(self)
        object.__setattr__(model, "repair", None)
        return model


FIRST_VARIANCE = 0.5
"""Where the search for a frailty's variance starts."""

UNNAMED = "unnamed"
"""The component of the failures that name none."""

POOL = "other parts"
"""A component of this name takes the claims on every part that has no component of its own."""


def owners(parts: Sequence[str], components: Sequence[str]) -> np.ndarray:
    """For each part that claims name, the place of its component; −1 if it has none."""
    places = {name: place for place, name in enumerate(components)}
    rest = places.get(POOL, places.get("", -1))
    return np.array([places.get(part or UNNAMED, rest) for part in parts], int)


def prefix_of(name: str) -> str:
    """What a `System` puts before a component's paths."""
    return f"components.{name}." if name else ""


def design_of(components: Sequence["Component"], claims: Claims) -> Design:
    """The columns that their effects read."""
    effects = [pair for c in components for pair in c.model.lifetime.effects_by_column.items()]
    return Design(claims, [(key, is_numeric(effect)) for key, effect in effects])


@dataclass(frozen=True, eq=False)
class Component:
    """A lifetime and repairs to fit. A model that is no system is one component, named "".

    Attributes:
        paths: the free numbers of `model`.
        given: the paths under which the model's own numbers are the first start.
        coverage: the region outside which its failures went unreported.
    """

    name: str
    model: Model
    paths: tuple[str, ...]
    given: tuple[str, ...] = ()
    coverage: Coverage | None = None

    @property
    def prefix(self) -> str:
        return prefix_of(self.name)

    @property
    def frail(self) -> bool:
        return self.model.lifetime.frailty_variance is not None

    @property
    def is_joint(self) -> bool:
        """Whether it fails along two axes at once."""
        return self.model.lifetime.repair_axes > 1

    @property
    def claim_limit(self) -> float:
        """The claim after which the component is no longer watched."""
        if self.model.repair is None:
            return 1
        return (self.coverage and self.coverage.max_claims) or math.inf

    def holding(self, values: dict[str, float]) -> "Component":
        """With these numbers given."""
        paths = tuple(path for path in self.paths if path not in values)
        numbers = (self.numbers | values).values()
        model = Structure.of(self.model).unflatten(numbers)
        return replace(self, model=model, paths=paths)

    def without_levels(self) -> "Component":
        """With the factors of its groups and batches held where they start."""
        effects = self.effect_paths.values()
        held = jax.tree.leaves([effect for effect in effects if not is_numeric(effect)])
        return self.holding({path: self.numbers[path] for path in held if path in self.paths})

    @cached_property
    def numbers(self) -> dict[str, float]:
        return {path: value for path, value, _ in entries(self.model)}

    @cached_property
    def _labelled(self) -> Any:
        """The lifetime with each number's path in its place, so that its facts tell paths."""
        return Structure.of(self.model).unflatten(self.numbers).lifetime

    @property
    def variance_path(self) -> str | None:
        return self._labelled.frailty_variance

    @property
    def law(self) -> Any:
        """The usage rate's, if the lifetime has one."""
        return getattr(self.model.lifetime, "rate", None) if self.model.lifetime.has_rate else None

    @property
    def rate_paths(self) -> dict[str, str]:
        """The numbers of the rate's law: from their paths in a model of that law alone."""
        if not self.model.lifetime.has_rate:
            return {}
        return {path: full for path, full, _ in entries(self._labelled.rate, "lifetime")}

    @property
    def effect_paths(self) -> dict[str, Any]:
        """By column, each effect with paths in place of its numbers."""
        return dict(self._labelled.effects_by_column)

    @cached_property
    def core(self) -> Model:
        """The model with every factor at 1."""
        return replace(self.model, lifetime=self.model.lifetime.core)

    @cached_property
    def core_paths(self) -> dict[str, str]:
        """The free numbers but the rate's: from their paths in `core`."""
        if not self.paths:
            return {}
        factors = {self.variance_path, *jax.tree.leaves(self.effect_paths)}
        in_core = [path for path in self.numbers if path not in factors]
        pairs = zip((path for path, _, _ in entries(self.core)), in_core, strict=True)
        rates = set(self.rate_paths.values())
        return {inner: path for inner, path in pairs if path in self.paths and path not in rates}

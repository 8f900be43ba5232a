"""The free numbers of a system, as one vector of coordinates.

In order: the usage rate's law, the frailty's variance, and for each component its lifetime, its
repair and its effects. The first two are shared, and each is one number under several paths.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxwarranty.fitting.component import FIRST_VARIANCE, Component, Model
from jaxwarranty.fitting.covariates import Design, is_numeric
from jaxwarranty.fitting.likelihood.kernels import Varied
from jaxwarranty.fitting.search.maximum import Evaluate
from jaxwarranty.fitting.search.starts import Guess
from jaxwarranty.fitting.uncertainty import Space, mixture_of, working_range
from jaxwarranty.model.lifetimes.distributions import Bathtub
from jaxwarranty.model.part import POSITIVE, Range
from jaxwarranty.model.paths import entries, get_path

# The coordinates in which the free parameters are searched.


class Transform:
    """values = mix · space(tilt · x). A change of units only shifts x."""

    def __init__(self, model: Model, paths: list[str], guesses: list[Guess]) -> None:
        ranges = {path: working_range(path, allowed) for path, _, allowed in entries(model)}
        self.paths = paths
        self.mix = np.eye(len(paths))
        self.tilt = np.eye(len(paths))
        for index, (path, guess) in enumerate(zip(paths, guesses, strict=True)):
            if guess.tilt and guess.tilt[0] in paths:
                self.tilt[index, paths.index(guess.tilt[0])] = guess.tilt[1]
            owner, _, name = path.rpartition(".")
            if mixture_of(model, path):
                ranges[path] = POSITIVE  # against a mixture's last weight, which is held
            if name.startswith(("early_", "wear_")):
                bathtub = get_path(model, owner)
                if isinstance(bathtub, Bathtub):
                    ranges[path] = self._bathtub_range(bathtub, owner, name)
        self.space = Space([ranges[path] for path in paths], [guess.unit for guess in guesses])
        self.bounds = self.space.lower, self.space.upper

    def _bathtub_range(self, bathtub: Bathtub, owner: str, name: str) -> Range:
        end = f"{owner}.early_end"
        start = f"{owner}.wear_start"
        if name.endswith("power"):
            # Below 1 the hazard has a cusp or a pole, which the fit would put on a failure.
            return Range(1.0)
        if name == "early_end":
            return Range(0.0, np.inf if start in self.paths else float(bathtub.wear_start))
        if end not in self.paths:
            return Range(float(bathtub.early_end))
        # The coordinate is the flat phase's length, which keeps the two in order.
        self.mix[self.paths.index(start), self.paths.index(end)] = 1.0
        return Range(0.0)

    def values(self, x: np.ndarray) -> np.ndarray:
        return self.space.values(x @ self.tilt.T) @ self.mix.T

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """d values / dx, one row a parameter."""
        slopes = self.space.slopes(self.space.values(x @ self.tilt.T))
        return (self.mix * slopes[..., None, :]) @ self.tilt

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        unmixed = values @ np.linalg.inv(self.mix).T
        x = self.space.coordinates(np.clip(unmixed, self.space.low, self.space.high))
        return x @ np.linalg.inv(self.tilt).T

    def through(self, function: Evaluate) -> Evaluate:
        """A function of the parameters, as one of the coordinates."""

        def evaluate(x: np.ndarray, members: np.ndarray) -> np.ndarray:
            result = function(self.values(x), members)
            return np.c_[result[:, 0], (result[:, None, 1:] @ self.jacobian(x))[:, 0]]

        return evaluate


# The blocks of coordinates, and the whole vector.


Guesses = Mapping[str, Guess]
"""By the path that the number has in the whole model."""


class Block(NamedTuple):
    """Some coordinates: each one's paths, bounds and starts."""

    paths: list[tuple[str, ...]]
    lower: np.ndarray
    upper: np.ndarray
    starts: np.ndarray
    """[starts, coordinates]"""


def starts_of(search: Transform, guesses: list[Guess]) -> np.ndarray:
    """[starts, coordinates]"""
    count = max((len(guess.values) for guess in guesses), default=1)
    starts = np.array([np.resize(guess.values, count) for guess in guesses]).reshape(-1, count).T
    return search.coordinates(starts)


def _searched(search: Transform, paths: list[tuple[str, ...]], guesses: list[Guess]) -> Block:
    return Block(paths, *search.bounds, starts_of(search, guesses))


class LawUnknowns:
    """The usage rate's law, which all `components` share."""

    def __init__(self, components: Sequence[Component], guesses: Guesses) -> None:
        first = components[0]
        free = [inner for inner, path in first.rate_paths.items() if path in first.paths]
        paths = [tuple(c.prefix + c.rate_paths[inner] for c in components) for inner in free]
        model = Model(first.law)
        starts = [guesses[copies[0]] for copies in paths]
        self.search = Transform(model, free, starts)
        self.law = Varied(model.lifetime, free, "lifetime")
        self.block = _searched(self.search, paths, starts)
        self.span = np.arange(len(free))

    def values(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The law's free numbers, and their slopes in its coordinates."""
        return self.search.values(x[self.span]), self.search.jacobian(x[self.span])


class EffectUnknowns:
    """One effect. Its coordinates are the logs of its levels' factors, or its coefficient times
    the covariate's standard deviation."""

    def __init__(self, component: Component, key: str, design: Design, offset: int) -> None:
        effect: Any = component.model.lifetime.effects_by_column[key]
        self.effect = effect
        labelled = component.effect_paths[key]
        self.key = key
        self.acts_on = self.effect.acts_on
        self.numeric = is_numeric(self.effect)
        self.column = design.columns[key, self.numeric]
        self.unlisted = 0.0
        """The log factor of a level that the effect does not know: the fleet's mean."""
        if self.numeric:
            paths = [labelled.coefficient]
            self.unit = 1 / design.spreads[self.column]
            self.logs = np.array([effect.coefficient / self.unit])
        else:
            paths = list(labelled.factors)
            self.logs = np.log(effect.factors)
            self.unlisted = np.log(np.average(effect.factors, weights=effect.shares))
            self.level = np.r_[self.effect.codes(design.levels[self.column]), -1].astype(int)
            """By the data's own level, the effect's; −1 for one that it does not know."""
        self.free = np.flatnonzero([path in component.paths for path in paths])
        self.span = offset + np.arange(self.free.size)
        self.spread_path: str | None = getattr(labelled, "spread", None)
        names: list[tuple[str, ...]] = [(component.prefix + paths[index],) for index in self.free]
        far = np.full(self.free.size, np.inf)
        self.block = Block(names, -far, far, self.logs[None, self.free])

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        return values / self.unit if self.numeric else np.log(values)

    def design(self, covariates: np.ndarray) -> np.ndarray:
        """The slope of a numeric effect's log factor in its coordinate."""
        return np.nan_to_num(covariates[:, self.column] - self.effect.centre) * self.unit

    def _levels(self, covariates: np.ndarray) -> np.ndarray:
        return self.level[covariates[:, self.column].astype(int)]

    def log_factor(self, x: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        logs = np.r_[self.logs, self.unlisted]
        logs[self.free] = x[self.span]
        return logs[0] * self.design(covariates) if self.numeric else logs[self._levels(covariates)]

    def places(self, covariates: np.ndarray) -> np.ndarray:
        """The coordinate on which each row's factor depends; −1 for none."""
        places = np.full(self.logs.size + 1, -1)
        places[self.free] = self.span
        return places[np.zeros(len(covariates), int) if self.numeric else self._levels(covariates)]

    def values(self, x: np.ndarray) -> np.ndarray:
        x = x[..., self.span]
        return x * self.unit if self.numeric else np.exp(x)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self.unit * np.eye(self.span.size) if self.numeric else np.diag(self.values(x))


class ComponentUnknowns:
    """A component's own numbers, from the coordinate `offset` on."""

    def __init__(self, component: Component, guesses: Guesses, design: Design, offset: int) -> None:
        self.component = component
        core = component.core
        free = list(component.core_paths)
        paths: list[tuple[str, ...]] = [
            (component.prefix + p,) for p in component.core_paths.values()
        ]
        starts = [guesses[copies[0]] for copies in paths]
        self.search = Transform(core, free, starts)
        self.core_span = offset + np.arange(len(free))
        of_life = [path for path in free if path.startswith("lifetime")]
        self.lifetime = Varied(core.lifetime, of_life, "lifetime")
        self.process = Varied(core, free)
        self.effects: list[EffectUnknowns] = []
        end = offset + len(free)
        for key in component.effect_paths:
            self.effects.append(EffectUnknowns(component, key, design, end))
            end += self.effects[-1].free.size
        self.span = np.arange(offset, end)
        self.fitted_effects = [effect for effect in self.effects if effect.free.size]
        self.scales = any(effect.acts_on == "scale" for effect in self.effects)
        self.blocks = [_searched(self.search, paths, starts), *(e.block for e in self.effects)]

    def values(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The free numbers of the lifetime and the repairs, and their slopes in the coordinates."""
        return self.search.values(x[self.core_span]), self.search.jacobian(x[self.core_span])

    def log_factor(self, x: np.ndarray, covariates: np.ndarray, acts_on: str) -> np.ndarray:
        logs = (e.log_factor(x, covariates) for e in self.effects if e.acts_on == acts_on)
        return sum(logs, np.zeros(len(covariates)))

    def places(self, covariates: np.ndarray) -> np.ndarray:
        """[rows, columns]: the coordinates on which each row's likelihood depends."""
        core = np.tile(self.core_span, (len(covariates), 1))
        return np.column_stack([core, *(e.places(covariates) for e in self.fitted_effects)])


class Unknowns:
    """All the coordinates. A frailty's is log(1 + variance), which reaches 0."""

    def __init__(self, components: Sequence[Component], guesses: Guesses, design: Design) -> None:
        self.design = design
        rated = [component for component in components if component.model.lifetime.has_rate]
        self.rate = LawUnknowns(rated, guesses) if rated else None
        blocks = [self.rate.block] if self.rate else []
        frail = [component for component in components if component.frail]
        self.given_variance = frail[0].numbers[str(frail[0].variance_path)] if frail else 0.0
        self.variance_place = None
        if frail and (path := frail[0].variance_path) in frail[0].paths:
            self.variance_place = self.rate.span.size if self.rate else 0
            first = self.given_variance if path.startswith(frail[0].given) else FIRST_VARIANCE
            paths = [tuple(f"{component.prefix}{component.variance_path}" for component in frail)]
            blocks.append(Block(paths, np.zeros(1), np.full(1, np.inf), np.log1p([[first]])))
        self.components: list[ComponentUnknowns] = []
        for component in components:
            offset = sum(len(block.paths) for block in blocks)
            self.components.append(ComponentUnknowns(component, guesses, design, offset))
            blocks += self.components[-1].blocks
        self.copies = {paths[0]: paths for block in blocks for paths in block.paths}
        """Each coordinate's path, with all the paths that it stands for."""
        self.paths = list(self.copies)
        lower, upper = np.hstack([(block.lower, block.upper) for block in blocks])
        self.bounds = lower, upper
        count = max(len(block.starts) for block in blocks)
        self.starts = np.hstack(
            [block.starts[np.arange(count) % len(block.starts)] for block in blocks]
        )

    def variance(self, x: np.ndarray) -> float:
        place = self.variance_place
        return self.given_variance if place is None else float(np.expm1(x[place]))

    def values(self, x: np.ndarray) -> np.ndarray:
        """Of one point, or of one in each row."""
        values = x.astype(float)
        if (place := self.variance_place) is not None:
            values[..., place] = np.expm1(x[..., place])
        if self.rate:
            values[..., self.rate.span] = self.rate.search.values(x[..., self.rate.span])
        for member in self.components:
            values[..., member.core_span] = member.search.values(x[..., member.core_span])
            for effect in member.effects:
                values[..., effect.span] = effect.values(x)
        return values

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """d values / dx, one row a parameter."""
        slopes = np.zeros((x.size, x.size))
        if self.rate:
            slopes[np.ix_(self.rate.span, self.rate.span)] = self.rate.values(x)[1]
        if (place := self.variance_place) is not None:
            slopes[place, place] = 1 + self.variance(x)
        for member in self.components:
            slopes[np.ix_(member.core_span, member.core_span)] = member.values(x)[1]
            for effect in member.effects:
                slopes[np.ix_(effect.span, effect.span)] = effect.jacobian(x)
        return slopes

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        x = np.log1p(np.maximum(values, 0.0))  # the variance's, and a stand-in for the others
        if self.rate:
            x[self.rate.span] = self.rate.search.coordinates(values[self.rate.span])
        for member in self.components:
            x[member.core_span] = member.search.coordinates(values[member.core_span])
            for effect in member.effects:
                x[effect.span] = effect.coordinates(values[effect.span])
        return x

    def start_from(self, known: Mapping[str, float]) -> np.ndarray:
        """The first start, with the coordinates that are `known` under any of their paths."""
        return np.array(
            [
                next((known[path] for path in paths if path in known), start)
                for paths, start in zip(self.copies.values(), self.starts[0], strict=True)
            ]
        )

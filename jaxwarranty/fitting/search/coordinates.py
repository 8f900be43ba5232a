"""The coordinates in which the free parameters are searched."""

import numpy as np

from jaxwarranty.fitting.search.newton import Evaluate
from jaxwarranty.fitting.search.space import Space, working_range
from jaxwarranty.fitting.search.starts import Guess
from jaxwarranty.fitting.spec import Model
from jaxwarranty.fitting.uncertainty import mixture_of
from jaxwarranty.model.lifetimes.distributions import Bathtub
from jaxwarranty.model.part import POSITIVE, Range
from jaxwarranty.model.paths import entries, get_path


class Search:
    """values = mix · space(tilt · x). A change of units only shifts x."""

    def __init__(self, model: Model, paths: list[str], guesses: list[Guess]) -> None:
        ranges = {path: working_range(path, allowed) for path, _, allowed in entries(model)}
        self.paths, self.mix, self.tilt = paths, np.eye(len(paths)), np.eye(len(paths))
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
        end, start = f"{owner}.early_end", f"{owner}.wear_start"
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
        own = values @ np.linalg.inv(self.mix).T
        x = self.space.coordinates(np.clip(own, self.space.low, self.space.high))
        return x @ np.linalg.inv(self.tilt).T

    def through(self, function: Evaluate) -> Evaluate:
        """A function of the parameters, as one of the coordinates."""

        def evaluate(x: np.ndarray, members: np.ndarray) -> np.ndarray:
            result = function(self.values(x), members)
            return np.c_[result[:, 0], (result[:, None, 1:] @ self.jacobian(x))[:, 0]]

        return evaluate

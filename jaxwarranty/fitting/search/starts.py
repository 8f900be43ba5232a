"""Starting values. They scale with the data, so that the search is the same in any units."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxwarranty.fitting.component import Model
from jaxwarranty.fitting.families import ages_and_rates, middle
from jaxwarranty.fitting.rows import Rows
from jaxwarranty.model.lifetimes.base import Univariate
from jaxwarranty.model.lifetimes.competing import Competing
from jaxwarranty.model.lifetimes.defective import Defective
from jaxwarranty.model.lifetimes.flexible import Flexible
from jaxwarranty.model.lifetimes.joint import Joint
from jaxwarranty.model.lifetimes.mixture import Mixture
from jaxwarranty.model.lifetimes.usage_rate import Accelerated, UsageRate
from jaxwarranty.model.part import Range
from jaxwarranty.model.paths import entries


class Guess(NamedTuple):
    values: tuple[float, ...]
    """Start i takes entry i, going round."""
    unit: float = 1.0
    """The size of a large change, for a parameter that is not searched in logs."""
    tilt: tuple[str, float] | None = None
    """A power in this parameter's units, and how far the best log of this one moves with it."""


Guesses = Iterator[tuple[str, Guess]]
Table = dict[str, Guess]
"""By the path from one family."""
Shapes = tuple[float, ...]

_SHAPES = (1.0, 3.0)
"""Chance failures, and wear."""
_CUT_POWERS, _FIRST_SHAPES = (2.7, 1.0, 0.25), (1.0, 2.5)
"""The first of two populations starts with 15%, half or 85% of the failures, and either shape."""
_DEGREES = ((0.5, 0.1, 0.9, 0.1, 0.9, 0.99), (0.5, 0.1, 0.9, 0.9, 0.1, 0.99))
"""In age, and in usage or at services: the middle and the corners, as there are often several
peaks."""


def guesses(model: Model, paths: list[str], rows: Rows, given: tuple[str, ...]) -> list[Guess]:
    """One for each path. Under the paths in `given`, the model's own numbers go first."""
    if not paths:
        return []
    known = dict(_for_lifetime(model.lifetime, paths, rows.take(rows.first)))
    result = {}
    for path, value, allowed in entries(model):
        is_given = path.startswith(given)
        if path.startswith("maintenance.repair.degree") and ".coefficients" not in path:
            guess = Guess(_DEGREES[1])
        elif path.startswith(("repair.degree", "repair.gain")) and ".coefficients" not in path:
            scaling = model.repair is not None and not model.repair.keeps_scale
            guess = Guess((1.0, 0.7) if scaling else _DEGREES[path.endswith(".1")])
        elif path in known or not is_given:
            guess = known.get(path) or _within(allowed)
        else:
            guess = Guess((), abs(value) or 1.0)
        result[path] = guess._replace(values=(value,) * is_given + guess.values)
    return [result[path] for path in paths]


def _within(allowed: Range) -> Guess:
    centre = middle(allowed)
    return Guess((centre, (centre + allowed.high) / 2 if np.isfinite(allowed.high) else centre))


def _for_lifetime(lifetime: Any, paths: list[str], rows: Rows) -> Guesses:
    age, rates, typical = ages_and_rates(lifetime, rows)
    ages = Ages(age, rows.weight * rows.failed, rows.weight)
    if lifetime.has_rate:
        yield from _under("lifetime.rate", lifetime.rate, Ages(rates, rows.weight, rows.weight))
    elif lifetime.axes == 1:
        yield from _under("lifetime", lifetime, ages)
    elif isinstance(lifetime, Joint):
        yield from _under("lifetime.age", lifetime.age, ages)
        yield from _under("lifetime.usage", lifetime.usage, ages._replace(x=age * rates))
    if isinstance(lifetime, Accelerated):
        exponent = 0.0 if "lifetime.exponent" in paths else float(lifetime.exponent)
        yield "lifetime.exponent", Guess((exponent,))
        clock = age * (rates / lifetime.nominal_rate) ** exponent
        tilt = "lifetime.exponent", float(np.log(typical / lifetime.nominal_rate))
        for path, guess in _under("lifetime.baseline", lifetime.baseline, ages._replace(x=clock)):
            scales = path.endswith((".scale", ".mu", ".mean", ".sd"))
            yield path, guess._replace(tilt=tilt) if scales else guess
    if isinstance(lifetime, UsageRate):
        for index in range(6):
            power = index // 2 + 1
            alone = ages.failed.sum() / (rows.weight @ (age**power / power * rates ** (index % 2)))
            yield f"lifetime.theta.{index}", Guess((alone / 6,), alone)


class Ages(NamedTuple):
    """Where rows end on one axis, how many items fail there, and how many end there in all."""

    x: np.ndarray
    failed: np.ndarray
    weight: np.ndarray

    def between(self, low: float, high: float) -> np.ndarray:
        """`failed`, for the failures between these shares of all, from the youngest up."""
        order = np.argsort(self.x)
        part = np.zeros(self.x.size)
        reached = np.r_[0.0, np.cumsum(self.failed[order])]
        part[order] = np.diff(np.clip(reached, low * reached[-1], high * reached[-1]))
        return part

    def scale(self, shape: float) -> float:
        """The best scale for a Weibull of this shape."""
        top = self.x.max()
        return top * (self.weight @ (self.x / top) ** shape / self.failed.sum()) ** (1 / shape)


def _under(path: str, family: Any, ages: Ages, shapes: Shapes = _SHAPES) -> Guesses:
    """The guesses for a one-axis family at `path`. `shapes` are those of Weibulls to start near."""
    if family.kind is not None:
        for name, guess in _STARTS.get(family.kind, _plain)(family, ages, shapes).items():
            if guess.tilt:
                guess = guess._replace(tilt=(f"{path}.{guess.tilt[0]}", guess.tilt[1]))
            yield f"{path}.{name}", guess


def _in_turn(tables: Iterable[Table]) -> Table:
    """All the starts of the first table, then those of the next."""
    joined: Table = {}
    for table in tables:
        count = max((len(guess.values) for guess in table.values()), default=0)
        for name, guess in table.items():
            before = joined[name].values if name in joined else ()
            joined[name] = guess._replace(values=(*before, *np.resize(guess.values, count)))
    return joined


def _plain(_: Univariate, ages: Ages, shapes: Shapes) -> Table:
    scales = np.array([ages.scale(shape) for shape in shapes])
    steep = np.array(shapes)
    return {
        "scale": Guess(tuple(scales)),
        "shape": Guess(shapes),
        "mu": Guess(tuple(np.log(scales))),
        "sigma": Guess(tuple(1.5 / steep)),
        "mean": Guess(tuple(scales * np.where(steep < 2, 0.5, 0.9))),
        "sd": Guess(tuple(scales / steep)),
    }


def _weibull3(family: Univariate, ages: Ages, shapes: Shapes) -> Table:
    first = ages.x[ages.failed > 0].min()
    return _in_turn(
        _plain(family, ages._replace(x=np.maximum(ages.x - start, 0)), shapes)
        | {"location": Guess((start,), first)}
        for start in (0.0, 0.7 * first)
    )


def _gompertz(_: Univariate, ages: Ages, shapes: Shapes) -> Table:
    top = ages.x.max()
    growths = tuple((shape - 0.9) / top for shape in shapes)
    bases = (ages.failed.sum() * g / (ages.weight @ np.expm1(g * ages.x)) for g in growths)
    return {"base": Guess(tuple(bases)), "growth": Guess(growths, 1 / top)}


def _flexible(family: Flexible, ages: Ages, _: Shapes) -> Table:
    """One start serves: for single lives, the log-likelihood is concave in these coordinates."""
    table = {f"shapes.{index}": Guess((1.0,)) for index in range(len(family.shapes))}
    return table | {"level": Guess((float(family.knots[-1]) / ages.scale(1.0),))}


def _bathtub(_: Univariate, ages: Ages, __: Shapes) -> Table:
    failures = ages.x[ages.failed > 0]
    hazard = 1 / ages.scale(1.0)
    top = failures.max()
    ends = np.quantile(failures, (0.1, 0.3, 0.5, 0.1, 0.3, 0.5, 0.05, 0.7))
    starts = ends + (top - ends) * np.array((0.1, 0.1, 0.1, 0.5, 0.5, 0.5, 0.3, 0.3))
    worn = np.maximum(top - starts, top / 100)
    return {
        "base": Guess((hazard / 2,)),
        "early_end": Guess(tuple(ends), top),
        "early": Guess(tuple(hazard / ends**2), tilt=("early_power", -np.log(top))),
        "early_power": Guess((2.0,)),
        "wear_start": Guess(tuple(starts), top),
        "wear": Guess(tuple(2 * hazard / worn**2), tilt=("wear_power", -np.log(top))),
        "wear_power": Guess((2.0,)),
    }


def _defective(family: Defective, ages: Ages, shapes: Shapes) -> Table:
    """As if every defective item had failed by now, and as if most were still to fail."""
    failures = ages.failed.sum()
    survivors = ages.weight - ages.failed
    old = survivors @ (ages.x >= ages.failed @ ages.x / failures)

    def start(share: float, hidden: float, shapes: Shapes) -> Table:
        inner = ages._replace(weight=ages.failed + hidden * survivors)
        return dict(_under("lifetime", family.lifetime, inner, shapes), share=Guess((share,)))

    least = min(failures / (failures + old), 0.9)
    more = min(4 * least, 0.95)
    return _in_turn(
        [start(least, 0.0, shapes), start(more, (more - least) / (1 - least), shapes[:1])]
    )


def _splits(count: int) -> Iterator[tuple[np.ndarray, Shapes]]:
    """Ways to deal the failures out by age: the shares at which to cut, and each part's shape."""
    for power, first in itertools.product(_CUT_POWERS, _FIRST_SHAPES):
        yield np.linspace(0, 1, count + 1) ** power, (first, *[_SHAPES[-1]] * (count - 1))


def _mixture(family: Mixture, ages: Ages, _: Shapes) -> Table:
    """Each population takes the failures of one span of ages, and the last one the survivors."""

    def start(cuts: np.ndarray, shapes: Shapes) -> Table:
        failed = [ages.between(*span) for span in itertools.pairwise(cuts)]
        weights = [*failed[:-1], failed[-1] + ages.weight - ages.failed]
        table: Table = {}
        for index, inner in enumerate(family.lifetimes):
            population = Ages(ages.x, failed[index], weights[index])
            table |= _under(f"lifetimes.{index}", inner, population, shapes[index : index + 1])
            against_last = weights[index].sum() / weights[-1].sum()
            table[f"weights.{index}"] = Guess((against_last * family.weights[-1],))
        return table

    return _in_turn(start(*split) for split in _splits(len(family.lifetimes)))


def _competing(family: Competing, ages: Ages, _: Shapes) -> Table:
    """Each mode takes the failures of one span of ages, and every item is exposed to it."""

    def start(cuts: np.ndarray, shapes: Shapes) -> Table:
        table: Table = {}
        for index, inner in enumerate(family.lifetimes):
            mode = ages._replace(failed=ages.between(*cuts[index : index + 2]))
            # Modes of one shape could not be told apart.
            shape = shapes[index] * (index + 1) / 2
            table |= _under(f"lifetimes.{index}", inner, mode, (shape,))
        return table

    return _in_turn(start(*split) for split in _splits(len(family.lifetimes)))


_STARTS: dict[str, Callable[[Any, Ages, Shapes], Table]] = {
    "bathtub": _bathtub,
    "competing": _competing,
    "defective": _defective,
    "flexible": _flexible,
    "gompertz": _gompertz,
    "mixture": _mixture,
    "weibull-3": _weibull3,
}
"""By kind. Any other family starts from the names of its parameters, in `_plain`."""

"""The best rule in things that a dealer sees: the item's age, its usage and its earlier claims.

Each form of rule is a `Zones` or a `ByClaim` with a few whole numbers to choose, so that its words
are exact. A coarse grid ranks the rules, and `solve` prices the winner.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from jaxwarranty.decisions.components import has_free_degree, with_components
from jaxwarranty.decisions.landscape import SOURCES, search_grid
from jaxwarranty.decisions.policy.constant import Found, degree_of, levels_of
from jaxwarranty.decisions.policy.obstacles import with_degree
from jaxwarranty.model.part import per_axis
from jaxwarranty.model.rules import ByClaim, Rule, Zones
from jaxwarranty.model.system import Insured, System
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.runtime.threads import each_of
from jaxwarranty.solvers.result import Grid, Result, Status
from jaxwarranty.solvers.solve import coarser_grid, ladder, solve
from jaxwarranty.solvers.support import grid_refusal

_WORTH_A_CLAUSE = 0.002
"""The share of the cost that a threshold must save to be in the rule: twice the usual tolerance."""

_RIVAL = 0.03
"""A form is tuned if its best start is within this share of the best. Tuning seldom gains more."""

_FEWEST_STEPS = 24
"""Along a limit. The cost is flat at its minimum, so finer thresholds would gain under 0.1%."""

_LEVELS = 11
"""Degrees in tenths of their range."""

_CLAIMS_TOLD_APART = 5
"""The last of these stands for all later claims too. Each adds to the work of a solution."""

_UNLIMITED = 1e30
"""A usage that no item reaches, in 32-bit too."""

_SOONER = " (whichever comes first)"

Choice = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class SimpleRule:
    """What `Policy.simple_rule` returns.

    Attributes:
        words: the instruction to the workshop.
        warranty: the warranty or system under this rule, ready for `solve` and `simulate`.
        cost, cost_error, status: as `solve` finds them.
        loss: how much more it costs than the best policy.
        saving: how much less it costs than the best constant degree.
        components: for a system, the rule of each component that has a policy. The totals above
            include the other components, with their own repairs.
    """

    words: str
    warranty: Insured = field(repr=False)
    cost: float
    cost_error: float
    status: Status
    loss: float
    saving: float
    components: "dict[str, SimpleRule]" = field(default_factory=dict, repr=False)


class Units(NamedTuple):
    """The names of the units of age and of usage, where they are known."""

    age: str | None = None
    usage: str | None = None


class _Ruler(NamedTuple):
    """Round thresholds along one axis, numbered from 0. The `last` is at the limit or beyond."""

    step: float
    last: int
    words: Callable[[int], str]


def _ruler(limit: float, axis: str, unit: str | None) -> _Ruler:
    if unit == "years" and 1 <= limit <= 10:
        return _Ruler(
            1 / 12, math.ceil(round(12 * limit, 6)), lambda i: f"{i} month{'s' * (i > 1)}"
        )
    decade = 10.0 ** math.floor(math.log10(limit / _FEWEST_STEPS))
    step = max(x * decade for x in (1, 2, 5) if x == 1 or x * decade <= limit / _FEWEST_STEPS)

    def words(index: int) -> str:
        return f"{index * step:,.10g} {unit}" if unit else f"{axis} {index * step:,.10g}"

    return _Ruler(step, math.ceil(round(limit / step, 6)), words)


def _action(warranty: Warranty, degree: Any) -> str:
    degrees = np.array(per_axis(degree, warranty.repair_axes))
    if (menu := warranty.cost.menu) is not None and menu.names:
        for name, offered in zip(menu.names, menu.degrees, strict=True):
            if np.allclose(np.array(offered), degrees):
                return name
    if not any(degrees):
        return "repair"
    if min(degrees) == 1 and (warranty.repair.removes == "virtual age" or warranty.repair.as_new):
        return "replace"
    return f"repair to degree {_degree_words(degree)}"


def _degree_words(degree: Any) -> str:
    shown = [f"{x:.3g}" for x in np.ravel(degree)]
    return shown[0] if len(set(shown)) == 1 else f"{shown[0]} in age and {shown[1]} in usage"


class _Window(NamedTuple):
    """A thorough repair at `every` claim between two thresholds, or at the first; else minimal.

    A choice is the level of that repair, the window's start along the age, and its end along each
    axis. The start is at the same share of every limit.
    """

    warranty: Warranty
    levels: list[Any]
    rulers: list[_Ruler]
    every: bool

    @property
    def highest(self) -> Choice:
        return len(self.levels) - 1, self.rulers[0].last, *(x.last for x in self.rulers)

    def starts(self) -> Iterator[Choice]:
        top = len(self.levels) - 1
        levels = range(1, top + 1) if self.warranty.cost.menu else [top]
        for level, (start, end) in itertools.product(levels, itertools.combinations(range(5), 2)):
            ends = (x.last * end // 4 for x in self.rulers)
            yield level, self.rulers[0].last * start // 4, *ends

    def moves(self) -> Iterator[np.ndarray]:
        """From an eighth of each range down to single steps."""
        directions = np.eye(len(self.highest), dtype=int)
        directions = np.r_[directions, directions[None, 2:].sum(axis=1)]
        for parts in (8, 16, 32, math.inf):
            yield directions * np.maximum(np.array(self.highest) // parts, 1).astype(int)

    def plainer(self, choice: Choice) -> Iterator[Choice]:
        """With any of the thresholds left out."""
        bare = choice[0], 0, *self.highest[2:]
        return itertools.product(*zip(choice, bare, strict=True))

    def _start(self, choice: Choice) -> list[int]:
        return [round(choice[1] * x.last / self.rulers[0].last) for x in self.rulers]

    def _thresholds(self, corner: Sequence[int]) -> list[str]:
        unbounded = self.warranty.coverage.open_ended
        pairs = zip(corner, self.rulers, strict=True)
        return [x.words(i) for i, x in pairs if i < x.last or unbounded]

    def _opening(self, choice: Choice) -> list[str]:
        return self._thresholds(start) if min(start := self._start(choice)) else []

    def clauses(self, choice: Choice) -> int:
        return len(self._opening(choice) + self._thresholds(choice[2:])) + (not self.every)

    def rule(self, choice: Choice) -> Rule:
        def corner(indices: Sequence[int]) -> Any:
            limits = [i * x.step for i, x in zip(indices, self.rulers, strict=True)]
            limits += [_UNLIMITED] * (self.warranty.lifetime.axes - len(limits))
            return tuple(limits) if len(limits) > 1 else limits[0]

        start = self._start(choice)
        end = np.maximum(choice[2:], start).tolist()
        return Zones((corner(start), corner(end)), (self.levels[choice[0]],), every=self.every)

    def admits(self, choice: Choice) -> bool:
        return choice[0] > 0 and all(np.less(self._start(choice), choice[2:]))

    def words(self, choice: Choice) -> str:
        usual, thorough = (_action(self.warranty, self.levels[i]) for i in (0, choice[0]))
        start = " or ".join(self._opening(choice))
        end = " or ".join(self._thresholds(choice[2:]))
        if " or " in start:
            start += _SOONER
        elif " or " in end:
            end += _SOONER
        if self.every:
            stages = [f"{usual} before {start}"] * bool(start)
            stages += [f"{thorough} before {end}", usual] if end else [thorough]
            return ", then ".join(stages)
        when = " and".join([f" after {start}"] * bool(start) + [f" before {end}"] * bool(end))
        return f"{thorough} at the first claim{when}, and otherwise {usual}"


class _Count(NamedTuple):
    """A choice is the level of a thorough repair, and for each claim whether it gets that one."""

    warranty: Warranty
    levels: list[Any]

    @property
    def highest(self) -> Choice:
        return len(self.levels) - 1, *[1] * _CLAIMS_TOLD_APART

    def starts(self) -> Iterator[Choice]:
        """The first few claims, and every second or third."""
        numbers = np.arange(1, _CLAIMS_TOLD_APART + 1)
        for chosen in (numbers <= 1, numbers <= 2, numbers % 2 == 0, numbers % 3 == 0):
            yield len(self.levels) - 1, *chosen.astype(int).tolist()

    def moves(self) -> Iterator[np.ndarray]:
        yield np.eye(len(self.highest), dtype=int)

    def plainer(self, choice: Choice) -> Iterator[Choice]:
        """With all claims alike from some claim on."""
        for kept, later in itertools.product(range(2, len(choice)), (0, 1)):
            yield *choice[:kept], *[later] * (len(choice) - kept)

    def clauses(self, choice: Choice) -> int:
        return int(np.count_nonzero(np.diff(choice[1:])))

    def rule(self, choice: Choice) -> Rule:
        return ByClaim(tuple(self.levels[choice[0] * chosen] for chosen in choice[1:]))

    def admits(self, choice: Choice) -> bool:
        return choice[0] > 0 and self.clauses(choice) > 0

    def words(self, choice: Choice) -> str:
        actions = [_action(self.warranty, self.levels[choice[0] * x]) for x in choice[1:]]
        *others, last = (str(i) for i, x in enumerate(actions, 1) if x != actions[-1])
        claims = f"claims {', '.join(others)} and {last}" if others else f"claim {last}"
        return f"{actions[int(last) - 1]} at {claims}, and otherwise {actions[-1]}"


_Form = _Window | _Count


def _forms(warranty: Warranty, degrees: Any, units: Units) -> list[_Form]:
    """Those that keep to the `degrees` on offer, and that the grid can solve."""
    if not has_free_degree(warranty.repair):
        return []
    axes = warranty.repair_axes
    offered = np.unique(levels_of(warranty, degrees, _LEVELS, degrees[0], axes).round(12), axis=0)
    levels = [tuple(x) if axes > 1 else x[0] for x in sorted(offered.tolist(), key=sum)]
    if len(levels) == 1:
        return []
    forms: list[_Form] = [_Count(warranty, levels)]
    if not np.any(levels[0]) and axes <= warranty.coverage.axes:
        limits = zip(warranty.coverage.limits, ("age", "usage"), units, strict=False)
        rulers = [_ruler(float(limit), axis, unit) for limit, axis, unit in limits]
        forms += [_Window(warranty, levels, rulers, every) for every in (True, False)]
    return [x for x in forms if not grid_refusal(with_degree(warranty, x.rule(next(x.starts()))))]


def _tuned(form: _Form, choice: Choice, cost: Callable[[Choice], float]) -> Choice:
    """A compass search: it steps along each move for as long as that helps."""
    for moves in form.moves():
        before = None
        while choice != before:
            before = choice
            for move in (*moves, *-moves):
                moved = tuple(np.clip(choice + move, 0, form.highest).tolist())
                choice = min(choice, moved, key=cost)
    return choice


def _ranking_grid(warranty: Warranty, tolerance: float) -> Grid:
    """With traits, the grid on which `solve` will check its answer, so one program serves both."""
    if warranty.lifetime.traits:
        return coarser_grid(warranty.repair_axes, Grid(ladder(warranty, tolerance)[0]))
    return search_grid(warranty)


def _best_form(forms: list[_Form], grid: Grid) -> tuple[_Form, Choice]:
    @cache
    def cost(index: int, choice: Choice) -> float:
        form = forms[index]
        if not form.admits(choice):
            return math.inf
        ruled = with_degree(form.warranty, form.rule(choice))
        total = float(SOURCES["totals"].on_grid(ruled, grid)[0, 1])
        return total if math.isfinite(total) else math.inf

    def start(index: int) -> tuple[int, Choice]:
        return index, min(forms[index].starts(), key=lambda x: cost(index, x))

    def tuned(seed: tuple[int, Choice]) -> list[tuple[int, Choice]]:
        index, choice = seed
        choice = _tuned(forms[index], choice, lambda x: cost(index, x))
        return [(index, x) for x in (choice, *forms[index].plainer(choice))]

    seeds = each_of(start, range(len(forms)))
    reach = (1 + _RIVAL) * min(cost(*seed) for seed in seeds)
    ends = itertools.chain(*each_of(tuned, [seed for seed in seeds if cost(*seed) <= reach]))
    index, choice = min(
        ends, key=lambda x: cost(*x) * (1 + _WORTH_A_CLAUSE * forms[x[0]].clauses(x[1]))
    )
    return forms[index], choice


def simple_rule(
    constant: Found, least: float, degrees: Any, serviced: bool, tolerance: float, units: Units
) -> SimpleRule:
    """It keeps the services of the best `constant` plan, and is that plan if nothing beats it.

    `least` is the best policy's cost, and `serviced` whether that has services to decide.
    """
    warranty: Any = constant.warranty
    result = constant.result
    baseline = float(result.cost)
    words = f"always {_action(warranty, degree_of(warranty.repair))}"
    to_beat = baseline / (1 + _WORTH_A_CLAUSE)
    if least < to_beat and (forms := _forms(warranty, degrees, units)):
        form, choice = _best_form(forms, _ranking_grid(warranty, tolerance))
        ruled = with_degree(warranty, form.rule(choice))
        solved = solve(ruled, tolerance=tolerance)
        if solved.cost + solved.cost_error < to_beat:
            warranty, result, words = ruled, solved, form.words(choice)
    if (services := warranty.maintenance) is not None:
        words += f"; service at every date, to degree {_degree_words(degree_of(services.repair))}"
    elif serviced:
        words += "; no services"
    cost = float(result.cost)
    error = float(result.cost_error)
    return SimpleRule(words, warranty, cost, error, result.status, cost - least, baseline - cost)


def joined_rules(
    system: System, rules: dict[str, SimpleRule], others: Mapping[str, Result]
) -> SimpleRule:
    """One rule for each component that has a policy. The `others` keep their repairs."""
    every: list[Any] = [*rules.values(), *others.values()]
    return SimpleRule(
        ". ".join(f"{name}: {rule.words}" for name, rule in rules.items()),
        with_components(system, {name: x.warranty.components[""] for name, x in rules.items()}),
        sum(float(x.cost) for x in every),
        sum(float(x.cost_error) for x in every),
        max(x.status for x in every),
        sum(rule.loss for rule in rules.values()),
        sum(rule.saving for rule in rules.values()),
        rules,
    )


def set_against(rule: SimpleRule, cost: float, component_costs: Mapping[str, float]) -> SimpleRule:
    """With its losses against a policy of another cost."""
    rules = {name: set_against(x, component_costs[name], {}) for name, x in rule.components.items()}
    return replace(rule, loss=rule.cost - cost, components=rules)

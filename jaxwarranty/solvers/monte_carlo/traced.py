"""A whole simulation as one program, with the slopes that come from the histories' likelihood.

With the gaps held, a figure's slope is the mean of the cost's own slope, plus the covariance of the
figure with the score: the slope of the item's log-likelihood. Both are carried forward with each
item, and summed block by block, so memory does not grow with the number of items.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.model.part import is_traced, is_valid
from jaxwarranty.model.paths import Structure, as_row, from_row
from jaxwarranty.model.system import Insured, System
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.runtime.compile_cache import kept
from jaxwarranty.runtime.devices import lockstep
from jaxwarranty.solvers.monte_carlo.engine import (
    BLOCK,
    SLOTS,
    Block,
    Fate,
    Job,
    Outcome,
    new_items,
    run_block,
)
from jaxwarranty.solvers.monte_carlo.figures import (
    COST,
    Moments,
    Risk,
    counted,
    item_values,
    risk,
    sides,
    whole_costs,
)
from jaxwarranty.solvers.monte_carlo.jumps import roles

GROUPS = 256
"""Items are also summed in so many groups, whose scatter gives the error of a difference."""

TRACED_SLOTS = SLOTS[:2]
"""Each size of an item's memory is another copy of the engine in a traced program."""

_sum_of_products = partial(jnp.einsum, "rfn,pn->prf", precision="highest")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    """What shapes the program.

    Attributes:
        level: that of the risk figures, for which the costs of `kept_items` items are kept.
        scored: the numbers whose slopes are wanted, by their places in `as_row`.
    """

    level: float | None = None
    kept_items: int = 0
    scored: tuple[int, ...] = ()
    slots: int = SLOTS[0]


class Slopes(NamedTuple):
    """Of each figure in each number.

    Attributes:
        figures: shaped (numbers, rows, figures). Those are the means of the four values, the
            variances of claims and cost, and with a level the cost's quantile and CVaR.
        errors: the standard errors for the whole unit's claims and cost, shaped (numbers, 2).
    """

    figures: jax.Array
    errors: jax.Array


class Run(NamedTuple):
    """`worst` is the worst `Fate`, `endless` each row's number of endless items, and `groups` the
    whole unit's values summed by group, shaped (4, GROUPS)."""

    moments: Moments
    worst: jax.Array
    endless: jax.Array
    groups: jax.Array
    risk: Risk | None = None
    slopes: Slopes | None = None

    @property
    def figures(self) -> jax.Array:
        """As in `Slopes`."""
        columns = [self.moments.mean, self.moments.variance[:, :2]]
        if self.risk is not None:
            columns.append(jnp.stack([self.risk.quantile, self.risk.cvar], axis=1))
        return jnp.concatenate(columns, axis=1)


class _Sums(NamedTuple):
    """Over the items. A term is a function of an item's values, whose mean gives a figure."""

    terms: jax.Array
    scores: jax.Array
    terms_by_score: jax.Array
    direct: jax.Array
    """The terms' own slopes, through the cost."""
    squares: jax.Array
    """Of each item's share in the slopes of the whole unit's claims and cost."""


def owners(insured: Insured) -> np.ndarray:
    """The component that each number belongs to."""
    sizes = [Structure.of(warranty).size for warranty in insured.components.values()]
    return np.repeat(np.arange(len(sizes)), sizes)


def with_enough_memory(
    insured: Insured, plan: Plan, items: Any, attempt: Callable[[Plan, Any], Any]
) -> Any:
    """`attempt(plan, items)`, again with more slots if its `worst` fate is to have forgotten."""
    result = attempt(plan, items)
    traced = is_traced(result)
    if traced and not any(map(_needs_slots, insured.components.values())):
        return result
    for slots in (TRACED_SLOTS if traced else SLOTS)[1:]:
        forgot = result.worst == Fate.FORGOT
        if not traced and not forgot:
            break
        again = attempt(dataclasses.replace(plan, slots=slots), items * forgot)
        result = jax.tree.map(partial(jnp.where, forgot), again, result)
    return result


def _needs_slots(warranty: Warranty) -> bool:
    def memories(warranty: Warranty) -> list[Any]:
        item = new_items(warranty, jax.random.split(jax.random.key(0), 1))
        return [warranty.repair.first_memory(item, slots) for slots in TRACED_SLOTS]

    if not warranty.repair.reshapes_hazard and warranty.repair.follows_rule:
        return False
    few, many = jax.eval_shape(memories, warranty)
    return few != many


def row_by_row(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `kept` function of a plan and arrays. Under `vmap` a CPU takes one simulation at a time,
    since loops in lockstep would copy every item's outcome at every step."""

    def program(plan: Any, *arguments: Any) -> Any:
        one = partial(function, plan)
        return (one if lockstep() else jax.custom_batching.sequential_vmap(one))(*arguments)

    program.__name__ = program.__qualname__ = function.__name__
    program.__module__ = function.__module__
    return kept(program)


def run(plan: Plan, insured: Insured, seed: Any, items: Any, tails: Risk | None = None) -> Run:
    """Follows `items` items; none if a number is out of range. Slopes of risk need its `tails`."""
    components = len(insured.components)
    rows = components + isinstance(insured, System)
    valid = is_valid(insured)
    items = jnp.where(valid, items, 0).astype(jnp.uint32)

    def add_block(state: tuple[Any, ...]) -> tuple[Any, ...]:
        first, before, costs, centre, sums = state
        block = Block(first, jnp.minimum(items - first, BLOCK).astype(jnp.int32))
        outcomes, cost_slopes, scores = _run_components(plan, insured, seed, block)
        values, fates = item_values(insured, outcomes)
        present = jnp.arange(BLOCK) < block.size
        after = Run(
            before.moments.add(values, block.size.astype(float), present),
            jnp.maximum(before.worst, fates.max()),
            before.endless + jnp.sum(fates == Fate.ENDLESS, axis=1, dtype=float),
            before.groups + values[-1].reshape(4, -1, GROUPS).sum(axis=1),
        )
        if plan.kept_items:
            costs = costs.at[first // BLOCK].set(whole_costs(values, fates))
        if plan.scored:
            centre = jnp.where(first == 0, after.moments.mean, centre)
            more = _block_sums(plan, insured, values, present, centre, tails, cost_slopes, scores)
            sums = jax.tree.map(jnp.add, sums, more)
        return first + BLOCK, after, costs, centre, sums

    def unfinished(state: tuple[Any, ...]) -> jax.Array:
        return (state[0] < items) & (state[1].worst <= Fate.ENDLESS)

    zeros = jnp.zeros((rows, 4))
    worst = jnp.where(valid, Fate.LEFT, Fate.NOT_A_NUMBER).astype(jnp.int32)
    empty = Run(Moments(jnp.zeros(()), zeros, zeros), worst, zeros[:, 0], jnp.zeros((4, GROUPS)))
    numbers, terms = len(plan.scored), 6 if tails is None else 8
    shapes = (rows, terms), (numbers,), *[(numbers, rows, terms)] * 2, (numbers, 2)
    costs = jnp.zeros((-(-plan.kept_items // BLOCK), rows, BLOCK))
    start = jnp.uint32(0), empty, costs, zeros, _Sums(*map(jnp.zeros, shapes))
    _, result, costs, centre, sums = jax.lax.while_loop(unfinished, add_block, start)
    if plan.level is not None:
        costs = costs.swapaxes(0, 1).reshape(rows, -1)[:, : plan.kept_items]
        result = result._replace(risk=risk(costs, plan.level))
    if plan.scored:
        result = result._replace(slopes=_slopes(plan, insured, result.moments, centre, sums))
    return result


def _run_components(
    plan: Plan, insured: Insured, seed: Any, block: Block
) -> tuple[list[Outcome], jax.Array, jax.Array]:
    """The outcomes, and each item's slopes of cost and log-likelihood, shaped (numbers, BLOCK)."""
    owner, scored = owners(insured), np.array(plan.scored, int)
    outcomes, cost_slopes, scores = [], [jnp.zeros((0, BLOCK))], [jnp.zeros((0, BLOCK))]
    for stream, warranty in enumerate(insured.components.values()):
        job = Job(warranty, seed, np.uint32(stream), None, plan.slots, competes=insured.competes)
        places = scored[owner[scored] == stream] - np.sum(owner < stream)
        if not len(places):
            outcomes.append(run_block(block, job))
            continue
        outcome, cost_slope, score = _run_scored(block, job, places)
        outcomes.append(outcome)
        cost_slopes.append(cost_slope)
        scores.append(score)
    counts = counted(insured, outcomes)[owner[scored]]
    return outcomes, jnp.concatenate(cost_slopes) * counts, jnp.concatenate(scores)


def _run_scored(block: Block, job: Job, places: np.ndarray) -> tuple[Outcome, jax.Array, jax.Array]:
    structure = Structure.of(job.warranty)
    row = jnp.asarray(as_row(job.warranty))
    sizes = [int(np.prod(shape)) for shape in structure.shapes]
    moved = set(np.repeat(np.arange(len(sizes)), sizes)[places])
    matters = roles(structure, job.competes).in_likelihood[places]
    scored = bool(matters.any())

    def outcome_at(values: jax.Array) -> tuple[tuple[jax.Array, jax.Array], Outcome]:
        # The other leaves stay as they are, so that no slopes are carried for them.
        leaves = zip(
            jax.tree.leaves(job.warranty),
            jax.tree.leaves(from_row(job.warranty, row.at[places].set(values))),
            strict=True,
        )
        warranty = structure.tree.unflatten(x[i in moved] for i, x in enumerate(leaves))
        outcome = run_block(block, dataclasses.replace(job, warranty=warranty, scored=scored))
        return (outcome.cost, outcome.log_likelihood if scored else jnp.zeros(BLOCK)), outcome

    def along(direction: jax.Array) -> Any:
        return jax.jvp(outcome_at, (row[places],), (direction,), has_aux=True)[1:]

    (cost_slope, score), outcome = jax.vmap(along, out_axes=(0, None))(jnp.eye(len(places)))
    # A price has no score, even where the likelihood is not a number.
    return outcome, cost_slope, jnp.where(matters[:, None], score, 0.0)


def _block_sums(
    plan: Plan,
    insured: Insured,
    values: jax.Array,
    present: jax.Array,
    centre: jax.Array,
    tails: Risk | None,
    cost_slopes: jax.Array,
    scores: jax.Array,
) -> _Sums:
    spread = values - centre[..., None]
    cost = values[:, COST]
    none = jnp.zeros_like(cost)
    terms = [*spread.swapaxes(0, 1), spread[:, 0] ** 2, spread[:, COST] ** 2]
    by_cost = [none, none + 1, none, none, none, 2 * spread[:, COST]]
    if tails is not None:
        tail, wider, narrower = tails.tail, tails.wider, tails.narrower
        band, on_atom = wider.share - narrower.share, tails.on_atom[:, None]
        # A quantile on an atom moves with the price of that atom, and not with its chance.
        atom = sides(cost, tail.quantile)[1] / tails.atom_share[:, None]
        terms += [
            jnp.where(on_atom, 0.0, (wider.excess(cost) - narrower.excess(cost)) / band),
            tail.excess(cost) / tail.share,
        ]
        in_band = (wider.holds(cost) - narrower.holds(cost)) / band
        by_cost += [jnp.where(on_atom, atom, in_band), tail.holds(cost) / tail.share]
    stacked = jnp.stack(terms, axis=1)
    seen = np.full(len(scores), -1) if insured.competes else owners(insured)[list(plan.scored)]
    shares = (spread[seen, :2] * scores[:, None]).at[:, COST].add(cost_slopes)
    return _Sums(
        stacked.sum(axis=-1, where=present),
        scores.sum(axis=-1),
        _sum_of_products(stacked, scores),
        _sum_of_products(jnp.stack(by_cost, axis=1), cost_slopes),
        (shares**2).sum(axis=-1),
    )


def _slopes(
    plan: Plan, insured: Insured, moments: Moments, centre: jax.Array, sums: _Sums
) -> Slopes:
    items, rows = moments.items, len(centre)
    # A number moves the cost of its own component, and of the whole. It moves the chances of the
    # other components only if they compete.
    owner = owners(insured)[list(plan.scored)]
    moved = ((owner[:, None] == np.arange(rows)) | (np.arange(rows) == rows - 1))[..., None]
    products = sums.terms_by_score - sums.scores[:, None, None] * sums.terms / items
    slopes = jnp.where(moved | insured.competes, products / (items - 1), 0.0)
    slopes += jnp.where(moved, sums.direct / items, 0.0)
    # The squares were taken about `centre`, and not about the mean.
    slopes = slopes.at[..., 4:6].add(-2 * (moments.mean - centre)[:, :2] * slopes[..., :2])
    if isinstance(insured, System):
        slopes = slopes.at[:, -1, :4].set(slopes[:, :-1, :4].sum(axis=1))
    variances = jnp.maximum(sums.squares / items - slopes[:, -1, :2] ** 2, 0.0)
    return Slopes(slopes, jnp.sqrt(variances / (items - 1)))

"""Monte Carlo: the independent check on the grid solvers, and the way to what they cannot do."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.model.part import check_shapes, check_values, is_traced, whole_number
from jaxwarranty.model.system import Insured, System
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.solvers.monte_carlo.divergence import may_be_endless
from jaxwarranty.solvers.monte_carlo.engine import MAX_CLAIMS, Fate, run_blocks, seed_words
from jaxwarranty.solvers.monte_carlo.figures import (
    CLAIMS,
    Array,
    Moments,
    counted,
    item_values,
    risk,
    whole_costs,
)
from jaxwarranty.solvers.monte_carlo.paths import Paths, merged, sample_paths
from jaxwarranty.solvers.monte_carlo.slopes import Estimates, estimate
from jaxwarranty.solvers.monte_carlo.traced import Plan
from jaxwarranty.solvers.result import Status
from jaxwarranty.solvers.support import check_insured, check_precision

DEFAULT_ITEMS = 100_000

RISK_FIELDS = "cost_quantile", "cost_cvar", "cost_quantile_error", "cost_cvar_error"

_FEWEST_IN_A_TAIL = 10
"""With fewer items beyond a quantile, its standard error means little."""

_ADVICE = "set max_claims on the coverage"
_FAILURES = {
    Fate.TOO_LONG: (
        Status.INACCURATE,
        f"an item was still covered after {MAX_CLAIMS:,} claims or services, and may never "
        f"leave; {_ADVICE}",
    ),
    Fate.FORGOT: (
        Status.INACCURATE,
        f"an item had too many repairs for intensity reduction to remember; {_ADVICE}",
    ),
    Fate.NOT_A_NUMBER: (
        Status.INVALID,
        "the lifetime or the cost gave a value that is not a finite number; check their functions",
    ),
}


def _extra(default: Any = None, *, static: bool = False) -> Any:
    return dataclasses.field(default=default, repr=False, metadata={"static": static})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Simulation:
    """What `simulate` returns. Claims and cost are for one item.

    Under `jit`, `vmap` or `grad` the figures are arrays, the status is an integer array, the
    message is empty, and `claim_probabilities` and `paths` are None.

    Attributes:
        claims, cost: the means; infinite if the status is `DIVERGES`, NaN if there is no answer.
        claims_error, cost_error: one standard error of each mean, √(variance / items).
        claims_variance, cost_variance: the variances between items.
        claim_probabilities: P(N = k) for k = 0, 1, …; they sum to 1 − `explosion_probability`.
        explosion_probability: the share of the items whose claims never end.
        message: the cause and remedy of a bad status, or a caution; else empty.
        paths: every claim of the first items. An endless item's rows stop where that became clear.
        services, downtime: the mean number of services, and the mean time in repair, paid for.
        components: for a `System`, whose totals the others are, each component's own simulation.
        cost_quantile: the least cost that a share `level` of the items do not exceed.
        cost_cvar: the conditional value at risk: the mean cost of the dearest 1 − `level` of them.
        cost_quantile_error, cost_cvar_error: their standard errors. All four need a `level`.
    """

    claims: float
    cost: float
    claims_error: float
    cost_error: float
    claims_variance: float
    cost_variance: float
    claim_probabilities: np.ndarray = dataclasses.field(repr=False)
    status: Status
    explosion_probability: float
    message: str = dataclasses.field(metadata={"static": True})
    items: int = dataclasses.field(metadata={"static": True})
    paths: Paths = dataclasses.field(repr=False)
    components: "dict[str, Simulation]" = dataclasses.field(default_factory=dict, repr=False)
    services: float = _extra(0.0)
    downtime: float = _extra(0.0)
    level: float | None = _extra(static=True)
    cost_quantile: float | None = _extra()
    cost_cvar: float | None = _extra()
    cost_quantile_error: float | None = _extra()
    cost_cvar_error: float | None = _extra()


def simulate(
    warranty: Insured,
    *,
    items: int = DEFAULT_ITEMS,
    seed: int = 0,
    paths: int = 0,
    level: float | None = None,
) -> Simulation:
    """Follow `items` items through their cover, and keep every claim of the first `paths`.

    One seed gives each item the same random numbers whatever the warranty, `items` or the devices.
    A `level` such as 0.95 adds that quantile of an item's cost, and the mean cost beyond it.

    It runs under `jit`, `vmap` and `grad`, in the warranty's numbers and the seed. The means, the
    variances and the two risk figures have first derivatives; one that cannot be had is NaN.

    >>> warranty = jw.Warranty(jw.Weibull(2, 2), jw.Interval(4), jw.Minimal())
    >>> result = jw.simulate(warranty, items=10_000)
    >>> abs(result.claims - 4) < 4 * result.claims_error
    True
    """
    insured = as_simulated(warranty)
    items = check_items(items)
    paths = whole_number("paths", paths, 0, items)
    level = _check_level(level, items)
    # A new array is itself traced inside `jit`, where the host cannot run the blocks.
    if not is_traced((insured, seed, jnp.zeros(()))):
        return _on_the_host(insured, items, check_seed(seed), paths, level)
    if paths:
        raise InputError("paths cannot be kept under jit, vmap or grad; simulate them outside")
    plan = Plan(level, 0 if level is None else items)
    estimates = estimate(plan, items, insured, _traced_seed(seed))
    return _summarize_traced(estimates, _names(insured), items, level)


def check_items(items: int) -> int:
    return whole_number("items", items, 2, 2**32 - 2**20)


def check_seed(seed: int) -> int:
    return whole_number("seed", seed, 0, 2**64 - 1)


def _traced_seed(seed: Any) -> Array:
    if not is_traced(seed):
        return seed_words(check_seed(seed))
    if seed.shape or not jnp.issubdtype(seed.dtype, jnp.integer):
        raise InputError(f"seed must be a whole number, not {jax.typeof(seed).str_short()}")
    high = seed >> 32 if seed.dtype.itemsize > 4 else jnp.zeros_like(seed)
    return jnp.stack([high, seed]).astype(jnp.uint32)


def _check_level(level: float | None, items: int) -> float | None:
    if level is None:
        return None
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise InputError(f"level must be a plain number between 0 and 1, such as 0.95, not {level}")
    needed = math.ceil(round(_FEWEST_IN_A_TAIL / min(level, 1 - level), 6))
    if items < needed:
        raise InputError(f"a level of {level} needs at least {needed:,} items; simulate more")
    return float(level)


def check_concrete(insured: Insured) -> None:
    check_insured(insured)
    if is_traced(insured):
        raise InputError("this verb needs concrete values, so call it outside jit, vmap and grad")
    as_simulated(insured)


def as_simulated(insured: Insured) -> Insured:
    """Checked, and with each competing mode's cover ended at its first claim."""
    check_insured(insured)
    check_values(insured)
    check_precision(insured)
    for warranty in insured.components.values():
        check_shapes(warranty, warranty.repair_axes)
    if isinstance(insured, Warranty) or not insured.competes:
        return insured
    modes = {
        name: dataclasses.replace(mode, coverage=dataclasses.replace(mode.coverage, max_claims=1))
        for name, mode in insured.components.items()
    }
    return System(modes, competing=True)


def _on_the_host(
    insured: Insured, items: int, seed: int, paths: int, level: float | None
) -> Simulation:
    """Spreads the blocks over every device, and sums them in 64-bit."""
    parts = list(insured.components.values())
    rows = len(parts) + isinstance(insured, System)
    moments, endless, worst = Moments(), np.zeros(rows), Fate.LEFT
    histograms = [np.zeros(1, int)] * rows
    costs, made, paid = [], [np.zeros((len(parts), 0), int)], [np.zeros((len(parts), 0), bool)]
    runs = (run_blocks(part, seed, items, stream) for stream, part in enumerate(parts))
    for outcomes in map(list, zip(*runs, strict=True)):
        values, fates = item_values(insured, outcomes)
        if (worst := max(worst, Fate(fates.max()))) in _FAILURES:
            return _no_answer(insured, items, seed, level, worst)
        if (wanted := paths - moments.items) > 0:
            made.append(np.array([outcome.claims[:wanted] for outcome in outcomes]))
            paid.append(counted(insured, outcomes)[:, :wanted])
        moments = moments.add(values, values.shape[-1])
        endless += np.sum(fates == Fate.ENDLESS, axis=1)
        for row, earlier in enumerate(histograms):
            claims = values[row, CLAIMS][fates[row] == Fate.LEFT].astype(int)
            histograms[row] = np.bincount(claims, minlength=len(earlier))
            histograms[row][: len(earlier)] += earlier
        if level is not None:
            costs.append(whole_costs(values, fates))

    kept = []
    for stream, part in enumerate(parts):
        claims = sample_paths(part, seed, np.hstack(made)[stream], stream)
        kept.append(Paths(*(column[np.hstack(paid)[stream, claims.item]] for column in claims)))
    if isinstance(insured, System):
        kept.append(merged(kept))
    figures = *moments.mean.T, *moments.variance.T[:2]
    errors: tuple[Array, ...] = ()
    with np.errstate(invalid="ignore"):  # an endless item's cost is infinite
        if level is not None:
            tail = risk(np.hstack(costs), level)
            figures += tail.quantile, tail.cvar
            errors = tail.quantile_error, tail.cvar_error
        result = _summarize(
            Estimates(figures, errors, endless, worst), _names(insured), items, level
        )

    def in_full(row: int, model: Insured, simulation: Simulation) -> Simulation:
        plain = jax.tree.map(float, dataclasses.replace(simulation, components={}))
        plain = dataclasses.replace(plain, status=Status(plain.status))
        return dataclasses.replace(
            plain,
            claim_probabilities=histograms[row] / items,
            message=_message(model, plain),
            paths=kept[row],
        )

    components = {
        name: in_full(row, parts[row], component)
        for row, (name, component) in enumerate(result.components.items())
    }
    return dataclasses.replace(in_full(-1, insured, result), components=components)


def _no_answer(
    insured: Insured, items: int, seed: int, level: float | None, worst: Fate
) -> Simulation:
    status, message = _FAILURES[worst]
    no_paths = [sample_paths(x, seed, np.zeros(0, int)) for x in insured.components.values()]
    nan = math.nan
    result = Simulation(
        nan, nan, nan, nan, nan, nan, np.zeros(0), status, nan, message, items, merged(no_paths)
    )
    if level is None:
        return result
    unknown: dict[str, Any] = dict.fromkeys(RISK_FIELDS, nan)
    return dataclasses.replace(result, level=level, **unknown)


def _names(insured: Insured) -> tuple[str, ...]:
    return tuple(insured.components) if isinstance(insured, System) else ()


def _summarize(
    estimates: Estimates, names: tuple[str, ...], items: int, level: float | None
) -> Simulation:
    """The figures with their errors and status, in arrays of NumPy or of JAX."""
    figures, risk_errors, endless, worst = estimates
    xp = endless.__array_namespace__()
    failed, diverges = worst > Fate.ENDLESS, endless > 0
    status = xp.where(figures[CLAIMS] == 0, Status.INACCURATE, Status.CONVERGED)
    status = xp.where(diverges, Status.DIVERGES, status)
    for fate, (its_status, _) in _FAILURES.items():
        status = xp.where(worst == fate, its_status, status)

    # Added, and not selected, so that a slope which is NaN stays so.
    unknown = xp.where(failed, math.nan, 0.0)
    infinite = unknown + xp.where(diverges, math.inf, 0.0)
    claims, cost, services, downtime, claims_variance, cost_variance, *tail = figures
    columns = {
        "claims": claims + infinite,
        "cost": cost + infinite,
        "claims_error": xp.sqrt(claims_variance / float(items)) + infinite,
        "cost_error": xp.sqrt(cost_variance / float(items)) + infinite,
        "claims_variance": claims_variance + infinite,
        "cost_variance": cost_variance + infinite,
        "status": status.astype(xp.int32),
        "explosion_probability": endless / float(items) + unknown,
        "services": services + unknown,
        "downtime": downtime + unknown,
    }
    for name, value in zip(RISK_FIELDS, (*tail, *risk_errors), strict=False):
        columns[name] = xp.where(diverges & xp.isnan(value), math.inf, value) + unknown

    def of_row(row: int) -> Simulation:
        fields: dict[str, Any] = {"claim_probabilities": None, "paths": None} | {
            name: column[row] for name, column in columns.items()
        }
        return Simulation(message="", items=items, level=level, **fields)

    components = {name: of_row(row) for row, name in enumerate(names)}
    return dataclasses.replace(of_row(-1), components=components)


_summarize_traced = jax.jit(_summarize, static_argnums=(1, 2, 3))


def _message(insured: Insured, result: Simulation) -> str:
    """The cause and remedy of a status, where every item was followed to its end; or a caution."""
    if result.status == Status.DIVERGES:
        return (
            f"{100 * result.explosion_probability:.3g}% of the items fail without end inside the "
            f"coverage, so the expected claims are infinite; {_ADVICE}"
        )
    if result.status == Status.INACCURATE:
        return f"none of the {result.items:,} items made a claim; simulate more, or use solve"
    return caution(insured, result.items)


def caution(insured: Insured, items: int) -> str:
    """For a simulation in which no item failed without end, if the parts may allow that."""
    if not may_be_endless(insured):
        return ""
    return (
        "no simulated item failed without end, but this warranty may allow it, with a chance "
        f"below about {3 / items:.1g}; the expectation would then be infinite, unless you {_ADVICE}"
    )

"""A fleet's forecast from a stated model: a unit of current production, and the changes by which
the rest of the fleet differs from it.

It is the model of `counts`, as a JAX function of a warranty's numbers: each part's mean claims by
age, summed over the fleet's exposure.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr, softmax

from jaxwarranty.decisions.analyze.changes import Term
from jaxwarranty.decisions.analyze.counts import Model
from jaxwarranty.decisions.analyze.covers import AGE, USAGE
from jaxwarranty.decisions.analyze.exposure import CELL_ERROR, Cells, cells_of
from jaxwarranty.decisions.analyze.findings import MONTHS, change_of, changes_of
from jaxwarranty.decisions.analyze.outlook import DRAWS, Outlook, steps_of
from jaxwarranty.decisions.analyze.production import Current
from jaxwarranty.decisions.analyze.result import Change
from jaxwarranty.decisions.analyze.terms import Horizon, Options, Terms, horizon_of, terms_of
from jaxwarranty.decisions.forecast.figures import figures_of, forecast_of
from jaxwarranty.decisions.forecast.moments import FleetMoments, Moments, spans
from jaxwarranty.decisions.forecast.result import Forecast
from jaxwarranty.errors import InputError, Remark, suggestion
from jaxwarranty.fitting.claims import Claims
from jaxwarranty.fitting.delays import Delays
from jaxwarranty.fleet.fleet import new_hazard
from jaxwarranty.model.claim import Claim
from jaxwarranty.model.coverage import Interval
from jaxwarranty.model.lifetimes.distributions import Weibull
from jaxwarranty.model.part import Number, Part, is_traced
from jaxwarranty.model.repair import Minimal, Repair
from jaxwarranty.model.system import Insured
from jaxwarranty.model.tables import check_keys
from jaxwarranty.model.traits import Traits
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.runtime.compile_cache import kept_hastily
from jaxwarranty.runtime.precision import in_64_bit

Array = np.ndarray | jax.Array

_BY_UNIT = "group", "step", "window", "trend", "batches"
_BY_TIME = "season", "burst", "shift", "level", "retirement"
_TOLD = "walk", "scatter", "lag", "inflation"
"""These are in today's unit already, or are read from the claims again."""
_KINDS = (*_BY_UNIT, *_BY_TIME, "price", *_TOLD)
_KEYS = [*Change._fields, "spread"]
_SCORES = np.linspace(-4, 4, 65)
"""The normal scores of the usage rates at which a unit is followed."""
_PAIRS = np.linspace(0, 1, 33) ** 2
"""The edges, as shares of the cover, of the ages at which a first claim may come."""
_MANY_CLAIMS = 2.0
"""With more a unit, the formula of second order may miss a thorough repair's claims by 5%."""


class Stated(NamedTuple):
    """A change, with its months as numbers from 1970. `spread` is the error of a level's log."""

    change: Change
    start: float
    end: float
    spread: float

    def holds(self, month: np.ndarray) -> np.ndarray:
        return (month >= self.start) & (month <= self.end)


def _stated(table: Any, parts: Sequence[str]) -> Stated:
    if isinstance(table, Change):
        table = {key: value for key, value in table._asdict().items() if value is not None}
    if not isinstance(table, Mapping):
        raise InputError("changes must be a list of tables, each with a kind and a size")
    check_keys(table, _KEYS, "forecast.changes")
    table = {"part": None, "start": None, "end": None, "size": 1.0, **table}
    if table.get("kind") not in _KINDS:
        kind = str(table.get("kind"))
        raise InputError(f"a change cannot be of the kind '{kind}'; {suggestion(kind, _KINDS)}")
    if (part := table["part"]) is not None and part not in parts:
        remedy = suggestion(str(part), parts) if any(parts) else "leave part out"
        raise InputError(f"there is a change for '{part}', but no such part; {remedy}")
    mode, factors = table.get("mode") or {}, table.get("factors") or {}
    if not isinstance(factors, Mapping) or (mode and set(mode) != {"scale", "shape"}):
        raise InputError(
            "a change's factors are a table by name, and its mode has a scale and a shape"
        )
    spread = table.pop("spread", 0.0)
    for number in (table["size"], spread, *mode.values(), *factors.values()):
        if (
            isinstance(number, bool)
            or not isinstance(number, int | float)
            or not 0 <= number < np.inf
        ):
            raise InputError(f"the numbers of a change must be 0 or more, not {number!r}")
    if table["kind"] == "season" and sorted(map(str.lower, factors)) != sorted(
        map(str.lower, MONTHS)
    ):
        raise InputError(f"a season needs factors for the twelve months: {', '.join(MONTHS)}")
    ends = _month(table["start"], -np.inf), _month(table["end"], np.inf)
    return Stated(Change(**table), *ends, spread)


def _month(text: Any, default: float) -> float:
    try:
        if text is None or (isinstance(text, str) and len(text) == 7):
            return default if text is None else float(np.datetime64(text, "M").astype(int))
    except ValueError:
        pass
    raise InputError(f'a change starts and ends in a month such as "2024-09", not {text!r}')


def _values(cells: Cells, name: str | None) -> np.ndarray:
    """Each cohort's value in a column, in lower case as a study's keys are."""
    columns = {column.name: column for column in cells.ledger.columns}
    if name not in columns:
        hint = suggestion(str(name), columns) if columns else "the units have no groups"
        raise InputError(f"a change names the column '{name}', which the data lack; {hint}")
    return np.array([label.lower() for label in columns[name].labels], object)[columns[name].codes]


def _by_cohort(stated: Stated, cells: Cells, *, today: bool) -> np.ndarray:
    """Its factor for each cohort, or for a further mode who has it; were they built `today`."""
    change, ledger = stated.change, cells.ledger
    factors = {key.lower(): value for key, value in (change.factors or {}).items()}
    if change.kind == "group":
        return np.array([factors.get(value, 1.0) for value in _values(cells, change.column)])
    if (periods := ledger.months) is None:
        if change.start or change.end or change.kind != "step":
            raise InputError(f"a {change.kind} needs each unit's date of production or of sale")
        month = np.zeros(ledger.size.size)
    else:
        month = (
            periods.first + (periods.count if today else ledger.month) + 0 * ledger.month
        ) * periods.months
    if change.kind == "batches":
        return np.array([factors.get(str(x), 1.0) for x in month.astype("M8[M]")])
    marked = stated.holds(month) * 1.0
    if change.column is not None:
        if str(change.value).lower() not in (values := _values(cells, change.column)):
            raise InputError(f"a change names {change.column} '{change.value}', which no unit has")
        marked *= values == str(change.value).lower()
    if change.kind == "trend":
        assert periods is not None
        marked *= (month - (periods.first + periods.count / 2) * periods.months) / 12
    return marked if change.mode else change.size**marked


def _by_step(stated: Stated, terms: Terms, times: np.ndarray) -> np.ndarray:
    """Its factor at these times, over the one that today's unit has."""
    change, ledger = stated.change, terms.ledger
    if change.kind == "level":
        return np.full(times.size, change.size)
    if change.kind == "retirement":
        return change.size ** (np.maximum(times, 0) / ledger.year)
    if ledger.today is None:
        raise InputError(f"a {change.kind} needs the data's dates, and their export date")
    days = np.ceil(np.r_[times, 1e-9] * ledger.days).astype("m8[D]")
    month = (ledger.today + days).astype("M8[M]").astype(int)
    if change.kind == "season":
        factors = {key.lower(): value for key, value in (change.factors or {}).items()}
        by_month = np.array([factors[name.lower()] for name in MONTHS])
        return by_month[month[:-1] % 12] / by_month.mean()
    holds = stated.holds(month) * 1.0
    return change.size ** (holds[:-1] - holds[-1] * (change.end is None))


class _Part(NamedTuple):
    """What the fleet adds to one part's model.

    Attributes:
        limits: (covers, 2).
        units: (1 + further modes, covers, timings), each times its factor on the part's own claims
            and on those of each mode.
        by_step, prices: (steps,) factors.
    """

    limits: np.ndarray
    modes: list[Weibull]
    units: np.ndarray
    by_step: np.ndarray
    prices: np.ndarray
    spread: float


def _part(name: str, changes: list[Stated], terms: Terms, cells: Cells, times: np.ndarray) -> _Part:
    ledger = terms.ledger
    changes = [x for x in changes if x.change.part in (None, name)]
    recent = ledger.size * (cells.classes.if_new >= 0)
    recent *= ledger.cover == np.bincount(ledger.cover, recent).argmax()
    factors, modes, marks = np.ones((2, ledger.size.size)), [], []
    for stated in (x for x in changes if x.change.kind in _BY_UNIT):
        pair = np.array([_by_cohort(stated, cells, today=today) for today in (False, True)])
        if stated.change.mode:
            modes.append(Weibull(**stated.change.mode))
            marks.append(pair)
        else:
            factors *= pair
    recent = recent * factors[1] / recent.sum()
    weights = [1.0, *(had - np.average(has, weights=recent) for had, has in marks)]
    units = np.zeros((len(weights), ledger.limits.shape[1], ledger.timings.now.size))
    for row, weight in zip(units, weights, strict=True):
        np.add.at(
            row, (ledger.cover, ledger.timing), ledger.size * factors[0] * weight / recent.sum()
        )
    by_step, prices = (
        np.prod(
            [
                np.ones(times.size),
                *(_by_step(x, terms, times) for x in changes if x.change.kind in kinds),
            ],
            axis=0,
        )
        for kinds in (_BY_TIME, ("price",))
    )
    if name not in ledger.parts:
        raise InputError(
            f"no claim names the part '{name}'; to forecast it, delete forecast.changes"
        )
    spread = float(np.linalg.norm([x.spread for x in changes]))
    return _Part(ledger.limits[ledger.parts.index(name)], modes, units, by_step, prices, spread)


def takes_changes(model: Insured) -> bool:
    """Whether every part has plain limits, a life along age, and one degree and price of repair."""

    def is_plain(warranty: Warranty) -> bool:
        life, cover, cost = warranty.lifetime, warranty.coverage, warranty.cost
        unusual = warranty.maintenance or warranty.repair_time or cover.renewing or cover.after
        priced = cost.ignores_wear and not any(map(cost.depends_on, ("number", "share_used")))
        return bool(
            not (unusual or life.repair_axes > 1 or life.effects_by_column)
            and (cover.is_box and cover.max_claims in (None, 1) and priced)
            and _degree(warranty.repair) is not None
        )

    return all(map(is_plain, model.components.values()))


def _degree(repair: Repair) -> tuple[Number, Number] | None:
    """The chance that a repair does anything, and its degree then; None for any other rule."""
    numbers = vars(repair)
    if repair.as_old or repair.as_new:
        return 1.0, float(repair.as_new)
    if "probability" in numbers:
        return numbers["probability"], 1.0
    degree = numbers.get("degree")
    return (1.0, degree) if repair.removes and not isinstance(degree, Part | tuple | None) else None


@kept_hastily
def _mean_claims(warranty: Warranty, ages: Array, limits: Array) -> Array:
    """(covers, ages): a unit's claims so far within (covers, 2) limits."""
    life, variance = warranty.lifetime.core, warranty.lifetime.frailty_variance
    rates, weights = jnp.ones((1, 1)), np.ones(1)
    if life.has_rate:
        rates, weights = (
            vars(life)["rate"].quantile(ndtr(_SCORES))[:, None],
            softmax(-(_SCORES**2) / 2),
        )

    def hazard(age: jax.Array) -> jax.Array:
        return new_hazard(life, age, Traits(rates if life.has_rate else None))

    last = jnp.minimum(limits[:, AGE].max(), ages[-1])
    first = last * (_PAIRS[1:] + _PAIRS[:-1]) / 2
    chance, degree = _degree(warranty.repair) or (0.0, 0.0)
    virtual = jnp.stack([first, (1 - degree) * first])[:, None]
    pairs = (hazard(virtual + last - first) - hazard(virtual)) * jnp.diff(
        hazard(last * _PAIRS[None])
    )
    minimal, repaired = pairs.sum(axis=2) @ weights
    relapse = 0.0 if warranty.coverage.max_claims else 1 - chance * (1 - repaired / minimal)
    ends = jnp.minimum(limits[:, AGE, None, None], limits[:, USAGE, None, None] / rates)
    so_far = hazard(jnp.minimum(ages, ends))
    unfailed = so_far if variance is None else jnp.log1p(variance * so_far) / variance
    return weights @ (relapse * so_far - (1 - relapse) * jnp.expm1(-unfailed))


@kept_hastily
def _prices(warranty: Warranty, ages: Array, times: Array) -> jax.Array:
    """(ages, times): the mean cost of a claim, discounted to today."""
    cost, (chance, degree) = warranty.cost, _degree(warranty.repair) or (0.0, 0.0)
    plain, repaired = (
        cost.present_value(Claim(0.0, 0.0, (x,), (0.0,), 0.0)) for x in (0.0, degree)
    )
    ageing, inflation = (0.0 if x is None else x for x in (cost.age_trend, cost.inflation))
    later = inflation * times - cost.discount_rate * jnp.maximum(times, 0)
    return (plain + chance * (repaired - plain)) * jnp.exp(ageing * ages[:, None] + later)


class _Fleet:
    """The expected figures as a function of the model."""

    def __init__(
        self, terms: Terms, horizon: Horizon, names: list[str], changes: list[Stated]
    ) -> None:
        ledger, schedule = terms.ledger, horizon.schedule
        self.single = ledger.single
        self.cells = cells_of(ledger, float(schedule.edges[-1]), not terms.coarse)
        ages, edges = self.cells.ages, steps_of(terms, horizon, self.cells)
        self.times = times = (edges[1:] + edges[:-1]) / 2
        missing = 1 - ledger.reporting.reported(edges[:-1], edges[1:]) / np.diff(edges)
        within = (times[:, None] > schedule.edges[:-1]) & (times[:, None] < schedule.edges[1:])
        self.slots = np.c_[within, (times < 0) * missing.clip(0)]

        # Planned sales are further timings, of today's unit under its commonest terms.
        sold = self.cells.exposure(edges, reported=False).toarray()
        planned = np.clip(edges - schedule.sold_in[:, None, None], ages[:-1, None], ages[1:, None])
        self.exposure = np.r_[sold.reshape(len(sold), -1, times.size), np.diff(planned)]
        cover = np.bincount(ledger.cover, ledger.size * (self.cells.classes.if_new >= 0)).argmax()
        self.counts = np.zeros((ledger.limits.shape[1], len(self.exposure)))
        self.counts[cover, len(sold) :] = schedule.sales
        self.parts = {}
        for name in names:
            part = _part(name, changes, terms, self.cells, times)
            units = np.pad(part.units, ((0, 0), (0, 0), (0, schedule.sales.size)))
            units[0] += self.counts
            self.parts[name] = part._replace(units=units)
        np.add.at(self.counts, (ledger.cover, ledger.timing), ledger.size)

    def mean_claims(self, name: str, warranty: Warranty) -> list[Array]:
        """Of today's unit, and of each further mode alone."""
        part, core = self.parts[name], warranty.lifetime.core
        if self.single:  # Units that fail are taken out afterwards, for all parts together.
            warranty = Warranty(warranty.lifetime, Interval(1.0), Minimal())
        modes = [replace(core, **{"baseline": x}) if core.has_rate else x for x in part.modes]
        models = [warranty, *(Warranty(mode, Interval(1.0), Minimal()) for mode in modes)]
        limits = np.minimum(part.limits, np.finfo(np.float32).max)
        return [_mean_claims(model, self.cells.ages, limits) for model in models]

    def __call__(self, model: Insured) -> Array:
        """(parts, claims or cost, slots). Unless it is traced, the sums need no compiling."""
        xp: Any = jnp if is_traced(model) else np
        by_unit = []
        for name, warranty in model.components.items():
            part, ages = self.parts[name], self.cells.ages
            rates = xp.diff(xp.stack(self.mean_claims(name, warranty))) / np.diff(ages)
            rate = xp.maximum(xp.einsum("mcu,mca->cua", part.units, rates), 0.0)
            price = xp.asarray(_prices(warranty, self.cells.middle_ages, self.times)) * part.prices
            figures = [xp.einsum("cua,uat->cut", rate, self.exposure * x) for x in (1.0, price)]
            by_unit.append(xp.stack(figures) * part.by_step)
        expected = xp.stack(by_unit)
        if self.single:
            step = expected[:, 0].sum(axis=0) * (self.times > 0) / (self.counts[..., None] + 1e-300)
            step = xp.maximum(step, 1e-12)
            expected *= xp.exp(step - step.cumsum(axis=2)) * -xp.expm1(-step) / step
        return expected.sum(axis=(2, 3)) @ self.slots


def forecast_stated(
    model: Insured,
    fleet: Claims,
    changes: Any,
    covers: Sequence[str],
    counting: str,
    delays: Delays,
    sales: Any,
    period: Any,
    periods: int | None,
    sold_at: str,
    confidence: float,
    seed: int,
) -> Forecast:
    """As `forecast`. Units with limits of their own keep them, but for the parts in `covers`."""
    names = list(model.components)
    if not isinstance(changes, list | tuple):
        raise InputError("changes must be a list of tables, each with a kind and a size")
    stated = [_stated(table, names) for table in changes]
    if not takes_changes(model):
        raise InputError(
            "changes go with plain limits, a lifetime along age, and one degree and price of "
            "repair; leave them out to take every unit as today's"
        )
    limits = {name: replace(x.coverage, max_claims=None) for name, x in model.components.items()}
    common = next((limits[name] for name in names if name not in covers), limits[names[0]])
    has_own = fleet.age_limit is not None or fleet.usage_limit is not None
    own = {name: x for name, x in limits.items() if name in covers or (x != common and not has_own)}
    lag = None if any(x.change.kind == "lag" for x in stated) else delays
    terms = terms_of(fleet, Options(common, counting, lag, own))
    horizon = horizon_of(terms, period, periods, sales, sold_at)
    with in_64_bit():
        function = _Fleet(terms, horizon, names, stated)
        expected = np.asarray(function(model))
        repeated = [
            name
            for name, x in model.components.items()
            if not x.repair.as_old and np.max(function.mean_claims(name, x)[0]) > _MANY_CLAIMS
        ]
    if not np.isfinite(expected).all():
        raise InputError("the model gives claims that are not finite; check its numbers and units")

    random = np.random.default_rng([seed, 6])
    spreads = np.array([function.parts[name].spread for name in names])
    levels = np.exp(spreads * random.standard_normal((DRAWS, len(names))))
    variation = np.array([float(x.cost.variation or 0) for x in model.components.values()])
    squares = (1 + variation[:, None] ** 2) * expected[:, 1] ** 2 / (expected[:, 0] + 1e-300)
    total = expected.sum(axis=0)
    chance = Moments(spans(total), spans(np.array([total[0], squares.sum(axis=0)])))
    drawn = np.tensordot(levels, expected, 1) if spreads.any() else None
    moments = FleetMoments(expected, np.zeros_like(chance.mean), chance, drawn, 0.0)
    most = function.counts.sum() if terms.ledger.single else np.inf
    figures = figures_of(moments, most, confidence, seed)._replace(error=CELL_ERROR * chance.mean)
    doubt = (
        f"A unit has over {_MANY_CLAIMS:.0f} claims, so the effect of its repairs on the fleet's "
        "forecast is rough. Check any change that you make to them with solve."
    )
    note = Remark(
        "whole-fleet",
        "This is for the whole fleet: today's unit, with the changes by which the others differ.",
    )
    return replace(
        forecast_of(figures, model, horizon.schedule, confidence),
        method="counts",
        notes=(note, *horizon.schedule.notes),
        warnings=tuple(Remark("many-repeats", doubt).about(part=name) for name in repeated),
        _function=lambda other: function(other).sum(axis=0),
    )


def _by_level(model: Model, term: Term) -> np.ndarray:
    """A group's factor. For its usage, that is the factor on its claims under cover."""
    if term.kind == "group":
        return np.exp(model.x[model.places[term]])
    cells, x = model.tally.cells, np.array([model.x, model.x])
    x[1, model.places[term]] = 0.0
    claims = model.profiles(x, paid=True) @ np.diff(cells.ages)
    claims = claims[:, model.layout.profile[model.layout.row[cells.classes.of_cohort]]]
    level = cells.classes.columns[term.column].codes
    return np.divide(*(np.bincount(level, cells.ledger.size * row) + 1e-300 for row in claims))


def stated_changes(
    outlook: Outlook, parts: list[Current], model: Insured, drift: float
) -> list[dict]:
    """The tables with which `forecast_stated` gives the outlook's best estimate from today's unit.

    Each part's last is a level. It holds what the best model alone lacks: the rival models, any
    lean toward a level forecast, and the parts' sharing of one usage rate.
    """
    terms, changes = outlook.terms, list(changes_of(outlook, redesigns=False))
    for index, current in enumerate(parts):
        best, name = outlook.parts[index].best, current.name or None
        for term in (x for x in best.terms if x.mode):
            # Its life is that of the model in today's unit, and not that of the fit.
            table, told = current.model.mode_table(term), change_of(best, term)
            changes = [x for x in changes if (x.part, x.mode) != (name, told.mode)]
            changes.append(
                told._replace(mode={key: float(table[key]) for key in ("scale", "shape")})
            )
        effects = [(x.column, x.factors) for x in best.tally.effects]
        for term in (x for x in best.terms if x.kind in ("group", "usage")):
            effects.append((outlook.cells.classes.columns[term.column], _by_level(best, term)))
        for column, factors in effects:
            by_value = dict(zip(column.labels, factors.round(4).tolist(), strict=True))
            changes.append(Change("group", name, None, None, 1.0, column.name, factors=by_value))
    if terms.ledger.retirement:
        staying = float(np.exp(-terms.ledger.retirement * terms.ledger.year))
        changes.append(Change("retirement", None, None, None, staying))
    tables = [
        {
            key: x
            for key, x in change._asdict().items()
            if x is not None and key != "probability" and x != ""
        }
        for change in changes
    ]
    slots = outlook.slots()
    wanted, (claims, prices) = outlook.expected(slots)[1].sum(axis=1), slots.summed()
    spreads = (
        np.diff(np.log(np.quantile(claims * prices + 1e-9, [0.025, 0.975], axis=0)), axis=0)[0]
        / 3.92
    )
    with in_64_bit():
        names = terms.ledger.parts
        fleet = _Fleet(terms, outlook.horizon, names, [_stated(x, names) for x in tables])
        sizes = np.ones(len(names))
        for _ in range(12 if terms.ledger.single else 1):  # First failures do not follow in a line.
            ratios = (wanted + 1e-9) / (np.asarray(fleet(model))[:, 1].sum(axis=1) + 1e-9)
            sizes *= ratios
            for name, ratio in zip(names, ratios, strict=True):
                fleet.parts[name] = fleet.parts[name]._replace(
                    by_step=fleet.parts[name].by_step * ratio
                )
    for name, size, spread in zip(names, sizes, np.hypot(spreads, drift), strict=True):
        level = {"kind": "level", "size": round(float(size), 5), "spread": round(float(spread), 3)}
        tables.append(level | ({"part": name} if name else {}))
    return tables

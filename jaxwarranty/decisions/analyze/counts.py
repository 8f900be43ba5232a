"""One model of one part's claims in cells, and its posterior.

Claims in a cell are Poisson with the mean

    exposure · F(class) · S(period) · M′(age · rateᵞ) rateᵞ · g(rate),

where F and S are the factors of the model's terms, and g is the lognormal law of the usage rate.
M is the mean number of claims by an age. If H is the cumulative hazard of the life and of any
further modes, a repair multiplies the hazard by ρ, and frailty has the variance v, then to second
order in H, for any repair,

    M = ρ H + (1 − ρ) (1 − (1 + v H)^(−1/v)).

Units that claim again and again scatter the counts, so the log-likelihood is divided by their
dispersion. An analysis fits some hundreds of such models, each of another shape and in about the
time of one call into compiled code, so they are in NumPy.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from jaxwarranty.decisions.analyze.changes import BY_CALENDAR, BY_UNIT, Term
from jaxwarranty.decisions.analyze.exposure import Cells
from jaxwarranty.decisions.analyze.ledger import Column, Failures
from jaxwarranty.decisions.analyze.lives import (
    MOST_DEFECTIVE,
    Life,
    Table,
    defect_share,
    weibull_table,
)

_EXPONENT = 0.6, 0.5
"""The prior's mean and deviation: from wear by the calendar, 0, to wear by usage alone, 1."""
_MODE = (0.0, 1.5), (np.log(2.0), 0.45)
"""The same for the logs of a further mode's H(1) over the life's, and of its shape."""
_LEVEL_DEVIATION, _HELD = 30.0, 1e-3
_TELLING_QUANTILE = 0.7
_MOST_ITERATIONS, _ENOUGH, _LONGEST_STEP, _NUDGE = 40, 2e-2, 1.5, 1e-6
_TAILS = 8
"""The degrees of freedom of the Student law that proposes draws."""
_LEFT_OPEN = 0.25
"""A number that keeps this share of its prior's variance owes a quarter of its estimate to it."""
_TINY = 1e-200


class ClassFactors(NamedTuple):
    """A factor for each value of a column that is too fine for the cells' classes."""

    column: Column
    factors: np.ndarray


class Layout(NamedTuple):
    """The classes joined into *rows* that a model's terms cannot tell apart. Rows with one cover
    and the same further modes and usage share a *profile* by age.

    Attributes:
        row: by class.
        profile: by row.
        cover, modes, usage: by profile; the last two have the columns of such terms.
        by_row, by_period: (rows or periods, coefficients), the terms' columns.
        exposure: (rows, bins, periods), with one period if no term is of the calendar.
        in_rows, in_periods, in_profiles, metered: the claims; the last two by bin, and the very
            last by bin of rate too.
    """

    row: np.ndarray
    profile: np.ndarray
    cover: np.ndarray
    modes: np.ndarray
    usage: np.ndarray
    by_row: np.ndarray
    by_period: np.ndarray
    exposure: np.ndarray
    in_rows: np.ndarray
    in_periods: np.ndarray
    in_profiles: np.ndarray
    metered: np.ndarray

    def joined(self, by_class: sparse.csr_array, bins: int) -> np.ndarray:
        """(rows, bins, steps) from (classes, bins × steps)."""
        return _joined(self.row, by_class, bins)


def _joined(row: np.ndarray, by_class: sparse.csr_array, bins: int) -> np.ndarray:
    rows, width = row.max() + 1, by_class.shape[1]
    places = np.repeat(row * width, np.diff(by_class.indptr)) + by_class.indices
    return np.bincount(places, by_class.data, rows * width).reshape(rows, bins, -1)


def _alike(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of each set of equal rows, and each row's set."""
    key = (table * np.sqrt(np.pi + np.arange(table.shape[1]))).sum(axis=1)
    return np.unique(key, return_index=True, return_inverse=True)[1:]


@dataclass(frozen=True, eq=False)
class Tally:
    """One part's claims and exposure, less the calendar periods that are `skipped`."""

    cells: Cells
    part: int
    skipped: frozenset[int] = frozenset()
    effects: tuple[ClassFactors, ...] = ()
    _layouts: dict[tuple[Term, ...], Layout] = field(default_factory=dict, init=False)

    @cached_property
    def all_failures(self) -> Failures:
        failures = self.cells.ledger.failures
        return failures.take(failures.part == self.part)

    def period_of(self, failures: Failures) -> np.ndarray:
        return np.minimum(self.cells.calendar.period_at(failures.time), self.counted.size - 1)

    @cached_property
    def counted(self) -> np.ndarray:
        """By period."""
        return ~np.isin(np.arange(self.cells.calendar.edges.size - 1), list(self.skipped))

    @cached_property
    def failures(self) -> Failures:
        return self.all_failures.take(self.counted[self.period_of(self.all_failures)])

    @cached_property
    def unit(self) -> float:
        """The age at which a life's level is stated."""
        ages = (self.all_failures.age + self.all_failures.upper) / 2
        return float(
            np.quantile(ages if ages.size else self.cells.ledger.oldest, _TELLING_QUANTILE)
        )

    @cached_property
    def factors(self) -> np.ndarray:
        """Each cohort's, from the `effects`."""
        product = np.ones(self.cells.ledger.size.size)
        for effect in self.effects:
            product *= effect.factors[effect.column.codes]
        return product

    @cached_property
    def watched(self) -> np.ndarray:
        watched = self.cells.within(self.cells.ledger.watched[self.part])
        watched[:, 0] *= not self.cells.tick  # Failures at age 0 are left out.
        return watched

    @cached_property
    def covered(self) -> np.ndarray:
        return self.cells.within(self.cells.ledger.limits[self.part])

    @cached_property
    def claims(self) -> np.ndarray:
        """(classes, bins)"""
        return (
            self.cells.counts(self.failures)
            * (self.watched.sum(axis=2) > 0)[self.cells.classes.cover]
        )

    @cached_property
    def in_periods(self) -> np.ndarray:
        return np.bincount(self.period_of(self.failures), self.failures.weight, self.counted.size)

    @cached_property
    def exposure(self) -> sparse.csr_array:
        """(classes, bins × periods), the skipped periods included."""
        return self.cells.by_class(self.cells.past, self.cells.ledger.size * self.factors)

    @cached_property
    def by_class(self) -> np.ndarray:
        """(classes, bins, periods) exposure."""
        return self.exposure.toarray().reshape(*self.claims.shape, -1) * self.counted

    @cached_property
    def _metered(self) -> tuple[np.ndarray, ...]:
        """The class, bin, bin of rate and weight of the claims whose rate is known."""
        cells, read = self.cells, self.failures.take(self.failures.rate > 0)
        place = np.searchsorted(cells.rates, np.log(read.rate / (cells.nominal or 1.0))) - 1
        # A rate beyond the edges is more likely a mistyped reading than a real one.
        usual = (place >= 0) & (place < cells.rates.size - 1)
        columns = cells.classes.of_cohort[read.cohort], cells.bins(read.age), place, read.weight
        return tuple(column[usual] for column in columns)

    def by_time(self, terms: tuple[Term, ...], times: np.ndarray) -> np.ndarray:
        columns = [x.by_time(self.cells.calendar, times) for x in terms if x.kind in BY_CALENDAR]
        return np.hstack([np.zeros((times.size, 0)), *columns])

    def layout(self, terms: tuple[Term, ...]) -> Layout:
        if terms not in self._layouts:
            self._layouts[terms] = self._layout(terms)
        return self._layouts[terms]

    def _layout(self, terms: tuple[Term, ...]) -> Layout:
        classes, bins = self.cells.classes, self.cells.ages.size - 1
        modes, factors = [classes.cover[:, None]], [np.zeros((classes.cover.size, 0))]
        for term in terms:
            if term.kind in BY_UNIT:
                (modes if term.mode else factors).append(term.by_class(classes))
        usage = [term.by_class(classes) for term in terms if term.kind == "usage"]
        of_profile, profile = _alike(kinds := np.hstack(modes + usage))
        of_row, row = _alike(np.hstack([kinds, *factors]))
        exposure = _joined(row, self.exposure, bins) * self.counted
        by_period, in_periods = self.by_time(terms, self.cells.calendar.middles), self.in_periods
        if not by_period.size:
            exposure = exposure.sum(axis=2, keepdims=True)
            by_period, in_periods = by_period[:1], in_periods.sum(keepdims=True)
        owner, *where, weight = self._metered
        metered = np.zeros((of_profile.size, *self.watched.shape[1:]))
        np.add.at(metered, (profile[owner], *where), weight)
        cover = classes.cover[of_profile]
        return Layout(
            row=row,
            profile=profile[of_row],
            cover=cover,
            modes=kinds[of_profile, 1 : len(modes)],
            usage=kinds[of_profile, len(modes) :],
            by_row=np.hstack(factors)[of_row],
            by_period=by_period,
            exposure=exposure,
            in_rows=np.bincount(row, self.claims.sum(axis=1)),
            in_periods=in_periods,
            in_profiles=np.eye(of_profile.size)[profile].T @ self.claims,
            metered=metered * (self.watched[cover] > 0),
        )


class Given(NamedTuple):
    """What a model takes as known. `rate_law` is g's mu and log sigma, if the parts share it."""

    dispersion: float = 1.0
    relapse: float = 1.0
    frailty: float = 0.0
    rate_law: tuple[float, float] | None = None


class Margins(NamedTuple):
    """Expected claims, and their slopes in a model's numbers.

    Attributes:
        by_age: (units' sets, bins)
        log_slopes: (sets, bins, numbers of the profiles), of the log of `by_age`.
        by_set, by_period: (sets or periods, 1 + numbers): the claims, and then their slopes.
    """

    by_age: np.ndarray
    log_slopes: np.ndarray
    by_set: np.ndarray
    by_period: np.ndarray


@dataclass(frozen=True, eq=False)
class Model:
    """`x` holds the numbers of the profiles: the logs of the life's; γ, and g's mu and log sigma;
    the logs of each further mode's; the groups' usage. Then come the coefficients by class, and
    those by period."""

    life: Life
    terms: tuple[Term, ...]
    tally: Tally
    given: Given
    x: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @cached_property
    def layout(self) -> Layout:
        return self.tally.layout(self.terms)

    @cached_property
    def _blocks(self) -> dict[Term | str, list[tuple[float, float]]]:
        """The prior's means and deviations, for each group of numbers in turn."""
        cells, law = self.tally.cells, self.given.rate_law
        normals = [(0.0, _LEVEL_DEVIATION), *((np.log(m), s) for m, s in self.life.normals)]
        blocks: dict[Term | str, list[tuple[float, float]]] = {self.life.name: normals}
        if cells.nominal is not None:
            free = [(-(cells.spread**2) / 2, cells.spread), (np.log(cells.spread), 0.25)]
            blocks["usage"] = [_EXPONENT, *([(x, _HELD) for x in law] if law else free)]
        for term in sorted(
            self.terms, key=lambda x: (not x.mode, x.kind != "usage", x.kind in BY_CALENDAR)
        ):
            if term.kind in BY_CALENDAR:
                count = term.by_time(cells.calendar, np.zeros(1)).shape[1]
            else:
                count = term.by_class(cells.classes).shape[1]
            blocks[term] = list(_MODE) if term.mode else [(0.0, term.scale)] * count
        return blocks

    @cached_property
    def _prior(self) -> np.ndarray:
        return np.array([pair for block in self._blocks.values() for pair in block]).T

    @cached_property
    def places(self) -> dict[Term | str, slice]:
        """Where in `x` the numbers of the life, of "usage" and of each term lie."""
        ends = np.cumsum([len(block) for block in self._blocks.values()]).tolist()
        return dict(zip(self._blocks, map(slice, [0, *ends], ends), strict=False))

    @cached_property
    def _ends(self) -> tuple[int, int]:
        """Of the profiles' numbers, and of the coefficients by class."""
        last = self._prior.shape[1] - self.layout.by_period.shape[1]
        return last - self.layout.by_row.shape[1], last

    def at(self, x: np.ndarray) -> "Model":
        moved = replace(self, x=x)
        kept = "layout", "_blocks", "_prior", "places", "_ends"
        vars(moved).update({name: getattr(self, name) for name in kept})
        return moved

    def started(self, *others: "Model") -> "Model":
        """At the numbers of the first of `others` that has them, and level with the claims."""
        x = self._prior[0].copy()
        x[0] = -5.0
        for other in reversed(others):
            theirs = {_lineage(key): other.x[place] for key, place in other.places.items()}
            for key, place in self.places.items():
                if len(numbers := theirs.get(_lineage(key), ())) == len(x[place]):
                    x[place] = numbers
        x = np.where(self._prior[1] == _HELD, self._prior[0], x)
        if (
            others
            and others[0].life.name == self.life.name
            and len(others[0].terms) <= len(self.terms)
        ):
            return self.at(x)
        expected = self._expected(x[None], self._seen(x[None]).sum(axis=3))[0]
        x[0] += np.log(max(self.layout.in_rows.sum(), 0.5) / max(expected, _TINY))
        x[0] = np.clip(x[0], -40.0, 8.0)
        return self.at(x)

    def hazard(self, x: np.ndarray, age: np.ndarray, modes: np.ndarray) -> np.ndarray:
        """H at these ages of a unit at the nominal rate. The numbers are `x`'s first axis, and
        whether a unit has each further mode is that of `modes`; the other axes broadcast."""
        age, count = age / self.tally.unit, 1 + len(self.life.normals)
        hazard = self.life.hazard(age, *np.exp(x[:count]))
        for term, has in zip((term for term in self.terms if term.mode), modes, strict=True):
            odds, shape = x[self.places[term]]
            hazard = hazard + has * (np.exp(x[0] + odds) * age ** np.exp(shape))
        return hazard

    @np.errstate(all="ignore")
    def _intensity(self, x: np.ndarray) -> np.ndarray:
        """(draws, profiles or 1, bins, rate bins): failures per unit of age."""
        cells, numbers = self.tally.cells, x.T[..., None, None, None]
        ages, shares = cells.ages[1:, None], 1.0
        if cells.nominal is not None:
            exponent, mu, log_sigma = numbers[self.places["usage"]]
            ages = ages * np.exp(exponent * (cells.rates[1:] + cells.rates[:-1]) / 2)
            if count := self.layout.usage.shape[1]:
                shifts = x[:, self._ends[0] - count : self._ends[0]] @ self.layout.usage.T
                mu = mu + shifts[..., None, None]
            below = ndtr((cells.rates - mu) / np.exp(log_sigma))
            shares = below[..., 1:] - below[..., :-1]
        mean = self.hazard(numbers, ages, self.layout.modes.T[..., None, None])
        if (relapse := self.given.relapse) < 1:
            frailty = self.given.frailty
            first = np.log1p(frailty * mean) / frailty if frailty else mean
            mean = relapse * mean - (1 - relapse) * np.expm1(-first)
        mean[:, :, 1:] -= mean[:, :, :-1].copy()
        intensity = mean * shares / (cells.ages[1:] - cells.ages[:-1])[:, None]
        return np.fmin(np.fmax(intensity, _TINY), 1 / _TINY**0.25)

    def _seen(self, x: np.ndarray) -> np.ndarray:
        return self._intensity(x) * self.tally.watched[self.layout.cover] + _TINY

    def factors(self, x: np.ndarray) -> np.ndarray:
        """(draws, rows): F."""
        return np.exp(np.minimum(x[:, slice(*self._ends)] @ self.layout.by_row.T, 50.0))

    def calendar(self, x: np.ndarray, times: np.ndarray | None = None) -> np.ndarray:
        """(draws, times): S, by default in the layout's periods."""
        columns = self.layout.by_period if times is None else self.tally.by_time(self.terms, times)
        return np.exp(np.minimum(x[:, self._ends[1] :] @ columns.T, 50.0))

    def profiles(self, x: np.ndarray, *, paid: bool) -> np.ndarray:
        """(draws, profiles, bins) failures per unit of age: those paid for, or those recorded."""
        inside = (self.tally.covered if paid else self.tally.watched)[self.layout.cover]
        return (self._intensity(x) * inside).sum(axis=3)

    def rates(self, x: np.ndarray, profiles: np.ndarray) -> np.ndarray:
        """(draws, rows, bins)"""
        return profiles[:, self.layout.profile] * self.factors(x)[..., None]

    def _expected(self, x: np.ndarray, rate: np.ndarray) -> np.ndarray:
        exposure = self.layout.exposure
        by_period = self.rates(x, rate).reshape(len(x), -1) @ exposure.reshape(
            -1, exposure.shape[2]
        )
        return (by_period * self.calendar(x)).sum(axis=1)

    def _log_posterior(self, x: np.ndarray, seen: np.ndarray) -> np.ndarray:
        layout, (mean, deviation), (first, last) = self.layout, self._prior, self._ends
        rate = seen.sum(axis=3)
        unread = (layout.in_profiles - layout.metered.sum(axis=2)).ravel()
        read = np.flatnonzero(layout.metered)
        value = np.log(rate).reshape(len(x), -1) @ unread - self._expected(x, rate)
        value += np.log(seen.reshape(len(x), -1)[:, read]) @ layout.metered.ravel()[read]
        value += x[:, first:last] @ (layout.in_rows @ layout.by_row)
        value += x[:, last:] @ (layout.in_periods @ layout.by_period)
        return value / self.given.dispersion - 0.5 * (((x - mean) / deviation) ** 2).sum(axis=1)

    @cached_property
    def _nudged(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`_seen` at `x`; and the slopes, in the profiles' numbers, of its log and its sum's."""
        count = self._ends[0]
        seen = self._seen(self.x + _NUDGE * np.eye(count + 1, self.x.size, -1))
        rate = seen.sum(axis=3)
        return seen[0], np.log(seen[1:] / seen[0]) / _NUDGE, np.log(rate[1:] / rate[0]) / _NUDGE

    def margins(self, exposure: np.ndarray, row: np.ndarray, by_period: np.ndarray) -> Margins:
        """For (sets, bins, periods) exposure, of sets of units that each lie in one `row`."""
        seen, _, slopes = self._nudged
        profile, by_row = self.layout.profile[row], self.layout.by_row[row]
        rate = seen.sum(axis=2)[profile] * self.factors(self.x[None])[0, row, None]
        mean = rate[..., None] * exposure * np.exp(by_period @ self.x[self._ends[1] :])
        slopes = slopes.transpose(1, 2, 0)[profile]
        by_age, crossed = mean.sum(axis=2), mean.sum(axis=1)
        sets, periods = crossed.sum(axis=1)[:, None], crossed.sum(axis=0)[:, None]
        of_sets = (by_age[..., None] * slopes).sum(axis=1)
        of_periods = mean.reshape(by_age.size, -1).T @ slopes.reshape(by_age.size, -1)
        return Margins(
            by_age,
            slopes,
            np.concatenate([sets, of_sets, sets * by_row, crossed @ by_period], axis=1),
            np.concatenate([periods, of_periods, crossed.T @ by_row, periods * by_period], axis=1),
        )

    @cached_property
    def value(self) -> float:
        """The log posterior at `x`."""
        return float(self._log_posterior(self.x[None], self._nudged[0][None])[0])

    @cached_property
    def _local(self) -> tuple[np.ndarray, np.ndarray]:
        """The log posterior's gradient, and the Fisher information with the prior's."""
        layout, (mean, deviation), count = self.layout, self._prior, self._ends[0]
        seen, by_cell, by_age = self._nudged
        margins = self.margins(layout.exposure, np.arange(layout.profile.size), layout.by_period)
        by_cell = (by_cell - by_age[..., None]).reshape(count, -1)
        shares = seen / seen.sum(axis=2, keepdims=True)
        in_cells = (layout.metered.sum(axis=2, keepdims=True) * shares).ravel()
        slopes = margins.log_slopes.reshape(-1, count)
        information = np.zeros((self.x.size, self.x.size))
        information[count:] = np.concatenate(
            [layout.by_row.T @ margins.by_set[:, 1:], layout.by_period.T @ margins.by_period[:, 1:]]
        )
        information[:count] = information[:, :count].T
        information[:count, :count] = (slopes.T * margins.by_age.ravel()) @ slopes
        information[:count, :count] += (by_cell * in_cells) @ by_cell.T
        actual = by_age.reshape(count, -1) @ layout.in_profiles.ravel()
        actual += by_cell @ layout.metered.ravel()
        actual = np.concatenate(
            [actual, layout.in_rows @ layout.by_row, layout.in_periods @ layout.by_period]
        )
        gradient = (actual - margins.by_set[:, 1:].sum(axis=0)) / self.given.dispersion
        information = information / self.given.dispersion + np.diag(deviation**-2)
        return gradient - (self.x - mean) / deviation**2, np.nan_to_num(information)

    @np.errstate(all="ignore")
    def fitted(self) -> "Model":
        """The posterior's mode, by Fisher scoring from here."""
        here = self
        for _ in range(_MOST_ITERATIONS):
            gradient = here._local[0]
            step = here.covariance @ gradient
            if not step @ gradient > _ENOUGH:
                break
            step /= max(1, abs(step).max() / _LONGEST_STEP)
            tries = (here.at(here.x + step * share) for share in (1, 0.35, 0.1, 0.02))
            if (better := next((x for x in tries if x.value > here.value), None)) is None:
                break
            gained, here = better.value - here.value, better
            if gained < _ENOUGH / 4:
                break
        return here

    @cached_property
    def _axes(self) -> tuple[np.ndarray, np.ndarray]:
        """The information's eigenvalues and vectors. Rounding cannot take one below the prior's."""
        values, vectors = np.linalg.eigh(self._local[1])
        return np.maximum(values, _LEVEL_DEVIATION**-2), vectors

    @cached_property
    def covariance(self) -> np.ndarray:
        values, vectors = self._axes
        return (vectors / values) @ vectors.T

    @cached_property
    @np.errstate(all="ignore")
    def evidence(self) -> float:
        """log P(model, data) by Laplace's method, up to a term that all models share."""
        if not np.isfinite(self.value) or defect_share(self._life_table()) > MOST_DEFECTIVE:
            return -np.inf
        volume = -0.5 * np.log(self._axes[0]).sum() - np.log(self._prior[1]).sum()
        odds = np.log(self.life.prior) + sum(term.log_prior for term in self.terms)
        return float(odds + self.value + volume)

    @property
    def leans_on_prior(self) -> bool:
        """Whether the data leave open any of the life's numbers, its level apart."""
        shapes = slice(1, 1 + len(self.life.normals))
        variances = np.diag(self.covariance)[shapes]
        return bool((variances > _LEFT_OPEN * self._prior[1, shapes] ** 2).any())

    @np.errstate(all="ignore")
    def draw(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """(count, numbers) from the posterior, by importance resampling; and their paid `profiles`.

        Only the life's shapes have long tails, and only the profiles' numbers are reweighted: over
        dozens of coefficients, which are nearly normal, one draw would take all the weight.
        """
        size, first, tried = self.x.size, self._ends[0], count + 16
        scores = random.standard_normal((tried, size))
        scores[:, :first] /= np.sqrt(random.chisquare(_TAILS, (tried, 1)) / _TAILS)
        root = np.linalg.cholesky(self.covariance + 1e-12 * np.eye(size))
        x = self.x + scores[:, :first] @ root[:, :first].T
        proposal = -(_TAILS + first) / 2 * np.log1p((scores[:, :first] ** 2).sum(axis=1) / _TAILS)
        intensity, cover = self._intensity(x), self.layout.cover
        logs = self._log_posterior(x, intensity * self.tally.watched[cover] + _TINY) - proposal
        logs = np.nan_to_num(logs, nan=-np.inf)
        weights = np.exp(logs - logs.max())
        # Truncated at √n times their mean (Ionides 2008), so that no one draw takes over.
        running = np.cumsum(np.minimum(weights, weights.mean() * np.sqrt(tried)))
        taken = np.searchsorted(running, (np.arange(count) + 0.5) / max(count, 1) * running[-1])
        paid = (intensity[taken] * self.tally.covered[cover]).sum(axis=3)
        return x[taken] + scores[:count, first:] @ root[:, first:].T, paid

    def each(self) -> np.ndarray:
        """The claims that one unit of each cohort is expected to have in the counted periods."""
        cells, layout = self.tally.cells, self.layout
        season = self.calendar(self.x[None], cells.calendar.middles)[0] * self.tally.counted
        rate = self._nudged[0].sum(axis=2)
        by_timing = cells.past @ (rate[..., None] * season).reshape(len(rate), -1).T
        row = layout.row[cells.classes.of_cohort]
        factors = self.factors(self.x[None])[0, row] * self.tally.factors
        return by_timing[cells.ledger.timing, layout.profile[row]] * factors

    @property
    def slope(self) -> float:
        """That of log H in log age, over the later failures and beyond: a Weibull's shape."""
        numbers = np.exp(self.x[: 1 + len(self.life.normals)])
        return float(np.diff(np.log2(self.life.hazard(np.array([1.0, 2.0]), *numbers)))[0])

    def _life_table(self) -> Table:
        return self.life.table(self.tally.unit, *np.exp(self.x[: 1 + len(self.life.normals)]))

    def mode_table(self, term: Term, share: float = 1.0) -> Table:
        odds, shape = self.x[self.places[term]]
        return weibull_table(self.tally.unit, share * np.exp(self.x[0] + odds), np.exp(shape))

    def table(self, modes: dict[Term, float] | None = None) -> Table:
        """The lifetime at `x` as in a study, with such a share of each of these further modes."""
        table = self._life_table()
        if further := [self.mode_table(*pair) for pair in (modes or {}).items() if pair[1] > 0]:
            table = {"type": "competing", "lifetimes": [*table.get("lifetimes", [table]), *further]}
        if (nominal := self.tally.cells.nominal) is None:
            return table
        exponent, mu, log_sigma = self.x[self.places["usage"]].tolist()
        rate = {"mu": mu + float(np.log(nominal)), "sigma": float(np.exp(log_sigma))}
        return {
            "type": "accelerated",
            "rate": {"type": "lognormal", **rate},
            "baseline": table,
            "exponent": exponent,
            "nominal_rate": nominal,
        }


def _lineage(key: Term | str) -> object:
    """Terms that differ only by a period or in their scale start from each other's numbers."""
    if isinstance(key, str):
        return key
    kind = "step" if key.kind == "window" and key.mode else (key.kind, key.odds)
    return kind, key.column, key.level, key.mode, key.start == 0

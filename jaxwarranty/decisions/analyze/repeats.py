"""What units' repeated claims tell: how thorough each part's repairs are, and the frailty.

The lives come from the counts. Given a unit's first claim, its later ones have the likelihood

    Π λ · Π_{j<n} (1 + j v) · (1 + v Λ₁)^(1/v + 1) / (1 + v Λ)^(1/v + n),

where it has n claims in all, its exposure is Λ₁ up to the first and Λ in all, and v is the variance
of a gamma frailty that its parts share. So only the units that claimed take part.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import softmax

from jaxwarranty.decisions.analyze.counts import Given, Model
from jaxwarranty.decisions.analyze.covers import AGE, USAGE
from jaxwarranty.decisions.analyze.ledger import Failures, Ledger
from jaxwarranty.decisions.analyze.lives import DEFECTIVE, EXPONENTIAL
from jaxwarranty.fitting.component import POOL

FEWEST_REPEATS, FEWEST_FOR_FRAILTY = 3, 10
"""The repeated claims, seen or expected, that it takes to try a degree of repair, or a frailty."""
CLEAR = 2.5
"""The standard errors by which a frailty or a degree must exceed 0 to count as shown."""
_NEGLIGIBLE_DEGREE = 0.03
_WEARS = 1.2
"""Above this slope of log H in log age, the repair matters so much that its estimate is kept."""
_CURED_SHARE = 0.1
"""A repair cures a defect if repeats are at most this share of those after minimal repairs."""
_SAME_DAY_SHARE = 0.02
"""With more same-day repeats, only minimal repair will do, since no other counts them."""
_RECORDED = 0.8
"""The share of a part's claims that must say "repair" or "replace" for its repairs to be known."""
_DEGREES = np.linspace(0, 1, 11)
_PRIOR = np.r_[99, np.ones(99), 99]
"""Of degrees from 0 to 1. Minimal repair, replacement and all between are equally likely."""
_VARIANCES = np.r_[1e-9, np.geomspace(0.05, 5, 21)]
_SHIFTS = np.linspace(-2.5, 2.5, 11)
"""Of the rates' mu, in standard errors. The counts alone confuse it with wear by usage."""
_MOST_CLAIMS = 40_000
"""Units beyond so many claims would add more to the time than to what is known."""
_SWEEPS = 3


class Repairs(NamedTuple):
    """One part's.

    Attributes:
        degree: under Kijima II; 0 unless it is shown or matters. If `recorded`, the share of
            claims at which the part was replaced.
        estimate, interval: the degree as fitted, and its 95% interval; None if it was not.
        cured: whether a unit has no second claim on it, because the first cured its defect.
        relapse: the factor on a unit's hazard once it has been repaired.
    """

    degree: float = 0.0
    estimate: float = 0.0
    interval: tuple[float, float] | None = None
    recorded: bool = False
    cured: bool = False
    relapse: float = 1.0


class Repeats(NamedTuple):
    """`frailty` is its variance: 0 if none is shown, and None if there were too few to tell."""

    repairs: list[Repairs]
    frailty: float | None
    rate_law: tuple[float, float] | None

    def given(self, part: int, dispersion: float) -> Given:
        return Given(dispersion, self.repairs[part].relapse, self.frailty or 0.0)


def held_at(model: Model, given: Given) -> Model:
    return Model(model.life, model.terms, model.tally, given).started(model).fitted()


def repeats_of(models: list[Model]) -> Repeats:
    """From each part's best model."""
    ledger = models[0].tally.cells.ledger
    law, error = _rate_law(models)
    found = Repeats([Repairs()] * len(models), None, law)
    if not ledger.linked or ledger.single:
        return found
    claimants = _Claimants(ledger, [model.tally.failures for model in models])
    centre = law
    # The second round has lives that no longer hold the repairs' effect.
    for _ in range(2):
        models = [
            held_at(model, found.given(part, model.given.dispersion)._replace(rate_law=centre))
            for part, model in enumerate(models)
        ]
        found = _estimated(claimants, models, centre, error)
        if min(repairs.relapse for repairs in found.repairs) == 1:
            break
    return found


def _rate_law(models: list[Model]) -> tuple[tuple[float, float] | None, float]:
    """The one law of usage rates that all parts suggest, and the standard error of its mu."""
    if models[0].tally.cells.nominal is None:
        return None, 0.0
    values = np.array([model.x[model.places["usage"]][1:] for model in models])
    weights = 1 / np.array([np.diag(x.covariance)[x.places["usage"]][1:] for x in models])
    mu, log_sigma = np.average(values, axis=0, weights=weights).tolist()
    return (mu, log_sigma), float(weights[:, 0].sum() ** -0.5)


class _Claimants:
    """By unit: its cohort, count, usage rate, and its ages at entry, first claim and end."""

    def __init__(self, ledger: Ledger, by_part: list[Failures]) -> None:
        stride = -(-sum(own.age.size for own in by_part) // _MOST_CLAIMS) or 1
        units = np.unique(np.concatenate([own.unit for own in by_part]))[::stride]
        self.by_part = [own.take(np.isin(own.unit, units)) for own in by_part]
        self.by_part = [own._replace(unit=np.searchsorted(units, own.unit)) for own in self.by_part]
        claims = Failures(*map(np.concatenate, zip(*self.by_part, strict=True)))
        claims = claims.take(np.argsort(claims.upper))
        self.cohort, self.weight = np.zeros(units.size, int), np.zeros(units.size)
        self.first, self.last, self.rate = np.full((3, units.size), np.nan)
        self.cohort[claims.unit] = claims.cohort
        self.weight[claims.unit] = claims.weight
        self.last[claims.unit] = claims.upper
        self.first[claims.unit[::-1]] = claims.upper[::-1]
        self.rate[claims.unit[claims.rate > 0]] = claims.rate[claims.rate > 0]
        now, self.entry, end = (column[ledger.timing[self.cohort]] for column in ledger.timings)
        # The last weeks count only as far as their claims are in.
        run = ledger.reporting.reported(self.first - now, np.minimum(end, now) - now)
        self.end = np.maximum(self.first + run, self.last)
        self.entry = np.minimum(self.entry, self.first)


class _Terms(NamedTuple):
    """One part's share of the likelihood. `exposure` and `log_hazards` are by degree."""

    exposure: np.ndarray
    to_first: np.ndarray
    log_hazards: np.ndarray
    claims: np.ndarray
    repairs: Repairs
    graded: bool


@np.errstate(all="ignore")
def _terms(units: _Claimants, model: Model) -> _Terms:
    tally, layout = model.tally, model.layout
    cells, claims = tally.cells, units.by_part[tally.part]
    ledger, count = cells.ledger, units.cohort.size
    row = layout.row[cells.classes.of_cohort[units.cohort]]
    season = np.average(
        model.calendar(model.x[None])[0], weights=layout.exposure.sum(axis=(0, 1)) + 1e-300
    )
    factor = model.factors(model.x[None])[0, row] * tally.factors[units.cohort] * season
    limits, pace = ledger.watched[tally.part, ledger.cover[units.cohort]], np.ones(count)
    end = np.minimum(units.end, limits[:, AGE])
    if cells.nominal is not None:
        rate = np.nan_to_num(units.rate, nan=cells.nominal)
        pace = (rate / cells.nominal) ** model.x[model.places["usage"]][0]
        end = np.minimum(end, limits[:, USAGE] / rate)
    modes = layout.modes[layout.profile[row]].T

    def hazard(age: np.ndarray, unit: np.ndarray | slice = slice(None)) -> np.ndarray:
        age = np.maximum(age * pace[unit], 1e-12)
        return factor[unit] * model.hazard(model.x, age, modes[:, unit])

    unit, age = claims.unit, claims.upper
    again = np.diff(unit, prepend=-1) == 0
    last = np.diff(unit, append=-1) != 0
    start = hazard(np.minimum(units.entry, end))
    to_first = hazard(np.minimum(units.first, end)) - start
    end[unit[last]] = np.maximum(end[unit[last]], age[last])
    whole = hazard(end) - start
    pairs = claims.weight[~again] @ (hazard(end[unit], unit) - hazard(age, unit))[~again]
    numbers = np.bincount(unit, minlength=count)
    enough = max(pairs, again.sum()) >= FEWEST_REPEATS
    if model.life.name == DEFECTIVE.name and enough and again.sum() <= _CURED_SHARE * pairs:
        whole[unit] = hazard(age, unit) - start[unit]
        cured = Repairs(cured=True, relapse=0.0)
        return _Terms(whole[None], to_first, np.zeros(1), np.minimum(numbers, 1), cured, False)

    known = claims.replaced[~np.isnan(claims.replaced)]
    repairs, gap = Repairs(), np.where(again, np.diff(age, prepend=0.0), age)
    if known.size and known.size >= _RECORDED * age.size:
        repairs = Repairs(float(known.mean()), float(known.mean()), recorded=True)
    same_day = (again & (gap == 0)).sum() > _SAME_DAY_SHARE * age.size
    pooled = ledger.parts[tally.part] == POOL
    graded = enough and not (same_day or pooled or repairs.recorded or model.life is EXPONENTIAL)
    degrees = _DEGREES if graded else np.array([repairs.degree])
    left = 1 - np.where(np.isnan(claims.replaced) | pooled, degrees[:, None], claims.replaced)
    before, turn = np.zeros(left.shape), np.flatnonzero(~again)
    gap = np.maximum(gap, 1e-3 * tally.unit)
    while (turn := turn[~last[turn]] + 1).size:
        before[:, turn] = left[:, turn - 1] * (before[:, turn - 1] + gap[turn - 1])
    reached = hazard(before + gap, unit)
    spells = reached - np.where(again, hazard(before, unit), start[unit])
    after = (left * (before + gap))[:, last]
    rest = (end[unit] - age)[last]
    exposure = np.tile(whole, (degrees.size, 1))
    exposure[:, unit[last]] = hazard(after + rest, unit[last]) - hazard(after, unit[last])
    exposure += [np.bincount(unit, row, count) for row in spells]
    slopes = (hazard(1.001 * (before + gap)[:, again], unit[again]) - reached[:, again]) / (
        before + gap
    )[:, again]
    log_hazards = np.log(np.maximum(slopes, 1e-300)) @ claims.weight[again]
    return _Terms(exposure, to_first, log_hazards, numbers, repairs, graded)


def _estimated(
    units: _Claimants, models: list[Model], law: tuple[float, float] | None, error: float
) -> Repeats:
    """Each number in turn is set to its best on its grid, given the others."""
    parts, weight = [_terms(units, model) for model in models], units.weight
    numbers = np.sum([part.claims for part in parts], axis=0)
    to_first = np.sum([part.to_first for part in parts], axis=0)
    tries_frailty = (numbers - 1).sum() >= FEWEST_FOR_FRAILTY
    later = np.bincount(numbers, weight)[::-1].cumsum()[::-1][2:]  # units with over 1, 2, … claims
    # Under another mu, the same counts mean another hazard at each rate.
    shifts, tilts = np.zeros(1), np.ones((1, weight.size))
    if law is not None:
        shifts = _SHIFTS * error
        logs = np.log(units.rate / (models[0].tally.cells.nominal or 1.0)) - law[0]
        tilts = (shifts[:, None] ** 2 / 2 - shifts[:, None] * logs) * np.exp(-2 * law[1])
        tilts = np.exp(np.nan_to_num(tilts).clip(-5, 5))

    def value(exposure: np.ndarray, variance: np.ndarray, tilt: np.ndarray) -> np.ndarray:
        """Over the first axis of whichever argument has two."""
        logs = (1 / variance + 1) * np.log1p(variance * tilt * to_first)
        logs = logs - (1 / variance + numbers) * np.log1p(variance * tilt * exposure)
        rising = np.log1p(variance * np.arange(1, later.size + 1)) @ later
        return np.nan_to_num((logs + (numbers - 1) * np.log(tilt)) @ weight + rising, nan=-1e300)

    places, shift, variance = [0] * len(parts), shifts.size // 2, _VARIANCES[:1]
    profiles, frail = [np.zeros(1)] * len(parts), False
    for _ in range(_SWEEPS):
        exposure = np.sum([x.exposure[i] for x, i in zip(parts, places, strict=True)], axis=0)
        if tries_frailty:
            profile = value(exposure, _VARIANCES[:, None], tilts[shift])
            frail = profile.max() - profile[0] > CLEAR**2 / 2
            variance = _VARIANCES[[profile.argmax()]]
        shift = (value(exposure, variance, tilts) - (shifts / (error or 1)) ** 2 / 2).argmax()
        for index, part in enumerate(parts):
            if part.graded:
                others = exposure - part.exposure[places[index]]
                profiles[index] = value(others + part.exposure, variance, tilts[shift])
                profiles[index] += part.log_hazards
                places[index] = int(profiles[index].argmax())
                exposure = others + part.exposure[places[index]]
    return Repeats(
        [_repairs(*each) for each in zip(parts, models, profiles, strict=True)],
        float(variance[0] * frail) if tries_frailty else None,
        law and (law[0] + float(shifts[shift]), law[1]),
    )


def _repairs(part: _Terms, model: Model, profile: np.ndarray) -> Repairs:
    repairs = part.repairs
    if repairs.recorded:
        return repairs._replace(relapse=1 - repairs.degree * (1 - _relapse(model, np.ones(1))[0]))
    if not part.graded:
        return repairs
    degrees = np.linspace(0, 1, _PRIOR.size)
    logs = CubicSpline(_DEGREES, np.maximum(profile - profile.max(), -200))(degrees)
    estimate, likely = float(degrees[logs.argmax()]), degrees[logs > logs.max() - 1.96**2 / 2]
    matters = model.slope > _WEARS and estimate > _NEGLIGIBLE_DEGREE
    matters |= logs.max() - logs[0] > CLEAR**2 / 2
    return Repairs(
        degree=estimate if matters else 0.0,
        estimate=estimate,
        interval=(float(likely[0]), float(likely[-1])),
        relapse=float(softmax(logs + np.log(_PRIOR)) @ _relapse(model, degrees)),
    )


@np.errstate(all="ignore")
def _relapse(model: Model, degrees: np.ndarray) -> np.ndarray:
    """The pairs of claims by the last age to be forecast, over those under minimal repairs."""
    tally = model.tally
    last = min(tally.cells.ages[-1], tally.cells.ledger.limits[tally.part, :, AGE].max())
    modes = model.layout.modes.max(axis=0)

    def hazard(age: np.ndarray) -> np.ndarray:
        return model.hazard(model.x, np.maximum(age, 1e-12), modes)

    edges = last * np.linspace(0, 1, 33) ** 2
    first = (edges[1:] + edges[:-1]) / 2
    virtual = (1 - np.r_[0, degrees])[:, None] * first
    pairs = (hazard(virtual + last - first) - hazard(virtual)) @ np.diff(hazard(edges))
    return np.fmin(pairs[1:] / pairs[0], 1.0)

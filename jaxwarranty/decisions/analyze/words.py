"""What an analysis chose and why, and its warnings, in plain words."""

from collections.abc import Iterator

import numpy as np

from jaxwarranty.decisions.analyze.changes import BY_CALENDAR
from jaxwarranty.decisions.analyze.covers import AGE
from jaxwarranty.decisions.analyze.drift import Drifts, confounding
from jaxwarranty.decisions.analyze.findings import times
from jaxwarranty.decisions.analyze.histories import effects_of, holds_shape
from jaxwarranty.decisions.analyze.lives import WEIBULL, defect_share
from jaxwarranty.decisions.analyze.outlook import Outlook
from jaxwarranty.decisions.analyze.production import market_of, unit_limits
from jaxwarranty.decisions.analyze.result import Backtest
from jaxwarranty.decisions.analyze.search import PartModels
from jaxwarranty.decisions.analyze.terms import FEWEST_ALONE, MOST_PARTS, Terms
from jaxwarranty.decisions.forecast.result import Forecast
from jaxwarranty.errors import Remark
from jaxwarranty.fitting.checks.verdict import misfit_warnings
from jaxwarranty.fitting.component import POOL
from jaxwarranty.fitting.found import Fit
from jaxwarranty.fitting.rows import rows_of
from jaxwarranty.model.tables import to_dict
from jaxwarranty.model.warranty import Warranty

RIVAL = 0.05
"""A life with at least this probability is named as a rival."""
_STEADY = 0.9, 1.1
"""A Weibull shape between these is called a steady risk."""


def _life(part: PartModels, warranty: Warranty) -> tuple[str, str]:
    """A few words, and the fitted number that they rest on."""
    table = to_dict(warranty.lifetime.core)
    table = table.get("baseline", table)
    if part.best.life is WEIBULL:
        shape = table.get("lifetimes", [table])[0]["shape"]
        kinds = "a falling risk", "a nearly steady risk", "wear-out"
        return kinds[np.searchsorted(_STEADY, shape)], f"Weibull, shape {shape:.2g}"
    if share := defect_share(table):
        return part.best.life.words, f"{share:.1%} of units have it"
    name = part.best.life.name
    return part.best.life.words, "two Weibull modes" if name == "two modes" else name


def _label(column: str) -> str:
    return column.replace("_", " ")


def summary_of(part: PartModels, warranty: Warranty) -> str:
    columns = " and ".join(map(_label, effects_of(part)))
    kinds = {term.kind for term in part.best.terms}
    return (
        _life(part, warranty)[0]
        + f"; by {columns}" * bool(columns)
        + "; seasonal" * ("season" in kinds)
        + "; by calendar" * bool(kinds & set(BY_CALENDAR) - {"season"} or part.tally.skipped)
    )


def reason_of(outlook: Outlook, index: int, warranty: Warranty) -> str:
    part, terms, repairs = outlook.parts[index], outlook.terms, outlook.repeats.repairs[index]
    words, detail = _life(part, warranty)
    count = part.tally.failures.weight.sum()
    text = f"Its {count:,.0f} claim{'s' * bool(count != 1)} best fit{'s' * bool(count == 1)}"
    sentences = [f"{text} {words} ({detail})."]
    if holds_shape(part, terms):
        sentences.append("They leave its shape open, so it leans on what is usual for parts.")
    named = {model.life.name: model.life.words for model in part.models}
    (_, own), *others = part.lives.items()
    if rivals := [f"{named[name]} ({weight:.0%})" for name, weight in others if weight >= RIVAL]:
        sentences.append(
            f"That is {own:.0%} probable; the forecast also weighs {', '.join(rivals)}."
        )
    sentences += _differences(part)
    degree = to_dict(warranty.repair).get("degree")
    if terms.repeats and repairs.cured:
        sentences.append("A repair cures the defect: hardly any unit claims for it twice.")
    elif repairs.recorded and outlook.by_counts:
        sentences.append(
            f"The file says that {repairs.degree:.0%} of its repairs are replacements."
        )
    elif terms.repeats and degree:
        sentences.append(f"Repeated claims suggest that a repair removes {degree:.0%} of its age.")
    elif terms.repeats:
        sentences.append("Repeated claims do not show that a repair removes any of its age.")
    return " ".join(sentences)


def _differences(part: PartModels) -> Iterator[str]:
    model, cells = part.best, part.tally.cells
    effects = [(effect.column, effect.factors) for effect in part.tally.effects]
    for term in model.terms:
        if term.kind == "group":
            effects.append(
                (cells.classes.columns[term.column], np.exp(model.x[model.places[term]]))
            )
        elif term.kind == "usage":
            column, logs = cells.classes.columns[term.column], model.x[model.places[term]]
            yield (
                f"With {column.name} {column.labels[logs.argmax()]}, units run "
                f"{times(np.exp(np.ptp(logs)))} as much as with {column.labels[logs.argmin()]}."
            )
        elif term.mode and not term.is_dated(cells.classes):
            column = cells.classes.columns[term.column]
            yield f"With {column.name} {column.labels[term.level]} it has a further way to fail."
    for column, factors in effects:
        units = np.bincount(column.codes, cells.ledger.size, factors.size)
        # The worst by excess claims, since a class of a few units may have any factor.
        worst = int((units * (factors - np.average(factors, weights=units))).argmax())
        others = np.average(np.delete(factors, worst), weights=np.delete(units, worst) + 1e-9)
        yield (
            f"It differs by {_label(column.name)} beyond chance: "
            f"{column.labels[worst] or '(blank)'} claims {times(factors[worst] / others)} as often "
            "as the rest."
        )


def fleet_reasons(outlook: Outlook, drifts: Drifts, unseen: float) -> Iterator[str]:
    terms, ledger = outlook.terms, outlook.terms.ledger
    if len(terms.members) > 1:
        yield "Each part has its own model, because pooling parts hides wear-out."
    if pool := terms.members.get(POOL, ())[1:] and terms.members[POOL]:
        yield (
            f"{len(pool)} parts are pooled as '{POOL}', having under {FEWEST_ALONE} claims each or "
            f"not being among the {MOST_PARTS} costliest: {', '.join(pool[:6])}"
            f"{', …' if len(pool) > 6 else '.'}"
        )
    if ledger.single:
        yield "A unit's first failure is its last, so each is counted once."
    if (lag := terms.delays.reporting) is not None:
        half, most = lag.quantile([0.5, 0.9]) * ledger.days
        within = f": half within {half:.0f} days and 90% within {most:.0f}" * bool(ledger.age_unit)
        yield f"Claims are reported late{within}. The fit and the forecast allow for it."
    if outlook.cells.nominal is not None:
        yield (
            "Units run at different rates, read from the usage at claims. A busy one may wear "
            "sooner, and leaves the cover sooner."
        )
    if outlook.repeats.frailty:
        yield (
            f"Some units fail more than others on every part (a frailty of variance "
            f"{outlook.repeats.frailty:.2g})."
        )
    elif outlook.repeats.frailty is not None:
        yield "Repeated claims show no units that fail more than others by nature."
    if ledger.retirement and outlook.by_counts:
        share = -np.expm1(-ledger.retirement * ledger.year)
        yield f"Units have been retired at about {share:.1%} a year, and are taken to go on so."
    if unseen >= 0.005:
        yield f"{unseen:.0%} of the forecast lies at ages that no unit has reached."
    if lean := drifts.claims.lean:
        why = "Forecasts from earlier dates did better with a level rate than with the fitted wear"
        if confounding(outlook) > 0.5:
            why = "The units are of much the same age, so wear cannot be told from a bad year"
        yield f"{why}. The forecast leans {lean:.0%} of the way to the last twelve months' rate."
    used = {column for part in outlook.parts for column in effects_of(part)}
    if unused := [_label(column.name) for column in ledger.columns if column.name not in used]:
        yield f"The model needs no difference by {' or '.join(unused)}."


def cover_words(limits: np.ndarray, age_unit: str | None) -> str:
    age, usage = limits.tolist()
    words = [f"{_rounded(age)} {age_unit or 'of age'}"] if np.isfinite(age) else []
    words += [f"a usage of {usage:,.0f}"] if np.isfinite(usage) else []
    return " or ".join(words) or "no limit"


def assumptions_of(outlook: Outlook) -> dict[str, str]:
    terms, ledger = outlook.terms, outlook.terms.ledger
    found, unit = {}, ledger.age_unit
    for cover, limits in enumerate(by_cover := unit_limits(outlook)):
        market = (
            market_of(outlook, cover) or f"{ledger.size[ledger.cover == cover].sum():,.0f} units"
        )
        found["cover" + f", {market}" * (len(by_cover) > 1)] = cover_words(limits, unit)
    for name in terms.covers.parts:
        if name in ledger.parts:
            found[f"cover of {name}"] = cover_words(
                ledger.limits[ledger.parts.index(name), 0], unit
            )
    if any(amounts.usual for amounts in outlook.amounts):
        inflation, discount = terms.options.inflation, terms.options.discount_rate
        found["inflation"] = (
            "as the amounts show" if inflation is None else f"{inflation:.2%} a year"
        )
        found["discounting"] = (
            f"{discount:.2%} a year, from the day of each repair" if discount else "none"
        )
    return found


# Warnings.

_OF_PARAMETERS = "on-bound", "flat-likelihood", "few-usages"
"""These warnings of a fit concern single parameters, and not the claims that they bring."""
_WIDE, _MANY = 2.0, 20
"""An interval is wide if its ends differ by this factor, unless it is of fewer claims than so."""
_LARGE_DRIFT = 0.25
_UNSEEN, _YOUNG = 0.25, 0.7
"""The user is warned if so much of the cost lies at ages that no unit has reached, and the oldest
has less than this share of the last age to be forecast."""


_TOLD_OF_THE_DATA = (
    "dead-on-arrival",
    "services-left-out",
    "watched-beyond-cover",
    "maybe-not-failures",
)


def about_fit(fit: Fit) -> tuple[list[str], list[str]]:
    """Its notes and its warnings, less the remedies that an analysis has weighed already."""
    notes = [note for note in fit.notes if Remark.of(note).code != "ages-past-cover"]
    warnings: list[str] = []
    for remark in map(Remark.of, (*misfit_warnings(fit), *fit.warnings)):
        if remark.code in _OF_PARAMETERS:
            notes.append(remark.without_remedy())
        elif remark.code not in _TOLD_OF_THE_DATA:
            warnings.append(remark.without_remedy())
    return notes, warnings


def about_data(outlook: Outlook) -> tuple[list[str], list[str]]:
    """Notes and warnings on the file, its lags and its amounts."""
    terms, claims = outlook.terms, outlook.terms.claims
    notes = [*claims.notes, *terms.ledger.notes, *terms.delays.notes]
    told = (
        "intervals-too-narrow",
        *["maybe-not-failures"] * (claims.claim_type is not None),
    )
    warnings = [x for x in claims.warnings if Remark.of(x).code not in told]
    warnings += [*terms.delays.warnings, *terms.warnings, *outlook.horizon.warnings]
    for name, amounts in zip(terms.ledger.parts, outlook.amounts, strict=True):
        notes += [Remark.of(text).about(part=name) for text in amounts.notes]
        warnings += [Remark.of(text).about(part=name) for text in amounts.warnings]
        if name and not amounts.usual and any(other.usual for other in outlook.amounts):
            text = f"No claim on {name} has an amount, so each costs 1."
            warnings.append(Remark("no-amounts", text, part=name))
    rows = rows_of(claims)
    if count := rows.items(rows.failed & ~(np.fmax(rows.age, rows.upper) > 0)):
        notes.append(f"Failures at age 0 ({count:,}) are left out: no unit sold has one to come.")
    if count := int(claims.column("count") @ claims.column("service")):
        text = (
            f"The file's services ({count:,}) are not modelled. The forecast takes units to be "
            "serviced as they have been, and leaves out what services cost. For their effect, "
            "use fit with --maintenance kijima-2."
        )
        warnings.append(Remark("services-not-modelled", text, count=count))
    if outlook.by_counts:
        warnings += _about_units(terms)
    return notes, warnings


def _about_units(terms: Terms) -> Iterator[Remark]:
    rows = rows_of(terms.units)
    lost = rows.items(rows.last & rows.failed)
    if lost and not terms.unlinked and not terms.ledger.single:
        text = (
            f"Failed units with no later survivor row are left out of the forecast: {lost:,}. If "
            "they were repaired and are still under cover, it is too low; track units by id."
        )
        yield Remark("failed-units-left-out", text, count=lost)
    unsold = rows.items(rows.last & np.isnat(rows.sale_date) & ~np.isnat(rows.ship_date))
    if terms.delays.sale is None and 0 < unsold < rows.items(rows.last):
        text = (
            f"Units with no sale date ({unsold:,}) are taken as sold when shipped. If they wait "
            "for a buyer, give that lag (--sale-lag)."
        )
        yield Remark("sold-when-shipped", text, count=unsold)


def unseen_shares(outlook: Outlook) -> np.ndarray:
    """By part, the share of its claims to come that lie at ages which no unit has reached."""
    cells, ledger, shares = outlook.cells, outlook.terms.ledger, []
    reached = np.minimum(ledger.timings.now, ledger.timings.end)[ledger.timing]
    missing = 1 - outlook.reported_by(0.0)[0]
    for index, (drawn, *_) in enumerate(outlook.drawn):
        oldest = np.minimum(reached, ledger.watched[index, ledger.cover, AGE]).max()
        by_bin = drawn.by_age(cells.by_class(outlook.ahead, ledger.size)) @ (
            missing * outlook.scale[index]
        )
        shares.append(by_bin @ (cells.middle_ages > oldest) / (by_bin.sum() + 1e-300))
    return np.array(shares)


def about_forecast(
    outlook: Outlook, forecast: Forecast, tested: Backtest, unseen: float
) -> Iterator[Remark]:
    ledger, whole = outlook.terms.ledger, forecast.outstanding
    needed = min(outlook.cells.ages[-1], ledger.timings.now.max() + outlook.edges[-1])
    if unseen > _UNSEEN and ledger.oldest < _YOUNG * needed:
        yield Remark(
            "young-fleet",
            f"{unseen:.0%} of what is still to pay lies at ages that no unit has reached, from "
            f"{_rounded(ledger.oldest)} to {_rounded(needed)}. Wear that sets in there cannot be "
            "seen yet, and is not in the interval.",
            oldest=ledger.oldest,
            needed=needed,
            share=unseen,
        )
    if whole.cost_high > _WIDE * whole.cost_low and whole.claims_high > _MANY:
        part, unknown, words = _widest(outlook, forecast, tested)
        span = (
            f"a factor of {whole.cost_high / whole.cost_low:.1f}"
            if whole.cost_low
            else "all from 0"
        )
        yield Remark(
            "wide-open",
            f"The interval spans {span}, mostly because {words}.",
            remedy="Go by the interval, and not by the best estimate alone.",
            low=whole.cost_low,
            high=whole.cost_high,
            part=part or None,
            unknown=unknown,
            unseen_share=unseen,
        )
    if tested.trials and tested.drift > _LARGE_DRIFT:
        yield Remark(
            "large-drift",
            f"Forecasts from earlier dates missed by about {tested.drift:.0%} beyond what the "
            "model allows, so this fleet changes in ways that its columns do not explain.",
            drift=tested.drift,
        )
    for own in outlook.parts:
        if not own.tally.counted[-1]:
            yield Remark(
                "burst-under-way",
                "A burst of claims is still under way. The forecast takes it to end today, so add "
                "whatever is left of a campaign; if it is a lasting rise, the forecast is too low.",
            ).about(part=own.name)


def _widest(outlook: Outlook, forecast: Forecast, tested: Backtest) -> tuple[str, str, str]:
    """The part and the unknown with the most of the cost's variance, and those in words."""
    claims, price = outlook.slots().summed()
    cost = np.clip(
        claims[1:] * price[1:], *np.quantile(claims[1:] * price[1:], [0.01, 0.99], axis=0)
    )
    index = int(cost.var(axis=0).argmax())
    part, drawn, own = outlook.parts[index], outlook.drawn[index], cost[:, index]
    on, count = f" on {part.name}" * bool(part.name), part.tally.failures.weight.sum()
    years = min(outlook.edges[-1] / outlook.terms.ledger.year / 2, 3.0)
    scatter = np.array([1 + x.scatter for x in outlook.amounts])
    scatter *= [x.best.given.dispersion for x in outlook.parts]
    others = {
        "drift": (forecast.expected_cost * tested.drift) ** 2 * (1 + 2 * years) / 3,
        "chance": claims[0] @ (price[0] ** 2 * scatter),
    }
    if max(others.values()) > cost.sum(axis=1).var():
        if others["drift"] > others["chance"]:
            return "", "drift", "this fleet's claims may drift as far as earlier forecasts missed"
        return "", "chance", "of chance: so few claims, or so few units, make up the total"

    def between(keys: list) -> float:
        means = np.zeros(own.size)
        for key in set(keys):
            places = np.concatenate(
                [x.places for x, k in zip(drawn, keys, strict=True) if k == key]
            )
            means[places] = own[places].mean() if places.size else 0.0
        return float(means.var())

    if (claims[0, index] * price[1:, index]).var() > own.var() / 2:
        return part.name, "price", f"the mean amount of a claim{on} is unsure"
    if between([x.model.life.name for x in drawn]) > own.var() / 3:
        return part.name, "life", f"the claims{on} do not yet tell the kind of life"
    if between([x.model.terms for x in drawn]) > own.var() / 3:
        return (
            part.name,
            "change",
            f"it is not yet clear whether, or how, the claims{on} have changed",
        )
    if any(term.kind in ("walk", "scatter") for term in part.best.terms):
        return part.name, "level", f"the level of claims{on} wanders from month to month"
    if any(term.mode for term in part.best.terms):
        return (
            part.name,
            "mode",
            f"the units with a further way of failing{on} are still young",
        )
    if (unseen := unseen_shares(outlook)[index]) > _UNSEEN:
        return (
            part.name,
            "wear",
            f"{unseen:.0%} of the claims to come{on} lie at ages that no unit has reached",
        )
    return part.name, "rate", f"only {count:,.0f} claims{on} tell its rate and its wear"


def _rounded(age: float) -> str:
    return f"{float(f'{age:.3g}'):,g}"

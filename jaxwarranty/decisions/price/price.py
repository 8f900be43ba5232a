"""The price of a cover for a margin or a risk of loss, and the periods in which it is earned."""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxwarranty.decisions.forecast.simulation import unit_law
from jaxwarranty.decisions.price.book import Law, book_of
from jaxwarranty.decisions.price.customer import rows_of
from jaxwarranty.decisions.price.expectation import Expectation, expectation
from jaxwarranty.errors import InputError, Remark
from jaxwarranty.fitting.uncertainty import Uncertainty
from jaxwarranty.model.part import whole_number
from jaxwarranty.model.paths import plain_numbers
from jaxwarranty.model.system import Insured
from jaxwarranty.solvers.result import Status
from jaxwarranty.solvers.support import check_insured

_LEAST_RISK = 0.001
"""A forecast keeps 10,000 futures, which say little about a rarer one."""

_SAMPLES = 4
"""Independent parts of the sample of costs, whose prices give the error."""


@dataclass(frozen=True, eq=False)
class Price:
    """What `price` returns. Amounts are for one contract, and discounted to the day it is sold.

    Attributes:
        cost, claims: the expectations, at the model's own parameters.
        margin: the share of the price that is left after that cost.
        risk: the chance that the book's `contracts` cost more than they brought in.
        cost_sd: the standard deviation of the book's cost a contract.
        cost_interval: the central 95% of the expected cost over a fit's draws; else None.
        ends, period_costs, shares: each period's end, as the time from the contract's sale; its
            expected cost; and that as a share of the whole, by which the premium is earned.
        method: "grid" or "recurrence", where `cost_error` is an estimated bound; or "simulation"
            or "mixed", where it is one standard error.
        price_error: what that error, and the sample of costs behind a `risk`, make of the price.
    """

    price: float
    price_error: float
    cost: float
    cost_error: float
    claims: float
    margin: float
    risk: float
    contracts: int
    cost_sd: float
    cost_interval: tuple[float, float] | None
    ends: np.ndarray = field(repr=False)
    period_costs: np.ndarray = field(repr=False)
    shares: np.ndarray = field(repr=False)
    method: str
    status: Status
    message: str
    warnings: tuple[str, ...]
    notes: tuple[str, ...] = field(repr=False)

    def table(self) -> dict[str, np.ndarray]:
        """The earning of the premium, one row a period."""
        return {
            "period": np.arange(1, len(self.ends) + 1),
            "end": self.ends,
            "cost": self.period_costs,
            "share": self.shares,
            "earned": self.price * self.shares,
            "unearned": self.price * (np.cumsum(self.shares[::-1])[::-1] - self.shares),
        }


def price(
    warranty: Insured,
    *,
    margin: float | None = None,
    risk: float | None = None,
    contracts: int = 1,
    customer: Any = None,
    period: float | str | None = None,
    uncertainty: Uncertainty | None = None,
    seed: int = 0,
) -> Price:
    """The lowest price of a cover that leaves a `margin`, and keeps the `risk` of a loss down.

    Args:
        margin: the share of the price to be left after the expected cost, so that
            price = cost / (1 − margin). With neither this nor a risk, it is 0.
        risk: the chance, at most, that `contracts` like contracts together make a loss.
        customer: left out, the contract is sold with a new item from the whole fleet. Otherwise
            a dict of the item's `age`, its `usage` or usage `rate`, and the ages at its past
            `claims` (in a system, by component); or its rows as `Claims`.
        period: for the earning of the premium, as in `forecast`.
        uncertainty: a fit's, which all the contracts share, and which so adds to the risk.

    >>> warranty = jw.Warranty(jw.Exponential(10), jw.Interval(2), jw.Minimal(), jw.LinearCost(400))
    >>> round(jw.price(warranty, margin=0.2).price), round(jw.price(warranty, risk=0.05).price)
    (100, 400)
    """
    check_insured(warranty)
    _check_share("margin", margin, -math.inf, "below 1, such as 0.2")
    _check_share("risk", risk, _LEAST_RISK, f"at least {_LEAST_RISK} and below 1, such as 0.05")
    contracts = whole_number("contracts", contracts, 1, 10**9)
    with jax.enable_x64(True):
        model = plain_numbers(warranty)
        mean = expectation(model, customer, period, uncertainty, seed)
        asked, error = (x / (1 - (margin or 0)) for x in (mean.cost, mean.error))
        book = None
        if mean.draws is not None:
            sample = _sample(model, customer, mean, seed)
            book = book_of(Law.of_sample(*sample), mean.draws, contracts)
    if risk is not None and book is None:
        asked = error = math.nan if mean.status == Status.INVALID else math.inf
    elif risk is not None and book and (margin is None or book.quantile(1 - risk) > asked):
        asked = book.quantile(1 - risk)
        error = math.hypot(mean.error, _sampling_error(sample, mean.cost, contracts, risk))
    warnings = list(mean.warnings)
    if margin is None and asked < mean.cost - error:
        warnings.append(
            Remark(
                "price-below-cost",
                "This price is below the expected cost, so it loses money on average, however "
                "seldom it makes a loss. Give a margin too, a smaller risk, or more contracts.",
            )
        )
    interval = None
    if uncertainty is not None and mean.draws is not None:
        low, high = np.quantile(mean.draws, [0.025, 0.975]).tolist()
        interval = low, high
    return Price(
        price=asked,
        price_error=error,
        cost=mean.cost,
        cost_error=mean.error,
        claims=mean.claims,
        margin=1 - mean.cost / asked if 0 < asked < math.inf else math.nan,
        risk=book.chance_above(asked) if book else math.nan,
        contracts=contracts,
        cost_sd=book.central(2) ** 0.5 if book else math.nan,
        cost_interval=interval,
        ends=mean.ends,
        period_costs=mean.cost * mean.shares,
        shares=mean.shares,
        method=mean.method,
        status=mean.status,
        message=mean.message,
        warnings=tuple(warnings),
        notes=mean.notes,
    )


def _check_share(name: str, value: Any, least: float, words: str) -> None:
    numeric = not np.ndim(value) and np.asarray(value).dtype.kind in "iuf"
    if value is not None and not (numeric and least <= value < 1 and math.isfinite(value)):
        raise InputError(f"{name} must be a share {words}, not {value!r}")


def _sample(model: Insured, customer: Any, mean: Expectation, seed: int) -> np.ndarray:
    """One contract's possible costs, and their weights."""
    if not mean.cost:
        return np.array([[0.0], [1.0]])
    rows = None if customer is None else rows_of(customer, model, 1)
    return np.array(unit_law(model, rows, seed))


def _sampling_error(sample: np.ndarray, mean: float, contracts: int, risk: float) -> float:
    paid = np.random.default_rng(0).permutation(sample[:, sample[0] != 0], axis=1)
    if paid.shape[1] < _SAMPLES:
        return 0.0
    free = [[0.0], [sample[1, sample[0] == 0].sum() / _SAMPLES]]
    parts = (np.c_[free, part] for part in np.array_split(paid, _SAMPLES, axis=1))
    books = (book_of(Law.of_sample(*part), np.array([mean]), contracts) for part in parts)
    return float(np.std([book.quantile(1 - risk) for book in books], ddof=1)) / _SAMPLES**0.5

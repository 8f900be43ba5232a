"""What a part's claims cost: the usual ones, and apart from them the few that are far dearer.

One dear claim says that another may come. It says nothing of the usual ones, so it raises the mean
and the high end of the cost, and leaves the low end alone.
"""

from typing import NamedTuple

import numpy as np

from jaxwarranty.fitting.claims import Claims, levels
from jaxwarranty.fitting.component import owners
from jaxwarranty.fitting.costs import fit_cost

DEAR = 5.0
"""A claim is dear at so many times the amount that nine in ten stay within. Lognormal amounts with
a sigma of 1 have one such in 500."""
_NUMBERS = "cost.fixed", "cost.age_trend", "cost.inflation"


class Amounts(NamedTuple):
    """Without amounts, a claim costs 1.

    Attributes:
        numbers: a usual claim's mean at age 0 today, and its trends in age and in time.
        covariance: of the first's logarithm and of the trends.
        scatter: the relative variance of a usual amount.
        ceiling: the amount above which a claim is dear.
        usual, dear: how many such claims have an amount.
        dear_mean, dear_scatter: of the dear ones.
    """

    numbers: tuple[float, float, float] = (1.0, 0.0, 0.0)
    covariance: np.ndarray = np.zeros((3, 3))
    scatter: float = 0.0
    ceiling: float = np.inf
    usual: float = 0.0
    dear: float = 0.0
    dear_mean: float = 0.0
    dear_scatter: float = 0.0

    def prices(
        self, ages: np.ndarray, times: np.ndarray, draws: int, random: np.random.Generator
    ) -> np.ndarray:
        """(1 + draws, steps): a usual claim's mean, as fitted and then as the amounts allow."""
        moves = random.multivariate_normal(np.zeros(3), self.covariance, draws, method="eigh")
        slopes = np.r_[np.zeros((1, 3)), moves] + np.r_[0, self.numbers[1:]]
        return self.numbers[0] * np.exp(slopes @ np.array([np.ones(ages.size), ages, times]))

    def mean(self, price: np.ndarray) -> np.ndarray:
        """Of all claims, where the usual ones cost `price`."""
        share = self.dear and self.dear / (self.dear + self.usual)
        return (1 - share) * price + share * self.dear_mean

    def paid(
        self, counts: np.ndarray, price: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """(futures, slots): the sums of so many amounts."""
        if not self.dear:
            return price * _sums(counts, self.scatter, random)
        dear = random.binomial(counts, random.beta(self.dear, self.usual, (len(counts), 1)))
        usual = price * _sums(counts - dear, self.scatter, random)
        return usual + self.dear_mean * _sums(dear, self.dear_scatter, random)


def _sums(counts: np.ndarray, scatter: float, random: np.random.Generator) -> np.ndarray:
    """Of gamma amounts with the mean 1 and this variance."""
    return random.gamma(counts / scatter, scatter) if scatter > 1e-6 else counts


def amounts_of(claims: Claims, parts: list[str]) -> list[Amounts]:
    paid = claims.take(claims.column("failed") & ~np.isnan(claims.column("amount")))
    names, codes = levels(paid.column("component"))
    owner = owners(names, parts)[codes]
    return [_fitted(paid.take(owner == index)) for index in range(len(parts))]


def _fitted(claims: Claims) -> Amounts:
    amount, count = claims.column("amount"), claims.column("count")
    if not count.sum():
        return Amounts()
    common = np.quantile(amount[amount > 0], 0.9, method="lower") if amount.max() > 0 else np.inf
    dear = amount > DEAR * common
    usual = fit_cost(claims.take(~dear))
    assert usual is not None
    cost, covariance = usual.cost, np.zeros((3, 3))
    if usual.uncertainty is not None:
        places = [_NUMBERS.index(path) for path in usual.uncertainty.paths]
        covariance[np.ix_(places, places)] = usual.uncertainty.covariance
        scales = np.array([float(cost.fixed), 1, 1])
        covariance /= np.outer(scales, scales)
    numbers = float(cost.fixed), float(cost.age_trend or 0), float(cost.inflation or 0)
    amounts = Amounts(
        numbers, covariance, float(cost.variation or 0) ** 2, DEAR * common, count[~dear].sum()
    )
    if not dear.any():
        return amounts
    mean = float(np.average(amount[dear], weights=count[dear]))
    scatter = float(np.average((amount[dear] / mean - 1) ** 2, weights=count[dear]))
    return amounts._replace(dear=count[dear].sum(), dear_mean=mean, dear_scatter=scatter)

"""Checks Samatlı's tables in plain NumPy, with none of jaxwarranty's lifetimes, repairs or solvers.

    python examples/check_samatli.py

It fills in three columns of `tables/samatli.csv`: `simulated` with its `standard_error`, and
`simpson`, which repeats the thesis's own integration to show where the printed figures come from.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from reproduce_papers import CUT, DELTAS, DYNAMIC_DEGREE, GAIN, Product, Row, numbers, read, write
from scipy.interpolate import make_interp_spline
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

# The simulation

BATCHES = 32
"""Independent of each other, so their spread gives the standard error."""
BATCH_ITEMS = 2**13
ITEMS = BATCHES * BATCH_ITEMS
SOBOL_GAPS = 4
"""An item's first gaps come from scrambled Sobol points, which lie more evenly than random ones."""
ENDLESS = 50
"""So many claims count as endless: at a degree of 0.8, later gaps add up to 1e-4 of the first."""

COVERED = {
    "": lambda age, usage: age <= 3,
    "A": lambda age, usage: (age <= 3) & (usage <= 3),
    "B": lambda age, usage: (age <= 3) | (usage <= 3),
    "C": lambda age, usage: age + usage <= 4,
}


def unit_gaps(family: str, correlation: float, uniforms: np.ndarray) -> np.ndarray:
    """Ages and usages, in two rows: normals of mean 1, cut off at 0, or Weibulls of scale 1."""
    first, second = np.clip(uniforms, 1e-12, 1 - 1e-12)
    if family == "normal":
        second = ndtr(correlation * ndtri(first) + math.sqrt(1 - correlation**2) * ndtri(second))
        return 1 + ndtri(ndtr(-4) + ndtr(4) * np.array([first, second])) / 4
    # Lu and Bhattacharyya: a uniform share of a total whose survival is (1 + δ v) exp(−v).
    delta = DELTAS.get(correlation, 1.0)
    level = -np.log(first)
    total = level + np.sqrt(2 * level)
    for _ in range(8):
        total -= (total - np.log1p(delta * total) - level) / (1 - delta / (1 + delta * total))
    return np.sqrt(np.array([second, 1 - second]) ** delta * total)


@cache
def sobol_points() -> np.ndarray:
    engines = (qmc.Sobol(2 * SOBOL_GAPS, seed=batch) for batch in range(BATCHES))
    return np.concatenate([engine.random(BATCH_ITEMS) for engine in engines]).T


@cache
def shared_gaps(family: str, correlation: float, gap: int) -> np.ndarray:
    """Every policy meets the same items, so a difference between two has little noise."""
    if gap < SOBOL_GAPS:
        return unit_gaps(family, correlation, sobol_points()[2 * gap : 2 * gap + 2])
    return unit_gaps(family, correlation, np.random.default_rng(gap).random((2, ITEMS)))


class Claim(NamedTuple):
    """Of all items' k-th claims, the mean number in each batch, and the same of the two degrees."""

    share: np.ndarray
    degrees: np.ndarray


@cache
def claims_in_turn(product: Product, policy: str, most: int, limited: bool = True) -> list[Claim]:
    sizes = np.resize(product.sizes, (2, 1))
    if product.family == "weibull" and product.contract:
        sizes = sizes / math.gamma(1.5)
    items = np.arange(ITEMS)
    position = np.zeros((2, ITEMS))
    scale = np.ones((2, ITEMS))
    claims = []
    for gap in range(most):
        if gap < CUT:
            gaps = shared_gaps(product.family, product.correlation, gap)[:, items]
        else:
            uniforms = np.random.default_rng(gap).random((2, items.size))
            gaps = unit_gaps(product.family, product.correlation, uniforms)
        position = position + scale * sizes * gaps
        if limited:
            covered = COVERED[product.contract](*position)
            items, position, scale = items[covered], position[:, covered], scale[:, covered]
        if not items.size:
            break
        if policy.startswith("dynamic"):
            ratios = sizes / sizes[0] if policy == "dynamic-2" else np.ones((2, 1))
            degrees = ratios * np.maximum(np.polyval(DYNAMIC_DEGREE[::-1], position[0]), 0)
            scale = degrees
        else:
            constant = (GAIN if gap == 0 else 1.0) if policy == "improved" else numbers(policy)
            degrees = np.broadcast_to(np.resize(constant, (2, 1)), scale.shape)
            scale = scale * degrees
        batch = items // BATCH_ITEMS
        sums = np.array([np.bincount(batch, x, BATCHES) for x in (None, *degrees)]) / BATCH_ITEMS
        claims.append(Claim(sums[0], sums[1:]))
    return claims


def simulate(row: Row) -> tuple[float, float]:
    """The row's figure, with its standard error: at least the effect of one more claim."""
    product, figure = Product.of(row), row["figure"]

    def claims(policy: str) -> list[Claim]:
        return claims_in_turn(product, policy, CUT if row["cut"] else ENDLESS)

    def cost(policy: str) -> np.ndarray:
        fixed, *prices = numbers(row["prices"])
        return sum(fixed * x.share + prices @ x.degrees[: len(prices)] for x in claims(policy))

    one_claim = 1 / ITEMS
    if figure == "claims":
        batches = sum(claim.share for claim in claims(row["policy"]))
    elif figure == "explosion":
        last = claims_in_turn(product, row["policy"], ENDLESS)[ENDLESS - 1 :]
        batches = sum((claim.share for claim in last), np.zeros(BATCHES))
    elif figure.endswith(" degree"):
        first, second = claims_in_turn(product, "dynamic", 2, limited=False)
        batches = (first if figure == "first degree" else second).degrees[0]
    else:
        best = row["best_cut"] or row["best"]
        policy = row["policy"] or row["printed"]
        ratio = cost(policy).mean() / cost(best).mean()
        excess = 100 * (ratio - 1 + (cost(policy) - ratio * cost(best)) / cost(best).mean())
        batches = -excess if figure == "saving" else excess
        one_claim *= 100 / claims(best)[0].share.mean()
    return batches.mean(), max(batches.std(ddof=1) / math.sqrt(BATCHES), one_claim)


# The thesis's integration. It states neither its step nor its Weibull parameters: these values are
# the round ones that give its digits.

STEPS = 16
THESIS_DELTAS = {0.2: 0.87, 0.5: 0.65, 0.9: 0.25}


def density(product: Product) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    def normal(age: np.ndarray, usage: np.ndarray) -> np.ndarray:
        x, y = 4 * (age / product.sizes[0] - 1), 4 * (usage / product.sizes[1] - 1)
        spread = 1 - product.correlation**2
        height = 8 / (math.pi * math.prod(product.sizes) * math.sqrt(spread))
        return height * np.exp(-(x**2 - 2 * product.correlation * x * y + y**2) / (2 * spread))

    def weibull(age: np.ndarray, usage: np.ndarray) -> np.ndarray:
        scales = np.round(np.array(product.sizes) / math.gamma(1.5), 2)
        delta = THESIS_DELTAS[product.correlation]
        x, y = np.maximum(age / scales[0], 1e-12), np.maximum(usage / scales[1], 1e-12)
        total = x ** (2 / delta) + y ** (2 / delta)
        slope = 4 / scales.prod() * (x * y) ** (2 / delta - 1) * total ** (delta - 2)
        return slope * (total**delta + 1 / delta - 1) * np.exp(-(total**delta))

    return normal if product.family == "normal" else weibull


@cache
def simpson_rule(start: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From a node to the limit: gaps, their weights, and a spline from the nodes to their ends."""
    nodes = np.linspace(0, 3, STEPS + 1)
    steps = 2 * math.ceil((STEPS - start) / 2)
    gaps = np.linspace(0, 3 - nodes[start], steps + 1)
    weights = np.array([1, *[4, 2] * (steps // 2 - 1), 4, 1]) * gaps[1] / 3
    return gaps, weights, make_interp_spline(nodes, np.eye(STEPS + 1))(nodes[start] + gaps)


@cache
def simpson(product: Product, policy: str) -> float:
    """The claims under contract A, where the next gap's scale follows from the last failure's age.

    Under the improved policy the printed sums lack the first failure's last usage node, and under
    the dynamic ones its last age node.
    """
    pdf = density(product)

    def next_failure(i: int, j: int, scales: np.ndarray, lost_axis: int | None = None) -> tuple:
        (ages, down, to_ages), (usages, across, to_usages) = simpson_rule(i), simpson_rule(j)
        chances = np.outer(down, across) * pdf(ages[:, None] / scales[0], usages / scales[1])
        if lost_axis is not None:
            np.moveaxis(chances, lost_axis, 0)[-1] = 0
        return (to_ages.T @ chances @ to_usages).ravel() / scales.prod()

    def scales_after(i: int) -> np.ndarray:
        if policy.startswith("dynamic"):
            degree = np.polyval(DYNAMIC_DEGREE[::-1], 3 * i / STEPS)
            return degree * np.array(product.degree_ratios(policy))
        return np.full(2, GAIN if policy == "improved" else 1.0)

    moves = np.zeros((STEPS + 1, STEPS + 1, (STEPS + 1) ** 2))
    for i, j in np.ndindex(STEPS, STEPS):
        moves[i, j] = next_failure(i, j, scales_after(i))
    moves = moves.reshape(moves.shape[-1], -1)
    claims_from = np.linalg.solve(np.eye(len(moves)) - moves, np.ones(len(moves)))
    lost_axis = {"1 1": None, "improved": 1 if product.family == "normal" else None}.get(policy, 0)
    return next_failure(0, 0, np.ones(2), lost_axis) @ claims_from


def checked(row: Row) -> Row:
    simulated, standard_error = simulate(row)
    row = row | {"simulated": f"{simulated:.6g}", "standard_error": f"{standard_error:.2g}"}
    forgetful = row["policy"] in ("1 1", "improved", "dynamic", "dynamic-2")
    if row["figure"] == "claims" and row["contract"] == "A" and forgetful:
        row["simpson"] = f"{simpson(Product.of(row), row['policy']):.6f}"
    return row


if __name__ == "__main__":
    write("samatli", [checked(row) for row in read("samatli")])

"""Recomputes the papers' tables, and prints the printed figures beside ours.

    python examples/reproduce_papers.py [--every N] [--write] [PAPER[:TABLE] ...]

Each row of a file in `tables/` is one case: a figure, its model, what the paper prints, and what
was found without jaxwarranty. A row marked ! misses that check, or no longer has its verdict.
"""

import argparse
import csv
import itertools
import math
import sys
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import stats

import jaxwarranty as jw

Row = dict[str, str]
Numbers = tuple[float, ...]

FOLDER = Path(__file__).parent
PAPERS = "baik-murthy-jack", "sasongko-susanto", "samatli", "varnosafaderani", "others"
VERDICTS = "reproduced", "close", "differs"


class Figure(NamedTuple):
    """The columns that jaxwarranty fills in; tables/README.md explains them."""

    ours: float
    error: float | None = None
    best: str = ""
    cut: float | None = None
    best_cut: str = ""


def numbers(text: str) -> Numbers:
    return tuple(map(float, text.split()))


def words(values: Iterable[float]) -> str:
    return " ".join(f"{value:.3g}" for value in values)


def converged(warranty: jw.Warranty, tolerance: float) -> jw.Result:
    result = jw.solve(warranty, tolerance=tolerance)
    if result.status == jw.Status.INACCURATE:
        raise RuntimeError(f"{warranty}: {result.message}")
    return result


def claims_of(result: jw.Result) -> Figure:
    return Figure(float(result.claims), float(result.claims_error))


def cost_of(result: jw.Result) -> Figure:
    return Figure(float(result.cost), float(result.cost_error))


# Baik, Murthy and Jack; Sasongko and Susanto

JOINT_LIFETIMES = {
    "example": (2.0, 1.5, 3.0, 2.0, 0.5),
    "automobile": (5.1614, 1.6385, 2.3324, 1.2910, 0.4842),
}


def rectangle(row: Row, repair: jw.Repair) -> jw.Warranty:
    *margins, delta = JOINT_LIFETIMES[row["lifetime"]]
    age, usage = jw.Weibull(*margins[:2]), jw.Weibull(*margins[2:])
    lifetime = jw.Joint(age, usage, jw.LuBhattacharyya(delta))
    return jw.Warranty(lifetime, jw.Rectangle(*numbers(row["limits"])), repair)


def renewals(row: Row) -> Figure:
    return claims_of(converged(rectangle(row, jw.Replace()), 1e-6))


def minimal_repairs(row: Row) -> Figure:
    return claims_of(converged(rectangle(row, jw.Minimal()), 1e-4))


def hazard_integral(row: Row) -> Figure:
    return Figure(float(jw.hazard_integral(rectangle(row, jw.Minimal()))))


def cost_ratio(row: Row) -> Figure:
    """Ψ: minimal repair, as the paper counts it, over replacement. Both include the first sale."""
    repairs = float(row["repair_price"]) * hazard_integral(row).ours
    return Figure((1 + repairs) / (1 + renewals(row).ours))


def mean_value(row: Row) -> Figure:
    steps = tuple(round(10 * limit) for limit in numbers(row["limits"]))
    return Figure(float(jw.mean_value(rectangle(row, jw.Replace()), steps)))


def automobile_claims(age_of_claim_18: str) -> dict[str, np.ndarray]:
    """Table 2 prints that age as 0.5, but Tables 4 and 5 follow from 5.5."""
    age, usage = np.loadtxt(FOLDER / "automobile-claims.csv", delimiter=",", skiprows=1).T
    age[17] = float(age_of_claim_18)
    return {"age": age, "usage": usage}


STATISTICS: dict[str, Callable[[np.ndarray], float]] = {
    "mean": np.mean,
    "variance": partial(np.var, ddof=1),
    "least": np.min,
    "lower quartile": partial(np.quantile, q=0.25, method="weibull"),
    "median": np.median,
    "upper quartile": partial(np.quantile, q=0.75, method="weibull"),
    "greatest": np.max,
    "skewness": partial(stats.skew, bias=False),
    "kurtosis": partial(stats.kurtosis, bias=False, fisher=False),
}


def statistic(row: Row) -> Figure:
    values = automobile_claims(row["age_of_claim_18"])[row["axis"]]
    return Figure(float(STATISTICS[row["name"]](values)))


@cache
def automobile_fit(axis: str, age_of_claim_18: str) -> jw.Fit:
    """One margin; or the copula, with each margin held at its own fit."""
    claims = automobile_claims(age_of_claim_18)
    if axis in claims:
        return jw.fit(jw.Claims(age=claims[axis]), "weibull")
    margins = {name: jw.to_dict(automobile_fit(name, age_of_claim_18).lifetime) for name in claims}
    joint = {"type": "joint", **margins, "copula": {"type": "lu-bhattacharyya"}}
    return jw.fit(jw.Claims(**claims), joint)


def fit_of(row: Row) -> jw.Fit:
    return automobile_fit(row["axis"], row["age_of_claim_18"])


goodness_of_fit = cache(jw.goodness_of_fit)


def p_value(row: Row) -> Figure:
    """Its error is four standard errors of the bootstrap."""
    goodness = goodness_of_fit(fit_of(row))
    chance = goodness.tests[row["name"]].p_value
    return Figure(chance, 4 * math.sqrt(chance * (1 - chance) / goodness.replicates))


# Samatlı

CONTRACTS = {
    "": jw.Interval(3.0),
    "A": jw.Rectangle(3.0, 3.0),
    "B": jw.Either(3.0, 3.0),
    "C": jw.Triangle(4.0, 4.0),
}
DELTAS = {0.2: 0.8573, 0.5: 0.6325, 0.9: 0.2495}
"""The Lu–Bhattacharyya δ that gives each correlation, between Weibulls of shape 2."""

DYNAMIC_DEGREE = 0.991, 0.0093, -0.03
GAIN = 1.2
CUT = 10
"""Where the expectation is infinite, the column `cut` counts so many claims at most."""

NODES, FEWER_NODES = 16, 12
"""For two axes. Refining each of some 700 models would take hours, so each row states its error.
Choices under the triangle take the fewer: it is ten times slower, and they compare like errors."""


class Product(NamedTuple):
    """`sizes` are the mean lives, except that a Weibull on one axis has its scale there."""

    family: str
    sizes: Numbers
    correlation: float
    contract: str
    nodes: int

    @classmethod
    def of(cls, row: Row) -> "Product":
        correlation = float(row["correlation"] or 0)
        nodes = FEWER_NODES if row["contract"] == "C" and row["prices"] else NODES
        return cls(row["family"], numbers(row["sizes"]), correlation, row["contract"], nodes)

    def lifetime(self) -> jw.Lifetime:
        if self.family == "normal":
            margins = [jw.Normal(mean, mean / 4) for mean in self.sizes]
            return jw.Joint(*margins, jw.Gaussian(self.correlation)) if margins[1:] else margins[0]
        if len(self.sizes) == 1:
            return jw.Weibull(self.sizes[0], 2.0)
        margins = [jw.Weibull(mean / math.gamma(1.5), 2.0) for mean in self.sizes]
        return jw.Joint(*margins, jw.LuBhattacharyya(DELTAS[self.correlation]))

    def static_policies(self) -> list[str]:
        """The degrees among which the thesis chooses."""
        if len(self.sizes) == 1:
            return [f"{step / 50:g}" for step in range(25, 51)]
        return [words(pair) for pair in itertools.product((0.5, 0.8, 1), repeat=2)]

    def repair(self, policy: str) -> jw.Repair:
        if policy == "improved":
            return jw.Improved(GAIN)
        if policy.startswith("dynamic"):
            return jw.Dynamic(DYNAMIC_DEGREE, self.degree_ratios(policy))
        return jw.QuasiRenewal(numbers(policy))

    def degree_ratios(self, policy: str) -> Numbers:
        """Each axis's degree over that of the age. No policy changes it from claim to claim."""
        if policy in ("improved", "dynamic"):
            return (1.0,) * len(self.sizes)
        shares = self.sizes if policy == "dynamic-2" else numbers(policy)
        return tuple(share / shares[0] for share in shares)


class Totals(NamedTuple):
    """Under one policy, cut short if `infinite`. They give its cost at any prices."""

    claims: float
    error: float
    age_degrees: float
    infinite: bool
    explosion: float


@cache
def totals(product: Product, policy: str) -> Totals:
    axes = len(product.sizes)
    if policy[0].isdigit() and len(set(product.sizes)) < axes:
        age, usage = numbers(policy)
        if age < usage:  # the product and the contracts are symmetric
            mirror = totals(product, words((usage, age)))
            return mirror._replace(age_degrees=age * mirror.claims)
    coverage = CONTRACTS[product.contract]
    cost = jw.LinearCost(0.0, (1.0, 0.0)[:axes])
    warranty = jw.Warranty(product.lifetime(), coverage, product.repair(policy), cost)
    solve = (
        partial(converged, tolerance=1e-5) if axes == 1 else partial(jw.solve, grid=product.nodes)
    )
    result = solve(warranty)
    infinite = result.status == jw.Status.DIVERGES
    explosion = float(result.explosion_probability)
    if infinite:
        result = solve(replace(warranty, coverage=replace(coverage, max_claims=CUT)))
    return Totals(*claims_of(result)[:2], float(result.cost), infinite, explosion)


def policy_cost(row: Row, policy: str) -> float:
    product = Product.of(row)
    fixed, *per_degree = numbers(row["prices"])
    sums = totals(product, policy)
    return fixed * sums.claims + sums.age_degrees * np.dot(
        per_degree, product.degree_ratios(policy)
    )


def cheapest(row: Row, policies: list[str]) -> tuple[str, str]:
    """Among the policies of finite cost; and among all, with infinite sums cut short."""
    finite = [policy for policy in policies if not totals(Product.of(row), policy).infinite]
    cost = partial(policy_cost, row)
    return min(finite, key=cost), min(policies, key=cost)


def policy_claims(row: Row) -> Figure:
    sums = totals(Product.of(row), row["policy"])
    if sums.infinite:
        return Figure(math.inf, sums.error, cut=sums.claims)
    return Figure(sums.claims, sums.error)


def explosion(row: Row) -> Figure:
    """The errors are those that docs/methods.md states."""
    chance = totals(Product.of(row), row["policy"]).explosion
    return Figure(chance, (0.2 if row["contract"] else 0.05) * chance)


def percent_dearer(row: Row, policy: str, other: str) -> tuple[float, float]:
    """With an error that takes no credit for the part that the two solutions share."""
    ratio = policy_cost(row, policy) / policy_cost(row, other)
    both = (totals(Product.of(row), name) for name in (policy, other))
    return 100 * (ratio - 1), 100 * ratio * sum(sums.error / sums.claims for sums in both)


def excess_cost(row: Row, other_policies: tuple[str, ...] = ()) -> Figure:
    """The percentage by which the printed choice costs more than the best."""
    product, printed = Product.of(row), row["printed"]
    best, best_cut = cheapest(row, [printed, *product.static_policies(), *other_policies])
    if totals(product, printed).infinite:
        excess, error = percent_dearer(row, printed, best_cut)
        return Figure(math.inf, error, best, excess, best_cut)
    return Figure(*percent_dearer(row, printed, best), best)


def best_policy(row: Row) -> Figure:
    unequal = len(set(numbers(row["sizes"]))) > 1
    return excess_cost(row, ("improved", "dynamic", *["dynamic-2"] * unequal))


def saving(row: Row) -> Figure:
    """The percentage that a policy saves on the best static one, as the thesis would choose it."""
    product = Product.of(row)
    best, best_cut = cheapest(row, product.static_policies())
    excess, error = percent_dearer(row, row["policy"], best_cut)
    if best == best_cut:
        return Figure(-excess, error, best)
    return Figure(math.inf, error, best, -excess, best_cut)


def mean_degree(row: Row, claim: int) -> Figure:
    """Of one claim's dynamic repair, however late. Simulated, as the degree has a kink at 0."""
    lifetime, repair = Product.of(row).lifetime(), jw.Dynamic(DYNAMIC_DEGREE)
    cost = jw.CustomCost(degree_at_claim, {"number": float(claim)})
    warranty = jw.Warranty(lifetime, jw.Interval(100.0, max_claims=2), repair, cost)
    simulation = jw.simulate(warranty, items=400_000, seed=0)
    return Figure(float(simulation.cost), 4 * float(simulation.cost_error))


def degree_at_claim(claim: jw.Claim, number: float) -> jax.Array:
    return jnp.where(claim.number == number, claim.degree[0], 0.0)


# Varnosafaderani

BATHTUBS = {
    "I": (0.4, 4.0, 0.45, 2.3, 15.0, 0.35, 2.6),
    "II": (0.15, 3.0, 0.6, 2.4, 6.0, 0.5, 2.1),
}


def bathtub(row: Row, degree: float | jw.Rule) -> jw.Warranty:
    per_age, per_wear, degree_power = numbers(row["prices"])
    power = 2.0 if row["strategy"] == "I" else 1.0
    cost = jw.PowerCost(
        per_age=per_age,
        age_power=power,
        degree_power=degree_power,
        per_wear=per_wear,
        wear_power=power,
    )
    lifetime = jw.Bathtub(*BATHTUBS[row["strategy"]])
    return jw.Warranty(lifetime, jw.Interval(10.0), jw.BathtubRepair(degree), cost)


def strategy_cost(row: Row) -> Figure:
    return cost_of(converged(bathtub(row, jw.Phases(*numbers(row["degrees"]))), 1e-6))


@cache
def strategy_optimum(strategy: str, prices: str) -> Figure:
    warranty = bathtub({"strategy": strategy, "prices": prices}, jw.Phases(0.0, 0.0))
    path = "repair.degree.early" if strategy == "I" else "repair.degree"
    optimum = jw.optimize(warranty, {path: (0, 1)}, tolerance=1e-6)
    phases = optimum.warranty.repair.degree
    degrees = [phases.early] if strategy == "I" else [phases.early, phases.late]
    return cost_of(optimum)._replace(best=words(map(float, degrees)))


def least_cost(row: Row) -> Figure:
    return strategy_optimum(row["strategy"], row["prices"])


def best_phases(row: Row) -> Figure:
    """The percentage by which the printed degrees cost more than the best."""
    least = least_cost(row)
    printed = strategy_cost(row | {"degrees": row["printed"]})
    return Figure(100 * (printed.ours / least.ours - 1), best=least.best)


def constant_degree(row: Row) -> Figure:
    """The least cost with one degree for all repairs, which only a simulation can give.

    The degrees are compared on one seed, and the best is then measured on another.
    """

    def simulation(degree: float, items: int, seed: int) -> jw.Simulation:
        return jw.simulate(bathtub(row, degree), items=items, seed=seed)

    degrees = np.linspace(0, 1, 21).tolist()
    best = min(degrees, key=lambda degree: float(simulation(degree, 10_000, 0).cost))
    fresh = simulation(best, 100_000, 1)
    return Figure(float(fresh.cost), 4 * float(fresh.cost_error), words([best]))


def virtual_age(degrees: str) -> jw.Warranty:
    lifetime = jw.Joint(jw.Weibull(2.0, 1.4), jw.Weibull(1.75, 1.5), jw.GumbelBarnett(0.7))
    repair = jw.Kijima2(numbers(degrees))
    return jw.Warranty(lifetime, jw.Rectangle(5.0, 6.0), repair, jw.LinearCost(100.0, 10.0))


@cache
def virtual_age_result(degrees: str) -> jw.Result:
    return converged(virtual_age(degrees), 1e-4)


@cache
def relative_spread(degrees: str) -> Figure:
    result = virtual_age_result(degrees)
    spread = jw.distribution(virtual_age(degrees), grid=result.grid)
    ratio = float(jnp.sqrt(spread.claims_variance) / result.claims)
    return Figure(ratio, ratio * float(spread.claims_variance_error / spread.claims_variance) / 2)


# Three figures from elsewhere


def service_plan(row: Row) -> Figure:
    """Peng et al. (2024): each service takes back 0.9 of the age gained since the last one."""
    lifetime = jw.UsageRate(jw.Uniform(0.5, 1.5), (0.05, 0.0, 0.0, 0.1, 0.0, 0.0))
    plan = jw.Periodic(
        age=3.0, usage=3.0, repair=jw.Kijima1(0.9), cost=jw.LinearCost(100.0), since="service"
    )
    cover = jw.Rectangle(12.0, 12.0)
    warranty = jw.Warranty(lifetime, cover, jw.Minimal(), jw.LinearCost(300.0), plan)
    return cost_of(converged(warranty, 1e-6))


@cache
def fit_to_gaps() -> jw.Fit:
    """Kaminskiy and Krivtsov (2010): one unit, whose gaps grow."""
    ages = np.cumsum([3, 6, 11, 5, 16, 9, 19, 22, 37, 23, 31, 45])
    claims = jw.Claims(age=ages, unit=np.zeros_like(ages))
    return jw.fit(claims, "exponential", repair="quasi-renewal")


def fit_to_counts(row: Row) -> Figure:
    """Kharrat et al.: the greatest log-likelihood of Weibull renewals, where only counts are known.

    `fit` needs the failures' ages, so this climbs the likelihood that `distribution` gives.
    """
    frequencies = jnp.array([1028, 1012, 604, 279, 82, 24, 10, 1])

    def loss(logs: jax.Array) -> jax.Array:
        warranty = jw.Warranty(jw.Weibull(*jnp.exp(logs)), jw.Interval(1.0))
        chances = jw.distribution(warranty, grid=20).probabilities[: len(frequencies)]
        return -frequencies @ jnp.log(chances)

    loss_and_slope = jax.jit(jax.value_and_grad(loss))
    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, 200))
    logs = jnp.zeros(2)
    state = optimizer.init(logs)
    for _ in range(200):
        least, slope = loss_and_slope(logs)
        step, state = optimizer.update(slope, state)
        logs = optax.apply_updates(logs, step)
    return Figure(-float(least), best=words(np.exp(logs)))


FIGURES: dict[str, Callable[[Row], Figure]] = {
    "renewals": renewals,
    "minimal repairs": minimal_repairs,
    "hazard integral": hazard_integral,
    "cost ratio": cost_ratio,
    "mean-value scheme": mean_value,
    "statistic": statistic,
    "estimate": lambda row: Figure(fit_of(row).parameters[row["name"]]),
    "standard error": lambda row: Figure(fit_of(row).standard_errors[row["name"]]),
    "distance": lambda row: Figure(goodness_of_fit(fit_of(row)).tests[row["name"]].value),
    "p-value": p_value,
    "claims": policy_claims,
    "explosion": explosion,
    "best degrees": excess_cost,
    "best policy": best_policy,
    "saving": saving,
    "first degree": partial(mean_degree, claim=1),
    "second degree": partial(mean_degree, claim=2),
    "strategy cost": strategy_cost,
    "least cost": least_cost,
    "best phases": best_phases,
    "constant degree": constant_degree,
    "Kijima claims": lambda row: claims_of(virtual_age_result(row["degrees"])),
    "Kijima cost": lambda row: cost_of(virtual_age_result(row["degrees"])),
    "Kijima spread": lambda row: relative_spread(row["degrees"]),
    "service plan": service_plan,
    "fit to gaps": lambda row: Figure(fit_to_gaps().parameters[row["name"]]),
    "fit to counts": fit_to_counts,
}


# Verdicts


def finite_value(row: Row) -> float:
    return float(row.get("cut") or row["ours"])


def percent_from_print(row: Row) -> float:
    """How far we are from the printed figure, beyond its last digit and its own sampling noise."""
    ours, printed = finite_value(row), row["printed"]
    if row["figure"].startswith("best"):
        return ours
    if printed.startswith(">"):
        return 100 * max(float(printed[1:]) / ours - 1, 0)
    last_digit = 10.0 ** -len(printed.partition(".")[2])
    gap = abs(float(printed) - ours) - last_digit - 3 * float(row.get("printed_error") or 0)
    cost_left = 100 - ours  # a saving near 0 is judged by the cost that it leaves
    return 100 * max(gap, 0) / abs(cost_left if row["figure"] == "saving" else ours)


def verdict(row: Row) -> str:
    if not row["printed"]:
        return ""
    percent = percent_from_print(row)
    word = "reproduced" if percent <= 0.1 else "close" if percent <= 1 else "differs"
    return f"infinite; {word}" if row["ours"] == "inf" else word


def checks(row: Row) -> list[tuple[float, float]]:
    """The figures found without jaxwarranty, each with how far ours may lie from it.

    Five standard errors, since thousands of rows are held to it.
    """
    error = float(row.get("error") or 0)
    allowed = []
    if row.get("reference"):
        allowed.append((float(row["reference"]), max(float(row["reference_error"]), error)))
    if row.get("simulated"):
        allowed.append((float(row["simulated"]), 5 * float(row["standard_error"]) + error))
    return allowed


def agrees(row: Row) -> bool:
    return all(abs(finite_value(row) - value) <= allowed for value, allowed in checks(row))


def recomputed(row: Row) -> Row:
    def text(column: str, value: float | str | None) -> str:
        if value is None or isinstance(value, str):
            return value or ""
        return f"{value:.2g}" if column == "error" else f"{value:.8g}"

    figure = FIGURES[row["figure"]](row)._asdict()
    row = row | {column: text(column, value) for column, value in figure.items() if column in row}
    return row | {"verdict": verdict(row)}


def read(paper: str) -> list[Row]:
    with open(FOLDER / "tables" / f"{paper}.csv", newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def write(paper: str, rows: list[Row]) -> None:
    draft = FOLDER / "tables" / f"{paper}.partial"
    with open(draft, "w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, rows[0], lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
    draft.replace(draft.with_suffix(".csv"))


def tally(rows: list[Row]) -> str:
    """One table's verdicts, as tables/README.md lists them."""
    counts = Counter(word for row in rows for word in row["verdict"].split("; "))
    return " | ".join(str(counts[word] or "") for word in (*VERDICTS, "infinite"))


def describe(row: Row) -> str:
    columns = list(row)
    case = ", ".join(filter(None, (row[name] for name in columns[: columns.index("printed")])))
    ours = " ".join(filter(None, (row.get(name) for name in ("ours", "cut", "best"))))
    check = row.get("reference") or row.get("simulated", "")
    return f"{case:64} {row['printed']:>10} {ours:>22} {check:>12}  {row['verdict']}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", metavar="PAPER[:TABLE]", help=", ".join(PAPERS))
    parser.add_argument("--every", type=int, default=1, metavar="N", help="only every N-th row")
    parser.add_argument("--write", action="store_true", help="store our figures and the verdicts")
    options = parser.parse_args()
    known = {f"{paper}:{row['table']}" for paper in PAPERS for row in read(paper)}
    if unknown := set(options.tables) - known - set(PAPERS):
        parser.error(f"no table {unknown.pop()}; use {', '.join(PAPERS)}, or as in samatli:7.11")
    if options.every < 1:
        parser.error("--every must be at least 1")
    jax.config.update("jax_enable_x64", True)
    jw.keep_compiled_code()
    misses = 0
    for name in options.tables or PAPERS:
        paper, _, only = name.partition(":")
        rows = read(paper)
        for table in [only] if only else dict.fromkeys(row["table"] for row in rows):
            print(f"\n{paper + ':' + table:64} {'printed':>10} {'ours':>22} {'check':>12}")
            cases = [row for row in rows if row["table"] == table]
            for row in cases[:: options.every]:
                fresh = recomputed(row)
                holds = agrees(fresh) and (options.write or fresh["verdict"] == row["verdict"])
                misses += not holds
                print(describe(fresh) + " !" * (not holds), flush=True)
                row.update(fresh)
            print(f"{' | '.join((*VERDICTS, 'infinite'))}: {tally(cases)}")
            if options.write:
                write(paper, rows)
    sys.exit(misses > 0)


if __name__ == "__main__":
    main()

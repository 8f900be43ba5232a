"""The papers' own numerical schemes, for comparison. They give no error estimate; `solve` does.

Each returns the expected claims, works under `jit`, `vmap` and `grad`, and gives NaN for traced
parameters that are out of range.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.model.lifetimes.base import Lifetime
from jaxwarranty.model.part import Number, check_values, is_traced, is_valid, whole_number
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.calculus import gradient
from jaxwarranty.numerics.elementary import as_float, gauss_legendre
from jaxwarranty.runtime.compile_cache import safe_jit
from jaxwarranty.solvers.grid.process import Process

Steps = int | tuple[int, ...]

_MAX_ENTRIES = 2**27
_LAST_TERM = 1e-4
"""Samatlı stops her sum at the first term below this."""


def riemann_stieltjes(warranty: Warranty, steps: Steps = 100) -> jax.Array:
    """Renewals by Xie's scheme on one axis, and Iskandar's on two. Second order, if f is smooth.

    M(tᵢ) = F(tᵢ) + Σⱼ F(tᵢ − tⱼ₋½) · (M(tⱼ) − M(tⱼ₋₁)), with `steps` steps on each axis.

    >>> warranty = jw.Warranty(jw.Weibull(1.16, 2), jw.Interval(3))
    >>> round(float(riemann_stieltjes(warranty)), 3)
    2.555
    """
    _check_renewal("riemann_stieltjes", warranty)
    return _sum_over_boxes(_riemann_stieltjes, warranty, _per_axis(steps, warranty))


def mean_value(warranty: Warranty, steps: Steps = 100) -> jax.Array:
    """Renewals by the mean value theorem for integrals (MeVTI). First order, and always low.

    M(tᵢ) = Σⱼ (1 + M(tⱼ₋₁)) · P(tᵢ − tⱼ < T ≤ tᵢ − tⱼ₋₁), as in Sasongko and Susanto (2020),
    whose tables take steps of 0.1: `steps=(50, 100)` for limits of 5 and 10.
    """
    _check_renewal("mean_value", warranty)
    return _sum_over_boxes(_mean_value, warranty, _per_axis(steps, warranty))


def simpson_convolution(warranty: Warranty, steps: Steps = 60, terms: int = 30) -> jax.Array:
    """Quasi-renewals by Samatlı's scheme: Σₙ Gₙ, with Gₙ(t) = ∫ fₙ(x) Gₙ₋₁(t − x) dx by Simpson.

    Fourth order for a smooth density. The sum runs to `max_claims`, or else over `terms` terms. If
    the last of those is above 10⁻⁴, or the steps miss over 1% of the density, there is no answer:
    an error, or NaN under tracing. Like the thesis, it overlooks a rarer explosion than that.
    """
    repair = _single("simpson_convolution", warranty).repair
    compounds = repair.follows_rule and repair.renews and repair.compounds_scale
    if not (compounds and repair.rule.reads_only("number")):
        _refuse("simpson_convolution", "the replace, quasi-renewal and improved repairs")
    _check("simpson_convolution", warranty, limited=True)
    terms = whole_number("terms", terms, 1)
    limit = warranty.claim_limit
    ends = limit is not None and limit <= terms
    counts = _per_axis(steps, warranty)
    series, missed = _sum_over_boxes(_simpson, warranty, counts, limit if ends else terms)
    claims = series.sum()
    unresolved = ~(jnp.abs(missed).sum() <= 0.01 * claims)
    unfinished = (series[-1] > _LAST_TERM) & (not ends)
    if not is_traced(claims) and unresolved:
        raise InputError(
            "simpson_convolution's steps are too long for these gaps, or the density is unbounded; "
            "raise steps, lower max_claims, or use solve"
        )
    if not is_traced(claims) and unfinished:
        raise InputError(
            f"simpson_convolution's sum is still growing after {terms} terms; raise terms, or "
            "set max_claims if the gaps shrink"
        )
    return jnp.where(unresolved | unfinished, jnp.nan, claims)


def hazard_integral(warranty: Warranty, nodes: int = 200) -> jax.Array:
    """∫∫ f / S over the coverage: the figure of Baik, Murthy and Jack (2004) for minimal repair.

    On two axes this is not the expected number of claims, as one item's failures are ordered;
    `solve` gives that. On one axis it is H(age), which is. `nodes` is the Gauss rule's size.
    """
    if not _single("hazard_integral", warranty).repair.as_old or warranty.coverage.open_ended:
        _refuse("hazard_integral", "minimal repair on an interval or a rectangle")
    _check("hazard_integral", warranty)
    nodes = whole_number("nodes", nodes, 2, 4000)
    return _sum_over_boxes(_hazard_integral, warranty, (nodes, nodes))


def _refuse(name: str, scope: str) -> None:
    raise InputError(f"{name} treats only {scope}; use solve for this warranty")


def _single(name: str, warranty: Warranty) -> Warranty:
    if not isinstance(warranty, Warranty):
        _refuse(name, "a single Warranty")
    return warranty


def _check(name: str, warranty: Warranty, limited: bool = False) -> None:
    check_values(warranty)
    lifetime, coverage = warranty.lifetime, warranty.coverage
    if lifetime.traits or lifetime.axes > 2:
        _refuse(name, "one-axis and joint two-axis lifetimes with no traits")
    if not (coverage.is_box or coverage.open_ended) or coverage.renewing:
        _refuse(name, "interval, rectangle and either coverages that do not renew")
    if warranty.claim_limit is not None and not limited:
        _refuse(name, "coverage with no limit on the number of claims")


def _check_renewal(name: str, warranty: Warranty) -> None:
    if not _single(name, warranty).repair.as_new:
        _refuse(name, "the replace repair")
    _check(name, warranty)


def _per_axis(steps: Steps, warranty: Warranty) -> tuple[int, ...]:
    axes = warranty.coverage.axes
    counts = tuple(steps) if isinstance(steps, tuple | list) else (steps,) * axes
    if len(counts) != axes:
        raise InputError(f"steps must be one number, or one for each axis, not {steps!r}")
    counts = tuple(whole_number("steps", count, 2) for count in counts)
    if np.prod(counts, dtype=float) * max(counts) > _MAX_ENTRIES:
        raise InputError(f"steps={steps} needs over 1 GB of memory; take fewer, or use solve")
    return counts


class _Box(NamedTuple):
    """A box from the origin, over some of the lifetime's axes."""

    lifetime: Lifetime
    axes: tuple[int, ...]
    limits: tuple[Number, ...]
    steps: tuple[int, ...]

    def grid(self, offset: float = 0.0) -> list[jax.Array]:
        """Coordinates, as a column and a row, of every node moved on by `offset` steps."""
        nodes = [
            limit * as_float((np.arange(n + 1) + offset) / n)
            for limit, n in zip(self.limits, self.steps, strict=True)
        ]
        return [jnp.reshape(x, shape) for x, shape in zip(nodes, [(-1, 1), (1, -1)], strict=False)]


@partial(safe_jit, static_argnums=(0, 2, 3))
def _sum_over_boxes(
    scheme: Callable[..., jax.Array], warranty: Warranty, steps: tuple[int, ...], terms: int = 0
) -> jax.Array:
    coverage, lifetime = warranty.coverage, warranty.lifetime
    limits = [vars(coverage)[name] for name in ("age", "usage")[: coverage.axes]]

    def over(*axes: int) -> jax.Array:
        margin = lifetime.margin(axes[0]) if len(axes) == 1 else lifetime
        box = _Box(margin, axes, tuple(limits[i] for i in axes), tuple(steps[i] for i in axes))
        return scheme(box, warranty, terms) if terms else scheme(box)

    total = over(*range(coverage.axes))
    if coverage.open_ended:
        total = over(0) + over(1) - total
    return jnp.where(is_valid(warranty), total, jnp.nan)


def _lags(size: int) -> np.ndarray:
    return np.subtract.outer(np.arange(size), np.arange(size))


def _deconvolve(result: jax.Array, kernel: jax.Array) -> jax.Array:
    """The array whose convolution with `kernel` is `result`, found one row at a time."""
    lags = _lags(kernel.shape[1])
    blocks = jnp.where(lags >= 0, kernel[:, lags], 0.0)

    def next_row(earlier: jax.Array, wanted: jax.Array) -> tuple[jax.Array, jax.Array]:
        known = jnp.einsum("kab,kb->a", blocks[1:], earlier, precision="highest")
        row = jax.scipy.linalg.solve_triangular(blocks[0], wanted - known, lower=True)
        return jnp.concatenate([row[None], earlier[:-1]]), row

    return jax.lax.scan(next_row, jnp.zeros_like(result[1:]), result)[1]


def _riemann_stieltjes(box: _Box) -> jax.Array:
    cells = tuple(slice(n) for n in box.steps)
    at_ends, at_middles = (box.lifetime.cdf(*box.grid(offset))[cells] for offset in (1.0, 0.5))
    return _deconvolve(at_ends, 1 - at_middles).sum()


def _mean_value(box: _Box) -> jax.Array:
    cdf = cells = box.lifetime.cdf(*box.grid())
    for axis in range(len(box.axes)):
        cells = jnp.diff(cells, axis=axis, prepend=0.0)
    return _deconvolve(cdf, (-cells).at[0, 0].add(1.0))[-1, -1]


def _simpson_weights(steps: int) -> np.ndarray:
    """Row i integrates over i unit steps; an odd number ends with the three-eighths rule."""
    weights = np.zeros((steps + 1, steps + 1))
    weights[1, :2] = 0.5
    for count in range(2, steps + 1):
        even = count - 3 * (count % 2)
        for shift, weight in enumerate((1 / 3, 4 / 3, 1 / 3)):
            weights[count, shift : even + shift : 2] += weight
        if count % 2:
            weights[count, even : count + 1] += (3 / 8, 9 / 8, 9 / 8, 3 / 8)
    return weights


def _simpson(box: _Box, warranty: Warranty, terms: int) -> jax.Array:
    """Two rows: each term of the sum, and its error from the mass that the rule misses."""
    weights = [
        as_float(_simpson_weights(n)) * x / n for n, x in zip(box.steps, box.limits, strict=True)
    ]
    down, across = (*weights, jnp.ones((1, 1)))[:2]
    row_lags, column_lags = (np.maximum(_lags(len(rule)), 0) for rule in (down, across))
    by_lag = jnp.tril(jnp.take_along_axis(across, column_lags, axis=1))
    # Just inside the axes, where a copula's density has no value.
    nodes = [jnp.maximum(x, edge) for x, edge in zip(box.grid(), box.grid(1e-9), strict=True)]

    def term(state: tuple[jax.Array, jax.Array], number: jax.Array) -> tuple[Any, jax.Array]:
        earlier, scales = state
        density = box.lifetime.density(*(x / s for x, s in zip(nodes, scales, strict=True)))
        density /= scales.prod()
        shifted = down[:, :, None] * earlier[row_lags]
        latest = jnp.einsum(
            "kjl,ikl->ij", by_lag * density[:, column_lags], shifted, precision="highest"
        )
        mass = box.lifetime.cdf(*(x / s for x, s in zip(box.limits, scales, strict=True)))
        missed = (jnp.sum(down[-1][:, None] * density * across[-1]) - mass) * earlier[-1, -1]
        # Once a term is negligible the sum has ended, however short the later gaps.
        goes_on = jnp.abs(latest[-1, -1]) > 1e-10
        degrees = as_float(Process(warranty).degree_of(number))[np.array(box.axes)]
        state = jnp.where(goes_on, latest, 0.0), jnp.where(goes_on, scales * degrees, scales)
        return state, jnp.stack([latest[-1, -1], missed])

    first = jnp.ones((len(down), len(across))), jnp.ones(len(box.axes))
    return jax.lax.scan(term, first, jnp.arange(1, terms + 1))[1].T


def _hazard_integral(box: _Box) -> jax.Array:
    """f / S = H₁H₂ − H₁₂, of which the second term integrates exactly."""
    lifetime, limits = box.lifetime, box.limits
    if len(limits) == 1:
        return -lifetime.log_survival(*limits)
    hazard: Callable[..., jax.Array] = lifetime._total_hazard
    if form := lifetime.copula_form:
        margins, copula = form
        # The integral is the same on the margins' hazard scale, where the integrand is bounded.
        hazard = copula.joint_hazard
        limits = tuple(m.cumulative_hazard(x) for m, x in zip(margins, limits, strict=True))
    (age, usage), (x, rule) = limits, gauss_legendre(box.steps[0])
    shares, weights = as_float(x**4), as_float(4 * x**3 * rule)
    by_age, by_usage = gradient(hazard, age * shares[:, None], usage * shares[None, :])
    product = age * usage * jnp.sum(weights[:, None] * by_age * by_usage * weights[None, :])
    return as_float(product - hazard(age, usage) + hazard(age, 0 * usage) + hazard(0 * age, usage))

"""Which parts get a model of their own, and which columns may tell units apart."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxwarranty.fitting.claims import Claims, levels
from jaxwarranty.fitting.component import POOL, UNNAMED
from jaxwarranty.fitting.covariates import covariate, covariate_keys
from jaxwarranty.fitting.rows import Rows

FEWEST_ALONE, FEWEST_IF_COSTLY, COSTLY_SHARE = 15, 5, 0.05
"""A part needs so many claims for a model of its own, or fewer if it has this share of the cost.
They are judgements: 15 claims tell a Weibull shape to about a quarter."""
MOST_PARTS = 12
"""The costliest. Each adds to the time that an analysis takes."""
MOST_GROUPS, MOST_BATCHES = 6, 200
"""A column with more values than the first is shrunk as batches; than the second, left out."""
_NUMERIC_BINS = 5
_COHORTS = "build_month", "ship_month", "sale_month"
"""They say nearly the same, so only the first that the file has is tried."""


class Column(NamedTuple):
    """A column as classes of units. `kind` is the effect that `fit` would give it."""

    name: str
    kind: str
    labels: list[str]
    codes: np.ndarray


def pooled(claims: Claims) -> tuple[Claims, dict[str, tuple[str, ...]]]:
    """The claims with rare parts renamed to their pool, and the parts that each name stands for."""
    failed = claims.column("failed") & (claims.column("count") > 0)
    found, codes = levels(claims.column("component")[failed])
    if not any(found):
        return claims, {"": ()}
    names, count = np.array([name or UNNAMED for name in found], object), claims.column("count")
    counts = np.bincount(codes, count[failed])
    costs = np.bincount(codes, np.nan_to_num(claims.column("amount") * count)[failed])
    costs = costs if costs.sum() > 0 else counts
    costly = (costs >= COSTLY_SHARE * costs.sum()) & (counts >= FEWEST_IF_COSTLY)
    ranked = np.argsort(-costs, kind="stable")
    alone = ranked[((counts >= FEWEST_ALONE) | costly)[ranked]][:MOST_PARTS]
    labels = np.full(names.size, POOL, object)
    labels[alone] = names[alone]
    if (labels == POOL).sum() == 1:
        labels = names
    members = {label: tuple(names[labels == label]) for label in sorted(set(labels))}
    if (labels == names).all():
        return claims, members
    component = claims.column("component").copy()
    component[failed] = labels[codes]
    return replace(claims, component=component), members


def columns_of(units: Rows) -> tuple[list[Column], list[str]]:
    """The columns worth trying, with a code for each of `units`; and notes on the others."""
    keys, columns, notes = covariate_keys(units.claims), [], []
    dated = False
    for key in keys:
        if key in _COHORTS and dated:
            continue
        values = covariate(units.claims, key)[units.row]
        column = _numbers(key, values) if values.dtype.kind == "f" else _names(key, values)
        if len(column.labels) > MOST_BATCHES:
            notes.append(f"{key} has over {MOST_BATCHES} values, so it is left out of the model.")
        elif len(column.labels) > 1:
            columns.append(column)
            dated |= key in _COHORTS
    return columns, notes


def _names(key: str, values: np.ndarray) -> Column:
    labels, codes = levels(values)
    kind = "batches" if key in _COHORTS or len(labels) > MOST_GROUPS else "groups"
    return Column(key, kind, labels, codes)


def _numbers(key: str, values: np.ndarray) -> Column:
    distinct, codes = np.unique(values, return_inverse=True)
    if distinct.size <= MOST_GROUPS:
        return Column(key, "groups", [f"{x:g}" for x in distinct], codes)
    edges = np.unique(np.nanquantile(values, np.arange(_NUMERIC_BINS) / _NUMERIC_BINS))
    codes = np.searchsorted(edges, np.nan_to_num(values, nan=np.nanmedian(values)), "right") - 1
    return Column(key, "numeric", [f"from {x:g}" for x in edges], codes)

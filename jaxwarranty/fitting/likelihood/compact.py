"""The rows at their most compact: equal units as one, and like units at a few nodes."""

import numpy as np

from jaxwarranty.fitting.claims import refuse
from jaxwarranty.fitting.rows import Rows

NO_PART, ANY_PART = -1, -2
"""In `Rows.part`, which otherwise numbers the component that failed."""


def with_conditions(rows: Rows) -> Rows:
    """Dividing by the chance of being in the data at all, as units of negative weight.

    That chance is S(entry) for late entry, and S(entry) − S(truncation) for right truncation.
    """
    bound = np.where(rows.first, rows.truncation, np.nan)
    truncated = np.isfinite(bound)
    late = truncated | (rows.entry > 0)
    if not late.any():
        return rows
    # A truncated survivor is in the data only because it fails by the bound.
    doomed = truncated & ~rows.failed
    demand = "a survivor's truncation must lie beyond its age"
    refuse(doomed & (bound <= rows.age), demand, bound, rows.row)
    chosen = rows.take(late)
    conditions = chosen._replace(
        age=chosen.entry,
        upper=np.where(truncated, bound, np.nan)[late],
        failed=truncated[late],
        part=np.where(truncated[late], ANY_PART, NO_PART),
        usage=np.full(chosen.age.size, np.nan),
        weight=-chosen.weight,
    )
    return rows._replace(
        failed=rows.failed | doomed,
        upper=np.where(doomed, bound, rows.upper),
        part=np.where(doomed, ANY_PART, rows.part),
    ).joined(conditions)


def groups_by(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One row of each group of equal rows, in sorted order; and each row's group."""
    keys = [np.where(x == x, x, -np.inf) if x.dtype.kind == "f" else x for x in columns]
    keys = [key for key in keys if (key != key[:1]).any()] or keys[:1]
    order = np.lexsort(keys)
    starts = np.zeros(order.size, bool)
    for key in keys:
        ordered = key[order]
        starts[1:] |= ordered[1:] != ordered[:-1]
    starts[:1] = True
    group = np.empty(order.size, int)
    group[order] = np.cumsum(starts) - 1
    return order[starts], group


def collapsed(rows: Rows) -> Rows:
    """Equal one-row units as one."""
    alone = rows.first & rows.last
    if not alone.any():
        return rows
    single = rows.take(alone)
    columns = [
        x for name, x in single.columns.items() if name not in ("row", "unit", "weight", "entry")
    ]
    kept, group = groups_by(*(x for column in columns for x in np.atleast_2d(column.T)))
    merged = single.take(kept)._replace(weight=np.bincount(group, single.weight))
    return merged.take(merged.weight != 0).joined(rows.take(~alone))


def binned(rows: Rows, most: int, numeric: tuple[int, ...] = (), failures: bool = True) -> Rows:
    """One-row units that tell no usage, moved onto at most about `most` / 2 ages.

    Their terms are smooth in the age, so each narrow bin's two Gauss nodes keep the sum to about
    1e-8. The time `since` a unit's row and the `numeric` columns of its covariates are smoother
    still, and get an eighth of the nodes. Without `failures`, only survivors are moved.
    """
    plain = rows.first & rows.last & ~(rows.has_usage | rows.has_interval | rows.has_services)
    pieces = []
    for failed, sign in ((True, 1), (False, 1), (False, -1)):
        alike = plain & (rows.failed == failed) & (rows.weight * sign > 0)
        if alike.sum() <= most or (failed and not failures):
            continue
        piece = whole = rows.take(alike)
        piece = _on_nodes(piece, "age", most // 8)
        if "since" in rows.columns:
            piece = _on_nodes(piece, "since", max(most // 64, 4))
        for column in numeric:
            piece = _on_nodes(piece, column, min(max(most // 64, 4), 16))
        if piece.age.size < whole.age.size:
            pieces.append((alike, piece))
    if not pieces:
        return rows
    replaced = np.any([alike for alike, _ in pieces], axis=0)
    return rows.take(~replaced).joined(*(piece for _, piece in pieces))


def _on_nodes(rows: Rows, column: str | int, bins: int) -> Rows:
    """Each unit shared between its bin's two nodes, in the shares that keep its value."""
    is_time = isinstance(column, str)
    values = rows.columns[column] if isinstance(column, str) else rows.covariates[:, column]
    movable = np.isfinite(values) & ((values > 0) | (not is_time))
    if np.unique(values[movable]).size <= 4 * bins:
        return rows
    x = np.log(values[movable]) if is_time else values[movable]
    size = abs(rows.weight[movable])
    shares = np.linspace(0, 1, bins + 1)
    edges = np.union1d(np.quantile(x, shares), x.min() + shares * np.ptp(x))
    index = np.unique(np.searchsorted(edges[1:-1], x), return_inverse=True)[1]
    total = np.bincount(index, size)
    mean = np.bincount(index, size * x) / total
    second, third = (np.bincount(index, size * (x - mean[index]) ** k) / total for k in (2, 3))
    low, high = (node[index] for node in two_nodes(mean, second, third)[:2])
    upper_share = np.where(high > low, (x - low) / np.where(high > low, high - low, 1), 0.0)
    twice = rows.take(np.tile(np.flatnonzero(movable), 2))
    nodes = np.concatenate([low, high])
    if isinstance(column, str):
        changed = {column: np.exp(nodes)}
    else:
        changed = {"covariates": twice.covariates.copy()}
        changed["covariates"][:, column] = nodes
    weight = twice.weight * np.concatenate([1 - upper_share, upper_share])
    twice = twice._replace(weight=weight, unit=np.arange(weight.size), **changed)
    return collapsed(rows.take(~movable).joined(twice))


def two_nodes(mean: np.ndarray, second: np.ndarray, third: np.ndarray) -> tuple[np.ndarray, ...]:
    """The Gauss rule with this mean and central moments: both nodes, and the lower's share."""
    xp = mean.__array_namespace__()
    spread = second > 1e-12 * mean**2 + 1e-300  # less is rounding
    lean = xp.where(spread, third / xp.where(spread, 2 * second, 1), 0.0)
    half = xp.sqrt(xp.where(spread, second, 0.0) + lean**2)
    share = xp.where(spread, (1 + lean / xp.where(spread, half, 1)) / 2, 1.0)
    return mean + lean - half, mean + lean + half, share


def sampled(rows: Rows, stratum: np.ndarray, most: np.ndarray | int) -> Rows:
    """At most `most` (one number, or one a stratum) units of each, weighted to stand for all."""
    count = rows.weight[rows.first]
    weight = count.copy()
    sizes = np.bincount(stratum, minlength=np.size(most))
    draws = np.broadcast_to(most, sizes.shape)
    for label in np.flatnonzero(sizes > draws):
        members = np.flatnonzero(stratum == label)
        running = np.cumsum(abs(count[members]))
        step = running[-1] / draws[label]
        picks = members[np.searchsorted(running, (np.arange(draws[label]) + 0.5) * step)]
        weight[members] = 0.0
        np.add.at(weight, picks, step * np.sign(count[picks]))
    weight = rows.spread(weight)
    return rows._replace(weight=weight).take(weight != 0)

"""Which factors of groups the data can tell, and what else the columns leave in doubt."""

from collections.abc import Sequence

import numpy as np

from jaxwarranty.errors import InputError, Remark
from jaxwarranty.fitting.component import Component
from jaxwarranty.fitting.covariates import Design, is_numeric
from jaxwarranty.fitting.likelihood.observation import Observation

FEWEST_IN_REFERENCE = 5
"""With fewer claims than this, the largest group makes a poor measure for the others."""

_SHAPING = ("shape", "sigma", "exponent")
"""Numbers that cannot take up a factor that all groups have in common."""


def design_for(components: Sequence[Component], seen: Observation) -> Design:
    """Also gives the rows their `covariates`."""
    effects = [c.model.lifetime.effects_by_column.items() for c in components]
    wanted = [(key, is_numeric(effect)) for own in effects for key, effect in own]
    design = Design(seen.rows.claims, wanted)
    seen.rows = rows = seen.rows._replace(covariates=design.matrix[seen.rows.row])
    for (key, numeric), column in design.columns.items():
        if numeric and (unknown := rows.items(rows.first & np.isnan(rows.covariates[:, column]))):
            seen.warnings.append(
                Remark(
                    "unknown-level",
                    f"Units with no {key} are fitted at its centre: {unknown:,}.",
                    column=key,
                    count=unknown,
                )
            )
    return design


def with_references(
    components: Sequence[Component], design: Design, seen: Observation
) -> tuple[list[Component], list[str]]:
    """The components with one factor of each group held, and the paths of the factors of levels
    that have units but no claim. The held level is the largest, unless it has hardly any claims."""
    rows, result, unclaimed = seen.rows, [], []
    units, claims = rows.take(rows.first), rows.take(rows.failed)
    for part, component in enumerate(components):
        held = []
        for key, effect in component.model.lifetime.effects_by_column.items():
            labelled, column = component.effect_paths[key], design.columns[key, is_numeric(effect)]
            if is_numeric(effect):
                if labelled.coefficient in component.paths and not np.nanstd(
                    units.covariates[:, column]
                ):
                    raise InputError(
                        f"every unit has the same {key}, so its effect cannot be fitted"
                    )
                continue
            names, level = effect.labels, effect.codes(design.levels[column])
            sizes, counts = (
                np.bincount(
                    level[own.covariates[:, column].astype(int)] + 1, own.weight, len(names) + 1
                )
                for own in (units, claims.take(claims.part == part))
            )
            if sizes[0]:
                seen.warnings.append(
                    Remark(
                        "unknown-level",
                        f"Units whose {key} is not among the levels count as average: "
                        f"{sizes[0]:,.0f}.",
                        column=key,
                        count=sizes[0],
                    )
                )
            paths, sizes, counts = list(labelled.factors), sizes[1:], counts[1:]
            if hasattr(labelled, "spread") or paths[0] not in component.paths:
                continue
            held += [paths[index] for index in np.flatnonzero(sizes == 0)]
            if any(
                p.startswith("lifetime") and not p.endswith(_SHAPING) for p in component.core_paths
            ):
                largest = sizes.argmax()
                held.append(
                    paths[largest if counts[largest] >= FEWEST_IN_REFERENCE else counts.argmax()]
                )
            if (empty := np.flatnonzero((sizes > 0) & (counts == 0))).size:
                unclaimed += [component.prefix + paths[index] for index in empty]
                seen.warnings.append(
                    Remark(
                        "level-without-claims",
                        f"No claim{f' on {component.name}' * bool(component.name)} has the {key} "
                        f"{', '.join(repr(names[index]) for index in empty)}. Each such group is "
                        "credited with half a claim; batches would shrink it toward the fleet "
                        "instead.",
                        column=key,
                        part=component.name or None,
                    )
                )
        result.append(component.holding({path: component.numbers[path] for path in held}))
    return result, unclaimed

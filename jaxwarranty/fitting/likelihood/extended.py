"""The file of an extended cover, which may show nothing of the cover before it."""

from dataclasses import replace

import numpy as np

from jaxwarranty.errors import InputError, Remark
from jaxwarranty.fitting.component import Component
from jaxwarranty.fitting.likelihood.kernels import share_used
from jaxwarranty.fitting.rows import Rows
from jaxwarranty.model.coverage import Coverage


def shows_base(base: Coverage, age: np.ndarray, usage: np.ndarray) -> bool:
    """Whether any of these failures surely lies inside the base cover. A usage may be NaN."""
    known = (age > 0) & (~np.isnan(usage) | (base.axes == 1))
    return bool((share_used(base, age[known], np.nan_to_num(usage[known])) < 1 - 1e-9).any())


def as_recorded(component: Component, rows: Rows) -> tuple[Component, list[str], list[str]]:
    """The component, whose coverage keeps its `after` only if the file starts there; notes;
    warnings. `rows` are the failures under that coverage."""
    coverage, lifetime, repair = (
        component.coverage,
        component.model.lifetime,
        component.model.repair,
    )
    if coverage is None or (base := coverage.after) is None:
        return component, [], []
    if shows_base(base, np.fmax(rows.age, rows.upper), rows.usage):
        whole = replace(coverage, after=None, max_claims=None)
        note = "The file has failures inside the base cover, so it is taken to have all of them"
        note += ", and those beyond max_claims." if coverage.max_claims else "."
        return replace(component, coverage=whole), [note], []
    if component.is_joint or base.axes > lifetime.axes or base.renewing or base.max_claims:
        raise InputError(
            "the file has no failures inside the base cover, and a fit can start where that ends "
            "only for a cover of fixed length, under a one-axis or usage-rate lifetime with its "
            "axes; add the base cover's claims to the file"
        )
    note = "The file has no failures inside the base cover, so units are watched from its end."
    unseen = Remark(
        "base-cover-unseen",
        "The fit takes the repairs under the base cover, which the file does not show, as minimal. "
        "If they were more thorough, the fitted life is too long: add those claims to the file.",
    )
    return component, [note], [unseen] * (repair is None or not repair.as_old)

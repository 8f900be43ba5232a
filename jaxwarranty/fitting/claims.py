"""Field data in the one form that every estimator takes."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Claims:
    """Failures and survivors, one array entry a row.

    Attributes:
        age: age at the failure, or at the end of observation for a survivor. For a failure
            known only to an interval, the interval's start (0 for left censoring).
        failed: True for a failure. Left out, every row is one.
        usage: usage at that age; NaN where it is unknown.
        count: how many items the row stands for. Left out, one.
        age_upper: the end of a failure's interval (age, age_upper]; NaN where the age is exact.
        entry: the age at which the item came under observation (late entry).
        unit: an integer id of the item. Rows of one unit are its successive failures, in ages
            since its sale, and at most one survivor row that closes its observation.
        notes: what was read as what, and every rule that was applied to the rows.
    """

    age: np.ndarray
    failed: np.ndarray | None = None
    usage: np.ndarray | None = None
    count: np.ndarray | None = None
    age_upper: np.ndarray | None = None
    entry: np.ndarray | None = None
    unit: np.ndarray | None = None
    notes: tuple[str, ...] = ()

"""What `solve` returns."""

import enum


class Status(enum.IntEnum):
    """Whether a result can be trusted. Compiled code holds it as an integer array."""

    CONVERGED = 0
    INACCURATE = 1
    DIVERGES = 2
    INVALID = 3

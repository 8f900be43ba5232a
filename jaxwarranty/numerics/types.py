"""The types of the numbers that formulas take."""

from collections.abc import Sequence
from typing import TypeAlias

import jax
import numpy as np

Array: TypeAlias = jax.Array | np.ndarray
"""On the host, on a device, or traced."""

Number: TypeAlias = jax.Array | np.ndarray | float
"""A float, or an array or tracer that stands for one."""

Numbers: TypeAlias = "Number | Sequence[Numbers]"
"""Anything that stacks into one array."""

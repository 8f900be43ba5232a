"""The types of the numbers that formulas take."""

from typing import Any, TypeAlias

Number: TypeAlias = Any
"""A float, or an array or tracer that stands for one."""

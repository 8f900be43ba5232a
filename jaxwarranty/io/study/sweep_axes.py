"""The `[sweep]` table of a study."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.io.study.study import Study
from jaxwarranty.model.tables import check_keys

_MOST_VALUES = 10**7
_EXAMPLE = "{ start = 0, stop = 1, count = 11 }"


def sweep_axes(study: Study) -> dict[str, Any]:
    """The values of each path, with ranges written out."""
    if not (table := study.by_path("sweep")):
        raise InputError(f'add a [sweep] table, with lines such as "repair.degree" = {_EXAMPLE}')
    return {path: _values(f"sweep.{path}", values) for path, values in table.items()}


def _values(where: str, values: Any) -> Any:
    if isinstance(values, list):
        return values
    if not isinstance(values, Mapping) or not {"start", "stop", "count"} & set(values):
        raise InputError(f"{where} must be a list of numbers, or a range such as {_EXAMPLE}")
    if "step" in values:
        raise InputError(f"{where} takes a count in place of a step, as in {_EXAMPLE}")
    check_keys(values, ["start", "stop", "count", "spacing"], where)
    start, stop, count = (_number(values, key, where) for key in ("start", "stop", "count"))
    if count % 1 or not (1 if start == stop else 2) <= count <= _MOST_VALUES:
        raise InputError(
            f"{where}.count must be a whole number from 2 to {_MOST_VALUES:,}, not {count:g}"
        )
    spacing = values.get("spacing", "linear")
    if spacing not in ("linear", "log"):
        raise InputError(f'{where}.spacing must be "linear" or "log", not {spacing!r}')
    if spacing == "log" and min(start, stop) <= 0:
        raise InputError(f"{where} has log spacing, so its start and stop must be above 0")
    found = (np.geomspace if spacing == "log" else np.linspace)(start, stop, int(count))
    if count <= 100_000:  # 0.3, and not 0.30000000000000004
        found[1:-1] = [float(f"{value:.15g}") for value in found[1:-1]]
    return found


def _number(table: Mapping[str, Any], key: str, where: str) -> float:
    if key not in table:
        raise InputError(f"{where}.{key} is missing; write a range as {_EXAMPLE}")
    value = table[key]
    if type(value) not in (int, float) or not abs(value) < 1e300:
        raise InputError(f"{where}.{key} must be a finite number, not {value!r}")
    return float(value)

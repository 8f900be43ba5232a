"""A study's `[goal]` table."""

from collections.abc import Iterator, Mapping
from typing import Any

from jaxwarranty.errors import InputError
from jaxwarranty.io.study.study import Study, naming


def goal_of(study: Study) -> dict[str, Any]:
    """The keywords of `optimize` that the table stands for; none without it."""
    keys = ["minimize", "maximize", "at_least", "at_most", "long_run", "level"]
    table = study.settings("goal", keys)
    if not table:
        return {}
    with naming(study.path):
        if "minimize" in table and "maximize" in table:
            raise InputError("[goal] has both minimize and maximize; keep one")
        key = "maximize" if "maximize" in table else "minimize"
        aim = table.get(key, "cost")
        weights = {aim.strip(): 1} if isinstance(aim, str) else aim
        objective = _numbers(study, weights, key, '"cost", or { cost = 1, cost_sd = 2 }')
        lows, highs = (
            _numbers(study, table.get(side, {}), side, "{ claims = 2 }")
            for side in ("at_least", "at_most")
        )
    constraints = {name: (lows.get(name), highs.get(name)) for name in lows | highs}
    plain = next(iter(objective)) if list(objective.values()) == [1] else objective
    return {
        "objective": plain,
        "maximize": key == "maximize",
        "constraints": constraints,
        "long_run": table.get("long_run", False),
    } | ({"level": table["level"]} if "level" in table else {})


def _numbers(study: Study, table: Any, key: str, example: str) -> dict[str, float]:
    found = dict(_flattened(table)) if isinstance(table, Mapping) else {"": table}
    if "" in found or any(type(value) not in (int, float) for value in found.values()):
        raise InputError(f"goal.{key} must be written as in {key} = {example}, not {table!r}")
    return {study.as_spelt(name): value for name, value in found.items()}


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value

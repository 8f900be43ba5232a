"""A study's `[policy]` table."""

import re
from typing import Any

from jaxwarranty.io.claims.names import time_unit
from jaxwarranty.io.study.study import Study


def policy_settings(study: Study) -> tuple[dict[str, Any], int | None]:
    """The keywords for `best_policy`, and the steps of its look-up table."""
    known = ["degrees", "service_degrees", "by", "may_replace", "steps"]
    # A study that describes a fleet's unit has the repairs that were seen, not all those on offer.
    settings = {"may_replace": bool(study.describes)} | study.settings("policy", known)
    return settings, settings.pop("steps", None)


def units_of(study: Study) -> tuple[str | None, str | None]:
    """The units of age and of usage, as far as `[data]` tells them."""
    data = study.tables.get("data", {})
    age = time_unit(str(data.get("age_unit") or data.get("age")))
    distance = re.search(r"(?<![a-z])(km|miles)(?![a-z])", usage := str(data.get("usage")).lower())
    in_multiples = re.search(r"000|thousand", usage)
    return age, distance[1] if distance and not in_multiples else None

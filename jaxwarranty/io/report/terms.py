"""A warranty's services, repair time and terms of payment, in plain words."""

import numpy as np

from jaxwarranty.io import words
from jaxwarranty.model.maintenance import AfterFailures, AtAges, Maintenance
from jaxwarranty.model.warranty import Warranty

_MOST_AGES = 12


def schedule_words(maintenance: Maintenance, age: str = "age", usage: str = "usage") -> str:
    """When a service falls due. `age` and `usage` name the axes.

    >>> schedule_words(jw.Periodic(age=4 / 3, usage=15000), "age (years)")
    'after every 1.334 of age (years) or 15,000 of usage, whichever comes first'
    """
    if isinstance(maintenance, AtAges):
        ages = [words.amount(x) for x in np.sort(np.array(maintenance.ages, ndmin=1))]
        return f"at {age} {words.listed(ages, _MOST_AGES)}"
    if isinstance(maintenance, AfterFailures):
        if maintenance.numbers is None:
            return f"after every {maintenance.every} failures"
        return f"after failure {words.listed([*map(str, maintenance.numbers)], _MOST_AGES)}"
    waits = [
        f"{words.amount(words.rounded_up(float(wait)))} of {name}"
        for field, name in (("age", age), ("usage", usage))
        if (wait := vars(maintenance).get(field)) is not None
    ]
    if not waits:
        return f"by the {words.model_name(maintenance)} schedule"
    since = " since the last renewal" * maintenance.restarts
    return f"after every {' or '.join(waits)}{since}{', whichever comes first' * (len(waits) > 1)}"


def service_words(maintenance: Maintenance, age: str = "age", usage: str = "usage") -> str:
    """When a service falls due, and what it does."""
    effect = "inspect only" if maintenance.repair.as_old else words.short_repair(maintenance.repair)
    if maintenance.spans_failures:
        effect = effect.replace("since the last repair", "since the last service")
    return f"{schedule_words(maintenance, age, usage)}; at each service, {effect}"


def model_words(warranty: Warranty, age: str, usage: str) -> str:
    """The type of each part, and the terms that a reader would not take for granted."""
    parts = {"Lifetime": warranty.lifetime, "Repair": warranty.repair, "Cost": warranty.cost}
    said = [f"{name}: {words.model_name(part)}" for name, part in parts.items()]
    if (deductible := warranty.cost.deductible) is not None:
        said.append(
            f"The customer pays the first {words.amount(deductible)} of each claim; a failure "
            "that costs less still counts as a claim"
        )
    if (cap := warranty.cost.cap) is not None:
        said.append(f"At most {words.amount(cap)} is paid for a claim")
    if warranty.maintenance is not None:
        said.append(f"Services: {service_words(warranty.maintenance, age, usage)}")
    if (wait := warranty.repair_time) is not None:
        said.append(
            f"A repair takes {words.amount(wait.mean, 3)}{' on average' * bool(wait.law)}, in the "
            f"unit of {age}, while the item stands still and the cover runs on"
        )
    return ". ".join(said) + "."

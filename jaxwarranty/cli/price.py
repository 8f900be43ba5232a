"""The command that prices a cover."""

import math
from collections.abc import Mapping
from typing import Any

from jaxwarranty.cli.common import (
    figure,
    finish,
    listed_numbers,
    opened,
    print_json,
    print_remarks,
    print_table,
    working,
)
from jaxwarranty.cli.flags.price import PriceFlags
from jaxwarranty.cli.results import print_subject, subject_keys
from jaxwarranty.decisions.price.price import Price
from jaxwarranty.decisions.price.price import price as price_of
from jaxwarranty.io.files import check_text_names, check_writable, write_columns

_OPTIONS = ["margin", "risk", "contracts", "period", "seed"]


def price(given: PriceFlags) -> None:
    check_writable(given.csv)
    check_text_names(given.csv)
    customer: dict[str, Any] = {name: getattr(given, name) for name in ("age", "usage", "rate")}
    customer["claims"] = listed_numbers(given.claims, "claims")
    flags = _stated({name: getattr(given, name) for name in _OPTIONS})
    flags |= _stated({"customer": _stated(customer) or None})
    with opened(given.path, given.device, 64) as study, working("Pricing"):
        options = study.settings("price", [*_OPTIONS, "customer"]) | flags
        found = price_of(study.warranty, uncertainty=study.uncertainty, **options)
    if given.csv:
        write_columns(given.csv, found.table())
    notes, warnings = [*study.notes, *found.notes], [*study.warnings, *found.warnings]
    warnings = list(dict.fromkeys(warnings))
    if given.json:
        keys = {k: v for k, v in vars(found).items() if k not in ("ends", "period_costs", "shares")}
        keys |= subject_keys(study)
        print_json(keys | {"periods": found.table(), "notes": notes, "warnings": warnings})
    else:
        print_subject(study)
        _print(found)
        print_remarks(notes, warnings)
    finish(found.status, found.message)


def _stated(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _share(value: float) -> str:
    return f"{value:.1%}" if math.isfinite(value) else "–"


def _print(found: Price) -> None:
    book = "one contract" if found.contracts == 1 else f"{found.contracts:,} contracts"
    rows = [
        ("price", figure(found.price), figure(found.price_error, 2)),
        ("expected cost", figure(found.cost), figure(found.cost_error, 2)),
        ("expected claims", figure(found.claims, 4), ""),
        ("margin", _share(found.margin), ""),
        (f"chance of a loss on {book}", _share(found.risk), ""),
    ]
    print_table(f"A contract ({found.status.name.lower()})", ("", "", "numerical error"), rows)
    if found.cost_interval:
        low, high = (figure(end, 4) for end in found.cost_interval)
        print(f"Given the fit's uncertainty, the cost lies between {low} and {high} (95%).\n")
    periods = [
        (figure(end, 4), figure(cost, 4), _share(share), figure(earned, 4), figure(unearned, 4))
        for _, end, cost, share, earned, unearned in zip(*found.table().values(), strict=True)
    ]
    header = "period's end", "cost", "share", "premium earned", "still unearned"
    print_table("Earning the premium", header, periods)

"""The command that finds covers of equal cost."""

import math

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
from jaxwarranty.cli.flags.covers import CoversFlags
from jaxwarranty.cli.results import print_subject, subject_keys
from jaxwarranty.decisions.covers import equal_cost_covers
from jaxwarranty.io.files import check_text_names, check_writable, write_columns


def covers(given: CoversFlags) -> None:
    check_writable(given.csv, given.plot)
    check_text_names(given.csv)
    if given.plot:
        from jaxwarranty.io.plots.canvas import check_plot_name

        check_plot_name(given.plot)
    flags = {"ages": listed_numbers(given.ages, "ages"), "cost": given.cost}
    with opened(given.path, given.device, given.precision) as study, working("Matching the cost"):
        options = study.settings("covers", [*flags])
        options |= {name: value for name, value in flags.items() if value is not None}
        found = equal_cost_covers(study.warranty, tolerance=given.tolerance, **options)
    table, notes = found.table(), [*study.notes, *found.notes]
    if given.csv:
        blanked = {name: [x if x == x else "" for x in column] for name, column in table.items()}
        write_columns(given.csv, blanked)
    if given.plot:
        from jaxwarranty.io.plots import plot_covers, save_plot

        save_plot(given.plot, plot_covers, found)
    if given.json:
        keys = {x: getattr(found, x) for x in ("cost", "today", "last_age", "status", "message")}
        print_json(
            table | keys | subject_keys(study) | {"notes": notes, "warnings": study.warnings}
        )
    else:
        print_subject(study)
        rows = [
            (figure(age), _usage(usage), figure(error, 2), figure(claims, 4), reason)
            for age, usage, error, claims, reason in zip(*table.values(), strict=True)
        ]
        header = "age limit", "usage limit", "its error", "claims", ""
        print_table(f"Covers that cost {figure(found.cost, 6)} an item", header, rows)
        print_remarks(notes, study.warnings)
    finish(found.status, found.message)


def _usage(limit: float) -> str:
    return "unlimited" if limit == math.inf else figure(limit)

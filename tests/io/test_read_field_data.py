"""Files as engineers keep them give the right fit, or a question whose every answer does.

All the numbers in field-data/ are made up. The fits are SciPy's, to test the reading alone.
"""

import re
import shlex
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims import read
from jaxwarranty.io.claims.options import ReadOptions
from jaxwarranty.io.claims.read import read_claims

FOLDER = Path(__file__).parent / "field-data"
END = {"export_date": "2025-12-31"}
REPAIRED = {"repaired": True}
COUNTS = {"chart_cells": "counts"}  # for charts too small to show that they hold no running totals


def weibull(claims):
    """The most likely (scale, shape), with minimal repairs within a unit."""
    age, failed, count = claims.age, claims.failed, claims.column("count")
    upper, unit = claims.column("age_upper"), claims.column("unit")
    last = np.append(np.diff(unit) != 0, True)
    exact, bounded = failed & np.isnan(upper), failed & ~np.isnan(upper)

    def loss(logs):
        scale, shape = np.exp(logs)
        hazard, end, entry = ((x / scale) ** shape for x in (age, upper, claims.column("entry")))
        return -(
            count[last] @ (entry - hazard)[last]
            + count[exact] @ np.log(shape * hazard[exact] / age[exact])
            + count[bounded] @ np.log(-np.expm1((hazard - end)[bounded]))
        )

    start, close = [np.log(np.nanmax([age, upper])), 0.0], {"xatol": 1e-7, "fatol": 1e-10}
    return np.exp(minimize(loss, start, method="Nelder-Mead", options=close).x)


def fits(scale, shape):
    def check(claims):
        found = weibull(claims)
        assert_allclose(found, [scale or found[0], shape], rtol=4e-3)  # three digits at least

    return check


def holds(failures, survivors, units=None, oldest=None, left_censored=0):
    def check(claims):
        count, upper = claims.column("count"), claims.column("age_upper")
        assert (count[claims.failed].sum(), count[~claims.failed].sum()) == (failures, survivors)
        assert (None if claims.unit is None else len(set(claims.unit))) == units
        assert oldest is None or np.fmax(claims.age, upper).max() == oldest
        assert (
            left_censored is None or count[(claims.age == 0) & (upper > 0)].sum() == left_censored
        )

    return check


def chart(failures, survivors, oldest=None):
    return holds(failures, survivors, oldest=oldest, left_censored=None)


def source(name, tmp_path):
    """A file of field-data/, or one written from text with | for line ends."""
    if "|" not in name:
        return FOLDER / name
    (tmp_path / "claims.csv").write_text(name.replace("|", "\n"), "utf-8")
    return tmp_path / "claims.csv"


@pytest.mark.parametrize(
    ("name", "options", "check"),
    [
        ("unit-named-pump.csv", {}, fits(43.19, 1.309)),
        ("left-and-right.csv", {}, fits(35.12, 1.715)),
        ("left-and-right.csv", {"failed": "left"}, fits(35.12, 1.715)),
        ("cost-closes-unit.csv", {}, fits(279.4, 1.130)),
        ("chart-blanks-for-zero.csv", COUNTS, fits(None, 0.586)),
        ("chart-long.csv", COUNTS, chart(9, 891)),
        ("stray-quotes.tsv", {}, holds(2, 3)),
        ("long-dates.csv", END, holds(2, 2, oldest=686)),
        ("start-rows.csv", {}, fits(624.1, 1.674)),
        ("counts-per-event.csv", {}, fits(373.6, 1.463)),
        ("failure-counts.csv", {}, holds(22, 0)),
        ("inspected-failed.csv", {}, fits(398.8, 2.645)),
        ("two-columns.csv", {}, holds(3, 4)),
        ("chart-mis.csv", {}, chart(20, 1480, oldest=3)),
        ("chart-month-names.csv", {}, chart(20, 1480, oldest=3)),
        ("chart-no-labels.csv", {}, chart(20, 1480, oldest=3)),
        ("all-left-censored.csv", {}, holds(3, 0, left_censored=3)),
    ],
)
def test_an_ordinary_file_needs_no_flags(name, options, check):
    claims = read_claims(FOLDER / name, **options)
    check(claims)
    assert claims.warnings == ()


def test_right_truncation_is_carried():
    claims = read_claims(FOLDER / "right-truncated.csv")
    assert (claims.truncation.tolist(), claims.entry) == ([100] * 4, None)


def test_an_error_cell_is_named():
    with pytest.raises(InputError, match="row 4, column 'claim date': '#VALUE!'"):
        read_claims(FOLDER / "error-cell.xlsx", **END)


def suggested(message):
    """The sets of flags in a message, less those that only show a flag's form."""
    message = re.sub(r" \((\w+|or the same keys) in \[data\]\)", "", message)
    flag = r'--[a-z-]+ (?:"[^"]*"|[^\s,;)]+(?:,[^\s,;)]+)*)'
    found = {run.rstrip(".") for run in re.findall(rf"{flag}(?: {flag})*", message)}
    return {run for run in found if not re.search("COLUMN|VALUE|YEAR|YYYY", run)}


RETAIL = {"sales": FOLDER / "retail-sales.csv", **END}
QUESTIONS = [
    ("one-machine.csv", REPAIRED, {"--unit one": fits(217.1, 1.891), "--unit none": holds(6, 0)}),
    (
        "minus-one.csv",
        {"age": "x"},
        {"--left-censored -1": holds(4, 0, left_censored=4), "--failed -1": holds(4, 0)},
    ),
    ("gaps.csv", {}, {"--times gaps": fits(185.5, 1.703), "--times ages": holds(9, 0, 2, 200)}),
    (
        "lower-upper-truncation.csv",
        {},
        {
            "--age L --age-upper U --entry T": fits(46.35, 3.977),
            "--age T --age-upper none": holds(5, 0, oldest=5),
        },
    ),
    (
        "chart-cumulative.csv",
        {},
        {"--chart-cells cumulative": fits(128.9, 1.02), "--chart-cells counts": chart(69, 1931)},
    ),
    ("chart-future-zeros.csv", {}, {"--export-date 2025-04-30": fits(17.5, 1.62)}),
    ("rounded-ids.csv", {}, {"--unit none": holds(5, 0)}),
    ("days-since-1960.csv", END, {"--epoch 1960": holds(3, 3, oldest=1016)}),
    ("open-interval.csv", {}, {"--open-end -1": holds(8, 40, left_censored=3)}),
    (
        "retail-claims.csv",
        RETAIL,
        {"--approved Completed,Pending": holds(3, 19, 7), "--approved all": holds(4, 19, 7)},
    ),
    ("Time,Censor|5,0|6,1|7,1", {}, {"--failed 0": holds(1, 2), "--failed 1": holds(2, 1)}),
    (
        "Tail no,hours|N1,10|N1,50|N2,70",
        {},
        {'--unit "Tail no"': holds(3, 0, 2), "--unit none": holds(3, 0)},
    ),
    (
        "Line,hours|A,10|A,50|B,70",
        REPAIRED,
        {"--unit Line": holds(3, 0, 2), "--unit none": holds(3, 0)},
    ),
    (
        "unit,age,cost|A,10,5|A,50,0|B,70,9|C,20,0",
        {},
        {"--status cost": holds(2, 2, 3), "--status none": holds(4, 0, 3)},
    ),
    (
        "from,to,count|0,6,3|6,12,5|12,9999,40",
        {},
        {
            "--open-end 9999": holds(8, 40, left_censored=3),
            "--open-end none": holds(48, 0, left_censored=3),
        },
    ),
    (
        "hours,failures|10,1|50,2|70,3",
        {},
        {"--count none --status none": holds(3, 0), "--count failures": holds(6, 0)},
    ),
    ("unit,months,failures|A,10,2|B,70,0", {}, {"--count failures": holds(2, 0)}),
    (
        "id,failure time,censoring time|a,12,30|b,50,40",
        {},
        {'--survivor-ages "censoring time"': holds(2, 2)},
    ),
    (
        "Month,Sold,Dec,Jan,Feb,Mar|Nov,500,6,3,0,0|Dec,400,0,4,0,0",
        {},
        {"--export-date Jan": chart(13, 887, oldest=2)},
    ),
    (
        "Shipped,1,2,3|500,3,1,2|400,0,4,0|300,0,0,0",
        {},
        {
            "--chart-columns ages": chart(10, 1190, oldest=3),
            "--chart-columns calendar": chart(10, 1190, oldest=3),
        },
    ),
    (
        "truck,age,event|a,2,0|a,5,1|a,9,0",
        {},
        {"--unit truck": holds(1, 1, 1), "--unit none": holds(1, 2)},
    ),
    ("hours,event|0,start|10,repair|0,start|30,repair", {}, {"--unit one": holds(2, 0, 1)}),
    (
        "sale date,claim date|1704067200,1704931200",
        {},
        {"--epoch 1960": holds(1, 0, oldest=10), "--epoch 1970": holds(1, 0, oldest=10)},
    ),
]


@pytest.mark.parametrize(("name", "options", "answers"), QUESTIONS)
def test_every_flag_that_a_question_suggests_gives_what_it_says(name, options, answers, tmp_path):
    path = source(name, tmp_path)
    with pytest.raises(InputError) as question:
        read_claims(path, **options)
    assert suggested(str(question.value)) == set(answers)
    for flags, check in answers.items():
        typed = shlex.split(flags)
        names = (flag[2:].replace("-", "_") for flag in typed[::2])
        check(read_claims(path, **options | dict(zip(names, typed[1::2], strict=True))))


@pytest.mark.parametrize(
    ("text", "answer", "check"),
    [
        ("start,end,event|0,5,1|2,9,0", {"entry": "start", "age": "end"}, holds(1, 1, oldest=9)),
        ("age,failure mode|1,leak|2,", {"status": "failure mode"}, holds(1, 1)),
        ("age,status|1,Seal|2,Fan|3,Censored", {"failed": "Seal,Fan"}, holds(2, 1)),
        ("age,status|1,1|2,2|3,3", {"failed": 1, "left_censored": 3}, holds(2, 1, left_censored=1)),
        ("age,status|1,x|2,", {"failed": "x"}, holds(1, 1)),
        ("age,Number of cases|1,20", {"count": "Number of cases"}, holds(20, 0)),
        ("a,b,event|1,4,interval|5,,right", {"age": "a", "age_upper": "b"}, holds(1, 1, oldest=5)),
        ("Month,A,B,M1,M2|2025-01,9,7,2,1|2025-02,9,7,1,", {"sales_count": "A"}, chart(4, 14)),
        ("sold,end date|2024-01-01,2024-01-11", {"claim_date": "end date"}, holds(1, 0, oldest=10)),
        ("Sale month,Sold,Returned|2025-01,500,10", END, holds(10, 490, left_censored=10)),
    ],
)
def test_a_question_that_asks_for_a_name_or_value(text, answer, check, tmp_path):
    with pytest.raises(InputError) as question:
        read_claims(source(text, tmp_path))
    assert f"--{next(iter(answer)).replace('_', '-')} " in str(question.value)
    check(read_claims(source(text, tmp_path), **answer))


def test_messages_name_only_flags_that_exist():
    text = "".join(p.read_text("utf-8") for p in Path(read.__file__).parent.rglob("*.py"))
    named = re.findall(r"(?:--|give\(['\"])([a-z][a-z_-]+)", text)
    known = {option.name for option in fields(ReadOptions)} | {"as_of"}  # of analyze
    assert len(named) > 50
    assert {name.replace("-", "_") for name in named} - known == set()


@pytest.mark.parametrize(
    ("name", "options", "warning"),
    [
        ("days-since-1960.csv", {"epoch": 1900, **END}, "survivors are typically"),
        ("time,event|3,failed|5,failed|9000,running", {}, "all ages are in one unit"),
        ("press,hours|P1,10|P1,50|P2,70", {}, "'press' repeats like a column of ids"),
        ("days,km|10,500|20,900|30,999999", {}, "may stand for 'unknown'"),
        ("days,job type|10,Warranty|20,Recall", {}, "--serviced recall"),
        ("chart-mis.csv", {"age": "MIS 1"}, "looks like a chart"),
        ("Lot,Qty,1,2,3|A,90,1,,|B,90,1,3,2|C,90,2,,", {}, "watched for less time"),
        (
            "sold,days,event|2024-01-01,5,failed|"
            + "|".join(f"2024-{month:02}-01,{30 * month},running" for month in range(1, 13)),
            {},
            "sold earlier were watched for less time",
        ),
    ],
)
def test_what_is_implausible_is_warned_of(name, options, warning, tmp_path):
    assert warning in " ".join(read_claims(source(name, tmp_path), **options).warnings)

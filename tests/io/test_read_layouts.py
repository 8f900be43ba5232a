"""Each layout gives the rows that one would work out by hand."""

import datetime
import re
import runpy
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.options import ReadOptions
from jaxwarranty.io.claims.read import read_claims

ROOT = Path(__file__).parents[2]
nan = np.nan


@pytest.fixture
def read(tmp_path):
    def read(text, sales=None, **options):
        (tmp_path / "claims.csv").write_text(text, "utf-8")
        if sales:
            options["sales"] = tmp_path / "sales.csv"
            options["sales"].write_text(sales)
        return read_claims(tmp_path / "claims.csv", **options)

    return read


def said(claims, text):
    return any(text in note for note in claims.notes)


def test_without_a_status_every_row_is_a_failure():
    claims = read_claims(ROOT / "examples/automobile-claims.csv")
    assert claims.failed.sum() == 20
    assert_allclose([claims.age.mean(), claims.usage.mean()], [4.348, 2.150], atol=5e-4)
    assert said(claims, "every row is a failure")
    assert said(claims, "in months")


@pytest.mark.parametrize(
    ("name", "failure", "survivor", "options"),
    [
        ("status", "Failed", "Suspended", {}),
        ("outcome", "F", "S", {}),
        ("event", "1", "0", {}),
        ("failed", "TRUE", "FALSE", {}),
        ("censored", "0", "1", {}),
        ("Censored", "F", "T", {}),
        ("uncensored", "1", "0", {}),
        ("not failed", "no", "yes", {}),
        ("repair date", "2025-01-02", "", {}),
        ("status", "1", "0", {"status": "status"}),
        ("first_replaced", "1.0", "0.0", {"status": "First Replaced"}),
        ("Type", "-1", "0", {"status": "Type"}),
        ("Type", "(1)", "0", {"status": "Type"}),
        ("status", "0", "1", {"failed": 0}),
        ("flag", "x", "", {"status": "flag", "failed": "x,y"}),
    ],
)
def test_status(read, name, failure, survivor, options):
    claims = read(f"age,{name}\n1,{failure}\n2,{survivor}\n3,{failure}\n", **options)
    assert claims.failed.tolist() == [True, False, True]


def test_cause_columns_mean_any_cause(read):
    text = "age,cause a,cause b\n1,1,0\n2,0,0\n3,0,1\n"
    for options in ({}, {"status": ["cause a", "cause b"]}, {"status": "cause a, cause b"}):
        assert read(text, **options).failed.tolist() == [True, False, True]
    assert read(text, status="cause b").failed.tolist() == [False, False, True]


def test_naming_the_age_leaves_usage_out_and_says_so(read):
    text = "vin,days,mileage,failed\na,0,10,1\nb,5,,0\n"
    assert_array_equal(read(text).usage, [10, nan])
    assert read(text).unit is None
    assert read(text, usage=False).usage is None
    one_axis = read(text, age="days")
    assert one_axis.usage is None
    assert said(one_axis, "usage is left unused")


def test_hours_are_usage_beside_an_age_but_labour_hours_are_not(read):
    assert read("weeks,engine hours\n1,30\n").usage.tolist() == [30]
    assert read("weeks,labour hours\n1,30\n").usage is None
    assert read("weeks\n2\n", age_unit="day").age.tolist() == [14]


def test_repeated_claims_are_ordered_and_none_is_lost(read):
    claims = read("engine,days,event\nb,9,end\na,4,end\nb,9,repair\nb,9,repair\nb,0,repair\n")
    assert claims.unit.tolist() == [0, 0, 0, 0, 1]
    assert claims.age.tolist() == [0, 9, 9, 9, 4]
    assert claims.failed.tolist() == [True, True, True, False, False]


def test_intervals_counts_and_late_entry(read):
    claims = read("Start,End,Frequency\n*,1,7\n1,2,0\n2,2,1\n3,*,90\n4,inf,5\n")
    assert_array_equal(claims.age, [0, 2, 3, 4])
    assert_array_equal(claims.age_upper, [1, nan, nan, nan])
    assert_array_equal(claims.failed, [True, True, False, False])
    assert_array_equal(claims.count, [7, 1, 90, 5])
    assert read("entry age,age\n1,2\n,3\n").entry.tolist() == [1, 0]


DATED = "vin,Sold,Claim date,km\na,2024-01-01,2024-01-11,50\nb,2024-02-01,,\n"


def test_dates(read):
    claims = read(DATED, export_date=datetime.date(2024, 3, 1))
    assert claims.age.tolist() == [10, 29]
    assert claims.failed.tolist() == [True, False]
    assert_allclose(read(DATED, export_date="2024-02", age_unit="weeks").age, [10 / 7, 4])


def test_tracked_units_stay_observed_after_a_claim(read):
    claims = read(DATED + "a,2024-01-01,2024-01-21,70\n", export_date="2024-03-01")
    assert claims.age.tolist() == [10, 20, 60, 29]
    assert_array_equal(claims.usage, [50, 70, nan, nan])
    assert claims.unit.tolist() == [0, 0, 0, 1]


SALES = "Serial number,Delivery date\n007,2024-01-01\n8,2024-02-01\n"
MONTHS = "month,units sold\nJan 2024,100\nFeb 2024,50\n"
END = {"export_date": "2024-03-01"}


@pytest.mark.parametrize("when", ["date\n7,2024-01-11", "days\n7.0,10"])
def test_sales_by_unit(read, when):
    claims = read(f"serial,{when}\n", SALES, **END)
    assert claims.age.tolist() == [10, 60, 29]
    assert claims.failed.tolist() == [True, False, False]
    assert claims.unit.tolist() == [0, 0, 1]


@pytest.mark.parametrize("sales", [MONTHS, "date,qty\n2024-01-01,100\n2024-02-01,50\n"])
def test_sales_by_month(read, sales):
    text = "vin,sale date,claim date\na,2024-01-20,2024-01-30\na,2024-01-20,2024-02-09\n"
    tracked = read(text, sales, **END)
    assert tracked.age.tolist() == [10, 20, 41, 46, 15]
    assert tracked.count.tolist() == [1, 1, 1, 99, 50]
    assert tracked.unit.tolist() == [0, 0, 0, 1, 2]
    assert read(text, sales, unit="none", **END).count.tolist() == [1, 1, 98, 50]


@pytest.mark.parametrize(
    "text",
    [
        "Month,Sold,Feb-24,Mar-24\nJan-24,100,1,2\nFeb-24,50,,4\nTotal,150,1,6\n",
        "Sold,2024-03-31,2024-02-29,Quantity\n2024-01-01,2,1,100\n2024-02-01,4,,50\n",
        "Month,Sold,2024-01,2024-02,2024-03\n2024-01,100,1,2\n2024-02,50,,4\n",
        "Month,Sold,1,2\n2024-01,100,1,2\n2024-02,50,4,\n",
        "Period,Sold,2,3\n1,100,1,2\n2,50,,4\n",
    ],
)
def test_nevada_chart(read, text):
    exact, interval = read(text, returns="exact"), read(text)
    assert exact.age.tolist() == [1, 2, 1, 2, 1]
    assert exact.count.tolist() == interval.count.tolist() == [1, 2, 4, 97, 46]
    assert exact.failed.tolist() == [True, True, True, False, False]
    assert interval.age.tolist() == [0, 1, 0, 2, 1]
    assert_array_equal(interval.age_upper, [1, 2, 1, nan, nan])


def test_data_frames():
    sold = pd.to_datetime(["2024-01-01 23:00", "2024-02-01 00:00"]).tz_localize("Asia/Tokyo")
    frame = pd.DataFrame({"sale_date": sold, "claim_date": [datetime.date(2024, 1, 11), None]})
    frame["km"] = pd.array([1.234, None], "Float64")
    claims = read_claims(frame, **END)
    assert claims.age.tolist() == [10, 29]
    assert_array_equal(claims.usage, [1.234, nan])
    spans = pd.DataFrame({"age": pd.to_timedelta([7, 21], "D"), "failed": [True, False]})
    claims = read_claims(spans.set_axis(pd.Index(["a", "a"], name="vin")), age_unit="weeks")
    assert (claims.age.tolist(), claims.unit.tolist()) == ([1, 3], [0, 0])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("age\n1\n\n-1\n", {}, "row 4, column 'age': '-1' is negative"),
        ("age,km\n,1\n", {}, "row 2, column 'age': an empty cell is no age"),
        ("age\ninf\n", {}, "not a finite number"),
        ("age,count\n1,2.5\n", {}, "not a whole number"),
        ("age,Number of cases\n1,20\n", {}, "--count none"),
        ("age,days\n1,2\n", {}, "give --age COLUMN (age in [data])"),
        ("age,age\n1,2\n", {"age": "age"}, "two columns"),
        ("driver age,cost\n40,2\n", {}, "'driver age' might be the age"),
        ("days\n1\n", {"age": "dais"}, "did you mean 'days'"),
        ("days\n1\n", {"shet": 1}, "did you mean 'sheet'"),
        ("days\n1\n", {"returns": "exact"}, "Nevada chart needs"),
        ("age,status\n1,1\n2,0\n", {}, "give --failed 1 (failed in [data])"),
        ("age,censor\n1,1\n2,0\n", {"status": "censor"}, "does not say which"),
        ("age,kind\n1,1\n2,0\n", {}, "'kind' may tell failures from survivors"),
        ("age,failure mode\n1,leak\n2,\n", {}, "may tell failures from survivors"),
        ("age,status\n1,\n2,\n", {}, "is no status"),
        ("age,status\n1,failed\n2,paid\n", {}, "row 3, column 'status': 'paid'"),
        ("age,status\n1,a\n", {"failed": "b"}, "no row of 'status' is 'b'"),
        ("start,end,event\n0,5,0\n", {}, "--entry"),
        ("start,end\n3,2\n", {}, "before the start"),
        ("entry,age\n3,2\n", {}, "later than"),
        ("vin,age,event\na,2,0\na,5,1\n", {}, "row 3, column 'vin': 'a' has a row after"),
        ("vin,age,km\na,1,50\na,2,\na,3,40\n", {}, "row 4, column 'km'"),
        (DATED, {}, "--export-date"),
        (DATED, {"export_date": "2024-01-20"}, "row 3, column 'Sold'"),
        (DATED, {"export_date": "soon"}, "neither a date nor a column"),
        (DATED, {"entry": "km", **END}, "does not apply"),
        (DATED + "c,2024-02-02,2024-02-01,1\n", END, "before the unit's sale"),
        (DATED + "c,2024-02-02,2024-04-01,1\n", END, "after the export date"),
        (DATED + "a,2024-01-02,2024-02-01,90\n", END, "earlier sale date"),
        ("serial,date\n9,2024-01-11\n", {"sales": SALES, **END}, "'9' is not in"),
        ("serial,date\n8,2024-02-11\n", {"sales": SALES}, "--export-date"),
        ("serial,date\n8,2024-02-11\n", {"sales": SALES + "8,2024-02-02", **END}, "sold twice"),
        ("sold,days,n\n2024-02-02,1,51\n", {"sales": MONTHS, **END}, "than were sold"),
        ("sold,days\n2023-02-02,1\n", {"sales": MONTHS, **END}, "has no sales"),
        (
            "sold,days\n2024-01,1\n",
            {"sales": "month,x\n2024-01,5\n2024-02,6", **END},
            "sales-count",
        ),
        ("month,sold,2024-02\n2024-01,2,3\n", {}, "fewer than the row's returns"),
        ("month,sold,2024-02,2024-03\n2024-01,9,1,1\n2024-04,9,1,\n", {}, "before their shipment"),
    ],
)
def test_what_is_unclear_or_impossible_is_named(read, text, options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(text, **options)


def test_the_example_fleet_is_what_its_script_writes(tmp_path):
    runpy.run_path(str(ROOT / "examples/make_fleet.py"))["main"](tmp_path)
    for name in ("fleet-sales.csv", "fleet-claims.csv"):
        assert (tmp_path / name).read_text() == (ROOT / "examples" / name).read_text()
    sales, export = tmp_path / "fleet-sales.csv", "2025-12-31"
    claims = read_claims(tmp_path / "fleet-claims.csv", sales=sales, export_date=export)
    assert (~claims.failed).sum() == 3000
    assert claims.age[claims.failed].max() <= 3 * 365.25
    assert np.nanmax(claims.usage) <= 100_000


def test_the_manual_lists_every_option():
    page = (ROOT / "docs/data-files.md").read_text("utf-8")
    assert [option.name for option in fields(ReadOptions) if f"`{option.name}`" not in page] == []

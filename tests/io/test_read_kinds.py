"""The same data, as different tools and people write them, give the same rows."""

import numpy as np
import pytest

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.read import read_claims


@pytest.fixture
def read(tmp_path):
    def read(text, sales=None, **options):
        """Lines end in |."""
        (tmp_path / "claims.csv").write_text(text.replace("|", "\n"), "utf-8")
        if sales:
            options["sales"] = tmp_path / "sales.csv"
            options["sales"].write_text(sales.replace("|", "\n"), "utf-8")
        return read_claims(tmp_path / "claims.csv", **options)

    return read


def items(claims):
    """How many items there are of each (lowest, highest) age at failure."""
    upper = np.where(claims.failed, np.fmax(claims.age, claims.column("age_upper")), np.inf)
    found = {}
    for low, high, count in zip(claims.age, upper, claims.column("count"), strict=True):
        found[low, high] = found.get((low, high), 0) + count
    return found


MIXED = {(0, 5): 1, (6, np.inf): 1, (7, 7): 1}


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("time,censoring|5,L|6,R|7,E", {}, MIXED),
        ("Hours,Censoring type|5,Left-censored|6,Right censored|7,Exact", {}, MIXED),
        ("hours|<5|6+|7", {}, MIXED),
        ("lower,upper|.,5|6,.|7,7", {}, MIXED),
        ("xl,xr|0,5|6,Inf|7,7", {}, MIXED),
        ("t,c|5,-1|6,1|7,0", {"left_censored": -1, "failed": 0}, MIXED),
        ("time,time2,event|5,5,2|6,6,0|7,7,1|3,9,3", {}, MIXED | {(3, 9): 1}),
        (
            "HoursL,HoursU,Status|5,5,Left|6,6,Right|7,7,Failed|3,9,Interval",
            {},
            MIXED | {(3, 9): 1},
        ),
        (
            "Number in State,Last Inspected,State F or S,State End Time|2,0,F,10|20,10,S,30",
            {},
            {(0, 10): 2, (30, np.inf): 20},
        ),
        ("State F or S,Time to F or S (hr)|F,10|S,30", {}, {(10, 10): 1, (30, np.inf): 1}),
        ("months,position|5,Left|7,Right", {}, {(5, 5): 1, (7, 7): 1}),
        ("hours,failed,suspended|10,1,0|20,2,3", {}, {(10, 10): 1, (20, 20): 2, (20, np.inf): 3}),
        ("time,n.risk,n.event|10,6,1|20,5,2", {}, {(10, 10): 1, (20, 20): 2, (20, np.inf): 3}),
        (
            "Failure times,Suspension times|10,20|20,20|20,20",
            {},
            {(10, 10): 1, (20, 20): 2, (20, np.inf): 3},
        ),
        ("months,cumulative failures|10,2|20,5", {}, {(10, 10): 2, (20, 20): 3}),
        ("age,Cracked,Not cracked|6,2,98", {}, {(0, 6): 2, (6, np.inf): 98}),
        (
            "Age at inspection,Result|5,Failed|6,OK|7,OK",
            {},
            {(0, 5): 1, (6, np.inf): 1, (7, np.inf): 1},
        ),
        ("last inspected,hours,event|2,5,Failed|6,9,OK", {}, {(2, 5): 1, (9, np.inf): 1}),
        ("age,passed,failed|6,98,2", {}, {(0, 6): 2, (6, np.inf): 98}),
        ("Age (years),N,Number failed|6,99,1", {}, {(0, 6): 1, (6, np.inf): 98}),
        ("age,a,b|6,100,2", {"inspected": "a", "count": "b"}, {(0, 6): 2, (6, np.inf): 98}),
        ("age,a,b|6,98,2", {"survivors": "a", "count": "b"}, {(6, 6): 2, (6, np.inf): 98}),
        (
            "months,units inspected,cracked|6,100,2|12,98,5|18,93,7",
            {},
            {(0, 6): 2, (6, 12): 5, (12, 18): 7, (18, np.inf): 86},
        ),
        (
            "start,end,failures,suspensions|0,10,2,1|10,20,3,40",
            {},
            {(0, 10): 2, (10, 20): 3, (10, np.inf): 1, (20, np.inf): 40},
        ),
        (
            "Sale month,Sold,Returned|2025-01,500,10",
            {"export_date": "2025-02-14"},
            {(0, 30): 10, (30, np.inf): 490},
        ),
    ],
)
def test_censoring(read, text, options, expected):
    assert items(read(text, **options)) == expected


def test_truncation_takes_its_side_from_its_name_or_its_values(read):
    assert read("time,right truncation|5,10|7,").truncation[0] == 10
    assert read("time,truncation|5,10|7,10").truncation.tolist() == [10, 10]
    assert read("time,truncation|5,1|7,2").entry.tolist() == [1, 2]
    both = read("time,truntime,truntype|5,1,Left|7,9,Right")
    assert (both.entry.tolist(), both.truncation[1]) == ([1, 0], 9)


@pytest.mark.parametrize(
    "text",
    [
        "id,days,value|1,10,1|1,25,1|1,30,-1|2,30,-1",
        "System,Time,Retirement|1,10,1|1,25,1|1,30,0|2,30,0",
        "System,Time,Type|1,10,-1|1,25,-1|1,30,0|2,30,0",
        "Unit ID,Event,Time to Event|1,S,0|1,F,10|1,F,25|1,E,30|2,S,0|2,E,30",
        "crane,hours,event|K7,10,Action|K7,25,Action|K7,30,End|K9,30,End",
        "ID,press,hours,event|1,K7,10,repair|2,K7,25,repair|3,K7,30,end|4,K9,30,end",
        "machine,hours,Repair $|a,10,$5|a,25,$0|a,30,$0|b,30,$0",
        "machine,hours,downtime|a,10,4.5|a,25,8|a,30,0|b,30,0",
        "unit,months,repairs|a,10,1|a,25,1|a,30,0|b,30,0",
        "id,tstart,tstop,event|1,0,10,1|1,10,18,0|1,18,25,1|1,25,30,0|2,0,30,0",
        "Asset ID,TBF (h),event|A,10,failure|A,15,failure|A,5,end|B,30,end",
        "vin,days,event|a,30,end|a,25,repair|a,10,repair|b,30,end",
        "Asset,Date,Event|A,2024-01-01,Installed|A,2024-01-11,Failure|A,2024-01-26,Failure|"
        "A,2024-01-31,End|B,2024-02-01,Installed|B,2024-03-02,End",
    ],
)
def test_histories(read, text):
    claims = read(text)
    assert claims.age.tolist() == [10, 25, 30, 30]
    assert claims.failed.tolist() == [True, True, False, False]
    assert claims.unit.tolist() == [0, 0, 0, 1]
    assert (claims.count, claims.warnings) == (None, ())
    assert not claims.column("entry").any()


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("hours,event|10,repair|25,repair|30,end", {}),
        ("Failure number,Cumulative hours|1,10|2,25|3,30", {}),
        ("Hours since last failure|10|15|5", {"unit": "one"}),
    ],
)
def test_one_machine(read, text, options):
    claims = read(text, **options)
    assert (claims.age.tolist(), claims.unit.tolist(), claims.count) == (
        [10, 25, 30],
        [0] * 3,
        None,
    )


def test_a_group_is_no_unit(read):
    claims = read("supplier,hours,status|A,10,failed|A,50,running|B,70,failed|B,90,running")
    assert claims.unit is None
    assert claims.covariates["supplier"].tolist() == ["A", "A", "B", "B"]


@pytest.mark.parametrize(
    "text",
    [
        "hours,group|10,1|20,2",
        "hours,model|10,A|20,",
        "hours,root cause|10,Maintenance|20,Design",
        "hours,repair type|10,Overhaul|20,Minor",
    ],
)
def test_columns_that_only_resemble_a_status(read, text):
    assert read(text).failed.tolist() == [True, True]


@pytest.mark.parametrize(
    "text",
    [
        "hours,failed,x1,x2|10,1,3,4|20,0,5,6",
        "hours,failed,size|10,1,3|20,0,5",
        "sale date,claim date,volume|2024-01-01,2024-01-11,1600|2024-01-11,,2000",
    ],
)
def test_covariates_do_not_make_a_chart_or_a_tally(read, text):
    assert items(read(text, export_date="2024-01-31")) == {(10, 10): 1, (20, np.inf): 1}


def test_measurements_that_tie_are_no_ids(read):
    rows = "".join(f"|{hours},failed,{hours * 7}" for hours in range(1, 9))
    assert read(f"hours,event,wear{rows}|20,running,7|20,running,99", repaired=True).unit is None


def test_services_in_a_history(read):
    for text in ("1,5,1|1,9,-1|1,12,0", "1,5,PM|1,9,CM|1,12,End"):
        claims = read(f"System,Time,Type|{text}")
        assert (claims.service.tolist(), claims.failed.tolist()) == ([1, 0, 0], [0, 1, 0])


BY_CALENDAR = "|{},500,3,6,1|{},400,,4,2|{},300,,,5"
BY_AGE = "|{},500,3,6,1|{},400,4,2,|{},300,5,,"
MONTHS = ("2025-01", "2025-02", "2025-03")
LONG = "|{0},500,{1},3|{0},,{2},6|{0},500,{3},1|{1},400,{2},4|{1},400,{3},2|{2},300,{3},5"
CHART = {(0, 1): 12, (1, 2): 8, (2, 3): 1, (3, np.inf): 490, (2, np.inf): 394, (1, np.inf): 295}


@pytest.mark.parametrize(
    ("text", "period", "unit"),
    [
        (
            "Quarter,Sold,Q4-23,Q1-24,Q2-24" + BY_CALENDAR.format("2023Q3", "2023Q4", "2024Q1"),
            3,
            "months",
        ),
        ("Quarter,Sold,Q4,Q1,Q2" + BY_CALENDAR.format("Q3", "Q4", "Q1"), 1, None),
        ("Quarter,Sold,Q1,Q2,Q3" + BY_AGE.format("2024Q1", "2024Q2", "2024Q3"), 3, "months"),
        (
            "Year,Sold,Returned 2022,Returned 2023,Returned 2024"
            + BY_CALENDAR.format(2021, 2022, 2023),
            1,
            "years",
        ),
        ("Year,Sold,Year 1,Year 2,Year 3" + BY_AGE.format(2021, 2022, 2023), 1, "years"),
        ("Month,Sold,Dec,Jan,Feb" + BY_CALENDAR.format("Nov", "Dec", "Jan"), 1, "months"),
        ("month,sold,X2025.02,X2025.03,X2025.04" + BY_CALENDAR.format(*MONTHS), 1, "months"),
        (
            "Week,Sold,2025-W02,2025-W03,2025-W04"
            + BY_CALENDAR.format("2025-W01", "2025-W02", "2025-W03"),
            7,
            "days",
        ),
        ("Build month,Units built,1 MIS,2 MIS,3 MIS" + BY_AGE.format(*MONTHS), 1, "months"),
        ("Month,Sold,0-30 days,31-60 days,61-90 days" + BY_AGE.format(*MONTHS), 30, "days"),
        ("Month,Sold,MIS 0,MIS 1,MIS 2" + BY_AGE.format(*MONTHS), 1, "months"),
        ("Month,Sold,1,2,3" + BY_CALENDAR.format(*MONTHS), 1, "months"),
        ("Month,Fleet,1,2,3" + BY_AGE.format(*MONTHS), 1, "months"),
        ("Lot,Qty,1,2,3" + BY_AGE.format("A", "B", "C"), 1, None),
        ("Shipped,1,2,3|500,3,6,1|400,4,2,0|300,5,0,0", 1, None),
        ("Shipped,1,2,3|500,3,6,1|400,0,4,2|300,0,0,5", 1, None),
        ("Month,Sold,1,2,3|2025-03,300,5,,|2025-02,400,4,2,|2025-01,500,3,6,1", 1, "months"),
        (
            "Month,Sold,Cum 1,Cum 2,Cum 3|2025-01,500,3,9,10|2025-02,400,4,6,6|2025-03,300,5,5,5",
            1,
            "months",
        ),
        (
            "Month,Sold,1,2,3,Total|2025-01,500,3,9,10,10|2025-02,400,4,6,,6|2025-03,300,5,,,5",
            1,
            "months",
        ),
        (
            ",Jan-25,Feb-25,Mar-25|Feb-25,3,,|Mar-25,6,4,|Apr-25,1,2,5|Units shipped,500,400,300",
            1,
            "months",
        ),
        ("MIS,2025-01,2025-02,2025-03|Shipped,500,400,300|1,3,4,5|2,6,2,|3,1,,", 1, "months"),
        ("Year sold,Units,Year failed,Failures" + LONG.format(2021, 2022, 2023, 2024), 1, "years"),
        ("Ship period,Shipped,Return period,Returns" + LONG.format(1, 2, 3, 4), 1, None),
        (
            "Ship month,Shipped,MIS,Claims|2025-01,500,1,3|2025-01,500,2,6|2025-01,500,3,1|"
            "2025-02,400,1,4|2025-02,400,2,2|2025-03,300,1,5",
            1,
            "months",
        ),
    ],
)
def test_charts(read, text, period, unit):
    claims = read(text)
    assert items(claims) == {(a * period, b * period): n for (a, b), n in CHART.items()}
    assert (claims.age_unit, claims.warnings) == (unit, ())


def test_a_chart_with_its_sales_apart_is_dated(read):
    claims = read(
        "Month,2025-02,2025-03,2025-04|2025-01,3,6,1|2025-02,,4,2|2025-03,,,5",
        "Period,Quantity|2025-01,500|2025-02,400|2025-03,300",
    )
    assert items(claims) == CHART
    assert claims.export_date == np.datetime64("2025-04-30")
    assert claims.sale_date[-3:].astype(str).tolist() == ["2025-01-31", "2025-02-28", "2025-03-31"]


def test_an_export_date_cuts_a_chart(read):
    text = "Month,Sold,Feb,Mar,Apr" + BY_CALENDAR.format("Jan", "Feb", "Mar")
    cut = read(text, export_date="2025-04-15")
    assert cut.age[~cut.failed].tolist() == [2.5, 1.5, 0.5]
    assert str(cut.sale_date.min()) == "2025-01-31"
    assert items(read(text, export_date="2025-03-31"))[2, np.inf] == 491
    with pytest.raises(InputError, match="has returns after the export date"):
        read("Month,Sold,1,2,3" + BY_AGE.format(*MONTHS), export_date="2025-02-28")


@pytest.mark.parametrize(
    ("sold", "claimed"),
    [
        ("Mon Jan  1 10:30:00 2024", '"January 11, 2024 at 9:00 AM"'),
        (
            "Mon Jan 01 2024 10:30:00 GMT+0100 (Central European Time)",
            "Thu Oct 11 09:00:00 CEST 2024",
        ),
        ("01JAN2024:10:00:00", '"Thu, 11 Jan 2024 09:00:00 +0000"'),
    ],
)
def test_long_dates(read, sold, claimed):
    claims = read(f"sale date,claim date|{sold},{claimed}")
    assert str(claims.sale_date[0]) == "2024-01-01"
    assert str(claims.date[0]) == ("2024-10-11" if "Oct" in claimed else "2024-01-11")

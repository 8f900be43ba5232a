"""Logs and summaries that hold less, or more, than one row a failure."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet
from scipy import optimize

import jaxwarranty as jw
from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.read import read_claims

SHIPPED = [1124, 834, 871, 894, 872, 1120, 1147, 1032, 815, 837, 932, 973, 1048, 991]
RETURNS = [0, 1, 8, 5, 12, 15, 23, 27, 35, 39, 51, 50, 59, 47]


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


def codes(claims):
    return [warning.code for warning in claims.warnings]


def by_month(shipped, returns):
    months = (np.datetime64("2024-01") + np.arange(len(shipped))).astype(str)
    return {"Month": months, "Shipped": shipped, "Returns": returns}


def simulated(shipped, scale, shape, cover, seed):
    random = np.random.default_rng(seed)
    sold = np.repeat(np.arange(len(shipped)), shipped) + random.random(sum(shipped))
    life = scale * random.weibull(shape, len(sold))
    came = (sold + life)[(life < cover) & (sold + life < len(shipped))]
    return by_month(shipped, np.bincount(came.astype(int), minlength=len(shipped)))


def test_running_totals_with_gaps_are_asked_about_and_then_read(read):
    text = (
        "Ship month,Return month,Returns,Shipped|2025-01,2025-02,2,400|2025-01,2025-03,5,400|"
        "2025-01,2025-05,9,400|2025-02,2025-03,1,400|2025-02,2025-04,4,400|2025-02,2025-05,6,400|"
        "2025-03,2025-04,3,400|2025-04,2025-05,2,400"
    )
    with pytest.raises(InputError, match="--chart-cells cumulative"):
        read(text)
    claims = read(text, chart_cells="cumulative")
    assert claims.count[claims.failed].tolist() == [2, 3, 4, 1, 3, 2, 3, 2]
    assert claims.age_upper[claims.failed].tolist() == [1, 2, 4, 1, 2, 3, 1, 1]
    assert claims.age[~claims.failed].tolist() == [4, 3, 2, 1]


def test_returns_by_calendar_month_are_told_from_each_shipments_own():
    with pytest.raises(InputError, match=r"--calendar-returns AGE.*--calendar-returns none"):
        read_claims(by_month(SHIPPED, RETURNS), export_date="2025-02-28")
    for returns, options in ((RETURNS, {"calendar_returns": "none"}), (RETURNS[::-1], {})):
        claims = read_claims(by_month(SHIPPED, returns), export_date="2025-02-28", **options)
        assert claims.count[claims.failed].tolist() == [count for count in returns if count]


def test_a_fit_of_calendar_returns_is_that_of_their_own_likelihood():
    claims = read_claims(by_month(SHIPPED, RETURNS), calendar_returns=24)
    assert (claims.count[claims.failed].sum(), claims.count.sum()) == (372, sum(SHIPPED))
    assert (codes(claims), str(claims.export_date)) == (["ages-inferred"], "2025-02-28")
    ages = np.maximum(np.arange(15)[:, None] - np.arange(14) - 0.5, 0)

    def means(x):
        return np.diff((1 - np.exp(-((ages / x[0]) ** x[1]))) @ SHIPPED)

    def loss(x):
        return means(x).sum() - RETURNS @ np.log(means(x))

    best = optimize.minimize(loss, [80, 1.4], method="Nelder-Mead").x
    slopes = optimize.approx_fprime(best, means, 1e-6)
    error = np.linalg.inv(slopes.T @ (slopes / means(best)[:, None]))[1, 1] ** 0.5
    found = jw.fit(claims, check=False)
    assert list(found.parameters.values()) == pytest.approx(best, rel=0.02)
    assert found.standard_errors["lifetime.shape"] == pytest.approx(error, rel=0.1)


def test_calendar_returns_stop_with_the_cover_and_say_when_they_tell_little():
    table = simulated([20_000] * 30, 80, 1.5, 12, seed=0)
    claims = read_claims(table, calendar_returns=1, age_unit="years")
    found = jw.fit(claims, coverage=jw.Interval(1.0), check=False)
    assert found.lifetime.cdf(1.0) == pytest.approx(1 - np.exp(-((12 / 80) ** 1.5)), rel=0.02)
    assert "returns-misfit" in codes(read_claims(table, calendar_returns="unlimited"))
    growing = simulated([int(200 * 1.15**month) for month in range(24)], 100, 1.2, 36, seed=0)
    assert "intervals-too-narrow" in codes(read_claims(growing, calendar_returns=36))


def test_calendar_returns_may_be_dated_claims_beside_a_sales_file():
    table = by_month(SHIPPED, RETURNS)
    sales = {"Month": table["Month"], "Shipped": SHIPPED}
    one = read_claims(table, calendar_returns=24)
    for claims in (
        {"Month": table["Month"], "Returns": RETURNS},
        {"Claim date": np.char.add(np.repeat(table["Month"], RETURNS), "-17")},
    ):
        with pytest.raises(InputError, match="--calendar-returns AGE"):
            read_claims(claims, sales=sales, export_date="2025-02-28")
        two = read_claims(claims, sales=sales, calendar_returns=24, export_date="2025-02-28")
        assert (two.age.tolist(), two.count.tolist()) == (one.age.tolist(), one.count.tolist())


def test_calendar_returns_must_reach_the_export_date_and_the_last_sales():
    table = by_month(SHIPPED, RETURNS)
    for day in ("2024-12-31", "2025-06-30"):
        with pytest.raises(InputError, match="last period, which ends on 2025-02-28"):
            read_claims(table, calendar_returns=24, export_date=day)
    returns = {"Month": table["Month"][:9], "Returns": RETURNS[:9]}
    with pytest.raises(InputError, match="ends before the sales"):
        read_claims(returns, sales={"Month": table["Month"], "Sold": SHIPPED}, calendar_returns=24)


@pytest.mark.parametrize(
    ("text", "cover", "message"),
    [
        ("2024-01,9,0|2024-02,9,1|2024-03,9,2", "soon", "cannot be 'soon'"),
        ("2024-01,9,0|2024-02,9,1|2024-04,9,2", 9, "skips a period"),
        ("2024-01,0,1|2024-02,9,1|2024-03,9,2", 9, "row 2.*before any shipment"),
        ("2024-01,9,0|2024-02,9,0|2024-03,9,0", 9, "no returns"),
        ("2024-01,9,9|2024-02,9,9|2024-03,9,9", 9, "as many units came back"),
        ("2024-01,99,1|2024-02,0,1|2024-03,0,2", 1, "no shipment was under cover"),
    ],
)
def test_impossible_calendar_returns_are_named(read, text, cover, message):
    with pytest.raises(InputError, match=message):
        read(f"Month,Shipped,Returns|{text}", calendar_returns=cover)


def test_only_the_last_check_up_ends_a_unit(read):
    claims = read("id,time,event|1,30,0|1,75,1|1,110,0|1,160,1|1,200,0|2,60,0|2,140,1|2,180,0")
    assert claims.age.tolist() == [75, 160, 200, 140, 180]
    assert claims.unit[~claims.failed].tolist() == [0, 1]


@pytest.mark.parametrize(
    "text",
    [
        "truck,miles,event|A,0,Start|A,9,Fail|A,20,End|A,50,Start|A,56,Fail|A,70,End",
        "truck,miles,event|A,0,Start|A,9,Fail|A,12,End|A,12,Start|A,20,End|A,50,Start|A,56,Fail|"
        "A,70,End",
        "id,start,stop,event|A,0,9,1|A,9,20,0|A,50,56,1|A,56,70,0",
    ],
)
def test_each_window_of_observation_enters_late(read, text):
    claims = read(text)
    assert (claims.age.tolist(), claims.entry.tolist()) == ([9, 20, 56, 70], [0, 0, 50, 50])
    assert (claims.unit.tolist(), claims.retired.tolist()) == ([0, 0, 1, 1], [0, 1, 0, 0])
    assert codes(claims) == ["windows-as-units"]


@pytest.mark.parametrize(
    "text",
    [
        "Pump,Time 1,Time 2,Time 3|P1,40,95,150+|P2,70,120+,|P3,60+,,",
        "Unit,Failure 1,Failure 2,End|P1,40,95,150|P2,70,,120|P3,,,60",
        "Serial,1st failure,2nd failure,Current age|P1,40,95,150|P2,70,,120|P3,,,60",
    ],
)
def test_a_row_of_failures_is_a_units_history(read, text):
    claims = read(text)
    assert claims.age.tolist() == [40, 95, 150, 70, 120, 60]
    assert (claims.unit.tolist(), claims.failed.tolist()) == (
        [0, 0, 0, 1, 1, 2],
        [1, 1, 0, 1, 0, 0],
    )


def test_numbered_columns_beside_an_age_are_no_failures(read):
    assert read("age,t1,t2,t3|100,20,21,22|200,25,22,21").age.tolist() == [100, 200]
    causes = read("hours,Failure 1,Failure 2|100,1,0|200,0,0", status="Failure 1,Failure 2")
    assert (causes.age.tolist(), causes.failed.tolist()) == ([100, 200], [1, 0])
    with pytest.raises(InputError, match="'Failure 2'"):
        read("hours,Failure 1,Failure 2|100,1,0|200,0,1|300,0,0")


def test_returns_by_usage_alone_get_one_refusal_whose_remedy_works(read):
    sales = "Quantity In-Service,Date In-Service|40,2025-01|55,2025-04"
    text = "Quantity Returned,Usage at Return Date,Date In-Service{}|1,8200,2025-01{}"
    with pytest.raises(InputError, match=r"usage.*but not its date or age.*'claim date'"):
        read(text.format("", ""), sales)
    claims = read(text.format(",claim date", ",2025-06-01"), sales, export_date="2025-12-31")
    assert claims.count.tolist() == [1, 39, 55]


def test_dates_before_1900_are_read_but_not_the_stand_ins(read):
    text = "install_date,failure_date|{},2011-02-03|1962-03-01,"
    days = (datetime.date(2011, 2, 3) - datetime.date(1894, 5, 1)).days
    assert read(text.format("1894-05-01"), export_date="2024-12-31").age[0] == days
    with pytest.raises(InputError, match="not a date"):
        read(text.format("30.12.1899"), export_date="2024-12-31")


def test_periods_in_parquet(tmp_path):
    frame = pd.DataFrame(
        {
            "Sale date": pd.PeriodIndex(["2024-01", "2024-03"], freq="M"),
            "Claim date": pd.PeriodIndex(["2024-02-20", None], freq="D"),
        }
    )
    frame.to_parquet(tmp_path / "a.parquet")
    # As Arrow sees the file in a process where pandas has not yet registered the type.
    fields = [
        pa.field(name, pa.int64()).with_metadata(
            {"ARROW:extension:name": "pandas.period", "ARROW:extension:metadata": about}
        )
        for name, about in zip(frame, ['{"freq": "M"}', '{"freq": "D"}'], strict=True)
    ]
    bare = pa.table([[648, 650], [19773, None]], pa.schema(fields))
    for source in (tmp_path / "a.parquet", parquet.read_table(tmp_path / "a.parquet"), bare):
        assert read_claims(source, export_date="2024-03-31").age.tolist() == [36, 16]


def test_ages_as_hours_minutes_and_seconds(tmp_path, read):
    book = openpyxl.Workbook()
    book.active.append(["Age", "Status"])
    for hours in (123.75, 5.5):
        book.active.append([datetime.timedelta(hours=hours), "failed"])
    book.save(tmp_path / "a.xlsx")
    for claims in (read_claims(tmp_path / "a.xlsx"), read("Age|123:45:00|5:30:00")):
        assert (claims.age.tolist(), claims.age_unit) == ([123.75, 5.5], "hours")
    with pytest.raises(InputError, match="not a number"):  # times of day
        read("Time,Status|10:45:00,failed|05:30:00,failed")


def test_an_export_date_before_some_sales_is_named_as_the_cause(read):
    with pytest.raises(InputError, match=r"after the export date.*--as-of") as raised:
        read(
            "VIN,Repair date|A,2024-02-01|B,2024-09-01",
            "VIN,Sale date|A,2024-01-01|B,2024-08-01",
            export_date="2024-06-30",
        )
    assert "'B' is a unit whose row in" in str(raised.value)
    assert "is not in" not in str(raised.value)

"""Exports that would be misread in silence give the right rows, a question or a warning."""

import datetime
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.read import read_claims

EXAMPLES = Path(__file__).parents[2] / "examples"
END = {"export_date": "2025-12-31"}
CLAIM = "VIN,Claim date|A1,2025-12-01"
TRIANGLE = "Month,Shipped,MIS 1,MIS 2,MIS 3|2025-01,100,3,1,2|2025-02,100,2,1,|2025-03,100,1,,"


def sold(column, *values):
    rows = (f"A{i},2024-0{i}-05,{value}" for i, value in enumerate(values, 1))
    return {"sales": "|".join([f"VIN,Sale date,{column}", *rows]), **END}


FLEET = sold("Plant", "N", "S", "N")


@pytest.fixture
def read(tmp_path):
    """Reads text with | for line ends."""

    def file(name, text):
        (tmp_path / name).write_text(text.replace("|", "\n"), "utf-8")
        return tmp_path / name

    def read(text, sales=None, **options):
        sales = sales and file("sales.csv", sales)
        return read_claims(file("claims.csv", text), sales=sales, **options)

    return read


@pytest.fixture(scope="module")
def export():
    return [pd.read_csv(EXAMPLES / f"export-{name}.csv") for name in ("claims", "sales")]


def totals(claims):
    count = claims.column("count")
    return count[claims.failed].sum(), count[~claims.failed].sum()


def missing(claims):
    (warning,) = claims.warnings
    return int(re.search(r"about (\d+)", warning)[1])


def test_claims_that_were_exported_for_part_of_the_time_are_counted(export):
    claims, sales = export
    assert read_claims(claims, sales=sales, **END).warnings == ()
    late, early = claims.report_date >= "2025-01-01", claims.report_date < "2025-05-01"
    for kept, beyond in (
        (late, claims.report_date < "2024-12-01"),
        (early, claims.report_date >= "2025-06-01"),
    ):
        # Ages that only the missing claims had cannot be counted, so the estimate is low.
        found = missing(read_claims(claims[kept], sales=sales, **END))
        assert 0.6 * beyond.sum() < found < 1.2 * beyond.sum()


def test_a_list_of_only_the_units_that_claimed_is_noticed(export):
    claims, sales = export
    for found in (
        read_claims(claims.merge(sales), **END),
        read_claims(claims, sales=sales[sales.vin.isin(claims.vin)], **END),
    ):
        assert "those that never did seem to be missing" in " ".join(found.warnings)


def test_an_age_that_is_not_the_units_is_noticed(export):
    rows = export[0].merge(export[1]).drop_duplicates("vin")[["sale_date", "repair_date"]]
    own = (pd.to_datetime(rows.repair_date) - pd.to_datetime(rows.sale_date)).dt.days
    assert read_claims(rows.assign(age=own)).warnings == ()
    (warning,) = read_claims(rows.assign(age=20 + rows.index * 7 % 50)).warnings
    assert "--claim-date" in warning
    assert read_claims(rows.assign(age=40), claim_date="repair_date").age.tolist() == own.tolist()


def test_days_and_months_that_a_spreadsheet_swapped_are_refused():
    stored = [datetime.datetime(2024, day, month) for day, month in enumerate((2, 3, 5, 9), 1)]
    rows = {"sale date": [*stored, "25/04/2024"], "claim date": ["2025-06-01"] * 5}
    with pytest.raises(InputError, match="swapped day and month"):
        read_claims(rows)
    rows["sale date"][0] = datetime.datetime(2024, 1, 20)
    assert len(read_claims(rows).age) == 5


@pytest.mark.parametrize(
    ("text", "options", "failures", "survivors"),
    [
        (f"{TRIANGLE}|All,300,6,2,2", {}, 10, 290),
        (f"{TRIANGLE}|,300,6,2,2", {}, 10, 290),
        ("Lot,Shipped,MIS 1,MIS 2|Overall,200,5,1|A,100,3,1|B,100,2,", {}, 6, 194),
        ("Month,Shipped,MIS 1,MIS 2|2025-01,200,4,|2025-02,100,2,|2025-03,100,2,", {}, 8, 392),
        ("age,odometer|10 days,1000 km|45 days,2000 km", {}, 2, 0),
        ("age,odometer|days,1000 km|45,2", {}, 1, 0),
        ("age,Failure free|1,no|2,yes|3,yes", {"status": "Failure free"}, 1, 2),
        ("VIN,Claim date,Component,Qty|A1,2025-12-01,plug,4", FLEET, 1, 3),
        ("Lifespan,Result|12 days,failed|15 days,failed|20 days,ok", {"age": "Lifespan"}, 2, 1),
        (CLAIM, sold("Built", 2023, 2023, 2024) | {"sales_count": "none"}, 1, 3),
        (CLAIM, sold("Sold", 2, 3, 4) | {"sales_count": "Sold"}, 1, 9),
    ],
)
def test_the_units_are_counted_once(read, text, options, failures, survivors):
    claims = read(text, **options)
    assert (totals(claims), claims.warnings) == ((failures, survivors), ())


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (f"{TRIANGLE}|Average,100,2,1,2", {}, "row 5, column 'Month': 'Average' is not a date"),
        (f"{TRIANGLE}|2025,300,6,2,2", {}, "row 5, column 'Month': '2025' is not a date"),
        ("Lifespan,Result|12 days,failed|15 days,ok", {}, "no column is named as an age"),
        ("Time (min)|120", {"age_unit": "hours"}, "cannot be turned into hours"),
        ("Time (1000 h)|1.5", {"age_unit": "hours"}, "cannot be turned into hours"),
        ("age|30 min", {"age_unit": "days"}, "cannot be turned into days"),
        (CLAIM, sold("Built", 2023, 2023, 2024), "--sales-count none"),
        ("Serial,hours,Frequency|A,10,50|B,20,60", {}, "--count none"),
        ("VIN,Sale date,Claim date,N|A,2024-01-01,2024-05-01,4", {}, "--count none"),
    ],
)
def test_what_cannot_be_told_is_asked(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


DATED = "Serial,Sale date,Claim date,Cost|A,2024-01-01,2025-01-01,90|B,2024-01-01,,|C,2024-01-01,,"


@pytest.mark.parametrize(
    ("text", "options", "warning"),
    [
        ("Month,Shipped,2025-02,2025-03|2025-01,100,1,2|2025-02,150,,4", {}, "running totals"),
        (
            "Month,Sold,1 MIS,2 MIS,3 MIS,4 MIS,5 MIS,6 MIS|2025-01,900,3,7,12,11,18,25|"
            "2025-02,900,2,6,9,14,20,|2025-03,900,1,5,9,13,,",
            {},
            "hardly ever fall",
        ),
        ("Customer,age,status|Total,3,failed|Shell,4,failed|BP,7,ok", {}, "left out as totals"),
        (
            "age,In,status|1,years,failed|20,months,ok|2,years,ok|3,years,failed|4,years,ok",
            {},
            "convert them to one",
        ),
        ("age,odometer,UoM|1,900,km|2,700,miles", {}, "convert them to one"),
        (CLAIM, sold("Status", "active", "scrapped", "active"), "'retirement date'"),
        (CLAIM, sold("Removal date", "", "2024-06-01", ""), '--retirement-date "Removal date"'),
        (CLAIM, FLEET | {"sales": FLEET["sales"] + "|A4,1970-01-01,N"}, "may stand for 'unknown'"),
        (f"{DATED}|D,2024-01-01,,250", END, "row 5, column 'Cost': '250' is left out"),
        (f"{DATED}|D,2024-01-01,unknown,", END, "'unknown' is read as no claim"),
    ],
)
def test_what_may_be_misread_is_warned_of(read, text, options, warning):
    assert warning in " ".join(read(text, **options).warnings)


@pytest.mark.parametrize(
    ("columns", "paid"),
    [
        ("Labour cost,Parts cost,Shipping cost", 330),
        ("Labour paid,Parts cost,Parts used", 300),
        ("Claimed amount,Credit amount,Code", 100),
    ],
)
def test_a_doubtful_amount_suggests_the_columns_that_give_it(read, columns, paid):
    text = f"VIN,Claim date,{columns}|A1,2025-12-01,200,100,30"
    (warning,) = read(text, **FLEET).warnings
    claims = read(text, amount=re.search(r'--amount "(.*?)"', warning)[1], **FLEET)
    assert (claims.amount[claims.failed].tolist(), claims.warnings) == ([paid], ())


@pytest.mark.parametrize(("slips", "reading"), [(0, 1), (1, 1), (14, 1), (1, 40_000_000)])
def test_an_odd_odometer_is_named_and_read_as_unknown(slips, reading):
    random = np.random.default_rng(0)
    age = random.uniform(0.05, 3, 600)
    usage = np.round(age * 20_000 * random.lognormal(0, 0.45, age.size))
    usage[100 : 100 + slips] = reading
    claims = read_claims({"age": age, "odometer": usage})
    assert np.flatnonzero(np.isnan(claims.usage)).tolist() == list(range(100, 100 + slips))
    np.testing.assert_array_equal(claims.usage[100 + slips :], usage[100 + slips :])
    named = [x.fields["rows"] for x in claims.warnings if x.code == "odd-usages"]
    assert [len(rows) for rows in named] == [slips] * bool(slips)


@pytest.mark.parametrize("law", ["lognormal", "uniform", "exponential"])
def test_widely_spread_rates_are_no_slips(law):
    random = np.random.default_rng(1)
    age = random.uniform(0.05, 3, 2000)
    claims = read_claims({"age": age, "odometer": age * getattr(random, law)(size=age.size)})
    assert not np.isnan(claims.usage).any()

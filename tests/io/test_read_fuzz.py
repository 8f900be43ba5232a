"""Whatever goes in, valid claims or an InputError comes out."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.read import read_claims

SALES = "vin,sale date\na,2024-01-01\nb,2024-02-01"
END = {"export_date": "2024-12-31"}
SEEDS = [
    ("vin,age,km,status,n\na,1,10,failed,1\na,2,20,end,1\nb,3,,end,2", {}),
    ("start,end,entry,count\n1,2,0,3\n2,,1,4", {}),
    ("vin,sold,claim date,km\na,2024-01-01,2024-03-01,5\nb,2024-02-01,,", {"unit": "vin", **END}),
    ("month,sold,2024-02,2024-03\n2024-01,10,1,2\n2024-02,20,,3", {}),
    ("month,sold,1,2\n1,10,1,2\n2,20,3,", {}),
    ("vin,date,km\na,2024-03-01,5\na,2024-04-01,9", {"sales": SALES, **END}),
    ("vin,sold,days\na,2024-01-05,3", {"sales": "month,qty\n2024-01,5\n2024-02,5", **END}),
    ("id,start,stop,event,cost\n1,0,4,1,5\n1,4,9,0,0\n2,1,9,0,0", {}),
    ("pump,hours,event,count\nP1,0,start,0\nP1,5,repair,2\nP1,9,end,0\nP2,9,end,0", {}),
    ("hours,inspected,failed,plant\n1,9,2,a\n2,7,3,a\n3,4,1,a", {}),
    ("failures,suspensions\n12,40\n25,", {}),
    ("time,censoring,truncation\n5,left,9\n6,right,9", {}),
    ("ship month,shipped,return month,returns\n2024-01,9,2024-02,1\n2024-01,9,2024-03,2", {}),
    ("ship month,shipped,mis,returns\n2024-01,9,1,1\n2024-01,9,2,2\n2024-02,5,1,1", END),
    ("mis,Jan,Feb\nsold,9,8\n1,1,2\n2,1,", END),
    ("unit,date,event\na,2024-01-01,start\na,2024-02-01,repair\na,2024-03-01,end", END),
    (
        "ro,vin,date,received,part,cost,status\n1,a,2024-03-01,2024-03-05,fan,$9,paid\n"
        "1,a,2024-03-01,,,4,paid\n2,a,2024-04-01,,fan,-3,paid\n3,b,2024-04-01,,fan,3,denied",
        {"sales": "vin,sold,qty,plant,retired\na,2024-01-01,2,n,\nb,2024-02-01,1,s,2024-09-01"}
        | {"approved": "paid", **END},
    ),
]
ODD_CELLS = ["", "0", "1", "-1", "1e999", "inf", "1,234", "1.", ".5", "5 km", "²", "٣", '"', "\0"]
ODD_CELLS += ["03/04/2025", "2024-13-01", "9999-12-31", "2024-01", "Total", "a", "\n", "age", "n"]
ODD_OPTIONS = {
    "age": ["km", "vin", "days", False, 3],
    "usage": ["age", False, True, []],
    "status": ["km", ["n", "count"], ",", False],
    "failed": [1, [True, "a"], ""],
    "unit": ["vin", "age", "one", False],
    "count": ["km", False],
    "export_date": ["sold", "1/2/3", 20240301, "claim date", "none"],
    "sale_date": ["date", False],
    "sales_count": ["vin", False],
    "age_unit": ["years", "ages"],
    "decimal": [","],
    "date_order": ["ymd"],
    "times": ["gaps"],
    "chart_cells": ["cumulative"],
    "chart_columns": ["ages", "calendar"],
    "amount": ["km", "vin", "cost"],
    "component": ["n", "part"],
    "covariate_columns": ["km", "plant", "vin"],
    "serviced": ["fan", "failed"],
    "epoch": [1960],
    "encoding": ["utf-16", "hex", "idna", "\0"],
}
quick = settings(
    max_examples=300,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


def check(source, **options):
    try:
        claims = read_claims(source, **options)
    except InputError:
        return
    assert len(claims.age) == len(claims.failed) > 0
    assert (np.isfinite(claims.age) & (claims.age >= 0)).all()
    assert claims.count is None or (claims.count >= 1).all()
    assert claims.usage is None or not (claims.usage < 0).any()
    assert claims.age_upper is None or not (claims.age_upper <= claims.age).any()
    if claims.unit is not None:
        assert np.bincount(claims.unit, ~(claims.failed | claims.column("service"))).max() <= 1


def damaged(draw, text, path):
    rows = [line.split(",") for line in text.split("\n")]
    for _ in range(draw(st.integers(0, 2))):
        row = rows[draw(st.integers(0, len(rows) - 1))]
        cell = draw(st.sampled_from(ODD_CELLS) | st.text(max_size=4))
        row[draw(st.integers(0, len(row) - 1))] = cell
    path.write_bytes("\n".join(map(draw(st.sampled_from(",;\t")).join, rows)).encode())
    return path


@pytest.mark.slow
@quick
@given(data=st.data())
def test_damaged_files_and_odd_options(folder, data):
    text, options = data.draw(st.sampled_from(SEEDS))
    options = dict(options)
    if "sales" in options:
        options["sales"] = damaged(data.draw, options["sales"], folder / "sales.csv")
    for name in data.draw(st.lists(st.sampled_from(sorted(ODD_OPTIONS)), max_size=2)):
        options[name] = data.draw(st.sampled_from(ODD_OPTIONS[name]))
    check(damaged(data.draw, text, folder / "claims.csv"), **options)


@settings(quick, max_examples=quick.max_examples // 3)
@given(st.sampled_from([b"", b"age,km\n1,", b"PK\x03\x04", b"\xff\xfe", b"sep="]), st.binary())
def test_any_bytes(folder, start, rest):
    (folder / "bytes").write_bytes(start + rest)
    check(folder / "bytes")


@settings(quick, max_examples=quick.max_examples // 3)
@given(
    st.dictionaries(
        st.sampled_from(["age", "km", "failed", "sold", "date", "vin", 1]),
        st.lists(
            st.none() | st.booleans() | st.integers() | st.floats() | st.dates() | st.text(),
            min_size=1,
            max_size=2,
        ),
    )
)
def test_any_frame(columns):
    check(columns)

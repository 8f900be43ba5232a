"""Archives, Parquet, unusual frames, and what workbooks hide."""

import bz2
import datetime
import gzip
import io
import lzma
import zipfile

import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.read import read_claims
from jaxwarranty.io.claims.sources import load

FRAME = pd.DataFrame({"age": [1.5, 0.0, 3.0], "failed": [1, 0, 0]})
TEXT = FRAME.to_csv(index=False).encode()
END = {"export_date": "2024-12-31"}


def zipped(**files):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in {**files, "__MACOSX/._claims": b"", "README.txt": b"hello"}.items():
            archive.writestr(name, content)
    return data.getvalue()


def assert_frame(claims):
    assert (claims.age.tolist(), claims.failed.tolist()) == ([1.5, 0, 3], [True, False, False])


@pytest.mark.parametrize(
    "pack",
    [gzip.compress, bz2.compress, lzma.compress, lambda data: zipped(claims=data), bytes],
)
@pytest.mark.parametrize("content", [TEXT, FRAME.to_parquet()], ids=["text", "parquet"])
def test_packed_files(tmp_path, pack, content):
    (tmp_path / "claims").write_bytes(pack(content))
    assert_frame(read_claims(tmp_path / "claims"))


def test_one_zip_may_hold_claims_and_sales(tmp_path):
    files = {"x/claims.csv": "vin,date\na,2024-01-11", "x/sales.csv": "vin,date\na,2024-01-01"}
    (path := tmp_path / "export.zip").write_bytes(zipped(**files))
    with pytest.raises(InputError, match="--sheet NAME"):
        read_claims(path)
    assert read_claims(path, sheet="claims", sales_sheet="sales", **END).age.tolist() == [10, 365]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(TEXT)[:-9], "cannot be unpacked"),
        (gzip.compress(TEXT * 100), "unpacks to over the limit"),
        (FRAME.to_parquet()[:-20], "not a readable table"),
    ],
    ids=["cut gzip", "large gzip", "cut parquet"],
)
def test_damaged_or_swollen_files(tmp_path, monkeypatch, content, message):
    monkeypatch.setattr(load, "MAX_BYTES", 1000)
    (tmp_path / "claims").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_claims(tmp_path / "claims")


def test_sparse_categorical_and_arrow_frames():
    assert_frame(read_claims(FRAME.astype(pd.SparseDtype(float, 0.0))))
    assert_frame(read_claims(FRAME.astype("category")))
    assert_frame(read_claims(FRAME.convert_dtypes(dtype_backend="pyarrow")))
    assert_frame(read_claims(pa.table(FRAME)))


def test_long_ids_stay_distinct_or_are_refused():
    ids = [2**60, 2**60 + 1, 2**60]
    assert read_claims({"serial": ids, "age": [1, 2, 3]}).unit.tolist() == [0, 0, 1]
    for rounded in ([float(id) for id in ids], [str(id)[:15] + "0000" for id in ids]):
        with pytest.raises(InputError, match="rounded"):
            read_claims({"serial": rounded, "age": [1, 2, 3]})


@pytest.mark.parametrize(("claimed", "sold"), [(3.52e14, 352 * 10**12), ("1e+05", 100_000)])
def test_a_float_id_joins_its_integer(claimed, sold):
    sales = {"serial": [7, sold], "sale date": ["2024-01-01"] * 2}
    claims = read_claims({"serial": [claimed], "date": ["2024-01-11"]}, sales=sales, **END)
    assert claims.unit[claims.failed].tolist() == [1]


def test_a_quoted_cell_may_still_span_lines(tmp_path):
    (path := tmp_path / "claims.csv").write_text('age,note\n1,"first line\nsecond, third"\n2,b\n')
    assert read_claims(path).age.tolist() == [1, 2]


def workbook(path, change):
    book = openpyxl.Workbook()
    sold = datetime.date(2024, 1, 1)
    for row in (["sale date", "claim date", "note"], [sold, datetime.date(2024, 1, 11)], [sold]):
        book.active.append(row)
    change(book, book.active)
    book.save(path / "book.xlsx")
    return read_claims(path / "book.xlsx", **END)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda _, sheet: sheet.cell(3, 2, "#REF!"), "'#REF!' is a spreadsheet's error"),
        (lambda _, sheet: sheet.cell(3, 2, "=A3+9"), "the cell has a formula but no value"),
        (lambda _, sheet: sheet.merge_cells("B2:B3"), "the cell is merged"),
    ],
)
def test_cells_without_a_value_are_named(tmp_path, change, message):
    with pytest.raises(InputError, match=f"row 3, column 'claim date': {message}"):
        workbook(tmp_path, change)


def from_1904(book, sheet):
    book.epoch = CALENDAR_MAC_1904
    sheet["B2"], sheet["B2"].number_format = 43840, "General"


@pytest.mark.parametrize(
    "change",
    [
        lambda _, sheet: setattr(sheet["XFD4"], "number_format", "0.00"),
        lambda _, sheet: sheet.cell(2, 3, "#VALUE!"),
        from_1904,
    ],
)
def test_what_does_not_matter_does_not_stop_a_workbook(tmp_path, change):
    assert workbook(tmp_path, change).age.tolist() == [10, 365]


def test_a_last_row_of_formulas_is_not_lost(tmp_path):
    with pytest.raises(InputError, match="row 4.* has a formula but no value"):  # noqa: RUF043
        workbook(tmp_path, lambda _, sheet: sheet.append(["=A3", "=B2"]))

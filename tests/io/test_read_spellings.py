"""However a file was saved or typed, it gives the clean file's result or a clear message."""

import datetime
import re
import zipfile

import openpyxl
import pytest

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.read import read_claims
from jaxwarranty.io.claims.sources import header

CLEAN = "Âge,km,Status,note\n1.5,12000,failed,a\n1200.25,900,running,b\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "claims.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_claims(path, **options)

    return read


def assert_clean(claims):
    assert claims.age.tolist() == [1.5, 1200.25]
    assert claims.usage.tolist() == [12000, 900]
    assert claims.failed.tolist() == [True, False]


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        *(CLEAN.replace(",", separator) for separator in ("\t", ";", "|", ", ")),
        *(CLEAN.replace("\n", end) for end in ("\r", "\r\n", ",\n", "\n\n", "\n  \n", "\n,,,\n")),
        CLEAN.upper(),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Claims, by age\nExport date,2025-12-31\n\n" + CLEAN,
        CLEAN.replace("note\n", "note\ndays,km,,\n"),
        CLEAN.replace("note\n", "note\n---,---,-,-\n"),
        f"```csv\n{CLEAN}```\n",
        CLEAN + "Total,12900,,\n",
        CLEAN.replace(",a\n", ',"two\nlines, quoted"\n'),
        CLEAN.replace(",b\n", "\n"),
        CLEAN.replace("12000", '"12,000"'),
        CLEAN.replace("12000", "12 000 km"),
        CLEAN.replace("12000", "1.2E+04").replace("900", "９００"),
        "Age, days;km;Status\n1,5;12.000;failed\n1.200,25;900;running\n",
    ],
)
def test_text_variants(read, content):
    assert_clean(read(content))


@pytest.mark.parametrize(
    ("sold", "claimed"),
    [
        ("03/04/2024", "13/04/2024"),
        ("4/3/24", "4/13/24 5:30 PM"),
        ("01.04.2024", "11.04.2024"),
        ("3-Apr-24", '"Saturday, April 13th, 2024"'),
        ("3. März 2024", "13 mars 2024"),
        ("20240403", "2024-04-13T23:59:00+02:00"),
        ("45385", "2024/4/13"),
    ],
)
def test_date_spellings(read, sold, claimed):
    assert read(f"sale date,claim date\n{sold},{claimed}\n").age.tolist() == [10]


def test_values_that_look_like_names_do_not_make_a_header(read):
    text = "days,a,b,c,outcome\n1,N,engine,sold,failed\n2,N,N,N,running\n"
    assert read(text).age.tolist() == [1, 2]


def test_options_settle_what_is_ambiguous(read):
    dates = "sale date,claim date\n03/04/2025,04/04/2025\n"
    assert [read(dates, date_order=order).age[0] for order in ("dmy", "mdy")] == [1, 31]
    assert [read("age;km\n1,234;5\n", decimal=mark).age[0] for mark in ",."] == [1.234, 1234]
    assert read("age;n\n1;1.200\n2;30\n").count.tolist() == [1200, 30]
    assert read("Срок\n2\n".encode("cp1251"), age="срок", encoding="cp1251").age.tolist() == [2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("age,km\n", "no rows"),
        ("1,2\n3,4\n", "no header"),
        (bytes(range(256)), "not a text file"),
        (b"PK\x03\x04junk", "not a readable workbook"),
        ('age\n"1,234"\n', "'1,234' is ambiguous"),
        ("age;km\n1;12.345\n", "'12.345' is ambiguous"),
        ("age;km\n1.5;1\n2,5;1\n", "row 3, column 'age'"),
        ("age,km\n1,5 km\n2,5 miles\n", "is not in 'km'"),
        ("age,km\n1,#DIV/0!\n", "'#DIV/0!' is a spreadsheet's error"),
        ("age,km\n1,2\n1,12,000\n", "row 3: 3 cells"),
        ('age,note\n1,"open, ever\n2,b\n3,c\n', "row 2: a quote"),
        ("sold,claim date\n03/04/2025,05/04/2025\n", "--date-order dmy or mdy (date_order in"),
        ("sold,claim date\n13/04/2025,04/14/2025\n", "'04/14/2025' is not a date"),
    ],
)
def test_unreadable_files(read, content, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(content)


def test_too_many_rows(read, monkeypatch):
    monkeypatch.setattr(header, "MAX_ROWS", 10)
    with pytest.raises(InputError, match="over the limit of 10 rows"):
        read("age\n" + "1\n" * 11)


def save(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_is_known_by_its_content(tmp_path):
    rows = [["Export"], [], ["age", "km", "failed"], [1.5, "12000", True], [1200.25, 900, False]]
    assert_clean(read_claims(save(tmp_path / "book.csv", about=[["Read me"]], data=rows)))
    with pytest.raises(InputError, match="row 6, column 'age'"):
        read_claims(save(tmp_path / "book.xlsx", data=[*rows, [-1, 1, True]]))


def test_claims_and_sales_on_two_sheets(tmp_path):
    book = save(
        tmp_path / "book.xlsx",
        claims=[["vin", "date", "km"], [17, datetime.datetime(2024, 1, 11, 9), 1.234]],
        sales=[["vin", "date"], ["17", datetime.date(2024, 1, 1)]],
    )
    with pytest.raises(InputError, match="--sheet"):
        read_claims(book)
    claims = read_claims(book, sheet="Claims", sales_sheet=3, export_date="2024-01-31")
    assert (claims.age.tolist(), claims.usage[0]) == ([10, 30], 1.234)


def test_a_far_off_cell_is_refused_before_it_fills_memory(tmp_path):
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w") as archive:
        archive.writestr(
            "xl/worksheets/sheet1.xml",
            '<dimension ref="A1:XFD1048576"/><c r="XFD1048576"><v>1</v></c>',
        )
    with pytest.raises(InputError, match="over the limit"):
        read_claims(tmp_path / "book.xlsx")

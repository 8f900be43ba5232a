import pytest

import jaxwarranty as jw
from jaxwarranty.errors import InputError
from jaxwarranty.io.files import replacing, safe_cell, write_whole
from jaxwarranty.io.study.study import write_study
from jaxwarranty.io.text import decode, read_text


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("# Größe, durée\n", "cp1252"),
        ("Возраст автомобиля,Пробег при отказе,Состояние\n", "cp1251"),
        ("使用日数,走行距離,故障したかどうか\n", "cp932"),
    ],
)
def test_code_pages_are_found_and_reported(text, encoding):
    assert decode(text.encode(encoding), "file") == (text, encoding)
    assert decode(text.encode("utf-8-sig"), "file") == (text, None)


def test_a_stray_byte_does_not_spoil_utf8():
    assert decode("Größe ".encode() + b"dur\xe9e", "file").text == "Größe durée"


def test_files_that_cannot_be_read(tmp_path):
    (tmp_path / "long").write_text("x" * 11)
    for name, message in [("absent", "no such file"), ("", "is a folder"), ("long", "the limit")]:
        with pytest.raises(InputError, match=message):
            read_text(tmp_path / name, limit=10)


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "study.toml"
    write_whole(path, "old")

    def interrupted():
        with replacing(path) as draft:
            draft.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])
    write_whole(path, b"new")
    assert path.read_text() == "new"


@pytest.mark.parametrize(("name", "message"), [("", "is a folder"), ("absent/a", "no folder")])
def test_places_that_cannot_be_written(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        write_whole(tmp_path / name, "text")


@pytest.mark.parametrize("text", ["=A1", " =A1", "+1+1", "-A1", "@SUM(A1)", "\tx"])
def test_formulas_become_text(text):
    assert safe_cell(text) == "'" + text


@pytest.mark.parametrize(
    ("verb", "flag"),
    [("forecast", "--csv"), ("price", "--csv"), ("covers", "--csv"), ("policy", "--table")],
)
def test_a_table_is_not_written_under_a_workbooks_name(command, verb, flag):
    run = command(verb, "study.toml", flag, "out.XLSX")
    assert run.code == 2
    assert "would not open as a .xlsx file" in run.err


def test_a_study_with_control_characters_in_a_name_opens(tmp_path):
    name = "pump" + "".join(map(chr, [*range(32), 127]))
    system = jw.System({name: jw.Warranty(jw.Weibull(2, 2), jw.Interval(3))})
    write_study(tmp_path / "study.toml", jw.to_dict(system), f"{name}: wears out")
    assert list(jw.read_study(tmp_path / "study.toml").warranty.components) == [name]

"""Writing files safely: whole or not at all, and never over an input.

Readers call `note_input`, and every writer goes through `check_writable`. A command, or else the
Python process, then cannot replace a file that it has read, under any of the file's names.
"""

import csv
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from jaxwarranty.errors import InputError

FileName: TypeAlias = str | os.PathLike[str]

_NOT_TEXT = (
    *(".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".numbers", ".parquet", ".feather"),
    *(".pdf", ".docx", ".doc", ".png", ".jpg", ".zip", ".gz", ".bz2", ".xz"),
)


@dataclass
class _Run:
    """The files of a run. Only a command tracks outputs: a program may read and rewrite its own."""

    is_command: bool = False
    inputs: set[str] = field(default_factory=set)
    planned: list[FileName] = field(default_factory=list)
    written: list[FileName] = field(default_factory=list)


_run = _Run()


@contextmanager
def one_command() -> Iterator[None]:
    """Inside, inputs are counted afresh, and no file is written twice."""
    global _run
    outer, _run = _run, _Run(is_command=True)
    try:
        yield
    finally:
        _run = outer


def note_input(*paths: FileName) -> None:
    """Protects files from being written over. Raises if one is about to be an output."""
    for path in paths:
        with suppress(OSError, ValueError):  # a missing file is for its reader to report
            os.stat(path)
            _run.inputs.add(os.path.realpath(path))
    for output in _run.planned:
        _check_not_input(output)


def check_writable(*paths: FileName | None) -> None:
    """Raise now, before any long work, unless each path can be written. `None` is passed over.

    A command calls this first, with all its outputs, so that two cannot fall on one file.
    """
    outputs = [path for path in paths if path is not None]
    for index, path in enumerate(outputs):
        _check_not_input(path)
        if any(_same_file(path, other) for other in (*outputs[:index], *_run.written)):
            raise InputError(f"cannot write {path}: two outputs have this file; rename one")
        with _naming_output(path):
            _check_target(Path(os.path.realpath(path)), str(path))
    if _run.is_command:
        _run.planned += outputs


def check_text_names(*paths: FileName | None) -> None:
    """Raise for a name that promises a format which text is not. `None` is passed over."""
    for path in paths:
        if path is not None and (suffix := Path(path).suffix.lower()) in _NOT_TEXT:
            raise InputError(
                f"cannot write {path}: this output is plain text, which would not open as a "
                f"{suffix} file; give it another ending, such as .csv for a table"
            )


def _check_not_input(path: FileName) -> None:
    # Resolved as the writer resolves it, which finds a file even by way of a missing folder.
    target = os.path.realpath(path)
    if os.path.exists(target) and any(_same_file(target, source) for source in _run.inputs):
        raise InputError(f"cannot write {path}: it is an input of this run; choose another name")


def _same_file(one: FileName, other: FileName) -> bool:
    """Sees through symbolic links, hard links, and disks that ignore the case of letters."""
    one, other = (os.path.normcase(os.path.realpath(path)) for path in (one, other))
    try:
        return os.path.samefile(one, other)
    except OSError:
        return one == other


@contextmanager
def _naming_output(path: FileName) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror or error}; choose another place"
        ) from None


@contextmanager
def replacing(path: FileName) -> Iterator[Path]:
    """A temporary path beside `path`, which takes its place if the block ends without an error.

    For example: `with replacing("plot.png") as draft: figure.savefig(draft)`.
    """
    check_writable(path)
    target = Path(os.path.realpath(path))  # write through a link, not over it
    # The suffix stays, because some writers choose their format by it.
    draft = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    with _naming_output(path):
        try:
            draft.touch(exist_ok=False)
            yield draft
            with open(draft, "rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            os.replace(draft, target)
        finally:
            with suppress(OSError):
                draft.unlink()
    if _run.is_command:
        _run.planned = [other for other in _run.planned if not _same_file(path, other)]
        _run.written.append(path)


def _check_target(target: Path, name: str) -> None:
    if target.exists() and not target.is_file():
        kind = "a folder" if target.is_dir() else "not a regular file"
        raise InputError(f"cannot write {name}: it is {kind}; give a file name")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {name}: there is no folder {target.parent}; create it")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"cannot write {name}: it is read-only; choose another name")


def write_whole(path: FileName, content: str | bytes) -> None:
    """Writes all of `content` (text as UTF-8), or leaves `path` as it was."""
    if isinstance(content, str):
        check_text_names(path)
    with replacing(path) as draft:
        draft.write_bytes(content.encode(errors="replace") if isinstance(content, str) else content)


def write_columns(path: FileName, columns: Mapping[str, Iterable[Any]]) -> None:
    """Writes a CSV file whole, with numbers in full and text that stays text."""
    check_text_names(path)
    with replacing(path) as draft, open(draft, "w", newline="", encoding="utf-8") as file:
        for row in (columns, *zip(*columns.values(), strict=True)):
            csv.writer(file).writerow(
                safe_cell(x) if isinstance(x, str) else _digits(x) for x in row
            )


def _digits(number: Any) -> str:
    """The 15 digits that a spreadsheet holds, or the fewer of a 32-bit number.

    >>> _digits(1234567.25), _digits(30.0), _digits(0.1 + 0.2), _digits(np.float32(0.1))
    ('1234567.25', '30', '0.3', '0.1')
    """
    value = np.asarray(number)[()]
    return f"{float(str(value) if value.dtype.kind == 'f' else value):.15g}"


def safe_cell(text: str) -> str:
    """`text` in a form that a spreadsheet will not run as a formula. Quoting is the writer's job.

    >>> safe_cell("=1+1"), safe_cell("-2.5"), safe_cell("pump")
    ("'=1+1", '-2.5', 'pump')
    """
    is_number = re.fullmatch(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", text)
    is_formula = re.match(r"[\t\r\n]|\s*[=+\-@＝＋－＠]", text)
    return f"'{text}" if is_formula and not is_number else text

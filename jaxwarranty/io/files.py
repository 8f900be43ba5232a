"""Writing files safely."""

import csv
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from jaxwarranty.errors import InputError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path beside `path`, which takes its place if the block ends without an error.

    For example: `with replacing("plot.png") as draft: figure.savefig(draft)`.
    """
    target = Path(os.path.realpath(path))  # write through a link, not over it
    # The suffix stays, because some writers choose their format by it.
    draft = target.with_name(f".{uuid.uuid4().hex}{target.suffix}") if target.name else target
    try:
        _check_target(target, str(path))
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
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror or error}; choose another place"
        ) from None


def check_writable(path: str | os.PathLike[str], inputs: Iterable[Any] = ()) -> None:
    """Raise now, before any long work, if `path` cannot be written or is one of `inputs`."""
    target = Path(os.path.realpath(path))
    if any(source and Path(os.path.realpath(source)) == target for source in inputs):
        raise InputError(f"cannot write {path}: it is an input of this run; choose another name")
    _check_target(target, str(path))


def _check_target(target: Path, name: str) -> None:
    if target.exists() and not target.is_file():
        kind = "a folder" if target.is_dir() else "not a regular file"
        raise InputError(f"cannot write {name}: it is {kind}; give a file name")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {name}: there is no folder {target.parent}; create it")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"cannot write {name}: it is read-only; choose another name")


def write_whole(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Writes all of `content` (text as UTF-8), or leaves `path` as it was."""
    with replacing(path) as draft:
        draft.write_bytes(content.encode(errors="replace") if isinstance(content, str) else content)


def write_columns(path: str | os.PathLike[str], columns: Mapping[str, Iterable[Any]]) -> None:
    """Writes a CSV file whole, with numbers to six digits and text that stays text."""
    with replacing(path) as draft, open(draft, "w", newline="", encoding="utf-8") as file:
        for row in (columns, *zip(*columns.values(), strict=True)):
            csv.writer(file).writerow(
                safe_cell(x) if isinstance(x, str) else f"{x:.6g}" for x in row
            )


def safe_cell(text: str) -> str:
    """`text` in a form that a spreadsheet will not run as a formula. Quoting is the writer's job.

    >>> safe_cell("=1+1"), safe_cell("-2.5"), safe_cell("pump")
    ("'=1+1", '-2.5', 'pump')
    """
    is_number = re.fullmatch(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", text)
    is_formula = re.match(r"[\t\r\n]|\s*[=+\-@＝＋－＠]", text)
    return f"'{text}" if is_formula and not is_number else text

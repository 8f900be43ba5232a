"""Reading CSV and TSV text into a table."""

import csv
import io
import re
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.sources.header import (
    HEAD_ROWS,
    check_size,
    column_names,
    find_header,
    no_header,
)
from jaxwarranty.io.claims.table import Cells, Table

# The comma comes last and so loses ties: it also turns up inside names and numbers.
_SEPARATORS = "\t;|,"
_HEAD_CHARACTERS = 130_000  # under the csv module's limit on a field


class _Layout(NamedTuple):
    score: tuple[int, bool, float]
    separator: str
    header: list[str]
    rows_above_body: int
    body_start: int


def read_delimited(text: str, name: str, named: Sequence[str]) -> tuple[Table, int]:
    """The table in `text`, and the number of its header's row."""
    if "```" in text:
        text = re.sub(r"(?m)^```\w*$", "", text)
    if not re.search(r"[^\s,;]", text):
        raise InputError(f"{name} is empty; export it again")
    stated = re.match(r'"?sep=([^\w"\n])"?\n', text, re.ASCII)
    separators = stated[1] if stated and stated[1].isascii() else _SEPARATORS
    head = text[:_HEAD_CHARACTERS]
    layouts = [found for s in separators if (found := _layout(head, s, named))]
    if not layouts:
        raise no_header(name)
    layout = max(layouts, key=lambda found: found.score)
    check_size(name, text.count("\n"), len(layout.header))
    columns, rows = _body(text[layout.body_start :], layout, name)
    table = Table(name, {}, rows)
    for column in column_names(layout.header):
        table.columns[column] = Cells.of(columns.pop(0))
    table.separator = layout.separator if len(table.columns) > 1 else ","
    return table, layout.rows_above_body


def _reader(source: Any, separator: str, strict: bool = False) -> Any:
    return csv.reader(source, delimiter=separator, skipinitialspace=True, strict=strict)


def _layout(head: str, separator: str, named: Sequence[str]) -> _Layout | None:
    source = io.StringIO(head)
    records = [(row, source.tell()) for row in islice(_reader(source, separator), HEAD_ROWS)]
    header = find_header([row for row, _ in records], named)
    if header is None:
        return None
    names, end = records[header.row]
    agree = [len(row) == len(names) for row, _ in records[header.row :] if row]
    score = (header.known, len(names) > 1, sum(agree) / len(agree))
    return _Layout(score, separator, names, header.row + 1, end)


def _body(text: str, layout: _Layout, name: str) -> tuple[list[pa.Array], np.ndarray]:
    """Arrow's parser is fast but takes only regular files; Python's takes the rest."""
    keys = [str(index) for index in range(len(layout.header))]
    if f'{layout.separator} "' in text:
        return _irregular_body(text, layout, name)
    try:
        parsed = arrow_csv.read_csv(
            pa.BufferReader(text.encode(errors="replace")),
            arrow_csv.ReadOptions(column_names=keys, use_threads=False),
            arrow_csv.ParseOptions(delimiter=layout.separator, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.string())),
        )
    except pa.ArrowInvalid:
        return _irregular_body(text, layout, name)
    columns = [column.combine_chunks() for column in parsed.columns]
    # Arrow lets a quote that is never closed swallow the rows after it.
    if '"' in text and any(pc.any(pc.match_substring(c, "\n")).as_py() for c in columns):
        return _irregular_body(text, layout, name)
    return columns, np.arange(len(parsed)) + layout.rows_above_body + 1


def _irregular_body(text: str, layout: _Layout, name: str) -> tuple[list[pa.Array], np.ndarray]:
    width, number = len(layout.header), layout.rows_above_body
    records = _records(text, layout.separator, width)
    chunks: list[list[pa.Array]] = [[pa.array([], pa.string())] for _ in range(width)]
    while True:
        batch = []
        try:
            for row in islice(records, 500):
                number += 1
                if len(row) > width and "".join(row[width:]).strip():
                    raise InputError(
                        f"{name}, row {number}: {len(row)} cells under a header of {width}; name "
                        f"every column, and put quotes round cells that hold {layout.separator!r}"
                    )
                batch.append(row[:width] + [""] * (width - len(row)))
        except csv.Error:
            raise InputError(
                f'{name}, row {number + 1}: a quote (") is not closed at the end of its cell; '
                "close or remove it"
            ) from None
        if not batch:
            rows = np.arange(layout.rows_above_body, number) + 1
            return [pa.concat_arrays(column) for column in chunks], rows
        for column, cells in zip(chunks, zip(*batch, strict=True), strict=True):
            column.append(pa.array(cells, pa.string()))


def _records(text: str, separator: str, width: int) -> Iterator[list[str]]:
    """The rows. A quote is plain text where its line and the next are whole rows without it."""
    lines = (line[0] for line in re.finditer(r".*\n|.+", text))
    ahead: deque[str] = deque()

    def rest(taken: list[str] | None = None) -> Iterator[str]:
        while line := ahead.popleft() if ahead else next(lines, ""):
            if taken is not None:
                taken.append(line)
            yield line

    for line in rest():
        if '"' not in line:
            yield line.rstrip("\n").split(separator)
            continue
        try:
            yield next(_reader([line], separator, strict=True))
            continue
        except csv.Error:
            cells = line.rstrip("\n").split(separator)
        ahead.extend(islice(lines, 0 if ahead else 1))
        following: list[str] = next(_reader([ahead[0] if ahead else ""], separator), [])
        is_whole = len(cells) == width
        if is_whole and (_are_alike(cells, following) or not ahead):
            yield cells
            continue
        taken: list[str] = []
        try:
            yield next(_reader(chain([line], rest(taken)), separator, strict=True))
        except csv.Error:
            if not is_whole:
                raise
            ahead.extendleft(reversed(taken))
            yield cells


def _are_alike(row: list[str], other: list[str]) -> bool:
    """True if `other` is as wide as `row`, and has no words where `row` has numbers."""
    return len(row) == len(other) and all(
        re.search(r"\d|^\W*$|^.{,4}$", theirs)
        for own, theirs in zip(row, other, strict=True)
        if re.fullmatch(r"[\d.,/: -]+", own)
    )

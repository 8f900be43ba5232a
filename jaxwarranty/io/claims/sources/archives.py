"""Unpacking gzip, bzip2, xz and zip files."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import Any

from jaxwarranty.errors import InputError, suggestion
from jaxwarranty.io.claims.cells.table import listed
from jaxwarranty.io.claims.names import same_name
from jaxwarranty.io.claims.options import give
from jaxwarranty.io.text import MAX_BYTES

_STREAMS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_NO_DATA = r"(?i)(^|/)(__macosx/|\.|readme|licen[cs]e)|/$|\.(pdf|md|docx?|html?|png|jpe?g)$"
_OF_A_WORKBOOK = r"\[Content_Types\]\.xml|mimetype|xl/.*"


def unpack(data: bytes, name: str, member: str | None, option: str) -> tuple[bytes, str] | None:
    """The content and name of what `data` packs, or None if it is no archive.

    `member`, the value of `option`, chooses among a zip's files.
    """
    try:
        for mark, opener in _STREAMS.items():
            if re.match(mark, data):
                with opener(io.BytesIO(data)) as stream:
                    return _limited(stream, name), name
        if not data.startswith(b"PK") or not zipfile.is_zipfile(io.BytesIO(data)):
            return None
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if any(re.fullmatch(_OF_A_WORKBOOK, inner) for inner in archive.namelist()):
                return None
            inner = _choose(archive.namelist(), name, member, option)
            with archive.open(inner) as stream:
                return _limited(stream, name), f"{name}, file '{inner}'"
    except (
        OSError,
        EOFError,
        RuntimeError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        raise InputError(
            f"{name} cannot be unpacked ({error}); remove any password, or pack it again"
        ) from None


def _limited(stream: Any, name: str) -> bytes:
    chunks, size = [], 0
    while chunk := stream.read(1 << 24):
        chunks.append(chunk)
        if (size := size + len(chunk)) > MAX_BYTES:
            raise InputError(
                f"{name} unpacks to over the limit of {MAX_BYTES / 1e6:g} MB; "
                "leave out what is not needed"
            )
    return b"".join(chunks)


def _choose(members: list[str], name: str, wanted: str | None, option: str) -> str:
    files = [member for member in members if not re.search(_NO_DATA, member)]
    if not files:
        raise InputError(f"{name} holds no file of data; pack it again")
    if len(files) == 1:
        return files[0]
    if wanted is None:
        both = ", and --sales-sheet NAME for any sales" * (option == "sheet")
        raise InputError(f"{name} holds the files {listed(files)}; {give(option, 'NAME')}{both}")
    for number, member in enumerate(files, 1):
        path = PurePosixPath(member)
        if any(same_name(wanted, own) for own in (member, path.name, path.stem, str(number))):
            return member
    raise InputError(f"{name} has no file '{wanted}'; {suggestion(wanted, files)}")

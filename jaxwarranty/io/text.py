"""Reading a user's file as text, whatever program saved it."""

import codecs
import os
import re
from typing import NamedTuple

from jaxwarranty.errors import InputError
from jaxwarranty.io.files import note_input

MAX_BYTES = 500_000_000

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "big5"]
_SAMPLE = 100_000


class Text(NamedTuple):
    """Decoded text. `guess` names the code page where the file did not mark its own."""

    text: str
    guess: str | None = None


def read_bytes(path: str | os.PathLike[str], limit: int = MAX_BYTES) -> bytes:
    """The file's content, or an InputError if it is missing, unreadable or over `limit` bytes."""
    note_input(path)
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder; give a file inside it")
    try:
        with open(path, "rb") as file:
            too_large = os.fstat(file.fileno()).st_size > limit
            data = b"" if too_large else file.read(limit + 1)  # a pipe states no size
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; check its name and folder") from None
    except PermissionError:
        raise InputError(
            f"{path}: permission denied; allow reading, or close the program that has it open"
        ) from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot read it: {getattr(error, 'strerror', error)}") from None
    if too_large or len(data) > limit:
        raise InputError(
            f"{path} is over the limit of {limit / 1e6:g} MB; "
            "check that it is the right file, or leave out what is not needed"
        )
    return data


def read_text(
    path: str | os.PathLike[str], encoding: str | None = None, limit: int = MAX_BYTES
) -> Text:
    """`decode` applied to `read_bytes`."""
    return decode(read_bytes(path, limit), str(path), encoding)


def decode(data: bytes, name: str, encoding: str | None = None) -> Text:
    r"""Text with no byte-order mark and with \n line ends. `name` is for messages.

    >>> decode("âge\r\n".encode("utf-16"), "claims.csv").text
    'âge\n'
    """
    encoding = next((e for mark, e in _MARKS if data.startswith(mark)), encoding or _wide(data))
    guess = None
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"unknown encoding '{encoding}'; give one such as cp1252") from None
    except ValueError:
        if encoding:
            raise InputError(f"{name} is not valid {encoding}; save it again as UTF-8") from None
        text, guess = _legacy(data.removeprefix(codecs.BOM_UTF8))
    sample = text[:4096]
    if len(re.findall(r"[\x01-\x08\x0e-\x19\x1c-\x1f]", sample)) > len(sample) / 50:
        raise InputError(f"{name} is not a text file; export it again as plain text")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return Text(text.replace("\r\n", "\n").replace("\r", "\n"), guess)


def _wide(data: bytes) -> str | None:
    """UTF-16 without a mark shows as a zero in every other byte."""
    sample = data[:4096]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 4 and min(even, odd) < len(sample) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _legacy(data: bytes) -> tuple[str, str]:
    """Decodes what is not valid UTF-8, and says how."""
    text = data.decode("utf-8", "surrogateescape")
    start = max(0, data.find(data.translate(None, bytes(range(128)))[:1]) - 100)
    sample = data[start : start + _SAMPLE]
    seen = sample.decode("utf-8", "surrogateescape")
    strays = len(re.findall("[\udc80-\udcff]", seen))
    if len(re.findall("[^\x00-\x7f]", seen)) >= 2 * strays:
        table = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
        return text.translate(table), "utf-8 with some cp1252"
    page = "cp1252"
    # Western accents stand alone or in pairs, and are too few for statistics to place.
    if re.search(rb"[\x80-\xff]{3}|(?:[\x80-\xff].){3}", sample):
        from charset_normalizer import from_bytes

        lines = b"\n".join(line for line in sample.splitlines() if not line.isascii())
        best = from_bytes(lines, cp_isolation=_CODE_PAGES).best()
        page = best.encoding if best else page
    return data.decode(page, "replace"), page

"""Output that any console or pipe can take, whatever its code page."""

import codecs
import io
import sys
import unicodedata

_HANDLER = "jaxwarranty-nearest"
_SYMBOLS = {"±": "+/-", "–": "-", "−": "-", "—": "-", "×": "x", "≤": "<=", "≥": ">=", "≈": "~"}


def _nearest(error: UnicodeError) -> tuple[str, int]:
    r"""A symbol in ASCII, a letter without its accent, or else an escape such as \u6545."""
    assert isinstance(error, UnicodeEncodeError)
    letter = error.object[error.start]
    bare = "".join(x for x in unicodedata.normalize("NFKD", letter) if not unicodedata.combining(x))
    if not bare or not bare.isascii():
        bare = letter.encode("ascii", "backslashreplace").decode()
    return _SYMBOLS.get(letter, bare), error.start + 1


def print_any_letter() -> None:
    """From now on, a letter that the output's encoding lacks is replaced by the nearest."""
    codecs.register_error(_HANDLER, _nearest)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)

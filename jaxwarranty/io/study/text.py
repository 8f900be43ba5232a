"""A study file's text as tables, however an editor saved it."""

import re
import tomllib
from pathlib import Path
from typing import Any

from jaxwarranty.errors import InputError
from jaxwarranty.io.text import read_text

FORMAT = 1
"""The version of the study format. A file without `format` has version 1."""

_MAX_BYTES = 64_000_000
"""Room for the covariance of the largest fit."""
# What word processors and web pages put in place of plain characters.
_PLAIN = str.maketrans(
    {**dict.fromkeys("“”„", '"'), **dict.fromkeys("‘’", "'"), "−": "-", "–": "-"}
)
_PLAIN |= dict.fromkeys(map(ord, "\xa0\u2009\u202f\u3000"), " ") | dict.fromkeys(
    (0x200B, 0xFEFF, 0x1A), ""
)
_HINTS = {
    r"\\": "write a path with / or in 'single quotes'",
    r"=\s*-?\d+[,. ']\d": "write numbers with a point and no separators, as in 100000 or 0.5",
    r"=\s*(True|False|TRUE|FALSE)": "write true and false in lower case",
    r"=\s*[A-Za-z]": 'put text in "quotes"',
}


def read_tables(path: Path) -> dict[str, Any]:
    """The tables, with keys in lower case. Errors name the file."""
    text = read_text(path, limit=_MAX_BYTES).text
    try:
        try:
            tables = tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            tables = tomllib.loads(text.translate(_PLAIN))
        tables = _lower_keys(tables, "")
    except (RecursionError, ValueError) as error:
        raise InputError(f"{path}: {_explain(error, text)}") from None
    version = tables.get("format", FORMAT)
    if type(version) is not int or version < 1:
        raise InputError(f"{path}: format must be a whole number, as in format = {FORMAT}")
    if version > FORMAT:
        raise InputError(
            f"{path} has format {version!r}, but only format {FORMAT} is known; upgrade jaxwarranty"
        )
    return tables


def _explain(error: Exception, text: str) -> str:
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, RecursionError):
        return "tables are nested too deeply; a study is TOML with a few levels"
    found = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(found[1]) - 1] if found else ""
    hint = next((hint for pattern, hint in _HINTS.items() if re.search(pattern, line)), None)
    shown = f" in {line.strip()[:80]!r}" if line.strip() else ""
    return f"{error}{shown}; {hint or 'a study is TOML, with [tables] and key = value lines'}"


def _lower_keys(value: Any, path: str) -> Any:
    if not isinstance(value, dict):
        return value
    # The names of strategies, components and columns are the user's own.
    named = path in ("strategies", "components") or path.endswith((".effects", ".components"))
    keys = [key if named else key.strip().lower() for key in value]
    if twice := [key for key in keys if keys.count(key) > 1]:
        raise InputError(f"'{twice[0]}' is given twice in [{path}]; keep one")
    pairs = zip(keys, value.values(), strict=True)
    return {key: _lower_keys(item, f"{path}.{key}".lstrip(".")) for key, item in pairs}

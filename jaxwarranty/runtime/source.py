"""Tells whether the package's files are still those that this process imported.

It is loaded with the package, before any module that computes.
"""

import os
from collections.abc import Iterator
from pathlib import Path

SOURCE = Path(__file__).parents[1]


def _stamps(folder: str | Path) -> Iterator[tuple[str, int, int, int]]:
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.name.endswith(".py"):
                about = entry.stat()
                yield entry.path, about.st_size, about.st_mtime_ns, about.st_ctime_ns
            elif entry.name != "__pycache__" and entry.is_dir():
                yield from _stamps(entry.path)


def _state() -> frozenset[tuple[str, int, int, int]] | None:
    try:
        return frozenset(_stamps(SOURCE))
    except OSError:  # an archive, or an upgrade under way
        return None


_AT_IMPORT = _state()


def is_unchanged() -> bool:
    """If not, the process may hold any mixture of old and new code, since modules load lazily."""
    return _state() == _AT_IMPORT

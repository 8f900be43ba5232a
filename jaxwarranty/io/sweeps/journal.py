"""The solutions of an unfinished sweep, kept on disk so that it can resume."""

import json
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jaxwarranty.errors import InputError

_KIND = "jaxwarranty unfinished sweep, format 1"
_HEADER = 256
"""Within one disk sector, so that it is rewritten whole or not at all."""


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror or error}; mend that and repeat the sweep"
        ) from None


class Journal:
    """A header that counts the records known to be on disk, and then the records, in order."""

    def __init__(self, path: Path, study: str, record: np.dtype) -> None:
        self.path, self.study, self.record = path, study, record
        self.done = 0
        self._file: BinaryIO | None = None
        self._saved = -np.inf

    @property
    def file(self) -> BinaryIO:
        assert self._file is not None
        return self._file

    def open(self) -> None:
        """Takes the file for this run alone, and drops whatever follows the last saved record."""
        with writing(self.path):
            self._file = os.fdopen(
                os.open(self.path, os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o666),
                "r+b",
                buffering=0,
            )
            self._lock()
            if header := self.file.read(_HEADER):
                self.done = self._count(header)
            self._save()
            self.file.truncate(self._end)

    def _lock(self) -> None:
        """Until the file is closed, or the process ends."""
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(self.file.fileno(), msvcrt.LK_NBLCK, 1)  # the header's first byte
            else:
                import fcntl

                fcntl.flock(self.file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise InputError(
                f"another sweep is writing {self.path}; wait for it, or choose another output"
            ) from None
        except OSError:  # some network file systems have no locks
            pass

    def _count(self, header: bytes) -> int:
        stored = (os.fstat(self.file.fileno()).st_size - _HEADER) // self.record.itemsize
        try:
            state = json.loads(header)
            kind, study, done = state["kind"], state["study"], int(state["done"])
        except (ValueError, TypeError, KeyError):
            kind = None
        if kind != _KIND or done < 0:
            raise self.refusal("is not an unfinished sweep that this version can resume")
        if done and study != self.study:
            raise self.refusal("holds unfinished work on a different study or other options")
        return max(min(done, stored), 0)

    def refusal(self, reason: str) -> InputError:
        return InputError(
            f"{self.path} {reason}; delete it to start again, or choose another output"
        )

    @property
    def _end(self) -> int:
        return _HEADER + self.done * self.record.itemsize

    def _put(self, position: int, content: bytes) -> None:
        self.file.seek(position)
        while content:
            content = content[self.file.write(content) :]

    def _save(self) -> None:
        os.fsync(self.file.fileno())  # first, so that the count never runs ahead of the records
        state = json.dumps({"kind": _KIND, "study": self.study, "done": self.done})
        self._put(0, f"{state:<{_HEADER - 1}}\n".encode())

    def append(self, records: np.ndarray, last: bool) -> None:
        with writing(self.path):
            self._put(self._end, records.tobytes())
            self.done += len(records)
            if last or time.monotonic() > self._saved + 1:
                self._save()
                self._saved = time.monotonic()

    def records(self) -> np.ndarray:
        """A view of the file. Drop it soon: the pages that it has read count as memory in use."""
        return np.memmap(self.path, self.record, "r", _HEADER, (self.done,))

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

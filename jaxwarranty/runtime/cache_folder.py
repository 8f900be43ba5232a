"""The cache's folder: our stored programs at its top, and JAX's own cache in `jax/`."""

import glob
import hashlib
import os
import re
import threading
import time
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

MAX_BYTES = 1_000_000_000
"""For both caches together. A choice: room for hundreds of programs."""

JAX_FOLDER = "jax"

_DIGEST_BYTES = hashlib.sha256().digest_size
_PROGRAM_NAME = re.compile(r"[0-9a-f]{64}(\.\d+)?")  # a key; a draft adds its thread's number
_JAX_ENTRY = "*-cache"
_JAX_COMPLAINT = "Error reading persistent compilation cache entry for '(.*?)'"


def _digest(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(os.fsencode(path.name) + hashlib.sha256(content).digest()).digest()


def read_entry(path: Path) -> bytes | None:
    """None if it is missing or damaged, or was written under another name."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    with suppress(OSError):
        # Marks it as used, also on a disk that records no reading.
        os.utime(path, ns=(time.time_ns(), path.stat().st_mtime_ns))
    digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return content if _digest(path, content) == digest else None


def write_entry(path: Path, content: bytes) -> None:
    draft = path.with_suffix(f".{threading.get_native_id()}")
    draft.write_bytes(_digest(path, content) + content)
    draft.replace(path)


def trim(folder: Path, limit: int = MAX_BYTES) -> None:
    """Deletes the entries unused for longest, down to `limit` bytes. Other files are left alone."""
    ours = [path for path in folder.glob("*") if _PROGRAM_NAME.fullmatch(path.name)]
    entries = []
    for path in (*ours, *(folder / JAX_FOLDER).glob(_JAX_ENTRY)):
        with suppress(OSError):  # another run may be trimming too
            about = path.stat()
            entries.append((max(about.st_atime, about.st_mtime), about.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        if (total := total + size) > limit:
            with suppress(OSError):
                path.unlink()


def heal_jax_entries(folder: Path) -> None:
    """From now on, an entry that JAX cannot read is deleted, so that JAX writes it anew.

    Left alone, JAX warns and compiles on every run, since it never replaces an entry. Its warning
    is the only public sign of the damage.
    """
    show = getattr(warnings.showwarning, "plain", warnings.showwarning)

    def heal_or_show(message: Any, *where: Any, **more: Any) -> None:
        if not (complaint := re.match(_JAX_COMPLAINT, str(message))):
            show(message, *where, **more)
            return
        # The warning names the function only, so its sound entries go too.
        for path in (folder / JAX_FOLDER).glob(f"{glob.escape(complaint[1])}-{_JAX_ENTRY}"):
            with suppress(OSError):
                path.unlink()

    vars(heal_or_show)["plain"] = show
    warnings.showwarning = heal_or_show
    warnings.filterwarnings("always", _JAX_COMPLAINT)

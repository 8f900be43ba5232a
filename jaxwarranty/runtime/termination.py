"""Ending in good order on SIGTERM, which a scheduler sends before it kills a job."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from jaxwarranty.runtime.cluster import from_every_process


class Terminated(SystemExit):
    """Exits with the status of a process that SIGTERM ended. `message` says what was saved."""

    def __init__(self, message: str) -> None:
        super().__init__(128 + signal.SIGTERM)
        self.message = message


@contextmanager
def deferred_termination() -> Iterator[Callable[[], bool]]:
    """Gives a function that tells whether any process has had SIGTERM. All must call it alike.

    A second SIGTERM ends the process at once. A handler of the user's own is left in place.
    """
    asked = []

    def note(*_: Any) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        asked.append(True)

    def anywhere() -> bool:
        return bool(from_every_process(np.array(bool(asked))).any())

    in_main = threading.current_thread() is threading.main_thread()
    if ours := in_main and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        signal.signal(signal.SIGTERM, note)
    try:
        yield anywhere
    finally:
        if ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)

"""Options and output that the commands share."""

import json
import logging
import math
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, NoReturn

import jax
import numpy as np
import typer

from jaxwarranty.errors import InputError, Remark, progress
from jaxwarranty.io.study.study import Study, naming, read_study
from jaxwarranty.io.words import amount
from jaxwarranty.runtime.cluster import join_cluster
from jaxwarranty.runtime.compile_cache import keep_compiled_code
from jaxwarranty.runtime.precision import check_64_bit, on_a_tpu
from jaxwarranty.runtime.threads import side_by_side
from jaxwarranty.solvers.result import Status

_PIPED_WIDTH = 120  # a pipe has no width, and the default of 80 folds the wider tables


def set_up(device: str | None, precision: int) -> None:
    """Selects the cluster, device and precision, and keeps compiled code between runs."""
    if precision not in (32, 64):
        raise InputError(f"--precision must be 32 or 64, not {precision}")
    jax.config.update("jax_enable_x64", precision == 64)
    clustered = join_cluster()  # before anything looks for a device
    if device is not None:
        platform = {"gpu": "cuda"}.get(device.lower(), device.lower())
        if platform not in ("cpu", "cuda", "rocm", "tpu"):
            raise InputError(f"--device must be cpu, gpu or tpu, not '{device}'")
        _select(platform, device)
        if precision == 64:
            check_64_bit()
    elif precision == 64 and on_a_tpu():
        from jax.extend.backend import clear_backends

        clear_backends()
        _select("cpu", "cpu")
    if clustered:
        _print_from_first_process()
    keep_compiled_code()


@cache
def _print_from_first_process() -> None:
    """Also moves the chatter of the transport library from standard output to standard error."""
    sys.stdout.flush()
    target = os.dup(1) if jax.process_index() == 0 else os.devnull
    os.dup2(2, 1)
    sys.stdout = open(target, "w", encoding=sys.stdout.encoding, errors=sys.stdout.errors)  # noqa: SIM115


def _select(platform: str, name: str) -> None:
    before = jax.config.jax_platforms  # type: ignore[attr-defined]
    # Beside a TPU, the CPU makes the fits and forecasts.
    jax.config.update("jax_platforms", "tpu,cpu" if platform == "tpu" else platform)
    try:
        jax.devices(platform)
    except (RuntimeError, AssertionError):
        jax.config.update("jax_platforms", before)
        package = {"cuda": "this package's cuda extra"}.get(platform, f"jax[{platform}]")
        raise InputError(
            f"no {name} is available; check its driver and install {package}, or use --device cpu"
        ) from None


@contextmanager
def opened(
    path: Path, device: str | None, precision: int, meanwhile: Callable[[Path], None] | None = None
) -> Iterator[Study]:
    """The study, on the chosen device. Errors inside the block name its file.

    A spare core, if there is one, runs `meanwhile`. Nothing waits for it.
    """
    set_up(device, precision)
    with naming(path), side_by_side() as start:
        if meanwhile:
            start(lambda: meanwhile(path))
        with working("Reading the study"):
            study = read_study(path)
        yield study


@contextmanager
def working(task: str) -> Iterator[None]:
    """Shows progress on standard error, if a person is watching."""
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console

    with Console(stderr=True).status(task) as status:

        def show(record: logging.LogRecord) -> bool:
            status.update(f"{task}: {record.getMessage()}")
            return False  # the status line is its only outlet

        level = progress.level
        progress.setLevel(logging.INFO)
        progress.addFilter(show)
        try:
            yield
        finally:
            progress.removeFilter(show)
            progress.setLevel(level)


def listed_numbers(text: str | None, name: str) -> float | list[float] | None:
    if text is None:
        return None
    entries = text.replace(",", " ").split()
    if re.search(r",0\d|^\d\d?,\d{3}$", text):
        raise InputError(
            f"--{name} is a list with commas between, so write 1200, not 1,200; "
            'for two numbers, write "1, 200"'
        )
    try:
        numbers = [float(entry) for entry in entries]
    except ValueError:
        raise InputError(f"--{name} must be numbers such as 100,120,90, not '{text}'") from None
    return numbers[0] if len(numbers) == 1 and "," not in text else numbers


def _plain(value: Any) -> Any:
    if isinstance(value, Status):
        return value.name.lower()
    if isinstance(value, Mapping):
        if isinstance(value.get("warnings"), list | tuple):
            value = {**value, **Remark.tables(value["warnings"])}
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(content: Mapping[str, Any]) -> None:
    """One object, with null for what is not finite. It is ASCII, so it suits every code page."""
    print(json.dumps(_plain(content), allow_nan=False))


def figure(value: Any, digits: int = 5) -> str:
    """An `amount` for a table: a digit more, and a dash for what is unknown."""
    return amount(value, digits, unknown="–")


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """The first column holds names; the others, figures. Text is never read as markup."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, show_header=any(header), show_edge=False)
    for index, name in enumerate(header):
        table.add_column(name, justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    console = Console(
        markup=False,
        highlight=False,
        emoji=False,
        width=None if sys.stdout.isatty() else _PIPED_WIDTH,
    )
    if title:
        console.print(title, style="bold")
    console.print(table)
    console.print()


def print_remarks(notes: Iterable[str] = (), warnings: Iterable[str] = ()) -> None:
    for label, lines in (("Note", notes), ("Warning", warnings)):
        for line in lines:
            print(f"{label}: {line}")


def finish(status: Status, message: str) -> NoReturn:
    """Exit status 0 for a result within tolerance; else 1, with the reason on standard error."""
    if status != Status.CONVERGED:
        print(message, file=sys.stderr)
    raise typer.Exit(int(status != Status.CONVERGED))

"""What all plots share: figures without pyplot, plain text, and files written whole."""

import os
import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from jaxwarranty.errors import InputError
from jaxwarranty.io.files import replacing

BLUE, ORANGE, GREY = "#1f5f99", "#d9640a", "#8a949e"
SERIES = BLUE, ORANGE, "#2a9d78", "#b0569b", "#62b0dd", "#c9a400"
_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".webp")


def axes_or_new(ax: Axes | None) -> Axes:
    ax = ax or Figure(figsize=(6.0, 3.9), layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def check_plot_name(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise InputError(f"cannot write {path}: a plot's name must end in {', '.join(_SUFFIXES)}")


def save_plot(
    path: str | os.PathLike[str], plot: Callable[..., Any], *args: Any, **options: Any
) -> None:
    """Draw `plot(*args, ax=..., **options)` and write it whole, in the format of `path`'s suffix.

    For example: `save_plot("policy.png", plot_policy, policy)`.
    """
    check_plot_name(path)
    ax = axes_or_new(None)
    plot(*args, ax=ax, **options)
    with replacing(path) as draft:
        ax.figure.savefig(draft, format=Path(path).suffix[1:].lower(), dpi=130)  # type: ignore[union-attr]


def printable(text: str, width: int = 60) -> str:
    """Wrapped, and without the control characters that an SVG file cannot hold."""
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    return "\n".join(textwrap.wrap(text, width, max_lines=3, placeholder="…"))


def label(ax: Axes, x: str, y: str, title: str = "") -> None:
    """Users' names go into these, so none is read as mathtext."""
    ax.set_xlabel(printable(x), parse_math=False)
    ax.set_ylabel(printable(y, 40), parse_math=False)
    ax.set_title(printable(title, 70), loc="left", fontsize="small", parse_math=False)


def legend(ax: Axes, handles: Sequence[Any], names: Sequence[str], **options: Any) -> None:
    # The names go in afterwards, because matplotlib hides those that start with an underscore.
    box = ax.legend(handles, ["name"] * len(names), frameon=False, **options)
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set(text=printable(name, 32), parse_math=False)


def plain_ticks(*axes: Any) -> None:
    """Thousands separators, and no offsets or powers of ten."""
    for axis in axes:
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{round(value, 12) + 0:,.10g}"))

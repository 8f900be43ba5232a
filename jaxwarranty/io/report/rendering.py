"""From plots and a template to one self-contained page."""

import base64
import io
import math
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any

import jinja2
import matplotlib
import matplotlib.style

from jaxwarranty.errors import Remark
from jaxwarranty.io import sheets, words
from jaxwarranty.io.plots.canvas import axes_or_new

# Text stays text, so the reader's browser supplies any script's letters.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "jaxwarranty", "font.size": 11.5}
_NO_METADATA = {"Date": None, "Creator": None}
_saving = threading.Lock()  # figures share their fonts and parsers


@contextmanager
def styled() -> Iterator[None]:
    """matplotlib's settings hold for all threads, so enter this before drawing side by side."""
    if matplotlib.rcParams["svg.hashsalt"] == _STYLE["svg.hashsalt"]:
        yield
        return
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def picture(plot: Callable[..., Any], *arguments: Any, height: float = 3.9, **options: Any) -> str:
    """The plot as the address of an image, inside which nothing can run."""
    with styled():
        figure: Any = plot(*arguments, ax=axes_or_new(None), **options).figure
        figure.set_figheight(height)
        with _saving:
            figure.savefig(file := io.BytesIO(), format="svg", metadata=_NO_METADATA)
    return "data:image/svg+xml;base64," + base64.b64encode(file.getvalue()).decode()


def render(template: str, **values: Any) -> str:
    """Every value is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxwarranty.io.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"amount": words.amount, "percent": words.percent}
    environment.filters["figure"] = sheets.text_of
    environment.tests["misfit"] = lambda warning: Remark.of(warning).code == "misfit"
    environment.globals |= {"words": words, "sheets": sheets, "finite": math.isfinite}
    return environment.get_template(template).render(version=version("jaxwarranty"), **values)

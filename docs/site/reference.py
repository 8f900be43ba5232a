"""Writes the API reference, with every public name, and links those names where pages use them."""

import dataclasses
import inspect
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, get_args

from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx

import jaxwarranty as jw
from jaxwarranty.model.part import REAL, Part

DOCS = Path(__file__).parents[1]
# Constants have no docstring of their own; docs/python.md explains them.
NAMES = [name for name in jw.__all__ if callable(getattr(jw, name))]

# A name goes on the page with the longest of these beginnings of its module's name.
PAGES = {
    "Warranties and covers": ["model"],
    "Lifetimes": ["model.lifetimes"],
    "Repairs and services": ["model.repair", "model.rules", "model.maintenance"],
    "Costs": ["model.cost", "model.claim"],
    "Solving": ["solvers"],
    "Data and fitting": ["fitting", "io.claims"],
    "Deciding": ["decisions", "io.sweeps"],
    "Studies, reports and plots": ["io"],
    "Runtime and errors": ["runtime", "errors"],
}
SYMBOLS = """
In the formulas, t is the age, u the usage and v the virtual age. S is the survival function,
F = 1 − S, f the density, h the hazard and H the cumulative hazard. The :doc:`/docs/glossary`
explains the words.
"""


def page_of(thing: Any) -> str:
    module = thing.__module__.removeprefix("jaxwarranty.")
    titles = {start: title for title, starts in PAGES.items() for start in starts}
    return titles[max(filter(module.startswith, titles), key=len)]


def records_in(annotation: Any) -> Iterator[type]:
    """The package's records in a type, and those in their fields."""
    for inner in get_args(annotation):
        yield from records_in(inner)
    ours = isinstance(annotation, type) and annotation.__module__.startswith("jaxwarranty.")
    if ours and not issubclass(annotation, Part):
        yield annotation
        for name, field in inspect.get_annotations(annotation).items():
            if is_mentioned(name):
                yield from records_in(field)


@cache
def words_in_code() -> set[str]:
    pages = "".join(page.read_text("utf-8") for page in DOCS.glob("*.md"))
    docstrings = "".join(getattr(jw, name).__doc__ for name in jw.__all__)
    return set(re.findall(r"[`.](\w+)", pages + docstrings))


def is_mentioned(name: str) -> bool:
    """A member that neither the manual nor a public docstring names is internal."""
    return name in words_in_code() and not name.startswith("_")


def family_of(part: type[Part]) -> type:
    """The broadest base class that a user meets, whose docstring explains the shared keywords."""
    bases = [x for x in part.__mro__ if issubclass(x, Part) and x is not Part]
    return [x for x in bases if not x.__name__.startswith("_")][-1]


def path_of(thing: Any) -> str:
    return f"{'jaxwarranty' if thing.__name__ in jw.__all__ else thing.__module__}.{thing.__name__}"


def entry(thing: Any) -> str:
    path = path_of(thing)
    if not isinstance(thing, type):
        return f".. autofunction:: {path}\n"
    # A part that a study can name has only the methods of its family, which lists them.
    return f".. autoclass:: {path}\n" + "   :members:\n" * (getattr(thing, "kind", None) is None)


def write_pages(app: Sphinx) -> None:
    """Each has its families, functions and classes, then the records that are only returned."""
    public = [getattr(jw, x) for x in sorted(NAMES, key=lambda x: (x[0].isupper(), x))]
    results = [inspect.get_annotations(x).get("return") for x in public]
    returned = [record for result in results for record in records_in(result)]
    families = [family_of(x) for x in public if isinstance(x, type) and issubclass(x, Part)]
    things = dict.fromkeys(families + public + returned)
    (DOCS / "api").mkdir(exist_ok=True)
    for number, title in enumerate(PAGES, 1):
        entries = [entry(x) for x in things if page_of(x) == title]
        legend = SYMBOLS if PAGES[title][0].startswith("model") else ""
        page = DOCS / "api" / f"{number}-{re.split('[ ,]', title)[0].lower()}.rst"
        page.write_text("\n".join([title, "=" * len(title), legend, *entries]), "utf-8")


def skip_member(app: Sphinx, what: str, name: str, member: Any, skip: bool, options: Any) -> bool:
    repeats_a_field = str(member.__doc__).startswith("Alias for field")
    return skip or repeats_a_field or not is_mentioned(name)


def add_declarations(
    app: Sphinx, what: str, name: str, thing: Any, options: Any, lines: list[str]
) -> None:
    """Adds what a part declares in code: its family, its type in a study, and its ranges."""
    lines[:] = [line.replace("** -- ", "**: ") for line in lines]
    if what != "class" or not issubclass(thing, Part) or not thing.kind:
        return
    ranges: dict[str, list[str]] = {}
    for field in dataclasses.fields(thing):
        if (allowed := field.metadata.get("range", REAL)) != REAL and not field.kw_only:
            words = str(allowed).removeprefix("finite and ")
            ranges.setdefault(words, []).append(f"`{field.name}`")
    family = f":class:`~{path_of(family_of(thing))}`"
    lines += ["", f'A kind of {family}; in a study, `type = "{thing.kind}"`.']
    lines += [f"{', '.join(names)} must be {words}." for words, names in ranges.items()]


def link_names(app: Sphinx, tree: nodes.document) -> None:
    # `fit` may be the command or a JSON key, and another tool may have a `Weibull` too.
    plain_classes = app.env.docname != "docs/other-tools"
    in_python = app.env.docname == "docs/python"
    for code in list(tree.findall(nodes.literal)):
        found = re.fullmatch(r"(jw\.)?(\w+)(\(.*)?", code.astext(), re.DOTALL)
        if not found or found[2] not in NAMES or type(code.parent) is not nodes.paragraph:
            continue
        if in_python or found[1] or (plain_classes and found[2][0].isupper()):
            target = f"jaxwarranty.{found[2]}"
            link = pending_xref(refdomain="py", reftype="obj", reftarget=target, refwarn=True)
            code.replace_self(link)
            link += code


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_pages)
    app.connect("autodoc-skip-member", skip_member)
    app.connect("autodoc-process-docstring", add_declarations, priority=600)  # after napoleon
    app.connect("doctree-read", link_names)

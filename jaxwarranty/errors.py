"""The errors, warnings and progress that users are meant to read."""

import logging
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Self

Fact = str | float | list[str] | list[int] | None

progress = logging.getLogger("jaxwarranty")
"""Told of each step that may take seconds, at the level INFO."""


class InputError(ValueError):
    """Bad input. The message names the file, row or field, and the remedy."""


class MissingField(InputError):
    """A table lacks the entry at `path`."""

    def __init__(self, message: str, path: str = "") -> None:
        super().__init__(message)
        self.path = path


class Remark(str):
    """A warning or a note. People read its text; programs go by its `code` and `fields`.

    It is worded where it is raised, and docs/commands.md lists the codes. The `remedy` ends the
    text, and a verb that offers other remedies can leave it off.

    >>> remark = Remark("few-failures", "Only 3 failed.", remedy="Wait.", count=3)
    >>> remark, remark.code, remark.fields, remark.without_remedy()
    ('Only 3 failed. Wait.', 'few-failures', {'count': 3}, 'Only 3 failed.')
    """

    code: str
    fields: dict[str, Fact]
    _finding: str
    _remedy: str

    def __new__(cls, code: str, finding: str, /, remedy: str = "", **fields: Fact) -> Self:
        self = super().__new__(cls, f"{finding} {remedy}" if remedy else finding)
        self.code = code
        # NumPy's numbers become Python's, which JSON and TOML can hold.
        self.fields = {key: x.item() if hasattr(x, "item") else x for key, x in fields.items()}  # type: ignore[union-attr]
        self._finding = finding
        self._remedy = remedy
        return self

    def __getnewargs__(self) -> tuple[str, str, str]:  # type: ignore[override]
        return self.code, self._finding, self._remedy

    @staticmethod
    def of(text: str) -> "Remark":
        """Plain text, such as a user's own warning, has the code "other"."""
        return text if isinstance(text, Remark) else Remark("other", text)

    def without_remedy(self) -> "Remark":
        return Remark(self.code, self._finding, "", **self.fields)

    def about(self, **subject: str) -> "Remark":
        """With the name of its one subject, such as a `part` or a `file`, in front."""
        (name,) = subject.values()
        if not name:
            return self
        return Remark(self.code, f"{name}: {self._finding}", self._remedy, **self.fields | subject)

    def to_table(self) -> dict[str, object]:
        """As JSON and study files hold it."""
        fields = {key: value for key, value in self.fields.items() if value is not None}
        return {"code": self.code, "message": str(self), "fields": fields}

    @staticmethod
    def tables(warnings: Iterable[str]) -> dict[str, list]:
        """The texts, and beside them the same with their codes and fields."""
        remarks = [Remark.of(text) for text in warnings]
        details = [remark.to_table() for remark in remarks]
        return {"warnings": list(map(str, remarks)), "warning_details": details}

    @staticmethod
    def from_tables(table: Mapping) -> "tuple[Remark, ...]":
        """The inverse of `tables`. The texts rule, so a user may delete or add one."""
        texts = table.get("warnings", [])
        if not isinstance(texts, list):
            raise InputError("fit.warnings must be a list of texts")
        try:
            coded = {
                row["message"]: Remark(row["code"], row["message"], **row.get("fields", {}))
                for row in table.get("warning_details", [])
            }
        except (TypeError, KeyError):
            raise InputError("fit.warning_details is damaged; delete it") from None
        return tuple(coded.get(text) or Remark.of(text) for text in map(str, texts))


def suggestion(word: str, known: Iterable[str]) -> str:
    """The remedy for an unknown name: the nearest known one, or else all of them."""
    names = sorted(known)
    nearest = get_close_matches(word.lower(), names, n=1)
    return f"did you mean '{nearest[0]}'?" if nearest else f"use one of: {', '.join(names)}"

"""The amount paid for each claim."""

import re

import numpy as np

from jaxwarranty.io.claims.cells.quantities import Numbers
from jaxwarranty.io.claims.cells.table import Table, listed
from jaxwarranty.io.claims.columns.status import named_columns
from jaxwarranty.io.claims.names import CURRENCIES, PIECES, has_word, words
from jaxwarranty.io.claims.options import NONE, ReadOptions, give, quoted

_SIGN = rf"(?:us|[acr]|hk|nz)?\$|[€£¥₹₩₽₺]|{CURRENCIES}|kr\.?|zł|kč|rs\.?|fr\."
_LIKE_MONEY = rf"[-−+( ]*({_SIGN})?[-−( ]*[\d.,' ]*\d(e[-+]?\d+)? ?({_SIGN})?[-) ]*(cr)?"
_SAME_CURRENCY = {"€": "eur", "£": "gbp", "$": "usd", "us$": "usd", "₹": "inr", "zł": "pln"}


def holds_money(table: Table, column: str) -> bool:
    return table.columns[column].mostly(_LIKE_MONEY)


def read_money(table: Table, column: str, options: ReadOptions) -> np.ndarray:
    """Amounts with any currency sign; (12), 12- and 12 CR are negative. NaN for blanks."""
    cells = table.cells(column)
    if cells.matches(r".*[^\d.,].*").any():
        signs, codes = cells.replace(f"^.*?({_SIGN}).*$|^.*$", r"\1").distinct()
        signs = [_SAME_CURRENCY.get(sign, sign) for sign in signs]
        first = next(filter(None, signs), "")
        differs = np.array([sign not in ("", first) for sign in signs])[codes]
        table.refuse(differs, column, f"is not in {first.upper()} like the others; convert it")
        cells = cells.replace(f" ?({_SIGN}) ?", "").replace(r"^ *- *$", "0")  # accountants' zero
        cells = cells.replace(r"^\( ?(.*?) ?\)$|^(.*\d) ?(?:-|cr)$", r"-\1\2")
    numbers = Numbers(table, [], options.decimal)
    numbers.add(column, cells)
    values = numbers.signed(column, grouped=True)
    table.refuse(np.abs(values) > 1e100, column, "is not a finite number; correct it")
    return values


def read_amounts(table: Table, options: ReadOptions, claimed: np.ndarray) -> np.ndarray | None:
    """Each row's amount, if the table has any. Only the `claimed` rows may have been paid for."""
    if options.amount == (NONE,):
        return None
    with table.optional("amount", options.amount):
        if options.amount:
            columns = named_columns(table, options.amount, "amount")
        else:
            columns = _usual_columns(table, claimed)
        if not columns:
            return None
        _check_one_currency(table)
        parts = np.array([read_money(table, table.use(name), options) for name in columns])
        credits = [len(columns) > 1 and has_word(name, "credit") for name in columns]
        parts[credits] = -np.abs(parts[credits])
        unreadable = np.isnan(parts) & [table.filled(name) for name in columns]
        unknown = np.isnan(parts).all(axis=0) | unreadable.any(axis=0) | ~claimed
        total = np.where(unknown, np.nan, np.nansum(parts, axis=0))
        table.notes.append(f"amount: {'the sum of ' * (len(columns) > 1)}{listed(columns)}")
        if (total < 0).sum() > (total > 0).sum():
            table.notes.append("most amounts are negative, so a minus is read as a payment")
            total = 0.0 - total
        return total
    return None


def _usual_columns(table: Table, claimed: np.ndarray) -> list[str]:
    """The total, or else the pieces that add up to it; of what was paid, if the names differ."""
    found = [
        name
        for name in table.with_role("amount")
        if holds_money(table, name)
        and not table.cells(name).matches("[01]?").all()
        and _is_of_claims(table, name, claimed)
    ]
    credits = [name for name in found if has_word(name, "credit")]
    pieces = [name for name in found if has_word(name, PIECES) and name not in credits]
    totals = [name for name in found if name not in (*pieces, *credits)]
    if len(pieces) == 1 and re.fullmatch(PIECES, words(pieces[0])):
        pieces = []  # "Labour" alone may be hours, and "Parts" a count
    best = min(map(_remoteness, (*totals, *pieces)), default=0)
    totals, pieces = ([n for n in names if _remoteness(n) == best] for names in (totals, pieces))
    totals = [name for name in totals if has_word(name, "total")] or totals
    if len(totals) > 1:
        table.warn(
            "unsure-amount",
            f"{table.name}: {listed(totals)} could each be the amount paid, and the first is "
            f"taken; for another, {give('amount')}.",
            columns=list(totals),
        )
    if totals and has_word(totals[0], "net"):
        return totals[:1]
    if pieces and not totals:
        _doubt_pieces(table, pieces, credits)
    for name in credits if totals or pieces else ():
        if 2 * _is_paid(table, name).sum() > claimed.sum():
            table.warn(
                "unsure-amount",
                f"{table.name}: '{name}' is taken off the amount, though most claims have one; if "
                f"it is what was paid, {give('amount', quoted(name))}.",
                columns=[name],
            )
    return (totals[:1] or pieces) + credits


def _is_paid(table: Table, column: str) -> np.ndarray:
    return table.cells(column).matches(".*[1-9].*")


def _is_of_claims(table: Table, column: str, claimed: np.ndarray) -> bool:
    """What most survivors have too is a price. If only a few have it, they may be claims."""
    stray = _is_paid(table, column) & ~claimed
    if 2 * stray.sum() > (~claimed).sum():
        return False
    if stray.any():
        problem = "is left out, as its row is no claim; if it is one, give it a date or a status"
        table.warn(
            "odd-amounts",
            f"{table.fault(stray, column, problem)}.",
            column=column,
            count=stray.sum(),
        )
    return True


def _doubt_pieces(table: Table, pieces: list[str], credits: list[str]) -> None:
    """Warns of other pieces of the amount. Labour that was claimed is not one beside that paid."""
    taken = {word for name in pieces for word in words(name).split() if re.fullmatch(PIECES, word)}
    others = [
        name
        for name in table.unused()
        if name not in (*pieces, *credits)
        and has_word(name, "costs?|amount|amt|charges?|fees?|paid")
        and not has_word(name, "|".join([*taken, "total|claimed|requested|gross|unit|rate|per"]))
        and holds_money(table, name)
        and _is_paid(table, name).any()
    ]
    if others:
        table.warn(
            "unsure-amount",
            f"{table.name}: the amount is {listed(pieces)}, without {listed(others)}; to add it "
            f"all up, {give('amount', quoted(','.join([*pieces, *others, *credits])))}.",
            columns=list(others),
        )


def _remoteness(name: str) -> int:
    """How far the name is from what was really paid."""
    if has_word(name, "paid|net|payout|payment|reimburse.*"):
        return 0
    return (
        1 if has_word(name, "approved") else 3 if has_word(name, "claimed|requested|gross") else 2
    )


def _check_one_currency(table: Table) -> None:
    for name in table.columns:
        if has_word(name, "currency|ccy|curr|wahrung"):
            cells = table.cells(name)
            first = cells[int(cells.filled.argmax())]
            table.refuse(
                cells.filled & ~cells.matches(re.escape(first)),
                name,
                f"is not {first.upper()} like the others; convert the amounts to one currency",
            )

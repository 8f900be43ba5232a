"""The amount paid for each claim, and what a supplier paid back."""

import re
from dataclasses import replace

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.io.claims.columns.vocabulary import open_claims
from jaxwarranty.io.claims.names import CURRENCIES, PIECES, has_word, words
from jaxwarranty.io.claims.numbers import Numbers
from jaxwarranty.io.claims.options import NONE, ReadOptions, give, quoted
from jaxwarranty.io.claims.rows import Event, FileRows
from jaxwarranty.io.claims.table import Table, listed

CREDIT = "credit( note| memo)?|reversal|charge-? ?back|gutschrift"
HALF_A_CENT = 0.005
_SIGN = rf"(?:us|[acr]|hk|nz)?\$|[€£¥₹₩₽₺]|{CURRENCIES}|kr\.?|zł|kč|rs\.?|fr\."
_LIKE_MONEY = rf"[-−+( ]*({_SIGN})?[-−( ]*[\d.,' ]*\d(e[-+]?\d+)? ?({_SIGN})?[-) ]*(cr)?"
_TOWING = "recovery cost"  # of a vehicle, from the roadside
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


def add_money(table: Table, options: ReadOptions, rows: FileRows) -> None:
    """Adds the amount and the recovery, if the table has them. `rows` are the table's own."""
    claimed = ~rows.closing & (rows["event"] != Event.START)
    if options.amount != (NONE,):
        with table.optional("amount", options.amount):
            _add_amount(table, options, rows, claimed)
    with table.optional("recovery", options.recovery):
        if column := _recovery_column(table, options):
            values = read_money(table, table.use(column), options)
            sign = -1 if (values < 0).sum() > (values > 0).sum() else 1
            rows["recovery"] = np.where(claimed, sign * values + 0.0, np.nan)
            table.notes.append(f"recovery: column '{column}', which is not taken off the amount")


def _add_amount(table: Table, options: ReadOptions, rows: FileRows, claimed: np.ndarray) -> None:
    if options.amount:
        signs = _named_signs(table, options.amount)
    else:
        signs = dict.fromkeys(_usual_columns(table, claimed), 1)
    if not signs:
        return
    _check_one_currency(table)
    parts = _pieces(table, options, signs)
    added = [name for name in signs if signs[name] > 0]
    taken_off = [name for name in signs if signs[name] < 0]
    less = f", less {listed(taken_off)}" * bool(taken_off)
    table.notes.append(f"amount: {'the sum of ' * (len(added) > 1)}{listed(added) or 0}{less}")
    for name, part in zip(signs, parts, strict=True):
        if name in taken_off and added and (part > 0).sum() > (part < 0).sum():
            table.warn(
                "unsure-amount",
                f"{table.name}: '{name}' is mostly negative, so subtracting it adds to the amount; "
                "to take it off, leave out its minus.",
                columns=[name],
            )
    total = np.nansum(parts, axis=0)[claimed]
    sign = -1 if (total < 0).sum() > (total > 0).sum() and not taken_off else 1
    if sign < 0:
        table.notes.append("most amounts are negative, so a minus is read as a payment")
    table.amounts = {name: sign * own for name, own in signs.items()}
    amount = _total(table, sign * parts)
    counted = ~np.isin(table.rows, table.rejected)
    table.leave_out("not claims", amount[counted & ~claimed & (np.abs(amount) > 0)])
    if taken_off:  # a claim is no credit, however much of it came back
        charged = np.nansum(parts[[name in added for name in signs]], axis=0) > 0
        excess = counted & claimed & charged & (amount < 0) & ~_credit_notes(table)
        leave_out_credits(table, excess, amount[excess])
        amount[excess] = 0.0
    rows["amount"] = np.where(~claimed | ((amount == 0) & open_claims(table)), np.nan, amount)


def _named_signs(table: Table, items: tuple[str, ...]) -> dict[str, int]:
    signs = {}
    for name in table.names_in(items):
        is_minus = name.startswith(("-", "−")) and name not in table.columns
        column = table.find(name[is_minus:].strip(), "amount")
        if column in signs:
            raise InputError(f"{table.name}: amount names '{column}' twice; name it once")
        signs[column] = -1 if is_minus else 1
    return signs


def _pieces(table: Table, options: ReadOptions, signs: dict[str, int]) -> np.ndarray:
    """By column and row. A column of credits is taken off, with whatever sign it is written."""
    parts = np.array([signs[name] * read_money(table, table.use(name), options) for name in signs])
    credits = [len(signs) > 1 and has_word(name, "credit") for name in signs]
    parts[credits] = -max(signs.values()) * np.abs(parts[credits])
    return parts


def _total(table: Table, parts: np.ndarray) -> np.ndarray:
    unreadable = np.isnan(parts) & [table.filled(name) for name in table.amounts]
    unknown = np.isnan(parts).all(axis=0) | unreadable.any(axis=0)
    total = np.where(unknown, np.nan, np.nansum(parts, axis=0))
    return np.where(_credit_notes(table), -np.abs(total), total) + 0.0


def _credit_notes(table: Table) -> np.ndarray:
    kinds = [table.cells(n).matches(CREDIT) for n in table.columns if table.role(n) == "kind"]
    return np.logical_or.reduce([np.zeros(len(table), bool), *kinds])


def leave_out_credits(table: Table, where: np.ndarray, excess: np.ndarray) -> None:
    """Books and names what the claims in these rows were credited beyond their amounts."""
    table.leave_out("credits", excess)
    if (total := -excess.sum()) >= HALF_A_CENT:
        table.warn(
            "credits-exceed-claims",
            f"{table.name}: credits exceed their claims by {total:,.2f}, which is taken off no "
            f"other claim: see {table.where(where)}.",
            amount=total,
        )


def leave_out_unread(table: Table, options: ReadOptions) -> None:
    """Books the rows of the file that were rejected or set aside."""
    whole = table.whole or table
    rejected = np.isin(whole.rows, table.rejected)
    aside = ~rejected & ~np.isin(whole.rows, table.rows)
    amount = np.zeros(len(whole))
    if table.amounts and (rejected | aside).any():
        trial = replace(whole.copy(), amounts=table.amounts, lenient=set(whole.columns))
        with table.optional("amounts of the rows that do not count", None):
            amount = _total(trial, _pieces(trial, options, table.amounts))
    table.leave_out("rejected", amount[rejected])
    table.leave_out("set aside", amount[aside])


def _recovery_column(table: Table, options: ReadOptions) -> str | None:
    if options.recovery is not None:
        column = table.choose("recovery", options.recovery)
        if column in table.amounts:
            table.notes.append(f"'{column}' is part of the amount, so it is no recovery as well")
            return None
        return column
    found = [
        name
        for name in table.with_role("recovery")
        if holds_money(table, name)
        and not table.cells(name).matches("[01]?").all()
        and words(name) != _TOWING
    ]
    if not found or not table.amounts:
        return None
    if len(found) > 1:
        raise InputError(f"{listed(found)} could each be it; {give('recovery')}")
    if net := [name for name in table.amounts if has_word(name, "net")]:
        raise InputError(
            f"'{net[0]}' may be net of '{found[0]}' already; {give('recovery', quoted(found[0]))} "
            "if it is not, or --recovery none"
        )
    return found[0]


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
    problem = "is left out, as its row is no claim; if it is one, give it a date or a status"
    table.doubt("odd-amounts", stray, column, problem)
    return True


def _doubt_pieces(table: Table, pieces: list[str], credits: list[str]) -> None:
    """Warns of other pieces of the amount. Labour that was claimed is not one beside that paid."""
    taken = {word for name in pieces for word in words(name).split() if re.fullmatch(PIECES, word)}
    others = [
        name
        for name in table.unused()
        if name not in (*pieces, *credits)
        and (table.role(name) != "recovery" or words(name) == _TOWING)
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

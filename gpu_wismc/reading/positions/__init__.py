"""A portfolio's positions, as people save them from a spreadsheet."""

from __future__ import annotations

import csv
import dataclasses
import hashlib
import math
import numbers
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from ...errors import InputError
from ...notices import Notice, collected, warn
from ...support.files import PathLike
from ...support.series_info import Input
from .. import cells, names
from ..containers.encodings import as_utf8
from ..containers.frames import workbook_rows
from ..containers.sources import blaming, bytes_of
from ..names import symbol_key
from ..options import ReadOptions, listed, shown
from ..values.numbers import proven_marks
from ..vocabulary import VOCABULARY

WORDS = VOCABULARY.positions
LAYOUT = "give a column of names, and one that is headed 'value' for money or 'shares' for numbers of shares"
CURRENCY = rf"{cells.CURRENCY}|\b[A-Z]{{3}}\b"
SAME_CURRENCY = {"USD": "$", "US": "$", "EUR": "€", "GBP": "£", "JPY": "¥", "￥": "¥", "円": "¥"}


class Position(NamedTuple):
    name: str
    amount: float
    """Negative if it is short."""
    is_shares: bool


@dataclasses.dataclass(frozen=True)
class Positions:
    held: list[Position]
    """Without those of size 0."""
    source: Input | None = None
    notices: tuple[Notice, ...] = ()

    @classmethod
    def checked(
        cls, positions: list[Position], source: Input | None = None, notices: Iterable[Notice] = ()
    ) -> Positions:
        seen: dict[str, str] = {}
        for name, _, _ in positions:
            if symbol_key(name) in seen:
                raise InputError(f"{shown(name)} is among the positions twice; give it once, with its net amount.")
            seen[symbol_key(name)] = name
        if not any(position.amount for position in positions):
            raise InputError("Every position is 0, or there is none; give at least one that is long or short.")
        return cls([position for position in positions if position.amount], source, tuple(notices))

    @property
    def names(self) -> list[str]:
        return [position.name for position in self.held]


def given_positions(amounts: Iterable[tuple[Any, Any]], are_shares: bool) -> Positions:
    positions = []
    for name, amount in amounts:
        if not isinstance(amount, numbers.Real) or isinstance(amount, bool) or not math.isfinite(amount):
            raise InputError(f"The position in {shown(name)} is {amount!r}; give a number, negative if it is short.")
        positions.append(Position(str(name), float(amount), are_shares))
    return Positions.checked(positions)


def read_positions(path: PathLike, are_shares: bool = False) -> Positions:
    """`are_shares` decides where the header does not."""
    name, data = bytes_of(Path(path))
    with blaming(name), collected() as notices:
        rows, separator = _workbook_rows(data) if data.startswith(b"PK") else _text_rows(data)
        sheet = _PositionSheet([[cells.clean(cell) for cell in row] for row in rows if any(row)], separator)
        positions = sheet.positions(are_shares)
        return Positions.checked(positions, Input(name, len(data), hashlib.sha256(data).hexdigest()), notices)


def _workbook_rows(data: bytes) -> tuple[list[list[str]], str]:
    rows = next(iter(workbook_rows(data, ReadOptions()).values()), [])
    width = max(map(len, rows), default=0)
    return [row + [""] * (width - len(row)) for row in rows if row], ","


def _text_rows(data: bytes) -> tuple[list[list[str]], str]:
    """A comma is the separator only if nothing else is, since amounts hold commas too."""
    lines = as_utf8(data, None).data.decode().splitlines()
    lines = [line for line in lines if line.strip() and not re.match(r"\"?sep=|#", line)]
    if lines and all(re.fullmatch(r'"([^"]|"")+"', line) for line in lines):  # each line saved as one cell
        lines = [line[1:-1].replace('""', '"') for line in lines]
    unquoted = [re.sub(r'"[^"]*"', "", line) for line in lines]
    is_spaced = all(re.fullmatch(r"\s*[^\s,]+ +[^\s,]\S*\s*", line) for line in unquoted)
    for separator in ("\t", ";", "|") if is_spaced else ("\t", ";", "|", ","):
        if 2 * sum(separator in line for line in unquoted) >= len(lines):
            return list(csv.reader(lines, delimiter=separator, skipinitialspace=True)), separator
    return list(csv.reader(map(str.strip, lines), delimiter=" ", skipinitialspace=True)), " "


def _heading(cell: str) -> str:
    """Without a currency or a remark, as in 'Value (USD)'."""
    whole = names.normal(cell)
    return (
        names.normal(re.sub(rf"\(.*\)|(?i:(?<![a-z])(in )?(usd|eur|gbp|chf|jpy))|{cells.CURRENCY}", "", cell)) or whole
    )


def _is_amount(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+\u2212(]*[.,]?\d[\d.,'\u2019]*([eE][-+]?\d+)?[-)%]?", _bare(cell)))


def _is_spoilt(row: list[str]) -> bool:
    return any(cells.kind(cell) == "missing" or re.search(r"\d", cell) for cell in row[1:])


def _bare(cell: str) -> str:
    return re.sub(rf"{CURRENCY}|[{cells.SPACES}]", "", cell)


class _PositionSheet:
    def __init__(self, rows: list[list[str]], separator: str) -> None:
        first = next((at for at, row in enumerate(rows) if len(row) > 1 and any(map(_is_amount, row))), None)
        if first is None:
            raise InputError(f"it has no row with a name and an amount; {LAYOUT}.")
        known = {*names.SYMBOL, *WORDS.name, *WORDS.value, *WORDS.shares, *WORDS.either}
        headers = [
            at for at, row in enumerate(rows) if known & set(map(_heading, row)) and not any(map(_is_amount, row))
        ]
        headers = [at for at in headers if at < first]
        while first and _is_spoilt(rows[first - 1]):  # to be refused, and not taken for an unknown header
            first -= 1
        start = headers[-1] + 1 if headers else first
        self.header = list(map(_heading, rows[start - 1])) if headers else []
        self.separator, width = separator, len(self.header) or len(rows[first])
        for row in rows[start:]:
            if any(row[width:]):
                raise InputError(
                    f"the row {shown(separator.join(row))} has too many fields, as happens when amounts hold unquoted "
                    "commas; put them in quotes, or leave the commas out."
                )
        self.rows = [(row + [""] * width)[:width] for row in rows[start:]]

    def column(self, choices: Iterable[str]) -> int | None:
        return next((self.header.index(word) for word in choices if word in self.header), None)

    def positions(self, are_shares: bool) -> list[Position]:
        name_at = self.column([*names.SYMBOL, *WORDS.name])
        if name_at is None:
            texts = [at for at, cell in enumerate(self.rows[0]) if cell and not _is_amount(cell)] if self.rows else []
            name_at = texts[0] if texts else 0
        self.rows = [row for row in self.rows if not self._is_total(row, name_at)]
        amounts = self._amount_columns(name_at, are_shares)
        self._check_currency(list(amounts))
        marks = proven_marks(re.sub(r"[^\d.,eE]", "", _bare(row[at])) for row in self.rows for at in amounts)
        positions = []
        for row in self.rows:
            given = [
                Position(row[name_at], self._amount(row[at], marks), kind) for at, kind in amounts.items() if row[at]
            ]
            if not given or not row[name_at]:
                raise InputError(f"the row {shown(self.separator.join(row))} lacks a name or an amount; fill it in.")
            # A value may be stated without its sign, beside negative shares or a column that says 'short'.
            is_short = any(each.amount < 0 for each in given) or self._says_short(row, name_at)
            positions.append(given[0]._replace(amount=-abs(given[0].amount) if is_short else given[0].amount))
        return positions

    def _is_total(self, row: list[str], name_at: int) -> bool:
        """A total is among the last rows. SUM and NET, in capitals, are tickers."""
        if not row[name_at]:
            return row is self.rows[-1] or not any(map(_is_amount, row))
        is_word = names.normal(row[name_at]) in WORDS.total and row[name_at] not in ("SUM", "NET")
        return is_word and any(row is last for last in self.rows[-3:])

    def _says_short(self, row: list[str], name_at: int) -> bool:
        side_at = self.column(WORDS.side)
        if side_at is None:
            return any(cell.lower() == "short" for at, cell in enumerate(row) if at != name_at)
        if names.normal(row[side_at]) not in (*WORDS.long, *WORDS.short, ""):
            raise InputError(f"the side of {shown(row[name_at])} is {shown(row[side_at])}; write long or short.")
        return names.normal(row[side_at]) in WORDS.short

    def _amount_columns(self, name_at: int, are_shares: bool) -> dict[int, bool]:
        """Whether each holds shares. A value counts before a number of shares."""
        stated = {self.column(WORDS.value): False, self.column(WORDS.shares): True}
        if found := {at: is_shares for at, is_shares in stated.items() if at is not None}:
            return found
        columns = enumerate(zip(*self.rows, strict=True))
        numeric = [at for at, column in columns if at != name_at and any(map(_is_amount, column))]
        either = self.column(WORDS.either)
        if either is None and (len(numeric) != 1 or self.column(WORDS.neither) is not None):
            raise InputError(f"no column is known to hold the positions; {LAYOUT}.")
        at = numeric[0] if either is None else either
        if not are_shares and not any(re.search(CURRENCY, row[at]) for row in self.rows):
            text = "The positions are taken to be values in money; to settle it, head their column 'value' or 'shares'."
            warn("positions-taken-as-money", text)
        return {at: are_shares}

    def _check_currency(self, columns: list[int]) -> None:
        found = {sign for row in self.rows for at in columns for sign in re.findall(CURRENCY, row[at])}
        if (currency_at := self.column(WORDS.currency)) is not None:
            found |= {row[currency_at].upper() for row in self.rows if row[currency_at]}
        if len({SAME_CURRENCY.get(sign, sign) for sign in found}) > 1:
            raise InputError(
                f"its positions are in {listed(sorted(found))}; convert them, and the prices, to one currency."
            )

    def _amount(self, cell: str, marks: set[str]) -> float:
        if _bare(cell) == "-":  # how accounts show 0
            return 0.0
        if not _is_amount(cell) or "%" in cell or len(marks) > 1:
            fault = (
                "the amounts have both decimal points and decimal commas"
                if len(marks) > 1
                else f"{shown(cell)} is no amount"
            )
            raise InputError(f"{fault}; write plain numbers, such as 250000 or -1200.50.")
        text = re.sub("['\u2019]", "", _bare(cell))
        digits = text.strip("-+\u2212()")
        if not marks and "." in digits and self.separator not in ",;":
            raise InputError(
                f"{shown(cell)} could have a decimal point or a thousands mark; write it without the mark."
            )
        # Where nothing shows the decimal mark, three digits follow a thousands mark, unless it is a CSV file's point.
        mark = next(iter(marks), "." if self.separator == "," else "")
        whole, _, fraction = digits.partition(mark) if mark else (digits, "", "")
        if not re.fullmatch(r"\d*([eE][-+]?\d+)?|\d{1,3}([.,]\d{2,3})*[.,]\d{3}", whole) or re.search("[.,]", fraction):
            raise InputError(f"{shown(cell)} is no amount; write plain numbers, such as 250000 or -1200.50.")
        size = float(re.sub("[.,]", "", whole) + (f".{fraction}" if fraction else ""))
        return -size if re.search("^[+]?[-\u2212(]|-$", text) else size

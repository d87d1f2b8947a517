"""The role of each column of a table of positions, and its numbers."""

from __future__ import annotations

import math
import re

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ...notices import warn
from .. import cells
from ..options import listed, shown
from ..values.numbers import proven_marks, with_decimal_mark, without_ornaments
from . import words
from .record import ColumnOutcome
from .sections import LAYOUT, NAMING, SIZING, Row, Section

OUTCOMES = {
    "symbol": "names", "identifier": "names", "description": "names", "value": "values", "notional": "notional values",
    "local_value": "values in the holdings' own currencies", "quantity": "numbers of shares",
    "contracts": "numbers of contracts", "price": "prices, as a check", "multiplier": "multipliers", "side": "sides",
    "is_short": "sides",
    "kind": "kinds of asset", "option": "marks of options", "currency": "currencies", "detail": "marks of lots",
    "date": "dates, as a check", "trade": "not needed", "irrelevant": "not needed", "either": "signs of the positions",
    None: "not known, and not used",
}  # fmt: skip
YES, NO = {"y", "yes", "true", "1", "x"}, {"n", "no", "false", "0"}
PLAIN = "write plain numbers, such as 250000 or -1200.50"


class Columns:
    def __init__(self, section: Section, separator: str | None, are_shares: bool) -> None:
        self.separator, self.rows = separator, [row for row in section.rows if row.has_amount]
        if not self.rows:
            raise InputError(f"it has no row with a name and an amount; {LAYOUT}.")
        self.headings = section.header.cells if section.header else [""] * len(self.rows[0].cells)
        if separator is None:  # a sheet's rows end at their last value
            self.headings = self.headings + [""] * (max(len(row.cells) for row in self.rows) - len(self.headings))
        self.roles = [words.role_of(heading) if heading else None for heading in self.headings]
        self._settle_by_contents()
        self._settle_amounts(are_shares)
        self.units = [self._unit(at, section) for at in range(len(self.roles))]
        self._numbers: dict[int, dict[str, float]] = {}

    def of(self, *roles: str) -> list[int]:
        """The columns with these roles, the best first."""

        def rank(at: int) -> tuple[int, int]:
            role, word = str(self.roles[at]), words.heading_word(self.headings[at])
            known = words.HEADINGS.get(role, [])
            return roles.index(role), known.index(word) if word in known else len(known)

        return sorted((at for at, role in enumerate(self.roles) if role in roles), key=rank)

    def _filled(self, at: int) -> list[str]:
        return [row.cells[at] for row in self.rows if at < len(row.cells) and cells.kind(row.cells[at]) != "missing"]

    def _settle_by_contents(self) -> None:
        """A column may show by its cells that it holds sides, whatever its heading."""
        for at, role in enumerate(self.roles):
            filled = self._filled(at)
            n_sides = sum(words.side_of(cell) is not None for cell in filled)
            is_named = at != 0 or bool(self.headings[at])
            if role in (None, "kind", "either") and is_named and 2 * n_sides > len(filled):
                self.roles[at] = "side"
            elif role == "side" and filled and all("term" in cell.lower() for cell in filled):
                self.roles[at] = "irrelevant"  # for how long a lot has been held
            elif role == "is_short" and not {cell.lower() for cell in filled} <= YES | NO:
                self.roles[at] = None
            elif role is None and not filled:
                self.roles[at] = "irrelevant"
            elif role is None and all(re.fullmatch(words.CODES, cell) for cell in filled) and is_named:
                self.roles[at] = "currency"
            elif role is None and at and not self.headings[at] and self.roles[at - 1] == "local_value":
                self.roles[at] = "local_value"  # one heading over a currency and an amount
        if not NAMING.intersection(self.roles):
            free = [at for at, role in enumerate(self.roles) if role is None]
            texts = [at for at in free if not all(map(words.is_amount, self._filled(at)))]
            if not free:
                raise InputError(f"no column is known to hold the names; {LAYOUT}.")
            self.roles[(texts or free)[0]] = "symbol"

    def _settle_amounts(self, are_shares: bool) -> None:
        if self.of("value", "notional", "quantity", "contracts"):
            return
        numeric = [
            at for at, role in enumerate(self.roles) if role is None and any(map(words.is_amount, self._filled(at)))
        ]
        has_figures = any(
            role in ("irrelevant", "price") and any(map(words.is_amount, self._filled(at)))
            for at, role in enumerate(self.roles)
        )
        if local := [at for at in self.of("local_value") if any(map(words.is_amount, self._filled(at)))]:
            self.roles[local[0]] = "value"
            return
        if not self.of("either") and (len(numeric) != 1 or has_figures):
            raise InputError(f"no column is known to hold the positions; {LAYOUT}.")
        at = (self.of("either") or numeric)[0]
        self.roles[at] = "quantity" if are_shares else "value"
        if not are_shares and not words.currencies_in(" ".join([self.headings[at], *self._filled(at)])):
            text = "The positions are taken to be values in money; to settle it, head their column 'value' or 'shares'."
            warn("positions-taken-as-money", text)

    def _unit(self, at: int, section: Section) -> float:
        if self.roles[at] not in SIZING:
            return 1.0
        heading = self.headings[at]
        if (unit := words.unit_in(heading)) != 1 or self.roles[at] in ("quantity", "contracts"):
            return unit
        for row in (*section.above, *section.rows):
            stated = (
                re.search(r"(?i)(\bin |\()\W*(\w{3} )?([a-z]{3,}|'?000s?)\b", row.text) if not row.has_amount else None
            )
            if stated and (unit := words.unit_in(stated[0])) != 1:
                text = f"The values are multiplied by {unit:,.0f}, because line {row.line} says {shown(row.text)}"
                warn("positions-unit", f"{text}; if that is wrong, remove the line.")
                return unit
        return 1.0

    def cell(self, row: Row, at: int) -> str:
        return row.cells[at] if at < len(row.cells) else ""

    def texts(self, row: Row, *roles: str) -> list[str]:
        """The filled cells with these roles."""
        return [cell for at in self.of(*roles) if (cell := self.cell(row, at)) not in ("", "-", "--", "\u2013")]

    def labels(self, row: Row) -> list[str]:
        """The text in columns that have no other use, which may still say that a position is short or closed."""
        spare = (self.cell(row, at) for at, role in enumerate(self.roles) if role in (None, "kind", "irrelevant"))
        return [cell for cell in spare if cell[:1].isalpha()]

    def headed(self, row: Row, heading: re.Pattern[str]) -> list[str]:
        found = (self.cell(row, at) for at, own in enumerate(self.headings) if heading.search(own))
        return [cell for cell in found if cells.kind(cell) != "missing"]

    def number(self, row: Row, *roles: str, is_needed: bool = True) -> float | None:
        """From the best column that has one. Text that is no number is an error if the number `is_needed`."""
        for at in self.of(*roles):
            cell = self.cell(row, at)
            if cells.kind(cell) == "missing" or re.fullmatch(rf"({words.CURRENCY})? ?-?", cell):
                continue
            if not math.isnan(number := self._parsed(at).get(cell, math.nan)):
                return number * self.units[at]
            if is_needed:
                raise InputError(f"{shown(cell)} is no amount, in line {row.line}; {PLAIN}.")
        return None

    def _parsed(self, at: int) -> dict[str, float]:
        if at not in self._numbers:
            texts = [cell for cell in dict.fromkeys(self._filled(at)) if words.is_amount(cell) and "%" not in cell]
            bare = [re.sub(r"^\+?(.*)-$", r"-\1", words.bare_number(cell)) for cell in texts]
            mark = self._decimal_mark(at, bare)
            values = with_decimal_mark(without_ornaments(pa.array(bare, pa.string())), mark) if bare else np.empty(0)
            self._numbers[at] = dict(zip(texts, np.where(np.isinf(values), np.nan, values).tolist(), strict=True))
        return self._numbers[at]

    def _decimal_mark(self, at: int, texts: list[str]) -> str:
        """From the column itself, else from the others, else from the separator."""
        own = proven_marks(texts)
        if len(own) > 1:
            raise InputError(f"the amounts have both decimal points and decimal commas; {PLAIN}.")
        doubtful = next((text for text in texts if re.search("[.,]", text)), None)
        if own or doubtful is None:
            return own.pop() if own else "."
        figures = (cell for other, role in enumerate(self.roles) if role not in NAMING for cell in self._filled(other))
        others = proven_marks(map(words.bare_number, figures))
        if self.separator is None and "," not in doubtful:  # a cell that holds a number is given with a point
            return "."
        if len(others) == 1:
            return others.pop()
        if self.separator in (",", None):
            return "."
        if "." in doubtful and self.separator != ";":
            raise InputError(
                f"{shown(doubtful)} could have a decimal point or a thousands mark; write it without the mark."
            )
        if "," in doubtful and self.separator == ";":
            is_decimal = self.units[at] != 1  # amounts in thousands often have three decimals
            taken, cure = ("a decimal mark", "remove it") if is_decimal else ("a thousands mark", "add a final zero")
            warn("positions-disagree", f"The comma in {shown(doubtful)} is taken as {taken}; if it is not, {cure}.")
            return "," if is_decimal else "."
        return "," if "." in doubtful else "."

    def outcomes(self) -> list[ColumnOutcome]:
        """Warns of the columns that are not understood."""
        found = []
        for at, (heading, role) in enumerate(zip(self.headings, self.roles, strict=True)):
            outcome = OUTCOMES[role]
            if role in ("value", "quantity", "notional") and at != self.of(role)[0]:
                outcome += ", where a better column has none"
            if self.units[at] != 1:
                outcome += f", times {self.units[at]:,.0f}"
            found.append(ColumnOutcome(heading or f"column {at + 1}", outcome))
        if unknown := [column.heading for column, role in zip(found, self.roles, strict=True) if role is None]:
            text = f"Of the positions' columns, {listed(unknown)} could not be understood, and had no effect"
            warn("unknown-column", f"{text}; check that none of them changes a position's size, side or currency.")
        return found

"""A file of positions as tables: each is a header and the rows below it, perhaps under a title."""

from __future__ import annotations

import csv
import dataclasses
import io
import re
from typing import NamedTuple

from ...errors import InputError, brief
from .. import cells
from ..containers.sources import CellRows
from ..options import shown
from . import words
from .record import RowOutcome

NAMING = {"symbol", "identifier", "description"}
SIZING = {"value", "notional", "local_value", "quantity", "contracts", "either"}
SEPARATORS = ("\t", ";", "|", ",")
LAYOUT = "give a column of names, and one that is headed 'value' for money or 'shares' for numbers of shares"


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def text(self) -> str:
        return ", ".join(" ".join(cell.split()) for cell in self.cells if cell)

    @property
    def has_amount(self) -> bool:
        return any(map(words.is_amount, self.cells))

    def became(self, outcome: str) -> RowOutcome:
        return RowOutcome(self.line, self.text, outcome)


@dataclasses.dataclass(eq=False)
class Section:
    header: Row | None
    rows: list[Row] = dataclasses.field(default_factory=list)
    above: list[Row] = dataclasses.field(default_factory=list)
    """The titles and other lines since the table before."""
    tag: str | None = None
    """Its name, in a statement that begins every line with one."""

    @property
    def roles(self) -> set[str | None]:
        return set(map(words.role_of, self.header.cells)) if self.header else set()

    @property
    def title(self) -> str:
        return self.tag or (self.above[-1].text if self.above else "")

    @property
    def has_positions(self) -> bool:
        return bool(self.roles & NAMING and self.roles & SIZING)


def split_text(data: bytes) -> tuple[list[list[str]], str]:
    """A row for each line, so that they can be counted."""
    lines = data.decode().splitlines()
    filled = [line for line in lines if line.strip() and not re.match(r"\"?sep=|#", line)]
    if filled and all(re.fullmatch(r'"([^"]|"")+"', line) for line in filled):  # each line saved as one cell
        lines = [line[1:-1].replace('""', '"') if line.startswith('"') else line for line in lines]
    separator = _separator([line for line in lines if line.strip() and not re.match(r"\"?sep=", line)])
    lines = [line.strip() if separator == " " else line for line in lines]
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=separator, skipinitialspace=True)
    rows: list[list[str]] = []
    try:
        for row in reader:
            if any(re.search(rf"\n[^\s{separator}]+\{separator}.*\d", cell) for cell in row):
                raise InputError(f"a quote in {shown(lines[len(rows)])} is not closed; remove or close it.")
            rows += [row, *[[]] * (reader.line_num - len(rows) - 1)]
    except csv.Error as error:
        raise InputError(f"its rows cannot be split ({brief(error)}); check its quotes.") from None
    return rows, separator


def _separator(lines: list[str]) -> str:
    """The one that gives the most known headings. Else a comma is the last choice, since amounts hold commas too."""

    def n_headings(separator: str) -> int:
        rows = (line.replace('"', "").split(separator) for line in lines[:2000] if separator in line)
        return max((_n_headings(row) for row in rows if not any(map(words.is_amount, row))), default=0)

    if n_headings(best := max(SEPARATORS, key=n_headings)) > 1:
        return best
    unquoted = [re.sub(r'"[^"]*"', "", line) for line in lines if not line.startswith("#")]
    is_spaced = all(re.fullmatch(r"\s*[^\s,]+ +[^\s,]\S*\s*", line) for line in unquoted)
    for separator in SEPARATORS[:-1] if is_spaced else SEPARATORS:
        if 2 * sum(separator in line for line in unquoted) >= len(unquoted):
            return separator
    return " "


def _n_headings(row: list[str]) -> int:
    return sum(words.role_of(cell) not in (None, "irrelevant") for cell in row if cell)


def sections_of(sheet: CellRows) -> list[Section]:
    rows = [Row(line, row) for line, row in enumerate(sheet.rows, 1) if any(row)]
    if sum(row.cells[1:2] in (["Header"], ["Data"]) for row in rows) > len(rows) / 2:
        return _tagged(rows)
    sections = [Section(None)]
    for row in rows:
        if _is_header(row, is_first=len(sections) == 1):
            earlier = sections[-1]
            n_titles = len(earlier.rows) if earlier.header is None else _n_last_titles(earlier.rows)
            kept = len(earlier.rows) - n_titles
            sections.append(Section(row, above=earlier.rows[kept:]))
            del earlier.rows[kept:]
        else:
            sections[-1].rows.append(row)
    return sections[1:] or _without_known_header(rows)


def _is_header(row: Row, is_first: bool) -> bool:
    """A holding may have a name such as 'Type', and no amount. So a later header needs more evidence than the first."""
    if row.has_amount or row.cells[0].startswith("# ") or sum(map(bool, row.cells)) < 2:
        return False
    roles, n_filled = set(map(words.role_of, row.cells)), sum(map(bool, row.cells))
    if is_first:
        has_date = any(cells.kind(cell) in ("date", "stamp") for cell in row.cells)
        return bool(roles & (NAMING | SIZING)) and not has_date
    return _n_headings(row.cells) >= 2 and (
        bool(roles & NAMING and roles & SIZING) or 2 * _n_headings(row.cells) >= n_filled
    )


def _n_last_titles(rows: list[Row]) -> int:
    return next((count for count, row in enumerate(reversed(rows)) if sum(map(bool, row.cells)) > 1), len(rows))


def _without_known_header(rows: list[Row]) -> list[Section]:
    first = next((at for at, row in enumerate(rows) if len(row.cells) > 1 and row.has_amount), len(rows))
    while first and any(cells.kind(cell) == "missing" or re.search(r"\d", cell) for cell in rows[first - 1].cells[1:]):
        first -= 1  # to be refused, and not taken for an unknown header
    return [Section(None, rows[first:], rows[:first])]


def _tagged(rows: list[Row]) -> list[Section]:
    """Each line begins with its section's name, and with Header, Data or Total."""
    sections: list[Section] = []
    for line, (tag, *rest) in rows:
        kind, own = rest[0] if rest else "", Row(line, rest[1:])
        if kind == "Header":
            sections.append(Section(own, tag=tag))
            continue
        if not sections or sections[-1].tag != tag:
            sections.append(Section(None, tag=tag))
        if kind == "Data" or kind.lower().endswith("total"):
            sections[-1].rows.append(own)
        else:
            sections[-1].above.append(own)
    return sections

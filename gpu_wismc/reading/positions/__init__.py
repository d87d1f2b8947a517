"""A portfolio's positions, as brokers, funds and spreadsheets write them.

Each row and column is used, or is known to be irrelevant, or is named in a message.
"""

from __future__ import annotations

import hashlib
from typing import Any

import pandas as pd

from ...errors import InputError
from ...notices import collected, warn
from ...support.series_info import Input
from ..containers.frames import frame_table
from ..containers.sources import CellRows, blaming, bytes_of, cell_rows, rows_of
from ..options import listed, shown
from . import netting, words
from .columns import Columns
from .entries import Entry, TableReader
from .record import ColumnOutcome, Positions, RowOutcome
from .sections import Section, sections_of, split_text


def read_positions(source: Any, are_shares: bool = False) -> Positions:
    """From a file or a DataFrame. `are_shares` decides where the header does not."""
    if isinstance(source, pd.DataFrame):
        name, read = "the positions", None
        sheets = [CellRows(name, rows_of(frame_table(source, "pandas")))]
    else:
        name, data = bytes_of(source)
        sheets, read = list(cell_rows(name, data, split_text)), Input(name, len(data), hashlib.sha256(data).hexdigest())
    with blaming(name), collected() as notices:
        sheet, sections = _chosen_sheet(sheets)
        entries: list[Entry] = []
        rows: list[RowOutcome] = []
        columns: list[ColumnOutcome] = []
        of_values: set[str] = set()
        wanted = _tables_of_positions(sections)
        for section in sections:
            rows += _around(section, section in wanted)
            if section in wanted:
                own = Columns(section, sheet.separator, are_shares)
                reader = TableReader(section, own, entries)
                reader.read()
                entries, rows, columns = entries + reader.entries, rows + reader.outcomes, columns + own.outcomes()
                of_values |= {sign for at in own.of("value")[:1] for sign in words.currencies_in(own.headings[at])}
        netting.refuse_options(entries)
        netting.check_sides(entries)
        is_one_currency = netting.check_currency(entries, of_values)
        if is_one_currency:
            netting.check_arithmetic(entries)
        positions, outcomes = netting.netted(entries, checks_prices=is_one_currency)
        return Positions(positions, read, tuple(notices), tuple(sorted(rows + outcomes)), tuple(dict.fromkeys(columns)))


def _chosen_sheet(sheets: list[CellRows]) -> tuple[CellRows, list[Section]]:
    """The first that has positions."""
    found = [(sheet, sections_of(sheet)) for sheet in sheets or [CellRows("", [])]]
    held = [(sheet, own) for sheet, own in found if any(section.has_positions for section in own)]
    if len(held) > 1:
        first, *others = (sheet.name for sheet, _ in held)
        text = f"Only the positions in {first} are used, and not those in {listed(others)}"
        warn("positions-left-out", f"{text}; if they belong to the book, put them in one sheet.")
    return (held or found)[0]


def _tables_of_positions(sections: list[Section]) -> list[Section]:
    """A statement's other tables, such as its trades, may have symbols and quantities too."""
    filled = [section for section in sections if any(row.has_amount for row in section.rows)]
    found = [section for section in filled if section.has_positions]
    if any(section.tag for section in found):
        found = [section for section in found if words.POSITIONS.search(section.title)]
        if not found:
            raise InputError("none of its sections is of open positions; export a statement that has them.")
    return [section for section in found if not _is_other(section)] or found or filled[-1:] or sections[:1]


def _is_other(section: Section) -> bool:
    """Lots have the date of a trade too, but then also a value."""
    if (found := words.OTHER_SECTION.search(section.title)) and not words.POSITIONS.search(
        section.title.replace(found[0], "")
    ):
        return True
    return "trade" in section.roles and not section.roles & {"value", "notional"}


def _around(section: Section, is_used: bool) -> list[RowOutcome]:
    """What becomes of its titles and header; and of its rows, unless it is used."""
    outcomes = [row.became("a title or a note") for row in section.above]
    outcomes += [section.header.became("a header")] if section.header else []
    strays = []
    if is_used and section.header:
        width = len(section.header.cells)
        strays = [row for row in section.above if row.has_amount and len(row.cells) == width and row.cells[0].isupper()]
    elif not is_used:
        outcomes += [row.became("part of another table") for row in section.rows]
        strays = [] if section.tag or _is_other(section) else [row for row in section.rows if row.has_amount]
    if strays:
        text = f"Line {strays[0].line}, {shown(strays[0].text)}, is not in a table of positions, so it is not used"
        more = f", nor are {len(strays) - 1:,} more" if len(strays) > 1 else ""
        warn("unknown-rows", f"{text}{more}; if it is a holding, put it under a header with its name and value.")
    return outcomes

"""The rows of one instrument, in a table that may hold several."""

from __future__ import annotations

import dataclasses
import unicodedata
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..errors import InputError
from .names import symbol_key
from .options import ReadOptions, listed, option, shown
from .roles import Roles
from .roles.labels import choose_symbol, matching
from .roles.survey import Column
from .table import Table
from .values.numbers import as_text, has_digit

BLANK = "(blank)"
"""The symbol of rows that have none."""


class NoSymbolColumn(InputError):
    """No column has the symbol or a name for one. Another file with the same header may show which it is."""


class Labels(NamedTuple):
    names: list[str]
    which: np.ndarray

    @classmethod
    def of(cls, column: pa.ChunkedArray) -> Labels:
        cells = column.combine_chunks().dictionary_encode(null_encoding="encode")
        spellings = {"": BLANK}
        tidy = [
            spellings.setdefault(symbol_key(name), " ".join(unicodedata.normalize("NFC", name).split()))
            for name in as_text(cells.dictionary).to_pylist()
        ]
        numbers = {name: number for number, name in enumerate(dict.fromkeys(tidy))}
        return cls(list(numbers), np.array([numbers[name] for name in tidy], np.int32)[cells.indices.to_numpy()])

    def rows_of(self, name: str) -> np.ndarray:
        return self.which == (self.names.index(name) if name in self.names else -1)

    def among(self, rows: np.ndarray) -> list[str]:
        return [self.names[number] for number in np.flatnonzero(np.bincount(self.which[rows]))]


@dataclasses.dataclass(frozen=True)
class Selection:
    rows: np.ndarray | None = None
    """A mask, or None for all."""
    is_one_of_many: bool = False


def fetch_labels(table: Table, columns: list[Column]) -> list[Labels]:
    return list(map(Labels.of, table.fetch({column.number: pa.string() for column in columns}))) if columns else []


def select_rows(table: Table, roles: Roles, columns: dict[int, pa.ChunkedArray], options: ReadOptions) -> Selection:
    chosen = table.log.chosen
    is_settled = options.symbol is None or chosen.symbol is not None or chosen.price_column == options.symbol
    labels = Labels.of(columns[roles.symbol.number]) if roles.symbol else None
    if not is_settled and options.symbol_column is None and not (labels and matching(labels.names, options.symbol)):
        labels = _holding_symbol(table, roles, options) or labels
        if labels is None:
            raise NoSymbolColumn(
                f"it has no column of symbols; name one with {option('symbol_column', 'NAME')}, "
                "or leave out the symbol."
            )
    if labels is None or labels.names == [BLANK]:
        return Selection()
    if len(labels.names) == 1:
        chosen.symbol = choose_symbol(labels.names, options)
        return Selection()

    # Repeated headers, totals and footers put words in this column too, but lack a time or a price.
    is_priced = has_digit(columns[roles.price[0].number])
    is_data = is_priced & has_digit(columns[roles.time.date[0].number]) if roles.time.date else is_priced
    labels = _carried_down(labels, is_priced)
    present = labels.among(is_data)
    symbols = [name for name in present if name != BLANK or options.symbol == BLANK]
    if not symbols:
        return Selection()
    chosen.symbol = choose_symbol(symbols, options)
    own, blank = labels.rows_of(chosen.symbol), labels.rows_of(BLANK)
    if len(symbols) == 1:  # blank rows are its own, unless `check_unmixed` finds otherwise
        own |= blank
    table.log.dropped["not a data row"] += int((~own & ~is_data).sum())
    table.log.dropped["no symbol"] += int((~own & is_data & blank).sum())
    table.log.dropped["other symbol"] += int((~own & is_data & ~blank).sum())
    return Selection(own, len(symbols) > 1)


def _holding_symbol(table: Table, roles: Roles, options: ReadOptions) -> Labels | None:
    """The labels of whichever other column holds the wanted symbol."""
    others = [column for column in roles.labels if column is not roles.symbol]
    found = [
        (column, labels, labels.rows_of(names[0]))
        for column, labels in zip(others, fetch_labels(table, others), strict=True)
        if (names := matching(labels.names, options.symbol))
    ]
    if any(not np.array_equal(rows, found[0][2]) for _, _, rows in found):
        raise InputError(
            f"the symbol {shown(options.symbol)} is in the columns {listed(column.label for column, _, _ in found)}; "
            f"choose one with {option('symbol_column', 'NAME')}."
        )
    return found[0][1] if found else None


def _carried_down(labels: Labels, is_data: np.ndarray) -> Labels:
    """Spreadsheets give a name once, on or above its first row."""
    is_named = ~labels.rows_of(BLANK)
    heads = np.flatnonzero(is_named & (is_data | np.append((is_data & ~is_named)[1:], False)))
    is_once = heads.size and np.bincount(labels.which[heads]).max() == 1 and not is_data[: heads[0]].any()
    if not is_once:
        return labels
    latest = heads[np.maximum(np.searchsorted(heads, np.arange(is_named.size), "right") - 1, 0)]
    return Labels(labels.names, np.where(is_named, labels.which, labels.which[latest]))

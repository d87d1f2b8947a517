"""The rows of one instrument, in a table that may hold several."""

from __future__ import annotations

import dataclasses
import unicodedata
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..errors import DataWarning, InputError, SeveralSymbols, warn
from .options import Options, listed, option, shown
from .roles import Roles
from .roles.labels import choose_symbol, matching
from .roles.survey import Column
from .table import Table
from .values.numbers import as_text, has_digit

BLANK = "(blank)"
"""The symbol of rows that have none."""
FEWEST_SWITCHES, LEAST_LEAP = 10, 0.001


class Labels(NamedTuple):
    names: list[str]
    which: np.ndarray

    @classmethod
    def of(cls, column: pa.ChunkedArray) -> Labels:
        cells = column.combine_chunks().dictionary_encode(null_encoding="encode")
        tidy = [unicodedata.normalize("NFC", name) or BLANK for name in as_text(cells.dictionary).to_pylist()]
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


def _fetched(table: Table, columns: list[Column]) -> list[Labels]:
    return list(map(Labels.of, table.fetch({column.number: pa.string() for column in columns}))) if columns else []


def select_rows(table: Table, roles: Roles, columns: dict[int, pa.ChunkedArray], options: Options) -> Selection:
    chosen = table.log.chosen
    is_settled = options.symbol is None or chosen.symbol is not None or chosen.price_column == options.symbol
    labels = Labels.of(columns[roles.symbol.number]) if roles.symbol else None
    if not is_settled and options.symbol_column is None and not (labels and matching(labels.names, options.symbol)):
        labels = _holding_symbol(table, roles, options) or labels
        if labels is None:
            raise InputError(
                f"it has no column of symbols; name one with {option('symbol_column', 'NAME')}, "
                "or leave out the symbol."
            )
    if labels is None or labels.names == [BLANK]:
        return Selection()
    if len(labels.names) == 1:
        chosen.symbol = choose_symbol(labels.names, options)
        return Selection()

    # Repeated headers, totals and footers put words in this column too, but lack a time or a price.
    is_data = np.logical_and.reduce([has_digit(columns[c.number]) for c in (*roles.time.date[:1], roles.price[0])])
    labels = _carried_down(labels, np.logical_or.reduce([is_data, has_digit(columns[roles.price[0].number])]))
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


def _holding_symbol(table: Table, roles: Roles, options: Options) -> Labels | None:
    """The labels of whichever other column holds the wanted symbol."""
    others = [column for column in roles.labels if column is not roles.symbol]
    found = [
        (column, labels, labels.rows_of(names[0]))
        for column, labels in zip(others, _fetched(table, others), strict=True)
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


def check_unmixed(
    table: Table, roles: Roles, options: Options, selection: Selection, values: np.ndarray, nanos: np.ndarray | None,
    table_rows: np.ndarray | slice,
) -> np.ndarray | None:  # fmt: skip
    """Refuse rows that some column shows to be of several instruments, whatever it is called.

    Returns a mask where only unlabelled rows are strangers, and the symbol was given.
    """
    if not roles.labels or not _is_suspect(values, nanos, options):
        return None
    order = np.arange(values.size) if nanos is None else np.argsort(nanos, kind="stable")
    series, times = values[order], None if nanos is None else nanos[order]
    for column, labels in zip(roles.labels, _fetched(table, roles.labels), strict=True):
        own = Labels(labels.names, labels.which[table_rows])
        if options.returns and nanos is None and column.kind == "text" and _is_orderly(own.which):
            warn(
                f"The column {shown(column.label)} may tell instruments apart, and without times that cannot be "
                f"checked; if it does, choose one with {option('symbol', 'NAME')}.",
                DataWarning,
            )
        if not _tells_apart(own.which[order], series, times, options):
            continue
        symbols = own.among(np.ones(values.size, bool))
        if options.symbol is not None and set(symbols) == {table.log.chosen.symbol, BLANK}:
            table.log.dropped["other symbol"] += int(own.rows_of(BLANK).sum())
            return ~own.rows_of(BLANK)
        found = f"the column {shown(column.label)} tells apart several instruments: {listed(sorted(symbols))}"
        if selection.is_one_of_many:
            raise InputError(f"within {shown(table.log.chosen.symbol)}, {found}; keep one's rows in the file.")
        choice = f"--symbol-column {column.number + 1} --symbol NAME (symbol_column= and symbol= in Python)"
        raise SeveralSymbols(f"{found}; choose one with {choice}.", sorted(symbols))
    return None


def _is_suspect(values: np.ndarray, nanos: np.ndarray | None, options: Options) -> bool:
    """A quick look, which spares most files a second reading."""
    stride = max(1, values.size // 50_000) | 1
    if values.size < 4:
        return False
    if nanos is None and options.returns:
        return True
    if nanos is not None:
        forward, back = (nanos[1:] > nanos[:-1]).any(), (nanos[1:] < nanos[:-1]).any()
        on_minutes = options.returns or not (nanos[::stride] % (60 * 10**9)).any()
        if (forward and back) or (on_minutes and (nanos[1:] == nanos[:-1]).any()):
            return True
    return not options.returns and np.mean(np.abs(values[1::stride] / values[:-1:stride] - 1) > LEAST_LEAP) > 0.01


def _is_orderly(labels: np.ndarray) -> bool:
    """Whether a few labels take strict turns, or come one after the other."""
    n_labels = np.count_nonzero(np.bincount(labels))
    is_stacked = np.count_nonzero(np.diff(labels)) == n_labels - 1
    return bool(1 < n_labels <= labels.size / 10 and (is_stacked or (labels[n_labels:] == labels[:-n_labels]).all()))


def _tells_apart(labels: np.ndarray, values: np.ndarray, times: np.ndarray | None, options: Options) -> bool:
    """All are in time order."""
    n_labels = int(np.count_nonzero(np.bincount(labels)))
    if n_labels < 2 or n_labels > labels.size / 2:
        return False
    by_label = np.argsort(labels, kind="stable")
    same = labels[by_label[1:]] == labels[by_label[:-1]]
    earlier, later = by_label[:-1][same], by_label[1:][same]
    separates = times is not None and _separates(times, earlier, later, n_labels)
    if options.returns:
        return separates

    # Where the label changes, one instrument's price is nearer to the row before than to that label's last.
    is_switch = labels[later] != labels[later - 1]
    earlier, later = earlier[is_switch], later[is_switch]
    if later.size < (2 if separates else FEWEST_SWITCHES):
        return False
    leaps, own = (np.abs(np.log(values[later] / values[rows])) for rows in (later - 1, earlier))
    usual = np.median(own[own > 0]) if own.any() else np.inf
    return bool(np.median(leaps) > (1.5 * usual if separates else max(6 * usual, LEAST_LEAP)))


def _separates(times: np.ndarray, earlier: np.ndarray, later: np.ndarray, n_labels: int) -> bool:
    """Whether times repeat, but not within a label. `earlier` and `later` are each label's successive rows."""
    n_repeats = np.count_nonzero(times[1:] == times[:-1])
    if n_repeats < max(2, times.size // 50) or np.count_nonzero(times[earlier] == times[later]) > n_repeats // 50:
        return False
    return bool(n_labels <= 3 * np.unique(times, return_counts=True)[1].max())  # a volume has many more values

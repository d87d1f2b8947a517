"""Rows that some column shows to be of several instruments, whatever it is called."""

from __future__ import annotations

import numpy as np

from ..errors import InputError, SeveralSymbols
from ..notices import warn
from ..support.clocks import MINUTE
from .instruments import BLANK, Labels, Selection, fetch_labels
from .options import ReadOptions, listed, shown
from .roles import Roles
from .roles.history import successive_rows
from .table import Table

FEWEST_SWITCHES, LEAST_LEAP = 10, 0.001
LEAST_HANDOVER = 0.03
"""The leap from one instrument's last price to the next one's first."""


def check_unmixed(
    table: Table, roles: Roles, options: ReadOptions, selection: Selection, values: np.ndarray,
    nanos: np.ndarray | None,
    table_rows: np.ndarray | slice,
) -> np.ndarray | None:  # fmt: skip
    """Refuse them. But if the symbol was given and the strangers have no label, return a mask of its rows."""
    has_words = any(column.kind == "text" and column is not roles.symbol for column in roles.labels)
    if not roles.labels or not _is_suspect(values, nanos, options, has_words):
        return None
    doubts = []
    order = np.arange(values.size) if nanos is None else np.argsort(nanos, kind="stable")
    series, times = values[order], None if nanos is None else nanos[order]
    for column, labels in zip(roles.labels, fetch_labels(table, roles.labels), strict=True):
        own = Labels(labels.names, labels.which[table_rows])
        choice = f"--symbol-column {column.number + 1} --symbol NAME (symbol_column= and symbol= in Python)"
        if not _tells_apart(own.which[order], series, times, options):
            if column.kind == "text" and (doubt := _doubt(own.which[order], series, times, options)):
                found = f"The column {shown(column.label)} may tell instruments apart, {doubt}"
                cure = "keep one's rows in the file" if selection.is_one_of_many else f"choose one with {choice}"
                doubts.append(f"{found}; if it does, {cure}.")
            continue
        symbols = own.among(np.ones(values.size, bool))
        if options.symbol is not None and set(symbols) == {table.log.chosen.symbol, BLANK}:
            table.log.dropped["other symbol"] += int(own.rows_of(BLANK).sum())
            return ~own.rows_of(BLANK)
        found = f"the column {shown(column.label)} tells apart several instruments: {listed(sorted(symbols))}"
        if selection.is_one_of_many:
            raise InputError(f"within {shown(table.log.chosen.symbol)}, {found}; keep one's rows in the file.")
        raise SeveralSymbols(f"{found}; choose one with {choice}.", sorted(symbols))
    if doubts:
        warn("several-instruments", doubts[0])
    return None


def _is_suspect(values: np.ndarray, nanos: np.ndarray | None, options: ReadOptions, has_words: bool) -> bool:
    """A quick look, which spares most files a second reading. Beside a column of words, one leap is enough."""
    stride = max(1, values.size // 50_000) | 1
    if values.size < 4:
        return False
    if nanos is None and options.returns:
        return True
    if nanos is not None:
        forward, back = (nanos[1:] > nanos[:-1]).any(), (nanos[1:] < nanos[:-1]).any()
        on_minutes = options.returns or not (nanos[::stride] % MINUTE).any()
        if (forward and back) or (on_minutes and (nanos[1:] == nanos[:-1]).any()):
            return True
    if options.returns:
        return False
    if np.mean(np.abs(values[1::stride] / values[:-1:stride] - 1) > LEAST_LEAP) > 0.01:
        return True
    if not has_words:
        return False
    ratios = values[1:] / values[:-1]
    return bool(max(ratios.max(), 1 / ratios.min()) > 1 + LEAST_HANDOVER)


def _doubt(labels: np.ndarray, values: np.ndarray, times: np.ndarray | None, options: ReadOptions) -> str | None:
    """A sign that falls short of proof. All are in time order."""
    if not _is_orderly(labels):
        return None
    if options.returns and times is None:
        return "and without times that cannot be checked"
    is_switch = np.diff(labels) != 0
    if times is not None and np.mean(np.diff(times) == 0) > 0.4 and is_switch.all():
        return "as each time has a row for each of its labels"
    if options.returns or is_switch.all():
        return None
    moves = np.abs(np.diff(np.log(values)))
    is_handover = np.median(moves[is_switch]) > max(LEAST_HANDOVER, 1.5 * moves[~is_switch].max())
    return "as the price leaps where it changes" if is_handover else None


def _is_orderly(labels: np.ndarray) -> bool:
    """Whether a few labels take strict turns, or come one after the other."""
    n_labels = np.count_nonzero(np.bincount(labels))
    is_stacked = np.count_nonzero(np.diff(labels)) == n_labels - 1
    return bool(1 < n_labels <= labels.size / 10 and (is_stacked or (labels[n_labels:] == labels[:-n_labels]).all()))


def _tells_apart(labels: np.ndarray, values: np.ndarray, times: np.ndarray | None, options: ReadOptions) -> bool:
    """All are in time order."""
    n_labels = int(np.count_nonzero(np.bincount(labels)))
    if n_labels < 2 or n_labels > labels.size / 2:
        return False
    earlier, later = successive_rows(labels)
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

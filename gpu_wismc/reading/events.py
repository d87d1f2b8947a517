"""The splits, dividends and changes of contract that a table's own columns state."""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Iterator

import numpy as np

from ..support.series_info import Event
from . import names
from .instruments import BLANK, Labels, fetch_labels
from .roles import Roles
from .roles.survey import named
from .table import Table

FEWEST_ROWS_PER_CONTRACT = 5


def note_events(table: Table, roles: Roles, nanos: np.ndarray, table_rows: np.ndarray | slice) -> None:
    """Add them to the table's log. `to_returns` decides whether the prices show them."""
    price = roles.price[0]
    own = [column for column in roles.others if column.symbol == price.symbol]
    wanted = {"roll": names.CONTRACT, "split": names.SPLIT, "dividend": names.DIVIDEND}
    for kind, choices in wanted.items():
        if kind != "roll" and price.name in names.ADJUSTED:
            continue
        for labels in fetch_labels(table, named(choices, own)[:1]):
            order = np.argsort(nanos, kind="stable")
            which, times = labels.which[table_rows][order], nanos[order]
            if kind == "roll":
                table.log.contracts = _contracts(Labels(labels.names, which), times)
            else:
                sizes = np.array([_number(name) for name in labels.names])[which]
                table.log.events += _splits(sizes, times) if kind == "split" else _dividends(sizes, times)


def _contracts(labels: Labels, times: np.ndarray) -> list[tuple[int, str]]:
    """When each begins. A column that changes all the time is no contract's."""
    is_named = ~labels.rows_of(BLANK)
    which, times = labels.which[is_named], times[is_named]
    starts = np.flatnonzero(np.diff(which, prepend=-1))
    if starts.size > max(2, which.size // FEWEST_ROWS_PER_CONTRACT):
        return []
    return [(int(times[row]), labels.names[which[row]]) for row in starts]


def rolls(contracts: list[tuple[int, str]]) -> list[Event]:
    """From the contracts of all the tables."""
    ordered = sorted(contracts)
    return [Event(time, "roll") for (_, old), (time, new) in itertools.pairwise(ordered) if old != new]


def _number(text: str) -> float:
    """Also a ratio, as in 5:4 or 2/1. Anything else is 0."""
    with contextlib.suppress(ValueError, ZeroDivisionError):
        first, *rest = (float(part.strip(" $€£").replace(",", ".")) for part in re.split(r":|/|-?for-?", text))
        size = first / rest[0] if rest else first
        return size if 0 < size < 1e9 else 0.0
    return 0.0


def _splits(sizes: np.ndarray, times: np.ndarray) -> Iterator[Event]:
    sizes = np.where(sizes == 0, 1.0, sizes)
    before = np.append(sizes[0], sizes[:-1])
    # A cumulative factor changes at each split. Any other is 1 except on the split's own row or day.
    returns_to_one = np.count_nonzero((before == 1) & (sizes != 1)) > 0
    is_cumulative = not returns_to_one and np.mean(sizes != 1) > 0.02
    ratios = sizes / before if is_cumulative else np.where(sizes != before, sizes, 1.0)
    return (
        Event(int(times[row]), "split", float(ratios[row])) for row in np.flatnonzero(np.abs(np.log(ratios)) > 0.01)
    )


def _dividends(sizes: np.ndarray, times: np.ndarray) -> Iterator[Event]:
    """An amount that is repeated on each row of its day is paid once. A column that is seldom 0 holds yields."""
    rows = np.flatnonzero((sizes > 0) & (np.diff(sizes, prepend=0) != 0) & (np.mean(sizes > 0) < 0.5))
    return (Event(int(times[row]), "dividend", float(sizes[row])) for row in rows)

"""Prices that are known by how their columns behave: as a bar, or as quotes."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from .history import History
from .survey import Column

CLEAR, DOUBTFUL = (0.7, 3), (0.85, 0)
"""The gaps between bars, as a share of those with open and close swapped; and standard errors of evidence."""


class Bar(NamedTuple):
    open: Column
    high: Column
    low: Column
    close: Column


def find_bar(columns: list[Column], history: History, by_custom: bool) -> Bar | None:
    """Four neighbours, of which two frame the others and those join up. With `by_custom`, order settles a tie."""
    for first in range(len(columns) - 3):
        four = columns[first : first + 4]
        bars = _framed(four)
        if joined := [bar for bar in bars if history.joins_better(bar.open, bar.close, *CLEAR)]:
            return joined[0]
        usual = [bar for bar in bars if bar.close is four[3] and bar.high is not four[0] and by_custom and not first]
        if usual and not history.joins_better(usual[0].close, usual[0].open, *DOUBTFUL):
            return usual[0]
    return None


def _framed(four: list[Column]) -> list[Bar]:
    values = np.array([column.values for column in four])
    values = values[:, np.isfinite(values).all(axis=0)]
    if not values.size:
        return []
    high, low = values.max(axis=0), values.min(axis=0)
    if np.median(high - 1.3 * low) >= 0:
        return []
    is_high, is_low = (np.mean(values == edge, axis=1) > 0.98 for edge in (high, low))
    orders = itertools.permutations(range(4))
    return [Bar(*(four[n] for n in order)) for order in orders if is_high[order[1]] and is_low[order[2]]]


def close_beside(bar: Bar, others: list[Column], history: History) -> Column | None:
    """The bar's close, or the official one that another column repeats a row late. None if one may be adjusted."""
    for other in others:
        if any(history.repeats_late(late, other) for late in others if late is not other):
            return other
        if shadows(other, bar.close) and (bar.high.values > bar.low.values).any():
            return None
    return bar.close


def shadows(column: Column, close: Column) -> bool:
    """Whether it moves as the close does."""
    rows = (column.values > 0) & (close.values > 0)
    if rows.sum() < max(2, rows.size / 2):
        return False
    own, apart = (
        np.abs(np.diff(np.log(x[rows]))) for x in (close.values, column.values / np.fmax(close.values, 1e-300))
    )
    return bool(own.any() and np.median(apart[own > 0]) < 0.2 * np.median(own[own > 0]))


def is_outside(price: Column, high: Column, low: Column) -> bool:
    return bool(np.mean((price.values > high.values) | (price.values < low.values)) > 0.1)


def find_quotes(columns: list[Column]) -> list[Column]:
    """The one column that moves like a price, or two that keep a spread."""
    smooth = [column for column in columns if column.moves_like_price]
    if len(smooth) == 2:
        with np.errstate(all="ignore"):
            spread = smooth[1].values / smooth[0].values - 1
        spread = spread[np.isfinite(spread)]
        if not spread.size or np.abs(spread).max() > 0.05 or spread.min() < 0 < spread.max():
            return []
    return smooth if len(smooth) <= 2 else []

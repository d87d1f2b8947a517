"""Bids and asks as one price: from two columns, or from rows that a column tells apart."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..notices import warn
from . import names
from .instruments import fetch_labels
from .options import shown
from .roles import Roles
from .roles.survey import Column
from .table import Table

BIDS, ASKS = ("b", "bids", "buy", *names.BID), ("a", "asks", "s", "sell", *names.ASK)
FEWEST_QUOTES = 20


def midpoint(bid: np.ndarray, ask: np.ndarray) -> np.ndarray:
    """A blank side is unchanged, as tick files write it. A zero side means no quote."""
    is_blank = np.isnan(bid) & np.isnan(ask)
    bid, ask = (pd.Series(side).ffill().to_numpy() for side in (bid, ask))
    return np.where(is_blank | (bid == 0) | (ask == 0), np.nan, (bid + ask) / 2)


def midpoints_of_rows(
    table: Table, roles: Roles, values: np.ndarray, nanos: np.ndarray | None, table_rows: np.ndarray | slice
) -> tuple[np.ndarray, np.ndarray] | None:
    """The midpoints and a mask of the quotes, where a column marks each row as a bid or an ask."""
    marks = [column for column in roles.others if _may_mark_sides(column)]
    for column, labels in zip(marks, fetch_labels(table, marks), strict=True):
        order = np.arange(values.size) if nanos is None else np.argsort(nanos, kind="stable")
        words, which = np.array([names.normal(name) for name in labels.names]), labels.which[table_rows][order]
        is_bid, is_ask, is_trade = (np.isin(words, known)[which] for known in (BIDS, ASKS, ("t", *names.TRADE)))
        if not (is_bid.any() and is_ask.any()):
            continue
        bids, asks = (np.where(side, values[order], np.nan) for side in (is_bid, is_ask))
        says_bid = bool(np.isin(words, names.BID).any())
        cure = f"to use one kind of row, give --symbol-column {column.number + 1} --symbol NAME"
        if is_trade.any() or _are_quotes(bids, asks, says_bid):
            midpoints = np.empty(values.size)
            midpoints[order] = midpoint(bids, asks)
            if (kept := np.isfinite(midpoints)).any():
                text = (
                    f"The column {shown(column.label)} marks the rows as bids and asks, so the price is their midpoint"
                )
                warn("quotes-in-rows", f"{text}; {cure}.")
                table.log.dropped["not a quote"] += int((~kept).sum())
                return midpoints, kept
        elif says_bid:
            text = f"The column {shown(column.label)} marks the rows as bids and asks, which often cross, so they are"
            warn("other-price-column", f"{text} read as trades; {cure}.")
    return None


def _may_mark_sides(column: Column) -> bool:
    """The first rows may all be of one side."""
    words = set(map(names.normal, column.distinct[:20]))
    has_both = not words.isdisjoint(BIDS) and not words.isdisjoint(ASKS)
    return column.kind == "text" and (has_both or (len(words) == 1 and words <= {*names.BID, *names.ASK}))


def _are_quotes(bids: np.ndarray, asks: np.ndarray, says_bid: bool) -> bool:
    """Trades are marked by a side too. But their sides do not take turns, and the last of each often cross."""
    is_bid = ~np.isnan(bids[~np.isnan(bids) | ~np.isnan(asks)])
    if is_bid.size <= FEWEST_QUOTES:
        return False
    if np.mean(np.diff(is_bid)) > 0.75:
        return True
    spreads = pd.Series(asks).ffill().to_numpy() - pd.Series(bids).ffill().to_numpy()
    return bool(np.mean(spreads[~np.isnan(spreads)] > 0) > (0.8 if says_bid else 1))

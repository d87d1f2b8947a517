"""Give each position its prices, decide which doubtful rows are holdings, and value them."""

from __future__ import annotations

import collections
import dataclasses
import math
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from ...errors import InputError
from ...notices import Notice, give
from ...reading.holdings import HoldingPrices, no_prices
from ...reading.names import symbol_key
from ...reading.options import listed, shown
from ...reading.positions.entries import CASH
from ...reading.positions.record import Position, Positions, RowOutcome
from ...support.display import money
from ...support.series_info import SeriesInfo

LARGEST_PRICE_RATIO = 1.5
"""Between a file's own price and the data's last. The file may be some weeks older or newer."""


def priced(
    positions: Positions, find: Callable[[list[str], list[str]], HoldingPrices]
) -> tuple[Positions, HoldingPrices]:
    """The positions that are holdings, and their prices by name. `find` is given the needed and the spare names."""
    spelling = {symbol_key(name): name for each in positions.held for name in each.other_names}
    spelling |= {symbol_key(name): name for name in positions.names}
    needed = [each.name for each in positions.held if not each.unless_priced]
    found = find(needed, sorted(set(spelling.values()) - set(needed)))
    filed_as = {}
    for each in positions.held:
        names = (spelling[symbol_key(name)] for name in (each.name, *each.other_names))
        if name := next((name for name in names if name in found.prices), None):
            filed_as[each.name] = name
    if twins := [own for own, count in collections.Counter(filed_as.values()).items() if count > 1]:
        both = listed(name for name, own in filed_as.items() if own == twins[0])
        raise InputError(f"{both} would both take the prices of {shown(twins[0])}; file each under its own name.")
    if missing := [name for name in needed if name not in filed_as]:
        raise no_prices(missing, [*found.prices, *found.others])
    if not filed_as:
        raise InputError("The positions hold nothing but cash and totals; give at least one that has prices.")
    left = {each.name: each for each in positions.held if each.name not in filed_as}
    rows = tuple(_left_out(row, left[row.holding]) if row.holding in left else row for row in positions.rows)
    notices = list(_on_left_out([row for row in rows if row.holding in left and left[row.holding].is_doubtful]))
    if cash := [each.name for each in positions.held if each.unless_priced == CASH and each.name in filed_as]:
        text = f"{listed(cash, 5)} looks like cash, but is taken as a holding, since there are prices of that name"
        notices.append(Notice.of("prices-by-part-of-name", f"{text}; if it is cash, remove its row."))
    if found.idle:
        notices.append(
            Notice.of("unused-option", f"No position matches {listed(found.idle, 5)}, so those prices are not used.")
        )
    for notice in notices:
        give(notice)
    held = [each for each in positions.held if each.name in filed_as]
    return dataclasses.replace(positions, held=held, rows=rows), found._replace(
        prices={name: found.prices[own] for name, own in filed_as.items()},
        sources={name: found.sources[own] for name, own in filed_as.items() if own in found.sources},
        notices=[*found.notices, *notices],
    )


def _left_out(row: RowOutcome, position: Position) -> RowOutcome:
    outcome = str(position.unless_priced)
    return row._replace(outcome=outcome, is_left_out=position.is_doubtful or not outcome.startswith("a total"))


def _on_left_out(rows: list[RowOutcome]) -> Iterator[Notice]:
    if rows:
        largest = sorted(rows, key=lambda row: -abs(row.amount or 0))[:3]
        named = "; ".join(f"line {row.line}, {shown(row.text)}, is {row.outcome}" for row in largest)
        more = f"; and {len(rows) - 3:,} more" if len(rows) > 3 else ""
        cure = "Check that no row is missing, and give each holding a symbol and its prices."
        yield Notice.of("positions-left-out", f"Some of the positions' rows are left out: {named}{more}. {cure}")


def valued(
    positions: Positions, prices: dict[str, pd.Series], last_prices: np.ndarray
) -> tuple[np.ndarray, list[Notice]]:
    """Shares are valued at the price that was paid in the market, where the returns are of an adjusted one."""
    values, doubts = [], []
    for position, last in zip(positions.held, last_prices.tolist(), strict=True):
        reading = SeriesInfo.of(prices[position.name]).reading
        price = last * (reading.close_over_adjusted if reading else 1)
        ratio = (position.stated_price or price) / price
        if not 1 / LARGEST_PRICE_RATIO < ratio < LARGEST_PRICE_RATIO:
            doubt = f"{position.name} costs {position.stated_price:.6g} by the positions and {price:.6g} by the prices"
            if position.shares and abs(abs(math.log10(abs(ratio))) - 2) < 0.1:  # pounds and pence
                price *= 100 if ratio > 1 else 0.01
            doubts.append(f"{doubt}, and is valued at {money(position.worth(price))}")
        values.append(position.worth(price))
    if not doubts:
        return np.array(values), []
    more = f"; and {len(doubts) - 3:,} more" if len(doubts) > 3 else ""
    cure = "Check that they are of the same instrument and day, and in the same unit."
    text = f"The positions disagree with the prices: {'; '.join(doubts[:3])}{more}. {cure}"
    return np.array(values), [Notice.of("positions-disagree", text)]

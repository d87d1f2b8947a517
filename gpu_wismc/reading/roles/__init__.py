"""Which columns hold the time, the price and the symbol. Names propose, and contents decide."""

from __future__ import annotations

import dataclasses

from ..options import ReadOptions
from ..table import Table
from .blocks import choose_block
from .history import History
from .labels import label_columns, symbol_column
from .price import find_price
from .survey import Column, ColumnSummary
from .time import TimeColumns, find_time


@dataclasses.dataclass(frozen=True)
class Roles:
    time: TimeColumns
    price: list[Column]
    """A price, or a bid and an ask."""
    symbol: Column | None
    labels: list[Column]
    """Every column that might tell instruments apart, the likeliest first."""
    others: list[Column]
    """Those with none of the first three roles."""


def assign_roles(table: Table, options: ReadOptions) -> Roles:
    survey = ColumnSummary(table, options)
    block = choose_block(survey)
    time = find_time(survey, block)
    free = [column for column in block if column not in time.columns]
    symbol = symbol_column(survey, free, time)
    others = [column for column in free if column is not symbol]
    price = find_price(survey, others, History(survey, time, symbol, others))
    others = [column for column in others if column not in price]
    return Roles(time, price, symbol, label_columns(others, symbol), others)

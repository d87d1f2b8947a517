"""The prices of several instruments, in any of the forms that users pass."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError
from ...notices import about
from ...reading.holdings import HoldingPrices, read_holdings
from ...reading.names import symbol_key
from ...reading.options import ReadOptions, shown
from ...reading.prices import read_prices
from ..indexes import check_years, with_times


def sessions_by_name(session: Any, names: list[str]) -> dict[str, Any]:
    return by_name(session, names) if isinstance(session, Mapping) else dict.fromkeys(names, session)


def by_name(items: Any, names: list[str]) -> dict[str, Any]:
    """Those of the items that have these names, whatever their case."""
    keys, found = {symbol_key(name): name for name in names}, {}
    for label, item in items.items():
        if (name := keys.get(symbol_key(str(label)))) in found:
            raise InputError(f"{shown(label)} is among the prices twice; give it once.")
        if name is not None:
            found[name] = item
    return found


def named_prices(prices: Any, needed: list[str], spare: list[str]) -> HoldingPrices:
    names = [*spare, *needed]
    is_wide = (
        isinstance(prices, pd.DataFrame) and prices.columns.nlevels == 1 and hasattr(with_times(prices).index, "tz")
    )
    if is_wide and (columns := by_name(prices, names)):
        given = {name: column.dropna() if column.hasnans else column for name, column in columns.items()}
    elif isinstance(prices, Mapping):
        given = by_name(prices, names)
    else:
        return read_holdings(prices if isinstance(prices, list | tuple) else [prices], needed, spare, ReadOptions())
    return HoldingPrices(
        {name: _as_prices(name, own) for name, own in given.items()}, {}, [], [], list(map(str, prices))
    )


def _as_prices(name: str, source: Any) -> pd.Series:
    with about(name):
        series = with_times(source) if isinstance(source, pd.Series | np.ndarray | list) else read_prices(source)
    if not isinstance(getattr(series, "index", None), pd.DatetimeIndex):
        raise InputError(f"The prices of {name} have no times, so they cannot be aligned; give them a DatetimeIndex.")
    check_years(series.index, f"A price of {name} has the time")
    return series

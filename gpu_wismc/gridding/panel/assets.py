"""The aligned returns of the assets of a joint model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from msgspec.structs import replace

from ...errors import InputError
from ...notices import warn
from ...reading.holdings import HoldingPrices, names_offered, no_prices
from ...reading.names import is_known, symbol_key
from ...reading.options import ReadOptions, listed, shown
from ...support import limits
from ...support.files import PathLike
from ...support.series_info import SeriesInfo
from ..alignment import TRIFLE
from ..indexes import with_times
from ..returns import give_warnings, grid_request
from .given import named_prices
from .returns import AlignedHoldings, reading_of


def prices_of_assets(prices: Any, names: list[str] | None = None) -> HoldingPrices:
    """In the order of the names, which by default are all that the prices offer."""
    names = checked_names(_names_in(prices)) if names is None else names
    return in_order_of(names, named_prices(prices, names, []))


def in_order_of(names: list[str], given: HoldingPrices) -> HoldingPrices:
    if missing := [name for name in names if name not in given.prices]:
        raise no_prices(missing, [*given.prices, *given.others])
    if given.idle:
        warn("unused-option", f"No asset matches {listed(given.idle, 5)}, so those prices are not used.")
    return given._replace(prices={name: given.prices[name] for name in names})


def _names_in(prices: Any) -> list[str]:
    if isinstance(prices, Mapping):
        return list(map(str, prices))
    if isinstance(prices, pd.DataFrame) and prices.columns.nlevels == 1 and hasattr(with_times(prices).index, "tz"):
        is_numeric = all(kind.kind in "fiu" for kind in prices.dtypes)
        if is_numeric and not all(is_known(str(name)) and len(str(name)) > 2 for name in prices):
            return list(map(str, prices))
    sources: list[PathLike | pd.DataFrame] = list(prices) if isinstance(prices, list | tuple) else [prices]
    if not all(isinstance(source, str | pd.DataFrame) or hasattr(source, "__fspath__") for source in sources):
        raise InputError("The prices must come by name, as in {'GS': gs, 'V': v}; or as a table, or as files.")
    return names_offered(sources, ReadOptions())


def checked_names(names: list[str]) -> list[str]:
    if len(names) < 2:
        raise InputError(
            f"A joint model needs the prices of at least two assets, and there {'is one' if names else 'are none'}; "
            "give a file for each, or a table with a column for each. For one asset, use fit without --joint."
        )
    if len(names) > limits.MAX_ASSETS:
        raise InputError(
            f"There are {len(names):,} assets, and a joint model takes at most {limits.MAX_ASSETS}; give fewer. For "
            "the risk of a larger book, forecast it as a portfolio."
        )
    keys = list(map(symbol_key, names))
    if twice := [name for name, key in zip(names, keys, strict=True) if keys.count(key) > 1]:
        raise InputError(f"{shown(twice[-1])} is among the prices twice; give it once.")
    return names


def asset_returns(given: HoldingPrices, grid: dict[str, Any], sessions: Mapping[str, Any]) -> dict[str, pd.Series]:
    """Each has the record of the shared grid, with its own last price. `grid` has keywords of `to_returns`."""
    names, wanted = list(given.prices), grid_request(**grid | {"session": None})
    # No asset is a trifle, whose prices could be carried beyond its own period.
    weights = np.full(len(names), max(1 / len(names), 1.1 * TRIFLE))
    reading = reading_of(given, names, wanted)
    panel = AlignedHoldings.of(given.prices, weights, wanted, sessions)
    series, moves, _ = panel.as_returns(weights, wanted.overnight, reading)
    shared, found = SeriesInfo.of(series).grid, {}
    assert shared
    give_warnings(shared)
    for name, row, last_price in zip(names, moves, panel.last_prices.tolist(), strict=True):
        found[name] = pd.Series(row, series.index, name=name, copy=False)
        own = replace(shared, last_price=last_price, mean_size=float(np.abs(row).mean()))
        found[name].attrs = SeriesInfo(reading, own).as_attrs()
    return found

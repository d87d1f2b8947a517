"""What a model remembers of its data and its fitting. No path depends on it."""

from __future__ import annotations

from typing import Annotated

import msgspec

N_LAST_RETURNS = 32
Columns = dict[str, list[int | float | bool | None]]
"""A table as JSON holds it, with None for NaN and for an infinite memory."""


class GridChoice(msgspec.Struct, frozen=True):
    """The options of `to_returns` that newer prices must be given."""

    freq: str | None = None
    session: str | None = None
    tz: str | None = None
    calendar: str | None = None
    overnight: bool = False
    stamped_at: str | None = None


class MeanReturns(msgspec.Struct, frozen=True):
    """Mean returns per step."""

    data: float
    model: float
    error: float
    """The standard error of the data's."""


class ModelNotes(msgspec.Struct, frozen=True):
    n_returns: Annotated[int, msgspec.Meta(ge=0, le=1 << 40)] = 0
    observed: dict[str, Columns] = {}
    """The data's default 'acf' and 'fpt' curves."""
    index_rule: str | list[float] = "kmeans"
    calibration: Columns | None = None
    grid: GridChoice | None = None
    last_time: str | None = None
    last_price: Annotated[float, msgspec.Meta(gt=0, lt=1e300)] | None = None
    last_returns: list[Annotated[float, msgspec.Meta(gt=-1, lt=1e300)]] = []
    """With the symbol, these tell whether newer prices are of the same instrument."""
    symbol: str | None = None
    recent_volatility: Annotated[float, msgspec.Meta(ge=0, lt=1e150)] | None = None
    """Of the last few days' returns, per step. Only a model without the volatility factor keeps it."""
    doubtful_last: str | None = None
    is_last_impossible: bool = False
    """These two are a `LastDoubt`."""
    trend: MeanReturns | None = None

"""Simple returns on a regular grid."""

from __future__ import annotations

import dataclasses
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..errors import InputError
from ..notices import give
from ..support import checks
from ..support.mixtures import mixed_instruments
from ..support.series_info import ReturnsReport, SeriesInfo
from .events import for_instrument, parse_whens
from .grid import GridRequest, on_grid, unbroken
from .indexes import check_years


def to_returns(
    prices: Any,
    freq: Any = None,
    session: str | None = None,
    tz: str | None = None,
    *,
    overnight: bool = False,
    calendar: str | None = None,
    stamped_at: Literal["start", "end"] | None = None,
    exclude: Any = None,
    keep: Any = None,
) -> pd.Series:
    """Turn prices into simple returns on a regular grid, by the last price in each step.

    Unless `overnight` is given, no return spans a closure, and sessions are joined end to end. The move across a halt
    is always a return. Within a session, a step without a price repeats the last one. Daily bars, and prices without
    times, are one unbroken series. Splits, dividends and contract rolls that the file stated are taken out.

    Parameters
    ----------
    prices : pandas.Series or array_like
        Prices, oldest first, as from `read_prices`.
    freq : str or None
        The length of a step, such as '5min'. By default it is the size of the bars, or '1min' for ticks.
    session : str or None
        The hours to keep, such as '09:30-16:00', '09:00-11:30,12:30-15:00' or '18:00-17:00'. The end is excluded. By
        default all prices count, and closures are found from their times.
    tz : str or None
        The exchange's time zone, in which `session` is meant. Naive times are taken to be in it already.
    overnight : bool
        Whether to add each close-to-open return, stamped at the open. Splits and gaps in the data are left out.
    calendar : str or None
        An exchange's code, such as 'XNYS', whose sessions, holidays and half days to keep. It needs the package
        exchange_calendars.
    stamped_at : {'start', 'end'} or None
        Whether a bar's time is that of its start or its end. By default the session or the calendar shows it.
    exclude : date, time, path or a list of these
        Moves to leave out, each named by the time of the price after it. A date names that day's largest move. A wrong
        price is removed together with its move back. A path is of a file that lists them.
    keep : date, time, path or a list of these
        Moves that are real, although they look like a hole in the data, a split or a wrong price.

    Returns
    -------
    pandas.Series
        Returns as fractions, each stamped with the start of the step in which it ends. Its `attrs["grid"]` records what
        was found.

    Raises
    ------
    InputError
        If an argument or the data cannot be used. The message names the cause and the cure.

    Examples
    --------
    >>> len(wm.to_returns(prices, freq="5min", overnight=True))
    467
    """
    if isinstance(prices, pd.DataFrame):
        raise InputError("to_returns takes one series; choose a column, or pass the table through read_prices.")
    wanted = grid_request(freq, session, tz, overnight, calendar, stamped_at, exclude, keep)
    if isinstance(prices, pd.Series) and isinstance(prices.index, pd.DatetimeIndex):
        series, values, dropped = checked_prices(prices)
        exclude, keep = (for_instrument(whens, SeriesInfo.of(prices)) for whens in (wanted.exclude, wanted.keep))
        wanted = dataclasses.replace(wanted, exclude=exclude, keep=keep)
        record: ReturnsReport
        returns, record, _ = on_grid(series, values, wanted, dropped)
    elif any(each is not None for each in (freq, session, calendar, stamped_at, exclude, keep)) or overnight:
        raise InputError(
            "freq and session need prices with times, as do overnight, calendar, exclude and keep; leave them out, "
            "or give the series a DatetimeIndex."
        )
    elif isinstance(prices, pd.Series) and prices.index.dtype.kind not in "iuf":
        raise InputError(
            "The index of these prices is not of times; pass them through read_prices, or pass prices.to_numpy()."
        )
    else:
        returns, record = unbroken(_positive_values(prices))
    returns.name = "return"
    returns.attrs = {**getattr(prices, "attrs", {}), **SeriesInfo(differencing=record).as_attrs()}
    give_warnings(record)
    return returns


def give_warnings(record: ReturnsReport | None) -> None:
    for notice in SeriesInfo(differencing=record).notices:
        give(notice)


def grid_request(
    freq: Any = None,
    session: Any = None,
    tz: Any = None,
    overnight: Any = False,
    calendar: Any = None,
    stamped_at: Any = None,
    exclude: Any = None,
    keep: Any = None,
) -> GridRequest:
    if stamped_at is not None:
        checks.choice("stamped_at", stamped_at, ("start", "end"))
    whens = parse_whens(exclude, "exclude"), parse_whens(keep, "keep")
    return GridRequest(freq, session, tz, bool(overnight), calendar, stamped_at, *whens)


def checked_prices(prices: pd.Series) -> tuple[pd.Series, np.ndarray, dict[str, int]]:
    """Prices with times, in order; their values; and how many were dropped, by the reason."""
    usable, dropped = prices.notna().to_numpy() & prices.index.notna(), {}
    if n_missing := int((~usable).sum()):
        prices, dropped["missing price or time"] = prices[usable], n_missing
    check_years(prices.index, "A price has the time")
    unsorted = prices
    prices = prices if prices.index.is_monotonic_increasing else prices.sort_index(kind="stable")
    values = _positive_values(prices)
    if prices.index[0] == prices.index[-1]:
        raise InputError(
            f"Every price has the time {prices.index[0]}; name the column of their own times with --time-column NAME "
            "(time_column= in read_prices), or leave times out with --no-times (times=False)."
        )
    if mixture := mixed_instruments(values, prices.index.asi8, unsorted.to_numpy(float)):
        raise InputError(f"{mixture.capitalize()}; pass one instrument's prices.")
    return prices, values, dropped


def _positive_values(prices: Any) -> np.ndarray:
    values = checks.series(prices, "prices")
    if values.size < 2:
        raise InputError(
            f"A return needs two prices, not {values.size}; include the earlier ones, such as the last close."
        )
    if values.min() <= 0:
        raise InputError(
            f"The prices include {values.min():g}, and returns need positive prices; remove such rows, "
            "or if these are returns already, pass them straight to fit."
        )
    return values

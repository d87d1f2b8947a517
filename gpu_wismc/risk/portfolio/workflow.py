"""Portfolios, as users make them and see them."""

from __future__ import annotations

import functools
import os
from collections.abc import Mapping
from typing import Any, Literal

import pandas as pd

from ...errors import InputError
from ...gridding.panel.given import named_prices, sessions_by_name
from ...gridding.returns import give_warnings, grid_request
from ...reading.holdings import HoldingPrices
from ...reading.positions import read_positions
from ...reading.positions.record import Positions, given_positions
from ...support import display
from ...support.files import PathLike
from ...support.series_info import SeriesInfo
from ..exposure import Exposure
from ..risk_model import risk_keywords
from . import page
from .book import Book, build_book
from .pricing import priced
from .words import exposure_in_words, left_out_in_words, period_in_words


class Portfolio:
    """Long and short positions, with their prices on one grid. It comes from `portfolio`.

    Pass it to `forecast` or `backtest`.

    Examples
    --------
    >>> portfolio.holdings["weight"].tolist()
    [0.75, -0.25]
    """

    def __init__(self, book: Book) -> None:
        self._book = book

    @property
    def returns(self) -> pd.Series:
        """The profit of each step at today's weights, per unit of gross exposure."""
        return self._book.series if self._book.position > 0 else -self._book.series

    @property
    def holdings(self) -> pd.DataFrame:
        """By name: value, weight, last_price, first_time, last_time, filled_share and missing_days."""
        return self._book.holdings.copy()

    @property
    def warnings(self) -> list[str]:
        """The warnings that were given while reading and aligning the prices."""
        return [notice.text for notice in SeriesInfo.of(self._book.series).notices]

    def summary(self) -> str:
        """The exposure, the shared period, and how much of each holding was filled in.

        Returns
        -------
        str
            Text for a terminal.

        Examples
        --------
        >>> "gross exposure 4,000,000" in portfolio.summary()
        True
        """
        holdings = self._book.holdings
        lines = [exposure_in_words(holdings), period_in_words(holdings)]
        lines += display.aligned(page.holdings_text(holdings))
        return "\n".join([*lines, *left_out_in_words(self._book.left_out)])

    def __repr__(self) -> str:
        return f"<Portfolio: {len(self._book.holdings):,} holdings, {len(self._book.series):,} returns>"


def exposure_of(returns: Any, position: float | None) -> Exposure:
    if isinstance(returns, Portfolio) and position is not None:
        raise InputError("A portfolio has its own positions; leave out position.")
    return returns._book if isinstance(returns, Portfolio) else Exposure(returns, position)


def portfolio(
    prices: Mapping[Any, Any] | pd.DataFrame | PathLike | list[Any],
    positions: Mapping[Any, float] | pd.Series | pd.DataFrame | PathLike,
    freq: Any = None,
    session: str | Mapping[str, str] | None = None,
    tz: str | None = None,
    *,
    shares: bool = False,
    overnight: bool = True,
    calendar: str | None = None,
    stamped_at: Literal["start", "end"] | None = None,
    exclude: Any = None,
    keep: Any = None,
) -> Portfolio:
    """Align the prices of some positions, and compute the returns of the whole book at today's weights.

    Each holding's splits, rolls and bad prices are handled first, as by `to_returns`. Only the period and the trading
    hours that all the holdings share are kept. All values and prices must be in one currency.

    Parameters
    ----------
    prices : mapping, pandas.DataFrame, path or list of paths
        A Series of prices for each name; a table with a column for each, or with a column of symbols; or files.
    positions : mapping, pandas.Series, pandas.DataFrame or path
        The value in money of each holding, negative if it is short; or a table or a file of positions.
    freq : str or None
        The length of a step, such as '5min'. By default it is the shortest that suits every holding's bars.
    session : str, mapping or None
        The hours to keep, such as '09:30-16:00'; or those of some holdings, by name.
    tz : str or None
        The time zone in which `session` is meant. Naive times are taken to be in it.
    shares : bool
        Whether the positions are numbers of shares, which are valued at the last shared prices.
    overnight : bool
        Whether to include the close-to-open returns.
    calendar : str or None
        An exchange's code, such as 'XNYS', whose sessions to keep. It needs the package exchange_calendars.
    stamped_at : {'start', 'end'} or None
        Whether a bar's time is that of its start or its end.
    exclude : date, time, path or a list of these
        Moves to leave out. Each names the largest move of any holding at that date or time.
    keep : date, time, path or a list of these
        Moves that are real, although they look like a hole in the data, a split or a wrong price.

    Returns
    -------
    Portfolio
        The book, for `forecast` and `backtest`.

    Raises
    ------
    InputError
        If an argument or the data cannot be used. The message names the cause and the cure.

    Examples
    --------
    >>> book = wm.portfolio({"A": prices, "B": prices**0.5}, {"A": 1e6, "B": -1e6})
    >>> len(book.returns)
    2339
    """
    if isinstance(positions, str | os.PathLike | pd.DataFrame):
        held = read_positions(positions, shares)
    elif isinstance(positions, Mapping | pd.Series):
        held = given_positions(positions.items(), bool(shares))
    else:
        raise InputError("positions must give an amount for each name, as in {'OXY': 1e6, 'HAL': -1e6}.")
    held, named = priced(held, functools.partial(named_prices, prices))
    wanted = grid_request(freq, None, tz, overnight, calendar, stamped_at, exclude, keep)
    return Portfolio(announced(build_book(named, held, wanted, sessions_by_name(session, held.names))))


def book_for_risk(
    prices: HoldingPrices, positions: Positions, grid: dict[str, Any], sessions: dict[str, Any], fitting: dict[str, Any]
) -> Book:
    """`grid` has keywords of `to_returns`. Unless they say, the nights are in if the model can hold them."""

    def built(overnight: bool) -> Book:
        return build_book(prices, positions, grid_request(**grid | {"session": None, "overnight": overnight}), sessions)

    book = built(grid.get("overnight", True))
    if "overnight" not in grid and book.is_night.any() and not risk_keywords(book.series, fitting)["clock"]:
        return built(overnight=False)
    return book


def announced(book: Book) -> Book:
    """Give the warnings about its prices. Those about the files were given as they were read."""
    give_warnings(SeriesInfo.of(book.series).grid)
    return book

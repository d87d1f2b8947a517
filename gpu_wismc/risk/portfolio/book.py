"""A book's own returns: the sum of its holdings' returns at today's weights."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from msgspec.structs import replace

from ...gridding.grid import GridRequest, on_grid
from ...gridding.panel.holdings import Holding, for_holding
from ...gridding.panel.returns import AlignedHoldings, reading_of
from ...gridding.returns import checked_prices
from ...reading.holdings import HoldingPrices
from ...reading.positions.record import Positions, RowOutcome
from ...support.series_info import Reading, SeriesInfo, stored_notices
from ..exposure import Exposure
from .pricing import valued
from .words import exposure_in_words, period_in_words

STEPS_FOR_BETAS = 30


@dataclasses.dataclass(frozen=True, kw_only=True)
class Book(Exposure):
    """Its series is its own returns, or those of its only holding."""

    position: float
    holdings: pd.DataFrame
    """`Portfolio.holdings` describes it."""
    moves: np.ndarray
    """(holdings, returns): each holding's returns at those times."""
    is_night: np.ndarray
    positions: Positions
    weekend_holdings: tuple[str, ...] = ()
    """Those that trade at weekends, while the book as a whole does not."""

    @property
    def left_out(self) -> list[RowOutcome]:
        return self.positions.left_out

    def leverage(self, n_known: int | None = None) -> float:
        """Each holding is taken to move by its regression on the book, beta times the book's return.

        Bought and held, they then gain as one asset would that moves by the sum of weight times beta squared.
        """
        if len(self.holdings) == 1:
            return 1.0
        moves = self.moves[:, :n_known]
        # Over single bars, correlations are too low.
        size = min(STEPS_FOR_BETAS, max(1, moves.shape[1] // 500))
        sums = np.add.reduceat(moves, np.arange(0, moves.shape[1], size), axis=1) if size > 1 else moves
        own = self.weights @ sums
        betas = sums @ own / max(own @ own, 1e-300)
        most = 2 * np.abs(betas).max()
        return round(float(np.clip(self.weights @ betas**2, -most, most)), 2) or 0.01

    @property
    def weights(self) -> np.ndarray:
        return self.holdings["weight"].to_numpy()

    @classmethod
    def of(cls, holdings: pd.DataFrame, series: pd.Series, positions: Positions, **rest: Any) -> Book:
        names, values = holdings.index.tolist(), holdings["value"]
        title, source = (
            f"a portfolio of {', '.join(names) if len(names) <= 4 else f'{len(names):,} holdings'}",
            positions.source,
        )
        return cls(
            series=series,
            position=float(values.iloc[0] if len(names) == 1 else values.abs().sum()),
            title=f"{title} ({source.name})" if source else title,
            holdings=holdings,
            positions=positions,
            **rest,
        )

    def until(self, time: pd.Timestamp) -> Book:
        known = slice(int(self.series.index.searchsorted(time, "right")))
        return dataclasses.replace(
            self, series=self.series.iloc[known], moves=self.moves[:, known], is_night=self.is_night[known]
        )

    def in_words(self) -> str:
        return f"{exposure_in_words(self.holdings)} {period_in_words(self.holdings)}"

    def losses(self, first: np.ndarray, n_steps: np.ndarray, of_series: np.ndarray) -> np.ndarray:
        """Of today's values, bought at the start of each window and held to its end; over the gross exposure."""
        bounds, losses = np.column_stack([first, first + n_steps]).ravel(), np.zeros(first.size)
        for weight, moves in zip(self.weights, self.moves, strict=True) if first.size else ():
            losses += weight * (1 - np.multiply.reduceat(np.append(1 + moves, 1), bounds)[::2])
        return losses


def build_book(given: HoldingPrices, positions: Positions, wanted: GridRequest, sessions: Mapping[str, Any]) -> Book:
    prices = {name: given.prices[name] for name in positions.names}
    reading = reading_of(given, positions.names, wanted, positions.source, positions.notices)
    if len(prices) == 1:
        return _of_one_holding(positions, prices[positions.names[0]], reading, wanted, sessions)
    rough = np.array([each.worth(_last_price(prices[each.name]) if each.shares else 0) for each in positions.held])
    rough /= np.abs(rough).sum()
    panel = AlignedHoldings.of(prices, rough, wanted, sessions)
    holdings, aligned, last_prices = panel.holdings, panel.aligned, panel.last_prices
    values, doubts_of_value = valued(positions, prices, last_prices)
    n_missing_days = [
        0 if each.is_coarser else days.size for each, days in zip(holdings, aligned.missing_days, strict=True)
    ]
    table = _holdings_table(holdings, values, last_prices, aligned.filled_shares, n_missing_days)
    series, moves, is_night = panel.as_returns(table["weight"].to_numpy(), wanted.overnight, reading, doubts_of_value)
    never_close = () if aligned.never_closes.all() else tuple(table.index[aligned.never_closes])
    return Book.of(table, series, moves=moves, is_night=is_night, positions=positions, weekend_holdings=never_close)


def _last_price(prices: pd.Series) -> float:
    """Before the prices are checked, so 1 if there is none."""
    values = pd.to_numeric(prices, errors="coerce")
    known = values[(values > 0) & values.index.notna()]
    return float(known.iloc[known.index.argmax()]) if len(known) else 1.0


def _of_one_holding(
    positions: Positions, prices: pd.Series, reading: Reading, wanted: GridRequest, sessions: Mapping[str, Any]
) -> Book:
    """Its returns are those of `to_returns`, so that its forecast is its own."""
    (name,), (series, values, dropped) = positions.names, checked_prices(prices)
    wanted = for_holding(dataclasses.replace(wanted, session=sessions.get(name)), name)
    returns, grid, moves = on_grid(series, values, wanted, dropped)
    if own := SeriesInfo.of(series).reading:
        notices = SeriesInfo(reading).notices + SeriesInfo(own).notices
        reading = replace(own, inputs=reading.inputs, **stored_notices(notices))
    last_prices = np.array([grid.last_price])
    worth, doubts = valued(positions, {name: prices}, last_prices)
    grid = replace(grid, **stored_notices([*doubts, *SeriesInfo(differencing=grid).notices]))
    returns.name, returns.attrs = "return", SeriesInfo(reading, grid).as_attrs()
    holding = Holding(name, grid, first_time=grid.first_price_time)
    table = _holdings_table([holding], worth, last_prices, np.array([grid.filled_share]), [0])
    is_night = moves.is_night[moves.is_return]
    return Book.of(table, returns, moves=returns.to_numpy()[None], is_night=is_night, positions=positions)


def _holdings_table(
    holdings: list[Holding],
    values: np.ndarray,
    last_prices: np.ndarray,
    filled_shares: np.ndarray,
    n_missing_days: list[int],
) -> pd.DataFrame:
    columns = {
        "value": values,
        "weight": values / np.abs(values).sum(),
        "last_price": last_prices,
        "first_time": [each.first_time for each in holdings],
        "last_time": [each.grid.last_time for each in holdings],
        "filled_share": filled_shares,
        "missing_days": n_missing_days,
    }
    return pd.DataFrame(columns, pd.Index([each.name for each in holdings], name="holding"))

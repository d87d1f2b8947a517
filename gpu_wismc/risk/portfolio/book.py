"""A book's own returns: the sum of its holdings' returns at today's weights."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from msgspec.structs import replace

from ...errors import InputError
from ...gridding.alignment import STALE_WEIGHT, align, wall_clock
from ...gridding.grid import GridRequest, findings, on_grid
from ...gridding.nights import are_halts
from ...gridding.panel.holdings import Holding, for_holding, grid_holdings
from ...gridding.panel.notices import book_notices, on_correlations
from ...gridding.returns import checked_prices
from ...gridding.sessions import distinct_days
from ...gridding.spacing import format_duration
from ...notices import Notice, give
from ...reading.holdings import HoldingPrices
from ...reading.names import symbol_key
from ...reading.options import listed
from ...reading.positions.record import Positions, RowOutcome
from ...support.clocks import DAY
from ...support.series_info import GridReport, LastDoubt, Reading, SeriesInfo, stored_notices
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
    inputs = [*(item for series in prices.values() for item in SeriesInfo.of(series).inputs), *given.inputs]
    earlier = [*positions.notices, *given.notices]
    held = set(map(symbol_key, prices))
    symbols = [when.symbol for when in (*wanted.exclude, *wanted.keep) if when.symbol]
    if strangers := [symbol for symbol in dict.fromkeys(symbols) if symbol_key(symbol) not in held]:
        text = f"No position is named {listed(strangers, 5)}, so those dates are not used."
        earlier.append(Notice.of("doubtful-dates", text, changes_result=False))
        give(earlier[-1])
    reading = Reading(
        inputs=list(dict.fromkeys([*inputs, *filter(None, [positions.source])])),
        tables=[],
        rows=sum(map(len, prices.values())),
        dropped={},
        **stored_notices(earlier),
    )
    if len(prices) == 1:
        return _of_one_holding(positions, prices[positions.names[0]], reading, wanted, sessions)
    rough = np.array([each.worth(_last_price(prices[each.name]) if each.shares else 0) for each in positions.held])
    rough /= np.abs(rough).sum()
    with_nights = dataclasses.replace(wanted, overnight=True)
    holdings, own_prices, step, zone, notices = grid_holdings(prices, rough, with_nights, sessions)
    aligned = align(own_prices, rough, step, zone)
    last_prices = np.where(
        [each.is_coarser for each in holdings], [each.grid.last_price for each in holdings], aligned.prices[:, -1]
    )
    values, doubts_of_value = valued(positions, prices, last_prices)
    n_missing_days = [
        0 if each.is_coarser else days.size for each, days in zip(holdings, aligned.missing_days, strict=True)
    ]
    table = _holdings_table(holdings, values, last_prices, aligned.filled_shares, n_missing_days)
    moves, weights = _as_returns(aligned.prices), table["weight"].to_numpy()
    returns = np.zeros(moves.shape[1])
    for weight, row in zip(weights, moves, strict=True):
        returns += weight * row

    if np.abs(returns).max() < 1e-14:
        raise InputError("The book's value never changes, as its positions cancel; check that each has its own prices.")

    labels = pd.DatetimeIndex(aligned.times, name="time")
    labels = labels if zone is None else labels.tz_localize("UTC").tz_convert(zone)
    is_night, halts = _nights_and_halts(aligned.times, step, zone)
    left_out = _left_out(holdings, weights, aligned.times)
    is_return = ~is_night | wanted.overnight
    left_out = {at: move for at, move in left_out.items() if is_return[at]}
    is_return[list(left_out)] = False
    series, n_kept = pd.Series(returns[is_return], labels[1:][is_return], name="return"), int(is_return.sum())
    if not n_kept:
        raise InputError("The holdings share no two prices in one session; give more prices, or use a finer freq.")
    for row in moves if n_kept < returns.size else ():
        row[:n_kept] = row[is_return]

    notices = [*doubts_of_value, *notices, *book_notices(holdings, aligned, is_naive=zone is None)]
    notices += on_correlations(positions.names, moves[:, :n_kept], is_daily=step >= DAY)
    doubts = [
        LastDoubt(f"{each.grid.doubtful_last} (in {each.name})", each.grid.is_last_impossible)
        for each in holdings
        if each.grid.doubtful_last
    ]
    first = next(each for each in holdings if not each.is_coarser)
    grid = GridReport(
        dropped={},
        **findings(series, notices, 0.0, max(doubts, key=lambda doubt: doubt.is_impossible, default=LastDoubt())),
        sessions=int(is_night.sum()) + 1,
        filled_share=float(np.average(aligned.filled_shares, weights=np.abs(weights))),
        bar=format_duration(step),
        freq=format_duration(step),
        session=first.grid.session,
        tz=first.grid.tz,
        clock=first.grid.clock,
        calendar=first.grid.calendar,
        first_time=series.index[0].isoformat(),
        last_time=series.index[-1].isoformat(),
        first_price_time=labels[0].isoformat(),
        nights=int(np.count_nonzero(is_night & is_return)),
        nights_left_out={labels[at + 1].isoformat(): move.reason for at, move in left_out.items()},
        returns_left_out={labels[at + 1].isoformat(): returns[at].item() + move.size for at, move in left_out.items()},
        halts=sorted(
            {*(labels[at + 1].isoformat() for at in halts), *(t for each in holdings for t in each.grid.halts)}
        ),
        vouched=sorted({time for each in holdings for time in each.grid.vouched}),
    )
    series.attrs = SeriesInfo(reading, grid).as_attrs()
    never_close = () if aligned.never_closes.all() else tuple(table.index[aligned.never_closes])
    return Book.of(
        table,
        series,
        moves=moves[:, :n_kept],
        is_night=is_night[is_return],
        positions=positions,
        weekend_holdings=never_close,
    )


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


def _as_returns(prices: np.ndarray) -> np.ndarray:
    """In place, since the matrix is most of a large book's memory."""
    for row in prices:
        row[:-1] = np.diff(row) / row[:-1]
    return prices[:, :-1]


def _nights_and_halts(times: np.ndarray, step: int, zone: Any) -> tuple[np.ndarray, list[int]]:
    is_night, wall = (np.diff(times) > step) & (step < DAY), wall_clock(times, zone)
    gaps = np.flatnonzero(is_night)
    halts = gaps[are_halts(wall[gaps], wall[gaps + 1], distinct_days(wall).size, step)] if gaps.size else gaps
    is_night[halts] = False
    return is_night, halts.tolist()


@dataclasses.dataclass
class _LeftOutMove:
    reason: str
    size: float = 0.0
    weight: float = 0.0


def _left_out(holdings: list[Holding], weights: np.ndarray, times: np.ndarray) -> dict[int, _LeftOutMove]:
    """Where much of the book's move is unknown, the rest is no return of the book: a hedge would lack one side."""
    moves: dict[int, _LeftOutMove] = {}
    for holding, weight in zip(holdings, weights.tolist(), strict=True):
        for time, size, reason in holding.omitted:
            if times[0] < time <= times[-1]:
                move = moves.setdefault(int(np.searchsorted(times, time)) - 1, _LeftOutMove(reason))
                move.size, move.weight = move.size + weight * size, move.weight + abs(weight)
    return {at: move for at, move in sorted(moves.items()) if move.weight > STALE_WEIGHT}

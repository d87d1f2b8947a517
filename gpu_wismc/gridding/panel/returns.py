"""Several instruments' returns at the times that they share."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...errors import InputError
from ...notices import Notice, give
from ...reading.holdings import HoldingPrices
from ...reading.names import symbol_key
from ...reading.options import listed
from ...support.clocks import DAY
from ...support.series_info import GridReport, Input, LastDoubt, Reading, SeriesInfo, stored_notices
from ..alignment import STALE_WEIGHT, Alignment, align, wall_clock
from ..grid import GridRequest, findings
from ..nights import are_halts
from ..sessions import distinct_days
from ..spacing import format_duration
from .holdings import Holding, grid_holdings
from .notices import book_notices, on_correlations


class SharedReturns(NamedTuple):
    series: pd.Series
    """The weighted sum, which carries the times and the record of the grid."""
    moves: np.ndarray
    """(holdings, returns)."""
    is_night: np.ndarray


def reading_of(
    given: HoldingPrices,
    names: list[str],
    wanted: GridRequest,
    source: Input | None = None,
    notices: Sequence[Notice] = (),
) -> Reading:
    """The record of the named prices. `source` and `notices` are those of a file of positions."""
    prices = [given.prices[name] for name in names]
    inputs = [*(item for series in prices for item in SeriesInfo.of(series).inputs), *given.inputs]
    earlier = [*notices, *given.notices]
    held = set(map(symbol_key, names))
    symbols = [when.symbol for when in (*wanted.exclude, *wanted.keep) if when.symbol]
    if strangers := [symbol for symbol in dict.fromkeys(symbols) if symbol_key(symbol) not in held]:
        text = f"No position is named {listed(strangers, 5)}, so those dates are not used."
        earlier.append(Notice.of("doubtful-dates", text, changes_result=False))
        give(earlier[-1])
    return Reading(
        inputs=list(dict.fromkeys([*inputs, *filter(None, [source])])),
        tables=[],
        rows=sum(map(len, prices)),
        dropped={},
        **stored_notices(earlier),
    )


@dataclasses.dataclass(frozen=True)
class AlignedHoldings:
    holdings: list[Holding]
    aligned: Alignment
    step: int
    zone: Any
    notices: list[Notice]
    last_prices: np.ndarray

    @classmethod
    def of(
        cls, prices: Mapping[str, pd.Series], weights: np.ndarray, wanted: GridRequest, sessions: Mapping[str, Any]
    ) -> AlignedHoldings:
        """`weights` are rough shares of the gross exposure."""
        with_nights = dataclasses.replace(wanted, overnight=True)
        holdings, own_prices, step, zone, notices = grid_holdings(prices, weights, with_nights, sessions)
        aligned = align(own_prices, weights, step, zone)
        last_prices = np.where(
            [each.is_coarser for each in holdings], [each.grid.last_price for each in holdings], aligned.prices[:, -1]
        )
        return cls(holdings, aligned, step, zone, notices, last_prices)

    def as_returns(
        self, weights: np.ndarray, overnight: bool, reading: Reading, earlier: Sequence[Notice] = ()
    ) -> SharedReturns:
        """This uses up the aligned prices. `earlier` are warnings to list before those of the alignment."""
        holdings, aligned, step, zone = self.holdings, self.aligned, self.step, self.zone
        moves = _as_returns(aligned.prices)
        returns = np.zeros(moves.shape[1])
        for weight, row in zip(weights, moves, strict=True):
            returns += weight * row

        if np.abs(returns).max() < 1e-14:
            raise InputError(
                "The book's value never changes, as its positions cancel; check that each has its own prices."
            )

        labels = pd.DatetimeIndex(aligned.times, name="time")
        labels = labels if zone is None else labels.tz_localize("UTC").tz_convert(zone)
        is_night, halts = _nights_and_halts(aligned.times, step, zone)
        left_out = _left_out(holdings, weights, aligned.times)
        is_return = ~is_night | overnight
        left_out = {at: move for at, move in left_out.items() if is_return[at]}
        is_return[list(left_out)] = False
        series, n_kept = pd.Series(returns[is_return], labels[1:][is_return], name="return"), int(is_return.sum())
        if not n_kept:
            raise InputError("The holdings share no two prices in one session; give more prices, or use a finer freq.")
        for row in moves if n_kept < returns.size else ():
            row[:n_kept] = row[is_return]

        notices = [*earlier, *self.notices, *book_notices(holdings, aligned, is_naive=zone is None)]
        notices += on_correlations([each.name for each in holdings], moves[:, :n_kept], is_daily=step >= DAY)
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
            returns_left_out={
                labels[at + 1].isoformat(): returns[at].item() + move.size for at, move in left_out.items()
            },
            halts=sorted(
                {*(labels[at + 1].isoformat() for at in halts), *(t for each in holdings for t in each.grid.halts)}
            ),
            vouched=sorted({time for each in holdings for time in each.grid.vouched}),
        )
        series.attrs = SeriesInfo(reading, grid).as_attrs()
        return SharedReturns(series, moves[:, :n_kept], is_night[is_return])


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

"""Each holding on its own grid, with its splits, rolls and bad prices handled."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...errors import InputError
from ...notices import Notice
from ...reading.names import symbol_key
from ...support.clocks import DAY, When
from ...support.series_info import GridReport, SeriesInfo
from ...support.threads import mapped
from ..alignment import AdjustedPrices, n_threads
from ..events import moves_at
from ..grid import GridRequest, on_grid, own_dates
from ..nights import SPLIT
from ..returns import checked_prices
from ..spacing import format_duration, parse_freq
from . import timing


class OmittedMove(NamedTuple):
    """One that is not among a holding's returns, where it counts as 0."""

    time: int
    size: float
    reason: str


@dataclasses.dataclass(frozen=True)
class Holding:
    name: str
    grid: GridReport
    notices: Sequence[Notice] = ()
    omitted: Sequence[OmittedMove] = ()
    splits: Sequence[tuple[str, float]] = ()
    """The time and the ratio of each likely split, for which the prices were adjusted."""
    largest_moves: Sequence[float] = ()
    """Its size, for each time that the user wants excluded."""
    first_time: str | None = None
    """Of all its prices. The grid has only those near the shared period."""
    is_coarser: bool = False
    """Whether its bars are longer than the book's steps."""


class GriddedHoldings(NamedTuple):
    holdings: list[Holding]
    prices: list[AdjustedPrices]
    step: int
    zone: Any
    """Of the labels. Daily bars have none."""
    notices: list[Notice]


def grid_holdings(
    prices: Mapping[str, pd.Series], weights: np.ndarray, wanted: GridRequest, sessions: Mapping[str, Any]
) -> GriddedHoldings:
    """`weights` are rough shares of the gross exposure."""
    bars = {name: timing.size_of_bars(series) for name, series in prices.items()}
    step = timing.common_step(list(bars.values()), weights, wanted.freq)
    steps = {name: bar if wanted.freq is None and step < DAY and step % bar else step for name, bar in bars.items()}
    zone = timing.common_zone({name: prices[name] for name in prices if steps[name] < DAY}, wanted)
    notices = [*timing.on_coarser_bars(bars, weights, step)] if wanted.freq is None else []
    notices += timing.on_daily_zones(prices) if step >= DAY else []
    start = timing.shared_start(prices, weights)
    whens = [when for when in wanted.exclude if not when.symbol]
    known_times: dict[tuple[int, int], np.ndarray] = {}

    def grid_one(name: str, exclude: list[When]) -> tuple[Holding, AdjustedPrices, Any]:
        own = dataclasses.replace(wanted, freq=format_duration(steps[name]), session=sessions.get(name))
        own = for_holding(dataclasses.replace(own, exclude=exclude + [w for w in wanted.exclude if w.symbol]), name)
        series = prices[name] if zone is None or steps[name] >= DAY else timing.in_zone(prices[name], zone)
        try:
            holding, adjusted, own_zone = _gridded(name, series, own, whens, start, is_daily=bars[name] >= DAY)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        if steps[name] != step:
            holding = dataclasses.replace(holding, is_coarser=True)
            adjusted = dataclasses.replace(adjusted, times=timing.last_steps(adjusted.times, steps[name], step, zone))
        same = known_times.setdefault((adjusted.times.size, int(adjusted.times.sum())), adjusted.times)
        if np.array_equal(same, adjusted.times):  # most holdings have the same times, which need be kept only once
            adjusted = dataclasses.replace(adjusted, times=same)
        return holding, adjusted, own_zone

    names = list(prices)
    found = mapped(lambda name: grid_one(name, []), names, n_threads())
    # A date names one holding's move: the others' moves on that day are real.
    owners = np.array([holding.largest_moves for holding, _, _ in found]).argmax(axis=0).tolist()
    for number in set(owners):
        found[number] = grid_one(names[number], [when for when, at in zip(whens, owners, strict=True) if at == number])
    labelled_in = next(own_zone for holding, _, own_zone in found if not holding.is_coarser)
    return GriddedHoldings([each[0] for each in found], [each[1] for each in found], step, labelled_in, notices)


def for_holding(wanted: GridRequest, name: str) -> GridRequest:
    """Without the dates that a list gives to other instruments."""
    exclude, keep = (
        [when for when in whens if symbol_key(when.symbol or name) == symbol_key(name)]
        for whens in (wanted.exclude, wanted.keep)
    )
    return dataclasses.replace(wanted, exclude=exclude, keep=keep)


def _gridded(
    name: str, series: pd.Series, wanted: GridRequest, whens: list[When], start: int, is_daily: bool
) -> tuple[Holding, AdjustedPrices, Any]:
    series, values, dropped = checked_prices(series)
    # Moves before the shared period are not among the returns, and so need no warning.
    nanos, first_time = series.index.as_unit("ns").asi8, None
    if (n_old := int(np.searchsorted(nanos, min(start - DAY, nanos[-1] - 20 * DAY))) - 1) > 0:
        first_time, series, values = series.index[0].isoformat(), series.iloc[n_old:], values[n_old:]
    if is_daily and series.index.tz is not None:
        series = timing.shifted_events(series, timing.by_date(series))
    _, grid, moves = on_grid(series, values, wanted, dropped)
    labels, step = moves.labels, parse_freq(grid.freq)
    times = labels.asi8
    if step >= DAY:
        dated = pd.Series(0, labels)
        dated.attrs = series.attrs if wanted.tz is None and wanted.calendar is None else {}
        times = own_dates(dated).index.asi8 // DAY * DAY
    elif grid.stamped_at == "end" and grid.bar == grid.freq:
        times = times - step

    prices, omitted, splits = moves.prices.copy() if moves.left_out else moves.prices, [], []
    for move, reason in moves.left_out.items():
        ratio = float(moves.prices[move + 1] / moves.prices[move])
        if reason == SPLIT:  # what remains of the move is real, and may offset another holding's
            ratio = round(ratio) if ratio > 1 else 1 / round(1 / ratio)
            splits.append((labels[move + 1].isoformat(), ratio))
        else:
            omitted.append(OmittedMove(int(times[move + 1]), ratio - 1, reason))
        prices[: move + 1] *= ratio
    named = [moves_at(when, labels, step) for when in whens]
    largest = [-1.0 if found is None else float(np.abs(moves.logs[found]).max(initial=0)) for found in named]
    restated = ("dropped-move", "much-filled")  # the book has its own words for these
    notices = [each for each in SeriesInfo(SeriesInfo.of(series).reading, grid).notices if each.code not in restated]
    adjusted = AdjustedPrices(name, times, prices, moves.closures.is_filled[: prices.size])
    holding = Holding(name, grid, notices, omitted, splits, largest, first_time or grid.first_price_time)
    return holding, adjusted, None if step >= DAY else labels.tz

"""Each holding on its own grid, with its splits, rolls and bad prices handled."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...errors import InputError
from ...gridding.alignment import AdjustedPrices, n_threads, wall_clock
from ...gridding.events import moves_at
from ...gridding.grid import GridRequest, on_grid
from ...gridding.nights import SPLIT
from ...gridding.returns import checked_prices
from ...gridding.spacing import bar_size, format_duration, parse_freq
from ...notices import Notice
from ...reading.names import symbol_key
from ...support.clocks import DAY, MINUTE, When, time_zone
from ...support.series_info import GridReport, SeriesInfo
from ...support.threads import mapped


class OmittedMove(NamedTuple):
    """One that is not among a holding's returns, where it counts as 0."""

    time: int
    size: float
    reason: str


@dataclasses.dataclass(frozen=True)
class Holding:
    name: str
    grid: GridReport
    notices: list[Notice]
    omitted: list[OmittedMove]
    splits: list[tuple[str, float]]
    """The time and the ratio of each likely split, for which the prices were adjusted."""
    largest_moves: list[float]
    """Its size, for each time that the user wants excluded."""


class GriddedHoldings(NamedTuple):
    holdings: list[Holding]
    prices: list[AdjustedPrices]
    step: int
    zone: Any
    """Of the labels. Daily bars have none."""
    notices: list[Notice]


def grid_holdings(prices: Mapping[str, pd.Series], wanted: GridRequest, sessions: Mapping[str, Any]) -> GriddedHoldings:
    step, zone = _common_step(prices, wanted.freq), _common_zone(prices, wanted)
    if wanted.calendar is None and step < DAY and zone is not None:
        prices = {name: _in_zone(series, zone) for name, series in prices.items()}
    whens = [when for when in wanted.exclude if not when.symbol]
    known_times: dict[tuple[int, int], np.ndarray] = {}

    def grid_one(name: str, exclude: list[When]) -> tuple[Holding, AdjustedPrices, Any]:
        own = dataclasses.replace(wanted, freq=format_duration(step), session=sessions.get(name))
        own = for_holding(dataclasses.replace(own, exclude=exclude + [w for w in wanted.exclude if w.symbol]), name)
        try:
            holding, adjusted, own_zone = _gridded(name, prices[name], own, whens)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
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
    zones = {str(series.index.tz) for series in prices.values() if series.index.tz is not None}
    notices = []
    if step >= DAY and len(zones) > 1:
        text = f"The holdings' markets ({', '.join(sorted(zones))}) may close at different times, which makes daily"
        notices.append(Notice.of("other-hours", f"{text} correlations too low; prefer a horizon of several days."))
    return GriddedHoldings([each[0] for each in found], [each[1] for each in found], step, found[0][2], notices)


def for_holding(wanted: GridRequest, name: str) -> GridRequest:
    """Without the dates that a list gives to other instruments."""
    exclude, keep = (
        [when for when in whens if symbol_key(when.symbol or name) == symbol_key(name)]
        for whens in (wanted.exclude, wanted.keep)
    )
    return dataclasses.replace(wanted, exclude=exclude, keep=keep)


def _common_step(prices: Mapping[str, pd.Series], freq: Any) -> int:
    """By default the shortest that is a multiple of every bar size."""
    if freq is not None:
        return parse_freq(freq)
    latest = (series.dropna().index[-5000:] if series.hasnans else series.index[-5000:] for series in prices.values())
    bars = [bar_size(np.sort(index.as_unit("ns").asi8)) or MINUTE for index in latest]
    return DAY if DAY in bars else min(math.lcm(*bars), DAY)


def _common_zone(prices: Mapping[str, pd.Series], wanted: GridRequest) -> Any:
    zones = {name: series.index.tz for name, series in prices.items()}
    aware, naive = ([name for name, zone in zones.items() if (zone is None) is kind] for kind in (False, True))
    if aware and naive and wanted.tz is None and _common_step(prices, wanted.freq) < DAY:
        raise InputError(
            f"The times of {aware[0]} have a zone, and those of {naive[0]} have none; name the zone of the latter with "
            "--tz (tz= in Python), such as America/New_York."
        )
    return None if not aware else time_zone(wanted.tz) if wanted.tz else zones[aware[0]]


def _in_zone(prices: pd.Series, zone: Any) -> pd.Series:
    if prices.index.tz is not None:
        return prices
    return prices.tz_localize(zone, ambiguous=np.ones(len(prices), bool), nonexistent="shift_forward")


def _gridded(
    name: str, series: pd.Series, wanted: GridRequest, whens: list[When]
) -> tuple[Holding, AdjustedPrices, Any]:
    series, values, dropped = checked_prices(series)
    _, grid, moves = on_grid(series, values, wanted, dropped)
    labels, step = moves.labels, parse_freq(grid.freq)
    times = labels.asi8
    if step >= DAY:
        times = wall_clock(times, labels.tz) // DAY * DAY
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
    return Holding(name, grid, notices, omitted, splits, largest), adjusted, None if step >= DAY else labels.tz

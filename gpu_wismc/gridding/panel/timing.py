"""The step, the zone and the dates that a book's holdings share."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from msgspec.structs import replace

from ...errors import InputError
from ...notices import Notice
from ...reading.options import listed
from ...support.clocks import DAY, HOUR, MINUTE, time_zone
from ...support.series_info import SeriesInfo
from ..alignment import TRIFLE, beyond_trifles
from ..calendars import exchange_days
from ..grid import GridRequest, own_dates
from ..spacing import bar_size, format_duration, parse_freq


def size_of_bars(prices: pd.Series) -> int:
    latest = prices.dropna().index[-5000:] if prices.hasnans else prices.index[-5000:]
    return bar_size(np.sort(latest.as_unit("ns").asi8)) or MINUTE


def common_step(bars: list[int], weights: np.ndarray, freq: Any) -> int:
    """By default the shortest that is a multiple of every bar size that matters."""
    if freq is not None:
        return parse_freq(freq)
    longest = bars[beyond_trifles(bars, weights)]
    shares = {bar: np.abs(weights[np.equal(bars, bar)]).sum() for bar in set(bars) if bar <= longest}
    return DAY if longest == DAY else min(math.lcm(longest, *(bar for bar in shares if shares[bar] > TRIFLE)), DAY)


def on_coarser_bars(bars: dict[str, int], weights: np.ndarray, step: int) -> Iterator[Notice]:
    finest = list(bars.values())[beyond_trifles([-bar for bar in bars.values()], weights)]
    if finest < step:
        names = listed([name for name, bar in bars.items() if bar > finest], 5)
        text = f"The whole book has steps of {format_duration(step)}, in place of {format_duration(finest)}, because of"
        cure = f"Give finer prices, or confirm it with --freq {format_duration(step)} (freq= in Python)."
        yield Notice.of("coarser-bars", f"{text} the bars of {names}; its model then reacts more slowly. {cure}")


def on_daily_zones(prices: Mapping[str, pd.Series]) -> Iterator[Notice]:
    zones = {_clock_name(series) for series in prices.values() if series.index.tz is not None}
    if len(zones) > 1:
        text = f"The holdings' markets ({', '.join(sorted(zones))}) may close at different times, which makes daily"
        yield Notice.of("other-hours", f"{text} correlations too low; prefer a horizon of several days.")


def _clock_name(prices: pd.Series) -> str:
    reading = SeriesInfo.of(prices).reading
    if reading and reading.offsets and str(prices.index.tz) == "UTC":
        return f"UTC{min(offset for _, offset in reading.offsets) / 3600:+g}"
    return str(prices.index.tz)


def shared_start(prices: Mapping[str, pd.Series], weights: np.ndarray) -> int:
    """Roughly, since the zones are not settled."""
    firsts = [(series.index[series.notna()] if series.hasnans else series.index).min() for series in prices.values()]
    starts = [0 if pd.isna(first) else first.as_unit("ns").value for first in firsts]
    return starts[beyond_trifles(starts, weights)]


def common_zone(prices: Mapping[str, pd.Series], wanted: GridRequest) -> Any:
    """Of intraday prices. None if none of them has one."""
    zones = {name: series.index.tz for name, series in prices.items()}
    aware, naive = ([name for name, zone in zones.items() if (zone is None) is kind] for kind in (False, True))
    if not aware:
        return None
    if wanted.calendar is not None:
        latest = prices[aware[0]].index.max().as_unit("ns").value
        return exchange_days(wanted.calendar, latest, latest).zone
    if naive and wanted.tz is None:
        raise InputError(
            f"The times of {aware[0]} have a zone, and those of {naive[0]} have none; name the zone of the latter with "
            "--tz (tz= in Python), such as America/New_York."
        )
    return time_zone(wanted.tz) if wanted.tz else zones[aware[0]]


def last_steps(times: np.ndarray, bar: int, step: int, zone: Any) -> np.ndarray:
    """The last of the book's steps in each longer bar, by which its price is known."""
    ends = times + bar - step
    return ends if bar < DAY or zone is None else in_zone(pd.Series(0, pd.DatetimeIndex(ends)), zone).index.asi8


def by_date(prices: pd.Series) -> pd.Series:
    """Midnights of an eastern market, written in UTC, fall on the evenings from Sunday to Thursday."""
    dated = own_dates(prices)
    weekdays, clock = np.bincount(dated.index.day_of_week, minlength=7), dated.index.asi8 % DAY
    is_evening = (clock >= 10 * HOUR).all() and not (clock % (30 * MINUTE)).any()
    if is_evening and weekdays[6] > 1 and not weekdays[4:6].any() and str(prices.index.tz) == "UTC":
        return dated.set_axis(dated.index.ceil("D"))
    return dated


def in_zone(prices: pd.Series, zone: Any) -> pd.Series:
    if prices.index.tz is not None:
        return prices
    return prices.tz_localize(zone, ambiguous=np.ones(len(prices), bool), nonexistent="shift_forward")


def shifted_events(before: pd.Series, after: pd.Series) -> pd.Series:
    """The splits and dividends that the file states keep to their rows."""
    if (reading := SeriesInfo.of(before).reading) and reading.events:
        rows = np.searchsorted(before.index.as_unit("ns").asi8, [event.nanos for event in reading.events])
        times = after.index.asi8[np.minimum(rows, len(after) - 1)].tolist()
        events = [replace(event, nanos=time) for event, time in zip(reading.events, times, strict=True)]
        after.attrs = SeriesInfo(replace(reading, events=events)).as_attrs()
    return after

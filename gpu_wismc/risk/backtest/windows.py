"""Cut a series into the windows of a backtest, which do not overlap."""

from __future__ import annotations

import collections
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...gridding.nights import HOLE, LONGEST_HOLIDAY
from ...model.horizon import Horizon
from ...model.timetable import SessionPositions, Stamps, Timetable, learn_timetable
from ...support.clocks import DAY
from ...support.series_info import SeriesInfo

MOST_TIMES_OF_DAY = 16
WHOLE = "all"


@dataclasses.dataclass(frozen=True)
class PlacedReturns:
    """Checked returns, with their places if they have regular times."""

    returns: pd.Series
    values: np.ndarray
    timetable: Timetable | None
    session_positions: SessionPositions | None
    stamps: Stamps | None = None

    @classmethod
    def of(cls, returns: Any, values: np.ndarray, n_known: int, timetable: Timetable | None = None) -> PlacedReturns:
        """The timetable is learnt from the first `n_known` returns alone, unless one is given."""
        returns = returns if isinstance(returns, pd.Series) else pd.Series(values)
        if timetable is None and (known := Stamps.of(returns.iloc[:n_known])):
            timetable = learn_timetable(known, values[:n_known])
        stamps = Stamps.of(returns, timetable.zone) if timetable else None
        if timetable is None or stamps is None:
            return cls(returns, values, None, None)
        return cls(returns, values, timetable, timetable.place(stamps), stamps)

    def positions_for(self, timetable: Timetable | None) -> SessionPositions | None:
        """As a model sees them. One that was fitted later may have learnt other hours."""
        if timetable is None or self.timetable is None or self.stamps is None:
            return None
        hours = [
            (each.step, each.day_start, each.first_session, each.has_nights) for each in (timetable, self.timetable)
        ]
        return self.session_positions if hours[0] == hours[1] else timetable.place(self.stamps)

    @property
    def is_intraday(self) -> bool:
        return self.timetable is not None and self.timetable.is_intraday

    @functools.cached_property
    def days(self) -> np.ndarray:
        """Each return's trading day, counted from 0. Without times, each is a day."""
        if self.session_positions is None:
            return np.arange(self.values.size)
        return np.cumsum(np.diff(self.session_positions.day, prepend=self.session_positions.day[0]) != 0)


class DroppedWindow(NamedTuple):
    """It holds a move that is not among the returns, so its loss was not forecast."""

    first: int
    time: str
    loss: float
    """The whole price change, as far as it is known."""
    reason: str


@dataclasses.dataclass(frozen=True)
class Windows:
    first: np.ndarray
    n_steps: np.ndarray
    loss: np.ndarray
    group: np.ndarray
    """Windows that start at about the same time of day share a number. It is 0 unless they lie within sessions."""
    in_sessions: bool
    dropped: tuple[DroppedWindow, ...] = ()
    is_short: bool = False
    """Whether the losses are those of a short position."""

    def __len__(self) -> int:
        return len(self.first)

    def __getitem__(self, rows: np.ndarray | slice) -> Windows:
        columns = self.first[rows], self.n_steps[rows], self.loss[rows], self.group[rows]
        return Windows(*columns, self.in_sessions, is_short=self.is_short)

    def sold_short(self) -> Windows:
        dropped = tuple(each._replace(loss=-each.loss) for each in self.dropped)
        return dataclasses.replace(self, loss=-self.loss, dropped=dropped, is_short=True)


def cut_windows(series: PlacedReturns, horizon: Horizon, start: int) -> Windows:
    """All of them, before `start` too. None spans that position."""
    timetable, session_positions = series.timetable, series.session_positions
    if timetable and session_positions and timetable.is_intraday and (horizon.days or horizon.weeks):
        first, n_steps = _whole_days(series, session_positions, timetable, horizon.n_days(timetable), start)
        windows = _measured(series, first, n_steps, np.zeros(first.size, np.int64), in_sessions=False)
        return _without_broken(series, windows, _breaks(series), holds_first_night=True)
    grid = SeriesInfo.of(series.returns).grid
    length = horizon.n_steps(timetable and timetable.at_close(), grid.freq if grid else None)
    if timetable and session_positions and timetable.is_intraday and length <= _longest_session(timetable):
        halts = _positions(series, grid.halts if grid else [])
        first, n_steps = _within_sessions(session_positions, timetable, length, start, halts)
        width = length * -(-timetable.steps_per_day // (length * MOST_TIMES_OF_DAY))
        # From slot 1, where a session's first return falls; or 0, in a market that never closes.
        group = (session_positions.slot[first] - session_positions.slot[first].min(initial=1)) // width
        inside = [each for each in _breaks(series) if not session_positions.opens[each.first]]
        return dataclasses.replace(_measured(series, first, n_steps, group, in_sessions=True), dropped=tuple(inside))
    first = np.arange(start % length, series.values.size - length + 1, length)
    windows = _measured(series, first, np.full(first.size, length), np.zeros(first.size, np.int64), in_sessions=False)
    return _without_broken(series, windows, _breaks(series), holds_first_night=False)


def _positions(series: PlacedReturns, times: list[str]) -> np.ndarray:
    """Of the first return at or after each time. Times beyond the series are given its size, or -1."""
    index = series.returns.index
    if not times or not isinstance(index, pd.DatetimeIndex):
        return np.empty(0, np.int64)
    stamps = pd.to_datetime(times, utc=index.tz is not None, format="ISO8601")
    return np.where(stamps < index[0], -1, index.searchsorted(stamps))


def _breaks(series: PlacedReturns) -> list[DroppedWindow]:
    """The moves that are missing, each as a window of its own just before the return at `first`."""
    grid, session_positions, timetable, size = (
        SeriesInfo.of(series.returns).grid,
        series.session_positions,
        series.timetable,
        series.values.size,
    )
    times = list(grid.nights_left_out) if grid else []
    found = [
        DroppedWindow(at, time, -grid.returns_left_out.get(time, 0.0), grid.nights_left_out[time])
        for at, time in zip(_positions(series, times).tolist(), times, strict=False)
        if grid and 0 < at < size
    ]
    if session_positions and timetable and timetable.is_intraday and not (grid and grid.nights):
        for at in np.flatnonzero(np.diff(session_positions.local) > LONGEST_HOLIDAY).tolist():
            found.append(DroppedWindow(at + 1, series.returns.index[at + 1].isoformat(), 0.0, HOLE))
    return found


def _without_broken(
    series: PlacedReturns, windows: Windows, breaks: list[DroppedWindow], holds_first_night: bool
) -> Windows:
    """A window's loss must be the whole price change, so one that lacks a move is dropped."""
    dropped: dict[int, DroppedWindow] = {}
    alone = []
    for move in breaks:
        number = int(np.searchsorted(windows.first, move.first, "right")) - 1
        first = int(windows.first[number]) if number >= 0 else series.values.size
        if not first + (not holds_first_night) <= move.first < first + (windows.n_steps[number] if number >= 0 else 0):
            alone.append(move)
            continue
        loss = dropped[number].loss if number in dropped else float(windows.loss[number])
        dropped[number] = move._replace(loss=1 - (1 - loss) * (1 - move.loss))
    kept = windows[~np.isin(np.arange(len(windows)), list(dropped))]
    return dataclasses.replace(kept, dropped=(*dropped.values(), *alone))


def dropped_in_words(dropped: Sequence[DroppedWindow]) -> str:
    if not dropped:
        return ""
    reasons = collections.Counter(each.reason for each in dropped)
    why = ", ".join(f"{reason}: {count:,}" for reason, count in reasons.items())
    worst = max(dropped, key=lambda each: each.loss)
    lead = (
        "1 window was dropped, because it holds"
        if len(dropped) == 1
        else f"{len(dropped):,} windows were dropped, because they hold"
    )
    return (
        f"{lead} a move that was left out ({why}). The largest loss among them is {worst.loss:.2%}, at {worst.time}. "
        "Dropping real losses flatters the result; keep such a move with --keep."
    )


def _longest_session(timetable: Timetable) -> int:
    overnight_steps = 1 if timetable.has_nights and len(timetable.week) > 1 else 0
    return min(max(n for _, n in timetable.week) - overnight_steps, timetable.steps_per_day)


def _within_sessions(
    session_positions: SessionPositions, timetable: Timetable, length: int, start: int, halts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From each opening price, after any night; and from the start of each trading day, if trading runs through it.

    Windows run on across a halt. A session's last one may be shorter.
    """
    is_fresh = (np.diff(session_positions.local, prepend=0) != timetable.step) | (
        np.diff(session_positions.day, prepend=0) != 0
    )
    is_fresh[halts[(halts >= 0) & (halts < is_fresh.size)]] = False
    is_fresh[[0, min(start, is_fresh.size - 1)]] = True
    starts = np.flatnonzero(is_fresh)
    stops, starts = np.append(starts[1:], is_fresh.size), starts + session_positions.spans[starts]
    counts = -(-(stops - starts) // length)
    if not _ends_usually(session_positions, timetable):  # the data end within a session, and so perhaps within a window
        counts[-1] = (stops[-1] - starts[-1]) // length
    first = np.repeat(starts, counts) + length * (np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts))
    return first, np.minimum(np.repeat(stops, counts) - first, length)


def _whole_days(
    series: PlacedReturns, session_positions: SessionPositions, timetable: Timetable, n_days: int, start: int
) -> tuple[np.ndarray, np.ndarray]:
    """From close to close. The first day has no close before it, and the last may not be over."""
    bounds = np.append(
        np.flatnonzero(np.diff(session_positions.day, prepend=session_positions.day[0] - 1)), series.values.size
    )
    last_usual = int((timetable.week_stamps % DAY).max()) // timetable.step
    bounds = (
        bounds
        if session_positions.slot[-1] >= 0.98 * last_usual or _ends_usually(session_positions, timetable)
        else bounds[:-1]
    )
    bounds = bounds[int(np.searchsorted(bounds, start)) % n_days :: n_days]
    bounds = bounds[bounds > 0]
    return bounds[:-1], np.diff(bounds)


def _ends_usually(session_positions: SessionPositions, timetable: Timetable) -> bool:
    """Whether the last return is the last of its weekday, which may be a short one."""
    ended = timetable.ending_at(int(session_positions.local[-1]))
    return bool(ended.day_of(ended.ahead(0, 1))[0] > session_positions.day[-1])


def _measured(
    series: PlacedReturns, first: np.ndarray, n_steps: np.ndarray, group: np.ndarray, in_sessions: bool
) -> Windows:
    bounds = np.column_stack([first, first + n_steps]).ravel()
    growth = np.multiply.reduceat(np.append(1 + series.values, 1), bounds)[::2] if first.size else np.empty(0)
    return Windows(first, n_steps, 1 - growth, group, in_sessions)


def times_of_day(series: PlacedReturns, windows: Windows) -> np.ndarray:
    """For each window, the commonest starting time of its group, as text."""
    labels = np.full(len(windows), WHOLE, dtype=object)
    if windows.in_sessions and series.timetable and series.session_positions:
        starts = (series.session_positions.local[windows.first] + series.timetable.shift) % DAY
        style = "%H:%M" if series.timetable.step % (60 * 10**9) == 0 else "%H:%M:%S"
        for group in np.unique(windows.group):
            times, counts = np.unique(starts[windows.group == group], return_counts=True)
            labels[windows.group == group] = pd.Timestamp(times[counts.argmax()]).strftime(style)
    return labels

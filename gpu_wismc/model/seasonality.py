"""Seasonality: how large returns are in each slot of the day and of the week, and over the night."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..errors import InputError
from ..support.clocks import DAY, HOUR, MINUTE, MONDAY
from .timetable import SessionPositions, Timetable

MIN_DAYS = 10
USUAL_SHARE = 0.2
"""A slot that fewer days have takes the scale of its nearest neighbours."""
HALF_WIDTHS = (0, 1, 2, 4, 7, 15, 30)
"""In minutes: the smoothing windows among which the days choose."""
SPIKE_ERRORS = 4
FLOOR = 0.1


@dataclasses.dataclass(frozen=True, eq=False)
class Seasonality:
    """A return is its scale times a return of the chain. The scale's mean square within sessions is 1."""

    scales: np.ndarray
    """float64, for each slot of the day."""
    night_scale: float | None
    weekly: np.ndarray | None = None
    """float64: a further scale for each block of the week, in a market that trades round the clock."""

    @property
    def largest(self) -> float:
        """No scale within a session is larger."""
        return float(self.scales.max() * (1 if self.weekly is None else self.weekly.max()))

    def within_sessions(self, session_positions: SessionPositions) -> np.ndarray:
        scales = self.scales[session_positions.slot]
        return scales if self.weekly is None else scales * self.weekly[blocks_of(session_positions, self.scales.size)]

    def at(self, session_positions: SessionPositions) -> np.ndarray:
        scales = self.within_sessions(session_positions)
        return scales if self.night_scale is None else np.where(session_positions.is_night, self.night_scale, scales)


def whole_days(session_positions: SessionPositions) -> int:
    """The days that have at least half the usual number of returns."""
    counts = np.unique(session_positions.day, return_counts=True)[1]
    return int(np.count_nonzero(2 * counts >= np.median(counts)))


def estimate_profile(
    returns: np.ndarray, session_positions: SessionPositions, timetable: Timetable, allows_weekly: bool = True
) -> Seasonality:
    """Each slot's mean squared return, as a share of its day's level so that no wild day decides it."""
    if (n_days := whole_days(session_positions)) < MIN_DAYS:
        raise InputError(
            f"Intraday seasonality (the clock) needs at least {MIN_DAYS} days of returns, and ideally a "
            f"hundred, but there are {n_days}; use a longer series, or leave the clock out."
        )
    night = session_positions.is_night
    squares, slot = returns[~night] ** 2, session_positions.slot[~night]
    day = np.unique(session_positions.day[~night], return_inverse=True)[1]
    counts = np.bincount(slot, minlength=timetable.n_slots)
    usual = counts >= USUAL_SHARE * counts.max()
    variances = np.ones(timetable.n_slots)
    for _ in range(3):  # the level of a half day depends on which slots it has
        levels = np.bincount(day, squares / variances[slot]) / np.bincount(day)
        moved = levels[day] > 0
        shares = squares[moved] / levels[day[moved]]
        variances = _smoothed(shares, slot[moved], day[moved], usual, timetable.step)
        variances = np.maximum(variances / variances[slot].mean(), FLOOR**2)
    scales = np.sqrt(variances / variances[slot].mean())
    weekly = (
        estimate_weekly(returns / scales[session_positions.slot], session_positions, timetable)
        if allows_weekly
        else None
    )
    if weekly is not None:
        weekly = weekly / np.sqrt(np.mean(Seasonality(scales, None, weekly).at(session_positions)[~night] ** 2))
    # Mean sizes, since one crash would decide a mean square.
    sizes, by_day = (
        np.abs(returns[night]),
        np.sqrt(squares) / Seasonality(scales, None, weekly).at(session_positions)[~night],
    )
    return Seasonality(scales, float(sizes.mean() / by_day.mean()) if sizes.any() else None, weekly)


def _smoothed(shares: np.ndarray, slot: np.ndarray, day: np.ndarray, usual: np.ndarray, step: int) -> np.ndarray:
    """Smoothed over the window with which the even days and the odd days best predict each other."""
    size = usual.size
    halves = slot + size * (day % 2)
    sums = np.bincount(halves, shares, 2 * size).reshape(2, size)
    counts = np.bincount(halves, minlength=2 * size).reshape(2, size)
    total, count = sums.sum(axis=0), counts.sum(axis=0)
    mean = total / np.maximum(count, 1)
    error = np.sqrt(np.maximum(np.bincount(slot, shares**2, size) - total * mean, 0)) / np.maximum(count, 1)
    # Scheduled news makes spikes that are no noise.
    is_spike = usual & (mean - _window_means(total, count, usual, 7 * MINUTE // step) > SPIKE_ERRORS * error)

    def smooth(sums: np.ndarray, counts: np.ndarray, reach: int) -> np.ndarray:
        around = _window_means(sums * ~is_spike, counts * ~is_spike, usual, reach)
        return np.where(is_spike, sums / np.maximum(counts, 1), around)

    def deviance(reach: int) -> float:
        predicted = np.maximum([smooth(sums[half], counts[half], reach) for half in (1, 0)], FLOOR**2 * shares.mean())
        return float(np.sum((sums / predicted + counts * np.log(predicted))[:, usual]))

    best = min(sorted({minutes * MINUTE // step for minutes in HALF_WIDTHS}), key=deviance)
    known = np.flatnonzero(usual)
    return np.interp(np.arange(size), known, smooth(total, count, best)[known], period=size)


def _window_means(sums: np.ndarray, counts: np.ndarray, usual: np.ndarray, reach: int) -> np.ndarray:
    """Windows narrow to nothing at the ends of a session, where the scale changes fastest."""
    size, slots = usual.size, np.arange(usual.size)
    closed = np.flatnonzero(~np.tile(usual, 3)) - size
    if closed.size:
        after = np.searchsorted(closed, slots)
        room = np.minimum(slots - closed[after - 1], closed[after] - slots) - 1
        reaches = np.clip(room // 2, 0, reach)
    else:
        reaches = np.full(size, min(reach, size // 2))
    totals = [np.append(0, np.cumsum(np.tile(values, 3))) for values in (sums, counts)]
    summed, counted = (total[size + slots + reaches + 1] - total[size + slots - reaches] for total in totals)
    return summed / np.maximum(counted, 1)


WEEKDAYS, BLOCKS_PER_DAY = 7, 6
ROUND_THE_CLOCK = 20 * HOUR
"""A market that usually trades for this long each day gets a weekly pattern."""
FEWEST_WEEKS = 4


def blocks_of(session_positions: SessionPositions, n_slots: int) -> np.ndarray:
    """The block of the week in which each return falls, counted from the start of Monday's trading day."""
    weekday = (session_positions.day - MONDAY // DAY) % WEEKDAYS
    return weekday * BLOCKS_PER_DAY + session_positions.slot * BLOCKS_PER_DAY // n_slots


def estimate_weekly(
    adjusted: np.ndarray, session_positions: SessionPositions, timetable: Timetable
) -> np.ndarray | None:
    """The scale of each block, from returns that have been divided by the scale for their time of day.

    A block's realised volatility is taken as a share of its week's, so that no wild week decides it. The mean shares
    are shrunk towards their weekday's, and those towards 1, by as much as their scatter is noise. None unless the
    market trades round the clock, and there are enough weeks to show a pattern.
    """
    if timetable.steps_per_day * timetable.step < ROUND_THE_CLOCK:
        return None
    n_blocks = WEEKDAYS * BLOCKS_PER_DAY
    week = np.unique((session_positions.day - MONDAY // DAY) // WEEKDAYS, return_inverse=True)[1]
    cell, size = week * n_blocks + blocks_of(session_positions, timetable.n_slots), (week.max() + 1) * n_blocks
    counts = np.bincount(cell, ~session_positions.spans, size).reshape(-1, n_blocks)
    squares = np.bincount(cell, adjusted**2 * ~session_positions.spans, size).reshape(-1, n_blocks)
    is_whole_week = (counts.sum(axis=1) >= 0.75 * counts.sum(axis=1).max()) & squares.any(axis=1)
    counts, squares = counts[is_whole_week], squares[is_whole_week]
    is_usual = (np.count_nonzero(counts, axis=0) >= FEWEST_WEEKS) & squares.any(axis=0)
    if not is_usual.any():
        return None

    volatility = np.ma.masked_array(np.sqrt(squares / np.maximum(counts, 1)), (counts == 0) | ~is_usual)
    shares = (volatility / volatility.mean(axis=1, keepdims=True)).reshape(-1, WEEKDAYS, BLOCKS_PER_DAY)
    by_day = shares.mean(axis=2, keepdims=True)
    scales = (1 + _shrunk_mean(by_day - 1) + _shrunk_mean(shares - by_day)).ravel()
    return None if np.all(scales == 1) else np.maximum(scales, 0.1)


def _shrunk_mean(deviations: np.ma.MaskedArray) -> np.ndarray:
    """Means over the weeks, by James and Stein's rule."""
    means = deviations.mean(axis=0)
    noise = float((deviations.var(axis=0, ddof=1) / deviations.count(axis=0)).mean())
    scatter = float((means**2).mean())
    return means.filled(0) * (1 - noise / scatter if scatter > noise else 0)

"""The weekly pattern of a market that trades round the clock: a scale for each weekday and four-hour block."""

from __future__ import annotations

import numpy as np

from ..support.clocks import DAY, HOUR, MONDAY
from .timetable import Places, Timetable

WEEKDAYS, BLOCKS_PER_DAY = 7, 6
ROUND_THE_CLOCK = 20 * HOUR
"""A market that usually trades for this long each day gets a weekly pattern."""
FEWEST_WEEKS = 4


def blocks_of(places: Places, n_slots: int) -> np.ndarray:
    """The block of the week in which each return falls, counted from the start of Monday's trading day."""
    weekday = (places.day - MONDAY // DAY) % WEEKDAYS
    return weekday * BLOCKS_PER_DAY + places.slot * BLOCKS_PER_DAY // n_slots


def estimate_weekly(adjusted: np.ndarray, places: Places, table: Timetable) -> np.ndarray | None:
    """The scale of each block, from returns that have been divided by the scale for their time of day.

    A block's realised volatility is taken as a share of its week's, so that no wild week decides it. The mean shares
    are shrunk towards their weekday's, and those towards 1, by as much as their scatter is noise. None unless the
    market trades round the clock, and there are enough weeks to show a pattern.
    """
    if np.bincount(table.week_stamps // DAY).max() * table.step < ROUND_THE_CLOCK:
        return None
    n_blocks = WEEKDAYS * BLOCKS_PER_DAY
    week = np.unique((places.day - MONDAY // DAY) // WEEKDAYS, return_inverse=True)[1]
    cell, size = week * n_blocks + blocks_of(places, table.n_slots), (week.max() + 1) * n_blocks
    counts = np.bincount(cell, ~places.spans, size).reshape(-1, n_blocks)
    squares = np.bincount(cell, adjusted**2 * ~places.spans, size).reshape(-1, n_blocks)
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

"""When the market is open: hours that are given, and closures that the times themselves show."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from ..errors import InputError
from ..support.clocks import DAY, HOUR, MINUTE

ALWAYS_CLOSED = 4 * HOUR
LONE_BREAK = 45 * MINUTE
HALT_SURPRISE, LONE_SURPRISE = 7, 20
"""How many times longer than the gaps around it a closure is."""
WINDOW, MINUTES = 9, 1440
"""Whole minutes in the shortest break, of ten minutes between ticks, and in a day."""
MIN_EVIDENCE = 12
"""Trades in a usual window, over all days, for an empty window to be no accident."""


def parse_session(session: Any) -> list[tuple[int, int]]:
    """Each window's opening time and length."""
    windows = []
    for text in str(session).split(","):
        found = re.fullmatch(
            r"\s*([01]?\d|2[0-3]):?([0-5]\d)\s*[-\u2013]\s*([01]?\d|2[0-3]|24(?=:?00)):?([0-5]\d)\s*", text
        )
        if not found:
            raise InputError(
                f"session is {session!r}; give hours such as '09:30-16:00', '09:00-11:30,12:30-15:00' or '18:00-17:00'."
            )
        opens, closes = (int(found[n]) * HOUR + int(found[n + 1]) * MINUTE for n in (1, 3))
        windows.append((opens, (closes - opens) % DAY or DAY))
    if any(
        (b - a) % DAY < length for n, (a, length) in enumerate(windows) for m, (b, _) in enumerate(windows) if n != m
    ):
        raise InputError(f"The windows of session {session!r} overlap; give each hour once.")
    return windows


def session_opens(wall: np.ndarray, windows: list[tuple[int, int]]) -> tuple[np.ndarray, np.ndarray]:
    """Which times fall in a window, whose end is excluded; and when each one's window opened."""
    inside, opened = np.zeros(wall.size, dtype=bool), np.zeros(wall.size, dtype=np.int64)
    for opens, length in windows:
        since = (wall - opens) % DAY
        here = since < length
        inside |= here
        np.subtract(wall, since, out=opened, where=here)
    return inside, opened


def find_closures(nanos: np.ndarray, wall: np.ndarray, bar: int | None) -> np.ndarray:
    """Which gaps between neighbouring times are closures, and not merely a lack of trades.

    A closure lasts four hours; or recurs at the same time of day; or lasts 45 minutes amid busy trading.
    """
    gaps = np.diff(nanos)
    idle = gaps - (bar or 0)
    closed = idle >= ALWAYS_CLOSED
    long = np.flatnonzero(idle >= (WINDOW + 1) * MINUTE)
    if not long.size:
        return closed
    start, end = (wall[long] + (bar or MINUTE)) // MINUTE, wall[long + 1] // MINUTE
    start, end = start % MINUTES, np.clip(end - start, 0, MINUTES) + start % MINUTES
    if closed[long].all():
        return closed
    neighbours = gaps[np.clip(long[:, None] + np.r_[-10:0, 1:11], 0, gaps.size - 1)]
    surprise = idle[long] / np.maximum(np.quantile(neighbours, 0.75, axis=1), MINUTE)
    minutes = wall // MINUTE
    minutes = minutes[np.append(True, np.diff(minutes) != 0)]
    n_days = distinct_days(wall).size

    lone = (idle[long] >= LONE_BREAK) & (surprise >= LONE_SURPRISE)
    # A halt in busy trading at the same time on many days. A fifth will do, as daylight saving may move it.
    halts = (surprise >= HALT_SURPRISE) & ~closed[long]
    recurs = halts & _cover(start, end, _times_covered(start[halts], end[halts]) >= max(min(n_days, 3), 2, n_days / 5))
    # A time of day with hardly a trade on any day, in a market too thin to trade up to its very edges.
    traded = np.bincount(minutes % MINUTES, minlength=MINUTES)
    nearby = around_the_day(traded, 1 - max(1, (bar or 0) // MINUTE), WINDOW - 1)
    usual = np.median(nearby[nearby > 0])
    dead = _cover(start, end, (nearby <= usual / 100) & (n_days >= 3 and usual >= MIN_EVIDENCE))
    closed[long] |= lone | recurs | dead
    return closed


def distinct_days(wall: np.ndarray) -> np.ndarray:
    days = wall // DAY
    return np.unique(days[np.append(True, days[1:] != days[:-1])])


def around_the_day(counts: np.ndarray, first: int, last: int) -> np.ndarray:
    """For each minute of the day, the sum of the counts from `first` to `last` minutes later."""
    totals = np.append(0, np.cumsum(counts.take(np.arange(first, MINUTES + last), mode="wrap")))
    return totals[last - first + 1 :] - totals[:MINUTES]


def _times_covered(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """For each minute of the day, how many gaps cover the WINDOW minutes from it."""
    stop = np.maximum(end - WINDOW + 1, start)
    changes = np.bincount(start, minlength=2 * MINUTES) - np.bincount(stop, minlength=2 * MINUTES)
    return np.cumsum(changes).reshape(2, MINUTES).sum(axis=0)


def _cover(start: np.ndarray, end: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """Which gaps cover the WINDOW minutes from some marked minute of the day."""
    before = np.append(0, np.cumsum(np.tile(marked, 2)))
    return before[np.maximum(end - WINDOW + 1, start)] > before[start]

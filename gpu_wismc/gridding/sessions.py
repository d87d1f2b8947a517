"""When the market is open: hours that are given, and closures that the times themselves show."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from ..errors import InputError
from .spacing import DAY, HOUR, MINUTE

ALWAYS_CLOSED = 4 * HOUR
SHORTEST_BREAK = 10 * MINUTE
LONE_BREAK, LONE_BREAK_RATIO = 45 * MINUTE, 20
MINUTES = 1440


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
        (b - a) % DAY < length
        for n, (a, length) in enumerate(windows)
        for m, (b, _) in enumerate(windows)
        if n != m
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
    long = np.flatnonzero(idle >= SHORTEST_BREAK - (0 if bar else MINUTE))
    if not long.size:
        return closed
    start, end = (wall[long] + (bar or MINUTE)) // MINUTE, wall[long + 1] // MINUTE
    minutes = (
        np.unique(wall // MINUTE) if bar else (wall // MINUTE)[np.append(True, np.diff(wall // MINUTE) != 0)]
    )
    n_days = np.unique(minutes // MINUTES).size

    # The same break on many days. This holds even when daylight saving moves it for half the year.
    _, which, repeats = np.unique(
        start % MINUTES * DAY + (end - start), return_inverse=True, return_counts=True
    )
    recurs = repeats[which] >= max(2, n_days / 5)

    # A time of day with no trades on nearly any day, in a market too thin to trade up to its very edges.
    traded = np.bincount(minutes % MINUTES, minlength=MINUTES)
    span = max(1, (bar or 0) // MINUTE)
    covered = sum(np.roll(traded, shift) for shift in range(span))
    width = SHORTEST_BREAK // MINUTE
    nearby = sum(np.roll(covered, -shift) for shift in range(width))
    usual = np.median(nearby[nearby > 0])
    dead = np.cumsum(np.tile(nearby <= usual / 100, 3)) * (n_days >= 3 and usual >= 20)
    first = start % MINUTES + MINUTES
    spans_dead = dead[first + np.clip(end - start - width, -1, MINUTES - 1)] > dead[first - 1]

    recurs &= usual >= 0.5 * n_days * width  # in thin trading, equal gaps recur by chance
    neighbours = gaps[np.clip(long[:, None] + np.r_[-10:0, 1:11], 0, gaps.size - 1)]
    busy = np.maximum(np.quantile(neighbours, 0.75, axis=1), MINUTE)
    lone = (idle[long] >= LONE_BREAK) & (idle[long] >= LONE_BREAK_RATIO * busy)
    closed[long] |= recurs | spans_dead | lone
    return closed

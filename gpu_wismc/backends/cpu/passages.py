"""First passages and extremes of the log price.

Passages are counted by sliding maxima on levels coarsened to 16 bits, sixteen starts to a vector.
Coarsening keeps order, so only a maximum *equal* to its coarse target is in doubt. Those few starts
are scanned again on the exact levels, and the counts are exact.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...jit import compiled, inlined
from ..base import DRAWDOWN, HIGH, LEVEL, LOW
from .layout import aligned, by_path
from .simd import bits, borrow, convert, load, lowest_bit, maximum, minimum, splat, store, total, view

NEVER = 32767
"""A coarse target that no coarse level reaches."""


def count_passages(
    tile: np.ndarray, moves: np.ndarray, barrier: int, horizons: np.ndarray, counts: np.ndarray
) -> None:
    longest = int(horizons[-1])
    piece = min(max(4096, 4 * longest), 1 << 18, len(tile) + 1 - longest)  # lanes count in 16 bits
    size = (piece + longest + 64) & ~31
    exact, coarse = aligned((size,), np.int64), aligned((3, size), np.int16)
    exact[:], coarse[:] = 0, 0
    _count_passages(
        by_path(tile), len(tile), moves, barrier, horizons, _passes(horizons), piece, exact, coarse, counts
    )


def _passes(horizons: np.ndarray) -> np.ndarray:
    """Rows of (four shifts, number of horizons served). A pass can at most double the span of the maxima."""
    rows, span, left = [], 1, horizons.tolist()
    while left:
        served = [horizon for horizon in left[:4] if horizon <= 2 * span]
        reach = served or [2 * span]
        rows.append([horizon - span for horizon in (reach + reach[-1:] * 3)[:4]] + [len(served)])
        span, left = reach[-1], left[len(served) :]
    return np.array(rows)


@inlined
def _add_up(codes: np.ndarray, moves: np.ndarray, exact: np.ndarray) -> tuple[int, int]:
    level = low = high = 0
    for step in range(codes.size):
        level += moves[np.uint16(codes[step])]
        exact[np.uint64(step + 1)] = level
        low, high = min(low, level), max(high, level)
    return low, high


@inlined
def _coarse(exact: np.ndarray, at: int, origin: int, shift: int) -> Any:
    return convert(view(load(exact, at, 16) - origin, np.uint64) >> shift, np.int32)


@inlined
def _sweep(highest: np.ndarray, targets: np.ndarray, doubts: np.ndarray, n_starts: int, shifts: Any) -> Any:
    """Count sure passages at four horizons, and extend the maxima to the last of them."""
    n0 = n1 = n2 = n3 = splat(np.int16(0), 16)
    for at in range(0, n_starts, 16):
        base, target = load(highest, at, 16), load(targets, at, 16)
        m0, m1 = (
            maximum(base, load(highest, at + shifts[0], 16)),
            maximum(base, load(highest, at + shifts[1], 16)),
        )
        m2, m3 = (
            maximum(base, load(highest, at + shifts[2], 16)),
            maximum(base, load(highest, at + shifts[3], 16)),
        )
        n0, n1 = n0 - convert(m0 > target, np.int16), n1 - convert(m1 > target, np.int16)
        n2, n3 = n2 - convert(m2 > target, np.int16), n3 - convert(m3 > target, np.int16)
        tied = (m0 == target) | (m1 == target) | (m2 == target) | (m3 == target)
        store(doubts, at, load(doubts, at, 16) | convert(tied, np.int16))
        store(highest, at, m3)
    return n0, n1, n2, n3


@inlined
def _first_reach(exact: np.ndarray, start: int, stop: int, target: int) -> int:
    """The first position from `start` with a level of at least `target`, or one at or after `stop`."""
    for at in range(start, stop, 16):
        found = bits(load(exact, at, 16) >= target)
        if found:
            return at + lowest_bit(found)
    return stop


@compiled
def _count_passages(
    paths: np.ndarray,
    n_steps: int,
    moves: np.ndarray,
    barrier: int,
    horizons: np.ndarray,
    passes: np.ndarray,
    piece: int,
    exact: np.ndarray,
    coarse: np.ndarray,
    counts: np.ndarray,
) -> None:
    highest, targets, doubts = borrow(coarse[0]), borrow(coarse[1]), borrow(coarse[2])
    paths, moves, exact, longest = borrow(paths), borrow(moves), borrow(exact), horizons[-1]
    for path in range(len(paths)):
        for first in range(0, n_steps + 1 - longest, piece):
            n_starts = min(piece, n_steps + 1 - longest - first)
            n_levels = n_starts + longest - 1
            low, high = _add_up(paths[path, first : first + n_levels], moves, exact)
            if high - low < barrier:
                continue
            shift = 0
            while (high - low) >> shift >= 65535:
                shift += 1
            for at in range(0, n_levels, 16):
                store(highest, at, convert(_coarse(exact, at + 1, low, shift) - 32768, np.int16))
            for at in range(0, n_starts, 16):
                target = minimum(_coarse(exact, at, low - barrier, shift) - 32768, NEVER)
                store(targets, at, convert(target, np.int16))
                store(doubts, at, splat(np.int16(0), 16))
            store(targets, n_starts, splat(np.int16(NEVER), 16))

            row, span = 0, 1
            for number in range(len(passes)):
                shifts = passes[number, 0], passes[number, 1], passes[number, 2], passes[number, 3]
                sure = _sweep(highest, targets, doubts, n_starts, shifts)
                span += shifts[3]
                for at in range((n_starts + 15) & ~15, n_levels + 1 - span, 16):
                    store(highest, at, maximum(load(highest, at, 16), load(highest, at + shifts[3], 16)))
                for served in range(passes[number, 4]):
                    counts[row, path] += total(convert(sure[served], np.int32))
                    row += 1

            for at in range(0, n_starts, 16):
                doubtful = bits(load(doubts, at, 16) < 0) & (1 << min(16, n_starts - at)) - 1
                while doubtful:
                    start = at + lowest_bit(doubtful)
                    doubtful &= doubtful - 1
                    goal, stop = exact[start] + barrier, start + longest + 1
                    passed = _first_reach(exact, start + 1, stop, goal)
                    counted = _first_reach(exact, passed, stop, low + (((goal - low) >> shift) + 1 << shift))
                    for row in range(horizons.size):
                        counts[row, path] += passed <= start + horizons[row] < counted


@compiled
def track_extremes(
    tile: np.ndarray, moves: np.ndarray, slots: np.ndarray, running: np.ndarray, marks: np.ndarray
) -> None:
    n_steps, n_paths = tile.shape
    for first in range(0, n_steps, 256):  # a few rows at a time, since each path reads down a column
        for path in range(n_paths):
            level, high, low, drawdown = (
                running[LEVEL, path],
                running[HIGH, path],
                running[LOW, path],
                running[DRAWDOWN, path],
            )
            for step in range(first, min(first + 256, n_steps)):
                level += moves[np.uint16(tile[np.uint64(step), path])]
                high, low = max(high, level), min(low, level)
                drawdown = max(drawdown, high - level)
                if slots[np.uint64(step)] >= 0:
                    marks[slots[step], path] = level
            running[LEVEL, path], running[HIGH, path], running[LOW, path], running[DRAWDOWN, path] = (
                level,
                high,
                low,
                drawdown,
            )

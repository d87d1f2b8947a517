"""First passages and extremes of the log price.

Passages are counted by sliding maxima on levels coarsened to 16 bits, sixteen starts to a vector.
Coarsening keeps order, so only a maximum *equal* to its coarse target is in doubt. Those few starts
are scanned again on the exact levels, and the counts are exact.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ...jit import compiled, inlined
from ..base import DRAWDOWN, HIGH, LEVEL, LOW
from .layout import by_path, scratch
from .simd import bits, borrow, convert, lane, load, lowest_bit, maximum, minimum, splat, store, total, view

PIECE = 8192
NEVER = 32767
"""A coarse target that no coarse level reaches."""


def count_passages(tile: np.ndarray, moves: np.ndarray, barrier: int, horizons: np.ndarray, counts: np.ndarray) -> None:
    longest = int(horizons[-1])
    piece = min(max(PIECE, 4 * longest), 1 << 18, len(tile) + 1 - longest)  # lanes count in 16 bits
    size = (piece + longest + 64) & ~31
    exact, coarse = scratch("exact", (size,), np.int64), scratch("coarse", (3, size), np.int16)
    exact[:], coarse[:] = 0, 0
    _count_passages(
        by_path(tile),
        len(tile),
        moves,
        barrier,
        horizons,
        _passes(tuple(horizons.tolist())),
        piece,
        exact,
        coarse,
        counts,
    )


@functools.lru_cache(maxsize=32)
def _passes(horizons: tuple[int, ...]) -> np.ndarray:
    """For each pass, four shifts of the maxima and the row of `counts` that each serves, or -1.

    Maxima over `span` steps, shifted, extend a horizon by up to `span` steps. Longer leaps take several.
    """
    passes, span, reach, row = [], 1, 0, 0
    while row < len(horizons):
        shifts, rows = [], []
        for _ in range(4):
            reach = min(reach + span, horizons[min(row, len(horizons) - 1)])
            shifts.append(reach - span)
            rows.append(row if horizons[row : row + 1] == (reach,) else -1)
            row += rows[-1] >= 0
        passes.append([shifts, rows])
        span = reach
    return np.array(passes)


@inlined
def _add_up(codes: np.ndarray, moves: np.ndarray, exact: np.ndarray) -> tuple[int, int]:
    """Fill in the levels, and return bounds on them, from their upper halves."""
    level = 0
    for step in range(codes.size):
        level += moves[np.uint16(codes[step])]
        exact[np.uint64(step + 1)] = level
    store(exact, codes.size + 1, splat(level, 8))
    low = high = splat(np.int32(0), 16)
    for at in range(1, codes.size + 1, 8):
        halves = view(load(exact, at, 8), np.int32)
        low, high = minimum(low, halves), maximum(high, halves)
    lowest, highest = 0, 0
    for at in range(8):
        lowest, highest = min(lowest, lane(view(low, np.int64), at)), max(highest, lane(view(high, np.int64), at))
    return lowest >> 32 << 32, highest | 0xFFFFFFFF


@inlined
def _coarse(exact: np.ndarray, at: int, origin: int, shift: int) -> Any:
    return convert(view(load(exact, at, 16) - origin, np.uint64) >> shift, np.int32)


@inlined
def _extended(highest: np.ndarray, at: int, shifts: Any) -> Any:
    m0 = maximum(load(highest, at, 16), load(highest, at + shifts[0], 16))
    m1 = maximum(m0, load(highest, at + shifts[1], 16))
    m2 = maximum(m1, load(highest, at + shifts[2], 16))
    return m0, m1, m2, maximum(m2, load(highest, at + shifts[3], 16))


@inlined
def _sweep(highest: np.ndarray, targets: np.ndarray, doubts: np.ndarray, n_starts: int, shifts: Any) -> Any:
    """Count sure passages at four horizons, and extend the maxima to the last of them."""
    n0 = n1 = n2 = n3 = splat(np.int16(0), 16)
    for at in range(0, n_starts, 16):
        (m0, m1, m2, m3), target = _extended(highest, at, shifts), load(targets, at, 16)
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
    paths, moves, exact, horizons = borrow(paths), borrow(moves), borrow(exact), borrow(horizons)
    longest = horizons[-1]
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

            span = 1
            for number in range(len(passes)):
                shifts = passes[number, 0, 0], passes[number, 0, 1], passes[number, 0, 2], passes[number, 0, 3]
                sure = _sweep(highest, targets, doubts, n_starts, shifts)
                span += shifts[3]
                for at in range((n_starts + 15) & ~15, n_levels + 1 - span, 16):
                    store(highest, at, _extended(highest, at, shifts)[3])
                for slot in range(4):
                    if passes[number, 1, slot] >= 0:
                        counts[passes[number, 1, slot], path] += total(convert(sure[slot], np.int32))

            for at in range(0, n_starts, 16):
                doubtful = bits(load(doubts, at, 16) < 0) & (1 << min(16, n_starts - at)) - 1
                while doubtful:
                    start = at + lowest_bit(doubtful)
                    doubtful &= doubtful - 1
                    goal, stop = exact[start] + barrier, start + longest + 1
                    passed = _first_reach(exact, start + 1, stop, goal)
                    counted = _first_reach(exact, passed, stop, low + (((goal - low) >> shift) + 1 << shift))
                    row = np.searchsorted(horizons, passed - start)
                    while row < horizons.size and start + horizons[row] < counted:
                        counts[row, path] += 1
                        row += 1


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

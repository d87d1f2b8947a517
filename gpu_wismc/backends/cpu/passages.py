"""First passages of the log price.

They are counted by sliding maxima on levels coarsened to 16 bits, a start to each lane. Coarsening keeps order, so
only a maximum *equal* to its coarse target is in doubt. Those few starts are settled on the exact levels.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from .layout import scratch
from .staging import (
    Array,
    Value,
    Variable,
    bits,
    kernel,
    lanes_of,
    loop,
    lowest_bit,
    maximum,
    minimum,
    reduce,
    repeat,
    set_bits,
    shuffle,
    splat,
    when,
)

PIECE = 6144
NEVER = 32767
"""A coarse target that no coarse level reaches."""
SWEEP = 4
"""Horizons that one pass over the maxima serves."""
SQUARE = 16
"""Bytes of a row that are turned at once."""


def count_passages(
    vector_bytes: int, tile: np.ndarray, moves: np.ndarray, barrier: int, horizons: np.ndarray, counts: np.ndarray
) -> None:
    longest = int(horizons[-1])
    piece = min(max(PIECE, 4 * longest), 1 << 17, len(tile) + 1 - longest)  # lanes count in 16 bits
    size = (piece + longest + 128) & ~63
    exact, coarse = scratch("exact", (size,), np.int64), scratch("coarse", (4, size), np.int16)
    # An odd number of cache lines keeps the paths' rows from sharing a set of the cache.
    paths = scratch("by path", (SQUARE, (len(tile) // 64 + 1 | 1) * 64), tile.dtype)
    passes, ranks = _schedule(tuple(horizons.tolist()))
    _count_passages(vector_bytes)(tile, moves, barrier, passes, ranks, piece, paths, exact, coarse, counts)


@functools.lru_cache(maxsize=32)
def _schedule(horizons: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """For each pass, the shifts of the maxima and the row of `counts` that each serves, or -1.

    Maxima over `span` steps, shifted, extend a horizon by up to `span` steps. Longer leaps take several. Also the
    first row of at least u steps, for each u up to one past the longest.
    """
    passes, span, reach, row = [], 1, 0, 0
    while row < len(horizons):
        shifts, rows = [], []
        for _ in range(SWEEP):
            reach = min(reach + span, horizons[min(row, len(horizons) - 1)])
            shifts.append(reach - span)
            rows.append(row if horizons[row : row + 1] == (reach,) else -1)
            row += rows[-1] >= 0
        passes.append([shifts, rows])
        span = reach
    return np.array(passes, np.int64), np.searchsorted(horizons, np.arange(horizons[-1] + 2)).astype(np.int16)


def _turn(tile: Array, first: Value, n_paths: Value, paths: Array) -> None:
    """paths[p, step] = tile[step, first + p], in squares where there are enough paths."""
    (n_steps, stride), pitch, side = tile.shape, paths.shape[1], SQUARE // tile.dtype.itemsize
    done = Variable(0)
    with when(n_paths.equals(side)):
        done.value = n_steps & -side
        for step in loop(0, done.value, side):
            rows = [tile.load((step + row) * stride + first, side) for row in range(side)]
            for _ in range(side.bit_length() - 1):
                rows = [_interleaved(rows[n // 2], rows[n // 2 + side // 2], n % 2) for n in range(side)]
            for column, codes in enumerate(rows):
                paths[column * pitch + step] = codes
    for path in loop(0, n_paths):
        for step in loop(done.value, n_steps):
            paths[path * pitch + step] = tile[step * stride + first + path]


def _interleaved(a: Value, b: Value, half: int) -> Value:
    lanes = a.raw.type.count
    return shuffle(a, b, (half * lanes // 2 + lane // 2 + lane % 2 * lanes for lane in range(lanes)))


class _Piece(NamedTuple):
    """Some consecutive starts of one path, and the levels up to the longest horizon after them."""

    n_starts: Value
    n_moves: Value
    exact: Array
    levels: Array
    """Coarse, from the level after the first move."""
    highest: Array
    targets: Array
    doubts: Array
    """Zero where a start is in doubt."""


def _add_up(piece: _Piece, codes: Array, moves: Array) -> tuple[Value, Value]:
    """Fill in the exact levels, and return bounds on them, from their upper halves."""
    level, codes = Variable(0), codes.view(f"u{codes.dtype.itemsize}")
    piece.exact[0] = 0
    whole = piece.n_moves & -8
    for start, stop, count in ((0, whole, 8), (whole, piece.n_moves, 1)):
        for at in loop(start, stop, count):
            for step in range(count):
                level.value += moves[codes[at + step]]
                piece.exact[at + step + 1] = level.value
    piece.exact[piece.n_moves + 1] = splat(level.value, lanes_of(np.int32))
    low, high = (Variable(0, np.int32, 2 * lanes_of(np.int32)) for _ in range(2))
    for at in loop(0, piece.n_moves + 1, lanes_of(np.int32)):
        halves = piece.exact.load(at, lanes_of(np.int32)).view(np.int32)
        low.value, high.value = minimum(low.value, halves), maximum(high.value, halves)
    return reduce("smin", low.value.view(np.int64)) & -1 << 32, reduce("smax", high.value.view(np.int64)) | (
        1 << 32
    ) - 1


def _coarsen(piece: _Piece, low: Value, high: Value, barrier: Value) -> None:
    lanes, shift = lanes_of(np.int16), Variable(0)
    with repeat(lambda: high - low >> shift.value + 8 >= 65535):
        shift.value += 8
    with repeat(lambda: high - low >> shift.value >= 65535):
        shift.value += 1

    def coarse(at: Value, origin: Value) -> Value:
        return ((piece.exact.load(at, lanes) - origin).view(np.uint64) >> shift.value).to(np.int32) - 32768

    for at in loop(0, piece.n_moves, lanes):
        piece.levels[at] = piece.highest[at] = coarse(at + 1, low).to(np.int16)
    for at in loop(0, piece.n_starts, lanes):
        piece.targets[at] = minimum(coarse(at, low - barrier), NEVER)
        piece.doubts[at] = splat(1, lanes, np.int16)
    # The last vector's spare lanes count nothing.
    piece.targets[piece.n_starts] = splat(NEVER, lanes, np.int16)


def _sweep(piece: _Piece, shifts: list[Value], span: Value) -> list[Value]:
    """Count the sure passages at some horizons, and extend the maxima to the last of them, which is `span`."""
    lanes = lanes_of(np.int16)
    sure = [Variable(0, np.int16, lanes) for _ in shifts]

    def extended(at: Value) -> list[Value]:
        maxima = [piece.highest.load(at)]
        for shift in shifts:
            maxima.append(maximum(maxima[-1], piece.highest.load(at + shift)))
        piece.highest[at] = maxima[-1]
        return maxima[1:]

    for at in loop(0, piece.n_starts, lanes):
        target, doubts = piece.targets.load(at), piece.doubts.load(at).view(np.uint16)
        for count, highest in zip(sure, extended(at), strict=True):
            count.value -= (highest > target).to(np.int16)
            doubts = minimum(doubts, (highest ^ target).view(np.uint16))
        piece.doubts[at] = doubts
    for at in loop(piece.n_starts + lanes - 1 & -lanes, piece.n_moves + 1 - span, lanes):
        extended(at)
    return [reduce("add", count.value.to(np.int32)) for count in sure]


def _settle(piece: _Piece, start: Value, barrier: Value, longest: Value) -> tuple[Value, Value]:
    """The steps to the true passage, and to the first that was counted as sure. Either may be longest + 1."""
    target, goal = piece.targets[start], piece.exact[start] + barrier
    passed, counted, done = Variable(longest + 1), Variable(longest + 1), Variable(0)
    with repeat(lambda: done.value + 1 < counted.value):
        levels = piece.levels.load(start + done.value, 64)
        with when(bits(levels >= target).differs(0)):
            above = bits(levels > target)
            first_above = above & 0 - above
            for lane in set_bits(bits(levels.equals(target)) & first_above - 1 | first_above):
                steps = minimum(done.value + lane + 1, longest + 1)
                with when(piece.exact[start + steps] >= goal):
                    passed.value = minimum(passed.value, steps)
            with when(above.differs(0)):
                counted.value = minimum(done.value + lowest_bit(above) + 1, longest + 1)
        done.value += 64
    return passed.value, counted.value


@kernel
def _count_passages(
    tile: Array, moves: Array, barrier: Value, passes: Array, ranks: Array, piece_starts: Value, paths: Array,
    exact: Array, coarse: Array, counts: Array,
) -> None:  # fmt: skip
    (n_steps, n_paths), longest, side = tile.shape, ranks.shape[0] - 2, SQUARE // tile.dtype.itemsize
    lanes = lanes_of(np.int16)
    for first_path in loop(0, n_paths, side):
        n_turned = minimum(n_paths - first_path, side)
        _turn(tile, first_path, n_turned, paths)
        for path in loop(0, n_turned):
            own_counts = counts + first_path + path
            for first in loop(0, n_steps + 1 - longest, piece_starts):
                n_starts = minimum(n_steps + 1 - longest - first, piece_starts)
                piece = _Piece(
                    n_starts, n_starts + longest - 1, exact, *(coarse + n * coarse.shape[1] for n in range(4))
                )
                low, high = _add_up(piece, paths + path * paths.shape[1] + first, moves)
                with when(high - low >= barrier):
                    _coarsen(piece, low, high, barrier)
                    span = Variable(1)
                    for at in loop(0, passes.shape[0] * 2 * SWEEP, 2 * SWEEP):
                        shifts = [passes[at + slot] for slot in range(SWEEP)]
                        span.value += shifts[-1]
                        for slot, sure in enumerate(_sweep(piece, shifts, span.value)):
                            with when(passes[at + SWEEP + slot] >= 0):
                                own_counts[passes[at + SWEEP + slot] * n_paths] += sure
                    for at in loop(0, n_starts, lanes):
                        for lane in set_bits(bits(piece.doubts.load(at).equals(0))):
                            with when(at + lane < n_starts):
                                passed, counted = _settle(piece, at + lane, barrier, longest)
                                for row in loop(ranks[passed], ranks[counted]):
                                    own_counts[row * n_paths] += 1

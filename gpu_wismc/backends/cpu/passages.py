"""First passages of the log price.

They are counted by sliding maxima on levels coarsened to 16 bits, a start to each lane. How far a maximum passes its
target is then saturated to a byte, which keeps its sign. Coarsening keeps order, so only a maximum *equal* to its
target is in doubt. Those few starts are settled on the exact levels.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .layout import scratch
from .schedule import NEXT_SHIFTS, NEXT_SPAN, PASS_SIZE, ROWS, SHIFTS, SWEEP, WIDEN, schedule
from .staging import (
    Array,
    Value,
    Variable,
    bits,
    byte_sum,
    kernel,
    lanes_of,
    loop,
    lowest_bit,
    maximum,
    minimum,
    narrowed,
    narrowed_from,
    reduce,
    repeat,
    saturated_difference,
    set_bits,
    splat,
    when,
)
from .turning import SQUARE, turn

PIECE = 8000
NEVER = 32767
"""A coarse target that no coarse level reaches."""
BYTE_COUNT = 255
CACHED_LEVELS = 1024


def count_passages(
    vector_bytes: int, tile: np.ndarray, moves: np.ndarray, barrier: int, horizons: np.ndarray, counts: np.ndarray
) -> None:
    longest = int(horizons[-1])
    n_starts = len(tile) + 1 - longest
    n_pieces = -(-n_starts // max(PIECE, 4 * longest))
    piece = -(-n_starts // (64 * n_pieces)) * 64
    size = (piece + longest + 256) & ~63
    # Levels are scaled up as far as they may be, so that their upper halves are fine enough to coarsen from.
    room = 61 - (max(int(moves.max()), -int(moves.min()), 1) * size).bit_length()
    moves, barrier = moves << max(room, 0), min(barrier << max(room, 0), 1 << 62)
    exact, coarse = scratch("exact", (size,), np.int64), scratch("coarse", (4, size), np.int16)
    pitch = ((len(tile) // 64 + 1) | 1) * 64  # an odd number of cache lines keeps rows from sharing a set of the cache
    paths = scratch("by path", (SQUARE, pitch), tile.dtype) if tile.shape[1] > 1 else tile.reshape(1, -1)
    plan = schedule(tuple(horizons.tolist()))
    _count_passages(vector_bytes)(tile, moves, barrier, *plan, piece, paths, exact, coarse, counts)


class _Piece(NamedTuple):
    """Some consecutive starts of one path, and the levels up to the longest horizon after them."""

    n_starts: Value
    n_moves: Value
    exact: Array
    levels: Array
    """Coarse."""
    table: Array
    targets: Array
    excess: Array
    """Vectors of bytes, in turn: by how much each maximum so far passes its target, and zero where one is in doubt."""


def _add_up(piece: _Piece, codes: Array, moves: Array) -> tuple[Value, Value]:
    """Fill in the exact levels, and return the least and the greatest of their upper halves."""
    level, codes, lanes = Variable(0), codes.view(f"u{codes.dtype.itemsize}"), lanes_of(np.int64)
    low, high = (Variable(0, np.int32, 2 * lanes) for _ in range(2))
    piece.exact[0] = 0
    for first in loop(0, piece.n_moves, CACHED_LEVELS):
        end = minimum(first + CACHED_LEVELS, piece.n_moves)
        for start, stop, count in ((first, end & -8, 8), (end & -8, end, 1)):
            for at in loop(start, stop, count):
                for step in range(count):
                    level.value += moves[codes[at + step]]
                    piece.exact[at + step + 1] = level.value
        piece.exact[end + 1] = splat(level.value, 4 * lanes)
        for at in loop(first + 1, end + 1, 4 * lanes):
            a, b, c, d = (piece.exact.load(at + part * lanes).view(np.int32) for part in range(4))
            low.value = minimum(low.value, minimum(minimum(a, b), minimum(c, d)))
            high.value = maximum(high.value, maximum(maximum(a, b), maximum(c, d)))
    return reduce("smin", low.value.view(np.int64)) >> 32, reduce("smax", high.value.view(np.int64)) >> 32


def _coarsen(piece: _Piece, low: Value, high: Value, barrier: Value) -> None:
    lanes, shift = lanes_of(np.int16), Variable(0)
    with repeat(lambda: (high - low) >> shift.value >= 65533):
        shift.value += 1
    origin = (low >> shift.value) + 32768

    def coarse(exact: Value) -> Value:
        return ((exact >> 32).to(np.int32) >> shift.value) - origin

    for at in loop(0, piece.n_moves + 1, lanes):
        exact = piece.exact.load(at, lanes)
        piece.levels[at] = piece.table[at] = narrowed_from(coarse(exact))
        with when(at < piece.n_starts, likely=True):
            piece.targets[at] = narrowed_from(coarse(exact + barrier))
    piece.targets[piece.n_starts] = splat(NEVER, 2 * lanes, np.int16)  # the spare lanes count nothing
    for at in loop(0, 2 * piece.n_starts, 2 * lanes_of(np.int8)):
        piece.excess[at] = splat(-1, 2 * lanes_of(np.int8), np.int8)


def _widen(piece: _Piece, shifts: list[Value], at: Value) -> None:
    """In place, since a pass only ever reads further on."""
    highest = piece.table.load(at)
    for shift in shifts:
        highest = maximum(highest, piece.table.load(at + shift))
    piece.table[at] = highest


def _sweep(piece: _Piece, shifts: list[Value], next_shifts: list[Value], first: Value, stop: Value) -> list[Value]:
    """Count some starts' sure passages at the next horizons, and widen the table behind them."""
    lanes = lanes_of(np.int8)
    sure = [Variable(0, np.int8, lanes) for _ in shifts]
    for at in loop(first, stop, lanes):
        halves = (at, at + lanes // 2)
        targets = [piece.targets.load(half) for half in halves]
        excess, least = piece.excess.load(2 * at), piece.excess.load(2 * at + lanes).view(np.uint8)
        for count, shift in zip(sure, shifts, strict=True):
            pairs = zip(halves, targets, strict=True)
            gaps = (saturated_difference(piece.table.load(half + shift + 1), target) for half, target in pairs)
            excess = maximum(excess, narrowed(*gaps))
            count.value -= (excess > 0).to(np.int8)
            least = minimum(least, excess.view(np.uint8))
        piece.excess[2 * at], piece.excess[2 * at + lanes] = excess, least
        for half in halves if next_shifts else ():
            _widen(piece, next_shifts, half)
    return [byte_sum(count.value) for count in sure]


def _settle(piece: _Piece, start: Value, barrier: Value, longest: Value) -> tuple[Value, Value]:
    """The steps to the true passage, and to the first that was counted as sure. Either may be longest + 1."""
    target, goal = piece.targets[start], piece.exact[start] + barrier
    passed, counted, done = Variable(longest + 1), Variable(longest + 1), Variable(0)
    with repeat(lambda: done.value + 1 < counted.value):
        levels = piece.levels.load(start + done.value + 1, 64)
        with when(bits(levels >= target).differs(0)):
            above = bits(levels > target)
            first_above = above & (0 - above)
            for lane in set_bits((bits(levels.equals(target)) & (first_above - 1)) | first_above):
                steps = minimum(done.value + lane + 1, longest + 1)
                with when(piece.exact[start + steps] >= goal):
                    passed.value = minimum(passed.value, steps)
            with when(above.differs(0)):
                counted.value = minimum(done.value + lowest_bit(above) + 1, longest + 1)
        done.value += 64
    return passed.value, counted.value


def _count_piece(piece: _Piece, barrier: Value, passes: Array, ranks: Array, counts: Array, stride: Value) -> None:
    lanes = lanes_of(np.int8)
    for at in loop(0, passes.shape[0] * PASS_SIZE, PASS_SIZE):
        shifts, next_span = [passes[at + SHIFTS + slot] for slot in range(SWEEP)], passes[at + NEXT_SPAN]
        next_shifts = [passes[at + NEXT_SHIFTS + slot] for slot in range(WIDEN - 1)]
        for widening, condition in ((next_shifts, next_span > 0), ([], next_span.equals(0))):
            with when(condition):
                for first in loop(0, piece.n_starts, BYTE_COUNT * lanes):
                    found = _sweep(piece, shifts, widening, first, minimum(first + BYTE_COUNT * lanes, piece.n_starts))
                    for slot, sure in enumerate(found):
                        with when(passes[at + ROWS + slot] >= 0):
                            counts[passes[at + ROWS + slot] * stride] += sure
        with when(next_span > 0):
            for step in loop((piece.n_starts + lanes - 1) & -lanes, piece.n_moves + 2 - next_span, lanes // 2):
                _widen(piece, next_shifts, step)
    for at in loop(0, piece.n_starts, lanes):
        for lane in set_bits(bits(piece.excess.load(2 * at + lanes).equals(0))):
            # Narrowing takes eight lanes from each vector in turn.
            start = at + (lane & 7) + ((lane >> 4) << 3) + ((lane >> 3) & 1) * (lanes // 2)
            with when(start < piece.n_starts):
                passed, counted = _settle(piece, start, barrier, ranks.shape[0] - 2)
                for row in loop(ranks[passed], ranks[counted]):
                    counts[row * stride] += 1


@kernel
def _count_passages(
    tile: Array, moves: Array, barrier: Value, passes: Array, ranks: Array, piece_starts: Value, paths: Array,
    exact: Array, coarse: Array, counts: Array,
) -> None:  # fmt: skip
    (n_steps, n_paths), longest, side = tile.shape, ranks.shape[0] - 2, SQUARE // tile.dtype.itemsize
    levels, table, targets, excess = (coarse + number * coarse.shape[1] for number in range(4))
    for first_path in loop(0, n_paths, side):
        n_turned = minimum(n_paths - first_path, side)
        with when(n_paths > 1):
            turn(tile, first_path, n_turned, paths)
        for path in loop(0, n_turned):
            for first in loop(0, n_steps + 1 - longest, piece_starts):
                n_starts = minimum(n_steps + 1 - longest - first, piece_starts)
                piece = _Piece(n_starts, n_starts + longest - 1, exact, levels, table, targets, excess.view(np.int8))
                low, high = _add_up(piece, paths + path * paths.shape[1] + first, moves)
                with when(high - low >= barrier >> 32):
                    _coarsen(piece, low, high, barrier)
                    _count_piece(piece, barrier, passes, ranks, counts + first_path + path, n_paths)

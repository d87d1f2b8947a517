"""First passages of the log price.

They are counted by sliding maxima on levels coarsened to 16 bits, a start to each lane. How far a maximum passes its
target is then saturated to a byte. Only the upper parts of the exact levels are kept, so a target may be one too low,
and a maximum that passes it by 0 or 1 is in doubt. Those few starts are settled on the upper parts, or else exactly.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .layout import scratch, side_by_side
from .levels import add_up, halves_of
from .schedule import NEXT_SHIFTS, NEXT_SPAN, PASS_SIZE, ROWS, SHIFTS, SWEEP, WIDEN, schedule
from .staging import (
    Array,
    Value,
    Variable,
    bits,
    byte_sum,
    kernel,
    lanes_of,
    local,
    loop,
    lowest_bit,
    maximum,
    minimum,
    narrowed,
    narrowed_from,
    repeat,
    saturated_difference,
    set_bits,
    splat,
    when,
)
from .turning import SQUARE

PIECE = 5000
NEVER = 32767
"""A coarse target that no coarse level reaches."""
BYTE_COUNT = 255


def count_passages(
    vector_bytes: int, tile: np.ndarray, moves: np.ndarray, barrier: int, horizons: np.ndarray, counts: np.ndarray
) -> None:
    longest, lanes, n_paths = int(horizons[-1]), vector_bytes // 4, tile.shape[1]
    n_starts, halves = len(tile) + 1 - longest, None
    if n_paths % lanes:
        wide, n_pieces = side_by_side(tile, longest - 1, longest - 1, max(lanes, SQUARE), blank=int(tile[0, 0]))
        length, found = len(wide) + 1 - longest, np.zeros((len(counts), wide.shape[1]), np.int64)
        starts = np.clip(n_starts - np.arange(wide.shape[1]) // n_paths * length, 0, length)
    else:
        wide, length, found, starts = tile, n_starts, counts, np.full(n_paths, n_starts)
    n_parts = -(-length // max(PIECE, 4 * longest))
    piece = -(-length // (64 * n_parts)) * 64
    size = (piece + longest + 256) & ~63
    # Levels are scaled up as far as they may be, so that their upper halves are fine enough to coarsen from.
    room = max(0, 61 - (max(int(moves.max()), -int(moves.min()), 1) * size).bit_length())
    moves, barrier = moves << room, min(barrier << room, 1 << 62)
    if tile.dtype == np.int8:
        halves = halves_of(moves)
    # An odd number of cache lines keeps the rows from sharing a set of the cache.
    uppers, coarse = scratch("uppers", (lanes, size + 16), np.int32), scratch("coarse", (4, size), np.int16)
    plan = schedule(tuple(horizons.tolist()))
    _count_passages(vector_bytes)(wide, starts, moves, halves, barrier, *plan, piece, uppers, coarse, found)
    if n_paths % lanes:
        counts += found[:, : n_pieces * n_paths].reshape(len(counts), n_pieces, n_paths).sum(axis=1)


class _Piece(NamedTuple):
    """Some consecutive starts of one path, and the levels up to the longest horizon after them."""

    n_starts: Value
    n_moves: Value
    move: Callable[[Value], Value]
    """The exact one of a step."""
    uppers: Array
    upper_barrier: Value
    levels: Array
    """Coarse."""
    table: Array
    targets: Array
    excess: Array
    """Vectors of bytes, in turn: by how much each maximum so far passes its target, and the least unsigned of those."""


def _coarsen(piece: _Piece, low: Value, high: Value) -> None:
    lanes, shift = lanes_of(np.int16), Variable(0)
    with repeat(lambda: (high - low) >> shift.value >= 65532):
        shift.value += 1
    origin = (low >> shift.value) + 32768
    for at in loop(0, piece.n_moves + 1, lanes):
        uppers = piece.uppers.load(at, lanes)
        piece.levels[at] = piece.table[at] = narrowed_from((uppers >> shift.value) - origin)
        piece.targets[at] = narrowed_from(((uppers + piece.upper_barrier) >> shift.value) - origin)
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
            count.value -= (excess > 1).to(np.int8)
            least = minimum(least, excess.view(np.uint8))
        piece.excess[2 * at], piece.excess[2 * at + lanes] = excess, least
        for half in halves if next_shifts else ():
            _widen(piece, next_shifts, half)
    return [byte_sum(count.value) for count in sure]


def _settle(piece: _Piece, start: Value, barrier: Value, longest: Value) -> tuple[Value, Value]:
    """The steps to the true passage, and to the first that was counted as sure. Either may be longest + 1."""
    target, goal = piece.targets[start], piece.uppers[start] + piece.upper_barrier
    passed, counted, done = Variable(longest + 1), Variable(longest + 1), Variable(0)
    rise, n_added = Variable(0), Variable(0)
    with repeat(lambda: done.value + 1 < counted.value):
        levels = piece.levels.load(start + done.value + 1, 64)
        with when(bits(levels >= target).differs(0)):
            above = bits(levels > target + 1)
            for lane in set_bits(bits(levels >= target) & ((above & (0 - above)) - 1)):
                steps = done.value + lane + 1
                with when(steps < passed.value):
                    beyond = piece.uppers[start + steps] - goal
                    with when(beyond.to(np.uint64) <= 1):
                        for step in loop(n_added.value, steps):
                            rise.value += piece.move(start + step)
                        n_added.value = steps
                    with when((beyond > 1) | ((beyond >= 0) & (rise.value >= barrier))):
                        passed.value = steps
            with when(above.differs(0)):
                counted.value = minimum(done.value + lowest_bit(above) + 1, longest + 1)
        done.value += 64
    return minimum(passed.value, counted.value), counted.value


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
        for lane in set_bits(bits(piece.excess.load(2 * at + lanes).view(np.uint8) <= 1)):
            # Narrowing takes eight lanes from each vector in turn.
            start = at + (lane & 7) + ((lane >> 4) << 3) + ((lane >> 3) & 1) * (lanes // 2)
            with when(start < piece.n_starts):
                passed, counted = _settle(piece, start, barrier, ranks.shape[0] - 2)
                for row in loop(ranks[passed], ranks[counted]):
                    counts[row * stride] += 1


@kernel
def _count_passages(
    tile: Array, starts: Array, moves: Array, halves: Array | None, barrier: Value, passes: Array, ranks: Array,
    piece_starts: Value, uppers: Array, coarse: Array, counts: Array,
) -> None:  # fmt: skip
    """Each column has its own number of `starts`."""
    (n_steps, n_paths), longest, lanes = tile.shape, ranks.shape[0] - 2, lanes_of(np.int32)
    levels, table, targets, excess = (coarse + number * coarse.shape[1] for number in range(4))
    lows, highs = local(lanes, np.int32), local(lanes, np.int32)
    for first in loop(0, n_steps + 1 - longest, piece_starts):
        for first_path in loop(0, n_paths, lanes):
            codes, n_moves = tile + first * n_paths + first_path, minimum(n_steps - first, piece_starts + longest - 1)
            shift, lows[0], highs[0] = add_up(codes, n_paths, n_moves, moves, halves, uppers)
            for lane in loop(0, lanes):
                n_starts = minimum(starts[first_path + lane] - first, piece_starts)
                low, high = lows[lane].to(np.int64), highs[lane].to(np.int64)

                def move(step: Value, own: Array = codes + lane) -> Value:
                    return moves[own[step * n_paths]]

                piece = _Piece(
                    n_starts=n_starts,
                    n_moves=n_starts + longest - 1,
                    move=move,
                    uppers=uppers + lane * uppers.shape[1],
                    upper_barrier=barrier >> shift,
                    levels=levels,
                    table=table,
                    targets=targets,
                    excess=excess.view(np.int8),
                )
                with when((n_starts > 0) & (high - low >= piece.upper_barrier)):
                    _coarsen(piece, low, high)
                    _count_piece(piece, barrier, passes, ranks, counts + first_path + lane, n_paths)

"""First passages of the log price, a path to each lane of a vector.

They are counted by sliding maxima on levels coarsened to 16 bits. How far a maximum falls short of its target is then
saturated to a byte. A negative shortfall is a sure passage. Rounding leaves one of 0 or 1 in doubt, and those few
starts are settled on the upper parts of the levels, or else exactly.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .layout import scratch, side_by_side
from .levels import UpperRange, add_up, halves_of
from .schedule import schedule
from .staging import (
    Array,
    Value,
    Variable,
    bits,
    kernel,
    lanes_of,
    local,
    loop,
    maximum,
    minimum,
    narrowed,
    narrowed_from,
    reduce,
    repeat,
    saturated_difference,
    saturated_sum,
    set_bits,
    shuffle,
    splat,
    when,
    where,
)
from .turning import SQUARE

PIECE = 4000
NEVER = 32767
"""A coarse target that no coarse level comes near."""
COARSE_RANGE = 65532
BYTE_COUNT = 255


def count_passages(
    vector_bytes: int, tile: np.ndarray, moves: np.ndarray, barrier: int, horizons: np.ndarray, counts: np.ndarray
) -> None:
    longest, lanes, n_paths = int(horizons[-1]), vector_bytes // 2, tile.shape[1]
    highest, lowest = int(moves.max()), int(moves.min())
    if highest * longest < barrier:
        return
    n_starts = len(tile) + 1 - longest
    if n_paths % lanes:
        wide, n_pieces = side_by_side(tile, longest - 1, longest - 1, max(lanes, SQUARE), blank=int(tile[0, 0]))
        length, found = len(wide) + 1 - longest, np.zeros((len(counts), wide.shape[1]), np.int64)
        starts = np.clip(n_starts - np.arange(wide.shape[1]) // n_paths * length, 0, length)
    else:
        wide, length, found, starts = tile, n_starts, counts, np.full(n_paths, n_starts)
    n_parts = -(-length // max(PIECE, 2 * longest))
    piece = -(-length // n_parts)
    plan = schedule(tuple(horizons.tolist()), earliest=-(-barrier // highest), n_starts=piece, lanes=lanes)
    # Levels are scaled up as far as they may be, so that their upper halves are fine enough to coarsen from.
    room = max(0, 61 - (max(highest, -lowest) * (piece + longest)).bit_length())
    moves, barrier = moves << room, barrier << room
    halves = halves_of(moves) if tile.dtype == np.int8 else None
    memory = (
        scratch("uppers", (piece + longest, lanes), np.int32),
        scratch("maxima", (plan.n_rows, lanes), np.int16),
        scratch("sure", (len(plan.offsets), vector_bytes), np.uint8),
    )
    _count_passages(vector_bytes)(wide, starts, moves, halves, barrier, piece, *memory, found, *plan)
    if n_paths % lanes:
        counts += found[:, : n_pieces * n_paths].reshape(len(counts), n_pieces, n_paths).sum(axis=1)


class _Schedule(NamedTuple):
    """`Schedule` explains these."""

    n_rows: Value
    spans: Array
    first_rows: Array
    extents: Array
    offsets: Array
    reaches: Array
    horizons: Array
    searched: Array


class _Piece(NamedTuple):
    """Some consecutive starts of a vector of paths, and their levels up to the longest horizon after them."""

    codes: Array
    n_paths: Value
    """The length of a row of the codes, and of the counts."""
    moves: Array
    barrier: Value
    uppers: Array
    upper_barrier: Value
    maxima: Array
    """The tables, of which the first holds the coarse levels."""
    counts: Array


def _coarsen(piece: _Piece, extent: UpperRange, n_levels: Value) -> Value:
    """Each path gets the finest scale that its range allows. Returns the rise from a level to its target, as int32."""
    lanes = lanes_of(np.int16)
    shift = Variable(0, np.int32, lanes)

    def is_too_wide() -> Value:
        return (extent.high - extent.low) >> shift.value >= COARSE_RANGE

    with repeat(lambda: bits(is_too_wide()).differs(0)):
        shift.value -= is_too_wide().to(np.int32)
    origin = (extent.low >> shift.value) + 32768
    for at in loop(0, n_levels * lanes, lanes):
        piece.maxima[at] = narrowed_from((piece.uppers.load(at, lanes) >> shift.value) - origin)
    return minimum((splat(piece.upper_barrier, lanes, np.int32) >> shift.value) + 1, 2 * NEVER)


def _slide(levels: Array, n_levels: Value, span: Value, table: Array) -> None:
    """By van Herk's method: among blocks of `span` levels, a window is the end of one and the beginning of the next."""
    lanes = lanes_of(np.int16)
    size, stop = span * lanes, (n_levels + 1 - span) * lanes
    for block in loop(0, stop, size):
        highest = Variable(levels.load(block + size - lanes))
        for back in loop(lanes, size + lanes, lanes):
            at = block + size - back
            table[at] = highest.value = maximum(highest.value, levels.load(at))
        highest.value = splat(-32768, lanes, np.int16)
        for at in loop(block + lanes, minimum(block + size, stop), lanes):
            highest.value = maximum(highest.value, levels.load(at + size - lanes))
            table[at] = maximum(table.load(at), highest.value)


def _pairs_at_once() -> int:
    """A vector of bytes holds a pair of starts. So many pairs fit in the registers."""
    return 4 if lanes_of(np.int8) == 64 else 2


def _sweep(piece: _Piece, plan: _Schedule, first: Value, targets: list[Value], sure: Array) -> list[Value]:
    """Count the sure passages of a few starts. Returns, for each pair, its least shortfall that is not negative."""
    lanes, width = lanes_of(np.int16), lanes_of(np.int8)
    shortfalls = [Variable(127, np.int8, width) for _ in targets[::2]]
    least = [Variable(255, np.uint8, width) for _ in shortfalls]
    for load in loop(0, plan.offsets.shape[0]):
        table, count = piece.maxima + first * lanes + plan.offsets[load], sure.load(load * width)
        for pair, (shortfall, nearest) in enumerate(zip(shortfalls, least, strict=True)):
            gaps = (saturated_difference(targets[row], table.load(row * lanes)) for row in (2 * pair, 2 * pair + 1))
            shortfall.value = minimum(shortfall.value, narrowed(*gaps))
            count -= (shortfall.value < 0).to(np.uint8)
            nearest.value = minimum(nearest.value, shortfall.value.view(np.uint8))
        sure[load * width] = count
    return [nearest.value for nearest in least]


def _steps_at_or_above(level: Value, maxima: Array, plan: _Schedule, load: Value, reach: Value) -> Iterator[Value]:
    """Among those after `reach` that the load covers, in order. A table with a shorter span rules most of them out."""
    lanes, stop, table = lanes_of(np.int16), plan.reaches[load] + 1, plan.searched[load]
    span = plan.spans[table]
    for first in loop(reach + 1, stop, span):
        with when(maxima[(plan.first_rows[table] + minimum(first, stop - span)) * lanes] >= level):
            for steps in loop(first, minimum(first + span, stop)):
                with when(maxima[steps * lanes] >= level):
                    yield steps


def _settle(piece: _Piece, plan: _Schedule, start: Value, lane: Value, target: Value) -> None:
    """Add the passages of one start that the sweep left in doubt."""
    lanes = lanes_of(np.int16)
    maxima, uppers = piece.maxima + start * lanes + lane, piece.uppers + start * lanes + lane
    codes, goal = piece.codes + start * piece.n_paths + lane, uppers[0] + piece.upper_barrier
    load, reach, has_passed = Variable(0), Variable(0), Variable(0)
    rise, n_added = Variable(0), Variable(0)

    def is_unsure() -> Value:
        last = plan.offsets.shape[0] - 1
        return (load.value <= last) & (maxima[plan.offsets[minimum(load.value, last)]] <= target)

    with repeat(is_unsure):
        with when(has_passed.value.equals(0) & (maxima[plan.offsets[load.value]] >= target - 1)):
            for steps in _steps_at_or_above(target - 1, maxima, plan, load.value, reach.value):
                beyond = uppers[steps * lanes] - goal
                with when(beyond.to(np.uint64) <= 1):
                    for step in loop(n_added.value, steps):
                        rise.value += piece.moves[codes[step * piece.n_paths]]
                    n_added.value = steps
                with when((beyond > 1) | ((beyond >= 0) & (rise.value >= piece.barrier))):
                    has_passed.value = 1
        with when(has_passed.value.differs(0) & (plan.horizons[load.value] >= 0)):
            piece.counts[plan.horizons[load.value] * piece.n_paths + lane] += 1
        reach.value = plan.reaches[load.value]
        load.value += 1


def _count_starts(piece: _Piece, plan: _Schedule, rise: Value, n_starts: Value, sure: Array) -> None:
    """`n_starts` and the `rise` to a target are vectors of int32."""
    lanes, width, at_once = lanes_of(np.int16), lanes_of(np.int8), 2 * _pairs_at_once()
    fewest, most = (reduce(operation, n_starts).to(np.int64) for operation in ("smin", "smax"))
    rises = [half.to(np.int16) for half in (rise >> 1, rise - (rise >> 1))]  # a whole one may not fit in int16
    targets, doubts = local(at_once * lanes, np.int16), local(at_once // 2, np.int64)
    # Narrowing takes eight lanes from each start of a pair in turn.
    bytes_of_first = [lane + lane // 8 * 8 for lane in range(lanes)]
    stretch = BYTE_COUNT // _pairs_at_once() * at_once
    for begin in loop(0, most, stretch):
        for at in loop(0, plan.horizons.shape[0] * width, width):
            sure[at] = splat(0, width, np.uint8)
        for first in loop(begin, minimum(begin + stretch, most), at_once):
            for row in range(at_once):
                level = piece.maxima.load((first + row) * lanes)
                targets[row * lanes] = saturated_sum(saturated_sum(level, rises[0]), rises[1])
            with when(first + at_once > fewest):
                for start in loop(first, first + at_once):
                    own = targets + (start - first) * lanes
                    own[0] = where(n_starts > start, own.load(0), NEVER)
            least = _sweep(piece, plan, first, [targets.load(row * lanes) for row in range(at_once)], sure)
            in_doubt: Any = 0
            for pair, nearest in enumerate(least):
                doubts[pair] = found = bits(nearest <= 1)
                in_doubt |= found
            with when(in_doubt.differs(0), likely=False):
                for number in loop(0, at_once // 2):
                    for byte in set_bits(doubts[number]):
                        offset, lane = 2 * number + ((byte >> 3) & 1), (byte & 7) + ((byte >> 4) << 3)
                        target = targets[offset * lanes + lane].to(np.int64)
                        with when(target < NEVER):
                            _settle(piece, plan, first + offset, lane, target)
        for load in loop(0, plan.horizons.shape[0]):
            with when(plan.horizons[load] >= 0):
                both, total = sure.load(load * width), piece.counts + plan.horizons[load] * piece.n_paths
                even, odd = (shuffle(both, both, (byte + skip for byte in bytes_of_first)) for skip in (0, 8))
                total[0] = total.load(0, lanes) + (even.to(np.uint16) + odd.to(np.uint16)).to(np.int64)


@kernel
def _count_passages(
    tile: Array, starts: Array, moves: Array, halves: Array | None, barrier: Value, piece_starts: Value,
    uppers: Array, maxima: Array, sure: Array, counts: Array, *arguments: Any,
) -> None:  # fmt: skip
    """Each column has its own number of `starts`."""
    (n_steps, n_paths), lanes = tile.shape, lanes_of(np.int16)
    plan = _Schedule(*arguments)
    longest = plan.extents[0]
    for first in loop(0, n_steps + 1 - longest, piece_starts):
        for first_path in loop(0, n_paths, lanes):
            codes, n_moves = tile + first * n_paths + first_path, minimum(n_steps - first, piece_starts + longest - 1)
            extent = add_up(codes, n_paths, n_moves, moves, halves, uppers)
            upper_barrier = barrier >> extent.shift
            with when(reduce("smax", extent.high - extent.low) >= upper_barrier):
                piece = _Piece(codes, n_paths, moves, barrier, uppers, upper_barrier, maxima, counts + first_path)
                rise = _coarsen(piece, extent, n_moves + 1)
                for table in loop(1, plan.spans.shape[0]):
                    n_levels = n_moves + 1 - longest + plan.extents[table]
                    _slide(maxima, n_levels, plan.spans[table], maxima + plan.first_rows[table] * lanes)
                n_starts = minimum(starts.load(first_path, lanes) - first, piece_starts).to(np.int32)
                _count_starts(piece, plan, rise, n_starts, sure)

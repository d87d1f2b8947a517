"""The log prices of some neighbouring paths, added up with a path to each lane, and stored with a row to each path."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .staging import (
    Array,
    RegisterTable,
    Value,
    Variable,
    bits,
    constant,
    lanes_of,
    loop,
    maximum,
    minimum,
    repeat,
    shuffle,
)

FEW_CODES = 8
"""So many moves can be looked up in a register."""
ROWS_AHEAD = 32
SAFE_SHIFT, FINE_SHIFT, LARGEST_UPPER = 32, 26, 1 << 29


def halves_of(moves: np.ndarray) -> np.ndarray | None:
    """The lower and the upper halves of a few moves, as two rows for a `RegisterTable`. None if they are many."""
    if moves.size > FEW_CODES:
        return None
    halves = np.zeros((2, 16), np.int32)
    halves[:, : moves.size] = moves.astype(np.int32), moves >> 32
    return halves.view(np.float32)


class _WholeLevel:
    def __init__(self, moves: Array, shift: Value) -> None:
        self.moves, self.shift, self.level = moves, shift, Variable(0, np.int64, lanes_of(np.int32))

    @property
    def upper(self) -> Value:
        return (self.level.value.view(np.uint64) >> self.shift).to(np.int32)

    def add(self, codes: Array) -> None:
        self.level.value += self.moves.gather(codes, lanes_of(np.int32))


class _LevelInHalves:
    """The lower half is kept with its top bit flipped, so that a signed comparison finds the carry."""

    def __init__(self, halves: Array) -> None:
        self.tables = [RegisterTable(halves + 16 * row, FEW_CODES) for row in range(2)]
        self.halves = [Variable(first, np.int32, lanes_of(np.int32)) for first in (-(1 << 31), 0)]

    @property
    def upper(self) -> Value:
        return self.halves[1].value

    def add(self, codes: Array) -> None:
        places = codes.load(0, lanes_of(np.int32)).to(np.int32)
        (lower, upper), moves = self.halves, [table[places].view(np.int32) for table in self.tables]
        before = lower.value
        lower.value += moves[0]
        upper.value += moves[1] - (lower.value < before).to(np.int32)


class UpperRange(NamedTuple):
    """Of the levels' upper parts."""

    shift: Value
    """The bits below them."""
    low: Value
    high: Value
    """With a lane for each path."""


def add_up(
    codes: Array, stride: Value, n_moves: Value, moves: Array, halves: Array | None, uppers: Array
) -> UpperRange:
    """uppers[path, t] = the upper part of the level after t moves. Up to three more are written, and are in the range.

    The moves are so small that no upper half can pass LARGEST_UPPER. Among many, most are far smaller, so more bits
    are kept unless that overflows.
    """
    if halves:
        return UpperRange(constant(SAFE_SHIFT), *_stored(_LevelInHalves(halves), codes, stride, n_moves, uppers))
    shift, is_done = Variable(2 * FINE_SHIFT - SAFE_SHIFT), Variable(0)
    low, high = (Variable(0, np.int32, lanes_of(np.int32)) for _ in range(2))
    with repeat(lambda: is_done.value.equals(0)):
        shift.value += SAFE_SHIFT - FINE_SHIFT
        low.value, high.value = _stored(_WholeLevel(moves, shift.value), codes, stride, n_moves, uppers)
        has_overflowed = bits((low.value < -LARGEST_UPPER) | (high.value > LARGEST_UPPER)).differs(0)
        is_done.value = ~has_overflowed | shift.value.equals(SAFE_SHIFT)
    return UpperRange(shift.value, low.value, high.value)


def _stored(
    level: _WholeLevel | _LevelInHalves, codes: Array, stride: Value, n_moves: Value, uppers: Array
) -> tuple[Value, Value]:
    lanes = lanes_of(np.int32)
    low, high = Variable(0, np.int32, lanes), Variable(0, np.int32, lanes)
    whole = n_moves & -4
    for start, stop, is_last in ((0, whole, False), (whole, n_moves + 1, True)):
        for step in loop(start, stop, 4):
            rows = []
            for row in range(4):
                rows.append(level.upper)
                low.value, high.value = minimum(low.value, rows[-1]), maximum(high.value, rows[-1])
                own = codes + (minimum(step + row, n_moves - 1) if is_last else step + row) * stride
                own.prefetch(ROWS_AHEAD * stride)
                level.add(own)
            for column, steps in enumerate(_turned(rows)):
                for first in range(0, lanes, 4):
                    uppers[(first + column) * uppers.shape[1] + step] = shuffle(steps, steps, range(first, first + 4))
    return low.value, high.value


def _turned(rows: list[Value]) -> list[Value]:
    """Each square of four rows and four lanes is transposed in its place, which needs only the quickest shuffles."""
    lanes = lanes_of(np.int32)

    def mixed(pair: list[Value], pattern: tuple[int, ...]) -> Value:
        return shuffle(
            pair[0], pair[1], (first + n % 4 + n // 4 * lanes for first in range(0, lanes, 4) for n in pattern)
        )

    early, late = (0, 4, 1, 5), (2, 6, 3, 7)
    pairs = [[mixed(rows[:2], half), mixed(rows[2:], half)] for half in (early, late)]
    return [mixed(pair, half) for pair in pairs for half in ((0, 1, 4, 5), (2, 3, 6, 7))]

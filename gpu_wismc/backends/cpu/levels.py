"""The log prices of some neighbouring paths, added up with a path to each lane of a vector of int16."""

from __future__ import annotations

from collections.abc import Sequence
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
    splat,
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
    """uppers[t, path] = the upper part of the level after t moves.

    The moves are so small that no upper half can pass LARGEST_UPPER. Among many, most are far smaller, so more bits
    are kept unless that overflows.
    """
    if halves:
        levels = [_LevelInHalves(halves) for _ in range(2)]
        return UpperRange(constant(SAFE_SHIFT), *_stored(levels, codes, stride, n_moves, uppers))
    shift, is_done = Variable(2 * FINE_SHIFT - SAFE_SHIFT), Variable(0)
    low, high = (Variable(0, np.int32, lanes_of(np.int16)) for _ in range(2))
    with repeat(lambda: is_done.value.equals(0)):
        shift.value += SAFE_SHIFT - FINE_SHIFT
        whole_levels = [_WholeLevel(moves, shift.value) for _ in range(2)]
        low.value, high.value = _stored(whole_levels, codes, stride, n_moves, uppers)
        has_overflowed = bits((low.value < -LARGEST_UPPER) | (high.value > LARGEST_UPPER)).differs(0)
        is_done.value = ~has_overflowed | shift.value.equals(SAFE_SHIFT)
    return UpperRange(shift.value, low.value, high.value)


def _stored(
    levels: Sequence[_WholeLevel | _LevelInHalves], codes: Array, stride: Value, n_moves: Value, uppers: Array
) -> tuple[Value, Value]:
    """Each of the two `levels` has half of the paths."""
    lanes, half = lanes_of(np.int16), lanes_of(np.int32)
    lows, highs = ([Variable(0, np.int32, half) for _ in levels] for _ in range(2))
    uppers[0] = splat(0, lanes, np.int32)
    for step in loop(0, n_moves):
        row = codes + step * stride
        row.prefetch(ROWS_AHEAD * stride)
        for first, level, low, high in zip((0, half), levels, lows, highs, strict=True):
            level.add(row + first)
            uppers[(step + 1) * lanes + first] = upper = level.upper
            low.value, high.value = minimum(low.value, upper), maximum(high.value, upper)
    return shuffle(lows[0].value, lows[1].value, range(lanes)), shuffle(highs[0].value, highs[1].value, range(lanes))

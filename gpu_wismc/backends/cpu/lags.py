"""Count lagged pairs of levels for the ACF, a path to each lane of a vector."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from . import fourier
from .layout import CACHE_LINE, in_whole_vectors, scratch
from .staging import (
    Array,
    Value,
    Variable,
    add_bits,
    kernel,
    lanes_of,
    loop,
    maximum,
    minimum,
    popcount,
    splat,
    when,
    where,
)

PAIR_ROWS = 240
"""Rows whose carries a byte can count, and which stay in the first-level cache."""
NANOSECONDS = 0.003
"""For a step, a lag and a pair, with AVX2."""
NO_STATE = 63
ROWS_AHEAD = 4


def count_pairs(
    vector_bytes: int, tile: np.ndarray, n_old: int, levels: np.ndarray, n_levels: int, counts: np.ndarray
) -> None:
    n_lags, n_fresh, is_signed = counts.shape[1] - 1, len(tile) - n_old, bool(levels.min() < 0)

    def by_bits(tile: np.ndarray, n_old: int, counts: np.ndarray) -> None:
        stretch = -(-(len(tile) - n_old) // 64) * 8
        planes = scratch("planes", (n_levels + is_signed, n_lags + stretch, vector_bytes), np.uint8)
        union = scratch("union", (n_lags + PAIR_ROWS, vector_bytes), np.uint8)
        own = scratch("own pairs", (n_levels, n_lags, vector_bytes), np.int16)
        _count_pairs(vector_bytes, is_signed=is_signed)(tile, n_old, levels, planes, union, own, counts)

    def by_fourier(tile: np.ndarray, n_old: int, counts: np.ndarray) -> None:
        signs = np.zeros((n_levels, NO_STATE + 1))
        signs[:, : levels.size] = np.sign(levels) * (np.abs(levels) == np.arange(1, n_levels + 1)[:, None])
        sums = fourier.lagged_sums(vector_bytes, tile, n_old, signs, n_lags)
        assert sums is not None
        counts += sums

    direct = n_fresh * n_lags * len(counts) * NANOSECONDS * (1.7 if is_signed else 1)
    if direct < fourier.nanoseconds(n_fresh, n_lags, n_levels):
        in_whole_vectors(by_bits, tile, n_old, counts, vector_bytes, NO_STATE)
    else:
        in_whole_vectors(by_fourier, tile, n_old, counts, vector_bytes // 8, NO_STATE)


def _pack(tile: Array, first: Value, n_old: Value, lead: Value, levels: Array, planes: Array) -> None:
    """Each bit of a byte holds one eighth of the fresh steps, so that a lag is a number of rows.

    There is a plane for each level and, if some are negative, a last one for the signs.
    """
    (n_steps, n_paths), (n_planes, n_rows, _), lanes = tile.shape, planes.shape, lanes_of(np.uint8)
    for row in loop(0, n_rows):
        codes = []
        for bit in range(8):
            step = n_old + bit * (n_rows - lead) + row - lead
            is_there = step.to(np.uint64) < n_steps.to(np.uint64)
            tile.prefetch((step + ROWS_AHEAD) * n_paths + first)
            codes.append(tile.load(where(is_there, step, 0) * n_paths + first) | (~is_there).to(np.int8))
        for number in loop(0, n_planes):
            planes[(number * n_rows + row) * lanes] = splat(0, lanes, np.uint8)
        for code in loop(0, levels.shape[0]):
            level = levels[code].to(np.int64)
            with when(level.differs(0)):
                found = splat(0, lanes, np.uint8)
                for bit, vector in enumerate(codes):
                    found |= vector.equals(code).to(np.uint8) & (1 << bit)
                own = planes + ((maximum(level, 0 - level) - 1) * n_rows + row) * lanes
                own[0] = own.load(0) | found
                with when(level < 0):
                    signs = planes + ((n_planes - 1) * n_rows + row) * lanes
                    signs[0] = signs.load(0) | found


def _carry_save(low: Variable, a: Value, b: Value) -> Value:
    """Add two bit planes to a third, and return the carries."""
    low.value, carries = add_bits(a, b, low.value)
    return carries


def _count(row_at: Callable[[Value], Value], n_rows: Value) -> Value:
    """The bits of the rows at these offsets. By Harley and Seal's method, one popcount serves eight rows."""
    lanes = lanes_of(np.uint8)
    ones, twos, fours, eights = (Variable(0, np.uint8, lanes) for _ in range(4))
    for at in loop(0, n_rows * lanes, 8 * lanes):

        def carries(first: int, count: int, at: Value = at) -> Value:
            if count == 1:
                return row_at(at + first * lanes)
            half = count // 2
            return _carry_save({2: ones, 4: twos, 8: fours}[count], carries(first, half), carries(first + half, half))

        eights.value += popcount(carries(0, 8))
    rest = popcount(fours.value) * 4 + popcount(twos.value) * 2 + popcount(ones.value)
    return eights.value.to(np.int16) * 8 + rest.to(np.int16)


def _lagged_sum(plane: Array, signs: Array | None, back: Value, n_rows: Value) -> Value:
    """The sum of each step times the one `back` bytes earlier. With signs, `plane` marks the steps that are zero."""
    if signs is None:
        return _count(lambda at: plane.load(at) & plane.load(at - back), n_rows)
    # One minus a product is 1 where it is zero, and otherwise 0 or 2. That is added to one bit, and carries counted.
    low = Variable(0, np.uint8, lanes_of(np.uint8))

    def carries(at: Value) -> Value:
        is_zero, is_opposite = plane.load(at) | plane.load(at - back), signs.load(at) ^ signs.load(at - back)
        carried = is_opposite ^ (is_zero & (is_opposite ^ low.value))
        low.value ^= is_zero
        return carried

    return 8 * n_rows - 2 * _count(carries, n_rows) - popcount(low.value).to(np.int16)


def _plain_sum(plane: Array, signs: Array | None, n_rows: Value) -> Value:
    total = Variable(0, np.int16, lanes_of(np.uint8))
    for at in loop(0, n_rows * lanes_of(np.uint8), lanes_of(np.uint8)):
        total.value += popcount(plane.load(at)).to(np.int16)
        if signs:
            total.value -= 2 * popcount(plane.load(at) & signs.load(at)).to(np.int16)
    return total.value


@kernel
def _count_pairs(
    tile: Array, n_old: Value, levels: Array, planes: Array, union: Array, own: Array, counts: Array, *, is_signed: bool
) -> None:
    """Pairs within the union of two levels, less each level's own, are the mixed pairs. That is the cheaper count."""
    (n_levels, n_lags, _), n_paths, n_rows, lanes = own.shape, tile.shape[1], planes.shape[1], lanes_of(np.uint8)

    def add(pair: Value, row: Value, first: Value, part: Value) -> None:
        total = counts + (pair * (n_lags + 1) + row) * n_paths + first
        total[0] = total.load(0, lanes) + part.to(counts.dtype)
        for line in range(0, lanes, CACHE_LINE // counts.dtype.itemsize):
            total.prefetch(ROWS_AHEAD * n_paths + line)

    for first in loop(0, n_paths, lanes):
        _pack(tile, first, n_old, n_lags, levels, planes)
        for row in loop(0, n_rows - n_lags, PAIR_ROWS):
            n_fresh = minimum(n_rows - n_lags - row, PAIR_ROWS)
            signs = planes + (n_levels * n_rows + row + n_lags) * lanes if is_signed else None
            for apart in loop(0, n_levels):
                for a in loop(0, n_levels - apart):
                    b = a + apart
                    plane_a, plane_b = (planes + (level * n_rows + row) * lanes for level in (a, b))
                    for at in loop(0, (n_lags + n_fresh) * lanes, lanes):
                        either = plane_a.load(at) | plane_b.load(at)
                        union[at] = ~either if is_signed else either
                    pair = ((a * (2 * n_levels + 1 - a)) >> 1) + apart
                    with when(apart.equals(0)):
                        add(pair, n_lags, first, _plain_sum(plane_a + n_lags * lanes, signs, n_fresh))
                    for lag in loop(0, n_lags):
                        found = Variable(_lagged_sum(union + n_lags * lanes, signs, lag * lanes, n_fresh))
                        own_a, own_b = (own + (level * n_lags + lag) * lanes for level in (a, b))
                        with when(apart.equals(0)):
                            own_a[0] = found.value
                        with when(apart > 0):
                            found.value -= own_a.load(0, lanes) + own_b.load(0, lanes)
                        add(pair, lag, first, found.value)

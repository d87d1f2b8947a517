"""Count lagged pairs of levels for the ACF, a path to each lane of a vector."""

from __future__ import annotations

import numpy as np

from .layout import in_whole_vectors, scratch
from .staging import Array, Value, Variable, add_bits, kernel, lanes_of, loop, minimum, popcount, splat, when, where

PAIR_ROWS = 240
"""Rows whose carries a byte can count, and which stay in the first-level cache."""


def count_pairs(
    vector_bytes: int, tile: np.ndarray, n_old: int, levels: np.ndarray, n_levels: int, counts: np.ndarray
) -> None:
    def run(tile: np.ndarray, n_old: int, counts: np.ndarray) -> None:
        n_lags, stretch = counts.shape[1], -(-(len(tile) - n_old) // 64) * 8
        planes = scratch("planes", (n_levels, n_lags + stretch, vector_bytes), np.uint8)
        union = scratch("union", (n_lags + PAIR_ROWS, vector_bytes), np.uint8)
        own = scratch("own pairs", (n_levels, n_lags, vector_bytes), np.uint16)
        _count_pairs(vector_bytes)(tile, n_old, levels, planes, union, own, counts)

    in_whole_vectors(run, tile, n_old, counts, vector_bytes, levels)


def _pack(tile: Array, first: Value, n_old: Value, lead: Value, levels: Array, planes: Array) -> None:
    """Each bit of a byte holds one eighth of the fresh steps, so that a lag is a number of rows."""
    (n_steps, n_paths), (n_levels, n_rows, _), lanes = tile.shape, planes.shape, lanes_of(np.uint8)
    for row in loop(0, n_rows):
        codes = []
        for bit in range(8):
            step = n_old + bit * (n_rows - lead) + row - lead
            is_there = step.to(np.uint64) < n_steps.to(np.uint64)
            codes.append(tile.load(where(is_there, step, 0) * n_paths + first) | (~is_there).to(np.int8))
        for level in loop(0, n_levels):
            planes[(level * n_rows + row) * lanes] = splat(0, lanes, np.uint8)
        for code in loop(0, levels.shape[0]):
            with when(levels[code] > 0):
                plane = planes + ((levels[code] - 1) * n_rows + row) * lanes
                found = plane.load(0)
                for bit, vector in enumerate(codes):
                    found |= vector.equals(code).to(np.uint8) & 1 << bit
                plane[0] = found


def _carry_save(low: Variable, a: Value, b: Value) -> Value:
    """Add two bit planes to a third, and return the carries."""
    low.value, carries = add_bits(a, b, low.value)
    return carries


def _count(plane: Array, back: Value, n_rows: Value) -> Value:
    """The rows' bits that are also set `back` bytes earlier. By Harley and Seal, one popcount serves eight rows."""
    lanes, past = lanes_of(np.uint8), plane + (0 - back)
    ones, twos, fours, eights = (Variable(0, np.uint8, lanes) for _ in range(4))
    for at in loop(0, n_rows * lanes, 8 * lanes):

        def carries(first: int, count: int, at: Value = at) -> Value:
            if count == 1:
                return plane.load(at + first * lanes) & past.load(at + first * lanes)
            half = count // 2
            return _carry_save({2: ones, 4: twos, 8: fours}[count], carries(first, half), carries(first + half, half))

        eights.value += popcount(carries(0, 8))
    rest = popcount(fours.value) * 4 + popcount(twos.value) * 2 + popcount(ones.value)
    return eights.value.to(np.uint16) * 8 + rest.to(np.uint16)


@kernel
def _count_pairs(
    tile: Array, n_old: Value, levels: Array, planes: Array, union: Array, own: Array, counts: Array
) -> None:
    """Pairs within the union of two levels, less each level's own, are the mixed pairs. That is the cheaper count."""
    (_, n_lags, n_paths), (n_levels, n_rows, _), lanes = counts.shape, planes.shape, lanes_of(np.uint8)
    for first in loop(0, n_paths, lanes):
        _pack(tile, first, n_old, n_lags, levels, planes)
        for row in loop(0, n_rows - n_lags, PAIR_ROWS):
            n_fresh = minimum(n_rows - n_lags - row, PAIR_ROWS)
            for apart in loop(0, n_levels):
                for a in loop(0, n_levels - apart):
                    b = a + apart
                    plane_a, plane_b = (planes + (level * n_rows + row) * lanes for level in (a, b))
                    for at in loop(0, (n_lags + n_fresh) * lanes, lanes):
                        union[at] = plane_a.load(at) | plane_b.load(at)
                    pair = (a * (2 * n_levels + 1 - a) >> 1) + apart
                    for lag in loop(0, n_lags):
                        found = Variable(_count(union + n_lags * lanes, lag * lanes, n_fresh))
                        own_a, own_b = (own + (level * n_lags + lag) * lanes for level in (a, b))
                        with when(apart.equals(0)):
                            own_a[0] = found.value
                        with when(apart > 0):
                            found.value -= own_a.load(0, lanes) + own_b.load(0, lanes)
                        total = counts + (pair * n_lags + lag) * n_paths + first
                        total[0] = total.load(0, lanes) + found.value.to(np.int64)

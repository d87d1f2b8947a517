"""Lagged sums for the ACF, a path to each lane of a vector."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..base import LIMB_BITS
from .layout import scratch
from .staging import (
    Array,
    Value,
    Variable,
    add_bits,
    kernel,
    lanes_of,
    local,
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
LOW_WORD = 0xFFFFFFFF
SAFE_TERMS = 256
"""Products of 28-bit values that fit in 64 bits."""
PRODUCT_LAGS, PRODUCT_STEPS = 8, 4
"""The sums and the steps that are in registers at once."""


def count_pairs(
    vector_bytes: int, tile: np.ndarray, n_old: int, levels: np.ndarray, n_levels: int, counts: np.ndarray
) -> None:
    def run(tile: np.ndarray, n_old: int, counts: np.ndarray) -> None:
        n_lags, stretch = counts.shape[1], -(-(len(tile) - n_old) // 64) * 8
        planes = scratch("planes", (n_levels, n_lags + stretch, vector_bytes), np.uint8)
        union = scratch("union", (n_lags + PAIR_ROWS, vector_bytes), np.uint8)
        own = scratch("own pairs", (n_levels, n_lags, vector_bytes), np.uint16)
        _count_pairs(vector_bytes)(tile, n_old, levels, planes, union, own, counts)

    _in_whole_vectors(run, tile, n_old, counts, vector_bytes, levels)


def sum_products(vector_bytes: int, tile: np.ndarray, n_old: int, values: np.ndarray, sums: np.ndarray) -> None:
    def run(tile: np.ndarray, n_old: int, sums: np.ndarray) -> None:
        lead = sums.shape[1] + PRODUCT_LAGS
        x = scratch("values", (lead + len(tile) + PRODUCT_STEPS, vector_bytes // 8), np.uint64)
        x[:lead] = x[-PRODUCT_STEPS:] = 0
        _sum_products(vector_bytes)(tile, n_old, values, x, lead, sums)

    _in_whole_vectors(run, tile, n_old, sums, vector_bytes // 8, values)


def _in_whole_vectors(
    run: Callable[..., None], tile: np.ndarray, n_old: int, sums: np.ndarray, lanes: int, table: np.ndarray
) -> None:
    """Fill every lane. A few paths are cut into pieces of time, which then lie side by side."""
    (n_steps, n_paths), history = tile.shape, sums.shape[1]
    if n_paths % lanes == 0:
        run(tile, n_old, sums)
        return
    n_pieces = max(1, lanes // n_paths)
    length, used = -(-(n_steps - n_old) // n_pieces), n_pieces * n_paths
    wide = scratch("wide", (history + length, used + -used % lanes), tile.dtype)
    wide[...] = table.argmin()  # a code that adds nothing
    for piece in range(n_pieces):
        first = n_old + piece * length - history
        rows = tile[max(first, 0) : first + history + length]
        wide[max(-first, 0) :][: len(rows), piece * n_paths : (piece + 1) * n_paths] = rows
    parts = np.zeros((*sums.shape[:2], wide.shape[1]), np.int64)
    run(wide, history, parts)
    sums += parts[..., :used].reshape(*sums.shape[:2], n_pieces, n_paths).sum(axis=2)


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


@kernel
def _sum_products(tile: Array, n_old: Value, values: Array, x: Array, lead: Value, sums: Array) -> None:
    (n_steps, n_paths), n_lags, lanes = tile.shape, sums.shape[1] - 1, lanes_of(np.uint64)
    parts, x = local(PRODUCT_LAGS * lanes, np.uint64), x + lead * lanes

    def add(row: Value, first: Value, part: Value) -> None:
        for limb, share in enumerate((part & (1 << LIMB_BITS) - 1, part >> LIMB_BITS)):
            total = sums + (limb * (n_lags + 1) + row) * n_paths + first
            total[0] = total.load(0) + share.view(np.int64)

    def word(at: Value) -> Value:
        return x.load(at) & LOW_WORD  # the mask changes nothing, but lets LLVM use the 32 x 32 -> 64 bit multiply

    for first in loop(0, n_paths, lanes):
        looked_up = Variable(maximum(n_old - n_lags, 0))
        for start in loop(n_old, n_steps, SAFE_TERMS):
            stop, plain = minimum(start + SAFE_TERMS, n_steps), Variable(0, np.uint64, lanes)
            for step in loop(looked_up.value, stop):
                x[step * lanes] = values.gather(tile + step * n_paths + first, lanes).view(np.uint32)
            looked_up.value = stop
            for at in loop(start * lanes, stop * lanes, lanes):
                plain.value += x.load(at)
            add(n_lags, first, plain.value)
            for first_lag in loop(0, n_lags, PRODUCT_LAGS):
                totals = [Variable(0, np.uint64, lanes) for _ in range(PRODUCT_LAGS)]
                for at in loop(start * lanes, stop * lanes, PRODUCT_STEPS * lanes):
                    now = [word(at + step * lanes) for step in range(PRODUCT_STEPS)]
                    for earlier in range(1 - PRODUCT_STEPS, PRODUCT_LAGS):  # each load serves several steps
                        past = word(at - (first_lag + earlier) * lanes)
                        for ahead in range(max(0, -earlier), min(PRODUCT_STEPS, PRODUCT_LAGS - earlier)):
                            totals[earlier + ahead].value += now[ahead] * past
                for number, total in enumerate(totals):
                    parts[number * lanes] = total.value
                for lag in loop(0, minimum(n_lags - first_lag, PRODUCT_LAGS)):
                    add(first_lag + lag, first, parts.load(lag * lanes))

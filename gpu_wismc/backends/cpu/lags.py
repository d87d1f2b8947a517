"""Lagged sums for the ACF, a path to each lane of a vector."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ...jit import compiled, inlined
from ..base import LIMB_BITS
from .layout import scratch
from .simd import borrow, convert, gather, load, popcount, splat, store, where

PAIR_LANES, PRODUCT_LANES = 32, 4
PAIR_ROWS = 240
"""Rows whose carries a byte can count, and which stay in the first-level cache."""
LOW_WORD = 0xFFFFFFFF
SAFE_TERMS = 128
"""Products of 28-bit values that fit in 63 bits."""


def count_pairs(tile: np.ndarray, n_old: int, levels: np.ndarray, n_levels: int, counts: np.ndarray) -> None:
    def run(tile: np.ndarray, n_old: int, counts: np.ndarray) -> None:
        stretch = -(-(len(tile) - n_old) // 64) * 8
        planes = scratch("planes", (n_levels, counts.shape[1] + stretch, PAIR_LANES), np.uint8)
        _count_pairs(tile, n_old, levels, planes, scratch("rows", (8, PAIR_LANES), np.int8), counts)

    _in_whole_vectors(run, tile, n_old, counts, PAIR_LANES, levels)


def sum_products(tile: np.ndarray, n_old: int, values: np.ndarray, sums: np.ndarray) -> None:
    def run(tile: np.ndarray, n_old: int, sums: np.ndarray) -> None:
        x = scratch("values", (len(tile) + sums.shape[1] + 8, PRODUCT_LANES), np.int64)
        x[: -len(tile)] = 0
        _sum_products(tile, n_old, values, x, sums)

    _in_whole_vectors(run, tile, n_old, sums, PRODUCT_LANES, values)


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
    blank = table.argmin()  # a code that adds nothing
    wide = np.full((history + length, used + -used % lanes), blank, tile.dtype)
    for piece in range(n_pieces):
        first = n_old + piece * length - history
        rows = tile[max(first, 0) : first + history + length]
        wide[max(-first, 0) :][: len(rows), piece * n_paths : (piece + 1) * n_paths] = rows
    parts = np.zeros((*sums.shape[:2], wide.shape[1]), np.int64)
    run(wide, history, parts)
    sums += parts[..., :used].reshape(*sums.shape[:2], n_pieces, n_paths).sum(axis=2)


@inlined
def _carry_save(low: Any, a: Any, b: Any) -> Any:
    """Add three bit planes: returns the carries and the new low bits."""
    either = low ^ a
    return low & a | either & b, either ^ b


@inlined
def _hits(planes: np.ndarray, a: int, b: int, back: int, mixed: bool) -> Any:
    found = load(planes, a, 32) & load(planes, b - back, 32)
    return found | load(planes, b, 32) & load(planes, a - back, 32) if mixed else found


@inlined
def _add_four_rows(ones: Any, twos: Any, planes: np.ndarray, a: int, b: int, back: int, mixed: bool) -> Any:
    first, ones = _carry_save(ones, _hits(planes, a, b, back, mixed), _hits(planes, a + 32, b + 32, back, mixed))
    a, b = a + 64, b + 64
    second, ones = _carry_save(ones, _hits(planes, a, b, back, mixed), _hits(planes, a + 32, b + 32, back, mixed))
    carries, twos = _carry_save(twos, first, second)
    return carries, ones, twos


@inlined
def _count(planes: np.ndarray, a: int, b: int, back: int, n_rows: int, mixed: bool) -> Any:
    """Harley-Seal counting: one popcount, which AVX2 lacks, serves eight rows."""
    ones = twos = fours = eights = splat(np.uint8(0), 32)
    for at in range(0, 32 * n_rows, 256):
        first, ones, twos = _add_four_rows(ones, twos, planes, a + at, b + at, back, mixed)
        second, ones, twos = _add_four_rows(ones, twos, planes, a + at + 128, b + at + 128, back, mixed)
        carries, fours = _carry_save(fours, first, second)
        eights = eights + popcount(carries)
    rest = (popcount(fours) << 2) + (popcount(twos) << 1) + popcount(ones)
    return convert((convert(eights, np.uint16) << 3) + convert(rest, np.uint16), np.int64)


@inlined
def _pack(
    tile: np.ndarray, first: int, n_old: int, lead: int, levels: np.ndarray, planes: np.ndarray, rows: np.ndarray
) -> None:
    """Each bit of a byte holds one eighth of the fresh steps, so that a lag is a number of rows."""
    stretch, stride = planes.shape[1] - lead, planes.shape[1] * 32
    for row in range(planes.shape[1]):
        for bit in range(8):
            step = n_old + bit * stretch + row - lead
            is_there = 0 <= step < len(tile)
            store(rows, 32 * bit, load(tile, step * tile.shape[1] + first, 32) if is_there else splat(np.int8(-1), 32))
        for level in range(len(planes)):
            store(planes, level * stride + 32 * row, splat(np.uint8(0), 32))
        for code in range(levels.size):
            if levels[code]:
                at = (levels[code] - 1) * stride + 32 * row
                found = load(planes, at, 32)
                for bit in range(8):
                    found = found | where(load(rows, 32 * bit, 32) == code, splat(np.uint8(1 << bit), 32), 0)
                store(planes, at, found)


@compiled
def _count_pairs(
    tile: np.ndarray, n_old: int, levels: np.ndarray, planes: np.ndarray, rows: np.ndarray, counts: np.ndarray
) -> None:
    tile, levels, planes, rows = borrow(tile), borrow(levels), borrow(planes), borrow(rows)
    n_lags, n_paths, stride = counts.shape[1], tile.shape[1], planes.shape[1] * 32
    for first in range(0, n_paths, 32):
        _pack(tile, first, n_old, n_lags, levels, planes, rows)
        for row in range(n_lags, planes.shape[1], PAIR_ROWS):
            n_rows, at = min(PAIR_ROWS, planes.shape[1] - row), first
            for a in range(32 * row, planes.size, stride):
                for b in range(a, planes.size, stride):
                    for back in range(0, 32 * n_lags, 32):
                        # Two calls, so that each is compiled for its own case.
                        found = (
                            _count(planes, a, a, back, n_rows, False)
                            if a == b
                            else _count(planes, a, b, back, n_rows, True)
                        )
                        store(counts, at, load(counts, at, 32) + found)
                        at += n_paths


@inlined
def _four_products(sums: Any, now: Any, x: np.ndarray, at: int) -> Any:
    # The masks change nothing, but let LLVM use the 32 x 32 -> 64 bit multiply.
    return (
        sums[0] + now * (load(x, at, 4) & LOW_WORD),
        sums[1] + now * (load(x, at - 4, 4) & LOW_WORD),
        sums[2] + now * (load(x, at - 8, 4) & LOW_WORD),
        sums[3] + now * (load(x, at - 12, 4) & LOW_WORD),
    )


@inlined
def _add_limbs(sums: np.ndarray, row: int, first: int, part: Any) -> None:
    low, high = row * sums.shape[2] + first, (row + sums.shape[1]) * sums.shape[2] + first
    store(sums, low, load(sums, low, 4) + (part & (1 << LIMB_BITS) - 1))
    store(sums, high, load(sums, high, 4) + (part >> LIMB_BITS))


@compiled
def _sum_products(tile: np.ndarray, n_old: int, values: np.ndarray, x: np.ndarray, sums: np.ndarray) -> None:
    n_steps, n_paths = tile.shape
    n_lags, lead = sums.shape[1] - 1, len(x) - n_steps
    sums, x, zero = borrow(sums), borrow(x), splat(np.int64(0), 4)
    for first in range(0, n_paths, 4):
        looked_up = max(0, n_old - n_lags)
        for start in range(lead + n_old, lead + n_steps, SAFE_TERMS):
            stop, plain = min(start + SAFE_TERMS, lead + n_steps), zero
            for step in range(looked_up, stop - lead):
                codes = load(tile, step * n_paths + first, 4)
                store(x, 4 * (lead + step), convert(gather(values, codes), np.int64))
            looked_up = stop - lead
            for at in range(4 * start, 4 * stop, 4):
                plain = plain + load(x, at, 4)
            _add_limbs(sums, n_lags, first, plain)
            for lag in range(0, n_lags, 8):
                near = far = (zero, zero, zero, zero)
                for at in range(4 * start, 4 * stop, 4):
                    now = load(x, at, 4) & LOW_WORD
                    near = _four_products(near, now, x, at - 4 * lag)
                    far = _four_products(far, now, x, at - 4 * lag - 16)
                parts = near + far
                for offset in range(min(8, n_lags - lag)):
                    _add_limbs(sums, lag + offset, first, parts[offset])

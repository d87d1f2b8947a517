"""Lagged sums for the ACF, four paths to a vector."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...jit import compiled, inlined
from ..base import LIMB_BITS
from .layout import aligned, by_path
from .simd import bits, borrow, load, popcount, splat, store, view

LOW_WORD = 0xFFFFFFFF
SAFE_TERMS = 128
"""Products of 28-bit values that fit in 63 bits."""


@inlined
def _add_lanes(target: np.ndarray, row: int, first: int, vector: Any, spill: np.ndarray) -> None:
    """Add four lanes to the paths from `first` on, in one row of the last axis, where those paths exist."""
    n_paths = target.shape[2]
    at = row * n_paths + first
    if first + 4 <= n_paths:
        store(target, at, load(target, at, 4) + vector)
    else:
        store(spill, 0, vector)
        for lane in range(n_paths - first):
            store(target, at + lane, load(target, at + lane, 1) + spill[lane])


@inlined
def _carry_save(low: Any, a: Any, b: Any) -> Any:
    """Add three bit planes: returns the carries and the new low bits."""
    either = low ^ a
    return low & a | either & b, either ^ b


@inlined
def _hits(now: np.ndarray, then: np.ndarray, a: int, b: int, shift: int, mixed: bool) -> Any:
    found = load(now, a, 4) & load(then, b - shift, 4)
    return found | load(now, b, 4) & load(then, a - shift, 4) if mixed else found


@inlined
def _count(now: np.ndarray, then: np.ndarray, a: int, b: int, shift: int, size: int, mixed: bool) -> Any:
    """Harley-Seal counting: one popcount, which AVX2 lacks, serves four words."""
    ones = twos = fours = splat(np.int64(0), 4)
    for at in range(0, size, 16):
        i, j = a + at, b + at
        first, ones = _carry_save(
            ones, _hits(now, then, i, j, shift, mixed), _hits(now, then, i + 4, j + 4, shift, mixed)
        )
        second, ones = _carry_save(
            ones, _hits(now, then, i + 8, j + 8, shift, mixed), _hits(now, then, i + 12, j + 12, shift, mixed)
        )
        carries, twos = _carry_save(twos, first, second)
        fours = fours + popcount(carries)
    return (fours << 2) + (popcount(twos) << 1) + popcount(ones)


def count_pairs(tile: np.ndarray, n_old: int, levels: np.ndarray, n_levels: int, counts: np.ndarray) -> None:
    # A plane is (words, 4 paths), with a bit for each step. It starts with enough empty words for the
    # longest lag, and its fresh words come in fours.
    lead, first_word = counts.shape[1] // 64 + 2, n_old // 64
    n_fresh = ((len(tile) + 63) // 64 - first_word + 3) & ~3
    work = aligned((3, n_levels, lead + first_word + n_fresh, 4), np.int64)
    work[...] = 0
    _count_pairs(by_path(tile), len(tile), n_old, lead, levels, work, np.zeros(4, np.int64), counts)


@compiled
def _count_pairs(
    paths: np.ndarray,
    n_steps: int,
    n_old: int,
    lead: int,
    levels: np.ndarray,
    work: np.ndarray,
    spill: np.ndarray,
    counts: np.ndarray,
) -> None:
    planes, now, then = borrow(work[0]), borrow(work[1]), borrow(work[2])
    paths, spill, counts = borrow(paths), borrow(spill), borrow(counts)
    n_lags, n_levels = min(counts.shape[1], n_steps), len(planes)
    stride, fresh_at = planes.shape[1] * 4, (lead + n_old // 64) * 4
    size = stride - fresh_at
    for first in range(0, len(paths), 4):
        for lane in range(min(4, len(paths) - first)):
            for word in range((n_steps + 63) // 64):
                at = (first + lane) * paths.shape[1] + word * 64
                early, late = load(paths, at, 32), load(paths, at + 32, 32)
                valid = -1 if n_steps - word * 64 >= 64 else (1 << n_steps - word * 64) - 1
                for level in range(n_levels):
                    planes[level, lead + word, lane] = 0
                for code in range(levels.size):
                    if levels[code]:
                        found = bits(early == code) | bits(late == code) << 32
                        planes[levels[code] - 1, lead + word, lane] |= found & valid
        for level in range(n_levels):
            start = level * stride + fresh_at
            for at in range(start, start + size, 4):
                store(now, at, load(planes, at, 4) & (-1 << n_old % 64 if at == start else -1))
        for delay in range(min(64, n_lags)):
            _delay(planes, then, delay, fresh_at - 4 * (lead - 2))
            for lag in range(delay, n_lags, 64):
                row, shift = lag, lag // 64 * 4
                for a in range(n_levels):
                    at = a * stride + fresh_at
                    _add_lanes(counts, row, first, _count(now, then, at, at, shift, size, False), spill)
                    row += counts.shape[1]
                    for b in range(1, n_levels - a):
                        mixed = _count(now, then, at, at + b * stride, shift, size, True)
                        _add_lanes(counts, row, first, mixed, spill)
                        row += counts.shape[1]


@inlined
def _delay(planes: np.ndarray, then: np.ndarray, delay: int, start: int) -> None:
    stride = planes.shape[1] * 4
    for base in range(0, planes.size, stride):
        for at in range(base + start, base + stride, 4):
            earlier = view(load(planes, at - 4, 4), np.uint64) >> 1 >> 63 - delay
            store(then, at, load(planes, at, 4) << delay | view(earlier, np.int64))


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
def _add_limbs(sums: np.ndarray, row: int, first: int, part: Any, spill: np.ndarray) -> None:
    _add_lanes(sums, row, first, part & (1 << LIMB_BITS) - 1, spill)
    _add_lanes(sums, row + sums.shape[1], first, part >> LIMB_BITS, spill)


def sum_products(tile: np.ndarray, n_old: int, values: np.ndarray, sums: np.ndarray) -> None:
    x = aligned((len(tile) + sums.shape[1] + 8, 4), np.int64)
    x[...] = 0
    _sum_products(tile, n_old, values, x, np.zeros(4, np.int64), sums)


@compiled
def _sum_products(
    tile: np.ndarray, n_old: int, values: np.ndarray, x: np.ndarray, spill: np.ndarray, sums: np.ndarray
) -> None:
    n_steps, n_paths = tile.shape
    n_lags, lead = sums.shape[1] - 1, len(x) - n_steps
    sums, x, spill, zero = borrow(sums), borrow(x), borrow(spill), splat(np.int64(0), 4)
    for first in range(0, n_paths, 4):
        for step in range(max(0, n_old - n_lags), n_steps):
            for lane in range(min(4, n_paths - first)):
                x[np.uint64(lead + step), lane] = values[
                    np.uint16(tile[np.uint64(step), np.uint64(first + lane)])
                ]
        for start in range(lead + n_old, lead + n_steps, SAFE_TERMS):
            stop = min(start + SAFE_TERMS, lead + n_steps)
            plain = zero
            for at in range(4 * start, 4 * stop, 4):
                plain = plain + load(x, at, 4)
            _add_limbs(sums, n_lags, first, plain, spill)
            for lag in range(0, n_lags, 8):
                near = far = (zero, zero, zero, zero)
                for at in range(4 * start, 4 * stop, 4):
                    now = load(x, at, 4) & LOW_WORD
                    near = _four_products(near, now, x, at - 4 * lag)
                    far = _four_products(far, now, x, at - 4 * lag - 16)
                parts = near + far
                for offset in range(min(8, n_lags - lag)):
                    _add_limbs(sums, lag + offset, first, parts[offset], spill)

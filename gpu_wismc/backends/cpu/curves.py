"""Finish and summarise curves. Inner loops run along the paths, where LLVM vectorises them."""

from __future__ import annotations

import numpy as np

from ...jit import compiled, inlined
from ..base import CONSTANT, LIMB_BITS, N_BINS, UNIT_BITS, Centring

MAGNITUDE = 0x7FFFFFFFFFFFFFFF
INFINITE = 0x7FF0000000000000


@inlined
def _weighted(sums: np.ndarray, row: int, weights: np.ndarray, out: np.ndarray) -> None:
    """A row of the sums, from counts of pairs of levels or, where there are no weights, from two limbs."""
    if weights.size == 0:
        for path in range(out.size):
            low = sums[0, row, path]
            out[path] = (sums[1, row, path] + (low >> LIMB_BITS)) * float(1 << LIMB_BITS) + (low & (1 << LIMB_BITS) - 1)
        return
    for path in range(out.size):
        out[path] = 0.0
    for pair in range(weights.size):
        weight = weights[pair]
        for path in range(out.size):
            out[path] += sums[pair, row, path] * weight


@compiled
def finish_acf(sums: np.ndarray, head: np.ndarray, tail: np.ndarray, centring: Centring, curves: np.ndarray) -> None:
    (max_lag, n_paths), values = curves.shape, centring.values
    total, mean, variation, ends = np.empty(n_paths), np.empty(n_paths), np.empty(n_paths), np.empty(n_paths)
    _weighted(sums, 0 if centring.pair_heights.size else max_lag + 1, centring.pair_heights, total)
    _weighted(sums, 0, centring.pair_products, variation)
    for path in range(n_paths):
        squares, mean[path], ends[path] = variation[path], total[path] / centring.n_steps, 0.0
        spread = squares - mean[path] * total[path]
        variation[path] = np.nan if spread <= CONSTANT * squares else spread
    for row in range(max_lag):
        first, last, curve = head[row], tail[max_lag - 1 - row], curves[row]
        for path in range(n_paths):
            ends[path] += values[np.uint16(first[path])] + values[np.uint16(last[path])] - mean[path]
        _weighted(sums, row + 1, centring.pair_products, curve)
        for path in range(n_paths):
            curve[path] = ((ends[path] - total[path]) * mean[path] + curve[path]) / variation[path]


@compiled
def bound_curves(bits: np.ndarray, finite: np.ndarray, bounds: np.ndarray) -> None:
    """On the floats' bits, turned to sort as the floats do: LLVM will not vectorise a minimum of floats."""
    n_points, n_paths = bits.shape
    for path in range(n_paths):
        finite[path] = 1
    for point in range(n_points):
        for path in range(n_paths):
            finite[path] &= (bits[point, path] & INFINITE) != INFINITE
    for point in range(n_points):
        low, high = INFINITE, ~INFINITE
        for path in range(n_paths):
            value = _in_order(bits[point, path])
            low, high = min(low, value if finite[path] else INFINITE), max(high, value if finite[path] else ~INFINITE)
        bounds[0, 0, point], bounds[1, 0, point] = _in_order(low), _in_order(high)


@inlined
def _in_order(bits: int) -> int:
    return bits ^ (bits >> 63 & MAGNITUDE)


@compiled
def bin_curves(
    bits: np.ndarray, finite: np.ndarray, exponents: np.ndarray, rings: np.ndarray, sums: np.ndarray
) -> None:
    for point in range(len(bits)):
        row, ring, limbs, bin_place = bits[point], rings[point], sums[point], exponents[point] + UNIT_BITS
        for path in range(row.size):
            if not finite[path]:
                continue
            # value = digits * 2**(place - UNIT_BITS)
            magnitude, sign = row[path] & MAGNITUDE, row[path] >> 63
            place = max(magnitude >> 52, 1) - 1
            digits = ((magnitude - (place << 52)) ^ sign) - sign
            ring[digits >> min(bin_place - place, 63) & N_BINS - 1] += 1
            limb, upper = place >> 5, digits >> 32 - (place & 31)
            limbs[np.uint64(limb)] += digits << (place & 31) & 0xFFFFFFFF
            limbs[np.uint64(limb + 1)] += upper & 0xFFFFFFFF
            limbs[np.uint64(limb + 2)] += upper >> 32

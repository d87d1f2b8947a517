"""Finish and summarise curves, a path to each lane of a vector."""

from __future__ import annotations

import numpy as np

from ...support.portable import LN2_HIGH, LN2_LOW, exp_remainder
from ..base import CONSTANT, LIMB_BITS, N_BINS, SUM_LIMBS, TIE, UNIT_BITS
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
    popcount,
    reduce,
    set_bits,
    splat,
    strips,
    when,
    where,
)

MAGNITUDE = 0x7FFFFFFFFFFFFFFF
PIVOT = np.float64(1.5 * 2.0**52)
LOW_WORD = 0xFFFFFFFF
SAFE_TERMS = 4096
"""Parts of 50 bits that fit in 63."""
PATHS = 256
"""Paths whose running figures are kept on the stack, while the rows go by."""


def as_integer(values: Value) -> Value:
    """The nearest, for values within 2**51 of zero."""
    return (values + PIVOT).view(np.int64) - int(PIVOT.view(np.int64))


def _as_float(counts: Value) -> Value:
    """Exact for counts within 2**51 of zero. AVX2 has no instruction to convert 64 bits."""
    if counts.dtype.itemsize < 8:
        return counts.to(np.float64)
    return (counts + int(PIVOT.view(np.int64))).view(np.float64) - PIVOT


@kernel
def finish_acf(
    sums: Array, head: Array, tail: Array, values: Array, pair_products: Array, pair_heights: Array, n_steps: Value,
    curves: Array, *, has_pairs: bool,
) -> None:  # fmt: skip
    (max_lag, n_paths), layer = curves.shape, sums.shape[1] * sums.shape[2]
    totals, means, variations, all_ends = (local(PATHS, np.float64) for _ in range(4))

    def weighted(at: Value, lanes: int, weights: Array) -> Value:
        if not has_pairs:
            low = sums.load(at, lanes)
            carried = sums.load(layer + at, lanes) + (low >> LIMB_BITS)
            return carried.to(np.float64) * float(1 << LIMB_BITS) + _as_float(low & ((1 << LIMB_BITS) - 1))
        total = Variable(0, np.float64, lanes)
        for pair in loop(0, weights.shape[0]):
            total.value += _as_float(sums.load(pair * layer + at, lanes)) * weights[pair]
        return total.value

    for first in loop(0, n_paths, PATHS):
        width = minimum(n_paths - first, PATHS)
        for at, lanes in strips(width, lanes_of(np.float64)):
            squares = weighted(first + at, lanes, pair_products)
            totals[at] = total = weighted(first + at + (max_lag + 1) * n_paths, lanes, pair_heights)
            means[at] = mean = total / n_steps
            variation = squares - mean * total
            variations[at] = where(variation <= squares * CONSTANT, np.nan, variation)
            all_ends[at] = splat(0, lanes, np.float64)
        for row in loop(0, max_lag):
            here, mirrored = row * n_paths + first, (max_lag - 1 - row) * n_paths + first
            for at, lanes in strips(width, 4 * lanes_of(np.float64)):
                mean = means.load(at, lanes)
                partnerless = values.gather(head + here + at, lanes) + values.gather(tail + mirrored + at, lanes)
                all_ends[at] = ends = all_ends.load(at, lanes) + (partnerless - mean)
                products = weighted(here + n_paths + at, lanes, pair_products)
                curves[here + at] = ((ends - totals.load(at, lanes)) * mean + products) / variations.load(at, lanes)


def _power_of_two(exponent: Value) -> Value:
    return ((exponent + 1023) << 52).view(np.float64)


@kernel
def finish_returns(logs: Array, returns: Array) -> None:
    for at, lanes in strips(logs.shape[0], 2 * lanes_of(np.float64)):
        x = minimum(maximum(logs.load(at, lanes), -40), 710)
        quotient = x / LN2_HIGH
        doublings, whole = (quotient + PIVOT) - PIVOT, as_integer(quotient)
        high, low = x - doublings * LN2_HIGH, doublings * LN2_LOW
        rest = high - low
        growth = rest - exp_remainder(rest, (high - rest) - low)
        reduced = (1 - _power_of_two(0 - minimum(whole, 1000))) + growth
        returns[at] = reduced * _power_of_two(whole - 1) * 2


@kernel
def finish_tails(returns: Array, ranks: Array, growth: Value, realised: Array, figures: Array) -> None:
    (n_rows, n_paths), n_ranks = returns.shape, ranks.shape[0]
    for number in loop(0, n_rows):
        row, out = returns + number * n_paths, figures + number * figures.shape[1]
        total, done = Variable(0, np.float64), Variable(0)
        for place in loop(0, n_ranks):
            for at in loop(done.value, ranks[place] + 1):
                total.value += row[at]
            out[2 * place + 2], out[2 * place + 3], done.value = row[ranks[place]], total.value, ranks[place] + 1
        for at in loop(done.value, n_paths):
            total.value += row[at]
        out[0] = factor = where(growth.equals(0), 1.0, growth / (1 + total.value / n_paths.to(np.float64)))
        own, below = (1 + realised[number]) / factor - 1, Variable(0)
        for at, lanes in strips(n_paths, 4 * lanes_of(np.float64)):
            for margin in (-TIE, TIE):
                below.value += popcount(bits(row.load(at, lanes) < own + margin))
        out[1] = below.value.to(np.float64) / 2


def _in_order(raw: Value) -> Value:
    """Between a float's bits and an integer that sorts as the float does, either way."""
    return raw ^ ((raw >> 63) & MAGNITUDE)


@kernel
def bound_curves(curves: Array, finite: Array, bounds: Array) -> None:
    (n_points, n_paths), most = curves.shape, 2 * lanes_of(np.float64)
    for at, lanes in strips(n_paths, most):
        finite[at] = splat(1, lanes, np.int8)
    for point in loop(0, n_points):
        for at, lanes in strips(n_paths, most):
            values = curves.load(point * n_paths + at, lanes)
            for lane in set_bits(bits(~(values - values).equals(0))):
                finite[at + lane] = 0
    for point in loop(0, n_points):
        lows, highs = ({lanes: Variable(end, np.float64, lanes) for lanes in (most, 1)} for end in (np.inf, -np.inf))
        for at, lanes in strips(n_paths, most):
            # A NaN fails both comparisons.
            values = where(finite.load(at, lanes) > 0, curves.load(point * n_paths + at, lanes), np.nan)
            lows[lanes].value, highs[lanes].value = (
                minimum(values, lows[lanes].value),
                maximum(values, highs[lanes].value),
            )
        for row, (ends, operation, better) in enumerate(((lows, "smin", minimum), (highs, "smax", maximum))):
            best = better(*(reduce(operation, _in_order(end.value.view(np.int64))) for end in ends.values()))
            bounds[row * n_points + point] = _in_order(best).view(np.float64)


def _add_one(value: Value, bin_place: Value, ring: Array, limbs: Array) -> None:
    """For any finite value, which is digits * 2**(place - UNIT_BITS)."""
    raw = value.view(np.int64)
    place = maximum((raw & MAGNITUDE) >> 52, 1) - 1
    digits = (((raw & MAGNITUDE) - (place << 52)) ^ (raw >> 63)) - (raw >> 63)
    ring[(digits >> minimum(bin_place - place, 63)) & (N_BINS - 1)] += 1
    upper = digits >> (32 - (place & 31))
    for offset, part in enumerate(((digits << (place & 31)) & LOW_WORD, upper & LOW_WORD, upper >> 32)):
        limbs[(place >> 5) + offset] += part


@kernel
def bin_curves(curves: Array, finite: Array, exponents: Array, ceilings: Array, rings: Array, sums: Array) -> None:
    """Most values are cut into limbs as floats: adding and taking away a pivot rounds to a multiple of its last bit."""
    (n_points, n_paths), lanes = curves.shape, lanes_of(np.float64)
    cells = local(lanes, np.int64)

    def pivot(place: Value) -> Value:
        """The float, midway between two powers of two, whose last bit is 2**(place - UNIT_BITS)."""
        return (((place + 1) << 52) + (1 << 51)).view(np.float64)

    for point in loop(0, n_points):
        row, ring, limbs = curves + point * n_paths, rings + point * N_BINS, sums + point * SUM_LIMBS
        bin_place, ceiling = exponents[point].to(np.int64) + UNIT_BITS, ceilings[point].to(np.int64) + UNIT_BITS
        top = (ceiling - 19) >> 5  # the limb that takes a value's first 50 bits or fewer
        pivots, bin_pivot = [pivot(32 * (top - number)) for number in range(3)], pivot(bin_place)
        done = Variable(0)
        with when((top >= 3) & (top < SUM_LIMBS - 4) & (ceiling - bin_place < 51)):
            done.value = n_paths & -lanes
            for first in loop(0, done.value, SAFE_TERMS):
                totals = [Variable(0, np.int64, lanes) for _ in range(3)]
                for at in loop(first, minimum(first + SAFE_TERMS, done.value), lanes):
                    # The next point's ring has left the cache since the last block.
                    ring.prefetch(N_BINS + ((at * (16 // lanes)) & (N_BINS - 1)))
                    values = rest = row.load(at)
                    parts = []
                    for limb_pivot in pivots:
                        shifted = rest + limb_pivot
                        rest -= shifted - limb_pivot
                        parts.append(shifted.view(np.int64) - limb_pivot.view(np.int64))
                    nearest = values + bin_pivot
                    cells[0] = (nearest.view(np.int64) + (nearest - bin_pivot > values).to(np.int64)) & (N_BINS - 1)
                    counted = bits(finite.load(at, lanes) > 0)
                    is_plain = (bits(rest.equals(0)) & counted).equals((1 << lanes) - 1)
                    with when(is_plain, likely=True):
                        for total, part in zip(totals, parts, strict=True):
                            total.value += part
                        for lane in range(lanes):
                            ring[cells[lane]] += 1
                    with when(~is_plain, likely=False):
                        for odd in set_bits(counted):
                            _add_one(row[at + odd], bin_place, ring, limbs)
                for number, total in enumerate(totals):
                    limbs[top - number] += reduce("add", total.value & LOW_WORD)
                    limbs[top - number + 1] += reduce("add", total.value >> 32)
        for at in loop(done.value, n_paths):
            with when(finite[at] > 0):
                _add_one(row[at], bin_place, ring, limbs)

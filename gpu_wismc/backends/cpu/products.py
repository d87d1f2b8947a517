"""Lagged products for the ACF of many values, a path to each lane of a vector.

Many lags go to the FFT. For a few, note that four steps at four lags are a Toeplitz matrix times a vector, which
Karatsuba's method computes with 9 products in place of 16. So the steps are turned into nine *streams* of a quarter of
the length, each is correlated at a quarter of the lags, and the sums are combined. They overflow on the way, and still
come out exact.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..base import LIMB_BITS
from . import fourier
from .layout import in_whole_vectors, scratch
from .staging import Array, Value, Variable, kernel, lanes_of, local, loop, minimum, splat, when, where

PHASES, N_STREAMS = 4, 9
SAFE_ROWS = 256 // PHASES
"""A row is PHASES steps. 256 products of 28-bit values fit in 64 bits."""
LAGS, ROWS = 9, 4
"""The sums and the rows of a stream that are in registers at once."""
ROWS_AHEAD = 16
NANOSECONDS = 0.041
"""For a step and a lag, with AVX2."""
HALF_BITS = LIMB_BITS // 2


def sum_products(vector_bytes: int, tile: np.ndarray, n_old: int, values: np.ndarray, sums: np.ndarray) -> None:
    n_lags, n_fresh = sums.shape[1] - 1, len(tile) - n_old

    def by_karatsuba(tile: np.ndarray, n_old: int, sums: np.ndarray) -> None:
        lead = -(-n_lags // (PHASES * LAGS)) * LAGS
        streams = scratch("streams", (2 * N_STREAMS, lead + SAFE_ROWS, vector_bytes // 8), np.int64)
        _sum_products(vector_bytes)(tile, n_old, values, streams, sums)

    def by_fourier(tile: np.ndarray, n_old: int, sums: np.ndarray) -> None:
        if not (_add_centred if is_narrow else _add_halves)(vector_bytes, tile, n_old, values, sums):
            by_karatsuba(tile, n_old, sums)

    is_narrow = int(values.max()) < 2 << HALF_BITS
    is_direct = n_fresh * (n_lags + 30) * NANOSECONDS < fourier.nanoseconds(n_fresh, n_lags, 1 if is_narrow else 2)
    run = by_karatsuba if is_direct else by_fourier
    in_whole_vectors(run, tile, n_old, sums, vector_bytes // 8, int(values.argmin()))


def _add_halves(vector_bytes: int, tile: np.ndarray, n_old: int, values: np.ndarray, sums: np.ndarray) -> bool:
    """Each value is cut into a signed lower half and an upper one, which are small enough for the FFT."""
    upper = (values + (1 << (HALF_BITS - 1))) >> HALF_BITS
    halves = np.array([values - (upper << HALF_BITS), upper], np.float64)
    found = fourier.lagged_sums(vector_bytes, tile, n_old, halves, sums.shape[1] - 1)
    if found is None:
        return False
    lows, mixed, uppers = found
    mixed[-1], uppers[-1] = uppers[-1], 0  # in the plain sum an upper half counts once, not squared
    sums[0] += lows + ((mixed & ((1 << HALF_BITS) - 1)) << HALF_BITS)
    sums[1] += uppers + (mixed >> HALF_BITS)
    return True


def _add_centred(vector_bytes: int, tile: np.ndarray, n_old: int, values: np.ndarray, sums: np.ndarray) -> bool:
    """Most values lie near that of a zero return, the middle code's. The FFT takes their distances from it."""
    centre, n_steps, n_lags = int(values[values.size // 2]), len(tile), sums.shape[1] - 1
    distances = values - centre
    found = fourier.lagged_sums(vector_bytes, tile, n_old, distances[None].astype(np.float64), n_lags)
    if found is None:
        return False
    total = found[0]
    if centre:
        lags = np.minimum(np.arange(n_lags), n_steps)
        first = np.maximum(lags, n_old)  # step that has a partner
        heads, tails = (
            np.cumsum(np.pad(distances[rows], ((1, 0), (0, 0))), axis=0, dtype=np.int64)
            for rows in (tile[: first[-1]], tile[: -n_lags - 1 : -1])
        )
        whole = heads[n_old] + total[-1]
        later, earlier = whole - heads[first], whole - tails[lags] - heads[first - lags]
        total[:-1] += centre * (later + earlier + centre * (n_steps - first)[:, None])
        total[-1] += centre * (n_steps - n_old)
    sums[0] += total & ((1 << LIMB_BITS) - 1)
    sums[1] += total >> LIMB_BITS
    return True


def _split(now: list[Value], past: list[Value]) -> Iterator[tuple[Value, Value]]:
    """The factors of each stream, for the sums of now[i] * past[i - j + len(now) - 1] at each j."""
    if len(now) == 1:
        yield now[0], past[0]
        return
    half = len(now) // 2
    older, middle, newer = (past[first : first + 2 * half - 1] for first in (0, half, 2 * half))
    yield from _split([a + b for a, b in zip(now[:half], now[half:], strict=True)], middle)
    yield from _split(now[half:], [a - b for a, b in zip(newer, middle, strict=True)])
    yield from _split(now[:half], [a - b for a, b in zip(older, middle, strict=True)])


def _combined(products: list[Value]) -> list[Value]:
    """Those sums, from the products of the streams."""
    if len(products) == 1:
        return products
    third = len(products) // 3
    shared, near, far = (_combined(products[first : first + third]) for first in (0, third, 2 * third))
    return [a + b for a, b in zip(shared + shared, near + far, strict=True)]


def _correlate(now: Array, past: Array, n_rows: Value, out: Array) -> None:
    """out[lag] = the sum of now[row] * past[row - lag], for LAGS lags."""
    lanes = lanes_of(np.int64)

    def factor(array: Array, at: Value) -> Value:
        return (array.load(at) << 32) >> 32  # which changes nothing, but lets LLVM use the 32 x 32 -> 64 bit multiply

    totals = [Variable(0, np.int64, lanes) for _ in range(LAGS)]
    for at in loop(0, n_rows * lanes, ROWS * lanes):
        present = [factor(now, at + row * lanes) for row in range(ROWS)]
        for back in range(1 - ROWS, LAGS):  # each load serves several rows
            earlier = factor(past, at - back * lanes)
            for row in range(max(0, -back), min(ROWS, LAGS - back)):
                totals[back + row].value += present[row] * earlier
    for lag, total in enumerate(totals):
        out[lag * lanes] = total.value


@kernel
def _sum_products(tile: Array, n_old: Value, values: Array, streams: Array, sums: Array) -> None:
    (n_steps, n_paths), n_lags, lanes = tile.shape, sums.shape[1] - 1, lanes_of(np.int64)
    lead, pitch = streams.shape[1] - SAFE_ROWS, streams.shape[1] * lanes
    nows, pasts, parts = streams, streams + N_STREAMS * pitch, local(N_STREAMS * LAGS * lanes, np.int64)

    def x(step: Value, first: Value) -> Value:
        is_there = step.to(np.uint64) < n_steps.to(np.uint64)
        tile.prefetch((step + ROWS_AHEAD) * n_paths + first)
        found = values.gather(tile + where(is_there, step, 0) * n_paths + first, lanes) & is_there.to(np.int32)
        return found.to(np.int64)

    def add(row: Value, first: Value, part: Value) -> None:
        for limb, share in enumerate((part & ((1 << LIMB_BITS) - 1), part.view(np.uint64) >> LIMB_BITS)):
            total = sums + (limb * (n_lags + 1) + row) * n_paths + first
            total[0] = total.load(0) + share.view(np.int64)

    for first in loop(0, n_paths, lanes):
        previous, n_kept = [Variable(0, np.int64, lanes) for _ in range(PHASES - 1)], Variable(0)
        for start in loop(n_old, n_steps, PHASES * SAFE_ROWS):
            n_rows = minimum(((n_steps - start + PHASES * ROWS - 1) & (-PHASES * ROWS)) >> 2, SAFE_ROWS)
            for row in loop(n_kept.value, lead + n_rows):
                now = [x(start + PHASES * (row - lead) + phase, first) for phase in range(PHASES)]
                for number, factors in enumerate(_split(now, [step.value for step in previous] + now)):
                    nows[number * pitch + row * lanes], pasts[number * pitch + row * lanes] = factors
                for kept, step in zip(previous, now[1:], strict=True):
                    kept.value = step
            plain = Variable(splat(0, lanes))
            for row in loop(lead, lead + n_rows):
                plain.value += nows.load(row * lanes)  # the first stream is the sum of the phases
            add(n_lags, first, plain.value)

            for first_lag in loop(0, lead, LAGS):
                for stream in loop(0, N_STREAMS):
                    at = stream * pitch + lead * lanes
                    _correlate(nows + at, pasts + (at - first_lag * lanes), n_rows, parts + stream * LAGS * lanes)
                for lag in loop(0, LAGS):
                    products = [parts.load((number * LAGS + lag) * lanes) for number in range(N_STREAMS)]
                    for phase, part in enumerate(_combined(products)):
                        with when(PHASES * (first_lag + lag) + phase < n_lags):
                            add(PHASES * (first_lag + lag) + phase, first, part)

            for stream in loop(0, N_STREAMS):
                for at in loop(stream * pitch, stream * pitch + lead * lanes, lanes):
                    pasts[at] = pasts.load(at + SAFE_ROWS * lanes)
            n_kept.value = lead

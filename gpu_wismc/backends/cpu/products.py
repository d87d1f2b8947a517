"""Lagged products for the ACF of many values, a path to each lane of a vector.

Four steps at four lags are a Toeplitz matrix times a vector, which Karatsuba's way takes 9 products in place of 16.
So the steps are turned into nine *streams* of a quarter of the length, each is correlated at a quarter of the lags,
and the sums are combined. They wrap round on the way, and come out exact.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..base import LIMB_BITS
from .layout import in_whole_vectors, scratch
from .staging import Array, Value, Variable, kernel, lanes_of, local, loop, minimum, splat, when, where

PHASES, N_STREAMS = 4, 9
SAFE_ROWS = 256 // PHASES
"""A row is PHASES steps. 256 products of 28-bit values fit in 64 bits."""
LAGS, ROWS = 9, 4
"""The sums and the rows of a stream that are in registers at once."""


def sum_products(vector_bytes: int, tile: np.ndarray, n_old: int, values: np.ndarray, sums: np.ndarray) -> None:
    def run(tile: np.ndarray, n_old: int, sums: np.ndarray) -> None:
        lead = -(-(sums.shape[1] - 1) // (PHASES * LAGS)) * LAGS
        streams = scratch("streams", (2 * N_STREAMS, lead + SAFE_ROWS, vector_bytes // 8), np.int64)
        _sum_products(vector_bytes)(tile, n_old, values, streams, sums)

    in_whole_vectors(run, tile, n_old, sums, vector_bytes // 8, values)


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
        return array.load(at) << 32 >> 32  # which changes nothing, but lets LLVM use the 32 x 32 -> 64 bit multiply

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
        found = values.gather(tile + where(is_there, step, 0) * n_paths + first, lanes) & is_there.to(np.int32)
        return found.to(np.int64)

    def add(row: Value, first: Value, part: Value) -> None:
        for limb, share in enumerate((part & (1 << LIMB_BITS) - 1, part.view(np.uint64) >> LIMB_BITS)):
            total = sums + (limb * (n_lags + 1) + row) * n_paths + first
            total[0] = total.load(0) + share.view(np.int64)

    for first in loop(0, n_paths, lanes):
        previous, n_kept = [Variable(0, np.int64, lanes) for _ in range(PHASES - 1)], Variable(0)
        for start in loop(n_old, n_steps, PHASES * SAFE_ROWS):
            n_rows = minimum((n_steps - start + PHASES * ROWS - 1 & -PHASES * ROWS) >> 2, SAFE_ROWS)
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

"""Exact lagged sums of small integers by the fast Fourier transform, a path to each lane of a vector.

Time is cut into segments as long as the longest lag. Each is transformed once, with zeros after it, and its cross
spectrum with itself and the segment before is added up. One more transform then gives the sums, which are rounded to
the integers that they must be. The first half of the steps is the real part and the second half the imaginary part, so
the real part of the result is the sum of both. SciPy's FFT does not fill AVX2 vectors, so it is not used.
"""

from __future__ import annotations

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from .curves import as_integer
from .layout import scratch
from .staging import Array, Value, Variable, kernel, lanes_of, loop, maximum, minimum, repeat, splat, when, where

MOST_STEPS, MOST_SEGMENTS = 1 << 17, 256
"""In one stretch, which is rounded by itself."""
MOST_ENERGY = 2.0**42.5
"""A stretch's rounding error is at most 2**-43.9 times the sum of its squares, so below this it is under a half."""
CACHED_POINTS = 256


def segment_length(n_lags: int) -> int:
    """Lags start at 0."""
    return 1 << max(n_lags - 2, 31).bit_length()


def nanoseconds(n_steps: int, n_lags: int, n_series: int) -> float:
    """Roughly, for one path with AVX2. It only decides between this way and the direct one."""
    size, n_pairs = 2 * segment_length(n_lags), math.comb(n_series + 1, 2)
    n_segments = -(-n_steps // size)
    transforms = n_series * (n_segments + 1) + 1.5 * n_pairs
    return size * (transforms * 0.25 * math.log2(size) + n_segments * 0.4 * n_series**2)


def lagged_sums(vector_bytes: int, tile: np.ndarray, n_old: int, tables: np.ndarray, n_lags: int) -> np.ndarray | None:
    """sums[pair, lag, path], as `Backend.count_pairs` defines them, for the series tables[n][tile].

    The tile must be whole vectors wide. None if the values are too large for the rounding to be certain.
    """
    (n_steps, n_paths), n_series, lanes = tile.shape, len(tables), vector_bytes // 8
    length, n_pairs = segment_length(n_lags), math.comb(n_series + 1, 2)
    spectra = scratch("spectra", (2 * n_series + n_pairs, 2 * length + 1, 2, lanes), np.float64)
    sums, energy = np.zeros((n_pairs, n_lags + 1, n_paths), np.int64), np.empty(n_paths)
    correlate, stretch = _correlate(vector_bytes, n_series=n_series), min(MOST_STEPS, MOST_SEGMENTS * length)
    for start in range(n_old, n_steps, stretch):
        correlate(tile[: start + stretch], start, tables, *_constants(2 * length), spectra, sums, energy)
        if energy.max() > MOST_ENERGY:
            return None
    return sums


@functools.cache
def _constants(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The twiddle factors, with those of a span s from row s / 4 on; and where a transform leaves each frequency."""
    twiddles, places = np.ones((size // 2, 3), np.complex128), np.zeros(1, np.int32)
    for quarter in 1 << np.arange(size.bit_length() - 2):
        twiddles[quarter : 2 * quarter] = np.exp(-0.5j * np.pi * np.outer(np.arange(quarter), [1, 2, 3]) / quarter)
    while places.size < size:
        places = np.append(2 * places, 2 * places + 1)
    return twiddles.view(np.float64), places


class _Complex(NamedTuple):
    real: Value
    imag: Value

    def plus(self, other: _Complex) -> _Complex:
        return _Complex(self.real + other.real, self.imag + other.imag)

    def minus(self, other: _Complex) -> _Complex:
        return _Complex(self.real - other.real, self.imag - other.imag)

    def times(self, other: _Complex) -> _Complex:
        (a, b), (c, d) = self, other
        return _Complex(a * c - b * d, a * d + b * c)

    def conjugate_times(self, other: _Complex) -> _Complex:
        (a, b), (c, d) = self, other
        return _Complex(a * c + b * d, a * d - b * c)


class _Points:
    """Complex numbers, each a vector of real parts and then one of imaginary parts."""

    def __init__(self, array: Array) -> None:
        self.array, self.lanes = array, lanes_of(np.float64)

    def __getitem__(self, at: Value) -> _Complex:
        return _Complex(self.array.load(2 * at * self.lanes), self.array.load((2 * at + 1) * self.lanes))

    def __setitem__(self, at: Value, point: _Complex) -> None:
        self.array[2 * at * self.lanes], self.array[(2 * at + 1) * self.lanes] = point

    def clear(self, start: Value | int, stop: Value) -> None:
        zero = splat(0, self.lanes, np.float64)
        for at in loop(start, stop):
            self[at] = _Complex(zero, zero)


def _butterfly(points: _Points, at: Value, quarter: Value, twiddles: Array) -> None:
    a, b, c, d = (points[at + number * quarter] for number in range(4))
    once, twice, thrice = (_Complex(twiddles[2 * number], twiddles[2 * number + 1]) for number in range(3))
    even, odd, near, far = a.plus(c), b.plus(d), a.minus(c), b.minus(d)
    points[at] = even.plus(odd)
    points[at + quarter] = even.minus(odd).times(twice)
    points[at + 2 * quarter] = _Complex(near.real + far.imag, near.imag - far.real).times(once)
    points[at + 3 * quarter] = _Complex(near.real - far.imag, near.imag + far.real).times(thrice)


def _transform(points: _Points, size: Value, twiddles: Array) -> None:
    """In place, by decimation in frequency. Each block is finished while it is in the cache."""
    block = minimum(size, CACHED_POINTS)
    for first in loop(0, size, block):
        span = Variable(size)
        with repeat(lambda: span.value >= 4):  # noqa: B023 - it is called at once
            quarter = span.value >> 2
            with when((first & (span.value - 1)).equals(0)):
                for start in loop(first, first + maximum(span.value, block), span.value):
                    for at in loop(0, quarter):
                        _butterfly(points, start + at, quarter, twiddles + 6 * (quarter + at))
            span.value = quarter
        with when(span.value.equals(2)):
            for at in loop(first, first + block, 2):
                a, b = points[at], points[at + 1]
                points[at], points[at + 1] = a.plus(b), a.minus(b)


@kernel
def _correlate(
    tile: Array, n_old: Value, tables: Array, twiddles: Array, places: Array, spectra: Array, sums: Array,
    energy: Array, *, n_series: int,
) -> None:  # fmt: skip
    (n_steps, n_paths), n_rows, size, lanes = tile.shape, sums.shape[1], places.shape[0], lanes_of(np.float64)
    length, pairs = size >> 1, list(itertools.combinations_with_replacement(range(n_series), 2))
    half = ((n_steps - n_old + size - 1) & (0 - size)) >> 1

    def spectrum(number: Value | int) -> _Points:
        return _Points(spectra + number * spectra.shape[1] * 2 * lanes)

    def value(series: Value, step: Value, first: Value) -> Value:
        is_there = step.to(np.uint64) < n_steps.to(np.uint64)
        found = (tables + series * tables.shape[1]).gather(tile + where(is_there, step, 0) * n_paths + first, lanes)
        return (found.view(np.int64) & is_there.to(np.int64)).view(np.float64)

    def add(pair: Value, row: Value, first: Value, part: Value) -> None:
        total = sums + (pair * n_rows + row) * n_paths + first
        total[0] = total.load(0) + as_integer(part)

    for first in loop(0, n_paths, lanes):
        squares, turn = Variable(0, np.float64, lanes), Variable(0)
        for pair in loop(0, len(pairs)):
            spectrum(2 * n_series + pair).clear(0, size)
        for start in loop(n_old - length, n_old + half, length):
            for series in loop(0, n_series):
                points = spectrum(turn.value + series)
                for at in loop(0, length):
                    points[at] = point = _Complex(*(value(series, start + at + part, first) for part in (0, half)))
                    squares.value += point.real * point.real + point.imag * point.imag
                points.clear(length, size)
                _transform(points, size, twiddles)
                with when(start >= n_old):  # frequency 0 is the plain sum
                    own_pair = (series * (2 * n_series + 1 - series)) >> 1
                    add(own_pair, n_rows - 1, first, points[splat(0, None)].real + points[splat(0, None)].imag)
            with when(start >= n_old):
                # The segment before lies half a period back, which negates its odd frequencies: the second half.
                for offset, join in ((0, _Complex.plus), (length, _Complex.minus)):
                    for at in loop(offset, offset + length):
                        now = [spectrum(turn.value + series)[at] for series in range(n_series)]
                        past = [join(own, spectrum(n_series - turn.value + n)[at]) for n, own in enumerate(now)]
                        for number, (a, b) in enumerate(pairs):
                            cross = spectrum(2 * n_series + number)
                            total = cross[at].plus(now[a].conjugate_times(past[b]))
                            cross[at] = total if a == b else total.plus(now[b].conjugate_times(past[a]))
            turn.value = n_series - turn.value
        energy[first] = squares.value

        # The cross spectra are conjugated already, so the forward transform inverts them.
        points = spectrum(0)
        for pair in loop(0, len(pairs)):
            for at in loop(0, size):
                points[at] = spectrum(2 * n_series + pair)[places[at].to(np.int64)]
            _transform(points, size, twiddles)
            for lag in loop(0, n_rows - 1):
                add(pair, lag, first, points[places[lag].to(np.int64)].real / size.to(np.float64))

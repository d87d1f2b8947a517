"""A fixed-size summary of any number of curves, which merges to the same bits in any order.

Each point has a histogram whose bin width is the smallest power of two that lets N_BINS bins span its
values. The grid thus depends on the overall minimum and maximum alone, and a finer grid nests exactly in
a coarser one. Sums are exact integers.
"""

from __future__ import annotations

import dataclasses
from fractions import Fraction
from typing import Any

import numpy as np

from ..backends.base import N_BINS, UNIT_BITS


@dataclasses.dataclass(frozen=True, eq=False)
class Summary:
    n_paths: int
    low: np.ndarray
    high: np.ndarray
    counts: np.ndarray
    """int64 (points, N_BINS). Curves that are not finite throughout are left out."""
    sums: tuple[int, ...]

    @classmethod
    def of(cls, curves: np.ndarray) -> Summary:
        finite = np.isfinite(curves).all(axis=1)
        columns = np.ascontiguousarray((curves if finite.all() else curves[finite]).T)
        low, high = columns.min(axis=1, initial=np.inf) + 0.0, columns.max(axis=1, initial=-np.inf) + 0.0
        counts = np.zeros((len(columns), N_BINS), dtype=np.int64)
        if finite.any():
            for point, (exponent, first_bin) in enumerate(zip(*grid(low, high), strict=True)):
                cells = _cells(columns[point], int(exponent))
                counts[point] = np.bincount(cells - first_bin, minlength=N_BINS)
        return cls(len(curves), low, high, counts, tuple(map(_exact_sum, columns)))

    @property
    def n_valid(self) -> int:
        return int(self.counts[0].sum())

    @property
    def nbytes(self) -> int:
        return self.counts.nbytes

    @property
    def width(self) -> np.ndarray:
        """The bin width at each point: the most by which a quantile can be off."""
        return np.ldexp(1.0, grid(self.low, self.high)[0])

    def merged(self, *others: Summary) -> Summary:
        """Merging several at once is much quicker than merging them in turn."""
        parts = (self, *others)
        low, high = np.min([part.low for part in parts], axis=0), np.max([part.high for part in parts], axis=0)
        counts = np.zeros_like(self.counts)
        if filled := [part for part in parts if part.n_valid]:
            exponents, first_bins = grid(low, high)
            for part in filled:
                part._add_to(counts, exponents.tolist(), first_bins.tolist())
        sums = tuple(map(sum, zip(*(part.sums for part in parts), strict=True)))
        return Summary(sum(part.n_paths for part in parts), low, high, counts, sums)

    def _add_to(self, counts: np.ndarray, exponents: list[int], first_bins: list[int]) -> None:
        for point, (exponent, first_bin) in enumerate(np.column_stack(grid(self.low, self.high)).tolist()):
            coarser = min(63, exponents[point] - exponent)
            if coarser:
                used = np.flatnonzero(self.counts[point])
                np.add.at(counts[point], ((used + first_bin) >> coarser) - first_bins[point], self.counts[point, used])
            else:
                offset = first_bin - first_bins[point]
                counts[point, offset:] += self.counts[point, : N_BINS - offset]

    def mean(self) -> np.ndarray:
        return np.array([float(Fraction(total, self.n_valid << UNIT_BITS)) for total in self.sums])

    def std(self) -> np.ndarray:
        """From the bins' centres, so within half a bin's width."""
        cells = np.arange(N_BINS)
        deviation = cells - (self.counts @ cells / self.n_valid)[:, None]
        return np.sqrt((self.counts * deviation**2).sum(axis=1) / max(1, self.n_valid - 1)) * self.width

    def quantile(self, probability: float) -> np.ndarray:
        """NumPy's default quantile, with each order statistic placed within its own bin."""
        position = probability * (self.n_valid - 1)
        below = int(position)
        lower, upper = self._order_statistic(below), self._order_statistic(min(below + 1, self.n_valid - 1))
        return lower + (position - below) * (upper - lower)

    def _order_statistic(self, rank: int) -> np.ndarray:
        exponents, first_bins = grid(self.low, self.high)
        cumulative, points = np.cumsum(self.counts, axis=1), np.arange(len(self.counts))
        cell = (cumulative <= rank).sum(axis=1)
        inside = 1 - (cumulative[points, cell] - rank - 0.5) / self.counts[points, cell]
        return np.clip(np.ldexp(first_bins + cell + inside, exponents), self.low, self.high)


def _cells(values: np.ndarray, exponent: Any) -> np.ndarray:
    """floor(values / 2**exponent), also where the quotient underflows."""
    cells = np.floor(values * np.ldexp(1.0, -exponent)).astype(np.int64)
    return cells - ((cells == 0) & (values < 0)) if np.max(exponent) > 0 else cells


def grid(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The exponent of the bin width, and the number of the first bin counted from zero."""
    largest, half_span = (np.maximum(np.maximum(-low, high), 2.0**-900), np.maximum(high / 2 - low / 2, 2.0**-960))
    exponent = np.maximum(np.frexp(half_span)[1] - N_BINS.bit_length(), np.frexp(largest)[1] - 52)
    while True:
        first_bin = _cells(low, exponent)
        overflows = _cells(high, exponent) - first_bin >= N_BINS
        if not overflows.any():
            return exponent, first_bin
        exponent = exponent + overflows


def grid_holds(exponent: np.ndarray, low: np.ndarray, high: np.ndarray) -> bool:
    """Whether the bins of some values are still those of `grid`, now that their range has grown. A quick test."""
    if (exponent < np.frexp(np.maximum(-low, high))[1] - 52)[(low < 0) | (high > 0)].any():
        return False
    return bool((_cells(high, exponent) - _cells(low, exponent) < N_BINS).all())


def _exact_sum(values: np.ndarray) -> int:
    """The sum in units of 2**-UNIT_BITS. Each round takes the leading bits that can be added without rounding."""
    total, spare = 0, values.size.bit_length() + 1
    while values.size and (largest := max(values.max(), -values.min())):
        exponent = int(np.frexp(largest)[1]) + spare
        if exponent > 1000:
            return total + sum(int(Fraction(value) * (1 << UNIT_BITS)) for value in values.tolist())
        pivot = 1.5 * 2.0**exponent
        leading = values + pivot
        leading -= pivot
        numerator, denominator = float(leading.sum()).as_integer_ratio()
        total += numerator << (UNIT_BITS + 1 - denominator.bit_length())
        values = np.subtract(values, leading, out=leading)
    return total

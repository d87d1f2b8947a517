"""Drawn returns: the real returns of each cell, as a compact table of strata that keeps the tails.

A cell's returns are ordered from mild to extreme and cut into 736 strata: 240 of probability 1/256,
240 of 1/4,096 and, at the extreme end, 256 of 1/65,536. A 16-bit draw picks one with no search.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from ..support.jit import compiled_if_possible
from .kernel import MIN_CELL_COUNT, Kernel, lenders

N_SLOTS = 736
# Squares then fit 28 bits, and their products can be summed exactly in integers.
MAX_CODE = (1 << 14) - 1


def slot(draw: np.ndarray) -> np.ndarray:
    """The stratum of a signed integer draw in 0..65,535."""
    return np.maximum(np.maximum(draw >> 8, (draw >> 4) - 3600), draw - 64800)


def rescaled(codes: Any, factor: Any, bits: int) -> Any:
    """The int32 codes of returns times factor / 2**bits, which is at most 1. Halves are rounded up."""
    return ((codes - MAX_CODE) * factor + ((MAX_CODE << bits) + (1 << (bits - 1)))) >> bits


@functools.cache
def slot_bounds() -> np.ndarray:
    """The cumulative probability at each boundary between strata."""
    return np.append(0, np.cumsum(np.bincount(slot(np.arange(1 << 16))))) / (1 << 16)


@dataclasses.dataclass(frozen=True, eq=False)
class Emission:
    """Code c stands for the return (c - MAX_CODE) * quantum."""

    codes: np.ndarray
    """int16 (S, K, N_SLOTS)."""
    pooled_codes: np.ndarray
    """int16 (S, 1, N_SLOTS): each state over all bins, for the baselines."""
    quantum: float

    def pooled(self, gain: float) -> Emission:
        """The table of a model with one index bin, whose returns are `gain` times as large."""
        return dataclasses.replace(self, codes=self.pooled_codes, quantum=gain * self.quantum)

    @functools.cached_property
    def mean_squares(self) -> np.ndarray:
        """(S, K): of each cell's returns. The sums are of integers, so they are the same on every machine."""
        weights = np.bincount(slot(np.arange(1 << 16)))
        sums = np.sum((self.codes.astype(np.int64) - MAX_CODE) ** 2 * weights, axis=-1)
        return sums * (self.quantum * self.quantum / (1 << 16))

    def usual_size(self, kernel: Kernel) -> float:
        """The root mean square of the returns, if the cells are visited as often as in the kernel's data."""
        steps = kernel.counts.ravel()[kernel.cell] * kernel.prob * kernel.sojourn
        return math.sqrt(math.fsum(steps * self.mean_squares.ravel()[kernel.cell]) / math.fsum(steps))

    @property
    def values(self) -> np.ndarray:
        """The return of each code. Codes below any real return are clipped, to keep prices positive."""
        lowest = int(self.codes.min()) - MAX_CODE
        return np.maximum(np.arange(-MAX_CODE, MAX_CODE + 1), lowest) * self.quantum


def estimate_emission(
    returns: np.ndarray, by_state: list[np.ndarray], index_bins: np.ndarray, state_values: np.ndarray, n_bins: int
) -> Emission:
    """Each stratum holds the signed RMS of its returns, which keeps the variance. Thin cells pool.

    `by_state` gives the times of each state's returns, from the lowest return to the highest.
    """
    samples = []
    for value, times in zip(state_values, by_state, strict=True):
        members, bins = (returns[times], index_bins[times]) if times.size else (np.array([value]), np.zeros(1, np.int8))
        counts = np.bincount(bins, minlength=n_bins)
        by_bin, ends, pooled = members[np.argsort(bins, kind="stable")], counts.cumsum().tolist(), lenders(counts)
        for index_bin, (end, count) in enumerate(zip(ends, counts.tolist(), strict=True)):
            samples.append(by_bin[end - count : end] if count >= MIN_CELL_COUNT else members[pooled[index_bin][bins]])
        samples.append(members)
    table = _strata(samples).reshape(state_values.size, n_bins + 1, N_SLOTS)
    quantum = float(np.abs(table).max()) / MAX_CODE
    above_ruin = -np.ceil(1 / quantum) + 1
    codes = (np.maximum(np.rint(table / quantum), above_ruin) + MAX_CODE).astype(np.int16)
    return Emission(codes[:, :-1].copy(), codes[:, -1:].copy(), quantum)


def stratify(sample: np.ndarray) -> np.ndarray:
    """The strata of one sample, as returns."""
    return _strata([np.sort(sample)])[0]


def _strata(samples: list[np.ndarray]) -> np.ndarray:
    """A row for each sorted sample: the signed RMS of each stratum."""
    means, offsets = np.empty((2, len(samples), N_SLOTS)), np.cumsum([0, *map(len, samples)])
    compiled_if_possible(_integrate)(np.concatenate(samples), offsets, slot_bounds(), means)
    return np.sign(means[0]) * np.sqrt(np.maximum(means[1], 0))


def _integrate(samples: np.ndarray, offsets: np.ndarray, bounds: np.ndarray, means: np.ndarray) -> None:
    """means[power - 1, n, stratum], of the sorted samples that start at `offsets`. Each runs from mild to extreme."""
    for number in range(offsets.size - 1):
        first, last, size = offsets[number], offsets[number + 1] - 1, offsets[number + 1] - offsets[number]
        at, step = (last, -1) if -samples[first] > samples[last] else (first, 1)
        done, total, squares, last_total, last_squares = 0, 0.0, 0.0, 0.0, 0.0
        for stratum in range(bounds.size - 1):
            position = bounds[stratum + 1] * size
            while done + 1 <= position:
                total, squares = total + samples[at], squares + samples[at] * samples[at]
                done, at = done + 1, at + step
            value = samples[at] if done < size else 0.0  # of which a part lies within the stratum
            new_total = ((total + value) - total) * (position - done) + total
            new_squares = ((squares + value * value) - squares) * (position - done) + squares
            width = position - bounds[stratum] * size
            means[0, number, stratum] = (new_total - last_total) / width
            means[1, number, stratum] = (new_squares - last_squares) / width
            last_total, last_squares = new_total, new_squares

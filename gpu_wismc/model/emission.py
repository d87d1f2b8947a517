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

from .kernel import MIN_CELL_COUNT, Kernel, lenders

N_SLOTS = 736
# Squares then fit 28 bits, and their products can be summed exactly in integers.
MAX_CODE = (1 << 14) - 1


def slot(draw: np.ndarray) -> np.ndarray:
    """The stratum of a signed integer draw in 0..65,535."""
    return np.maximum(np.maximum(draw >> 8, (draw >> 4) - 3600), draw - 64800)


def rescaled(codes: Any, factor: Any, bits: int) -> Any:
    """The int32 codes of returns times factor / 2**bits, which is at most 1. Halves are rounded up."""
    return ((codes - MAX_CODE) * factor + ((MAX_CODE << bits) + (1 << bits - 1))) >> bits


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
    means = np.empty((2, state_values.size, n_bins + 1, N_SLOTS))
    for state, (value, times) in enumerate(zip(state_values, by_state, strict=True)):
        members, bins = returns[times], index_bins[times]
        counts = np.bincount(bins, minlength=n_bins)
        samples = np.split(members[np.argsort(bins, kind="stable")], np.cumsum(counts[:-1]))
        for index_bin in np.flatnonzero(counts < MIN_CELL_COUNT).tolist():
            samples[index_bin] = members[lenders(counts, index_bin)[bins]]
        for index_bin, sample in enumerate([*samples, members]):
            _integrate(sample if sample.size else np.array([value]), means[:, state, index_bin])
    table = _signed_rms(means)
    quantum = float(np.abs(table).max()) / MAX_CODE
    above_ruin = -np.ceil(1 / quantum) + 1
    codes = (np.maximum(np.rint(table / quantum), above_ruin) + MAX_CODE).astype(np.int16)
    return Emission(codes[:, :-1].copy(), codes[:, -1:].copy(), quantum)


def stratify(sample: np.ndarray) -> np.ndarray:
    """The strata of one sample, as returns."""
    means = np.empty((2, N_SLOTS))
    _integrate(np.sort(sample), means)
    return _signed_rms(means)


def _signed_rms(means: np.ndarray) -> np.ndarray:
    return np.sign(means[0]) * np.sqrt(np.maximum(means[1], 0))


def _integrate(sample: np.ndarray, means: np.ndarray) -> None:
    """Fill in each stratum's mean and mean square, from a sorted sample."""
    if -sample[0] > sample[-1]:
        sample = sample[::-1]
    positions, places, sums = slot_bounds() * sample.size, np.arange(sample.size + 1.0), np.zeros(sample.size + 1)
    widths = positions[1:] - positions[:-1]
    for row, powers in zip(means, (sample, sample**2), strict=True):
        powers.cumsum(out=sums[1:])
        integral = np.interp(positions, places, sums)
        np.divide(integral[1:] - integral[:-1], widths, out=row)

"""A model as the flat arrays that back ends take."""

from __future__ import annotations

import itertools

import numpy as np

from ..backends import philox
from ..backends.base import STATE_BITS, Tables
from ..model.estimate import Estimate
from ..model.kernel import Kernel, markov_kernel, resampled_kernel

WORDS = 1 << 32


def word_thresholds(prob: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The outcomes that some 32-bit word picks, and the largest word that picks each. The last is pinned."""
    rows, thresholds, _ = _thresholds_by_cell(prob, np.array([0, prob.size]))
    return rows, thresholds


def _thresholds_by_cell(prob: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same for the cells that start at `offsets`, and where each cell's reachable outcomes start."""
    cumulative = np.concatenate([prob[start:stop].cumsum() for start, stop in itertools.pairwise(offsets.tolist())])
    bounds = np.minimum(np.rint(cumulative * WORDS), WORDS).astype(np.int64)
    possible = np.flatnonzero(prob)
    last_possible = possible[np.searchsorted(possible, offsets[1:]) - 1]
    bounds[np.arange(prob.size) >= np.repeat(last_possible, np.diff(offsets))] = WORDS
    earlier = np.roll(bounds, 1)
    earlier[offsets[:-1]] = 0
    rows = np.flatnonzero(bounds != earlier)
    return rows, (bounds[rows] - 1).astype(np.uint32), np.searchsorted(rows, offsets).astype(np.int32)


def build_tables(estimate: Estimate, kernel: Kernel) -> Tables:
    rows, thresholds, offsets = _thresholds_by_cell(kernel.prob, kernel.offsets)
    rule = estimate.rule
    return Tables(
        offsets=offsets,
        thresholds=thresholds,
        outcomes=(kernel.sojourn[rows] << STATE_BITS) | kernel.next_state[rows],
        edges=estimate.machine_edges,
        squares=rule.squares,
        gain=rule.gain,
        windowed=rule.windowed,
        fixed_squares=rule.fixed_squares,
        decays=rule.decays,
        weights=rule.weights,
        memory=rule.memory or 0,
        emission=_emission_codes(estimate),
    )


def _emission_codes(estimate: Estimate) -> np.ndarray:
    emission, clock = estimate.emission, estimate.clock
    if emission is None:
        return np.empty(0, np.int16)
    if clock is None or not clock.has_nights:
        return emission.codes.ravel()
    return np.stack([emission.codes, np.broadcast_to(clock.night_codes[:-1], emission.codes.shape)]).ravel()


def replicate_kernel(estimate: Estimate, seed: int, replicate: int) -> Kernel:
    """The kernel of bootstrap sample number `replicate`, which depends on the seed and that number alone."""
    words = philox.words(seed, philox.RESAMPLE_STREAM, replicate, 1, 0, int(estimate.jumps.day.max()) + 1)
    n_states, n_bins = estimate.kernel.counts.shape
    kernel = resampled_kernel(estimate.jumps, n_states, n_bins, words[:, 0])
    return markov_kernel(kernel) if estimate.geometric else kernel

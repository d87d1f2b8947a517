"""A model as the flat arrays that back ends take."""

from __future__ import annotations

import numpy as np

from ..backends import philox
from ..backends.base import STATE_BITS, Tables
from ..model.estimate import Estimate
from ..model.kernel import Kernel, markov_kernel, resampled_kernel

WORDS = 1 << 32


def word_thresholds(prob: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The outcomes that some 32-bit word picks, and the largest word that picks each. The last is pinned."""
    bounds = np.minimum(np.rint(np.cumsum(prob) * WORDS), WORDS).astype(np.int64)
    bounds[np.flatnonzero(prob)[-1] :] = WORDS
    reachable = np.flatnonzero(np.diff(bounds, prepend=0))
    return reachable, (bounds[reachable] - 1).astype(np.uint32)


def build_tables(estimate: Estimate, kernel: Kernel) -> Tables:
    starts = kernel.offsets[:-1]
    cells = [word_thresholds(prob) for prob in np.split(kernel.prob, starts[1:])]
    rows = np.concatenate([start + reachable for start, (reachable, _) in zip(starts, cells, strict=True)])
    rule, emission = estimate.rule, estimate.emission
    return Tables(
        offsets=np.cumsum([0] + [reachable.size for reachable, _ in cells]).astype(np.int32),
        thresholds=np.concatenate([thresholds for _, thresholds in cells]),
        outcomes=kernel.sojourn[rows] << STATE_BITS | kernel.next_state[rows],
        edges=estimate.machine_edges,
        squares=rule.squares,
        gain=rule.gain,
        windowed=rule.windowed,
        fixed_squares=rule.fixed_squares,
        decays=rule.decays,
        weights=rule.weights,
        forgets=rule.memory is not None,
        emission=emission.codes.ravel() if emission else np.empty(0, np.int16),
    )


def replicate_kernel(estimate: Estimate, seed: int, replicate: int) -> Kernel:
    """The kernel of bootstrap sample number `replicate`, which depends on the seed and that number alone."""
    words = philox.words(seed, philox.RESAMPLE_STREAM, replicate, 1, 0, int(estimate.jumps.day.max()) + 1)
    n_states, n_bins = estimate.kernel.counts.shape
    kernel = resampled_kernel(estimate.jumps, n_states, n_bins, words[:, 0])
    return markov_kernel(kernel) if estimate.geometric else kernel

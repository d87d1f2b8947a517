"""The kernel: for each cell (state, index bin), the joint law of the next state and the sojourn."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math

import numpy as np

MIN_CELL_COUNT = 20


@dataclasses.dataclass(frozen=True, eq=False)
class Jumps:
    """The completed sojourns of a series, in order."""

    state: np.ndarray
    index_bin: np.ndarray
    next_state: np.ndarray
    sojourn: np.ndarray
    day: np.ndarray
    """The trading day, or other block of time, in which each began. Days are resampled whole."""

    @functools.cached_property
    def sojourn_sums(self) -> tuple[int, int]:
        """Of the sojourns, and of their squares."""
        sojourns = self.sojourn.astype(np.int64)
        return int(sojourns.sum()), int(sojourns @ sojourns)

    @functools.cached_property
    def _distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct outcomes as sortable keys, and which one each jump is."""
        columns = self.state, self.index_bin, self.next_state, self.sojourn
        shape = tuple(int(column.max()) + 1 for column in columns)
        places = np.ravel_multi_index(columns, shape)
        if math.prod(shape) > 16 * places.size:
            distinct, which = np.unique(places, return_inverse=True)
        else:  # marking them is quicker than a sort
            numbers = np.zeros(math.prod(shape), np.intp)
            numbers[places] = 1
            distinct = np.flatnonzero(numbers)
            numbers[distinct] = np.arange(distinct.size)
            which = numbers[places]
        state, index_bin, next_state, sojourn = np.unravel_index(distinct, shape)
        return (state << 48) | (index_bin << 40) | (next_state << 32) | sojourn, which


@dataclasses.dataclass(frozen=True, eq=False)
class Kernel:
    """Outcomes of cell c = state * n_bins + bin lie at offsets[c]:offsets[c+1], by next state, then sojourn."""

    offsets: np.ndarray
    next_state: np.ndarray
    sojourn: np.ndarray
    prob: np.ndarray
    counts: np.ndarray
    """(S, K) sojourns observed in each cell."""

    @property
    def cell(self) -> np.ndarray:
        """The cell of each outcome."""
        return np.repeat(np.arange(self.counts.size), np.diff(self.offsets))

    @property
    def mean_sojourns(self) -> np.ndarray:
        """(S, K). They are summed exactly, since BLAS would round by processor."""
        steps = (self.prob * self.sojourn).tolist()
        means = [math.fsum(steps[start:stop]) for start, stop in itertools.pairwise(self.offsets.tolist())]
        return np.reshape(means, self.counts.shape)

    def of_cell(self, state: int, index_bin: int) -> slice:
        cell = state * self.counts.shape[1] + index_bin
        return slice(self.offsets[cell], self.offsets[cell + 1])

    def mass(self, longest: int) -> np.ndarray:
        """[i, k, j, t] = P(next state j, sojourn t) for t <= longest; one more entry holds all longer ones."""
        n_states = self.counts.shape[0]
        mass = np.zeros((self.counts.size, n_states, longest + 2))
        np.add.at(mass, (self.cell, self.next_state, np.minimum(self.sojourn, longest + 1)), self.prob)
        return mass.reshape(*self.counts.shape, n_states, -1)


def lenders(counts: np.ndarray) -> np.ndarray:
    """[k, bin]: whether that bin is in the narrowest span about k that holds MIN_CELL_COUNT observations."""
    bins, below = np.arange(counts.size), np.append(0, np.cumsum(counts))
    within = below[np.minimum(bins[:, None] + bins + 1, counts.size)] - below[np.maximum(bins[:, None] - bins, 0)]
    return np.abs(bins[:, None] - bins) <= np.count_nonzero(within < MIN_CELL_COUNT, axis=1)[:, None]


def estimate_kernel(jumps: Jumps, n_states: int, n_bins: int, weights: np.ndarray | None = None) -> Kernel:
    """Relative frequencies in each cell. `weights` counts each jump that many times.

    A cell with fewer than MIN_CELL_COUNT sojourns keeps its own and makes up the shortfall from its
    `lenders`, pooled. A state that was never left is left after one step, for where jumps usually go.
    """
    keys, which = jumps._distinct
    seen = np.bincount(which, weights, keys.size).astype(np.float64)
    keys, seen = keys[seen > 0], seen[seen > 0]
    state, index_bin, outcome = keys >> 48, (keys >> 40) & 0xFF, keys & ((1 << 40) - 1)
    counts = np.bincount(state * n_bins + index_bin, seen, n_states * n_bins).reshape(n_states, n_bins)
    popularity = np.bincount(jumps.next_state, minlength=n_states) + np.bincount(jumps.state, minlength=n_states)
    laws = []
    for i in range(n_states):
        rows = slice(*np.searchsorted(state, [i, i + 1]))
        if counts[i].any():
            laws += _laws_of_state(outcome[rows], index_bin[rows], seen[rows], counts[i])
        else:
            targets = np.flatnonzero((popularity > 0) & (np.arange(n_states) != i))
            laws += [((targets << 32) | 1, popularity[targets] / popularity[targets].sum())] * n_bins
    outcomes = np.concatenate([law[0] for law in laws])
    return Kernel(
        offsets=np.cumsum([0] + [law[0].size for law in laws]),
        next_state=(outcomes >> 32).astype(np.int8),
        sojourn=(outcomes & 0xFFFFFFFF).astype(np.int32),
        prob=np.concatenate([law[1] for law in laws]),
        counts=counts.astype(np.int64),
    )


def _laws_of_state(
    outcome: np.ndarray, index_bin: np.ndarray, seen: np.ndarray, counts: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The outcomes of each bin, and their probabilities."""
    starts, shares = np.searchsorted(index_bin, np.arange(counts.size + 1)).tolist(), seen / counts[index_bin]
    laws = [(outcome[start:stop], shares[start:stop]) for start, stop in itertools.pairwise(starts)]
    thin = np.flatnonzero(counts < MIN_CELL_COUNT)
    if thin.size:
        is_own = thin[:, None] == np.arange(counts.size)
        is_lent = lenders(counts)[thin] & ~is_own
        borrowed = np.minimum(1.0, (MIN_CELL_COUNT - counts[thin]) / np.maximum((is_lent * counts).sum(axis=1), 1))
        weights = (is_own + is_lent * borrowed[:, None])[:, index_bin] * seen
        distinct, which = np.unique(outcome, return_inverse=True)
        for k, row in zip(thin.tolist(), weights, strict=True):
            mass = np.bincount(which, row)
            used = mass.nonzero()
            laws[k] = distinct[used], mass[used] / mass[used].sum()
    return laws


def resampled_kernel(jumps: Jumps, n_states: int, n_bins: int, uniform_words: np.ndarray) -> Kernel:
    """The kernel of a bootstrap sample of whole days, chosen by one 32-bit word per day."""
    n_days = uniform_words.size
    picks = ((uniform_words.astype(np.uint64) * np.uint64(n_days)) >> np.uint64(32)).astype(np.int64)
    return estimate_kernel(jumps, n_states, n_bins, np.bincount(picks, minlength=n_days)[jumps.day])


def pooled_kernel(kernel: Kernel) -> Kernel:
    """Each state's bins as one, mixed by their counts, or equally if the state has none."""
    n_states, n_bins = kernel.counts.shape
    weights = kernel.counts + ~kernel.counts.any(axis=1, keepdims=True)
    prob = kernel.prob * (weights / weights.sum(axis=1, keepdims=True)).ravel()[kernel.cell]
    keys = ((kernel.cell // n_bins) << 40) | (kernel.next_state.astype(np.int64) << 32) | kernel.sojourn
    outcomes, which = np.unique(keys[prob > 0], return_inverse=True)
    return Kernel(
        offsets=np.searchsorted(outcomes >> 40, np.arange(n_states + 1)),
        next_state=((outcomes >> 32) & 0xFF).astype(np.int8),
        sojourn=(outcomes & 0xFFFFFFFF).astype(np.int32),
        prob=np.minimum(np.bincount(which, prob[prob > 0]), 1),
        counts=kernel.counts.sum(axis=1, keepdims=True),
    )


def markov_kernel(kernel: Kernel) -> Kernel:
    """Each cell keeps its next states and its mean sojourn, and its sojourns become geometric."""
    n_states = kernel.counts.shape[0]
    next_states, sojourns, probs = [], [], []
    for cell, mean_sojourn in np.ndenumerate(kernel.mean_sojourns):
        rows, stay = kernel.of_cell(*cell), max(0.0, 1 - 1 / mean_sojourn)
        # The tail is cut where a 32-bit word can no longer reach it.
        longest = min(int(23 / (1 - stay)), 1 << 20) if stay > 1e-12 else 1
        geometric = np.cumprod(np.append(1 - stay, np.full(longest - 1, stay)))
        jump = np.bincount(kernel.next_state[rows], kernel.prob[rows], n_states)
        targets = np.flatnonzero(jump)
        next_states.append(np.repeat(targets, longest))
        sojourns.append(np.tile(np.arange(1, longest + 1), targets.size))
        probs.append(np.outer(jump[targets], geometric / geometric.sum()).ravel())
    return Kernel(
        offsets=np.cumsum([0] + [prob.size for prob in probs]),
        next_state=np.concatenate(next_states).astype(np.int8),
        sojourn=np.concatenate(sojourns).astype(np.int32),
        prob=np.concatenate(probs),
        counts=kernel.counts,
    )

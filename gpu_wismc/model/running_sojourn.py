"""How the sojourn that is running at the end of the data may end: the first steps of every forecast."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from .kernel import MIN_CELL_COUNT, Kernel

SUPPORT_FOR_TAILS = 500
"""The sojourns that should stand behind the first step of a model that draws returns: five for a 1% tail."""
UNSHRUNK = 0
"""As the number that is enough: the start with which the first two releases made their checkpoints."""


class SojournEndings(NamedTuple):
    """The ways in which a sojourn may end. One that is followed by its own state begins afresh."""

    steps_left: np.ndarray
    next_state: np.ndarray
    prob: np.ndarray


class RunningSojourn:
    """The law of its end is that of the sojourns in its cell which lasted as long, if there are `enough` of them.

    Otherwise they are made up to `support`: first from the cell's sojourns at a younger age, which more of them
    reached, and then from the law of the next step in the present index bin, over all states and ages.
    """

    def __init__(self, kernel: Kernel, enough: int, support: int) -> None:
        self.kernel, self.enough, self.support = kernel, enough, support

    def endings(self, state: int, entry_bin: int, age: int, present_bin: int) -> SojournEndings:
        if self.enough == UNSHRUNK:
            return self._unshrunk(state, entry_bin, age)
        kernel, rows = self.kernel, self.kernel.of_cell(state, entry_bin)
        lengths, n_seen = kernel.sojourn[rows].astype(np.int64), kernel.counts[state, entry_bin]
        counts = kernel.prob[rows] * max(n_seen, MIN_CELL_COUNT)  # a thin cell has borrowed up to that many

        def survivors(at_age: int, weight: float) -> SojournEndings:
            alive = (lengths >= at_age) & (counts > 0)
            prob = counts[alive] / counts[alive].sum() * weight
            return SojournEndings(lengths[alive] - at_age, kernel.next_state[rows][alive], prob)

        n_own = round(float(counts[lengths >= age].sum()), 6)
        if n_own >= self.enough:
            return survivors(age, 1.0)
        longest_first = np.argsort(-lengths, kind="stable")
        reached = np.cumsum(counts[longest_first])
        n_younger = min(round(float(reached[-1]), 6), self.support)
        younger_age = int(lengths[longest_first][min(int(np.searchsorted(reached, n_younger)), lengths.size - 1)])
        states = np.arange(kernel.counts.shape[0], dtype=np.int8)
        parts = [
            survivors(age, n_own),
            survivors(min(younger_age, age), n_younger - n_own),
            SojournEndings(
                np.zeros(states.size, np.int64), states, self._next_step[present_bin] * (self.support - n_younger)
            ),
        ]
        steps_left, next_state, weights = map(np.concatenate, zip(*parts, strict=True))
        return SojournEndings(steps_left, next_state, weights / weights.sum())

    def _unshrunk(self, state: int, entry_bin: int, age: int) -> SojournEndings:
        """If it has outlasted all in its cell, the state's other bins stand in; if those too, it ends now."""
        kernel, n_bins = self.kernel, self.kernel.counts.shape[1]
        in_cell, of_state = kernel.cell == state * n_bins + entry_bin, kernel.cell // n_bins == state
        alive = (kernel.sojourn >= age) & (kernel.prob > 0)
        rows = next(rows for rows in (in_cell & alive, of_state & alive, in_cell) if rows.any())
        weights = kernel.prob[rows] * np.maximum(kernel.counts.ravel()[kernel.cell[rows]], 1)
        steps_left = np.maximum(kernel.sojourn[rows].astype(np.int64) - age, 0)
        return SojournEndings(steps_left, kernel.next_state[rows], weights / weights.sum())

    @functools.cached_property
    def _next_step(self) -> np.ndarray:
        """(K, S): the law of the next step's state in each index bin.

        Each is shrunk towards the law over all bins, the more so the less the bins differ beyond chance.
        """
        kernel = self.kernel
        n_states, n_bins = kernel.counts.shape
        state, index_bin = np.divmod(kernel.cell, n_bins)
        seen, counts = kernel.prob * kernel.counts[state, index_bin], np.zeros((n_bins, n_states))
        np.add.at(counts, (index_bin, state), seen * (kernel.sojourn - 1))
        np.add.at(counts, (index_bin, kernel.next_state), seen)
        sizes, pooled = counts.sum(axis=1, keepdims=True), counts.sum(axis=0) / counts.sum()

        # Pearson's statistic has the mean (1 + bin size / prior size) for each degree of freedom.
        expected = sizes * pooled
        statistic = float(np.sum((counts - expected)[expected > 0] ** 2 / expected[expected > 0]))
        freedom = (np.count_nonzero(sizes) - 1) * (np.count_nonzero(pooled) - 1)
        excess = statistic - freedom - 2 * math.sqrt(2 * freedom)
        if not freedom or excess <= 0:
            return np.tile(pooled, (n_bins, 1))
        prior_size = max(MIN_CELL_COUNT, float(sizes.mean()) * freedom / excess)
        return (counts + prior_size * pooled) / (sizes + prior_size)

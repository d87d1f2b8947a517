"""From a series of returns to everything that a simulation needs."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np

from ..errors import InputError
from ..support import limits
from . import bins
from .emission import Emission, estimate_emission
from .index import IndexMemory, IndexRule
from .kernel import Jumps, Kernel, estimate_kernel, markov_kernel

N_SNAPSHOTS = 1024
MIN_JUMPS = 10


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """Returns, cut into states."""

    returns: np.ndarray
    days: np.ndarray
    """The trading day of each return, numbered from 0."""
    state_edges: np.ndarray
    states: np.ndarray
    state_values: np.ndarray

    @classmethod
    def cut(cls, returns: np.ndarray, days: np.ndarray, n_states: int, rule: Any, tick: float | None) -> Sample:
        edges = bins.state_edges(returns, n_states, rule, tick)
        states = bins.discretize(returns, edges)
        sample = cls(returns, days, edges, states, bins.state_values(returns, states, edges))
        if sample.jump_times.size < MIN_JUMPS or not sample.state_values.any():
            raise InputError(
                f"The returns change state only {sample.jump_times.size} times and at least {MIN_JUMPS} are "
                "needed; use a longer series, a coarser freq or narrower state edges."
            )
        if np.diff(sample.jump_times).max() > limits.MAX_SOJOURN:
            raise InputError(f"One state lasts over {limits.MAX_SOJOURN:,} steps; use a coarser freq.")
        return sample

    @functools.cached_property
    def jump_times(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.states)) + 1

    @functools.cached_property
    def by_state(self) -> list[np.ndarray]:
        """The times of each state's returns, from the lowest return to the highest."""
        counts = np.bincount(self.states, minlength=self.state_values.size)
        return np.split(np.argsort(self.returns), np.cumsum(counts[:-1]))

    @property
    def discretized(self) -> np.ndarray:
        return self.state_values[self.states]


@dataclasses.dataclass(frozen=True)
class Present:
    """The end of the data: the running sojourn, and the index."""

    state: int
    age: int
    entry_bin: int
    index: IndexMemory


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """The fitted parts of a model. `Model` is its public face."""

    rule: IndexRule
    state_edges: np.ndarray
    index_edges: np.ndarray
    kernel: Kernel
    jumps: Jumps
    emission: Emission | None
    snapshot_states: np.ndarray
    """The data's state at evenly spaced times. With the index at those times, burn-in starts from these."""
    snapshot_index: np.ndarray
    present: Present
    geometric: bool = False
    """Whether this is the Markov baseline, whose sojourns are geometric."""

    @property
    def machine_edges(self) -> np.ndarray:
        return self.rule.to_machine(self.index_edges)

    def continued(self, returns: np.ndarray) -> Estimate:
        """The same kernel, with the present moved to the end of `returns`."""
        if not returns.size:
            return self
        states, old = bins.discretize(returns, self.state_edges), self.present
        index, memory = self.rule.trace(states, old.index, old.state)
        jumps = np.flatnonzero(np.diff(states, prepend=old.state))
        if jumps.size:
            entry_bin = int(np.searchsorted(self.machine_edges, index[jumps[-1]], "right"))
            present = Present(int(states[-1]), int(states.size - jumps[-1]), entry_bin, memory)
        else:
            present = Present(old.state, old.age + states.size, old.entry_bin, memory)
        return dataclasses.replace(self, present=present)

    def without_index(self, geometric: bool) -> Estimate:
        """The plain semi-Markov chain of the same sojourns, or the Markov chain."""
        jumps = dataclasses.replace(self.jumps, index_bin=np.zeros_like(self.jumps.index_bin))
        kernel = estimate_kernel(jumps, self.state_edges.size + 1, 1)
        rule = IndexRule(self.rule.state_values, 0.5, None) if self.rule.windowed else self.rule
        memory = dataclasses.replace(self.present.index, window=rule.blank().window)
        return dataclasses.replace(
            self,
            rule=rule,
            index_edges=np.empty(0),
            kernel=markov_kernel(kernel) if geometric else kernel,
            jumps=jumps,
            emission=self.emission and self.emission.pooled(),
            present=dataclasses.replace(self.present, entry_bin=0, index=memory),
            geometric=geometric,
        )


def estimate(sample: Sample, lam: float, memory: int | None, n_bins: int, index_rule: Any, drawn: bool) -> Estimate:
    """Count sojourns by cell. The first has no past to index and the last is censored: neither counts."""
    states, times = sample.states, sample.jump_times
    rule = IndexRule(sample.state_values, lam, memory)
    index, index_memory = rule.trace(states, rule.blank(), int(states[0]))
    edges = bins.index_edges(index[times].astype(np.float64) * rule.unit, n_bins, index_rule)
    index_bins = bins.count_reached(index, rule.to_machine(edges))
    entries = times[:-1]
    jumps = Jumps(
        state=states[entries],
        index_bin=index_bins[entries],
        next_state=states[times[1:]],
        sojourn=np.diff(times).astype(np.int32),
        day=sample.days[entries].astype(np.int32),
    )
    emission = None
    if drawn:
        emission = estimate_emission(sample.returns, sample.by_state, index_bins, sample.state_values, edges.size + 1)
    snapshots = np.linspace(times[0], states.size - 1, N_SNAPSHOTS).astype(np.int64)
    return Estimate(
        rule=rule,
        state_edges=sample.state_edges,
        index_edges=edges,
        kernel=estimate_kernel(jumps, sample.state_values.size, edges.size + 1),
        jumps=jumps,
        emission=emission,
        snapshot_states=states[snapshots],
        snapshot_index=index[snapshots],
        present=Present(int(states[-1]), int(states.size - times[-1]), int(index_bins[times[-1]]), index_memory),
    )

"""From a series of returns to everything that a simulation needs."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np

from ..errors import InputError
from ..support import limits
from . import bins
from .clock import Clock, VolatilityScales, estimate_clock, estimate_reopening
from .emission import Emission, estimate_emission
from .factor import Factor, FactorState
from .factor_fit import N_SNAPSHOTS, with_quantum
from .index import IndexMemory, IndexRule
from .kernel import MIN_CELL_COUNT, Jumps, Kernel, estimate_kernel, markov_kernel, pooled_kernel
from .running_sojourn import SUPPORT_FOR_TAILS
from .timetable import Timetable

MIN_JUMPS = 10
STARTS_WITHOUT_DATA = "start from 'stationary', or from a pair (state, index)"


@dataclasses.dataclass(frozen=True, eq=False)
class DiscretizedReturns:
    """Returns, cut into states."""

    returns: np.ndarray
    days: np.ndarray
    """The trading day of each return, numbered from 0."""
    state_edges: np.ndarray
    states: np.ndarray
    state_values: np.ndarray
    scaling: VolatilityScales | None = None
    """With a clock, `returns` have been divided by its scales."""

    @classmethod
    def cut(
        cls,
        returns: np.ndarray,
        days: np.ndarray,
        n_states: int,
        rule: Any,
        tick: float | None,
        scaling: VolatilityScales | None = None,
    ) -> DiscretizedReturns:
        edges = bins.state_edges(returns, n_states, rule, tick)
        states = bins.discretize(returns, edges)
        sample = cls(returns, days, edges, states, bins.state_values(returns, states, edges), scaling)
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
        values = self.state_values[self.states]
        return values * self.scaling.scales if self.scaling else values

    def size_groups(self, quantiles: tuple[float, ...]) -> np.ndarray:
        """For each return, how many of these quantiles of the sizes in its state it exceeds."""
        if quantiles not in self._groups:
            groups = np.zeros(self.states.size, np.int8)
            for times in filter(len, self.by_state):
                sizes = np.abs(self.returns[times])
                groups[times] = np.searchsorted(np.quantile(sizes, quantiles), sizes)
            self._groups[quantiles] = groups
        return self._groups[quantiles]

    @functools.cached_property
    def _groups(self) -> dict[tuple[float, ...], np.ndarray]:
        return {}


@dataclasses.dataclass(frozen=True)
class ChainState:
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
    present: ChainState
    geometric: bool = False
    """Whether this is a Markov baseline, whose sojourns are geometric."""
    clock: Clock | None = None
    timetable: Timetable | None = None
    """Always there with a clock for intraday returns. Without one, it only gives the steps their times."""
    factor: Factor | None = None
    """Only with a clock."""
    start_support: int = MIN_CELL_COUNT
    """A start from the end of the data is shrunk if fewer sojourns than this stand behind it. The paper's model, and
    files older than format 3, have the default, so that their paths change only where they rested on a handful."""
    is_given: bool = False
    """Whether the kernel was given. The jumps, their counts and the snapshots are then those of a simulated path, and
    there is no present."""

    def require_data(self, purpose: str, cure: str = "fit a model to returns") -> None:
        if self.is_given:
            raise InputError(f"{purpose} needs data, and this model was made from a kernel, without any; {cure}.")

    @property
    def machine_edges(self) -> np.ndarray:
        return self.rule.to_machine(self.index_edges)

    @property
    def usual_size(self) -> float:
        """The root mean square of the data's returns, roughly."""
        return float(np.sqrt(np.mean(self.rule.state_values[self.snapshot_states] ** 2)))

    def continued(self, returns: np.ndarray, opens: np.ndarray | None = None) -> Estimate:
        """The same kernel, with the present moved to the end of `returns`, which a clock has already scaled."""
        if not returns.size:
            return self
        states, old = bins.discretize(returns, self.state_edges), self.present
        index, memory = self.rule.trace(states, old.index, old.state, opens)
        jumps = np.flatnonzero(np.diff(states, prepend=old.state))
        if jumps.size:
            entry_bin = int(np.searchsorted(self.machine_edges, index[jumps[-1]], "right"))
            present = ChainState(int(states[-1]), int(states.size - jumps[-1]), entry_bin, memory)
        else:
            present = ChainState(old.state, old.age + states.size, old.entry_bin, memory)
        return dataclasses.replace(self, present=present)

    def restarted(self) -> Estimate:
        """For a series with no known past."""
        present = ChainState(self.present.state, 0, 0, self.rule.blank())
        return dataclasses.replace(self, present=present, factor=self.factor and self.factor.restarted())

    def with_geometric_sojourns(self) -> Estimate:
        return dataclasses.replace(self, kernel=markov_kernel(self.kernel), geometric=True)

    def without_index(self) -> Estimate:
        """The plain semi-Markov chain of the same sojourns. It has no volatility factor."""
        jumps = dataclasses.replace(self.jumps, index_bin=np.zeros_like(self.jumps.index_bin))
        kernel = pooled_kernel(self.kernel) if self.is_given else estimate_kernel(jumps, self.state_edges.size + 1, 1)
        rule = IndexRule(self.rule.state_values, 0.5, None) if self.rule.windowed else self.rule
        memory = dataclasses.replace(self.present.index, window=rule.blank().window)
        # The factor's share of the variance goes to the drawn returns.
        levels = self.factor.level_of(FactorState(*self.factor.snapshots.T)) if self.factor else 1.0
        gain = float(np.sqrt(np.mean(np.square(levels))))
        return dataclasses.replace(
            self,
            rule=rule,
            index_edges=np.empty(0),
            kernel=kernel,
            jumps=jumps,
            emission=self.emission and self.emission.pooled(gain),
            present=dataclasses.replace(self.present, entry_bin=0, index=memory),
            geometric=False,
            clock=self.clock and self.clock.pooled(gain),
            factor=None,
        )


@dataclasses.dataclass(frozen=True, eq=False)
class IndexedSample:
    """A sample's index and its bins, before each step; and so the cell of each sojourn."""

    rule: IndexRule
    index: np.ndarray
    memory: IndexMemory
    edges: np.ndarray
    index_bins: np.ndarray
    jumps: Jumps

    @classmethod
    def of(
        cls, sample: DiscretizedReturns, lam: float, memory: int | None, n_bins: int, index_rule: Any
    ) -> IndexedSample:
        states, rule = sample.states, IndexRule(sample.state_values, lam, memory)
        opens = sample.scaling.session_positions.opens if sample.scaling else None
        if opens is not None and not rule.windowed:
            rule = dataclasses.replace(rule, reopening=estimate_reopening(rule, states, opens))
        index, index_memory = rule.trace(states, rule.blank(), int(states[0]), opens)
        edges = bins.index_edges(index[sample.jump_times].astype(np.float64) * rule.unit, n_bins, index_rule)
        index_bins = bins.count_reached(index, rule.to_machine(edges))
        return cls(rule, index, index_memory, edges, index_bins, completed_sojourns(states, index_bins, sample.days))


def completed_sojourns(states: np.ndarray, index_bins: np.ndarray, days: np.ndarray) -> Jumps:
    """The first has no past to index and the last is censored: neither counts."""
    times = np.flatnonzero(np.diff(states)) + 1
    entries = times[:-1]
    return Jumps(
        state=states[entries],
        index_bin=index_bins[entries],
        next_state=states[times[1:]],
        sojourn=np.diff(times).astype(np.int32),
        day=days[entries].astype(np.int32),
    )


def estimate(
    sample: DiscretizedReturns, lam: float, memory: int | None, n_bins: int, index_rule: Any, drawn: bool
) -> Estimate:
    """Count sojourns by cell."""
    indexed, states, times = IndexedSample.of(sample, lam, memory, n_bins, index_rule), sample.states, sample.jump_times
    index, edges, index_bins, jumps = indexed.index, indexed.edges, indexed.index_bins, indexed.jumps
    emission, clock, factor = None, None, None
    if drawn:
        emission = estimate_emission(sample.returns, sample.by_state, index_bins, sample.state_values, edges.size + 1)
        if sample.scaling:
            clock = estimate_clock(sample.scaling, sample.returns, index, index_bins, emission)
            factor = sample.scaling.factor and with_quantum(sample.scaling.factor, clock.quantum)
    snapshots = np.linspace(times[0], states.size - 1, N_SNAPSHOTS).astype(np.int64)
    return Estimate(
        rule=indexed.rule,
        state_edges=sample.state_edges,
        index_edges=edges,
        kernel=estimate_kernel(jumps, sample.state_values.size, edges.size + 1),
        jumps=jumps,
        emission=emission,
        snapshot_states=states[snapshots],
        snapshot_index=index[snapshots],
        present=ChainState(int(states[-1]), int(states.size - times[-1]), int(index_bins[times[-1]]), indexed.memory),
        clock=clock,
        factor=factor,
        start_support=SUPPORT_FOR_TAILS if drawn else MIN_CELL_COUNT,
    )

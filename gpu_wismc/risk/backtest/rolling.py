"""Forecast each window of a backtest from what was known before it."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
from collections.abc import Iterator

import numpy as np

from ...engine.choice import EngineOptions, choose
from ...engine.distributed.cluster import Cluster
from ...engine.job import Job
from ...engine.sinks import ResidentSink
from ...engine.start import ForecastOrigins
from ...engine.workload import Workload
from ...model.estimate import Estimate
from ...model.seasonality import WEEKDAYS
from ...model.timetable import SessionPositions
from ...model.updating import states_at
from ...support.progress import Advance
from .checkpoint import WindowCheckpoint
from .forecasts import OriginBatch, OriginRisk, RiskSetup, origins_per_batch, run_origin_batches
from .windows import PlacedReturns, Windows

MOST_AT_ONCE, MOST_WINDOW_ROWS = 1 << 12, 1 << 21
"""Origins whose chain states are held at once, and the rows of their windowed indices."""
KIND_BITS = 40


@dataclasses.dataclass
class WindowRisk:
    """A row for each window."""

    value_at_risk: np.ndarray
    expected_shortfall: np.ndarray
    rank: np.ndarray
    backends: set[str] = dataclasses.field(default_factory=set)

    @classmethod
    def blank(cls, n_windows: int, n_levels: int) -> WindowRisk:
        return cls(np.empty((n_windows, n_levels)), np.empty((n_windows, n_levels)), np.empty(n_windows))

    def add(self, figures: OriginRisk) -> None:
        self.value_at_risk[figures.numbers] = figures.value_at_risk
        self.expected_shortfall[figures.numbers] = figures.expected_shortfall
        self.rank[figures.numbers] = figures.rank
        self.backends.add(figures.backend)


class RollingForecaster:
    """Windows whose steps have the same seasonal scales are of one *kind*, and run side by side.

    A window's paths are numbered by its kind and by the earlier windows of that kind, so no later data changes them.
    """

    def __init__(
        self,
        series: PlacedReturns,
        windows: Windows,
        n_paths: int,
        n_levels: int,
        options: EngineOptions,
        checkpoint: WindowCheckpoint | None,
    ) -> None:
        self.checkpoint = checkpoint
        self.series, self.windows, self.n_paths, self.options = series, windows, n_paths, options
        self.found = WindowRisk.blank(len(windows), n_levels)
        self.kinds: dict[bytes, int] = {}
        self.counts: collections.Counter[int] = collections.Counter()

    def roll(self, setup: RiskSetup, known: int, numbers: range, advance: Advance) -> None:
        """Forecast these windows with a model whose data end before return number `known`."""
        options, n_steps = self.options, int(np.median(self.windows.n_steps[numbers.start : numbers.stop]))
        typical = Job(setup.estimate, n_steps, setup.seed, "last", 0, setup.reductions_for(n_steps))
        workload = Workload(typical, self.n_paths * len(numbers), ResidentSink)
        resumed: list[OriginRisk] = []

        def batches_for(backend: str) -> Iterator[OriginBatch]:
            batches = self._origin_batches(setup.estimate, known, numbers, backend)
            return self.checkpoint.left_to_run(setup, batches, resumed) if self.checkpoint else batches

        if options.client is None:
            backend = choose(options, workload).backend
            finished = run_origin_batches(setup, batches_for(backend.name), backend, options)
        else:
            cluster = Cluster(options, workload)
            finished = cluster.origin_batches(setup, batches_for(cluster.slowest_backend()))
        with contextlib.closing(finished), self.checkpoint or contextlib.nullcontext():
            for figures in finished:
                self.found.add(figures)
                if self.checkpoint:
                    self.checkpoint.add(figures)
                advance(len(figures.numbers))
        for figures in resumed:
            self.found.add(figures)
            advance(len(figures.numbers))

    def _origin_batches(self, estimate: Estimate, known: int, numbers: range, backend: str) -> Iterator[OriginBatch]:
        session_positions = self.series.positions_for(estimate.timetable) if estimate.clock else None
        has_weekly = estimate.clock and estimate.clock.profile.weekly is not None
        weekdays = session_positions.day % WEEKDAYS if session_positions and has_weekly else None
        at_once = min(MOST_AT_ONCE, max(1, MOST_WINDOW_ROWS // max(1, estimate.present.index.window.size)))
        for start in range(numbers.start, numbers.stop, at_once):
            chunk = np.arange(start, min(start + at_once, numbers.stop))
            firsts = self.windows.first[chunk]
            chain_states, estimate = states_at(
                estimate, self.series.values[known:], session_positions and session_positions[known:], firsts - known
            )
            known = int(firsts[-1])
            kinds = np.array([self._kind(session_positions, weekdays, number) for number in chunk.tolist()])
            for kind in np.unique(kinds).tolist():
                rows = np.flatnonzero(kinds == kind)
                first, n_steps = int(firsts[rows[0]]), int(self.windows.n_steps[chunk[rows[0]]])
                size = origins_per_batch(backend, estimate, self.n_paths, n_steps)
                for own in np.array_split(rows, -(-rows.size // size)):
                    origins = ForecastOrigins(
                        chain_states[own], self.n_paths, (kind << KIND_BITS) + self.counts[kind] * self.n_paths
                    )
                    self.counts[kind] += own.size
                    steps = session_positions[first : first + n_steps] if session_positions else None
                    yield OriginBatch(origins, n_steps, steps, self.windows.loss[chunk[own]], chunk[own])

    def _kind(self, session_positions: SessionPositions | None, weekdays: np.ndarray | None, number: int) -> int:
        first, n_steps = int(self.windows.first[number]), int(self.windows.n_steps[number])
        key = n_steps.to_bytes(8)
        if session_positions:
            own = session_positions[first : first + n_steps]
            key += own.slot.tobytes() + own.opens.tobytes() + own.is_new_day.tobytes()
        if weekdays is not None:
            key += weekdays[first : first + n_steps].tobytes()
        return self.kinds.setdefault(key, len(self.kinds))

"""Forecast each window of a backtest from what was known before it."""

from __future__ import annotations

import collections
import contextlib
import functools
from collections.abc import Iterator

import numpy as np

from ...engine import Executor, ForecastOrigins, PieceSize
from ...model.seasonality import WEEKDAYS
from ...model.timetable import SessionPositions
from ...model.updating import states_at
from ...support.progress import Advance
from .forecasts import OriginBatch, WindowForecasts
from .windows import PlacedReturns, Windows

MOST_AT_ONCE, MOST_WINDOW_ROWS = 1 << 12, 1 << 21
"""Origins whose chain states are held at once, and the rows of their windowed indices."""
KIND_BITS = 40


class RollingForecaster:
    """Windows whose steps have the same seasonal scales are of one *kind*, and run side by side.

    A window's paths are numbered by its kind and by the earlier windows of that kind, so no later data changes them.
    """

    def __init__(
        self, series: PlacedReturns, windows: Windows, n_paths: int, n_levels: int, executor: Executor
    ) -> None:
        self.series, self.windows, self.n_paths, self.executor = series, windows, n_paths, executor
        self.rows = np.empty((len(windows), 2 * n_levels + 1))
        self.value_at_risk, self.expected_shortfall = self.rows[:, :n_levels], self.rows[:, n_levels:-1]
        self.rank = self.rows[:, -1]
        self.backends: set[str] = set()
        self.n_resumed = 0
        self.kinds: dict[bytes, int] = {}
        self.counts: collections.Counter[int] = collections.Counter()

    def roll(self, task: WindowForecasts, known: int, numbers: range, advance: Advance) -> None:
        """Forecast these windows with a model whose data end before return number `known`."""
        typical = task.typical_job(int(np.median(self.windows.n_steps[numbers.start : numbers.stop])))
        batches = functools.partial(self._batches, task, known, numbers)
        with contextlib.closing(self.executor.map(task, batches, typical, self.n_paths * len(numbers))) as finished:
            for batch, rows, backend, is_resumed in finished:
                self.rows[batch.numbers] = rows
                self.backends.add(backend)
                self.n_resumed += len(rows) if is_resumed else 0
                advance(len(rows))

    def _batches(self, task: WindowForecasts, known: int, numbers: range, most: PieceSize) -> Iterator[OriginBatch]:
        estimate = task.estimate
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
                size = task.origins_per_batch(most, self.n_paths, n_steps)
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
            for column in (session_positions.slot, session_positions.opens, session_positions.is_new_day):
                key += column[first : first + n_steps].tobytes()
        if weekdays is not None:
            key += weekdays[first : first + n_steps].tobytes()
        return self.kinds.setdefault(key, len(self.kinds))

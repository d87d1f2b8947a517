"""The log price at chosen steps, with its high, low and largest drawdown: what a forecast is made of."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ..backends.base import HIGH, LEVEL, Array, Backend
from ..backends.check import Check
from ..support import checks, portable
from .base import Accumulator, Cost, Label, Reduction, ReturnCodes, Statistic, Tile, fixed_point
from .check import StatisticCheck
from .timeline import Timeline


class Extremes(Statistic):
    """log(S(t) / S(0)) at each of `steps`, then its highest and lowest value and its largest fall from a high."""

    def __init__(self, steps: np.ndarray, trend: float = 0.0, leverage: float = 1.0) -> None:
        """A step's log return is log(1 + leverage * r) / leverage, plus `trend`."""
        self.steps, self.trend, self.leverage = steps, trend, leverage
        self.x = np.arange(steps.size + 3)

    def __call__(self, returns: Any) -> np.ndarray:
        logs = portable.log1p(self.leverage * checks.simple_returns(returns)) / self.leverage
        level = np.append(0.0, np.cumsum(logs + self.trend))
        drawdown = (np.maximum.accumulate(level) - level).max()
        return np.append(level[self.steps], [level.max(), level.min(), drawdown])

    def _reduction(self, return_codes: ReturnCodes, timeline: Timeline) -> Reduction:
        logs = return_codes.leveraged_logs(self.leverage) / self.leverage + self.trend
        return RunningExtremes(self.steps, logs, return_codes, timeline.n_steps)

    def _describe(self) -> Label:
        leverage = None if self.leverage == 1 else self.leverage
        return Label("extremes", "figure", "log return", steps=self.steps.tolist(), trend=self.trend, leverage=leverage)


class TerminalReturn(Statistic):
    """Only the log return of the whole path, of an asset that moves `leverage` times as far."""

    def __init__(self, leverage: float = 1.0) -> None:
        self.x, self.leverage = np.zeros(1), leverage

    def __call__(self, returns: Any) -> np.ndarray:
        return portable.log1p(self.leverage * checks.simple_returns(returns)).sum(keepdims=True)

    def _reduction(self, return_codes: ReturnCodes, timeline: Timeline) -> Reduction:
        return _ending(return_codes, timeline.n_steps, self.leverage)

    def _describe(self) -> Label:
        return Label("ending", "figure", "log return", leverage=None if self.leverage == 1 else self.leverage)


@functools.lru_cache(maxsize=4)
def _ending(return_codes: ReturnCodes, n_steps: int, leverage: float) -> Reduction:
    """Kept, since a backtest asks for it once for each batch of windows."""
    return RunningExtremes(np.empty(0, np.int64), return_codes.leveraged_logs(leverage), return_codes, n_steps)


class RunningExtremes(Reduction):
    def __init__(self, steps: np.ndarray, logs: np.ndarray, return_codes: ReturnCodes, n_steps: int) -> None:
        self.moves, self.scale = fixed_point(logs, n_steps * np.abs(logs).max(), 61)
        self.steps, self.bytes_per_path = steps, 24 * (steps.size + 4)
        self.is_drawn = return_codes.quantum is not None
        self._slots: dict[tuple[int, int], np.ndarray] = {}

    def slots(self, step: int, count: int) -> np.ndarray:
        """For each row of a tile, the mark that it sets, or -1. Most blocks are one tile, so the last is kept."""
        if (slots := self._slots.get((step, count))) is None:
            slots, rows = np.full(count, -1, dtype=np.int32), self.steps - 1 - step
            inside = np.flatnonzero((rows >= 0) & (rows < count))
            slots[rows[inside]] = inside
            self._slots = {(step, count): slots}
        return slots

    def open(self, backend: Backend, first_path: int, n_paths: int) -> Accumulator:
        return _ExtremesAccumulator(self, backend, n_paths)

    def cost(self) -> Cost:
        return Cost(0.8, self.steps.size + 1)

    def checks(self, gpu: Backend) -> list[Check]:
        return [_ExtremesCheck("extremes", self.is_drawn)]

    @classmethod
    def every_check(cls) -> list[Check]:
        return [_ExtremesCheck("extremes", drawn) for drawn in (False, True)]


class _ExtremesCheck(StatisticCheck):
    def statistics(self, n_steps: int) -> list[Statistic]:
        return [Extremes(np.array([1, n_steps]))]

    def awkward_statistics(self, n_steps: int) -> list[Statistic]:
        return [Extremes(np.array([2, 130, n_steps - 1])), TerminalReturn()]


class _ExtremesAccumulator(Accumulator):
    def __init__(self, plan: RunningExtremes, backend: Backend, n_paths: int) -> None:
        self.plan, self.backend = plan, backend
        self.moves = backend.upload(plan.moves)
        self.running = backend.zeros((4, n_paths), np.int64)
        self.marks = backend.zeros((plan.steps.size, n_paths), np.int64)

    def feed(self, tile: Tile) -> None:
        slots = self.backend.upload(self.plan.slots(tile.step, len(tile.codes)))
        self.backend.track_extremes(tile.codes, self.moves, slots, self.running, self.marks)

    def finish(self) -> Array:
        backend, (n_marks, n_paths) = self.backend, self.marks.shape
        no_spans = backend.empty((0,), np.float64)
        curves = backend.empty((n_marks + 3 if n_marks else 1, n_paths), np.float64)
        if not n_marks:
            backend.finish_ratios(self.running[LEVEL : LEVEL + 1], self.plan.scale, no_spans, curves)
            return curves
        backend.finish_ratios(self.marks, self.plan.scale, no_spans, curves[:n_marks])
        backend.finish_ratios(self.running[HIGH:], self.plan.scale, no_spans, curves[n_marks:])
        return curves

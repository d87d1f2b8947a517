"""The autocorrelation of a series without its overnight returns, a few of which would decide it."""

from __future__ import annotations

import itertools

import msgspec
import numpy as np

from ..backends.base import Array, Backend
from ..backends.check import Check
from .acf import ACF, LagSums
from .base import Accumulator, Cost, Label, Reduction, ReturnCodes, Tile
from .timeline import Timeline


class WithinSessionACF(ACF):
    """Paths lose their nights by their timetable. An observed series must have lost them already."""

    def _reduction(self, return_codes: ReturnCodes, timeline: Timeline) -> Reduction:
        nights = _nights(timeline)
        self._check_length(timeline.n_steps - nights.size)
        return _WithoutSteps(LagSums(self, return_codes, timeline.n_steps - nights.size), nights)

    def _describe(self) -> Label:
        label = super()._describe()
        return msgspec.structs.replace(label, y_label=f"{label.y_label} within sessions")


def _nights(timeline: Timeline) -> np.ndarray:
    """Their steps. After those that a calendar lists, every week is the same."""
    timetable, n_steps = timeline.timetable, timeline.n_steps
    if timetable is None:
        return np.empty(0, np.int64)
    n_head, n_week = timetable.n_listed() + 1, timetable.week_stamps.size
    first = np.flatnonzero(timetable.positions_ahead(min(n_steps, n_head + n_week)).is_night)
    later = np.arange(n_week, n_steps, n_week)[:, None] + first[first >= n_head]
    nights = np.append(first, later)
    return nights[nights < n_steps]


class _WithoutSteps(Reduction):
    """Lagged sums of the steps that are left."""

    def __init__(self, sums: LagSums, skipped: np.ndarray) -> None:
        self.sums, self.skipped = sums, skipped
        self.bytes_per_path = sums.bytes_per_path + 4 * sums.history

    def open(self, backend: Backend, first_path: int, n_paths: int) -> Accumulator:
        return _SkippingAccumulator(self, backend, self.sums.open(backend, first_path, n_paths))

    def cost(self) -> Cost:
        return self.sums.cost()

    def checks(self, gpu: Backend) -> list[Check]:
        return self.sums.checks(gpu)

    @classmethod
    def every_check(cls) -> list[Check]:
        return []


class _SkippingAccumulator(Accumulator):
    """It keeps its own history, since the driver's counts the steps that are skipped."""

    def __init__(self, plan: _WithoutSteps, backend: Backend, sums: Accumulator) -> None:
        self.plan, self.backend, self.sums = plan, backend, sums
        self.past: Array | None = None
        self.n_fed = 0

    def feed(self, tile: Tile) -> None:
        fresh = tile.codes[tile.n_old :]
        first, stop = np.searchsorted(self.plan.skipped, [tile.step, tile.step + len(fresh)])
        bounds = [-1, *(self.plan.skipped[first:stop] - tile.step).tolist(), len(fresh)]
        n_kept = len(fresh) - int(stop - first)
        if not n_kept:
            return
        row = n_old = 0 if self.past is None else len(self.past)
        codes = self.backend.empty((n_old + n_kept, fresh.shape[1]), fresh.dtype)
        if self.past is not None:
            codes[:n_old] = self.past
        for before, after in itertools.pairwise(bounds):
            codes[row : row + after - before - 1] = fresh[before + 1 : after]
            row += after - before - 1
        self.sums.feed(Tile(codes, n_old, self.n_fed, tile.states[:n_kept]))
        self.past, self.n_fed = codes[-self.plan.sums.history :].copy(), self.n_fed + n_kept

    def finish(self) -> Array:
        return self.sums.finish()

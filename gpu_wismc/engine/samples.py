"""A statistic's value on every path, left where it was computed, for its order statistics."""

from __future__ import annotations

import contextlib
import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from ..backends.base import Array, Backend
from ..backends.reference import NumpyBackend
from ..results.result import Result
from .driver import Driver
from .plan import Plan
from .progress import progress_bar


@dataclasses.dataclass(frozen=True)
class OrderStatistics:
    """One point's values in increasing order. Only what is asked for comes to the host."""

    home: Backend
    values: Array

    def __len__(self) -> int:
        return len(self.values)

    def at(self, places: ArrayLike) -> np.ndarray:
        """The values at some places, counted from 0."""
        with self.home.active():
            return self.home.download(self.values[self.home.upload(np.asarray(places, np.int64))])

    def count_below(self, limits: ArrayLike) -> np.ndarray:
        with self.home.active():
            return self.home.download(self.values.searchsorted(self.home.upload(np.asarray(limits, np.float64))))


@dataclasses.dataclass(frozen=True)
class Samples:
    home: Backend
    table: Array
    """float64 (points, paths)."""
    seed: int
    backend: str

    @classmethod
    def of(cls, result: Result) -> Samples:
        """From the curves of a result's one statistic, which a cluster or a checkpoint has brought to the host."""
        (curves,) = result.values()
        return cls(NumpyBackend(), curves.curves.T, result.seed, result.backend)

    def values(self, point: int) -> np.ndarray:
        with self.home.active():
            return self.home.download(self.table[point])

    def sorted_in_groups(self, size: int) -> np.ndarray:
        """The first point's values, as a sorted row for each so many paths."""
        with self.home.active():
            return self.home.download(self.home.sorted(self.table[0].reshape(-1, size)))

    def ordered(self, point: int) -> OrderStatistics:
        try:
            with self.home.active():
                return OrderStatistics(self.home, self.home.sorted(self.table[point]))
        except MemoryError:  # of the device
            return OrderStatistics(NumpyBackend(), np.sort(self.values(point)))


def take_samples(plan: Plan, n_points: int, progress: bool | None, first_path: int = 0) -> Samples:
    """Run a plan of one statistic, whose sink is the `ResidentSink`."""
    job, backend, n_paths = plan.job, plan.backend, plan.n_paths
    with backend.active():
        home, table = _room(backend, (n_points, n_paths), plan.work_limits.block_bytes)
    with (
        progress_bar(n_paths * job.n_steps, "simulating", progress) as advance,
        contextlib.closing(Driver(plan, advance).run([range(first_path, first_path + n_paths)])) as batches,
    ):
        for paths, kept in batches:
            (curves,) = kept.values()
            with backend.active():
                columns = slice(paths.start - first_path, paths.stop - first_path)
                table[:, columns] = curves if home is backend else backend.download(curves)
    return Samples(home, table, job.seed, backend.name)


def _room(backend: Backend, shape: tuple[int, int], most_bytes: int) -> tuple[Backend, Array]:
    """On the back end, unless that would crowd out its blocks."""
    if 8 * shape[0] * shape[1] <= most_bytes:
        with contextlib.suppress(MemoryError):
            return backend, backend.empty(shape, np.float64)
    return NumpyBackend(), np.empty(shape)

"""Run the same paths of several models in one block, so that a GPU gets them in shared launches.

Lane n of the block is path n % P of model n // P. The models may differ in their size, decay factor and memory. They
must all have a windowed index or none, and all draw returns or none, and none may have intraday seasonality.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from ..backends.base import Address, Array, Backend, Lanes
from ..backends.check import Check
from ..backends.reference import NumpyBackend
from ..stats.base import Accumulator, Cost, Reduction, Statistic, Tile
from .driver import Driver
from .job import Job
from .loading import Loader, StartedBlock, one_pool
from .parts import joined
from .plan import Plan
from .sinks import CurveSink
from .start import build_start, burn_in
from .tables import build_tables


def run_together(
    jobs: Sequence[Job], paths: range, statistics: Mapping[str, Statistic], backend: Backend
) -> list[dict[str, np.ndarray]]:
    """The curves of each job. The jobs differ only in their models."""
    jobs = [job.measuring(statistics) for job in jobs]
    reductions: dict[str, Reduction] = {name: _ByModel(jobs, name, len(paths)) for name in statistics}
    lanes = range(len(jobs) * len(paths))
    slowest = max(jobs, key=lambda job: burn_in(job.estimate))
    plan = Plan(slowest.keeping(reductions), backend, len(lanes), 1, CurveSink)
    plan.keep_together(len(paths))
    batches = Driver(plan, loader=functools.partial(_SharedLoader, jobs, paths)).run([lanes])
    curves = joined(lanes, batches, summarise=False).kept
    by_model = {name: np.split(np.asarray(rows), len(jobs)) for name, rows in curves.items()}
    return [{name: rows[number] for name, rows in by_model.items()} for number in range(len(jobs))]


class _SharedLoader(Loader):
    def __init__(self, jobs: Sequence[Job], paths: range, slowest: Job, backend: Backend) -> None:
        super().__init__(slowest, backend)
        self.jobs, self.paths = jobs, paths

    def address(self, lanes: range) -> Address:
        return Address(self.job.seed, self.paths.start, len(self.paths), n_models=len(lanes) // len(self.paths))

    def begin(self, lanes: range) -> StartedBlock:
        """On the host, as for resampled kernels."""
        size = len(self.paths)
        jobs = self.jobs[lanes.start // size : lanes.stop // size]
        starts = [build_start(job.estimate, job.estimate.kernel, job.start) for job in jobs]
        registers = np.empty((self.register_rows, len(lanes)), np.int32)
        window = np.zeros((max(len(start.pool.window) for start in starts), len(lanes)), np.int64)
        for first, start in zip(range(0, len(lanes), size), starts, strict=True):
            own = Lanes(registers[:, first : first + size], window[: len(start.pool.window), first : first + size])
            NumpyBackend().begin(start.pool, start.thresholds, one_pool(start), self.address(lanes), own)
        tables = (
            build_tables(job.estimate, job.estimate.kernel)._replace(first_step=-start.burn_in)
            for job, start in zip(jobs, starts, strict=True)
        )
        prepared = self.backend.prepare_several(tables, 0)
        return StartedBlock(prepared, Lanes(self.backend.upload(registers), self.backend.upload(window)))


class _ByModel(Reduction):
    """One statistic of each job. Neighbours whose codes stand for the same returns are reduced as one."""

    def __init__(self, jobs: Sequence[Job], name: str, paths_each: int) -> None:
        self.reductions, self.paths_each = [job.reductions[name] for job in jobs], paths_each
        self.code_values = [job.return_codes.values.tobytes() for job in jobs]
        self.history, self.bytes_per_path = self.reductions[0].history, self.reductions[0].bytes_per_path

    def open(self, backend: Backend, first_path: int, n_paths: int) -> Accumulator:
        models, parts, first = range(first_path // self.paths_each, (first_path + n_paths) // self.paths_each), [], 0
        for _, alike in itertools.groupby(models, self.code_values.__getitem__):
            numbers = list(alike)
            width = len(numbers) * self.paths_each
            parts.append((slice(first, first + width), self.reductions[numbers[0]].open(backend, first, width)))
            first += width
        return _ByColumns(backend, parts)

    def cost(self) -> Cost:
        return self.reductions[0].cost()

    def checks(self, gpu: Backend) -> list[Check]:
        return [check for reduction in self.reductions for check in reduction.checks(gpu)]

    @classmethod
    def every_check(cls) -> list[Check]:
        return []


class _ByColumns(Accumulator):
    def __init__(self, backend: Backend, parts: list[tuple[slice, Accumulator]]) -> None:
        self.backend, self.parts = backend, parts

    def feed(self, tile: Tile) -> None:
        for columns, accumulator in self.parts:
            if len(self.parts) > 1:
                accumulator.feed(
                    tile._replace(codes=tile.codes[:, columns].copy(), states=tile.states[:, columns].copy())
                )
            else:
                accumulator.feed(tile)

    def finish(self) -> Array:
        found = [(columns, accumulator.finish()) for columns, accumulator in self.parts]
        curves = self.backend.empty((len(found[0][1]), found[-1][0].stop), np.float64)
        for columns, own in found:
            curves[:, columns] = own
        return curves

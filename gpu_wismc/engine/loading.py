"""Put a job's kernels where a back end can use them, and start a block's paths."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..backends.base import Address, Array, Backend, Lanes, Tables
from ..backends.reference import NumpyBackend
from ..model.kernel import Kernel
from .clock_table import ClockTable
from .job import Job
from .start import ForecastOrigins, StartPool, build_start
from .tables import build_tables, replicate_kernel

HELD_CLOCK_ROWS = 1 << 20
"""On a GPU. Longer paths get theirs a tile at a time."""

_prepared: weakref.WeakKeyDictionary[Kernel, dict[Backend, Any]] = weakref.WeakKeyDictionary()
"""Tables live as long as their kernel, so that repeated runs and rolling forecasts upload them once."""


def forget_tables() -> bool:
    """Free the memory of the models that are not in use. False if no tables were kept."""
    were_kept = bool(_prepared)
    _prepared.clear()
    return were_kept


class StartedBlock(NamedTuple):
    """A block of paths before its burn-in."""

    tables: Any
    lanes: Lanes


class Loader:
    def __init__(self, job: Job, backend: Backend) -> None:
        self.job, self.backend = job, backend
        kernel = job.estimate.kernel
        start = build_start(job.estimate, kernel, job.start)
        self.burn_in = start.burn_in
        self.register_rows, self.window_rows = map(len, start.pool)
        self.seasonal_rows, self.factor_steps, self.sign_scales = (
            row_uploader(rows, job.n_steps, backend) for rows in (job.seasonal_rows, job.factor_steps, job.sign_rows)
        )
        self.start_seed = job.seed if job.start_seed is None else job.start_seed
        factor = job.estimate.factor
        self.factor_rule = backend.upload(np.array(factor.rule, np.float32)) if factor else None
        if job.resample:
            return
        self.tables = _prepared.get(kernel, {}).get(backend) or backend.prepare(build_tables(job.estimate, kernel))
        self.pool, self.thresholds = Lanes(*map(backend.upload, start.pool)), backend.upload(start.thresholds)
        self.columns, self.only_pool = start.columns, backend.upload(one_pool(start))
        _prepared.setdefault(kernel, {})[backend] = self.tables

    def address(self, paths: range) -> Address:
        return Address(self.job.seed, paths.start)

    def begin(self, paths: range) -> StartedBlock:
        backend = self.backend
        if self.job.resample:
            lanes = self._lanes(NumpyBackend(), len(paths))
            tables = backend.prepare_several(self._replicates(paths, lanes), self.job.resample)
            return StartedBlock(tables, Lanes(*map(backend.upload, lanes)))
        lanes = self._lanes(backend, len(paths))
        backend.begin(self.pool, self.thresholds, self._bounds(paths), Address(self.start_seed, paths.start), lanes)
        return StartedBlock(self.tables, lanes)

    def _bounds(self, paths: range) -> Array:
        origins = self.job.start
        if not isinstance(origins, ForecastOrigins) or self.columns is None:
            return self.only_pool
        skipped, size = paths.start - origins.first_path, origins.paths_each
        pools = range(skipped // size, (skipped + len(paths) - 1) // size + 2)
        first_lanes = [min(max(0, pool * size - skipped), len(paths)) for pool in pools]
        return self.backend.upload(np.array([first_lanes, self.columns[pools.start : pools.stop]], np.int32))

    def _lanes(self, backend: Backend, n_paths: int) -> Lanes:
        registers = backend.empty((self.register_rows, n_paths), np.int32)
        return Lanes(registers, backend.empty((self.window_rows, n_paths), np.int64))

    def _replicates(self, paths: range, lanes: Lanes) -> Iterator[Tables]:
        """Each resampled kernel of the block. Its paths are begun on the host, which is little beside refitting it."""
        job, size = self.job, self.job.resample
        for replicate in range(paths.start // size, (paths.stop - 1) // size + 1):
            kernel = replicate_kernel(job.estimate, job.seed, replicate)
            start, first = build_start(job.estimate, kernel, job.start), max(paths.start, replicate * size)
            columns = np.s_[:, first - paths.start : (replicate + 1) * size - paths.start]
            own = Lanes(lanes.registers[columns], lanes.window[columns])
            NumpyBackend().begin(start.pool, start.thresholds, one_pool(start), Address(self.start_seed, first), own)
            yield build_tables(job.estimate, kernel)


def row_uploader(table: ClockTable | None, n_steps: int, backend: Backend) -> Callable[[int, int], Array | None]:
    """A function that gives the rows of so many steps from a first one."""
    if table is None or n_steps > HELD_CLOCK_ROWS or backend.device_number is None:
        return lambda step, count: backend.upload(table.stretch(step, count)) if table else None
    held = backend.upload(table.stretch(0, n_steps))
    return lambda step, count: held[step : step + count]


def one_pool(start: StartPool) -> np.ndarray:
    return np.array([[0, np.iinfo(np.int32).max], [0, start.thresholds.size]], np.int32)

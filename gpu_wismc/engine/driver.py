"""The one loop: cut paths into blocks and time into tiles, and keep the threads fed."""

from __future__ import annotations

import collections
import concurrent.futures
import dataclasses
import threading
import weakref
from collections.abc import Generator, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..backends.base import Address, Array, Backend, Lanes
from ..errors import BackendError
from ..model.kernel import Kernel
from ..stats.base import Tile
from .job import Job
from .progress import Advance
from .start import build_start
from .tables import build_tables, replicate_kernel

Block = tuple[range, dict[str, Any]]
"""Some paths, and the result of each reduction for them."""


_prepared: weakref.WeakKeyDictionary[Kernel, dict[Backend, Any]] = weakref.WeakKeyDictionary()
"""Tables live as long as their kernel, so that repeated runs and rolling forecasts upload them once."""


class Loaded(NamedTuple):
    """A kernel and its start, where the back end can use them."""

    tables: Any
    pool: Lanes
    thresholds: Array
    burn_in: int


class Driver:
    """Runs one job on one back end. Nothing it chooses changes a result."""

    def __init__(
        self, job: Job, backend: Backend, threads: int | None, advance: Advance | None = None, wide: bool = False
    ) -> None:
        """`wide` prefers many paths and few steps to a tile, which suits copying into a time-first array."""
        self.job, self.backend, self.advance, self.wide = job, backend, advance, wide
        with backend.active():
            self.appetite = backend.appetite()
        self.threads = 1 if backend.name == "cuda" else threads or self.appetite.threads
        self.history = min(max(reduction.history for reduction in job.reductions.values()), job.n_steps)
        self.code_type = np.dtype(np.int16 if job.estimate.emission else np.int8)
        self.widest = self.appetite.max_paths
        self.stopped = threading.Event()
        self.fitted: Loaded | None = None

    def run(self, ranges: Iterable[range]) -> Generator[Block, None, None]:
        """Finished blocks, in order. Closing the generator stops the threads at their next tile."""
        ranges = list(ranges)
        if not self.job.resample:
            try:
                with self.backend.active():
                    self.fitted = self._load(self.job.estimate.kernel)
            except MemoryError:
                raise self._out_of_memory() from None
        width = self._block_width(sum(map(len, ranges)))
        blocks = (block for paths in ranges for block in self._cut(paths, width))
        if self.threads == 1:
            for block in blocks:
                yield from self._run_or_split(block)
            return
        waiting: collections.deque[concurrent.futures.Future[list[Block]]] = collections.deque()
        pool = concurrent.futures.ThreadPoolExecutor(self.threads, "wismc")
        try:
            for block in blocks:
                waiting.append(pool.submit(self._run_or_split, block))
                if len(waiting) > 2 * self.threads:
                    yield from _wait(waiting.popleft())
            while waiting:
                yield from _wait(waiting.popleft())
        finally:
            self.stopped.set()
            pool.shutdown(cancel_futures=True)

    def _tile_steps(self, width: int) -> int:
        """A multiple of 4, and at least the history, since each tile goes over its history again."""
        steps = max(min(self.appetite.tile_codes // width, self.appetite.tile_steps), self.history, 4)
        return (min(steps, max(self.job.n_steps, 256)) + 3) & ~3

    def _block_width(self, n_paths: int) -> int:
        appetite, job = self.appetite, self.job
        kept = sum(part.bytes_per_path for part in job.reductions.values())
        n_groups = max(1, appetite.tile_codes // (job.n_steps + kept // 2) // appetite.min_paths)
        width = appetite.max_paths if self.wide else n_groups * appetite.min_paths
        width = max(1, min(width, appetite.max_paths, -(-n_paths // self.threads)))
        # Two tiles of codes and of states, and a back end's working copy.
        per_path = (self.history + self._tile_steps(width)) * (3 * self.code_type.itemsize + 2)
        per_path += 16 * (job.estimate.rule.memory or 0) + kept
        checks.fits_in_memory(per_path * min(n_paths, 2 * self.threads + 1), "Holding whole paths", "use fewer steps")
        roomy = appetite.block_bytes // per_path
        if width > roomy:
            return roomy & ~7 if roomy >= 8 else max(1, roomy)
        return (width + 7) & ~7 if width > 8 else width

    def _cut(self, paths: range, width: int) -> Iterator[range]:
        start, group = paths.start, self.job.resample
        while start < paths.stop:
            stop = min(paths.stop, start + min(width, self.widest))
            stop = min(stop, (start // group + 1) * group) if group else stop
            yield range(start, stop)
            start = stop

    def _load(self, kernel: Kernel) -> Loaded:
        estimate, upload = self.job.estimate, self.backend.upload
        start = build_start(estimate, kernel, self.job.start)
        prepared = _prepared.setdefault(kernel, {})
        if self.backend not in prepared:
            prepared[self.backend] = self.backend.prepare(build_tables(estimate, kernel))
        return Loaded(prepared[self.backend], Lanes(*map(upload, start.pool)), upload(start.thresholds), start.burn_in)

    def _run_or_split(self, paths: range) -> list[Block]:
        with self.backend.active():
            try:
                return [(paths, self._run_block(paths))]
            except MemoryError:
                pass  # the handler must end first, to let go of the failed block's arrays
            if not self.backend.release() or len(paths) == 1:
                raise self._out_of_memory()
        self.widest = min(self.widest, (len(paths) + 1) // 2)
        self.appetite = dataclasses.replace(self.appetite, tile_codes=self.appetite.tile_codes // 2)
        return [block for half in self._cut(paths, self.widest) for block in self._run_or_split(half)]

    def _out_of_memory(self) -> BackendError:
        cure = "free some, or use fewer steps, lags or horizons"
        return BackendError(f"The {self.backend.name} back end ran out of memory; {cure}.")

    def _run_block(self, paths: range) -> dict[str, Any]:
        job, backend, width = self.job, self.backend, len(paths)
        loaded = self.fitted or self._load(replicate_kernel(job.estimate, job.seed, paths.start // job.resample))
        address, tile_steps = Address(job.seed, paths.start), self._tile_steps(width)
        lanes = Lanes(backend.empty((4, width), np.int32), backend.empty((len(loaded.pool.window), width), np.int64))
        backend.begin(loaded.pool, loaded.thresholds, address, lanes)

        # Two buffers take turns: one may still be on its way to the host, and it holds the other's history.
        rows = tile_steps + (self.history if job.n_steps > tile_steps else 0)
        codes = [backend.empty((rows, width), self.code_type) for _ in range(2)]
        drawn = job.estimate.emission is not None
        states = [backend.empty((tile_steps, width), np.int8) for _ in range(2)] if drawn else codes
        for step in range(-loaded.burn_in, 0, tile_steps):
            self._check_stop()
            backend.advance(loaded.tables, lanes, address, step, states[0][: min(tile_steps, -step)], None)

        tallies = {name: part.open(backend, paths.start, width) for name, part in job.reductions.items()}
        filled = 0
        for turn, step in enumerate(range(0, job.n_steps, tile_steps)):
            self._check_stop()
            count, n_old = min(tile_steps, job.n_steps - step), min(self.history, step)
            window, previous = codes[turn % 2], codes[1 - turn % 2]
            if n_old:
                window[:n_old] = previous[filled - n_old : filled]
            filled = n_old + count
            fresh = window[n_old:filled]
            fresh_states = states[turn % 2][:count] if drawn else fresh
            backend.advance(loaded.tables, lanes, address, step, fresh_states, fresh if drawn else None)
            for name, tally in tallies.items():
                wanted = min(n_old, job.reductions[name].history)
                tally.feed(Tile(window[n_old - wanted : filled], wanted, step, fresh_states))
            if self.advance:
                self.advance(count * width)
        return {name: tally.finish() for name, tally in tallies.items()}

    def _check_stop(self) -> None:
        self.backend.pace()
        if self.stopped.is_set():
            raise concurrent.futures.CancelledError


def _wait(future: concurrent.futures.Future[list[Block]]) -> list[Block]:
    while not concurrent.futures.wait([future], timeout=0.2).done:
        pass  # an untimed wait cannot be interrupted by Ctrl-C on Windows
    return future.result()

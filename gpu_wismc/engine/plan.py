"""How a job is cut up for a back end. Nothing here changes a result.

A *tile* is some steps of a *block* of paths that run side by side. A *batch* is the consecutive blocks whose
results are handed over together.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np

from ..backends.base import Backend, BackendLimits
from .job import Job
from .sinks import BatchSink

MAX_BATCH_PATHS = 1 << 30
"""A batch's histograms count in 32 bits."""
MAX_KEPT_BYTES = 1 << 31
"""Of a block. What is kept of its paths may go to the host, whose memory does not grow with a GPU's."""
HISTORIES_PER_TILE = 13
THREADS_PER_TILE_SIZE, LARGEST_SCALE = 8, 8


def _for_threads(limits: BackendLimits, n_threads: int) -> BackendLimits:
    """Each tile needs the GIL for a fixed time, so with many threads tiles grow, even beyond the caches."""
    scale = min(n_threads // THREADS_PER_TILE_SIZE, LARGEST_SCALE)
    if scale <= 1:
        return limits
    return dataclasses.replace(
        limits,
        max_paths=((limits.max_paths * scale // limits.min_paths - 1) | 1) * limits.min_paths,
        tile_codes=limits.tile_codes * scale,
        min_codes=limits.min_codes * 2 * scale,
        block_bytes=limits.block_bytes * 4,
    )


def _for_parts(limits: BackendLimits, n_parts: int) -> BackendLimits:
    """A joint tile holds every part, but each part's share must stay large enough to pay for fetching its tables."""
    scale = min(n_parts, LARGEST_SCALE)
    block_bytes = limits.block_bytes if limits.queues else limits.block_bytes * scale
    return dataclasses.replace(limits, tile_codes=max(1, limits.tile_codes // scale), block_bytes=block_bytes)


class Plan:
    def __init__(
        self,
        job: Job,
        backend: Backend,
        n_paths: int,
        threads: int | None,
        sink: type[BatchSink],
        wide: bool = False,
        sharing: int = 0,
    ) -> None:
        """`wide` prefers many paths and few steps to a tile, which suits copying into a time-first array.

        `sharing` is the number of threads in all, where several plans run at once.
        """
        self.job, self.backend, self.n_paths, self.sink, self.wide = job, backend, n_paths, sink, wide
        self.sharing, self.unit = sharing, 1
        with backend.active():
            work_limits = backend.work_limits()
        self.threads = 1 if work_limits.queues else threads or work_limits.threads
        work_limits = _for_threads(work_limits, sharing or self.threads)
        self.work_limits = work_limits = _for_parts(work_limits, len(job.parts)) if job.names else work_limits
        self.history = min(max(reduction.history for reduction in job.reductions.values()), job.n_steps)
        self.code_type = np.dtype(np.int16 if job.estimate.emission else np.int8)
        self.kept_bytes = sum(reduction.bytes_per_path for reduction in job.reductions.values())
        wanted = self._wanted_width()
        self.bytes_per_path = self._bytes_per_path(wanted)
        most = min(work_limits.block_bytes // self.bytes_per_path, MAX_KEPT_BYTES // max(1, self.kept_bytes))
        self.width = self._whole_vectors(wanted, most)

    def keep_together(self, unit: int) -> None:
        """Make each block whole multiples of so many paths."""
        self.unit, self.width = unit, max(unit, self.width - self.width % unit)

    def _wanted_width(self) -> int:
        work_limits, job = self.work_limits, self.job
        # An odd number of groups, since rows a power of two apart would share cache lines.
        widest = max(
            work_limits.max_paths,
            ((work_limits.min_codes // max(job.n_steps, 16) // work_limits.min_paths - 1) | 1) * work_limits.min_paths,
        )
        if work_limits.queues and self.sink.copies_back:
            widest = min(widest, 2 * work_limits.min_paths)  # so that one block's copy overlaps the next block
        if job.resample:
            widest = min(widest, work_limits.max_kernels * job.resample)
        one_tile = max(1, work_limits.tile_codes // job.n_steps // work_limits.min_paths) * work_limits.min_paths
        return max(1, min(widest if self.wide else one_tile, widest, -(-self.n_paths // self.threads)))

    def _bytes_per_path(self, width: int) -> int:
        job, kernel = self.job, self.job.estimate.kernel
        # Two tiles of codes and of states, and a working copy.
        tiles = (self.history + self.tile_steps(width)) * (3 * self.code_type.itemsize + 2)
        windows = 16 * (job.estimate.rule.memory or 0)
        shares_blocks = job.resample and self.work_limits.max_kernels > 1
        tables = (8 * kernel.prob.size + 512 * kernel.counts.size) // job.resample if shares_blocks else 0
        return len(job.parts) * (tiles + windows + tables) + self.kept_bytes

    def _whole_vectors(self, wanted: int, most: int) -> int:
        """A tile's rows are read up to 64 bytes at a time, and a CPU steps up to 16 paths at a time."""
        widest = 32 if self.work_limits.queues else 64
        unit = widest if min(wanted, most) > 256 else 16 if wanted > 16 else 8
        if wanted > most:
            return most - most % unit if most >= unit else max(1, most)
        return wanted + -wanted % unit if wanted > unit else wanted

    def tile_steps(self, width: int) -> int:
        """A multiple of 4, and long beside the history, since each tile goes over its history again."""
        wanted = max(self.work_limits.tile_codes // width, HISTORIES_PER_TILE * self.history)
        steps = max(min(wanted, self.work_limits.tile_steps), self.history, 4)
        return (min(steps, max(self.job.n_steps, 256)) + 3) & ~3

    def blocks(self, paths: range) -> Iterator[range]:
        start, group = paths.start, self.job.resample
        while start < paths.stop:
            stop = min(paths.stop, start + self.width, ((start >> 32) + 1) << 32)  # see Address
            if group:
                stop = min(stop, (start // group + self.work_limits.max_kernels) * group)
            yield range(start, stop)
            start = stop

    def batches(self, paths: range) -> Iterator[range]:
        if not self.sink.spans_blocks:
            return self.blocks(paths)
        # One thread merges the summaries, so the more threads make them, the larger they must be.
        steps = self.work_limits.batch_steps * max(1, self.threads // 8)
        largest = min(max(steps // self.job.chain_steps, self.width), MAX_BATCH_PATHS)
        n_rounds = -(-len(paths) // (largest * self.threads))
        size = -(-len(paths) // (n_rounds * self.threads))
        size += -size % min(self.width, self.work_limits.min_paths)
        return (paths[first : first + size] for first in range(0, len(paths), size))

    def narrow(self, n_failed: int) -> bool:
        """After running out of memory on so many paths, halve the blocks and tiles. False if that is no use."""
        width = min(self.width, n_failed) // self.unit
        self.width = (width + 1) // 2 * self.unit
        self.work_limits = dataclasses.replace(self.work_limits, tile_codes=self.work_limits.tile_codes // 2)
        return width > 1

"""Rough times of a job on the CPU and on a GPU, by which 'auto' chooses. No result depends on them.

The CPU's figures were measured on one AVX2 core. The GPU's are assumptions for a small card, since none has been timed.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

from ..stats.acf import LagSums
from ..stats.base import Reduction
from ..stats.custom import CustomReduction
from ..stats.extremes import RunningExtremes
from ..stats.fpt import Passages
from ..stats.paths import KeepPaths, bytes_per_step
from .job import Job
from .sinks import BatchSink
from .start import burn_in
from .stepping import FEWEST_SEGMENTS, most_segments, shortest_segment

SMALL_GPU_LANES = 40 * 1024
LANES_PER_CORE = 1024
"""A multiprocessor, which holds so many threads, is taken to do the work of one CPU core."""
STEP_LATENCY = 100
"""One step of one GPU thread takes as long as so many path-steps on a core."""
GPU_JOB_SECONDS, COPY_NS_PER_BYTE = 0.003, 0.3
FINISH_NS, CUSTOM_NS, FFT_NS = 15.0, 5.0, 12.0
PATHS_PER_THREAD, NUMPY_SLOWNESS = 8, 50


class _Cost(NamedTuple):
    """Of a reduction, for each path."""

    step_ns: float
    """On one core, by the method that a GPU takes."""
    n_points: int = 0
    host_ns: float = 0.0
    """For each step, of what a GPU leaves to the host."""


@dataclasses.dataclass(frozen=True)
class Workload:
    job: Job
    n_paths: int
    sink: type[BatchSink] = BatchSink
    n_models: int = 1
    """Models like the job's, whose paths a GPU would run in shared launches."""

    @property
    def n_lanes(self) -> int:
        return self.n_paths * self.n_models

    def cpu_seconds(self, n_threads: int) -> float:
        costs = [_cost(reduction, self.job) for reduction in self.job.reductions.values()]
        step_ns = sum(min(cost.step_ns, FFT_NS) for cost in costs)
        step_ns += CUSTOM_NS * sum(isinstance(each, CustomReduction) for each in self.job.reductions.values())
        return self._core_seconds(step_ns, costs) / min(n_threads, math.ceil(self.n_lanes / PATHS_PER_THREAD))

    def gpu_seconds(self, resident_lanes: int = SMALL_GPU_LANES, width: int | None = None) -> float:
        """Without starting or checking it. `width` paths fit in its memory at once."""
        job, width = self.job, min(width or self.n_lanes, self.n_lanes)
        costs = [_cost(reduction, job) for reduction in job.reductions.values()]
        busy = self._core_seconds(sum(cost.step_ns for cost in costs), costs) * LANES_PER_CORE / resident_lanes
        n_segments = min(
            most_segments(job.estimate, width, resident_lanes // 2), job.n_steps // shortest_segment(job.estimate)
        )
        # Segments are partly run twice, and the daily volatility factor is never cut.
        uncut = 0.2 if job.estimate.factor else 0.0
        share = 1.0 if n_segments < FEWEST_SEGMENTS else min(1.0, 2 / n_segments + uncut)
        waiting = 1e-9 * STEP_LATENCY * self._chain_ns * share * math.ceil(self.n_lanes / width)
        returned = 8 * sum(cost.n_points for cost in costs) * self.sink.copies_back * COPY_NS_PER_BYTE
        host = 1e-9 * self.n_lanes * (returned + job.n_steps * sum(cost.host_ns for cost in costs))
        return GPU_JOB_SECONDS + max(busy, waiting) + host

    @property
    def _chain_ns(self) -> float:
        """Of one whole path."""
        job, estimate = self.job, self.job.estimate
        step_ns = 4.2 if estimate.emission else 1.7
        if estimate.rule.windowed:
            step_ns += 3.5
        if estimate.factor:
            step_ns += 1.0
        return step_ns * (job.n_steps + (burn_in(estimate) if job.start == "stationary" else 0))

    def _core_seconds(self, step_ns: float, costs: list[_Cost]) -> float:
        finishing = FINISH_NS * sum(cost.n_points for cost in costs)
        return 1e-9 * self.n_lanes * (self._chain_ns + self.job.n_steps * step_ns + finishing)


def _cost(reduction: Reduction, job: Job) -> _Cost:
    if isinstance(reduction, LagSums):
        per_lag = 0.003 * reduction.shape[0] if reduction.counts_pairs else 0.05
        return _Cost(per_lag * reduction.history, reduction.history)
    if isinstance(reduction, Passages):
        return _Cost(2.2, reduction.fpt.x.size)
    if isinstance(reduction, RunningExtremes):
        return _Cost(0.8, reduction.steps.size + 1)
    if isinstance(reduction, KeepPaths) and not reduction.on_device:
        own = CUSTOM_NS if isinstance(reduction, CustomReduction) else 0.0
        return _Cost(0.2, host_ns=own + COPY_NS_PER_BYTE * bytes_per_step(job.return_codes))
    return _Cost(0.2)

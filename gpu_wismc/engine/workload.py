"""Rough times of a job on the CPU and on a GPU, by which 'auto' chooses. No result depends on them.

The CPU's figures were measured on one AVX2 core. The GPU's are assumptions for a small card, since none has been timed.
"""

from __future__ import annotations

import dataclasses
import math

from ..stats.base import Cost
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
        costs = [reduction.cost() for reduction in self.job.reductions.values()]
        step_ns = sum(min(cost.step_ns, FFT_NS) for cost in costs)
        step_ns += CUSTOM_NS * sum(cost.calls_python for cost in costs)
        return self._core_seconds(step_ns, costs) / min(n_threads, math.ceil(self.n_lanes / PATHS_PER_THREAD))

    def gpu_seconds(self, resident_lanes: int = SMALL_GPU_LANES, width: int | None = None) -> float:
        """Without starting or checking it. `width` paths fit in its memory at once."""
        job, width = self.job, min(width or self.n_lanes, self.n_lanes)
        costs = [reduction.cost() for reduction in job.reductions.values()]
        busy = self._core_seconds(sum(cost.step_ns for cost in costs), costs) * LANES_PER_CORE / resident_lanes
        n_segments = min(
            most_segments(job.estimate, width, resident_lanes // 2), job.n_steps // shortest_segment(job.estimate)
        )
        # Segments are partly run twice, and the volatility factor is never cut.
        uncut = 0.2 if job.estimate.factor else 0.0
        share = 1.0 if n_segments < FEWEST_SEGMENTS else min(1.0, 2 / n_segments + uncut)
        waiting = 1e-9 * STEP_LATENCY * self._chain_ns * share * math.ceil(self.n_lanes / width)
        returned_bytes = 8 * sum(cost.n_points for cost in costs) if self.sink.copies_back else 0
        copied_bytes = returned_bytes + job.n_steps * sum(cost.host_bytes for cost in costs)
        n_on_host = sum(cost.calls_python for cost in costs if cost.host_bytes)
        host = 1e-9 * self.n_lanes * (COPY_NS_PER_BYTE * copied_bytes + CUSTOM_NS * job.n_steps * n_on_host)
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
        return len(job.parts) * step_ns * (job.n_steps + (burn_in(estimate) if job.start == "stationary" else 0))

    def _core_seconds(self, step_ns: float, costs: list[Cost]) -> float:
        finishing = FINISH_NS * sum(cost.n_points for cost in costs)
        return 1e-9 * self.n_lanes * (self._chain_ns + self.job.n_steps * step_ns + finishing)

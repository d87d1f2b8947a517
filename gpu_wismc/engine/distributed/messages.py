"""What passes between a client and its workers. The scheduler unpacks none of it."""

from __future__ import annotations

from typing import Any, NamedTuple

from ..choice import BackendRequest
from ..job import Job
from ..outputs import AsPart
from ..parts import Part
from ..task_sizes import largest_task
from ..workload import Workload


class Assignment(NamedTuple):
    """It is sent once, for all the pieces of its task."""

    request: BackendRequest
    workload: Workload
    """The whole of it, by which a worker chooses its back end."""
    task: Any = None


class WorkerBackend(NamedTuple):
    backend: str
    note: str
    has_mismatch: bool


class Reply(NamedTuple):
    worker: str
    found: WorkerBackend
    answer: Any


class PathRange(NamedTuple):
    paths: range
    needs_gpu: bool


class PathTask(NamedTuple):
    """The task whose pieces are ranges of one job's paths."""

    job: Job
    summarise: bool

    def run(self, piece: PathRange, executor: Any) -> Part | None:
        """Dask may move a piece that was sized for a GPU to a CPU. That runs its first paths, or none."""
        if piece.needs_gpu and executor.backend != "cuda":
            return None
        paths = piece.paths[: largest_task(executor.backend, self.job.chain_steps, self.summarise)]
        return executor.run(self.job, paths, AsPart(self.summarise))

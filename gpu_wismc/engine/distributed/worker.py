"""What the workers of a cluster do. Each function takes and gives records that the scheduler never unpacks."""

from __future__ import annotations

import dataclasses
import functools
import pickle
from typing import Any, NamedTuple

import numpy as np

from ...errors import BackendError, brief
from ...risk.backtest.forecasts import OriginRisk, run_origins
from ..choice import EngineOptions, choose
from ..job import Job
from ..local import Local, run_plan
from ..parts import Part, joined
from ..workload import Workload
from .task_sizes import largest_task


@dataclasses.dataclass(frozen=True)
class BackendRequest:
    """What a worker chooses its back end by."""

    options: EngineOptions
    workload: Workload
    """The whole job. The tasks are then sized to suit the back end."""


@dataclasses.dataclass(frozen=True)
class Assignment:
    job: Job
    request: BackendRequest
    summarise: bool


class WorkerBackend(NamedTuple):
    backend: str
    note: str
    has_mismatch: bool


class TaskResult(NamedTuple):
    worker: str
    found: WorkerBackend
    part: Part
    """The first paths of the task. It may be fewer than all, or none."""


def report_backend(packed_request: bytes) -> WorkerBackend:
    request = _unpacked(packed_request)
    backend, note, has_mismatch = choose(request.options, request.workload)
    return WorkerBackend(backend.name, note, has_mismatch)


def probe(packed_assignment: bytes) -> dict[str, np.ndarray]:
    assignment: Assignment = _unpacked(packed_assignment)
    return Local(assignment.request.options).probe(assignment.job)


def run_task(packed_assignment: bytes, start: int, stop: int, gpu_only: bool) -> TaskResult:
    """Dask may move a task that was sized for a GPU to a CPU. It then does what it can, and leaves the rest."""
    from distributed import get_worker

    assignment: Assignment = _unpacked(packed_assignment)
    local = Local(assignment.request.options)
    plan = local.plan(assignment.job, assignment.request.workload.n_paths, assignment.summarise)
    name = plan.backend.name
    size = 0 if gpu_only and name != "cuda" else largest_task(name, assignment.job.n_steps, assignment.summarise)
    paths = range(start, stop)[:size]
    parts = run_plan(plan.for_paths(len(paths)), [paths]) if paths else ()
    return TaskResult(
        get_worker().address,
        WorkerBackend(name, local.note, local.has_mismatch),
        joined(paths, parts, assignment.summarise),
    )


def forecast_origins(packed_setup: bytes, packed_batch: bytes) -> OriginRisk:
    setup, request = _unpacked(packed_setup)
    return run_origins(setup, pickle.loads(packed_batch), choose(request.options, request.workload).backend)


@functools.lru_cache(maxsize=1)
def _unpacked(packed: bytes) -> Any:
    """Kept between tasks, and with it the tables that the back end has prepared."""
    try:
        return pickle.loads(packed)
    except (ImportError, AttributeError) as error:
        raise BackendError(
            f"A worker cannot load a statistic of yours ({brief(error)}); install its module on every worker."
        ) from None

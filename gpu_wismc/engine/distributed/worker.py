"""What the workers of a cluster do. Each function takes and gives records that the scheduler never unpacks."""

from __future__ import annotations

import dataclasses
import functools
import pickle
from typing import Any, NamedTuple

import numpy as np

from ...errors import BackendError, brief
from ..choice import EngineOptions, choose
from ..job import Job
from ..local import Local, run_plan
from ..origins import Figures, run_slab
from ..parts import Part, joined
from .task_sizes import largest_task


@dataclasses.dataclass(frozen=True)
class Demand:
    """What a worker chooses its back end by."""

    options: EngineOptions
    n_paths: int
    """Of the whole job. The tasks are then sized to suit the back end."""
    prefers_gpu: bool


@dataclasses.dataclass(frozen=True)
class Assignment:
    job: Job
    demand: Demand
    summarise: bool


class Introduction(NamedTuple):
    backend: str
    note: str


class Report(NamedTuple):
    worker: str
    introduction: Introduction
    part: Part
    """The first paths of the task. It may be fewer than all, or none."""


def introduce(packed_demand: bytes) -> Introduction:
    demand = pickle.loads(packed_demand)
    backend, note = choose(demand.options, demand.n_paths, demand.prefers_gpu)
    return Introduction(backend.name, note)


def probe(packed_assignment: bytes) -> dict[str, np.ndarray]:
    assignment: Assignment = _unpacked(packed_assignment)
    return Local(assignment.demand.options).probe(assignment.job)


def run_task(packed_assignment: bytes, start: int, stop: int, gpu_only: bool) -> Report:
    """Dask may move a task that was sized for a GPU to a CPU. It then does what it can, and leaves the rest."""
    from distributed import get_worker

    assignment: Assignment = _unpacked(packed_assignment)
    local = Local(assignment.demand.options)
    plan = local.plan(assignment.job, assignment.demand.n_paths, assignment.summarise)
    name = plan.backend.name
    size = 0 if gpu_only and name != "cuda" else largest_task(name, assignment.job.n_steps, assignment.summarise)
    paths = range(start, stop)[:size]
    parts = run_plan(plan.for_paths(len(paths)), [paths]) if paths else ()
    return Report(get_worker().address, Introduction(name, local.note), joined(paths, parts, assignment.summarise))


def forecast_slab(packed_setup: bytes, packed_slab: bytes) -> Figures:
    setup, demand = _unpacked(packed_setup)
    return run_slab(setup, pickle.loads(packed_slab), choose(demand.options, demand.n_paths).backend)


@functools.lru_cache(maxsize=1)
def _unpacked(packed: bytes) -> Any:
    """Kept between tasks, and with it the tables that the back end has prepared."""
    try:
        return pickle.loads(packed)
    except (ImportError, AttributeError) as error:
        raise BackendError(
            f"A worker cannot load a statistic of yours ({brief(error)}); install its module on every worker."
        ) from None

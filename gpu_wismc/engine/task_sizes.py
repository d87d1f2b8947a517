"""How much work a thread, a GPU or a worker of a cluster is given at a time."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple


class PieceSize(NamedTuple):
    """The most that one piece of a `Task` should simulate."""

    paths: int
    path_steps: int


PIECES = {
    "cuda": PieceSize(1 << 23, 1 << 31),
    "numba": PieceSize(1 << 18, 1 << 23),
    "numpy": PieceSize(1 << 16, 1 << 21),
}


class TaskShape(NamedTuple):
    """The ranges of an ensemble's paths that suit a worker's back end."""

    speed: float
    """Roughly, in Numba threads. A poor guess costs balance at the end of a job, and nothing else."""
    unit: int
    """Tasks are multiples of this many paths, to fill the lanes."""
    most_steps: int
    """A few seconds of work, which is the most that a lost worker costs."""


TASKS = {
    "cuda": TaskShape(100, 256, 1 << 36),
    "numba": TaskShape(1, 64, 1 << 29),
    "numpy": TaskShape(1 / 32, 256, 1 << 25),
}
MOST_CURVES = 1 << 18
BUSY_GPU_PATHS = 1 << 15
ROUNDS = 4
"""Tasks for each slot over what is left, so that the faster workers can take more."""


class WorkerSlots(NamedTuple):
    """A worker of the cluster."""

    backend: str
    n_threads: int

    @property
    def slots(self) -> int:
        """Tasks that it runs at once. One keeps a GPU busy."""
        return 1 if self.backend == "cuda" else self.n_threads


def largest_task(backend: str, n_steps: int, summarise: bool) -> int:
    _, unit, most_steps = TASKS[backend]
    n_paths = most_steps // n_steps if summarise else min(most_steps // n_steps, MOST_CURVES)
    return max(1, n_paths // unit) * unit


def task_size(member: WorkerSlots, eligible: Iterable[WorkerSlots], n_paths: int, n_left: int, largest: int) -> int:
    """The next task of one of the eligible workers, in a job of `n_paths` of which `n_left` are not yet given out."""
    speed, unit, _ = TASKS[member.backend]
    share = speed / sum(TASKS[other.backend].speed * other.slots for other in eligible)
    if member.backend != "cuda":  # tasks shrink towards the end, so that the workers finish together
        return max(1, min(largest, int(n_left * share / ROUNDS)) // unit) * unit
    # A GPU takes hardly longer over thousands of paths than over a few, so its share is cut only if it is large.
    own = n_paths * share
    n_tasks = max(math.ceil(own / largest), min(ROUNDS, int(own / BUSY_GPU_PATHS)))
    return max(unit, math.ceil(own / n_tasks))

"""What the workers of a cluster do."""

from __future__ import annotations

import functools
import pickle
from typing import Any

from ...errors import BackendError, brief
from ..choice import choose
from ..executor import Executor
from .messages import Assignment, Reply, WorkerBackend


def report_backend(packed_assignment: bytes) -> WorkerBackend:
    assignment: Assignment = _unpacked(packed_assignment)
    backend, note, has_mismatch = choose(assignment.request, assignment.workload)
    return WorkerBackend(backend.name, note, has_mismatch)


def run_piece(packed_assignment: bytes, packed_piece: bytes) -> Reply:
    from distributed import get_worker

    request, workload, task = _unpacked(packed_assignment)
    backend, note, has_mismatch = choose(request, workload)
    answer = task.run(pickle.loads(packed_piece), Executor.on(backend, request.threads))
    return Reply(get_worker().address, WorkerBackend(backend.name, note, has_mismatch), answer)


@functools.lru_cache(maxsize=1)
def _unpacked(packed: bytes) -> Any:
    """Kept between tasks, and with it the tables that the back end has prepared."""
    try:
        return pickle.loads(packed)
    except (ImportError, AttributeError) as error:
        raise BackendError(
            f"A worker cannot load a statistic of yours ({brief(error)}); install its module on every worker."
        ) from None

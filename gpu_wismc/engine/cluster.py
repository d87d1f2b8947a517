"""Spread ranges of paths over the workers of a dask.distributed cluster."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Generator, Iterator
from typing import Any

from .. import backends
from ..errors import BackendError, InputError, brief
from ..version import __version__
from .ensemble import local_parts
from .job import Job
from .parts import Part, joined
from .progress import Advance

TASKS_IN_FLIGHT = 2
"""Per worker thread: one running and one ready."""
MAX_TASK_STEPS = {"cuda": 1 << 36, "numba": 1 << 29, "numpy": 1 << 25}
"""A few seconds of work, which is the most that a lost worker costs."""
TASK_PATHS = {"cuda": 4096, "numba": 64, "numpy": 256}
"""Tasks are multiples of this many paths, to fill the lanes."""
WAIT_FOR_WORKERS = 60


def connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A scheduler needs Dask; install it with: pip install 'dask[distributed]'") from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address} ({brief(error)}); start one with 'dask scheduler' "
            "and give its address, such as tcp://127.0.0.1:8786."
        ) from None


def cluster_parts(
    client: Any,
    job: Job,
    ranges: list[range],
    backend: str,
    threads: int | None,
    device: int | None,
    summarise: bool,
    advance: Advance,
) -> Generator[Part, None, None]:
    """Finished ranges, as they arrive. Dask runs a lost worker's ranges again elsewhere."""
    if not hasattr(client, "submit") or not hasattr(client, "nthreads"):
        raise InputError(f"client is {client!r}; pass a dask.distributed.Client.")
    if not ranges:
        return
    from distributed import KilledWorker, as_completed

    engines, slots = _survey(client, backend, device)
    # The result of a task, unlike scattered data, outlives the worker that holds it.
    shared_job = client.submit(_unwrap, job, pure=False)
    tasks = (
        client.submit(
            _run_range, shared_job, paths.start, paths.stop, backend, threads or 1, device, summarise, pure=False
        )
        for paths in _task_ranges(ranges, job.n_steps, engines, slots)
    )
    flying = set(itertools.islice(tasks, TASKS_IN_FLIGHT * slots))
    arrivals = as_completed(flying, loop=client.loop)
    try:
        for future in arrivals:
            flying.remove(future)
            # Workers may have joined or left.
            room = TASKS_IN_FLIGHT * max(1, sum(client.nthreads().values())) - len(flying)
            for task in itertools.islice(tasks, max(0, room)):
                flying.add(task)
                arrivals.add(task)
            part = future.result()
            future.release()
            advance(len(part.paths) * job.n_steps)
            yield part
    except (KilledWorker, OSError) as error:
        raise BackendError(
            f"The cluster failed ({brief(error)}); check the workers' logs, and use a checkpoint to keep finished work."
        ) from None
    finally:
        with contextlib.suppress(Exception):  # the cluster may be gone
            client.cancel([*flying, shared_job])


def _survey(client: Any, backend: str, device: int | None) -> tuple[set[str], int]:
    """The back ends that the workers will use, and their threads in all."""
    try:
        client.wait_for_workers(1, timeout=WAIT_FOR_WORKERS)
    except TimeoutError:
        raise BackendError("The Dask scheduler has no workers; start some with: dask worker ADDRESS") from None
    answers = client.run(_introduce, backend, device, on_error="return")
    engines = set()
    for worker, answer in answers.items():
        if isinstance(answer, OSError):
            continue  # it has just died, and Dask will drop it
        if isinstance(answer, BackendError):
            raise BackendError(f"On the worker {worker}: {answer}")
        if isinstance(answer, BaseException) or answer[0] != __version__:
            found = brief(answer) if isinstance(answer, BaseException) else f"it has version {answer[0]}"
            raise BackendError(
                f"The worker {worker} cannot run this job ({found}); install gpu-wismc {__version__} on it."
            )
        engines.add(answer[1])
    return engines or {"numba"}, max(1, sum(client.nthreads().values()))


def _task_ranges(ranges: list[range], n_steps: int, engines: set[str], slots: int) -> Iterator[range]:
    """Ranges that shrink towards the end, so that the workers finish together."""
    unit = max(TASK_PATHS[name] for name in engines)
    largest = min(min(MAX_TASK_STEPS[name] for name in engines) // n_steps, 1 << 18)
    left = sum(map(len, ranges))
    for paths in ranges:
        while paths:
            size = max(1, min(largest, left // (4 * slots)) // unit) * unit
            task, paths = paths[:size], paths[size:]
            left -= len(task)
            yield task


def _introduce(backend: str, device: int | None) -> tuple[str, str]:
    return __version__, backends.select(backend, backends.MIN_CUDA_PATHS, device)[0].name


def _unwrap(job: Job) -> Job:
    return job


def _run_range(
    job: Job, start: int, stop: int, backend: str, threads: int, device: int | None, summarise: bool
) -> Part:
    paths = range(start, stop)
    return joined(paths, local_parts(job, [paths], backend, threads, device, None), summarise)

"""Spread ranges of paths over the workers of a dask.distributed cluster."""

from __future__ import annotations

import collections
import contextlib
import itertools
import pickle
import queue
from collections.abc import Callable, Generator, Iterator, Sized
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, warn
from ...risk.backtest.forecasts import OriginBatch, OriginRisk, RiskSetup
from ...support.progress import Advance
from ...support.release import fingerprint
from ..choice import EngineOptions
from ..job import Job
from ..parts import Part
from ..workload import Workload
from .remote import explained, remote_caller, workers_awake
from .task_sizes import TASKS, WorkerSlots, largest_task, task_size
from .worker import Assignment, BackendRequest, WorkerBackend

TASKS_IN_FLIGHT = 2
"""For each slot of a worker: one running and one ready."""
REFRESH_SECONDS = 1.0


class Task(NamedTuple):
    worker: str
    function: str
    """Its name in `worker.py`. It takes what all tasks of the job share, and then the `arguments`."""
    arguments: tuple[Any, ...]
    paths: range = range(0)


class Cluster:
    """One job's use of a client. Each worker resolves the back end for itself, and gets tasks to suit it."""

    def __init__(self, options: EngineOptions, workload: Workload) -> None:
        client = options.client
        if not hasattr(client, "submit") or not hasattr(client, "nthreads"):
            raise InputError(f"client is {client!r}; pass a dask.distributed.Client.")
        self.client, self.release = client, fingerprint()
        self.call = remote_caller(self.release)
        self.request = BackendRequest(options.for_workers, workload)
        self.members: dict[str, WorkerSlots] = {}
        self.notes: dict[str, None] = {}

    @property
    def note(self) -> str:
        return " ".join(self.notes)

    def probe(self, job: Job) -> dict[str, np.ndarray]:
        """The curves of the first few paths, from a worker: a function may need a GPU, which the client lacks."""
        with explained(self.release):
            self._refresh_workers(wait=True)
            packed = self._packed(job, summarise=False)
            return self._submit(list(self._eligible_workers()), "probe", packed).result()

    def parts(self, job: Job, ranges: list[range], summarise: bool, advance: Advance) -> Generator[Part, None, None]:
        """Finished ranges of paths, as they arrive."""
        todo, n_paths = collections.deque(ranges), sum(map(len, ranges))

        def next_task(worker: str) -> Task:
            eligible = self._eligible_workers()
            largest = largest_task(eligible[worker].backend, job.n_steps, summarise)
            size = task_size(eligible[worker], eligible.values(), n_paths, sum(map(len, todo)), largest)
            paths = todo.popleft()
            if len(paths) > size:
                todo.appendleft(paths[size:])
            paths = paths[:size]
            return Task(worker, "run_task", (paths.start, paths.stop, self._needs_gpus()), paths)

        with contextlib.closing(self._results(lambda: self._packed(job, summarise), todo, next_task)) as results:
            for task, (worker, found, part) in results:
                if worker in self.members:
                    self._admit(worker, found, self.members[worker].n_threads)
                if rest := task.paths[len(part.paths) :]:
                    todo.appendleft(rest)
                if part.paths:
                    advance(len(part.paths) * job.n_steps)
                    yield part

    def slowest_backend(self) -> str:
        """Among the workers now, for sizing tasks that any of them may get."""
        with explained(self.release):
            self._refresh_workers(wait=True)
        return min((member.backend for member in self.members.values()), key=lambda name: TASKS[name].speed)

    def origin_batches(self, setup: RiskSetup, batches: Iterator[OriginBatch]) -> Generator[OriginRisk, None, None]:
        """The figures of each batch, as they arrive. A batch is made only shortly before a worker takes it."""
        todo = collections.deque(itertools.islice(batches, 1))

        def next_task(worker: str) -> Task:
            todo.extend(itertools.islice(batches, 1))
            return Task(worker, "forecast_origins", (pickle.dumps(todo.popleft()),))

        with contextlib.closing(self._results(lambda: pickle.dumps((setup, self.request)), todo, next_task)) as results:
            for _, figures in results:
                yield figures

    def _results(
        self, pack_shared: Callable[[], bytes], todo: Sized, next_task: Callable[[str], Task]
    ) -> Generator[tuple[Task, Any], None, None]:
        """Keep the workers busy until `todo` is empty. Dask runs a lost worker's tasks again elsewhere."""
        running: dict[Any, Task] = {}
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        shared: list[Any] = []
        try:
            while todo or running:
                with explained(self.release):
                    # The result of a task, unlike scattered data, outlives the worker that holds it.
                    shared = shared or [self.client.submit(bytes, pack_shared(), pure=False)]
                    self._refresh_workers(wait=not running)
                    for worker in itertools.takewhile(lambda _: todo, self._free_slots(list(running.values()))):
                        task = next_task(worker)
                        future = self._submit([worker], task.function, shared[0], *task.arguments)
                        running[future] = task
                        future.add_done_callback(finished.put)
                    try:
                        future = finished.get(timeout=REFRESH_SECONDS)
                    except queue.Empty:
                        continue
                    result = future.result()
                future.release()
                yield running.pop(future), result
        finally:
            with contextlib.suppress(Exception):  # the cluster may be gone
                self.client.cancel([*running, *shared])

    def _packed(self, job: Job, summarise: bool) -> bytes:
        return _dumps(Assignment(job, self.request, summarise))

    def _submit(self, workers: list[str], *arguments: Any) -> Any:
        return self.client.submit(self.call, *arguments, workers=workers, allow_other_workers=True, pure=False)

    def _refresh_workers(self, wait: bool) -> None:
        """Drop the workers that have left, and learn the back ends of those that have joined."""
        while True:
            with workers_awake(self.client) if wait else contextlib.nullcontext():
                present = self.client.nthreads()
                self.members = {worker: member for worker, member in self.members.items() if worker in present}
                if newcomers := [worker for worker in present if worker not in self.members]:
                    self._ask_backends(newcomers, present)
            if self.members or not wait:
                return

    def _ask_backends(self, workers: list[str], n_threads: dict[str, int]) -> None:
        answers = self.client.run(self.call, "report_backend", _dumps(self.request), workers=workers, on_error="return")
        for worker, answer in answers.items():
            if isinstance(answer, OSError):
                continue  # it has just died, and Dask will drop it
            if isinstance(answer, BaseException):
                with explained(self.release, f"The worker {worker}"):
                    raise answer
            self._admit(worker, answer, n_threads[worker])

    def _admit(self, worker: str, found: WorkerBackend, n_threads: int) -> None:
        self.members[worker] = WorkerSlots(found.backend, n_threads)
        if found.has_mismatch and found.note not in self.notes:
            warn(f"On the worker {worker}: {found.note}", code="gpu-mismatch")
        if found.note:
            self.notes[found.note] = None

    def _needs_gpus(self) -> bool:
        """A function that expects CuPy's arrays stays on the GPUs, if there are any."""
        return self.request.workload.job.prefers_gpu and any(
            member.backend == "cuda" for member in self.members.values()
        )

    def _eligible_workers(self) -> dict[str, WorkerSlots]:
        """The members that take part, GPUs first."""
        gpus = {worker: member for worker, member in self.members.items() if member.backend == "cuda"}
        return gpus if self._needs_gpus() else gpus | self.members

    def _free_slots(self, running: list[Task]) -> Iterator[str]:
        """A worker for each task that could be given out. No slot gets a second before all have a first."""
        load = collections.Counter(task.worker for task in running)
        for depth in range(1, TASKS_IN_FLIGHT + 1):
            for worker, member in self._eligible_workers().items():
                while load[worker] < depth * member.slots:
                    load[worker] += 1
                    yield worker


def _dumps(message: Any) -> bytes:
    from distributed.protocol.pickle import dumps  # it also takes lambdas, and functions of a notebook

    try:
        return dumps(message)
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"A statistic of yours cannot be sent to the workers ({error}); let it open files and the like itself."
        ) from None

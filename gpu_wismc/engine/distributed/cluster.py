"""Spread ranges of paths over the workers of a dask.distributed cluster."""

from __future__ import annotations

import collections
import contextlib
import itertools
import pickle
import queue
from collections.abc import Generator, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, warn
from ...support.release import fingerprint
from ..choice import EngineOptions
from ..job import Job
from ..origins import OriginBatch, OriginRisk, RiskSetup
from ..parts import Part
from ..progress import Advance
from .remote import explained, remote_caller, workers_awake
from .task_sizes import TASKS, WorkerSlots, largest_task, task_size
from .worker import Assignment, BackendRequest, WorkerBackend

TASKS_IN_FLIGHT = 2
"""For each slot of a worker: one running and one ready."""
REFRESH_SECONDS = 1.0


class Task(NamedTuple):
    worker: str
    paths: range


class Cluster:
    """One job's use of a client. Each worker resolves the back end for itself, and gets tasks to suit it."""

    def __init__(self, options: EngineOptions, n_paths: int, prefers_gpu: bool) -> None:
        client = options.client
        if not hasattr(client, "submit") or not hasattr(client, "nthreads"):
            raise InputError(f"client is {client!r}; pass a dask.distributed.Client.")
        self.client, self.release = client, fingerprint()
        self.call = remote_caller(self.release)
        self.request = BackendRequest(options.for_workers, n_paths, prefers_gpu)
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
        """Finished ranges, as they arrive. Dask runs a lost worker's ranges again elsewhere."""
        todo, n_paths = collections.deque(ranges), sum(map(len, ranges))
        flying: dict[Any, Task] = {}
        arrivals: queue.SimpleQueue[Any] = queue.SimpleQueue()
        held: list[Any] = []
        try:
            while todo or flying:
                with explained(self.release):
                    # The result of a task, unlike scattered data, outlives the worker that holds it.
                    held = held or [self.client.submit(bytes, self._packed(job, summarise), pure=False)]
                    self._refresh_workers(wait=not flying)
                    for task in self._new_tasks(job, summarise, n_paths, todo, list(flying.values())):
                        arguments = held[0], task.paths.start, task.paths.stop, self._needs_gpus()
                        future = self._submit([task.worker], "run_task", *arguments)
                        flying[future] = task
                        future.add_done_callback(arrivals.put)
                    try:
                        future = arrivals.get(timeout=REFRESH_SECONDS)
                    except queue.Empty:
                        continue
                    worker, found, part = future.result()
                future.release()
                if worker in self.members:
                    self._admit(worker, found, self.members[worker].n_threads)
                if rest := flying.pop(future).paths[len(part.paths) :]:
                    todo.appendleft(rest)
                if part.paths:
                    advance(len(part.paths) * job.n_steps)
                    yield part
        finally:
            with contextlib.suppress(Exception):  # the cluster may be gone
                self.client.cancel([*flying, *held])

    def slowest_backend(self) -> str:
        """Among the workers now, for sizing tasks that any of them may get."""
        with explained(self.release):
            self._refresh_workers(wait=True)
        return min((member.backend for member in self.members.values()), key=lambda name: TASKS[name].speed)

    def origin_batches(
        self, setup: RiskSetup, origin_batches: Iterable[OriginBatch]
    ) -> Generator[OriginRisk, None, None]:
        """The figures of each batch, in order. Only a few are under way at once, and Dask gives them out."""
        flying: collections.deque[Any] = collections.deque()
        held: list[Any] = []
        try:
            with explained(self.release):
                held.append(self.client.submit(bytes, pickle.dumps((setup, self.request)), pure=False))
            for batch in itertools.chain(origin_batches, itertools.repeat(None)):
                with explained(self.release):
                    if batch is not None:
                        flying.append(
                            self.client.submit(self.call, "forecast_origins", held[0], pickle.dumps(batch), pure=False)
                        )
                        if len(flying) < 2 * TASKS_IN_FLIGHT * sum(member.slots for member in self.members.values()):
                            continue
                    if not flying:
                        return
                    figures = flying[0].result()
                    flying.popleft().release()
                yield figures
        finally:
            with contextlib.suppress(Exception):  # the cluster may be gone
                self.client.cancel([*flying, *held])

    def _packed(self, job: Job, summarise: bool) -> bytes:
        from distributed.protocol.pickle import dumps  # it also takes lambdas, and functions of a notebook

        try:
            return dumps(Assignment(job, self.request, summarise))
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(
                f"A statistic of yours cannot be sent to the workers ({error}); let it open files and the like itself."
            ) from None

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
        answers = self.client.run(
            self.call, "report_backend", pickle.dumps(self.request), workers=workers, on_error="return"
        )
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
            warn(f"On the worker {worker}: {found.note}")
        if found.note:
            self.notes[found.note] = None

    def _needs_gpus(self) -> bool:
        """A function that expects CuPy's arrays stays on the GPUs, if there are any."""
        return self.request.prefers_gpu and any(member.backend == "cuda" for member in self.members.values())

    def _eligible_workers(self) -> dict[str, WorkerSlots]:
        """The members that take part, GPUs first."""
        gpus = {worker: member for worker, member in self.members.items() if member.backend == "cuda"}
        return gpus if self._needs_gpus() else gpus | self.members

    def _new_tasks(
        self, job: Job, summarise: bool, n_paths: int, todo: collections.deque[range], flying: list[Task]
    ) -> Iterator[Task]:
        """Take tasks from `todo` until every slot has its fill. No slot gets a second before all have a first."""
        eligible, load = self._eligible_workers(), collections.Counter(task.worker for task in flying)
        for depth in range(1, TASKS_IN_FLIGHT + 1):
            for worker, member in eligible.items():
                while todo and load[worker] < depth * member.slots:
                    largest = largest_task(member.backend, job.n_steps, summarise)
                    size = task_size(member, eligible.values(), n_paths, sum(map(len, todo)), largest)
                    paths = todo.popleft()
                    if len(paths) > size:
                        todo.appendleft(paths[size:])
                    load[worker] += 1
                    yield Task(worker, paths[:size])

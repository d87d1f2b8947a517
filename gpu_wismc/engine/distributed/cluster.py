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

from ...errors import InputError
from ...notices import warn
from ...support.progress import Advance
from ...support.release import fingerprint
from ..choice import BackendRequest
from ..job import Job
from ..parts import Part, joined
from ..task_sizes import TASKS, WorkerSlots, largest_task, task_size
from ..workload import Workload
from .messages import Assignment, PathRange, PathTask, Reply, WorkerBackend
from .remote import explained, remote_caller, workers_awake

TASKS_IN_FLIGHT = 2
"""For each slot of a worker: one running and one ready."""
REFRESH_SECONDS = 1.0


class _Sent(NamedTuple):
    worker: str
    piece: Any


class Cluster:
    """One job's use of a client. Each worker resolves the back end for itself, and gets tasks to suit it."""

    def __init__(self, client: Any, request: BackendRequest, workload: Workload) -> None:
        if not hasattr(client, "submit") or not hasattr(client, "nthreads"):
            raise InputError(f"client is {client!r}; pass a dask.distributed.Client.")
        self.client, self.release = client, fingerprint()
        self.call = remote_caller(self.release)
        self.assignment = Assignment(request, workload)
        self.members: dict[str, WorkerSlots] = {}
        self.notes: dict[str, None] = {}

    def probe(self, job: Job, paths: range) -> dict[str, np.ndarray]:
        """The curves of a few paths."""
        parts = self.parts(job, [paths], summarise=False, advance=lambda count: None)
        return joined(paths, parts, summarise=False).kept

    def parts(self, job: Job, ranges: list[range], summarise: bool, advance: Advance) -> Generator[Part, None, None]:
        """Finished ranges of paths, as they arrive."""
        todo, n_paths = collections.deque(ranges), sum(map(len, ranges))

        def next_piece(worker: str) -> PathRange:
            eligible = self._eligible_workers()
            largest = largest_task(eligible[worker].backend, job.chain_steps, summarise)
            size = task_size(eligible[worker], eligible.values(), n_paths, sum(map(len, todo)), largest)
            paths = todo.popleft()
            if len(paths) > size:
                todo.appendleft(paths[size:])
            return PathRange(paths[:size], self._needs_gpus())

        with contextlib.closing(self._replies(PathTask(job, summarise), todo, next_piece)) as replies:
            for piece, (_, _, part) in replies:
                n_done = len(part.paths) if part else 0
                if rest := piece.paths[n_done:]:
                    todo.appendleft(rest)
                if part:
                    advance(n_done * job.n_steps)
                    yield part

    def slowest_backend(self) -> str:
        """Among the workers now, for sizing tasks that any of them may get."""
        with explained(self.release):
            self._refresh_workers(wait=True)
        return min((member.backend for member in self.members.values()), key=lambda name: TASKS[name].speed)

    def map(self, task: Any, pieces: Iterator[Any]) -> Generator[tuple[Any, Any, str], None, None]:
        """Each piece with its answer and back end, as they arrive. A piece is made only shortly before it is sent."""
        todo = collections.deque(itertools.islice(pieces, 1))

        def next_piece(worker: str) -> Any:
            todo.extend(itertools.islice(pieces, 1))
            return todo.popleft()

        with contextlib.closing(self._replies(task, todo, next_piece)) as replies:
            for piece, reply in replies:
                yield piece, reply.answer, reply.found.backend

    def _replies(
        self, task: Any, todo: Sized, next_piece: Callable[[str], Any]
    ) -> Generator[tuple[Any, Reply], None, None]:
        """Keep the workers busy until `todo` is empty. Dask runs a lost worker's pieces again elsewhere."""
        running: dict[Any, _Sent] = {}
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        shared: list[Any] = []
        try:
            while todo or running:
                with explained(self.release):
                    if not shared:  # the result of a task, unlike scattered data, outlives the worker that holds it
                        shared = [self.client.submit(bytes, _dumps(self.assignment._replace(task=task)), pure=False)]
                    self._refresh_workers(wait=not running)
                    for worker in itertools.takewhile(lambda _: todo, self._free_slots(list(running.values()))):
                        sent = _Sent(worker, next_piece(worker))
                        future = self._submit(sent, shared[0])
                        running[future] = sent
                        future.add_done_callback(finished.put)
                    try:
                        future = finished.get(timeout=REFRESH_SECONDS)
                    except queue.Empty:
                        continue
                    reply: Reply = future.result()
                future.release()
                if reply.worker in self.members:
                    self._admit(reply.worker, reply.found, self.members[reply.worker].n_threads)
                yield running.pop(future).piece, reply
        finally:
            with contextlib.suppress(Exception):  # the cluster may be gone
                self.client.cancel([*running, *shared])

    def _submit(self, sent: _Sent, assignment: Any) -> Any:
        arguments = "run_piece", assignment, pickle.dumps(sent.piece)
        return self.client.submit(self.call, *arguments, workers=[sent.worker], allow_other_workers=True, pure=False)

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
            self.call, "report_backend", _dumps(self.assignment), workers=workers, on_error="return"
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
            warn("gpu-mismatch", f"On the worker {worker}: {found.note}")
        if found.note:
            self.notes[found.note] = None

    def _needs_gpus(self) -> bool:
        """A function that expects CuPy's arrays stays on the GPUs, if there are any."""
        return self.assignment.workload.job.prefers_gpu and any(
            member.backend == "cuda" for member in self.members.values()
        )

    def _eligible_workers(self) -> dict[str, WorkerSlots]:
        """The members that take part, GPUs first."""
        gpus = {worker: member for worker, member in self.members.items() if member.backend == "cuda"}
        return gpus if self._needs_gpus() else gpus | self.members

    def _free_slots(self, running: list[_Sent]) -> Iterator[str]:
        """A worker for each task that could be given out. No slot gets a second before all have a first."""
        load = collections.Counter(sent.worker for sent in running)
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

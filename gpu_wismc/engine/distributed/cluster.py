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
from ..first_check import MISMATCH
from ..job import Job
from ..origins import Figures, Setup, Slab
from ..parts import Part
from ..progress import Advance
from .remote import doorway, explained, workers_awake
from .task_sizes import TASKS, Member, largest_task, task_size
from .worker import Assignment, Demand, Introduction

TASKS_IN_FLIGHT = 2
"""For each slot of a worker: one running and one ready."""
ROLL_CALL_SECONDS = 1.0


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
        self.call = doorway(self.release)
        self.demand = Demand(options.for_workers, n_paths, prefers_gpu)
        self.members: dict[str, Member] = {}
        self.notes: dict[str, None] = {}

    @property
    def note(self) -> str:
        return " ".join(self.notes)

    def probe(self, job: Job) -> dict[str, np.ndarray]:
        """The curves of the first few paths, from a worker: a function may need a GPU, which the client lacks."""
        with explained(self.release):
            self._roll_call(wait=True)
            packed = self._packed(job, summarise=False)
            return self._submit(list(self._crew()), "probe", packed).result()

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
                    self._roll_call(wait=not flying)
                    for task in self._new_tasks(job, summarise, n_paths, todo, list(flying.values())):
                        arguments = held[0], task.paths.start, task.paths.stop, self._needs_gpus()
                        future = self._submit([task.worker], "run_task", *arguments)
                        flying[future] = task
                        future.add_done_callback(arrivals.put)
                    try:
                        future = arrivals.get(timeout=ROLL_CALL_SECONDS)
                    except queue.Empty:
                        continue
                    worker, introduction, part = future.result()
                future.release()
                if worker in self.members:
                    self._admit(worker, introduction, self.members[worker].n_threads)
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
            self._roll_call(wait=True)
        return min((member.backend for member in self.members.values()), key=lambda name: TASKS[name].speed)

    def slabs(self, setup: Setup, slabs: Iterable[Slab]) -> Generator[Figures, None, None]:
        """The figures of each slab, in order. Only a few are under way at once, and Dask gives them out."""
        flying: collections.deque[Any] = collections.deque()
        held: list[Any] = []
        try:
            with explained(self.release):
                held.append(self.client.submit(bytes, pickle.dumps((setup, self.demand)), pure=False))
            for slab in itertools.chain(slabs, itertools.repeat(None)):
                with explained(self.release):
                    if slab is not None:
                        flying.append(
                            self.client.submit(self.call, "forecast_slab", held[0], pickle.dumps(slab), pure=False)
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
            return dumps(Assignment(job, self.demand, summarise))
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(
                f"A statistic of yours cannot be sent to the workers ({error}); let it open files and the like itself."
            ) from None

    def _submit(self, workers: list[str], *arguments: Any) -> Any:
        return self.client.submit(self.call, *arguments, workers=workers, allow_other_workers=True, pure=False)

    def _roll_call(self, wait: bool) -> None:
        """Drop the workers that have left, and learn the back ends of those that have joined."""
        while True:
            with workers_awake(self.client) if wait else contextlib.nullcontext():
                present = self.client.nthreads()
                self.members = {worker: member for worker, member in self.members.items() if worker in present}
                if newcomers := [worker for worker in present if worker not in self.members]:
                    self._introduce(newcomers, present)
            if self.members or not wait:
                return

    def _introduce(self, workers: list[str], n_threads: dict[str, int]) -> None:
        answers = self.client.run(self.call, "introduce", pickle.dumps(self.demand), workers=workers, on_error="return")
        for worker, answer in answers.items():
            if isinstance(answer, OSError):
                continue  # it has just died, and Dask will drop it
            if isinstance(answer, BaseException):
                with explained(self.release, f"The worker {worker}"):
                    raise answer
            self._admit(worker, answer, n_threads[worker])

    def _admit(self, worker: str, introduction: Introduction, n_threads: int) -> None:
        self.members[worker] = Member(introduction.backend, n_threads)
        if MISMATCH in introduction.note and introduction.note not in self.notes:
            warn(f"On the worker {worker}: {introduction.note}")
        if introduction.note:
            self.notes[introduction.note] = None

    def _needs_gpus(self) -> bool:
        """A function that expects CuPy's arrays stays on the GPUs, if there are any."""
        return self.demand.prefers_gpu and any(member.backend == "cuda" for member in self.members.values())

    def _crew(self) -> dict[str, Member]:
        """The members that take part, GPUs first."""
        gpus = {worker: member for worker, member in self.members.items() if member.backend == "cuda"}
        return gpus if self._needs_gpus() else gpus | self.members

    def _new_tasks(
        self, job: Job, summarise: bool, n_paths: int, todo: collections.deque[range], flying: list[Task]
    ) -> Iterator[Task]:
        """Take tasks from `todo` until every slot has its fill. No slot gets a second before all have a first."""
        crew, load = self._crew(), collections.Counter(task.worker for task in flying)
        for depth in range(1, TASKS_IN_FLIGHT + 1):
            for worker, member in crew.items():
                while todo and load[worker] < depth * member.slots:
                    largest = largest_task(member.backend, job.n_steps, summarise)
                    size = task_size(member, crew.values(), n_paths, sum(map(len, todo)), largest)
                    paths = todo.popleft()
                    if len(paths) > size:
                        todo.appendleft(paths[size:])
                    load[worker] += 1
                    yield Task(worker, paths[:size])

"""Where jobs run: on this machine's threads or GPU, or on a cluster, with or without a checkpoint."""

from __future__ import annotations

import abc
import contextlib
import dataclasses
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from .. import backends
from ..backends.base import Backend
from ..errors import InputError
from ..notices import warn
from ..results.result import RunRecord
from ..support import checks, limits, machine
from ..support.files import PathLike
from ..support.progress import Advance, progress_bar
from ..support.threads import in_order
from .checkpoint import check_alike, identity_of, job_in_checkpoint, stored_identity
from .choice import BackendRequest, choose
from .distributed.cluster import Cluster
from .distributed.remote import connect
from .driver import Driver
from .job import Job, check_seed
from .outputs import AsPart, Output, RunContext
from .parts import Part
from .plan import Plan
from .saved_paths import SavedPaths
from .saved_rows import SavedRows
from .sinks import CurveSink, ResidentSink
from .task_sizes import PIECES, PieceSize
from .workload import Workload

PROBE_PATHS = range(3)

Kept = TypeVar("Kept")
Piece = TypeVar("Piece")


class Task(abc.ABC, Generic[Piece]):
    """Work in many pieces, each too small to fill a machine. It and its pieces must pickle."""

    @abc.abstractmethod
    def run(self, piece: Piece, executor: Executor) -> np.ndarray:
        """Rows of figures. The executor is one thread, or one GPU."""

    @abc.abstractmethod
    def keys(self, piece: Piece) -> list[bytes]:
        """For each row, a hash of all that decides it, under which a checkpoint keeps it."""


class Finished(NamedTuple, Generic[Piece]):
    piece: Piece
    rows: np.ndarray
    backend: str
    is_resumed: bool = False


@dataclasses.dataclass(frozen=True)
class Executor:
    """No result depends on it. Each public function makes one, and hands it on."""

    backend: str = "auto"
    threads: int | None = None
    device: int | None = None
    progress: bool | None = None
    client: Any = None
    checkpoint: PathLike | None = None
    sharing: int = 0
    """The number of threads in all, where several executors run at once."""
    saved_rows: SavedRows | None = None

    @classmethod
    def checked(
        cls,
        backend: Any = "auto",
        threads: Any = None,
        device: Any = None,
        *,
        progress: bool | None = None,
        client: Any = None,
        checkpoint: PathLike | None = None,
    ) -> Executor:
        checks.choice("backend", backend, ("auto", *backends.NAMES))
        if device is not None and backend not in ("auto", "cuda"):
            raise InputError(f"device is for the cuda back end, not {backend}; leave it out.")
        return cls(
            backend=backend if device is None else "cuda",
            threads=None if threads is None else checks.whole("threads", threads, 1, limits.MAX_THREADS),
            device=None if device is None else checks.whole("device", device, 0, 1023),
            progress=progress,
            client=client,
            checkpoint=checkpoint,
        )

    @classmethod
    def on(cls, backend: Backend, threads: int | None, sharing: int = 0) -> Executor:
        """For a part of some work whose back end has been chosen."""
        return cls(backend.name, threads, backend.device_number, progress=False, sharing=sharing)

    @property
    def for_small_jobs(self) -> Executor:
        """Here, and without a checkpoint. With a cluster, the back end that was named is the workers'."""
        if self.client is None:
            return dataclasses.replace(self, checkpoint=None)
        return Executor(threads=self.threads, progress=self.progress)

    @contextlib.contextmanager
    def connected(self, scheduler: str | None) -> Iterator[Executor]:
        """To the Dask scheduler at this address, if there is one."""
        with contextlib.nullcontext() if scheduler is None else connect(scheduler) as client:
            yield dataclasses.replace(self, client=client)

    def open_backend(self, workload: Workload | None = None) -> Backend:
        """The one that would be used here. Raises BackendError if the one that was named cannot run."""
        return choose(BackendRequest(self.backend, self.threads, self.device), workload).backend

    # Checkpoints

    def subfolder(self, name: str) -> Path | None:
        return None if self.checkpoint is None else Path(self.checkpoint, name)

    def saving_in(self, folder: PathLike | None) -> Executor:
        return dataclasses.replace(self, checkpoint=folder)

    def saving_tasks(self, identity: dict[str, Any]) -> Executor:
        """Claims the checkpoint, if there is one, for the tasks of the run that `identity` describes."""
        if self.checkpoint is None:
            return self
        return dataclasses.replace(self, saved_rows=SavedRows(self.checkpoint, identity))

    def stored_identity(self) -> dict[str, Any]:
        """What the checkpoint is of. Empty if none has been begun."""
        return {} if self.checkpoint is None else stored_identity(self.checkpoint)

    def settled_seed(self, seed: Any, subfolders: str = "drift") -> int:
        """The seed that was given; else that of the checkpoint, or of one within it; else a new one."""
        if seed is None and self.checkpoint is not None:
            folders = [self.checkpoint, *sorted(Path(self.checkpoint).glob(f"{subfolders}/"))]
            seed = next((identity["seed"] for identity in map(stored_identity, folders) if identity), None)
        return check_seed(seed)

    def check_checkpoint(self, job: Job) -> None:
        """Refuse the checkpoint of another job, before any work is saved within it."""
        if self.checkpoint is not None:
            check_alike(self.checkpoint, self.stored_identity(), identity_of(job))

    def can_resume(self, job: Job) -> bool:
        return job_in_checkpoint(job, self.checkpoint) is not None

    def resumed(self, job: Job) -> Job:
        """The job as its checkpoint began it. The checkpoint of another job is refused when it is claimed."""
        found = job_in_checkpoint(job, self.checkpoint) or job
        if found is not job:
            warn(
                "earlier-defaults",
                "The checkpoint was made by an earlier release, whose first steps rested on too few sojourns and may "
                "understate the risk. This run goes on with that start; for today's, choose a new checkpoint folder.",
            )
        return found

    # One job

    def run(self, job: Job, paths: range, output: Output[Kept]) -> Kept:
        began = time.perf_counter()
        is_direct = self.client is None and self.checkpoint is None
        if self.client is None and self.checkpoint is not None and self.backend != "auto":
            self.open_backend()  # refused before a checkpoint is begun
        job = output.begin(job, paths, RunContext(self.threads, is_direct, self._probe))
        used: set[str] = set()
        notes: dict[str, None] = {}

        def deliver(part: Part) -> None:
            used.update(part.backends)
            output.add(part)

        with contextlib.ExitStack() as stack:
            advance = stack.enter_context(progress_bar(len(paths) * job.n_steps, "simulating", self.progress))
            take, todo = deliver, [paths]
            if self.checkpoint is not None and output.contents:
                saved = stack.enter_context(SavedPaths(self.checkpoint, job, output.contents, deliver))
                take, todo = saved.add, saved.resume(paths)
            n_resumed = len(paths) - sum(map(len, todo))
            advance(n_resumed * job.n_steps)
            if self.client is not None and output.contents:
                cluster = self._cluster(Workload(job, len(paths), output.sink))
                parts, notes = cluster.parts(job, todo, output.contents.summarise, advance), cluster.notes
            else:
                parts = self._parts_here(job, todo, output, advance, notes)
            for part in stack.enter_context(contextlib.closing(parts)):
                take(part)
        run = RunRecord(
            seed=job.seed,
            n_paths=len(paths),
            n_steps=job.n_steps,
            first_path=paths.start,
            start=job.stated_start,
            resample=job.resample,
            backend="+".join(sorted(used)),
            backend_note=" ".join(notes),
            n_resumed=n_resumed,
            seconds=time.perf_counter() - began,
            drift=job.drift,
            volatility=job.scenario.volatility,
        )
        return output.finish(run)

    def _parts_here(
        self, job: Job, ranges: list[range], output: Output[Any], advance: Advance, notes: dict[str, None]
    ) -> Generator[Part, None, None]:
        if not ranges:
            return
        n_paths, request = sum(map(len, ranges)), BackendRequest(self.backend, self.threads, self.device)
        backend, note, _ = choose(request, Workload(job, n_paths, output.sink))
        notes[note] = None
        plan = Plan(job, backend, n_paths, self.threads, output.sink, output.is_wide, self.sharing)
        output.place(plan, note)
        yield from Driver(plan, advance, open_sink=output.open_sink, recording=output.recording).run(ranges)

    def _probe(self, job: Job) -> dict[str, np.ndarray]:
        """On a worker, if there are any: a function may need a GPU, which the client lacks."""
        if self.client is not None:
            return self._cluster(Workload(job, len(PROBE_PATHS), CurveSink)).probe(job, PROBE_PATHS)
        here = Executor(self.backend, self.threads, self.device, progress=False)
        return here.run(job, PROBE_PATHS, AsPart(summarise=False)).kept

    def _cluster(self, workload: Workload) -> Cluster:
        return Cluster(self.client, BackendRequest(self.backend, self.threads or 1, self.device), workload)

    # Many small jobs

    def map(
        self, task: Task[Piece], pieces_of: Callable[[PieceSize], Iterable[Piece]], typical: Job, n_paths: int
    ) -> Generator[Finished[Piece], None, None]:
        """Each piece with its rows, in any order. The pieces add up to about so many paths of the typical job."""
        workload, saved = Workload(typical, n_paths, ResidentSink), self.saved_rows
        resumed: list[Finished[Piece]] = []
        keys: dict[int, list[bytes]] = {}

        def left_to_run(backend: str) -> Iterator[Piece]:
            for piece in pieces_of(PIECES[backend]):
                own = task.keys(piece) if saved else []
                if saved and (found := saved.find(own)):
                    resumed.append(Finished(piece, *found, is_resumed=True))
                else:
                    keys[id(piece)] = own
                    yield piece

        if self.client is None:
            backend = self.open_backend(workload)
            results = self._map_here(task, left_to_run(backend.name), backend)
        else:
            cluster = self._cluster(workload)
            results = cluster.map(task, left_to_run(cluster.slowest_backend()))
        with contextlib.closing(results), saved or contextlib.nullcontext():
            for piece, rows, name in results:
                own = keys.pop(id(piece))
                if saved:
                    saved.add(own, rows, name)
                yield Finished(piece, rows, name)
        yield from resumed

    def _map_here(
        self, task: Task[Piece], pieces: Iterable[Piece], backend: Backend
    ) -> Generator[tuple[Piece, np.ndarray, str], None, None]:
        with backend.active():
            work_limits = backend.work_limits()
        n_threads = 1 if work_limits.queues else self.threads or min(work_limits.threads, machine.usable_cores())
        each = Executor.on(backend, threads=1, sharing=n_threads)
        return in_order(lambda piece: (piece, task.run(piece, each), backend.name), pieces, n_threads)

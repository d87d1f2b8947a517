"""Which back end runs a job."""

from __future__ import annotations

import dataclasses
import functools
import importlib.util
import logging
from collections.abc import Callable
from typing import Any, NamedTuple

from .. import backends
from ..backends.base import Backend
from ..errors import BackendError, InputError, warn
from ..support import checks, limits, machine
from ..support.files import PathLike
from .first_check import Mismatch, require_trust
from .job import Job
from .plan import Plan
from .sinks import BatchSink

MIN_CUDA_PATHS = 256
CUDA_PATHS_PER_THREAD = 32
"""A step of a lone GPU thread is reckoned to take as long as this many on a CPU core."""


@dataclasses.dataclass(frozen=True)
class EngineOptions:
    """Where a job runs. No result depends on it. Each public function makes one, and hands it on."""

    backend: str = "auto"
    threads: int | None = None
    device: int | None = None
    progress: bool | None = None
    client: Any = None
    checkpoint: PathLike | None = None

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
    ) -> EngineOptions:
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

    @property
    def for_small_jobs(self) -> EngineOptions:
        """Here, and without a checkpoint. With a cluster, the back end that was named is the workers'."""
        if self.client is None:
            return dataclasses.replace(self, checkpoint=None)
        return EngineOptions(threads=self.threads, progress=self.progress)

    @property
    def for_workers(self) -> EngineOptions:
        return EngineOptions(self.backend, self.threads or 1, self.device)


class Choice(NamedTuple):
    backend: Backend
    note: str
    """Why 'auto' passed over a faster one."""
    has_mismatch: bool = False
    """Whether that was a GPU which gave other results than the CPU."""


def plan_job(
    job: Job, options: EngineOptions, n_paths: int, sink: type[BatchSink] = BatchSink, wide: bool = False
) -> tuple[Plan, Choice]:
    """The plan on the chosen back end, and why it was chosen."""

    def plan_on(backend: Backend) -> Plan:
        return Plan(job, backend, n_paths, options.threads, sink, wide)

    choice = choose(options, n_paths, job.prefers_gpu, lambda gpu: plan_on(gpu).width)
    return plan_on(choice.backend), choice


def choose(
    options: EngineOptions, n_paths: int, prefers_gpu: bool = False, width_on: Callable[[Backend], int] | None = None
) -> Choice:
    """'auto' takes a GPU if enough paths run on it side by side: `width_on(gpu)`, where memory limits them."""
    if options.backend != "auto":
        return Choice(_open(options.backend, options.device), "")
    n_threads = options.threads or machine.usable_cores()
    enough = 1 if prefers_gpu else max(MIN_CUDA_PATHS, CUDA_PATHS_PER_THREAD * n_threads)
    reasons, candidates = [], ["cuda", "numba"]
    try:
        if n_paths >= enough and width_on:
            n_paths = min(n_paths, width_on(backends.open_backend("cuda")))
    except BackendError as error:
        reasons, candidates = [_fell_back("cuda", str(error))], ["numba"]
    if n_paths < enough:
        reasons = [f"cuda was passed over: {n_paths:,} paths side by side would leave a GPU idle."]
        candidates = ["numba", "cuda"]
    has_mismatch = False
    for name in candidates:
        try:
            return Choice(_open(name), " ".join(reasons), has_mismatch)
        except Mismatch as error:
            warn(str(error))
            has_mismatch = True
            reasons.append(str(error))
        except BackendError as error:
            reasons.append(_fell_back(name, str(error)))
    return Choice(_open("numpy"), " ".join(reasons), has_mismatch)


def _open(name: str, device: int | None = None) -> Backend:
    backend = backends.open_backend(name, device)
    if name == "cuda":
        require_trust(backend)
    return backend


@functools.cache
def _fell_back(name: str, reason: str) -> str:
    """Say once why 'auto' fell back, unless CuPy was simply never installed."""
    try:
        expected = name == "cuda" and importlib.util.find_spec("cupy") is None
    except ValueError:
        expected = False
    logging.getLogger("gpu_wismc").log(logging.INFO if expected else logging.WARNING, "Falling back. %s", reason)
    return reason

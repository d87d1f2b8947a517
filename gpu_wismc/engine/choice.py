"""Which back end runs a job."""

from __future__ import annotations

import functools
import importlib.util
import logging
from typing import NamedTuple

from .. import backends
from ..backends.base import Backend
from ..errors import BackendError
from ..notices import warn
from ..support import machine
from .checks.first_check import Mismatch, owed_checks, require_trust
from .plan import Plan
from .workload import NUMPY_SLOWNESS, Workload

GPU_START_SECONDS, CHECK_SECONDS = 1.5, 0.7
"""Assumed: to import CuPy and open a GPU, and to compile and run one check."""

_forgone_seconds = [0.0]
"""What a GPU would have saved on this process's earlier jobs. Many small jobs thus come to pay for starting it."""


class BackendRequest(NamedTuple):
    backend: str = "auto"
    threads: int | None = None
    device: int | None = None


class Choice(NamedTuple):
    backend: Backend
    note: str
    """Why 'auto' passed over a faster one."""
    has_mismatch: bool = False
    """Whether that was a GPU which gave other results than the CPU."""


def choose(request: BackendRequest, workload: Workload | None = None) -> Choice:
    """'auto' takes a GPU if that should finish the work sooner. Without any work, it takes the CPU."""
    if request.backend != "auto":
        return Choice(_open(request.backend, workload, request.device), "")
    reasons, has_mismatch = [], False
    try:
        cpu = _open("numba", workload)
    except BackendError as error:
        cpu, reasons = _open("numpy", workload), [_fell_back("numba", str(error))]
    if workload:
        try:
            if not (reason := _why_not_gpu(workload, request.threads or machine.usable_cores(), cpu)):
                return Choice(_open("cuda", workload), "")
        except Mismatch as error:
            warn("gpu-mismatch", (reason := str(error)))
            has_mismatch = True
        except BackendError as error:
            reason = _fell_back("cuda", str(error))
        reasons.insert(0, reason)
    return Choice(cpu, " ".join(reasons), has_mismatch)


def _why_not_gpu(workload: Workload, n_threads: int, cpu: Backend) -> str:
    """Empty if the GPU should be used. It is not even opened for work that could not pay for that."""
    if workload.job.prefers_gpu:
        return ""
    here = workload.cpu_seconds(n_threads) if cpu.name == "numba" else NUMPY_SLOWNESS * workload.cpu_seconds(1)
    there, once, what = workload.gpu_seconds(), GPU_START_SECONDS, "to start it."
    if backends.is_open("cuda") or here + _forgone_seconds[0] > there + once:
        gpu = backends.open_backend("cuda")
        plan = Plan(workload.job, gpu, workload.n_lanes, 1, workload.sink)
        there = workload.gpu_seconds(max(plan.work_limits.min_paths, 1), plan.width)
        once = CHECK_SECONDS * len(owed_checks(gpu, workload)) if there < here else 0.0
        what = "for its first check, which 'wismc doctor' runs once and for all."
        if there < here and here + _forgone_seconds[0] > there + once:
            return ""
    times = f"about {max(here, 0.001):.2g} s on the CPU, and {there:.2g} s on a GPU"
    reason = f"cuda was passed over: the job should take {times}"
    if there >= here:
        return f"{reason}."
    _forgone_seconds[0] += here - there
    return f"{reason} after {once:.2g} s {what}"


def _open(name: str, workload: Workload | None, device: int | None = None) -> Backend:
    backend = backends.open_backend(name, device)
    if name == "cuda":
        require_trust(backend, workload)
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

"""Reach a dask.distributed cluster, and call this package on its workers."""

from __future__ import annotations

import concurrent.futures
import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

from ...errors import BackendError, InputError, WismcError, brief
from ...notices import warn

WAIT_FOR_WORKERS = 60


def connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('A scheduler needs Dask; install it with: pip install "dask[distributed]"') from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address} ({brief(error)}); start one with 'dask scheduler' "
            "and give its address, such as tcp://127.0.0.1:8786."
        ) from None


def remote_caller(release: str) -> Callable[..., Any]:
    """A function that calls one of `worker.py` by name, on a worker of this release alone.

    Being local, it is pickled whole, and it names nothing of this package. So the scheduler can unpack it without
    the package, and a worker of another release can say so.
    """

    def call_gpu_wismc(name: str, *arguments: Any) -> Any:
        import importlib.util

        try:
            found = importlib.import_module("gpu_wismc").__version__
            if importlib.util.find_spec("gpu_wismc.support"):
                found = importlib.import_module("gpu_wismc.support.release").fingerprint()
            found, is_right = f"it has release {found}", found == release
        except ImportError as error:
            found, is_right = str(error), False
        if not is_right:
            raise ImportError(found, name=release)
        return getattr(importlib.import_module("gpu_wismc.engine.distributed.worker"), name)(*arguments)

    return call_gpu_wismc


@contextlib.contextmanager
def explained(release: str, who: str = "A worker") -> Iterator[None]:
    """Turn a cluster's failures into errors with a cure. Those of users' own functions pass through."""
    from distributed import KilledWorker

    try:
        yield
    except BackendError as error:
        raise BackendError(f"{who} failed: {error}") from None
    except WismcError:
        raise
    except ImportError as error:
        if error.name != release:
            raise
        raise BackendError(
            f"{who} cannot run this job ({brief(error)}); install gpu-wismc on every worker from the same source "
            f"as here, which is release {release}."
        ) from None
    except (KilledWorker, OSError, concurrent.futures.CancelledError) as error:
        raise BackendError(
            f"The cluster failed ({brief(error)}); check the workers' logs, and use a checkpoint to keep finished work."
        ) from None
    except RuntimeError as error:
        if "deserialization of the task graph" not in str(error):
            raise
        raise BackendError(
            "The Dask scheduler cannot unpack the job; give it the same versions of Python and Dask as here."
        ) from None


@contextlib.contextmanager
def workers_awake(client: Any) -> Iterator[None]:
    """Wait for a worker. An adaptive cluster starts none until a task is waiting, so one is."""
    with contextlib.ExitStack() as stack:
        if not client.nthreads():
            stack.callback(client.submit(int, pure=False).release)
            _wait_for_worker(client)
        yield


def _wait_for_worker(client: Any) -> None:
    deadline = time.monotonic() + WAIT_FOR_WORKERS
    while not client.nthreads():
        if time.monotonic() > deadline:
            if not getattr(client.cluster, "plan", None):
                raise BackendError("The Dask scheduler has no workers; start some with: dask worker ADDRESS")
            warn(
                "no-workers",
                "The cluster has asked for workers, and none has come yet; check its queue, or stop with Ctrl-C.",
            )
            deadline = float("inf")
        time.sleep(0.1)

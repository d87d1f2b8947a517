"""The host's share of a job on a GPU: its time with every launch stubbed, beside one Numba thread doing it all.

The real driver and launcher run against a stand-in for a T4 that does nothing. Where the host's work depends on
what comes back, the stand-in gives back what a CPU run of the same blocks recorded. CuPy's own time for each
launch, the bus and the device are left out, so this is the cap that the host puts on a GPU, not a GPU's speed.

    python -m bench.cuda_host PRICES [--session 09:30-16:00]
"""

from __future__ import annotations

import collections
import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pytest

import gpu_wismc as wm
from bench.common import LONG, Race, machine, markdown, parser, read_returns, same_results, statistics
from gpu_wismc import backends
from gpu_wismc.backends.base import Backend, HostCopier
from gpu_wismc.backends.cuda.backend import CudaBackend
from gpu_wismc.engine import choice
from gpu_wismc.engine.task_sizes import PIECES
from gpu_wismc.engine.workload import Workload
from tests.conftest import as_cupy, chunking
from tests.cuda import emulator

CPU_STEPS = 400_000_000


class Stub:
    """The state of the stand-in."""

    def __init__(self) -> None:
        self.answers: collections.deque[np.ndarray] = collections.deque()
        self.n_launches = self.n_bytes = 0


class Job(NamedTuple):
    title: str
    run: Callable[..., Any]
    """Of the number of paths, and the engine's keywords."""
    n_paths: int
    n_steps: int
    is_replayed: bool = False


@contextlib.contextmanager
def stubbed() -> Iterator[Stub]:
    stub, pinned = Stub(), functools.cache(bytearray)  # CuPy pools pinned memory too

    class Untouched(emulator.ndarray):
        """Its memory is never written or read, since a device would do that."""

        def _like(self, data: np.ndarray) -> Untouched:
            return Untouched(data, 0)

        def __getitem__(self, key: Any) -> Untouched:
            if isinstance(key, tuple) and isinstance(key[-1], Untouched):
                return empty((len(self), *key[-1].shape), self.dtype)
            return self._like(self._data[key])

        def __neg__(self) -> Untouched:
            return self

        def __setitem__(self, key: Any, value: Any) -> None:
            pass

        def copy(self, order: str = "C") -> Untouched:
            return empty(self.shape, self.dtype)

        def sort(self) -> None:
            pass

        def searchsorted(self, values: Untouched) -> Untouched:
            return empty(values.shape, np.int64)

        def get(self, stream: Any = None, out: Any = None, blocking: bool = True) -> np.ndarray:
            stub.n_bytes += self.nbytes
            out = np.zeros(self.shape, self.dtype) if out is None else out  # so all segments seem to merge at once
            if stub.answers:
                out[...] = stub.answers.popleft()
            return out

    def empty(shape: tuple[int, ...], dtype: Any) -> Untouched:
        return Untouched(np.empty(shape, dtype), 0)

    class RawKernel:
        def __init__(self, *_: Any, **__: Any) -> None:
            pass

        def compile(self) -> None:
            pass

        def __call__(self, *_: Any, **__: Any) -> None:
            stub.n_launches += 1

    cupy = emulator.emulated_cupy(memory=15 << 30, n_sms=40)
    cupy.RawKernel, cupy.empty, cupy.zeros = RawKernel, empty, empty
    cupy.asarray = lambda array: Untouched(array.copy(), 0)
    cupy.cuda.alloc_pinned_memory = pinned
    with as_cupy(cupy):
        backends._opened["cuda", 0] = CudaBackend(cupy, 0)  # it could not pass the probe
        yield stub


def recorded(job: Job) -> tuple[Any, list[np.ndarray]]:
    """The result, and all that comes to the host, when Numba runs the blocks of a GPU."""
    answers, cpu = [], backends.open_backend("numba")
    with pytest.MonkeyPatch.context() as patch, chunking("numba", **vars(backends.open_backend("cuda").work_limits())):
        patch.setattr(cpu, "download", lambda array: answers.append(array.copy()) or array)
        patch.setattr(HostCopier, "put", lambda _, array, destination: np.copyto(destination, cpu.download(array)))
        patch.setattr(HostCopier, "fetch", lambda _, array: cpu.download(array))
        patch.setitem(PIECES, "numba", PIECES["cuda"])
        return job.run(job.n_paths, backend="numba"), answers


def measure(job: Job, stub: Stub, rounds: int) -> list[Any]:
    expected, answers = recorded(job) if job.is_replayed else (None, [])

    def on_stub() -> Any:
        stub.answers.extend(answers)
        stub.n_launches = stub.n_bytes = 0
        return job.run(job.n_paths, backend="cuda")

    found = on_stub()
    if isinstance(expected, wm.Result):
        assert same_results(found, expected)
    elif isinstance(expected, wm.Backtest):
        assert found.windows.equals(expected.windows)
    elif expected is not None:
        assert found.summary() == expected.summary()
    n_cpu = job.n_paths if job.title.startswith("`backtest`") else min(job.n_paths, CPU_STEPS // job.n_steps // 64 * 64)
    numba = functools.partial(job.run, n_cpu, backend="numba", threads=1)
    race = Race({"host": (on_stub, job.n_paths), "numba": (numba, n_cpu)}, rounds)
    return [
        f"{job.title}, {job.n_paths:,} x {job.n_steps:,}",
        f"{race.ns('host') * job.n_paths / 1e6:,.1f}",
        stub.n_launches,
        f"{stub.n_bytes / job.n_paths:,.1f}",
        race.ratio("numba", "host"),
    ]


def eligible_shares(returns: Any) -> str:
    """The path-steps that 'auto' would give to a small GPU that is open and checked, beside two cores."""
    steps: collections.Counter[bool] = collections.Counter()

    def noting(workload: Workload, n_threads: int, cpu: Backend) -> str:
        steps[workload.gpu_seconds() < workload.cpu_seconds(2)] += workload.n_lanes * workload.job.n_steps
        return "It runs on the CPU here."

    rows = []
    for title, job in {
        "`wismc run`": functools.partial(wm.study, returns, seed=1),
        "the search for drawn returns": functools.partial(wm.fit, returns, "auto", emission="empirical"),
    }.items():
        steps.clear()
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(choice, "_why_not_gpu", noting)
            job()
        rows.append([title, f"{steps.total() / 1e6:,.0f}", f"{steps[True] / steps.total():.1%}"])
    return markdown(["job", "million path-steps", "given to the GPU"], rows)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--rounds", type=int, default=3)
    options = arguments.parse_args()
    returns = read_returns(options.prices, options.session)
    whole = read_returns(options.prices, options.session, overnight=True)
    model, risk = wm.fit(returns, 0.95), wm.fit(whole.iloc[: int(0.7 * len(whole))], clock=True)

    def backtest(n_paths: int, **engine: Any) -> wm.Backtest:
        return wm.backtest(whole, 30, n_paths=n_paths, model=risk, rivals=False, seed=1, **engine)

    def ensemble(title: str, fitted: wm.Model, n_paths: int, n_steps: int, **keywords: Any) -> Job:
        run = functools.partial(wm.ensemble, fitted, n_steps=n_steps, stats=statistics(n_steps), seed=1, **keywords)
        return Job(title, run, n_paths, n_steps, is_replayed=keywords.get("keep") == "summary")

    jobs = [
        ensemble("summary", model, 1_000_000, 390, keep="summary"),
        ensemble("curves", model, 100_000, 390, keep="curves"),
        ensemble("curves", model, 10_000, LONG),
        ensemble("curves", model, 1000, 300_000),
        ensemble("curves, resampled", model, 1000, 300_000, resample=True),
        Job("`simulate` to the host", functools.partial(wm.simulate, model, n_steps=390, seed=1), 1_000_000, 390),
        Job("`forecast`, for risk", functools.partial(wm.forecast, risk, 390, seed=1, drift=0), 100_000, 390, True),
        Job("`backtest` of a fitted model, each window", backtest, 10_000, 30, True),
    ]
    print(f"{machine()}\n\n{eligible_shares(returns)}")
    with stubbed() as stub:
        rows = [measure(job, stub, options.rounds) for job in jobs]
    header = ["job, paths x steps", "host ms", "launches", "bytes back per path", "one Numba thread, times the host"]
    print(markdown(header, rows))


if __name__ == "__main__":
    main()

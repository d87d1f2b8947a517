"""Small checks that each hold a few kernel variants against the CPU, and the checks that a job needs.

Each runs a wide shape, which fills many warps and blocks, and a long one, which crosses launches and segments.
"""

from __future__ import annotations

import dataclasses
import itertools
import weakref
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .. import backends
from ..backends.base import Backend
from ..backends.cuda.passages import is_near
from ..backends.cuda.tables import has_few_edges, shared_guide_bits
from ..backends.reference import NumpyBackend
from ..model.clock import scaled_values
from ..model.kernel import Kernel
from ..results.summary import Summary
from ..stats.acf import ACF, MAX_LEVELS, MAX_SIGNED_LEVELS, LagSums
from ..stats.base import ReturnCodes, Statistic, Tile, reduction_of
from ..stats.custom import Custom
from ..stats.extremes import Extremes, RunningExtremes
from ..stats.fpt import FPT, Passages
from ..stats.timeline import Timeline
from . import selftest
from .job import Job
from .loading import Loader
from .samples import Samples
from .sinks import ResidentSink, SummarySink
from .tables import build_tables
from .together import run_together
from .workload import Workload

SHAPES = ((20_000, 64), (64, 20_000))
"""Paths and steps."""
STATE_STEP = 1e-3


class PathsCheck(NamedTuple):
    drawn: bool
    windowed: bool
    in_shared_memory: bool
    few_edges: bool
    clocked: bool = False
    long_memory: bool = False

    def __str__(self) -> str:
        traits = {"drawn returns": self.drawn, "finite memory": self.windowed, "few index bins": self.few_edges}
        traits |= {"tables in global memory": not self.in_shared_memory, "clock": self.clocked}
        traits["daily factor"] = self.long_memory
        return ", ".join(["paths", *(name for name, has in traits.items() if has)])

    def passes(self, gpu: Backend) -> bool:
        cpu = backends.host_backend(backends.FEW_VALUES)  # NumPy is slow on long paths
        for n_paths, n_steps in SHAPES:
            # The first 20 paths are a ragged block of their own.
            case = selftest.Case(
                5, 5 if self.few_edges else 9, 6 if self.windowed else None, self.drawn, not self.in_shared_memory,
                n_paths + 20, n_steps + 1, None, self.clocked, self.long_memory,
            )  # fmt: skip
            if not selftest.same(*(selftest.paths_of(backend, case) for backend in (gpu, cpu))):
                return False
        if self.in_shared_memory:
            return True
        # These cases reach global memory by resampling, which starts its paths on the host.
        plain = selftest.job_of(case._replace(resampled=False))
        if not selftest.same(*(_started(backend, plain) for backend in (gpu, cpu))):
            return False
        return self.few_edges or self.clocked or _models_share_launches(gpu, cpu, case)


def _started(backend: Backend, job: Job) -> list[np.ndarray]:
    with backend.active():
        return list(map(backend.download, Loader(job, backend).begin(range(SHAPES[0][0])).lanes))


def _models_share_launches(gpu: Backend, cpu: Backend, case: selftest.Case) -> bool:
    """Two models that differ in their size, decay factor, memory and burn-in."""
    own = case._replace(resampled=False, n_paths=SHAPES[1][0], n_steps=SHAPES[0][1])
    cases = own, own._replace(n_states=7, n_bins=3, memory=own.memory and 15, lam=0.97)
    jobs, paths = [selftest.job_of(each) for each in cases], range(own.n_paths)
    statistics = {"sum": Custom(lambda paths: paths.states.cumsum(axis=1))}
    expected = (selftest.curves_of(job.measuring(statistics), paths, cpu) for job in jobs)
    return selftest.same(*(
        [each["sum"] for each in curves] for curves in (run_together(jobs, paths, statistics, gpu), expected)
    ))  # fmt: skip


class StatisticCheck(NamedTuple):
    name: str
    drawn: bool
    n_states: int = 5

    def __str__(self) -> str:
        return f"{self.name}, {'drawn returns' if self.drawn else f'{self.n_states} states'}"

    def passes(self, gpu: Backend) -> bool:
        for n_paths, n_steps in SHAPES:
            codes = self._codes(n_paths, n_steps)
            for statistic in self._statistics(n_steps):
                if not selftest.same(*(self._curves(backend, statistic, codes) for backend in (gpu, NumpyBackend()))):
                    return False
        return True

    def _statistics(self, n_steps: int) -> list[Statistic]:
        # The barrier lies just beyond a step of the lattice, so that many starts are in doubt.
        near_miss = FPT(1 - STATE_STEP * (1 + 3e-8), [1, 3, 20], density=True)
        choices: dict[str, list[Statistic]] = {
            "ACF": [ACF(40 if self.n_states < 10 and not self.drawn else 18)],
            "ACF of returns": [ACF(33, "returns")],
            "FPT": [FPT(1.005, [1, 2, 7, 16, 17, min(1000, n_steps - 4)]), near_miss],
            "far FPT": [FPT(1.03, [5, selftest.FAR_HORIZON])] if n_steps > selftest.FAR_HORIZON else [],
            "extremes": [Extremes(np.array([1, n_steps]))],
        }
        return choices[self.name]

    def _alphabet(self) -> ReturnCodes:
        if self.drawn:
            return ReturnCodes(scaled_values(STATE_STEP / 8000), STATE_STEP / 8000)
        return ReturnCodes(STATE_STEP * (np.arange(self.n_states) - self.n_states // 2), None)

    def _codes(self, n_paths: int, n_steps: int) -> np.ndarray:
        dtype = np.int16 if self.drawn else np.int8
        return np.random.default_rng(0).integers(self._alphabet().values.size, size=(n_steps, n_paths), dtype=dtype)

    def _curves(self, backend: Backend, statistic: Statistic, codes: np.ndarray) -> np.ndarray:
        """From two tiles."""
        n_steps, n_paths = codes.shape
        reduction, cut = reduction_of(statistic, self._alphabet(), Timeline(n_steps)), n_steps - n_steps // 4 - 1
        with backend.active():
            tile, accumulator = backend.upload(codes), reduction.open(backend, 0, n_paths)
            n_old = min(reduction.history, cut)
            accumulator.feed(Tile(tile[:cut], 0, 0, tile[:cut]))
            accumulator.feed(Tile(tile[cut - n_old :], n_old, cut, tile[cut:]))
            return backend.download(accumulator.finish())


class ResultCheck(NamedTuple):
    name: str

    def __str__(self) -> str:
        return self.name

    def passes(self, gpu: Backend) -> bool:
        n_paths = SHAPES[0][0]
        if self.name == "prices":
            return selftest.same(*(_prices(backend) for backend in (gpu, NumpyBackend())))
        values = np.random.default_rng(0).standard_normal((4, 2 * n_paths)) * np.array([[1e-3], [0.01], [1], [0]])
        if self.name == "quantiles":
            return selftest.same(*(_order_statistics(backend, values) for backend in (gpu, NumpyBackend())))
        values[0, 5], values[2, n_paths:] = np.nan, 9 * values[2, n_paths:]  # the second block widens the bins
        with gpu.active():
            sink = SummarySink(gpu)
            for block in np.hsplit(values, 2):
                sink.add(gpu.upload(block))
            found = sink.collect()
        return selftest.same(dataclasses.astuple(found), dataclasses.astuple(Summary.of(values.T)))


def _prices(backend: Backend) -> list[np.ndarray]:
    rng, found = np.random.default_rng(0), []
    for n_paths, n_steps in SHAPES:
        ratios, codes = (
            1 + STATE_STEP * rng.standard_normal(50),
            rng.integers(50, size=(n_paths, n_steps), dtype=np.int8),
        )
        with backend.active():
            prices = backend.upload(np.full((n_paths, n_steps + 1), 7.0))
            backend.compound(backend.upload(ratios), backend.upload(codes), prices)
            found.append(backend.download(prices))
    return found


def _order_statistics(backend: Backend, values: np.ndarray) -> list[np.ndarray]:
    with backend.active():
        samples, windows = (Samples(backend, backend.upload(values.copy()), 0, backend.name) for _ in range(2))
    samples.negate(1)
    returns = samples.returns(2)
    samples.sort()
    tails = windows.tails(np.array([6, 0, 2]), 1.001, np.linspace(-0.004, 0.004, values.shape[1] // 8))
    return [returns, samples.at(np.arange(values.shape[1])), samples.count_below(1, values[1, :9]), *tails]


Check = PathsCheck | StatisticCheck | ResultCheck


def every_check() -> list[Check]:
    """Together they launch every variant of every kernel."""
    switches = list(itertools.product((False, True), repeat=4))
    checks: list[Check] = [PathsCheck(*traits) for traits in switches]
    checks += [PathsCheck(True, windowed, shared, few, True, factor) for windowed, shared, few, factor in switches]
    checks += [StatisticCheck("ACF", False, 2 * n_levels + 1) for n_levels in range(1, MAX_LEVELS + 2)]
    checks += [StatisticCheck("ACF of returns", False, 2 * n + 1) for n in range(1, MAX_SIGNED_LEVELS + 1)]
    checks += [StatisticCheck(name, drawn) for name in ("FPT", "far FPT", "extremes") for drawn in (False, True)]
    return [*checks, StatisticCheck("ACF", True), *map(ResultCheck, ("summaries", "quantiles", "prices"))]


def needed_checks(workload: Workload, gpu: Backend) -> Iterator[Check]:
    job, estimate, is_shared_launch = workload.job, workload.job.estimate, workload.n_models > 1
    drawn = estimate.emission is not None
    yield PathsCheck(
        drawn=drawn,
        windowed=estimate.rule.windowed,
        in_shared_memory=not (job.resample or is_shared_launch) and _fits_shared_memory(job),
        few_edges=has_few_edges(estimate.index_edges.size) and not is_shared_launch,
        clocked=estimate.clock is not None,
        long_memory=estimate.factor is not None,
    )
    for reduction in job.reductions.values():
        if isinstance(reduction, LagSums) and reduction.counts_pairs:
            yield StatisticCheck(
                "ACF of returns" if reduction.table.min() < 0 else "ACF", False, 2 * reduction.n_levels + 1
            )
        elif isinstance(reduction, LagSums):
            yield StatisticCheck("ACF", True) if drawn else StatisticCheck("ACF", False, 2 * MAX_LEVELS + 3)
        elif isinstance(reduction, Passages):
            yield StatisticCheck("FPT" if is_near(vars(gpu)["launch"], reduction.history + 1) else "far FPT", drawn)
        elif isinstance(reduction, RunningExtremes):
            yield StatisticCheck("extremes", drawn)
        elif reduction.on_device:
            yield ResultCheck("prices")
    if workload.sink in (SummarySink, ResidentSink):
        yield ResultCheck("summaries" if workload.sink is SummarySink else "quantiles")


_fitting: weakref.WeakKeyDictionary[Kernel, bool] = weakref.WeakKeyDictionary()


def _fits_shared_memory(job: Job) -> bool:
    kernel = job.estimate.kernel
    if kernel not in _fitting:
        _fitting[kernel] = shared_guide_bits(build_tables(job.estimate, kernel)) is not None
    return _fitting[kernel]

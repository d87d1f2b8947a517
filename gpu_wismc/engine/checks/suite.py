"""The checks of paths, of what is made of statistics, and of whole jobs; and the checks that a job needs."""

from __future__ import annotations

import dataclasses
import importlib
import itertools
import pkgutil
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np

from ... import stats
from ...backends import philox
from ...backends.base import Backend, Lanes
from ...backends.check import Check, Shapes, random_codes
from ...backends.cuda.tables import has_few_edges, shared_guide_bits
from ...backends.reference import NumpyBackend
from ...model.emission import MAX_CODE
from ...model.kernel import Kernel
from ...stats.acf import ACF
from ...stats.base import Reduction
from ...stats.custom import Custom
from ...stats.fpt import FPT
from ...support import limits
from ..job import Job
from ..loading import Loader
from ..samples import SimulatedReturns
from ..sinks import CurveSink, ResidentSink, SummarySink
from ..start import ForecastOrigins
from ..tables import build_tables
from ..together import run_together
from ..workload import Workload
from . import cases
from .cases import Case
from .mixing import MixCheck, SignCheck

MANY_BINS = 52
"""Enough to reach each quarter of the kernel's table of index edges."""
WINDOWS = ((0.5, 40), (1.0, 3), (1.0, None))
"""Values of lambda and the memory: a window that outlasts its weights, a moving average, and a running mean."""
STEPS_FOR_SEGMENTS = 4603
KNOWN_WORDS = [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1]
CPU_CASES = [Case(n_steps=1201), Case(n_states=9, n_bins=16, memory=10, drawn=True, n_steps=1201)]
BUSY_CASES = [
    Case(n_paths=150_001, n_steps=390, tile_steps=None),
    Case(n_paths=600, n_steps=70_001, tile_steps=None),
    Case(n_states=9, n_bins=16, memory=10, drawn=True, resampled=True, n_paths=3001, n_steps=9001, tile_steps=None),
    Case(n_bins=9, drawn=True, clocked=True, long_memory=True, n_paths=20_001, n_steps=1201, tile_steps=None),
]
"""These keep many blocks on every multiprocessor, where a race between them would show."""
WITH_FACTOR = Case(n_bins=9, drawn=True, clocked=True, long_memory=True)


@dataclasses.dataclass(frozen=True)
class PathsCheck(Check):
    drawn: bool
    windowed: bool
    in_shared_memory: bool
    few_edges: bool
    clocked: bool = False

    standard = "numba"  # NumPy is slow on long paths

    def __str__(self) -> str:
        traits = {"drawn returns": self.drawn, "finite memory": self.windowed, "few index bins": self.few_edges}
        traits |= {"tables in global memory": not self.in_shared_memory, "intraday seasonality": self.clocked}
        return ", ".join(["paths", *(name for name, has in traits.items() if has)])

    def results(self, backend: Backend, shapes: Shapes) -> Iterator[Any]:
        usual = Case(
            n_states=5,
            n_bins=5 if self.few_edges else 9,
            memory=6 if self.windowed else None,
            drawn=self.drawn,
            resampled=not self.in_shared_memory,  # resampled kernels are read from global memory
            n_paths=70,
            n_steps=203,
            tile_steps=None,
            clocked=self.clocked,
        )
        short = backend.in_short_launches()
        for case in self._awkward_cases(usual):
            yield cases.paths_of(short, case)
        yield from _starts(backend, usual._replace(resampled=False))
        if not (self.in_shared_memory or self.few_edges or self.clocked):
            yield from _models_side_by_side(short, usual._replace(resampled=False), slowest_lam=0.98)
            long = usual._replace(resampled=False, n_paths=3, n_steps=STEPS_FOR_SEGMENTS)
            yield from () if self.windowed else _models_side_by_side(short, long, slowest_lam=0.93)
        for n_paths, n_steps in shapes:  # the first 20 paths are a ragged block of their own
            yield cases.paths_of(backend, usual._replace(n_paths=n_paths + 20, n_steps=n_steps + 1))

    def _awkward_cases(self, usual: Case) -> Iterator[Case]:
        yield usual
        # These are too large for shared memory, unless they are meant for it.
        n_states = 5 if self.in_shared_memory else limits.MAX_STATES
        yield usual._replace(n_states=n_states, resampled=False, has_rare_outcomes=True)
        if not self.few_edges:
            yield usual._replace(n_states=3 if self.in_shared_memory else 9, n_bins=MANY_BINS, resampled=False)
        if self.windowed:
            yield from (usual._replace(lam=lam, memory=memory) for lam, memory in WINDOWS)
        else:
            yield usual._replace(n_paths=3, n_steps=STEPS_FOR_SEGMENTS)


def _starts(backend: Backend, case: Case) -> Iterator[list[np.ndarray]]:
    """Paths as they begin: in the stationary regime, and from several forecast origins, whole and in part."""
    stationary, from_origins = cases.job_of(case), cases.job_from_origins(case)
    assert isinstance(from_origins.start, ForecastOrigins)
    paths = from_origins.start.paths
    for job, block in ((stationary, range(7, 300)), (from_origins, paths), (from_origins, paths[10:-3])):
        with backend.active():
            lanes = list(map(backend.download, Loader(job, backend).begin(block).lanes))
        yield lanes


def _models_side_by_side(backend: Backend, case: Case, slowest_lam: float) -> Iterator[np.ndarray]:
    """Models that differ in their size, decay factor, memory and burn-in. A GPU runs them in shared launches."""
    slowest = case._replace(n_states=7, n_bins=3, memory=case.memory and 40, lam=slowest_lam)
    others = [slowest, case._replace(lam=0.5, n_bins=MANY_BINS)]
    jobs, paths = [cases.job_of(each) for each in (case, *others)], range(3, 3 + case.n_paths)
    statistics = {"path": Custom(lambda paths: paths.returns)}
    if backend.device_number is None:
        yield from (cases.curves_of(job.measuring(statistics), paths, backend)["path"] for job in jobs)
    else:
        yield from (curves["path"] for curves in run_together(jobs, paths, statistics, backend))


@dataclasses.dataclass(frozen=True)
class FactorCheck(Check):
    standard = "numba"

    def __str__(self) -> str:
        return "volatility factor"

    def results(self, backend: Backend, shapes: Shapes) -> Iterator[Any]:
        yield from self._at_its_limits(backend.in_short_launches())
        for n_paths, n_steps in shapes:
            case = WITH_FACTOR._replace(n_paths=n_paths, n_steps=n_steps + 1, tile_steps=None)
            moves = (random_codes(2 * MAX_CODE + 1, n_paths, case.n_steps) - MAX_CODE) // 8
            yield _scaled(backend, cases.job_of(case), MAX_CODE + moves)

    def _at_its_limits(self, backend: Backend) -> Iterator[list[np.ndarray]]:
        """Paths that never move, and others from the smallest returns to the largest, which are cut off."""
        job = cases.job_of(WITH_FACTOR._replace(n_steps=403))
        usual = job.estimate.factor
        assert usual
        rule = usual.rule._replace(intercept=-0.2, fast_weight=0.7, medium_weight=0.3, slow_weight=0.2, leverage=-0.1)
        sizes = np.append(0, np.geomspace(1e-4, 1, 36))
        moves = random_codes(2 * MAX_CODE + 1, sizes.size, job.n_steps) - MAX_CODE
        for quantum in (usual.quantum, usual.quantum / 50):
            factor = dataclasses.replace(usual, rule=rule, quantum=quantum, feedback_scale=0.9)
            own = dataclasses.replace(job, estimate=dataclasses.replace(job.estimate, factor=factor))
            for with_levels in (False, True):
                yield _scaled(backend, own, (MAX_CODE + np.rint(moves * sizes)).astype(np.int16), with_levels)


def _scaled(backend: Backend, job: Job, codes: np.ndarray, with_levels: bool = False) -> list[np.ndarray]:
    """The codes, the registers and any levels after the volatility factor."""
    lanes = Loader(job, NumpyBackend()).begin(range(codes.shape[1])).lanes
    with backend.active():
        loader, lanes, codes = Loader(job, backend), Lanes(*map(backend.upload, lanes)), backend.upload(codes)
        levels = [backend.upload(np.zeros(codes.shape, np.float32))] if with_levels else []
        backend.apply_factor(loader.factor_rule, lanes, loader.factor_steps(0, len(codes)), codes, *levels)
        return list(map(backend.download, [codes, lanes.registers, *levels]))


@dataclasses.dataclass(frozen=True)
class SummaryCheck(Check):
    def __str__(self) -> str:
        return "summaries"

    def results(self, backend: Backend, shapes: Shapes) -> Iterator[Any]:
        n_paths = 2 * max(shapes[0][0], 33_001)  # each point of a block is then summarised in several parts
        values = np.random.default_rng(0).standard_normal((6, n_paths))
        values *= np.array([[1e-3], [0.01], [1], [0], [1e-310], [1]])  # with zeros of both signs, and subnormal numbers
        values[5] *= np.geomspace(1e-60, 1, n_paths)[::-1]
        values[2, n_paths // 2 :] *= 9  # the second block widens the bins
        values[0, 5], values[3, 6], values[1, 5:7] = np.nan, np.inf, (7, -7)  # these paths must be left out
        with backend.active():
            sink = SummarySink(backend)
            for block in np.hsplit(values, 2):
                sink.add(backend.upload(block.copy()))
            summary = sink.collect()
        yield dataclasses.astuple(summary)


@dataclasses.dataclass(frozen=True)
class QuantileCheck(Check):
    def __str__(self) -> str:
        return "quantiles"

    def results(self, backend: Backend, shapes: Shapes) -> Iterator[Any]:
        n_paths = 16 * (shapes[0][0] // 8) + 8  # in groups of eight, and not in whole warps
        values = np.random.default_rng(0).standard_normal((4, n_paths)) * np.array([[1e-3], [0.01], [1], [0]])
        values[0, 8:12], values[2, :6] = 0, (-900, -50, 0, 700, 709.7, 900)  # ties, and the ends of the exponential
        realised = np.linspace(-0.004, 0.004, n_paths // 8)
        realised[1] = 0

        def samples() -> SimulatedReturns:
            with backend.active():
                return SimulatedReturns(backend, backend.upload(values.copy()))

        own = samples()
        own.negate(1)
        yield own.returns(2)
        yield [own.at(np.arange(n_paths)), own.count_below(1, values[1, :9])]
        for growth in (1.001, 0.0):
            yield samples().tails(np.array([5, 0, 2]), growth, realised)


@dataclasses.dataclass(frozen=True)
class JobCheck(Check):
    """A whole job with every statistic, through the driver's blocks and tiles."""

    case: Case
    standard: str = "numpy"

    def __str__(self) -> str:
        return f"whole job, {self.case}"

    def results(self, backend: Backend, shapes: Shapes) -> Iterator[Any]:
        yield cases.paths_of(backend, self.case)
        yield list(cases.statistics_of(backend, self.case, summarise=False).values())
        yield list(map(dataclasses.astuple, cases.statistics_of(backend, self.case, summarise=True).values()))


@dataclasses.dataclass(frozen=True)
class DefinitionCheck(JobCheck):
    """NumPy is the others' standard, so it is held against known random words and each statistic's definition."""

    def passes(self, backend: Backend) -> bool:
        words = philox.philox((0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344), (0xA4093822, 0x299F31D0))
        returns, found = cases.paths_of(backend, self.case)[1], cases.statistics_of(backend, self.case, summarise=False)
        return words.tolist() == KNOWN_WORDS and all(
            np.allclose(found[name], [statistic(path) for path in returns], rtol=0, atol=1e-9, equal_nan=True)
            for name, statistic in cases.statistics(self.case).items()
        )


def checks_for_doctor(backend: str, full: bool) -> list[Check]:
    if backend == "cuda":
        return every_check() + [JobCheck(case, "numba") for case in BUSY_CASES if full]
    if backend == "numpy":
        return [DefinitionCheck(case) for case in CPU_CASES]
    return [*(JobCheck(case) for case in CPU_CASES), SignCheck(), MixCheck(), QuantileCheck()]


def large_workload() -> Workload:
    job = cases.job_of(Case(n_steps=500_000)).measuring({"acf": ACF(), "fpt": FPT()})
    return Workload(job, 100_000, CurveSink)


def every_check() -> list[Check]:
    """Together they launch every variant of every kernel."""
    switches = (False, True)
    checks: list[Check] = [PathsCheck(*traits) for traits in itertools.product(switches, repeat=4)]
    for windowed, in_shared_memory, few_edges in itertools.product(switches, repeat=3):
        checks.append(PathsCheck(True, windowed, in_shared_memory, few_edges, clocked=True))
    for module in pkgutil.iter_modules(stats.__path__):
        importlib.import_module(f"{stats.__name__}.{module.name}")
    checks += [check for kind in Reduction.__subclasses__() for check in kind.every_check()]
    return [*checks, FactorCheck(), SignCheck(), MixCheck(), SummaryCheck(), QuantileCheck()]


def needed_checks(workload: Workload, gpu: Backend) -> Iterator[Check]:
    job, is_shared_launch = workload.job, workload.n_models > 1
    yield from dict.fromkeys(_paths_check(part, is_shared_launch) for part in job.parts)
    if job.estimate.factor:
        yield FactorCheck()
    if job.sign_scales:
        yield SignCheck()
    if job.names:
        yield MixCheck()
    for reduction in job.reductions.values():
        yield from reduction.checks(gpu)
    if workload.sink in (SummarySink, ResidentSink):
        yield SummaryCheck() if workload.sink is SummarySink else QuantileCheck()


def _paths_check(job: Job, is_shared_launch: bool) -> PathsCheck:
    estimate = job.estimate
    return PathsCheck(
        drawn=estimate.emission is not None,
        windowed=estimate.rule.windowed,
        in_shared_memory=not (job.resample or is_shared_launch) and _fits_shared_memory(job),
        few_edges=has_few_edges(estimate.index_edges.size) and not is_shared_launch,
        clocked=estimate.clock is not None,
    )


_fitting: weakref.WeakKeyDictionary[Kernel, bool] = weakref.WeakKeyDictionary()


def _fits_shared_memory(job: Job) -> bool:
    kernel = job.estimate.kernel
    if kernel not in _fitting:
        _fitting[kernel] = shared_guide_bits(build_tables(job.estimate, kernel)) is not None
    return _fitting[kernel]

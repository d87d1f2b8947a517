"""Small checks that each hold a few kernel variants against the CPU, and the checks that a job needs.

Each runs a wide shape, which fills many warps and blocks, and a long one. Small cases with awkward values, in short
launches, then take every route that a job can take through its kernels.
"""

from __future__ import annotations

import abc
import dataclasses
import itertools
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np

from ... import backends
from ...backends.base import Backend, Lanes
from ...backends.cuda.passages import is_near
from ...backends.cuda.tables import has_few_edges, shared_guide_bits
from ...backends.reference import NumpyBackend
from ...model.clock import scaled_values
from ...model.emission import MAX_CODE
from ...model.kernel import Kernel
from ...stats.acf import ACF, MAX_LEVELS, MAX_SIGNED_LEVELS, LagSums
from ...stats.base import ReturnCodes, Statistic, Tile, reduction_of
from ...stats.custom import Custom
from ...stats.extremes import Extremes, RunningExtremes, TerminalReturn
from ...stats.fpt import FPT, Passages
from ...stats.timeline import Timeline
from ...support import limits
from ..job import Job
from ..loading import Loader
from ..samples import SimulatedReturns
from ..sinks import ResidentSink, SummarySink
from ..start import ForecastOrigins
from ..tables import build_tables
from ..together import run_together
from ..workload import Workload
from . import cases
from .cases import Case

Shapes = tuple[tuple[int, int], ...]
SHAPES: Shapes = ((20_000, 64), (64, 20_000))
"""Paths and steps."""
AWKWARD_SHAPES = ((37, 75), (4, 13_003))
"""The second has tiles of several segments and pieces."""
STATE_STEP = 1e-3
MANY_BINS = 52
"""Enough to reach each quarter of the kernel's table of index edges."""
WINDOWS = ((0.5, 40), (1.0, 3), (1.0, None))
"""Values of lambda and the memory: a window that outlasts its weights, a moving average, and a running mean."""
STEPS_FOR_SEGMENTS = 4603


class Check(abc.ABC):
    """Its text names it in reports, and in the record of its pass."""

    standard = "numpy"
    """The back end that it is held against."""

    @abc.abstractmethod
    def results(self, backend: Backend, shapes: Shapes) -> Iterator[Any]:
        """Arrays, or lists of them, that must be the same on every back end."""

    def passes(self, backend: Backend) -> bool:
        standard = NumpyBackend() if self.standard == "numpy" else backends.host_backend(backends.FEW_VALUES)
        pairs = zip(self.results(backend, SHAPES), self.results(standard, SHAPES), strict=True)
        try:
            return all(cases.same(*pair) for pair in pairs)
        finally:
            cases.job_of.cache_clear()  # a model's tables stay on the GPU for as long as it lives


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
        return "daily volatility factor"

    def results(self, backend: Backend, shapes: Shapes) -> Iterator[Any]:
        yield from self._at_its_limits(backend.in_short_launches())
        for n_paths, n_steps in shapes:
            case = Case(5, 9, None, True, False, n_paths, n_steps + 1, None, clocked=True, long_memory=True)
            moves = (_random_codes(2 * MAX_CODE + 1, n_paths, case.n_steps) - MAX_CODE) // 8
            yield _scaled(backend, cases.job_of(case), MAX_CODE + moves)

    def _at_its_limits(self, backend: Backend) -> Iterator[list[np.ndarray]]:
        """Paths that never move, and others from the smallest returns to the largest, which are cut off."""
        job = cases.job_of(Case(5, 9, None, True, False, n_steps=403, clocked=True, long_memory=True))
        usual = job.estimate.factor
        assert usual
        rule = usual.rule._replace(intercept=-0.2, fast_weight=0.7, medium_weight=0.3, slow_weight=0.2, leverage=-0.1)
        sizes = np.append(0, np.geomspace(1e-4, 1, 36))
        moves = _random_codes(2 * MAX_CODE + 1, sizes.size, job.n_steps) - MAX_CODE
        for quantum in (usual.quantum, usual.quantum / 50):
            factor = dataclasses.replace(usual, rule=rule, quantum=quantum, feedback_scale=0.9)
            own = dataclasses.replace(job, estimate=dataclasses.replace(job.estimate, factor=factor))
            yield _scaled(backend, own, (MAX_CODE + np.rint(moves * sizes)).astype(np.int16))


def _scaled(backend: Backend, job: Job, codes: np.ndarray) -> list[np.ndarray]:
    """The codes and the registers after the daily volatility factor."""
    lanes = Loader(job, NumpyBackend()).begin(range(codes.shape[1])).lanes
    with backend.active():
        loader, lanes, codes = Loader(job, backend), Lanes(*map(backend.upload, lanes)), backend.upload(codes)
        backend.apply_factor(loader.factor_rule, lanes, loader.factor_steps(0, len(codes)), codes)
        return [backend.download(codes), backend.download(lanes.registers)]


def _random_codes(n_codes: int, n_paths: int, n_steps: int) -> np.ndarray:
    dtype = np.int16 if n_codes > limits.MAX_STATES else np.int8
    return np.random.default_rng(0).integers(n_codes, size=(n_steps, n_paths), dtype=dtype)


@dataclasses.dataclass(frozen=True)
class StatisticCheck(Check):
    name: str
    drawn: bool
    n_states: int = 5

    def __str__(self) -> str:
        return f"{self.name}, {'drawn returns' if self.drawn else f'{self.n_states} states'}"

    def results(self, backend: Backend, shapes: Shapes) -> Iterator[Any]:
        n_codes, short = self._return_codes().values.size, backend.in_short_launches()
        for n_paths, n_steps in AWKWARD_SHAPES:
            codes = _random_codes(n_codes, n_paths, n_steps)
            codes[:, 0], codes[:, 1], codes[::3, 2] = n_codes // 2, n_codes - 1, 0  # still, rising and falling
            for statistic in self._statistics(n_steps) + self._awkward_statistics(n_steps):
                yield self._curves(short, statistic, codes)
        for n_paths, n_steps in shapes:
            codes = _random_codes(n_codes, n_paths, n_steps)
            for statistic in self._statistics(n_steps):
                yield self._curves(backend, statistic, codes)

    def _statistics(self, n_steps: int) -> list[Statistic]:
        # The barrier lies just beyond a step of the lattice, so that many starts are in doubt.
        near_miss = FPT(1 - STATE_STEP * (1 + 3e-8), [1, 3, 20], density=True)
        choices: dict[str, list[Statistic]] = {
            "ACF": [ACF(40 if self.n_states < 10 and not self.drawn else 18)],
            "ACF of returns": [ACF(33, "returns")],
            "FPT": [FPT(1.005, [1, 2, 7, 16, 17, min(1000, n_steps - 4)]), near_miss],
            "far FPT": [FPT(1.03, [5, cases.FAR_HORIZON])] if n_steps > cases.FAR_HORIZON else [],
            "extremes": [Extremes(np.array([1, n_steps]))],
        }
        return choices[self.name]

    def _awkward_statistics(self, n_steps: int) -> list[Statistic]:
        """The longest and shortest horizons, more than a block has threads, and barriers out of reach and at hand."""
        if n_steps <= cases.FAR_HORIZON:
            return []
        just_within = FPT(1 + STATE_STEP * (1 - 3e-8), [1, 2, 15])
        choices: dict[str, list[Statistic]] = {
            "ACF": [ACF(3)],  # whose launches hold several segments
            "ACF of returns": [ACF(3, "returns")],
            "FPT": [FPT(1.05, np.arange(1, 3073, 7)), FPT(1e9, [40]), FPT(1 + 2e-9, [1]), just_within],
            "far FPT": [FPT(1.05, np.arange(1, 3500, 7))],
            "extremes": [Extremes(np.array([2, 130, n_steps - 1])), TerminalReturn()],
        }
        return choices[self.name]

    def _return_codes(self) -> ReturnCodes:
        if self.drawn:
            return ReturnCodes(scaled_values(STATE_STEP / 8000), STATE_STEP / 8000)
        return ReturnCodes(STATE_STEP * (np.arange(self.n_states) - self.n_states // 2), None)

    def _curves(self, backend: Backend, statistic: Statistic, codes: np.ndarray) -> np.ndarray:
        """From two tiles."""
        n_steps, n_paths = codes.shape
        reduction, cut = reduction_of(statistic, self._return_codes(), Timeline(n_steps)), n_steps - n_steps // 4 - 1
        with backend.active():
            tile, accumulator = backend.upload(codes), reduction.open(backend, 0, n_paths)
            n_old = min(reduction.history, cut)
            accumulator.feed(Tile(tile[:cut], 0, 0, tile[:cut]))
            accumulator.feed(Tile(tile[cut - n_old :], n_old, cut, tile[cut:]))
            return backend.download(accumulator.finish())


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
                return SimulatedReturns(backend, backend.upload(values.copy()), 0, backend.name)

        own = samples()
        own.negate(1)
        yield own.returns(2)
        own.sort()
        yield [own.at(np.arange(n_paths)), own.count_below(1, values[1, :9])]
        for growth in (1.001, 0.0):
            yield samples().tails(np.array([5, 0, 2]), growth, realised)


@dataclasses.dataclass(frozen=True)
class PricesCheck(Check):
    def __str__(self) -> str:
        return "prices"

    def results(self, backend: Backend, shapes: Shapes) -> Iterator[Any]:
        ratios = 1 + STATE_STEP * np.random.default_rng(0).standard_normal(50)
        for home, (n_paths, n_steps) in [(backend.in_short_launches(), (5, 300)), *((backend, n) for n in shapes)]:
            with home.active():
                prices = home.upload(np.full((n_paths, n_steps + 1), 7.0))
                home.compound(home.upload(ratios), home.upload(_random_codes(50, n_paths, n_steps)).T, prices)
                found = home.download(prices)
            yield found


def every_check() -> list[Check]:
    """Together they launch every variant of every kernel."""
    switches = (False, True)
    checks: list[Check] = [PathsCheck(*traits) for traits in itertools.product(switches, repeat=4)]
    for windowed, in_shared_memory, few_edges in itertools.product(switches, repeat=3):
        checks.append(PathsCheck(True, windowed, in_shared_memory, few_edges, clocked=True))
    checks += [StatisticCheck("ACF", False, 2 * n_levels + 1) for n_levels in range(1, MAX_LEVELS + 2)]
    checks += [StatisticCheck("ACF of returns", False, 2 * n + 1) for n in range(1, MAX_SIGNED_LEVELS + 1)]
    checks += [StatisticCheck(name, drawn) for name in ("FPT", "far FPT", "extremes") for drawn in switches]
    return [*checks, StatisticCheck("ACF", True), FactorCheck(), SummaryCheck(), QuantileCheck(), PricesCheck()]


def needed_checks(workload: Workload, gpu: Backend) -> Iterator[Check]:
    job, estimate, is_shared_launch = workload.job, workload.job.estimate, workload.n_models > 1
    drawn = estimate.emission is not None
    yield PathsCheck(
        drawn=drawn,
        windowed=estimate.rule.windowed,
        in_shared_memory=not (job.resample or is_shared_launch) and _fits_shared_memory(job),
        few_edges=has_few_edges(estimate.index_edges.size) and not is_shared_launch,
        clocked=estimate.clock is not None,
    )
    if estimate.factor:
        yield FactorCheck()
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
            yield PricesCheck()
    if workload.sink in (SummarySink, ResidentSink):
        yield SummaryCheck() if workload.sink is SummarySink else QuantileCheck()


_fitting: weakref.WeakKeyDictionary[Kernel, bool] = weakref.WeakKeyDictionary()


def _fits_shared_memory(job: Job) -> bool:
    kernel = job.estimate.kernel
    if kernel not in _fitting:
        _fitting[kernel] = shared_guide_bits(build_tables(job.estimate, kernel)) is not None
    return _fitting[kernel]

"""Hold one back end against another on whole jobs, bit for bit."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from ...backends.base import Backend
from ...model.clock import VolatilityScales
from ...model.estimate import DiscretizedReturns, estimate
from ...model.factor_fit import estimate_factor
from ...model.index import Reopening
from ...model.kernel import Kernel
from ...model.seasonality import Seasonality
from ...model.timetable import Timetable
from ...model.updating import states_at
from ...results.summary import Summary
from ...stats.acf import ACF
from ...stats.base import Statistic
from ...stats.extremes import Extremes, TerminalReturn
from ...stats.fpt import FPT
from ...stats.paths import KeepPaths
from ...support.clocks import DAY, HOUR
from ...support.synthetic import synthetic_returns
from ..driver import Driver
from ..job import Job
from ..parts import Part, joined
from ..plan import Plan
from ..samples import SimulatedReturns, take_samples
from ..sinks import BatchSink, CurveSink, ResidentSink, SummarySink
from ..start import ForecastOrigins

SEED, FIRST_PATH = 2**63 + 1, 2**32 - 20
FAR_HORIZON = 3100
TIMETABLE = Timetable(HOUR, 0, 8 * HOUR, has_nights=True, zone=None, week=[(day * DAY, 9) for day in range(5)])


class Case(NamedTuple):
    n_states: int
    n_bins: int
    memory: int | None
    drawn: bool
    resampled: bool
    n_paths: int = 43
    n_steps: int = 401
    tile_steps: int | None = 172
    """None for the back end's own tiles."""
    clocked: bool = False
    long_memory: bool = False
    lam: float = 0.9
    has_rare_outcomes: bool = False

    def __str__(self) -> str:
        traits = {"drawn returns": self.drawn, "finite memory": self.memory, "resampled": self.resampled}
        traits |= {"clock": self.clocked, "daily factor": self.long_memory}
        shape = f"{self.n_states} x {self.n_bins}"
        return ", ".join(
            [shape, *(name for name, has in traits.items() if has), f"{self.n_paths:,} x {self.n_steps:,}"]
        )


def every_variant() -> list[Case]:
    """The numbers of states give the ACF each number of levels, and too many for pairs."""
    switches = itertools.product((False, True), (False, True), (None, 6), (5, 9))
    cases = [
        Case(n_states, n_bins, memory, drawn, resampled)
        for n_states, (drawn, resampled, memory, n_bins) in zip(itertools.cycle((5, 3, 7, 9, 5)), switches)
    ]
    far = [Case(5, 5, None, drawn, False, n_paths=5, n_steps=FAR_HORIZON + 1203) for drawn in (False, True)]
    clocked = [
        Case(5, 9, memory, True, resampled, clocked=True, long_memory=memory is None)
        for memory, resampled in itertools.product((None, 6), (False, True))
    ]
    return cases + clocked + far


def statistics(case: Case) -> dict[str, Statistic]:
    n_steps, lowest = case.n_steps, float(job_of(case).estimate.rule.state_values[0])
    chosen: dict[str, Statistic] = {
        "ACF": ACF(40),
        "ACF of returns": ACF(9, "returns"),
        "FPT": FPT(1.003, [1, 2, 7, 16, 17, 60, 130]),
        "FPT within a step": FPT(1.0005, [1, 2, 15]),
        "FPT density": FPT(1 + lowest * (1 + 3e-8), [1, 3, 20], density=True),  # near misses take another way
        "extremes": Extremes(np.array([1, n_steps])),
    }
    if n_steps > FAR_HORIZON:
        chosen |= {"long FPT": FPT(1.005), "far FPT": FPT(1.01, [5, FAR_HORIZON])}
    return chosen


def differences(backend: Backend, standard: Backend, case: Case) -> list[str]:
    """The names of whatever `backend` computes otherwise than `standard`."""
    expected, found = outcome(standard, case), outcome(backend, case)
    wrong = [name for name in expected if not same(found[name], expected[name])]
    if wrong:
        return wrong  # which would spoil the summaries too
    for name, summary in _curves(backend, case, SummarySink).items():
        parts = zip(dataclasses.astuple(summary), dataclasses.astuple(Summary.of(expected[name])), strict=True)
        if not all(same(*pair) for pair in parts):
            wrong.append(f"summary of {name}")
    if not same(*(_order_statistics(home, expected["extremes"]) for home in (backend, standard))):
        wrong.append("quantiles")
    return wrong


def outcome(backend: Backend, case: Case) -> dict[str, np.ndarray]:
    """The states, the returns and each statistic's curves."""
    paths = dict(zip(("states", "returns"), paths_of(backend, case), strict=True))
    if case.clocked and not case.resampled:
        paths["origins"] = _from_origins(backend, case)
    return paths | _curves(backend, case, CurveSink)


def paths_of(backend: Backend, case: Case) -> list[np.ndarray]:
    """The states and the returns."""
    job = job_of(case)
    batches = Driver(_plan(job.keeping({"paths": KeepPaths(job.return_codes, job.timeline)}), backend, case, BatchSink))
    blocks = [kept["paths"] for _, kept in batches.run([_paths(case)])]
    return [np.concatenate([getattr(block, name) for block in blocks]) for name in ("states", "returns")]


def curves_of(job: Job, paths: range, backend: Backend) -> dict[str, Any]:
    return _kept(Plan(job, backend, len(paths), 1, CurveSink), paths)


def _kept(plan: Plan, paths: range) -> dict[str, Any]:
    batches = Driver(plan).run([paths])
    return joined(paths, (Part(*batch, frozenset()) for batch in batches), plan.sink is SummarySink).kept


def job_from_origins(case: Case) -> Job:
    """Seven paths from each of five forecast origins."""
    job, session_positions = job_of(case), TIMETABLE.positions_ahead(300) if case.clocked else None
    chain_states = states_at(job.estimate, synthetic_returns(300, seed=1), session_positions, np.arange(10, 300, 60))[0]
    origins = ForecastOrigins(chain_states, 7, 2**40 + 3)
    return dataclasses.replace(
        job, n_steps=9, start=origins, session_positions=session_positions and session_positions[:9]
    )


def _from_origins(backend: Backend, case: Case) -> np.ndarray:
    """A backtest's figures for each origin."""
    job = job_from_origins(case)
    origins = job.start
    assert isinstance(origins, ForecastOrigins)
    plan = Plan(job.measuring({"ending": TerminalReturn()}), backend, len(origins.paths), 1, ResidentSink)
    samples = take_samples(plan, 1, progress=False, first_path=origins.first_path)
    return np.column_stack(samples.tails(np.array([6, 0, 2]), 1.001, np.linspace(-0.004, 0.004, 5)))


def _curves(backend: Backend, case: Case, sink: type[BatchSink]) -> dict[str, Any]:
    job = job_of(case).measuring(statistics(case))
    return _kept(_plan(job, backend, case, sink), _paths(case))


def _order_statistics(backend: Backend, curves: np.ndarray) -> np.ndarray:
    with backend.active():
        samples = SimulatedReturns(backend, backend.upload(curves.T.copy()), SEED, backend.name)
    samples.negate(0)
    returns = samples.returns(0)
    samples.sort()
    return np.concatenate([returns, *samples.at(np.arange(len(curves))), samples.count_below(1, curves[:9, 1])])


def _paths(case: Case) -> range:
    return range(FIRST_PATH, FIRST_PATH + case.n_paths)


def _plan(job: Job, backend: Backend, case: Case, sink: type[BatchSink]) -> Plan:
    plan = Plan(job, backend, case.n_paths, None if case.tile_steps is None else 1, sink)
    if case.tile_steps:
        plan.work_limits = dataclasses.replace(plan.work_limits, tile_steps=max(case.tile_steps, case.n_steps // 3))
    return plan


@functools.lru_cache(maxsize=16)
def job_of(case: Case) -> Job:
    returns = synthetic_returns(4000)
    scaling = _volatility_scales(returns, case.long_memory) if case.clocked else None
    sample = DiscretizedReturns.cut(returns, np.arange(returns.size) // 100, case.n_states, "kmeans", None, scaling)
    fitted = estimate(sample, case.lam, case.memory, case.n_bins, "kmeans", case.drawn)
    if case.has_rare_outcomes:
        fitted = dataclasses.replace(fitted, kernel=_with_rare_outcomes(fitted.kernel))
    if case.clocked:
        rule = dataclasses.replace(fitted.rule, reopening=Reopening(0.7, 0.03))
        fitted = dataclasses.replace(fitted, rule=rule, timetable=TIMETABLE)
    return Job(fitted, case.n_steps, SEED, "stationary", max(32, case.n_paths // 20) * case.resampled)


def _with_rare_outcomes(kernel: Kernel) -> Kernel:
    """The later half of each cell's outcomes become so rare that several share an entry of the guide table."""
    middles = (kernel.offsets[:-1] + kernel.offsets[1:] + 1) // 2
    prob = np.where(np.arange(kernel.prob.size) < middles[kernel.cell], kernel.prob, kernel.prob / 200)
    return dataclasses.replace(kernel, prob=prob / np.bincount(kernel.cell, prob)[kernel.cell])


def _volatility_scales(returns: np.ndarray, long_memory: bool) -> VolatilityScales:
    profile, session_positions = Seasonality(np.linspace(2, 0.1, 24), 3.0), TIMETABLE.positions_ahead(returns.size)
    if not long_memory:
        return VolatilityScales(profile, session_positions)
    factor, levels = estimate_factor(
        returns * profile.at(session_positions), profile.at(session_positions), session_positions
    )
    return VolatilityScales(profile, session_positions, dataclasses.replace(factor, reversal=0.2), levels)


def same(found: Any, expected: Any) -> bool:
    if isinstance(found, list | tuple):
        return all(same(*pair) for pair in zip(found, expected, strict=True))
    found, expected = np.asarray(found), np.asarray(expected)
    return np.array_equal(found, expected, equal_nan=found.dtype.kind == "f")

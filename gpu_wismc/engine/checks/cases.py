"""The invented models and jobs that the checks run."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from ...backends.base import Backend
from ...model.clock import VolatilityScales
from ...model.estimate import DiscretizedReturns, estimate
from ...model.factor import StepGains
from ...model.factor_fit import estimate_factor
from ...model.index import Reopening
from ...model.kernel import Kernel
from ...model.seasonality import Seasonality
from ...model.timetable import Timetable
from ...model.updating import states_at
from ...stats.acf import ACF
from ...stats.base import Statistic
from ...stats.extremes import Extremes
from ...stats.fpt import FAR_HORIZON, FPT
from ...stats.paths import KeepPaths
from ...support.clocks import DAY, HOUR
from ...support.synthetic import synthetic_returns
from ..driver import Driver
from ..job import Job
from ..parts import joined
from ..plan import Plan
from ..sinks import BatchSink, CurveSink, SummarySink
from ..start import ForecastOrigins

SEED, FIRST_PATH = 2**63 + 1, 2**32 - 20
TIMETABLE = Timetable(HOUR, 0, 8 * HOUR, has_nights=True, zone=None, week=[(day * DAY, 9) for day in range(5)])


class Case(NamedTuple):
    n_states: int = 5
    n_bins: int = 5
    memory: int | None = None
    drawn: bool = False
    resampled: bool = False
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
        traits |= {"clock": self.clocked, "volatility factor": self.long_memory}
        shape = f"{self.n_states} x {self.n_bins}"
        return ", ".join(
            [shape, *(name for name, has in traits.items() if has), f"{self.n_paths:,} x {self.n_steps:,}"]
        )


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


def paths_of(backend: Backend, case: Case) -> list[np.ndarray]:
    """The states and the returns."""
    job = job_of(case)
    batches = Driver(_plan(job.keeping({"paths": KeepPaths(job.return_codes, job.timeline)}), backend, case, BatchSink))
    blocks = [part.kept["paths"] for part in batches.run([_paths(case)])]
    return [np.concatenate([getattr(block, name) for block in blocks]) for name in ("states", "returns")]


def curves_of(job: Job, paths: range, backend: Backend) -> dict[str, Any]:
    return _kept(Plan(job, backend, len(paths), 1, CurveSink), paths)


def _kept(plan: Plan, paths: range) -> dict[str, Any]:
    batches = Driver(plan).run([paths])
    return joined(paths, batches, plan.sink is SummarySink).kept


def job_from_origins(case: Case) -> Job:
    """Seven paths from each of five forecast origins."""
    job, session_positions = job_of(case), TIMETABLE.positions_ahead(300) if case.clocked else None
    chain_states = states_at(job.estimate, synthetic_returns(300, seed=1), session_positions, np.arange(10, 300, 60))[0]
    origins = ForecastOrigins(chain_states, 7, 2**40 + 3)
    return dataclasses.replace(
        job, n_steps=9, start=origins, session_positions=session_positions and session_positions[:9]
    )


def statistics_of(backend: Backend, case: Case, summarise: bool) -> dict[str, Any]:
    job = job_of(case).measuring(statistics(case))
    return _kept(_plan(job, backend, case, SummarySink if summarise else CurveSink), _paths(case))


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
    return Job(fitted, case.n_steps, SEED, "stationary", max(32, case.n_paths // 20) if case.resampled else 0)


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
        returns * profile.at(session_positions), profile.at(session_positions), session_positions, within_days=False
    )
    rule = factor.rule._replace(faster_weight=0.35, fastest_weight=0.25, carry=0.4)
    factor = dataclasses.replace(
        factor, rule=rule, gains=StepGains(0.2, 0.6, 0.1, 0.8, 1.05), reversal=0.2, jump_from=3.0
    )
    return VolatilityScales(profile, session_positions, factor, levels)

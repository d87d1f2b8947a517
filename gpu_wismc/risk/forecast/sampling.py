"""The extremes of a forecast's paths, with the drift that was asked for."""

from __future__ import annotations

import contextlib
import math
from typing import NamedTuple

import numpy as np

from ...engine.choice import EngineOptions, plan_job
from ...engine.drift import PILOT_STEPS, OwnDrift, drift_of, own_drift, pilot_shape, trend_for
from ...engine.ensemble import run_ensemble
from ...engine.job import Job
from ...engine.plan import Plan
from ...engine.replay import Recording
from ...engine.samples import IntoSamples, SimulatedReturns, fill_samples, take_samples
from ...engine.sinks import ResidentSink
from ...stats.base import reduction_of
from ...stats.extremes import Extremes, TerminalReturn

FEWEST_FOR_DRIFT = 1 << 13
"""A forecast of this many paths measures the model's drift on its own paths. A smaller one runs more."""


class Trend(NamedTuple):
    per_step: float = 0.0
    """What is added to each log return."""
    error: float = 0.0
    """What its own Monte Carlo error adds to that of a figure at the horizon."""

    @classmethod
    def of(cls, expected: float, own: OwnDrift, n_paths: int, n_steps: int) -> Trend:
        # Up to twice the paths that measured the drift, their errors cancel.
        variance = own.variance * (n_steps / own.n_steps) ** 2 * max(0, 1 / own.n_paths - 2 / n_paths)
        return cls(trend_for(expected, n_steps, own), math.sqrt(variance))


def sample_extremes(
    job: Job, steps: np.ndarray, n_paths: int, expected: float | None, options: EngineOptions
) -> tuple[SimulatedReturns, Trend]:
    if expected is None:
        return _sampled(job, Extremes(steps), n_paths, options), Trend()
    usual, pilot_steps = pilot_shape(job)
    shares_paths = pilot_steps == job.n_steps and not job.resample and n_paths >= min(usual, FEWEST_FOR_DRIFT)
    n_pilot = min(usual, n_paths) if shares_paths else usual
    if options.checkpoint is not None:
        # A checkpoint may be extended later, so its trend must not depend on the number of paths.
        trend = Trend.of(expected, own_drift(job, options), n_paths, job.n_steps)
        samples = _sampled(job, Extremes(steps, trend.per_step), n_paths, options)
        if n_pilot == usual:
            return samples, trend
        options = options.for_small_jobs  # a forecast this small is quickly run again, as it is without a checkpoint
    if shares_paths and options.client is None and n_pilot * job.n_steps <= PILOT_STEPS:
        plan, _ = plan_job(job.measuring({"ending": TerminalReturn()}), options, n_paths, ResidentSink)
        with contextlib.suppress(MemoryError):
            return _simulated_once(plan, steps, n_pilot, expected, options.progress)
    trend = Trend.of(expected, own_drift(job, options, n_pilot), n_paths, job.n_steps)
    return _sampled(job, Extremes(steps, trend.per_step), n_paths, options), trend


def _simulated_once(
    plan: Plan, steps: np.ndarray, n_pilot: int, expected: float, progress: bool | None
) -> tuple[SimulatedReturns, Trend]:
    """The paths that measure the drift are kept, and are then the forecast's first."""
    job, recording, endings = plan.job, Recording(plan, n_pilot), SimulatedReturns.blank(plan.for_paths(n_pilot), 1)
    measuring = {"ending": IntoSamples(job.reductions["ending"], endings, 0), "codes": recording}
    fill_samples(plan, measuring, range(n_pilot), progress)
    trend = Trend.of(expected, drift_of(endings, job.n_steps), plan.n_paths, job.n_steps)

    samples = SimulatedReturns.blank(plan, steps.size + 3)
    extremes = IntoSamples(reduction_of(Extremes(steps, trend.per_step), job.return_codes, job.timeline), samples, 0)
    recording.replay(extremes)
    if n_pilot < plan.n_paths:
        fill_samples(plan, {"extremes": extremes}, range(n_pilot, plan.n_paths), progress)
    return samples, trend


def _sampled(job: Job, statistic: Extremes, n_paths: int, options: EngineOptions) -> SimulatedReturns:
    statistics = {"extremes": statistic}
    if options.client is not None or options.checkpoint is not None:
        return SimulatedReturns.of(
            run_ensemble(job, range(n_paths), statistics, options, keep="curves"), options.threads
        )
    plan, _ = plan_job(job.measuring(statistics), options, n_paths, ResidentSink)
    return take_samples(plan, statistic.steps.size + 3, options.progress)

"""The extremes of a forecast's paths, with the drift that was asked for."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...engine import AsSamples, Executor, Job, OwnDrift, Pilot, Recording, SimulatedReturns, TrendError, trends_for
from ...stats.extremes import Extremes
from ..settings import ForecastSettings

FEWEST_FOR_DRIFT = 1 << 13
"""A forecast of this many paths measures the model's drift on its own paths. A smaller one runs more."""


class Trend(NamedTuple):
    per_step: float = 0.0
    """What is added to each log return."""
    error: float = 0.0
    """What its own Monte Carlo error adds to that of a figure at the horizon."""
    own: OwnDrift | None = None

    @classmethod
    def of(cls, expected: float, own: OwnDrift, n_paths: int, n_steps: int, leverage: float) -> Trend:
        # Up to twice the paths that measured the drift, their errors cancel.
        variance = own.covariance.item() * (n_steps / own.n_steps) ** 2 * max(0, 1 / own.n_paths - 2 / n_paths)
        (per_step,) = trends_for(max(leverage * expected, -0.999), n_steps, own)
        return cls(per_step / leverage, math.sqrt(variance) / abs(leverage), own)


def sample_extremes(
    job: Job, steps: np.ndarray, settings: ForecastSettings, executor: Executor
) -> tuple[SimulatedReturns, Trend]:
    """Where the paths that measure the drift are the forecast's own first, they are simulated only once."""
    n_paths, expected, leverage = settings.n_paths, settings.drift, settings.leverage
    trend, recording = Trend(), None
    if isinstance(expected, float):
        pilot = usual = Pilot.of(job)
        if usual.n_steps == job.n_steps and not job.resample and n_paths >= min(usual.n_paths, FEWEST_FOR_DRIFT):
            pilot = usual._replace(n_paths=min(usual.n_paths, n_paths))
            if pilot.can_be_recorded and executor.client is None:
                recording = Recording(pilot.n_paths)
        trend = Trend.of(expected, pilot.measure(job, executor, recording, leverage), n_paths, job.n_steps, leverage)
        if recording:
            recording.close()
        if pilot != usual:  # this trend serves no other number of paths
            executor = executor.saving_in(executor.subfolder(f"{n_paths}-paths"))
    return _sampled(job, range(n_paths), Extremes(steps, trend.per_step, leverage), executor, recording), trend


def _sampled(
    job: Job, paths: range, extremes: Extremes, executor: Executor, recording: Recording | None = None
) -> SimulatedReturns:
    samples = executor.run(job, paths, AsSamples(extremes, recording))
    samples.leverage = extremes.leverage
    samples.negate(len(samples.table) - 1)  # so that a drawdown is a return, like the rest
    return samples


def trend_errors(
    job: Job,
    trend: Trend,
    settings: ForecastSettings,
    executor: Executor,
    figures: Callable[[SimulatedReturns], np.ndarray],
) -> np.ndarray | None:
    """What the trend's error adds to that of some figures of the extremes. None if that is negligible."""
    error = trend.own and TrendError.of(trend.own, job.n_steps, range(settings.n_paths))
    if not error:
        return None
    here, leverage = dataclasses.replace(executor.for_small_jobs, progress=False), settings.leverage

    def shifted(shift: np.ndarray, paths: range) -> np.ndarray:
        samples = _sampled(
            job, paths, Extremes(np.array([job.n_steps]), trend.per_step + shift.item() / leverage, leverage), here
        )
        return figures(samples)

    return error.of_figures(shifted)

"""The extremes of a forecast's paths, with the drift that was asked for."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...engine import AsSamples, Executor, Job, OwnDrift, Pilot, Recording, SimulatedReturns, trend_for
from ...stats.extremes import Extremes
from ..settings import ForecastSettings

FEWEST_FOR_DRIFT = 1 << 13
"""A forecast of this many paths measures the model's drift on its own paths. A smaller one runs more."""


class Trend(NamedTuple):
    per_step: float = 0.0
    """What is added to each log return."""
    error: float = 0.0
    """What its own Monte Carlo error adds to that of a figure at the horizon."""

    @classmethod
    def of(cls, expected: float, own: OwnDrift, n_paths: int, n_steps: int, leverage: float) -> Trend:
        # Up to twice the paths that measured the drift, their errors cancel.
        variance = own.variance * (n_steps / own.n_steps) ** 2 * max(0, 1 / own.n_paths - 2 / n_paths)
        return cls(
            trend_for(max(leverage * expected, -0.999), n_steps, own) / leverage, math.sqrt(variance) / abs(leverage)
        )


def sample_extremes(
    job: Job, steps: np.ndarray, settings: ForecastSettings, executor: Executor
) -> tuple[SimulatedReturns, Trend]:
    """Where the paths that measure the drift are the forecast's own first, they are simulated only once."""
    n_paths, expected, leverage = settings.n_paths, settings.drift, settings.leverage
    trend, recording = Trend(), None
    if expected is not None:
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
    samples = executor.run(job, range(n_paths), AsSamples(Extremes(steps, trend.per_step, leverage), recording))
    samples.leverage = leverage
    return samples, trend

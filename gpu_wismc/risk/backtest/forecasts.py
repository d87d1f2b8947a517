"""Many forecasts as one ensemble: the paths of a batch of forecast origins run side by side, on a thread or a GPU."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Generator, Iterable
from typing import NamedTuple

import numpy as np

from ...backends.base import Backend
from ...engine.choice import EngineOptions
from ...engine.job import Job
from ...engine.plan import Plan
from ...engine.samples import SimulatedReturns, take_samples
from ...engine.sinks import ResidentSink
from ...engine.start import ForecastOrigins
from ...model.estimate import Estimate
from ...model.timetable import SessionPositions
from ...stats.base import Reduction, reduction_of
from ...stats.extremes import TerminalReturn
from ...stats.timeline import Timeline
from ...support import machine
from ...support.threads import in_order
from ..tail import expected_shortfall, quantile_ranks

BATCH_STEPS = {"cuda": 1 << 31, "numba": 1 << 23, "numpy": 1 << 21}
BATCH_PATHS = {"cuda": 1 << 23, "numba": 1 << 18, "numpy": 1 << 16}
BATCH_WINDOW_ROWS = 1 << 15
"""A windowed index has a copy of each origin's window for each way in which its sojourn may end."""


@dataclasses.dataclass(frozen=True)
class RiskSetup:
    """What all the batches of one model share."""

    estimate: Estimate
    seed: int
    levels: tuple[float, ...]
    drift: float | None
    """The expected return over a window, or None for the model's own."""
    is_short: bool = False
    reductions: dict[int, dict[str, Reduction]] = dataclasses.field(default_factory=dict, init=False)
    """By the number of steps, as batches come to need them: each takes the log of every possible return."""

    def reductions_for(self, n_steps: int) -> dict[str, Reduction]:
        if n_steps not in self.reductions:
            return_codes = Job(self.estimate, n_steps, self.seed, "last", resample=0).return_codes
            self.reductions[n_steps] = {"ending": reduction_of(TerminalReturn(), return_codes, Timeline(n_steps))}
        return self.reductions[n_steps]


@dataclasses.dataclass(frozen=True)
class OriginBatch:
    origins: ForecastOrigins
    n_steps: int
    session_positions: SessionPositions | None
    """Of the steps, which all these origins share. None without a clock."""
    losses: np.ndarray
    """The realised loss of each forecast window."""
    numbers: np.ndarray
    """The caller's own, for each origin."""


class OriginRisk(NamedTuple):
    """A row for each origin of a batch."""

    numbers: np.ndarray
    value_at_risk: np.ndarray
    """(origins, levels), as is the shortfall."""
    expected_shortfall: np.ndarray
    rank: np.ndarray
    """Of the real loss among the simulated ones, from 0 to 1. Ties count by half."""
    backend: str


def origins_per_batch(backend: str, estimate: Estimate, n_paths: int, n_steps: int) -> int:
    by_window = BATCH_WINDOW_ROWS // max(1, estimate.present.index.window.size)
    return max(1, min(BATCH_PATHS[backend] // n_paths, BATCH_STEPS[backend] // (n_paths * n_steps), by_window))


def run_origin_batches(
    setup: RiskSetup, origin_batches: Iterable[OriginBatch], backend: Backend, options: EngineOptions
) -> Generator[OriginRisk, None, None]:
    with backend.active():
        work_limits = backend.work_limits()
    n_threads = 1 if work_limits.queues else options.threads or min(work_limits.threads, machine.usable_cores())
    with contextlib.closing(
        in_order(lambda batch: run_origins(setup, batch, backend, n_threads), origin_batches, n_threads)
    ) as finished:
        yield from finished


def run_origins(setup: RiskSetup, batch: OriginBatch, backend: Backend, sharing: int = 1) -> OriginRisk:
    """On one of `sharing` threads."""
    origins = batch.origins
    job = Job(setup.estimate, batch.n_steps, setup.seed, origins, resample=0, session_positions=batch.session_positions)
    plan = Plan(
        job.keeping(setup.reductions_for(batch.n_steps)), backend, len(origins.paths), 1, ResidentSink, sharing=sharing
    )
    samples = take_samples(plan, 1, progress=False, first_path=origins.paths.start)
    return _figures(setup, batch, samples)


def _figures(setup: RiskSetup, batch: OriginBatch, samples: SimulatedReturns) -> OriginRisk:
    """A constant trend in the log returns is a factor on the last prices, so the drift is set afterwards."""
    n_paths, levels = batch.origins.paths_each, np.array(setup.levels)
    n_beyond = n_paths - quantile_ranks(n_paths * levels, n_paths)
    growth = 0.0 if setup.drift is None else 1.0 + setup.drift
    if setup.is_short:  # the worst returns are the last, and their sum is the total less the others'
        tails = samples.tails(np.append(n_paths - 1 - n_beyond, n_paths - 1), growth, batch.losses)
        limits, worst_sums = tails.returns[:, :-1], tails.sums[:, -1:] - tails.sums[:, :-1]
        var, excess = tails.factors[:, None] * (1 + limits) - 1, worst_sums - n_beyond * limits
        n_smaller = tails.n_below
    else:
        tails = samples.tails(n_beyond, growth, -batch.losses)
        var, excess = 1 - tails.factors[:, None] * (1 + tails.returns), (n_beyond + 1) * tails.returns - tails.sums
        n_smaller = n_paths - tails.n_below
    shortfall = expected_shortfall(var, tails.factors[:, None] * np.maximum(excess, 0), levels, n_paths)
    return OriginRisk(batch.numbers, var, shortfall, (n_smaller + 0.5) / (n_paths + 1), samples.backend)

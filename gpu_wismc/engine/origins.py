"""Many forecasts as one ensemble: the paths of a batch of forecast origins run side by side, on a thread or a GPU."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Generator, Iterable
from typing import NamedTuple

import numpy as np

from ..backends.base import Backend
from ..model.estimate import Estimate
from ..model.timetable import SessionPositions
from ..stats.base import Reduction
from ..stats.extremes import TerminalReturn
from ..stats.fpt import TIE
from ..stats.tail import expected_shortfall, quantile_ranks
from ..support import machine, portable
from ..support.threads import in_order
from .choice import EngineOptions
from .job import Job
from .plan import Plan
from .samples import take_samples
from .sinks import ResidentSink
from .start import Origins

BATCH_STEPS = {"cuda": 1 << 31, "numba": 1 << 23, "numpy": 1 << 21}
BATCH_PATHS = {"cuda": 1 << 23, "numba": 1 << 18, "numpy": 1 << 16}
BATCH_WINDOW_ROWS = 1 << 15
"""A windowed index has a copy of each origin's window for each way in which its sojourn may end."""
SMALL_LOG = 0.06


@dataclasses.dataclass(frozen=True)
class RiskSetup:
    """What all the batches of one model share."""

    estimate: Estimate
    seed: int
    levels: tuple[float, ...]
    drift: float | None
    """The expected return over a window, or None for the model's own."""
    reductions: dict[int, dict[str, Reduction]] = dataclasses.field(default_factory=dict, init=False)
    """By the number of steps, as batches come to need them: each takes the log of every possible return."""


@dataclasses.dataclass(frozen=True)
class OriginBatch:
    origins: Origins
    n_steps: int
    places: SessionPositions | None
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
        in_order(lambda batch: run_origins(setup, batch, backend), origin_batches, n_threads)
    ) as finished:
        yield from finished


def run_origins(setup: RiskSetup, batch: OriginBatch, backend: Backend) -> OriginRisk:
    origins = batch.origins
    job = Job(setup.estimate, batch.n_steps, setup.seed, origins, resample=0, places=batch.places)
    if batch.n_steps not in setup.reductions:
        setup.reductions[batch.n_steps] = job.measuring({"ending": TerminalReturn()}).reductions
    plan = Plan(job.keeping(setup.reductions[batch.n_steps]), backend, len(origins.paths), 1, ResidentSink)
    samples = take_samples(plan, 1, progress=False, first_path=origins.paths.start)
    return _figures(setup, batch, samples.sorted_in_groups(origins.paths_each), backend.name)


def _figures(setup: RiskSetup, batch: OriginBatch, log_returns: np.ndarray, backend: str) -> OriginRisk:
    """Each origin's log returns are in rising order, so its worst losses come first."""
    n_paths = log_returns.shape[1]
    # A constant trend in the log returns is a factor on the last prices.
    factors = np.ones(len(log_returns))
    if setup.drift is not None:
        factors = (1 + setup.drift) / (1 + np.array([_mean_return(logs) for logs in log_returns]))
    n_beyond = n_paths - quantile_ranks(n_paths * np.array(setup.levels), n_paths)
    worst = 1 - factors[:, None] * (1 + portable.expm1(log_returns[:, : n_beyond.max() + 1]))
    var = worst[:, n_beyond]
    shortfall = np.column_stack(
        [expected_shortfall(worst, own, level, n_paths) for own, level in zip(var.T, setup.levels, strict=True)]
    )
    real = portable.log1p((1 - batch.losses) / factors - 1)
    as_bad = [logs.searchsorted([own - TIE, own + TIE]).sum() / 2 for logs, own in zip(log_returns, real, strict=True)]
    return OriginRisk(batch.numbers, var, shortfall, (n_paths - np.array(as_bad) + 0.5) / (n_paths + 1), backend)


def _mean_return(ordered: np.ndarray) -> float:
    """Of log returns. Most are small, and four terms of the series then give their mean to eight places."""
    if max(-ordered[0], ordered[-1]) > SMALL_LOG:
        return float(portable.expm1(ordered).mean())
    terms = ordered * (1 / 24)
    for coefficient in (1 / 6, 1 / 2, 1):
        terms += coefficient
        terms *= ordered
    return float(terms.sum()) / ordered.size

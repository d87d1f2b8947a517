"""Give paths the drift that was asked for, in place of the model's own."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from ..model.joint import JointModel, joint_contents
from ..model.model import Model, estimate_of, notes_of
from ..model.trend import warn_of_steady_growth, warn_of_trends
from ..stats.custom import Custom
from ..stats.extremes import TerminalReturn
from ..stats.paths import Paths
from ..support import checks, portable
from ..support.clocks import DAY
from .executor import Executor
from .job import MARTINGALE, DriftChoice, Job
from .martingale import as_martingale
from .outputs import AsCurves, AsSamples
from .recording import Recording

PILOT_STEPS, PILOT_PATHS, LONGEST_PILOT = 1 << 26, (1 << 11, 1 << 17), 1 << 20
TRADING_WEEKS, CALENDAR_WEEKS = 252 / 5, 365.25 / 7
"""In a year: of a market that closes at weekends and on holidays, and of one that never does."""


class OwnDrift(NamedTuple):
    """A model's own, as measured on its first paths."""

    n_steps: int
    growths: list[float]
    """For each asset, the log of the mean price ratio after so many steps."""
    covariance: np.ndarray
    """(assets, assets): of the returns."""
    n_paths: int


def checked_drift(drift: Any) -> DriftChoice:
    if isinstance(drift, str) and drift == MARTINGALE:
        return MARTINGALE
    if drift is None or (isinstance(drift, str) and drift == "fitted"):
        return None
    wanted = "the expected return over the horizon as a fraction, such as 0 or 0.001; or 'fitted' or 'martingale'"
    return checks.real("drift", drift, -1, 100, wanted)


class Pilot(NamedTuple):
    """The first paths of a job, which measure its drift."""

    n_paths: int
    n_steps: int

    @classmethod
    def of(cls, job: Job) -> Pilot:
        """It depends on the model and the horizon alone."""
        # Once the log price has a variance near 1, a few paths decide the mean price. Shorter paths measure better.
        n_steps = min(job.n_steps, LONGEST_PILOT, math.ceil(1 / max(job.estimate.usual_size, 1e-9) ** 2))
        n_paths = PILOT_STEPS // (n_steps * max(1, len(job.parts) // 4))
        return cls(int(np.clip(n_paths, *PILOT_PATHS)), n_steps)

    @property
    def can_be_recorded(self) -> bool:
        return self.n_paths * self.n_steps <= PILOT_STEPS

    def measure(
        self, job: Job, executor: Executor, recording: Recording | None = None, leverage: float = 1.0
    ) -> OwnDrift:
        """These paths run here, and have a folder of their own within a checkpoint. See `TerminalReturn`."""
        executor.check_checkpoint(job)
        job = dataclasses.replace(job, n_steps=self.n_steps, resample=0)
        here = executor.for_small_jobs.saving_in(executor.subfolder("drift"))
        if job.names:
            ending = AsCurves({"ending": Custom(_terminal_returns)}, keep="curves")
            returns = here.run(job, range(self.n_paths), ending)["ending"].curves.T
        else:
            returns = here.run(job, range(self.n_paths), AsSamples(TerminalReturn(leverage), recording)).returns(0)[
                None
            ]
        means = [portable.mean(own) for own in returns]
        centred = returns - np.array(means)[:, None]
        covariance = np.array([[portable.mean(own * other) for other in centred] for own in centred])
        return OwnDrift(self.n_steps, [portable.log(1 + mean) for mean in means], covariance, self.n_paths)


def _terminal_returns(paths: Paths) -> np.ndarray:
    return paths.prices()[:, -1] - 1


def own_drift(job: Job, executor: Executor) -> OwnDrift:
    return Pilot.of(job).measure(job, executor.for_small_jobs)


def trends_for(expected: float, n_steps: int, own: OwnDrift) -> list[float]:
    """What must be added to each of an asset's log returns, for this expected return over so many steps."""
    return [(portable.log(1 + expected) - growth * (n_steps / own.n_steps)) / n_steps for growth in own.growths]


class DriftingJob(NamedTuple):
    job: Job
    own: OwnDrift | None = None
    """If it had to be measured."""


def with_drift(job: Job, model: Model | JointModel, expected: DriftChoice, executor: Executor) -> DriftingJob:
    """`model` is the job's, before any scenario."""
    each = joint_contents(model).notes if isinstance(model, JointModel) else [notes_of(model)]
    notes = dict(zip(job.names or [""], each, strict=True))
    if expected == MARTINGALE or job.estimate.factor:
        warn_of_steady_growth(notes)
    if expected is None:
        warn_of_trends({name: own.trend for name, own in notes.items()}, job.estimate.timetable)
        return DriftingJob(job)
    if expected == MARTINGALE:
        parts = joint_contents(model).estimate.parts if isinstance(model, JointModel) else [estimate_of(model)]
        return DriftingJob(as_martingale(job, list(parts), executor))
    own = own_drift(job, executor)
    trends = trends_for(expected, job.n_steps, own)
    trend = np.array(trends)[:, None] if job.names else trends[0]
    return DriftingJob(dataclasses.replace(job, drift=expected, trend=trend), own)


def drift_in_words(job: Job, expected: DriftChoice, executor: Executor) -> str:
    """By the year, if the model knows when its market trades."""
    if expected == MARTINGALE:
        return "The paths are a martingale: no trading rule has an expected profit on them."
    timetable, n_steps, period = job.estimate.timetable, job.n_steps, f"over the {job.n_steps:,} steps"
    per_year, sample = float(n_steps), job
    if timetable:
        week = timetable.week_stamps
        per_year = week.size * (CALENDAR_WEEKS if np.unique(week // DAY).size == 7 else TRADING_WEEKS)
        # The drift grows with the volatility, so after a given start it is that of the paths' own first days.
        month = round(per_year / 12)
        length = month if job.start == "stationary" else min(max(n_steps, week.size), month)
        period, sample = "a year", dataclasses.replace(sample, n_steps=length)
    if expected is not None:
        return f"The drift is {_compounded(math.log1p(expected) * per_year / n_steps, 2)} {period}, as given."
    own = own_drift(dataclasses.replace(sample, n_steps=min(sample.n_steps, PILOT_STEPS // PILOT_PATHS[0])), executor)
    low, high = (_compounded(end(own.growths) * per_year / own.n_steps, 0) for end in (min, max))
    source = "kernel's own" if job.estimate.is_given else "model's own, which carries on the data's trend"
    return (
        f"The drift is about {low if low == high else f'{low} to {high}'} {period}. It is the {source}; to test a "
        "strategy, give --drift martingale."
    )


def _compounded(growth: float, digits: int) -> str:
    return f"{math.expm1(growth):+,.{digits}%}" if growth < 20 else f"a factor of 10^{growth / math.log(10):,.0f}"

"""Give paths the drift that was asked for, in place of the model's own."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from ..stats.extremes import TerminalReturn
from ..support import checks, portable
from ..support.clocks import DAY
from .executor import Executor
from .job import Job
from .outputs import AsSamples
from .recording import Recording

PILOT_STEPS, PILOT_PATHS, LONGEST_PILOT = 1 << 26, (1 << 11, 1 << 17), 1 << 20
TRADING_WEEKS, CALENDAR_WEEKS = 252 / 5, 365.25 / 7
"""In a year: of a market that closes at weekends and on holidays, and of one that never does."""


class OwnDrift(NamedTuple):
    """A model's own, as measured on its first paths."""

    n_steps: int
    growth: float
    """The log of the mean price ratio after so many steps."""
    variance: float
    """Of the return."""
    n_paths: int


def checked_drift(drift: Any) -> float | None:
    """None for the model's own."""
    if drift is None or (isinstance(drift, str) and drift == "fitted"):
        return None
    wanted = "the expected return over the horizon as a fraction, such as 0 or 0.001; or 'fitted'"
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
        return cls(int(np.clip(PILOT_STEPS // n_steps, *PILOT_PATHS)), n_steps)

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
        returns = here.run(job, range(self.n_paths), AsSamples(TerminalReturn(leverage), recording)).returns(0)
        mean = portable.mean(returns)
        return OwnDrift(self.n_steps, portable.log(1 + mean), portable.mean((returns - mean) ** 2), returns.size)


def own_drift(job: Job, executor: Executor) -> OwnDrift:
    return Pilot.of(job).measure(job, executor.for_small_jobs)


def trend_for(expected: float, n_steps: int, own: OwnDrift) -> float:
    """What must be added to each log return, for this expected return over so many steps."""
    return (portable.log(1 + expected) - own.growth * (n_steps / own.n_steps)) / n_steps


def with_drift(job: Job, expected: float | None, executor: Executor) -> Job:
    if expected is None:
        return job
    return dataclasses.replace(job, drift=expected, trend=trend_for(expected, job.n_steps, own_drift(job, executor)))


def drift_in_words(job: Job, expected: float | None, executor: Executor) -> str:
    """By the year, if the model knows when its market trades."""
    timetable, n_steps, period = job.estimate.timetable, job.n_steps, f"over the {job.n_steps:,} steps"
    per_year, sample = float(n_steps), job
    if timetable:
        week = timetable.week_stamps
        per_year = week.size * (CALENDAR_WEEKS if np.unique(week // DAY).size == 7 else TRADING_WEEKS)
        period, sample = "a year", dataclasses.replace(sample, n_steps=round(per_year / 12))
    if expected is not None:
        return f"The drift is {_compounded(math.log1p(expected) * per_year / n_steps, 2)} {period}, as given."
    own = own_drift(dataclasses.replace(sample, n_steps=min(sample.n_steps, PILOT_STEPS // PILOT_PATHS[0])), executor)
    return (
        f"The drift is about {_compounded(own.growth * per_year / own.n_steps, 0)} {period}. It is the model's own, "
        "which carries on the data's trend; to test a strategy, give --drift 0."
    )


def _compounded(growth: float, digits: int) -> str:
    return f"{math.expm1(growth):+,.{digits}%}" if growth < 20 else f"a factor of 10^{growth / math.log(10):,.0f}"

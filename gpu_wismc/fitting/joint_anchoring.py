"""Give the long paths of a joint model's part the variance of its data.

An ordinary model errs towards calm, which suits its forecasts. In a joint model a calm market would also lower every
correlation, so each part's feedback scale is set again, by simulating paths of several years.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from ..engine import AsCurves, Executor, Job
from ..model.estimate import Estimate
from ..model.timetable import EVERY_DAY, SessionPositions
from ..stats.custom import Custom

SEED, N_DAYS = 0, 2000
STEPS_PER_RETURN, MOST_STEPS, FEWEST_PATHS, MOST_PATHS = 100, 1 << 24, 8, 256
HIGHEST_MEAN = 1.1
"""The usual day may be this much more volatile than the data's, to make up for a crash that few paths repeat."""
FIRST_CHANGE, LARGEST_CHANGE, N_TRIALS = 0.005, 0.04, 3


def with_variance_of(
    part: Estimate, returns: np.ndarray, positions: SessionPositions, horizon: int, effort: int, executor: Executor
) -> Estimate:
    """Variances are those of the sums of returns over `horizon` steps."""
    factor, timetable = part.factor, (part.timetable or EVERY_DAY).usual_week()
    assert factor
    n_steps = N_DAYS * timetable.steps_per_day
    n_paths = int(np.clip(min(STEPS_PER_RETURN * returns.size, MOST_STEPS) // n_steps, FEWEST_PATHS, MOST_PATHS))
    ahead, paths = timetable.positions_ahead(n_steps), range(effort * n_paths)
    moments = AsCurves({"moments": Custom(lambda each: _moments(each.returns, ahead, horizon))}, keep="curves")
    here = dataclasses.replace(executor.for_small_jobs, progress=False)
    mean, mean_square = _moments(returns[None], positions, horizon)[0]

    def changed(change: float) -> Estimate:
        scale = factor.feedback_scale * (1 + change)
        return dataclasses.replace(part, factor=dataclasses.replace(factor, feedback_scale=scale))

    def shortfall(change: float) -> float:
        """It is nearly linear in the change, since the long-run level is the intercept over 1 - the persistence."""
        job = Job(changed(change), n_steps, SEED, "stationary", resample=0, session_positions=ahead)
        found = here.run(job, paths, moments)["moments"].mean
        return min(HIGHEST_MEAN * mean / found[0], math.sqrt(mean_square / found[1])) - 1

    before, change, missing_before = 0.0, FIRST_CHANGE, shortfall(0.0)
    for _ in range(N_TRIALS - 1):  # the secant method
        missing = shortfall(change)
        slope = (missing - missing_before) / (change - before) if change != before else 0.0
        if not slope < 0:  # the factor has no feedback, or the search has ended
            return changed(before)
        before, missing_before = change, missing
        change = float(np.clip(change - missing / slope, -LARGEST_CHANGE, LARGEST_CHANGE))
    return changed(change)


def _moments(returns: np.ndarray, positions: SessionPositions, horizon: int) -> np.ndarray:
    """(rows, 2): the mean of the days' realised volatility, nights included, and its mean square."""
    steps = np.arange(returns.shape[1])
    follows_night = np.append(False, positions.is_night[:-1])
    is_first = positions.is_new_day | positions.is_night | follows_night | (steps == 0)
    firsts = np.flatnonzero((steps - np.maximum.accumulate(steps * is_first)) % horizon == 0)
    squares = np.add.reduceat(returns, firsts, axis=1) ** 2
    variances = np.add.reduceat(squares, np.union1d(0, np.flatnonzero(positions.is_new_day[firsts])), axis=1)
    return np.column_stack([np.sqrt(variances).mean(axis=1), variances.mean(axis=1)])

"""The stylised facts of daily returns: the data's, beside the band of a model's paths."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
import pandas as pd

from ..engine import AsCurves, Executor, Job
from ..model.timetable import SessionPositions
from ..stats.custom import Custom

MEMORY_DAYS, LEVERAGE_DAYS, SUMMED_DAYS = 20, 10, (1, 2, 5, 10)
DAYS_PER_LAG = 4
"""A lag or a horizon needs this many times as many days."""
MOST_PATHS, MOST_STEPS = 200, 1 << 26


@dataclasses.dataclass(frozen=True)
class DailyFacts:
    """The lags, in days, and the horizons, in steps, at which the facts are measured."""

    memory_lags: range
    leverage_lags: range
    horizons: list[int]

    @classmethod
    def within(cls, n_days: int, steps_per_day: int) -> DailyFacts:
        longest = n_days // DAYS_PER_LAG
        within_day = {1, round(steps_per_day ** (1 / 3)), round(steps_per_day ** (2 / 3))}
        horizons = sorted(within_day | {days * steps_per_day for days in SUMMED_DAYS if 2 * days <= longest})
        return cls(range(1, min(MEMORY_DAYS, longest) + 1), range(1, min(LEVERAGE_DAYS, longest) + 1), horizons)

    @property
    def index(self) -> pd.MultiIndex:
        points = {
            "memory": self.memory_lags,
            "leverage": self.leverage_lags,
            "kurtosis": self.horizons,
            "variance_ratio": self.horizons,
        }
        return pd.MultiIndex.from_tuples([(fact, x) for fact, own in points.items() for x in own], names=["fact", "x"])

    def measure(self, returns: np.ndarray, session_positions: SessionPositions) -> np.ndarray:
        """A row for each row of `returns`, in the order of `index`. It is NaN where a series never moves."""
        logs, openings = np.log1p(returns), np.union1d(0, np.flatnonzero(session_positions.is_new_day))
        counts = np.add.reduceat(~session_positions.is_night, openings)
        variances = np.add.reduceat(logs**2 * ~session_positions.is_night, openings, axis=1) / np.maximum(counts, 1)
        is_whole = 2 * counts >= np.median(counts)
        # The floor keeps a day without a move from deciding the logarithms.
        floor = 1e-3 * np.median(variances, axis=1, keepdims=True) + 1e-300
        log_variances = _standardised(np.log(variances[:, is_whole] + floor))
        moves = _standardised(np.add.reduceat(logs, openings, axis=1)[:, is_whole])
        columns = [_lagged_correlation(log_variances, log_variances, lag) for lag in self.memory_lags]
        columns += [_lagged_correlation(moves, log_variances, lag) for lag in self.leverage_lags]

        levels = np.cumsum(logs - logs.mean(axis=1, keepdims=True), axis=1)
        second, fourth = np.transpose([_moments(levels, horizon) for horizon in self.horizons], (1, 0, 2))
        with np.errstate(invalid="ignore"):
            columns += [*(fourth / second**2), *(second / second[0] / np.array(self.horizons)[:, None])]
        return np.column_stack(columns)


def _standardised(rows: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore", divide="ignore"):
        return (rows - rows.mean(axis=1, keepdims=True)) / rows.std(axis=1, keepdims=True)


def _lagged_correlation(earlier: np.ndarray, later: np.ndarray, lag: int) -> np.ndarray:
    return np.sum(earlier[:, :-lag] * later[:, lag:], axis=1) / earlier.shape[1]


def _moments(levels: np.ndarray, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """The second and the fourth, of the returns over a horizon that follow one another."""
    squares = np.diff(levels[:, horizon - 1 :: horizon], axis=1, prepend=0) ** 2
    return squares.mean(axis=1), np.mean(squares**2, axis=1)


def daily_facts(
    job: Job, returns: np.ndarray, observed: SessionPositions, n_paths: int, level: float, executor: Executor
) -> pd.DataFrame | None:
    """By fact and x: observed, and the paths' median, lower and upper. None unless both have enough days."""
    assert job.timetable
    simulated = job.timetable.positions_ahead(min(job.n_steps, returns.size))
    n_days = min(int(session_positions.is_new_day.sum()) for session_positions in (observed, simulated))
    if n_days < 2 * DAYS_PER_LAG:
        return None
    facts = DailyFacts.within(n_days, round(float(np.median(np.diff(np.flatnonzero(observed.is_new_day))))))
    job = dataclasses.replace(job, n_steps=simulated.day.size)
    paths = range(min(n_paths, MOST_PATHS, max(math.ceil(2 / (1 - level)), MOST_STEPS // job.n_steps)))
    statistic = Custom(lambda batch: facts.measure(batch.returns, simulated))
    curves = executor.run(job, paths, AsCurves({"facts": statistic}, keep="curves"))["facts"].curves
    # The median, since a few paths decide the mean of a kurtosis.
    band = pd.DataFrame(curves, columns=facts.index).quantile([0.5, (1 - level) / 2, (1 + level) / 2]).T
    band.columns = ["median", "lower", "upper"]
    band.insert(0, "observed", facts.measure(returns[None], observed)[0])
    return band

"""Estimate the daily volatility factor."""

from __future__ import annotations

import dataclasses
import itertools
import math

import numpy as np

from .factor import HALF_LIVES, LOWEST_LEVEL, STATE_SIZE, TREND_HALF_LIFE, USUAL_STATE, Factor, FactorRule, FactorState
from .timetable import SessionPositions

PERSISTENCE = 0.95
"""The sum of the weights. Calm data would estimate it too low to follow a crisis, so it is fixed."""
DEFAULT_SHARES = (0.6, 0.2, 0.2)
"""Of that sum, for the fast, the medium and the slow mean."""
SHARE_SPREAD, LEVERAGE_SPREAD, DAILY_ERROR = 0.2, 0.02, 0.2
"""Standard deviations: of the priors for a share and for the leverage, and of a day's relative forecast error."""
SHARE_STEPS = 20
LEVERAGES = np.arange(-25, 26) / 500
N_SNAPSHOTS = 1024


def estimate_factor(
    returns: np.ndarray, seasonal: np.ndarray, session_positions: SessionPositions
) -> tuple[Factor, np.ndarray]:
    """The factor, with its present at the end of the returns; and its level for each of them."""
    day, is_counted = np.cumsum(np.append(False, session_positions.is_new_day[1:])), ~session_positions.is_night
    counts = np.bincount(day, is_counted)
    volatility_sums = np.sqrt(np.bincount(day, (returns / seasonal) ** 2 * is_counted) * counts)
    unit, steps_per_day = float(volatility_sums.sum() / counts.sum()), float(np.median(counts[counts > 0]))
    gains = [(2 ** (1 / days) - 1) / steps_per_day for days in (*HALF_LIVES, TREND_HALF_LIFE)]
    usual_move = float(returns.sum() / volatility_sums.sum()) / math.sqrt(steps_per_day)
    rule = FactorRule._make([*gains, usual_move, 1.0, 0.0, 0.0, 0.0, 0.0])
    blank = Factor(
        rule, unit, steps_per_day, USUAL_STATE, np.empty(0, np.int64), np.empty(0), np.empty((0, STATE_SIZE))
    )

    # The means and the trend do not depend on the weights. At a day's end they still are those of its opening.
    day_ends = np.cumsum(np.bincount(day))
    past = FactorState(*blank.trace(returns, seasonal, session_positions, day_ends).states.T)
    realised = volatility_sums / (unit * np.maximum(counts, 1))
    weights, leverage = _best_weights(past, realised, counts / steps_per_day)
    rule = FactorRule._make([*gains, usual_move, 1 - sum(weights), *weights, leverage])

    levels, states, factor = dataclasses.replace(blank, rule=rule).trace(returns, seasonal, session_positions, day_ends)
    snapshots = states[day[np.linspace(0, day.size - 1, N_SNAPSHOTS).astype(np.int64)]]
    return dataclasses.replace(factor, snapshots=snapshots), levels


def _best_weights(past: FactorState, realised: np.ndarray, lengths: np.ndarray) -> tuple[list[float], float]:
    """The mode of the gamma quasi-likelihood of the days' realised volatility, times the priors, on a grid."""
    # The mean of few days is uncertain, and a persistence near 1 would magnify its error in long paths.
    persistence = min(PERSISTENCE, 1 - 1 / math.sqrt(max(lengths.sum(), 2)))
    means = np.array([past.fast, past.medium, past.slow])

    def cost(shares: tuple[float, ...], leverage: float) -> float:
        level = 1 - persistence + persistence * np.einsum("k,kd->d", shares, means) + leverage * past.trend
        level = np.maximum(level, LOWEST_LEVEL)
        misfit = np.sum(lengths * (realised / level + np.log(level))) / DAILY_ERROR**2
        distance = math.dist(shares, DEFAULT_SHARES) / SHARE_SPREAD
        return float(misfit + (distance**2 + (leverage / LEVERAGE_SPREAD) ** 2) / 2)

    cuts = itertools.combinations_with_replacement(range(SHARE_STEPS + 1), 2)
    grid = [(low / SHARE_STEPS, (high - low) / SHARE_STEPS, 1 - high / SHARE_STEPS) for low, high in cuts]
    first_shares = min(grid, key=lambda shares: cost(shares, 0))
    leverage = min(LEVERAGES.tolist(), key=lambda each: cost(first_shares, each))
    return [persistence * share for share in min(grid, key=lambda shares: cost(shares, leverage))], leverage


def with_quantum(factor: Factor, finest: float) -> Factor:
    """Leave room in 16 bits for returns above those that were fitted, while calm ones still take many values.

    `finest` is the quantum that just holds the largest return at the usual level.
    """
    wanted = min(max(4 * finest, factor.unit / 32), factor.unit / 8)
    return dataclasses.replace(factor, quantum=max(finest, wanted))

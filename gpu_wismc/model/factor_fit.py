"""Estimate the volatility factor."""

from __future__ import annotations

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np

from .factor import HALF_LIVES, LOWEST_LEVEL, STATE_SIZE, TREND_HALF_LIFE, USUAL_STATE, Factor, FactorRule, FactorState
from .intraday_fit import with_intraday_means
from .timetable import SessionPositions


class _Prior(NamedTuple):
    persistence: float
    """The sum of the weights. Calm data would estimate it too low to follow a crisis, so it is fixed."""
    shares: tuple[float, float, float]
    """Of that sum, for the fast, the medium and the slow mean."""
    leverage_spread: float
    largest_leverage: float
    daily_error: float
    """The standard deviation of a day's relative forecast error."""


INTRADAY_PRIOR = _Prior(0.95, (0.6, 0.2, 0.2), 0.02, 0.05, 0.2)
DAILY_PRIOR = _Prior(0.9, (0.1, 0.4, 0.5), 0.05, 0.1, 0.85)
"""One absolute return says little of a day's volatility, so the slower means count for more."""
SHARE_SPREAD, SHARE_STEPS, LEVERAGE_STEPS = 0.2, 20, 25
JUMP_FROM = 8.0
N_SNAPSHOTS = 1024


def estimate_factor(
    returns: np.ndarray, seasonal: np.ndarray, session_positions: SessionPositions, within_days: bool = True
) -> tuple[Factor, np.ndarray]:
    """The factor, with its present at the end of the returns; and its level for each of them.

    Unless it reacts `within_days`, it is that of format 3.
    """
    day, is_counted = np.cumsum(np.append(False, session_positions.is_new_day[1:])), ~session_positions.is_night
    counts = np.bincount(day, is_counted)
    volatility_sums = np.sqrt(np.bincount(day, (returns / seasonal) ** 2 * is_counted) * counts)
    steps_per_day = float(np.median(counts[counts > 0]))
    if is_daily := within_days and steps_per_day == 1:
        counts *= volatility_sums > 0  # the factor does not count a day without a move, and such bars may be many
    unit = float(volatility_sums.sum() / counts.sum())
    gains = [(2 ** (1 / days) - 1) / steps_per_day for days in (*HALF_LIVES, TREND_HALF_LIFE)]
    usual_move = float(returns.sum() / volatility_sums.sum()) / math.sqrt(steps_per_day)
    rule = FactorRule._make([*gains, usual_move, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0])
    blank = Factor(
        rule, unit, steps_per_day, USUAL_STATE, np.empty(0, np.int64), np.empty(0), np.empty((0, STATE_SIZE))
    )

    # The means and the trend do not depend on the weights. At a day's end they still are those of its opening.
    day_ends = np.cumsum(np.bincount(day))
    past = FactorState(*blank.trace(returns, seasonal, session_positions, day_ends).states.T)
    realised = volatility_sums / (unit * np.maximum(counts, 1))
    weights, leverage = _best_weights(
        past, realised, counts / steps_per_day, DAILY_PRIOR if is_daily else INTRADAY_PRIOR
    )
    fast, medium, slow = weights
    rule = rule._replace(
        intercept=1 - sum(weights), fast_weight=fast, medium_weight=medium, slow_weight=slow, leverage=leverage
    )
    factor = dataclasses.replace(blank, rule=rule)
    if within_days and not is_daily:
        factor = with_intraday_means(factor, returns, seasonal, session_positions)
    if within_days:
        factor = dataclasses.replace(factor, jump_from=JUMP_FROM)

    levels, states, factor = factor.trace(returns, seasonal, session_positions, day_ends)
    snapshots = states[day[np.linspace(0, day.size - 1, N_SNAPSHOTS).astype(np.int64)]]
    return dataclasses.replace(factor, snapshots=snapshots), levels


def _best_weights(
    past: FactorState, realised: np.ndarray, lengths: np.ndarray, prior: _Prior
) -> tuple[list[float], float]:
    """The mode of the gamma quasi-likelihood of the days' realised volatility, times the priors, on a grid."""
    # The mean of few days is uncertain, and a persistence near 1 would magnify its error in long paths.
    persistence = min(prior.persistence, 1 - 1 / math.sqrt(max(lengths.sum(), 2)))
    means = np.array([past.fast, past.medium, past.slow])

    def cost(shares: tuple[float, ...], leverage: float) -> float:
        level = 1 - persistence + persistence * np.einsum("k,kd->d", shares, means) + leverage * past.trend
        level = np.maximum(level, LOWEST_LEVEL)
        misfit = np.sum(lengths * (realised / level + np.log(level))) / prior.daily_error**2
        distance = math.dist(shares, prior.shares) / SHARE_SPREAD
        return float(misfit + (distance**2 + (leverage / prior.leverage_spread) ** 2) / 2)

    cuts = itertools.combinations_with_replacement(range(SHARE_STEPS + 1), 2)
    grid = [(low / SHARE_STEPS, (high - low) / SHARE_STEPS, 1 - high / SHARE_STEPS) for low, high in cuts]
    first_shares = min(grid, key=lambda shares: cost(shares, 0))
    leverages = np.arange(-LEVERAGE_STEPS, LEVERAGE_STEPS + 1) / round(LEVERAGE_STEPS / prior.largest_leverage)
    leverage = min(leverages.tolist(), key=lambda each: cost(first_shares, each))
    return [persistence * share for share in min(grid, key=lambda shares: cost(shares, leverage))], leverage


def with_quantum(factor: Factor, finest: float) -> Factor:
    """Leave room in 16 bits for returns above those that were fitted, while calm ones still take many values.

    `finest` is the quantum that just holds the largest return at the usual level.
    """
    wanted = min(max(4 * finest, factor.unit / 32), factor.unit / 8)
    return dataclasses.replace(factor, quantum=max(finest, wanted))

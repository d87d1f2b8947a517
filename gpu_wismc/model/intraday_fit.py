"""Estimate how the volatility factor reacts within the day."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from .factor import Factor, StepGains, mean_within_days, step_level
from .timetable import SessionPositions

HALF_LIVES = (1 / 8, 1 / 64)
"""In trading days: of the faster mean, and of the fastest."""
SHORTEST_HALF_LIFE = 0.8
"""In steps. The fastest mean is dropped if it would be shorter, and the faster one is lengthened to this."""
LARGEST_SUM = 0.85
"""Of the two weights, so that a run of zero returns leaves some of the day's level."""
CARRIES, NIGHT_GAINS = (0.2, 0.4, 0.6, 0.8, 1.0), (0.0, 0.06, 0.12, 0.2, 0.3)
LATEST_STEPS, SCORED_STEPS = 1 << 18, 1 << 15


class _Constants(NamedTuple):
    faster_weight: float
    fastest_weight: float
    carry: float
    night_gain: float


def with_intraday_means(
    factor: Factor, returns: np.ndarray, seasonal: np.ndarray, session_positions: SessionPositions
) -> Factor:
    """The constants minimise the sum of |return| / level + log level, each in turn, on a grid."""
    levels = factor.trace(returns, seasonal, session_positions).levels
    sizes = np.abs(returns) / (seasonal * factor.unit)
    mean_size = float(np.mean((sizes / levels)[~session_positions.is_night]))
    latest = np.s_[-LATEST_STEPS:]
    levels, sizes, positions = levels[latest], sizes[latest] / mean_size, session_positions[latest]
    faster, fastest = (days * factor.steps_per_day for days in HALF_LIVES)
    gains = StepGains(
        faster=1 - 0.5 ** (1 / max(faster, SHORTEST_HALF_LIFE)),
        fastest=1 - 0.5 ** (1 / fastest) if fastest >= SHORTEST_HALF_LIFE else 0.0,
        mean_size=mean_size,
    )
    # Where most returns are zero, their mean size follows how often the market trades, as much as its volatility.
    moving_share = float(np.mean(sizes > 0))
    largest_sum = LARGEST_SUM if moving_share >= 0.5 else moving_share
    # A stride that is prime to the day's length meets every time of day.
    least = sizes.size // SCORED_STEPS + 1
    stride = next(each for each in range(least, 100 + least) if math.gcd(each, round(factor.steps_per_day)) == 1)
    scored_levels, scored_sizes = levels[::stride].copy(), sizes[::stride].copy()

    @functools.cache
    def means(carry: float, night_gain: float) -> list[np.ndarray]:
        return [
            mean_within_days(1.0, sizes, each, levels, positions.is_new_day, carry)[0, ::stride].copy()
            for each in gains._replace(night=night_gain).at(positions.is_night)
        ]

    @functools.cache
    def cost(tried: _Constants) -> float:
        if tried.faster_weight + tried.fastest_weight > largest_sum + 1e-9:
            return math.inf
        rule = factor.rule._replace(faster_weight=tried.faster_weight, fastest_weight=tried.fastest_weight)
        level = step_level(rule, scored_levels, *means(tried.carry, tried.night_gain))
        return float(np.sum(scored_sizes / level + np.log(level)))

    def best_weights(start: _Constants) -> _Constants:
        """Downhill over neighbouring pairs, since one weight can stand in for the other."""
        steps = [(one, other) for one in (0, -1, 1) for other in ((0, -1, 1) if gains.fastest else (0,))]
        while True:
            pairs = ((round(20 * start[0]) + one, round(20 * start[1]) + other) for one, other in steps)
            nearby = (start._replace(faster_weight=a / 20, fastest_weight=b / 20) for a, b in pairs if min(a, b) >= 0)
            if (best := min(nearby, key=cost)) == start:
                return best
            start = best

    has_nights = bool(positions.is_night.any())
    first = (0.4, 0.3 if gains.fastest else 0.0) if largest_sum == LARGEST_SUM else (0.0, 0.0)
    best = best_weights(_Constants(*first, 0.4 if positions.opens.any() else 1.0, 0.12))
    best = min((best._replace(carry=carry) for carry in CARRIES), key=cost)
    best = min((best._replace(night_gain=gain) for gain in (NIGHT_GAINS if has_nights else (0.0,))), key=cost)
    best = best_weights(best)
    if not best.faster_weight + best.fastest_weight:
        return factor
    rule = factor.rule._replace(faster_weight=best.faster_weight, fastest_weight=best.fastest_weight, carry=best.carry)
    return dataclasses.replace(factor, rule=rule, gains=gains._replace(night=best.night_gain))

"""Several instruments in one series of prices, which would fit a plausible, wrong model."""

from __future__ import annotations

import numpy as np

LEAST_LEAP = 0.005
LAGS = range(2, 13)


def mixed_instruments(prices: np.ndarray, times: np.ndarray, unsorted: np.ndarray) -> str | None:
    """What shows it, if anything does. `unsorted` is the prices as they were given."""
    if prices.size < 20:
        return None
    stride = max(1, prices.size // 100_000) | 1

    def moves(values: np.ndarray, lag: int = 1) -> np.ndarray:
        return np.abs(np.log(values[lag::stride] / values[:-lag:stride]))

    steps = moves(prices)
    jagged, leap = np.quantile(steps, [0.75, 0.9])
    if leap <= LEAST_LEAP:
        return None
    repeats = np.mean(times[1::stride] == times[:-1:stride]) > 0.2
    # Stacked ones were smooth before they were sorted, and ones that take turns are smooth at some lag.
    others = [moves(unsorted), *(moves(prices, lag) for lag in LAGS if repeats or jagged > 4 * LEAST_LEAP)]
    smoothest = min(np.quantile(sizes, 0.75) for sizes in others)
    is_regular = jagged > LEAST_LEAP and (jagged > 8 * smoothest > 0 or (repeats and jagged > 0.2))
    # In any order, they leap as far in one step as in many, and much further than they otherwise move.
    is_random = (
        steps.size >= 50
        and leap > 20 * np.quantile(steps[steps > 0], 0.25)
        and leap > 0.8 * np.quantile(moves(prices, 25), 0.75)
        and np.mean(steps > leap / 2) > 0.15
        and np.mean((steps > leap / 10) & (steps < leap / 3)) < 0.02
    )
    if not is_regular and not is_random:
        return None
    return f"the prices jump to and fro by {np.expm1(min(leap, 20)):.0%}, as if of several instruments"

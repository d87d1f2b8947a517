"""The daily volatility factor: a scale for each trading day, forecast at the close before it.

It is a HAR forecast of the day's realised volatility, with a leverage term:

    level = (1 - sum of weights) + weights . (fast, medium, slow) + leverage * trend

`fast`, `medium` and `slow` are exponentially weighted means of past days' realised volatility, in units of its mean in
the fitted data. `trend` is a weighted sum of past days' returns. One recursion serves the data, in float64, and the
simulated paths, in float32. kernels/factor.cu repeats its operations in their order.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from .emission import MAX_CODE
from .timetable import SessionPositions

HALF_LIVES = (1, 5, 22)
TREND_HALF_LIFE = 3
"""In trading days, as are the others."""
ANY_MOVE = 2.0**60
LOWEST_LEVEL, HIGHEST_LEVEL = 0.05, 20.0
RESIDUE = 2.0**-20
"""Added to the mean of recent codes, it keeps a long run of zero returns clear of subnormal numbers."""
ROUNDING = float((3 << 22) + MAX_CODE)
"""Added to a float32 return, it leaves the nearest code in the low 16 bits."""


class FactorState(NamedTuple):
    """What the factor remembers. Each field is a number, or has one for each path."""

    level: Any
    squares: Any
    """The sum of the day's squared returns so far, adjusted for their time of day. It leaves out the night."""
    move: Any
    """The sum of the day's returns, with the night, in usual daily standard deviations."""
    count: Any
    """The returns in `squares`."""
    fast: Any
    medium: Any
    slow: Any
    trend: Any


USUAL_STATE = FactorState(level=1.0, squares=0.0, move=0.0, count=0.0, fast=1.0, medium=1.0, slow=1.0, trend=0.0)
STATE_SIZE = len(USUAL_STATE)


class FactorRule(NamedTuple):
    """The constants of the recursion. A gain is per step, so that a half day counts for half."""

    fast_gain: Any
    medium_gain: Any
    slow_gain: Any
    trend_gain: Any
    usual_move: Any
    """The data's drift, for each unit of realised volatility. The trend leaves it out."""
    intercept: Any
    fast_weight: Any
    medium_weight: Any
    slow_weight: Any
    leverage: Any

    @property
    def weights(self) -> tuple[Any, Any, Any]:
        return self.fast_weight, self.medium_weight, self.slow_weight


def next_day(rule: FactorRule, state: FactorState, feedback: Any = 1.0, functions: Any = np) -> FactorState:
    """Close the day in `state`, and forecast the next.

    The day's returns count as `feedback` times their size. `functions` has sqrt, minimum and maximum for the numbers.
    """
    # A day on which the price never moved was locked at its limit, or halted. It is not counted as a calm one.
    count, move = functions.minimum(state.count, state.squares * ANY_MOVE), state.move * feedback
    volatility_sum = functions.sqrt(state.squares * count) * feedback
    fast = (state.fast + volatility_sum * rule.fast_gain) / (count * rule.fast_gain + 1)
    medium = (state.medium + volatility_sum * rule.medium_gain) / (count * rule.medium_gain + 1)
    slow = (state.slow + volatility_sum * rule.slow_gain) / (count * rule.slow_gain + 1)
    trend = (state.trend + (move - volatility_sum * rule.usual_move)) / (count * rule.trend_gain + 1)
    level = fast * rule.fast_weight + medium * rule.medium_weight + slow * rule.slow_weight
    level = level + trend * rule.leverage + rule.intercept
    level = functions.minimum(functions.maximum(level, LOWEST_LEVEL), HIGHEST_LEVEL)
    zero = count * 0
    return FactorState(level, zero, zero, zero, fast, medium, slow, trend)


class FactorTrace(NamedTuple):
    """The factor's course through some returns."""

    levels: np.ndarray
    """For each return."""
    states: np.ndarray
    """(moments, STATE_SIZE): the state after each of the numbers of returns that were asked for."""
    moved: Factor
    """With its present at the end of the returns."""


@dataclasses.dataclass(frozen=True, eq=False)
class Factor:
    rule: FactorRule
    unit: float
    """The fitted days' mean realised volatility, per step."""
    steps_per_day: float
    present: FactorState
    days: np.ndarray
    """int64: each trading day so far, counted from 1970. `history` has its level."""
    history: np.ndarray
    snapshots: np.ndarray
    """(n, STATE_SIZE): the state at the ends of fitted days, from which stationary paths start."""
    quantum: float = 1.0
    """A simulated return is a whole multiple of this."""
    feedback_scale: float = 1.0
    """Multiplies simulated returns where the factor reads them, so that long paths keep the data's volatility."""
    reversal: float = 0.0
    """The share of each of the chain's returns that the next steps take back, to give the data's variance ratio."""

    @property
    def reversal_gain(self) -> float:
        """The weight of the latest return in the mean that is taken back: about 1/8 for a day of 390 steps."""
        return min(1.0, 2.5 / math.sqrt(self.steps_per_day))

    @property
    def daily_unit(self) -> float:
        return self.unit * math.sqrt(self.steps_per_day)

    def restarted(self) -> Factor:
        """For a series with no known past."""
        return dataclasses.replace(self, present=USUAL_STATE, days=self.days[:0], history=self.history[:0])

    def trace(
        self,
        returns: np.ndarray,
        seasonal: np.ndarray,
        session_positions: SessionPositions,
        moments: np.ndarray | None = None,
    ) -> FactorTrace:
        """Go on from the present through `returns`, whose scales for the time of day are `seasonal`."""
        moments = np.empty(0, np.int64) if moments is None else moments
        is_counted = ~session_positions.is_night
        terms = np.array([(returns / (seasonal * self.unit)) ** 2 * is_counted, returns / self.daily_unit, is_counted])
        levels, states = np.empty(returns.size), np.tile(self.present, (moments.size, 1))
        openings, state = np.flatnonzero(session_positions.is_new_day), self.present
        bounds = [0, *openings.tolist(), returns.size]
        rows = itertools.pairwise(np.searchsorted(moments, bounds, "right").tolist())
        for number, ((first, stop), wanted) in enumerate(zip(itertools.pairwise(bounds), rows, strict=True)):
            state = next_day(self.rule, state) if number else state
            levels[first:stop] = state.level
            # Added one by one, so that updates in pieces equal one pass.
            sums = np.column_stack([state[1:4], terms[:, first:stop]]).cumsum(axis=1)
            own = slice(*wanted)
            states[own] = state
            states[own, 1:4] = sums[:, moments[own] - first].T
            state = state._replace(squares=sums[0, -1], move=sums[1, -1], count=sums[2, -1])
        moved = dataclasses.replace(
            self,
            present=FactorState(*map(float, state)),
            days=np.append(self.days, session_positions.day[openings]),
            history=np.append(self.history, levels[openings]),
        )
        return FactorTrace(levels, states, moved)

"""The volatility factor: a scale for each step, forecast from the returns before it.

At each close, a HAR forecast with a leverage term gives the next day's level:

    level = (1 - sum of weights) + weights . (fast, medium, slow) + leverage * trend

`fast`, `medium` and `slow` are exponentially weighted means of past days' realised volatility, in units of its mean in
the fitted data. `trend` is a weighted sum of past days' returns. Within the day, `faster` and `fastest` are such means
of each step's absolute return, and a step's scale is a weighted mean of those two and the day's level. Where their
weights are 0, as for daily bars and for models of format 3, it is the day's level.

A return beyond `jump_from` usual sizes is partly a jump, and that part is not scaled. One wild return in the data
would otherwise be multiplied by the level that it has just raised.

One recursion serves the data, in float64, and the simulated paths, in float32. kernels/factor.cu repeats its operations
in their order.
"""

from __future__ import annotations

import dataclasses
import math
import types
from typing import Any, NamedTuple

import numpy as np

from ..support.jit import compiled_if_possible
from .emission import MAX_CODE
from .timetable import SessionPositions

HALF_LIVES = (1, 5, 22)
TREND_HALF_LIFE = 3
"""In trading days, as are the others."""
ANY_MOVE = 2.0**60
LOWEST_LEVEL, HIGHEST_LEVEL = 0.05, 20.0
RESIDUE = 2.0**-20
"""Added to what a mean takes in, it keeps a long run of zero returns clear of subnormal numbers."""
ROUNDING = float((3 << 22) + MAX_CODE)
"""Added to a float32 return, it leaves the nearest code in the low 16 bits."""


class FactorState(NamedTuple):
    """What the factor remembers. Each field is a number, or has one for each path."""

    level: Any
    """The day's."""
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
    faster: Any = 1.0
    fastest: Any = 1.0


USUAL_STATE = FactorState(level=1.0, squares=0.0, move=0.0, count=0.0, fast=1.0, medium=1.0, slow=1.0, trend=0.0)
STATE_SIZE = len(USUAL_STATE)
OLD_STATE_SIZE, OLD_RULE_SIZE = 8, 10
"""The fields that format 3 has."""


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
    faster_weight: Any = 0.0
    fastest_weight: Any = 0.0
    carry: Any = 1.0
    """The share of their distance from the day's level that the two means within the day keep at a close."""

    @property
    def weights(self) -> tuple[Any, Any, Any]:
        return self.fast_weight, self.medium_weight, self.slow_weight


class StepGains(NamedTuple):
    """What the two means within the day take in of each absolute return."""

    faster: float = 0.0
    fastest: float = 0.0
    night: float = 0.0
    mean_size: float = 1.0
    """The usual absolute return, over the usual realised volatility."""
    feedback_scale: float = 1.0
    """Multiplies simulated returns where these means read them, so that their mean size is the data's."""

    def at(self, is_night: np.ndarray) -> list[np.ndarray]:
        return [np.where(is_night, self.night if gain else 0, gain) for gain in (self.faster, self.fastest)]


NO_GAINS = StepGains()


def step_level(rule: FactorRule, level: Any, faster: Any, fastest: Any, functions: Any = np) -> Any:
    """`level` is the day's."""
    rest = level * (1 - rule.faster_weight - rule.fastest_weight)
    return functions.minimum(rest + faster * rule.faster_weight + fastest * rule.fastest_weight, HIGHEST_LEVEL)


def next_day(rule: FactorRule, state: FactorState, feedback: Any = 1.0, functions: Any = np) -> FactorState:
    """Close the day in `state`, and forecast the next.

    The day's returns count as `feedback` times their size. `functions` has sqrt, minimum and maximum for the numbers.
    """
    # A day on which the price never moved was locked at its limit, or halted. It is not counted as a calm one.
    count = functions.minimum(state.count, state.squares * ANY_MOVE)
    move = state.move * feedback
    volatility_sum = functions.sqrt(state.squares * count) * feedback
    fast = (state.fast + volatility_sum * rule.fast_gain) / (count * rule.fast_gain + 1)
    medium = (state.medium + volatility_sum * rule.medium_gain) / (count * rule.medium_gain + 1)
    slow = (state.slow + volatility_sum * rule.slow_gain) / (count * rule.slow_gain + 1)
    trend = (state.trend + (move - volatility_sum * rule.usual_move)) / (count * rule.trend_gain + 1)
    level = fast * rule.fast_weight + medium * rule.medium_weight + slow * rule.slow_weight
    level = level + trend * rule.leverage + rule.intercept
    level = functions.minimum(functions.maximum(level, LOWEST_LEVEL), HIGHEST_LEVEL)
    zero = count * 0
    faster, fastest = (mean * rule.carry + level * (1 - rule.carry) for mean in (state.faster, state.fastest))
    return FactorState(level, zero, zero, zero, fast, medium, slow, trend, faster, fastest)


_FLOATS = types.SimpleNamespace(sqrt=math.sqrt, minimum=min, maximum=max)


def _sum_within_days(sums: np.ndarray, is_new_day: np.ndarray) -> None:
    """In place, from column 0. Terms are added one by one, so that updates in pieces equal one pass."""
    for row in sums:
        for step in range(is_new_day.size):
            if not is_new_day[step]:
                row[step + 1] += row[step]


def _trace_mean(
    sizes: np.ndarray, gains: np.ndarray, levels: np.ndarray, is_new_day: np.ndarray, carry: float, means: np.ndarray
) -> None:
    """Fill `means` from its first entry: row 0 is the mean before each step, and row 1 after it."""
    mean = means[0, 0]
    for step in range(sizes.size):
        if is_new_day[step]:
            mean = mean * carry + levels[step] * (1 - carry)
        means[0, step] = mean
        mean = mean * (1 - gains[step]) + sizes[step] * gains[step]
        means[1, step] = mean


def mean_within_days(
    first: float, sizes: np.ndarray, gains: np.ndarray, levels: np.ndarray, is_new_day: np.ndarray, carry: float
) -> np.ndarray:
    """(2, steps): one of the two means, before and after each step. `levels` are those of the steps' days."""
    means = np.full((2, sizes.size), float(first))
    if gains.any():
        compiled_if_possible(_trace_mean)(sizes, gains, levels, is_new_day, float(carry), means)
    return means


class FactorTrace(NamedTuple):
    """The factor's course through some returns."""

    levels: np.ndarray
    """For each return, its ratio to the chain's return. That is the factor's level, unless it is a jump."""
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
    gains: StepGains = NO_GAINS
    jump_from: float | None = None
    """In units of `unit`. Format 3 scales the whole of every return."""
    usual: FactorState = USUAL_STATE
    """Where paths start that are given a state and an index. Only a scenario changes it, so it is not stored."""

    @property
    def is_of_format_3(self) -> bool:
        return self.jump_from is None and self.rule == FactorRule(*self.rule[:OLD_RULE_SIZE])

    def level_of(self, state: FactorState) -> Any:
        """Of the next step, unless that opens a day."""
        return step_level(self.rule, state.level, state.faster, state.fastest)

    @property
    def reversal_gain(self) -> float:
        """The weight of the latest return in the mean that is taken back: about 1/8 for a day of 390 steps."""
        return min(1.0, 2.5 / math.sqrt(self.steps_per_day))

    @property
    def daily_unit(self) -> float:
        return self.unit * math.sqrt(self.steps_per_day)

    def scaled(self, state: FactorState, ratio: Any) -> FactorState:
        """The state from which this day and the next are `ratio` times as volatile."""
        # The intercept is not scaled, so the means make up for it.
        lift = (ratio - 1) * self.rule.intercept / max(sum(self.rule.weights), 1e-9)
        fast, medium, slow = (np.maximum(ratio * mean + lift, 0) for mean in (state.fast, state.medium, state.slow))
        return FactorState(
            level=np.clip(ratio * state.level, LOWEST_LEVEL, HIGHEST_LEVEL),
            squares=ratio * ratio * state.squares,
            move=ratio * state.move,
            count=state.count,
            fast=fast,
            medium=medium,
            slow=slow,
            trend=ratio * state.trend,
            faster=ratio * state.faster,
            fastest=ratio * state.fastest,
        )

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
        is_new_day, state = session_positions.is_new_day, self.present
        sums = np.column_stack([state[1:4], terms])
        compiled_if_possible(_sum_within_days)(sums, is_new_day)
        openings, by_day = np.flatnonzero(is_new_day), [state]
        for ended in sums[:, openings].T.tolist():
            state = next_day(self.rule, FactorState._make([state.level, *ended, *state[4:]]), functions=_FLOATS)
            by_day.append(state)
        days, day = np.array(by_day), np.append(0, np.cumsum(is_new_day))
        wanted = np.append(moments, returns.size)
        levels, states = days[day[1:], 0], days[day[wanted]]
        states[:, 1:4] = sums[:, wanted].T
        sizes, firsts = np.abs(returns) / (seasonal * self.unit * self.gains.mean_size), self.present[OLD_STATE_SIZE:]
        means = [
            mean_within_days(first, sizes, gains, levels, is_new_day, self.rule.carry)
            for first, gains in zip(firsts, self.gains.at(session_positions.is_night), strict=True)
        ]
        after = np.column_stack([np.append(first, mean[1]) for first, mean in zip(firsts, means, strict=True)])
        states[:, OLD_STATE_SIZE:] = after[wanted]
        moved = dataclasses.replace(
            self,
            present=FactorState(*states[-1].tolist()),
            days=np.append(self.days, session_positions.day[openings]),
            history=np.append(self.history, levels[openings]),
        )
        levels = step_level(self.rule, levels, means[0][0], means[1][0])
        if self.jump_from:
            sizes *= self.gains.mean_size
            jumps = np.flatnonzero(sizes > self.jump_from * levels)
            levels[jumps] = sizes[jumps] / (sizes[jumps] + self.jump_from * (1 - levels[jumps]))
        return FactorTrace(levels, states[:-1], moved)

"""The constants of a model with the volatility factor, which are set by simulating its chain.

The chain sees only its last state, so it misses returns that reverse over several steps, and would overstate the risk
of a longer horizon. The *reversal* gives it the data's variance ratio.

The factor feeds on each path's own days, so with a persistence of 0.95 a chain whose days are 1% too volatile would
settle a quarter too high, and one whose days vary too much would have wild spells. The *feedback scale* anchors
the long-run volatility at the data's.
"""

from __future__ import annotations

import bisect
import dataclasses
import math
from collections.abc import Callable

import numpy as np

from ..engine import AsCurves, Executor, Job
from ..model.estimate import DiscretizedReturns, Estimate
from ..model.factor import HALF_LIVES, USUAL_STATE, Factor, StepGains
from ..model.timetable import EVERY_DAY
from ..stats.custom import Custom
from ..stats.paths import Paths, batches_of

SEED = 0
STEPS_PER_RETURN, MOST_STEPS, FEWEST_PATHS = 25, 1 << 23, 16
"""A simulation is this many times as long as the data, up to a limit."""
CACHED_VALUES = 1 << 16
"""The statistics make many passes over their paths, which is quickest while those stay in the cache."""
LARGEST_REVERSAL = 0.5
LEAST_FEEDBACK = 0.93
"""As a share of the feedback scale that would suit the returns without their jumps."""
PERSISTENCES = (np.arange(1000, 9900) / 10_000).tolist()


def anchored(estimate: Estimate, sample: DiscretizedReturns, executor: Executor) -> Estimate:
    """With those constants set. A model without the factor is left as it is."""
    if estimate.factor is None or sample.scaling is None:
        return estimate
    weeks = _Weeks(estimate, executor)
    is_counted = ~sample.scaling.session_positions.is_night
    bodies = _without_jumps(estimate.factor, sample.returns)
    factor = dataclasses.replace(estimate.factor, reversal=_reversal(estimate.factor, bodies[is_counted], weeks))
    factor = dataclasses.replace(factor, gains=_anchored_gains(factor, bodies[is_counted], weeks))
    if weeks.has_long_bars:
        is_counted = sample.returns != 0
    mean_squares = [
        float(np.mean((each * sample.scaling.levels / factor.unit)[is_counted] ** 2))
        for each in (sample.returns, bodies)
    ]
    factor = dataclasses.replace(factor, feedback_scale=_feedback_scale(factor, mean_squares, weeks))
    return dataclasses.replace(estimate, factor=factor)


def anchored_like(estimate: Estimate, other: Estimate) -> Estimate:
    """With the constants of a model of the same data, which hardly depend on lam or on the sojourns."""
    if estimate.factor is None or other.factor is None:
        return estimate
    known = other.factor
    factor = dataclasses.replace(
        estimate.factor, reversal=known.reversal, gains=known.gains, feedback_scale=known.feedback_scale
    )
    return dataclasses.replace(estimate, factor=factor)


def _without_jumps(factor: Factor, adjusted: np.ndarray) -> np.ndarray:
    """The factor does not scale them, and one of them would decide a variance."""
    largest = factor.jump_from * factor.unit if factor.jump_from else np.inf
    return np.clip(adjusted, -largest, largest)


class _Weeks:
    """Simulates usual weeks, with each day's level held at the usual one."""

    def __init__(self, estimate: Estimate, executor: Executor) -> None:
        assert estimate.clock
        timetable = estimate.timetable or EVERY_DAY
        self.estimate, self.executor = estimate, dataclasses.replace(executor.for_small_jobs, progress=False)
        self.n_steps, self.has_long_bars = timetable.week_stamps.size, not timetable.is_intraday
        self.session_positions = timetable.at_close().positions_ahead(self.n_steps)
        self.seasonal = estimate.clock.profile.at(self.session_positions)

    def simulated(self, factor: Factor, statistic: Callable[[Paths], np.ndarray], effort: float) -> np.ndarray:
        rule = factor.rule._replace(intercept=1.0, fast_weight=0.0, medium_weight=0.0, slow_weight=0.0, leverage=0.0)
        held = dataclasses.replace(factor, rule=rule, snapshots=np.array([USUAL_STATE]))
        job = Job(dataclasses.replace(self.estimate, factor=held), self.n_steps, SEED, "stationary", resample=0)
        n_steps = effort * min(STEPS_PER_RETURN * self.estimate.present.index.n_seen, MOST_STEPS)
        paths = range(max(FEWEST_PATHS, int(n_steps) // self.n_steps))

        def in_cache(batch: Paths) -> np.ndarray:
            return np.concatenate([statistic(part) for part in batches_of(batch, CACHED_VALUES)])

        return self.executor.run(job, paths, AsCurves({"week": Custom(in_cache)}, keep="curves"))["week"].curves


def _without_means(factor: Factor) -> Factor:
    return dataclasses.replace(factor, rule=factor.rule._replace(faster_weight=0.0, fastest_weight=0.0))


def _anchored_gains(factor: Factor, adjusted: np.ndarray, weeks: _Weeks) -> StepGains:
    """The means within the day would magnify any gap between the mean size of the chain's returns and the data's."""
    if not factor.gains.faster:
        return factor.gains
    is_counted = ~weeks.session_positions.is_night

    def mean_size(paths: Paths) -> np.ndarray:
        return np.abs(_without_jumps(factor, paths.returns / weeks.seasonal))[:, is_counted].mean(axis=1)

    sizes = weeks.simulated(_without_means(factor), mean_size, 0.25)
    return factor.gains._replace(feedback_scale=float(np.abs(adjusted).mean() / max(sizes.mean(), 1e-300)))


def _reversal(factor: Factor, adjusted: np.ndarray, weeks: _Weeks) -> float:
    """The variance ratios are those of the adjusted returns within sessions, over four memories of the reversal."""
    horizon, is_counted = round(4 / factor.reversal_gain), ~weeks.session_positions.is_night
    if min(is_counted.sum(), adjusted.size) < 2 * horizon:
        return 0.0

    def variances(series: np.ndarray) -> np.ndarray:
        """Of each row: per step over the horizon, and of single steps."""
        series = _without_jumps(factor, series) - adjusted.mean()
        levels = np.cumsum(series, axis=1)
        sums = levels[:, horizon:] - levels[:, :-horizon]
        return np.column_stack([np.mean(sums**2, axis=1) / horizon, np.mean(series**2, axis=1)])

    by_week = weeks.simulated(
        _without_means(factor), lambda paths: variances((paths.returns / weeks.seasonal)[:, is_counted]), 0.25
    )
    simulated, observed = by_week.mean(axis=0), variances(adjusted[None])[0]
    if not (simulated.all() and observed.all()):
        return 0.0
    # The gap is shrunk by as much as it may be chance: four times its sampling variance for independent returns.
    gap = math.log(observed[0] / observed[1] * simulated[1] / simulated[0])
    noise = 4 * (4 * horizon / (3 * adjusted.size))
    gap *= gap**2 / (gap**2 + noise)
    # A return has only partly been reversed when the horizon ends.
    completed = 1 - (1 - (1 - factor.reversal_gain) ** horizon) / (horizon * factor.reversal_gain)
    return float(np.clip((1 - math.exp(gap / 2)) / completed, -LARGEST_REVERSAL, LARGEST_REVERSAL))


def _feedback_scale(factor: Factor, mean_squares: list[float], weeks: _Weeks) -> float:
    """`mean_squares` are the data's, with jumps and without. A few huge jumps must not switch the feedback off."""
    is_counted, openings = ~weeks.session_positions.is_night, np.flatnonzero(weeks.session_positions.is_new_day)
    to_adjusted = is_counted / (weeks.seasonal * factor.unit)

    def by_day(paths: Paths) -> np.ndarray:
        """Each day's sum of squares, and then each day's return, in the units of the factor; and both without jumps."""
        bodies = _without_jumps(factor, paths.returns / weeks.seasonal) * weeks.seasonal
        terms = [
            term for each in (paths.returns, bodies) for term in ((each * to_adjusted) ** 2, each / factor.daily_unit)
        ]
        return np.hstack([np.add.reduceat(term, openings, axis=1) for term in terms])

    days, counts = np.hsplit(weeks.simulated(factor, by_day, 1), 2), np.add.reduceat(is_counted, openings)
    whole, of_bodies = (
        _largest_feedback(factor, mean_square, own, counts, weeks.has_long_bars)
        for mean_square, own in zip(mean_squares, days, strict=True)
    )
    return max(whole, LEAST_FEEDBACK * of_bodies)


def _largest_feedback(
    factor: Factor, mean_square: float, days: np.ndarray, counts: np.ndarray, has_long_bars: bool
) -> float:
    """The largest with which neither the mean nor the mean square of long paths' volatility exceeds the data's."""
    (squares, moves), rule = np.hsplit(days, 2), factor.rule
    if has_long_bars:  # the factor skips those that do not move
        moved = np.flatnonzero(squares)
        squares, moves = (
            each.flat[moved[moved.size % counts.size :].reshape(-1, counts.size)] for each in (squares, moves)
        )
    volatility_sums = np.sqrt(squares * counts)
    volatility, variance = (sums.sum(axis=1).mean() / counts.sum() for sums in (volatility_sums, squares))
    # What each day at level 1 adds to the levels after it, in all.
    added = sum(rule.weights) * volatility_sums
    added += rule.leverage * (moves - rule.usual_move * volatility_sums) / rule.trend_gain
    feedback = added.sum(axis=1).mean() / counts.sum()
    if not feedback > 0:
        return 1.0
    surprises = (added - added.mean(axis=0)) / (feedback * factor.steps_per_day)
    # The index carries a little of one day's surprise into the next.
    carried = float(np.mean(surprises[:, 1:] * surprises[:, :-1])) if counts.size > 1 else 0.0
    daily_noise = float(np.mean(surprises**2)) + 2 * carried

    def is_too_high(persistence: float) -> bool:
        first_response, squared_responses = _responses(factor, persistence)
        reverted = 1 - persistence * (1 + first_response * carried)
        # The level's mean square is its squared mean over this, and infinite unless this is positive.
        steady_share = 1 - daily_noise * squared_responses
        if volatility * rule.intercept > reverted:
            return True
        return variance * (rule.intercept / reverted) ** 2 > mean_square * steady_share

    first_too_high = bisect.bisect_left(PERSISTENCES, True, key=is_too_high)
    return float(PERSISTENCES[max(first_too_high - 1, 0)] / feedback)


def _responses(factor: Factor, persistence: float) -> tuple[float, float]:
    """How later levels respond to a day whose volatility is a unit higher: the next, and the sum of all squared."""
    kept = 0.5 ** (1 / np.array(HALF_LIVES))
    weights = np.array(factor.rule.weights) * persistence / sum(factor.rule.weights)
    transition = np.diag(kept) + np.outer(1 - kept, weights)
    # The sum over all days of the outer product of the three means' responses, by Lyapunov's equation.
    sums = np.linalg.solve(np.eye(kept.size**2) - np.kron(transition, transition), np.kron(1 - kept, 1 - kept))
    return float(np.sum(weights * (1 - kept))), float(np.sum(np.kron(weights, weights) * sums))

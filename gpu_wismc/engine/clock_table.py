"""A model's clock and its volatility factor as the rows that back ends take, one for each step."""

from __future__ import annotations

import numpy as np

from ..backends.base import ADD, KEEP, SCALE_BITS, SEASONAL_SCALE, STEP_COLUMNS, TABLE, FactorStep
from ..model.estimate import Estimate
from ..model.timetable import SessionPositions

NEVER = 2.0**20
"""Larger than any drawn return, in its quanta."""


class ClockTable:
    """Rows for the `n_head` steps that the calendar lists, and then for the usual week over and over."""

    def __init__(self, rows: np.ndarray, n_head: int = 0, n_week: int = 0) -> None:
        self.rows, self.n_head, self.n_week = rows, n_head, n_week
        self.weeks = self.rows[self.n_head :]
        """Repeated as often as a tile has needed, so that later tiles are views."""

    def stretch(self, step: int, count: int) -> np.ndarray:
        if step + count <= len(self.rows):
            return self.rows[step : step + count]
        if step < self.n_head:
            return np.concatenate(
                [self.rows[step : self.n_head], self.stretch(self.n_head, step + count - self.n_head)]
            )
        weeks = self.weeks
        if len(weeks) < self.n_week + count:
            self.weeks = weeks = np.tile(weeks[: self.n_week], (count // self.n_week + 2, 1))
        return weeks[(step - self.n_head) % self.n_week :][:count]


def clock_rows(estimate: Estimate, session_positions: SessionPositions) -> np.ndarray:
    clock, emission, reopening = estimate.clock, estimate.emission, estimate.rule.reopening
    assert clock and emission
    is_night = session_positions.opens & clock.has_nights
    factors = np.where(
        is_night, 1, clock.profile.within_sessions(session_positions) * (emission.quantum / clock.quantum)
    )
    rows = np.empty((factors.size, 4), np.int32)
    # With a volatility factor its rows do all the scaling, so that a return is rounded only once more.
    rows[:, SEASONAL_SCALE] = 1 << SCALE_BITS if estimate.factor else np.rint(factors * (1 << SCALE_BITS))
    rows[:, TABLE] = is_night * emission.codes.size
    rows.view(np.float32)[:, KEEP] = np.where(session_positions.opens, reopening.keep, 1)
    rows.view(np.float32)[:, ADD] = np.where(session_positions.opens, reopening.add, 0)
    return rows


def factor_rows(estimate: Estimate, session_positions: SessionPositions) -> np.ndarray:
    clock, emission, factor = estimate.clock, estimate.emission, estimate.factor
    assert clock and emission and factor
    is_night, seasonal = session_positions.opens & clock.has_nights, clock.profile.within_sessions(session_positions)
    gains = factor.gains
    faster, fastest = gains.at(is_night)
    # Each path multiplies by the day's feedback scale, which also allows for a resampled kernel.
    per_code = factor.quantum / (factor.unit * gains.mean_size) * (gains.feedback_scale / factor.feedback_scale)
    to_size = per_code / np.where(is_night, clock.profile.night_scale or 1, seasonal)
    usual_size = factor.unit * np.where(
        is_night, (clock.profile.night_scale or 1) / clock.quantum, 1 / emission.quantum
    )
    step = FactorStep(
        reversal=np.where(is_night, 0, factor.reversal),
        keep=np.where(is_night, 0, 1 - factor.reversal_gain),
        gain=np.where(is_night, 0, factor.reversal_gain),
        scale=np.where(is_night, clock.quantum, seasonal * emission.quantum) / factor.quantum,
        to_adjusted=np.where(is_night, 0, factor.quantum / (seasonal * factor.unit)),
        to_move=np.full(seasonal.size, factor.quantum / factor.daily_unit),
        is_counted=~is_night,
        is_new_day=session_positions.is_new_day,
        faster_keep=1 - faster,
        faster_gain=faster * to_size,
        fastest_keep=1 - fastest,
        fastest_gain=fastest * to_size,
        jump_from=np.minimum((factor.jump_from or np.inf) * usual_size, NEVER),
    )
    rows = np.zeros((seasonal.size, STEP_COLUMNS), np.float32)
    rows[:, : len(step)] = np.column_stack(step)
    return rows

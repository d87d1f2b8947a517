"""A model's clock as the rows that back ends take, one for each step."""

from __future__ import annotations

import numpy as np

from ..backends.base import ADD, FACTOR, FACTOR_BITS, KEEP, TABLE
from ..model.estimate import Estimate
from ..model.timetable import Places, Timetable


class Ticks:
    """The steps that the calendar lists, and then the usual week over and over."""

    @classmethod
    def ahead(cls, estimate: Estimate, timetable: Timetable, n_steps: int) -> Ticks:
        n_week, n_head = timetable.week_stamps.size, timetable.n_listed() + 1  # any closure may precede the first
        return cls(estimate, timetable.places_ahead(min(n_steps, n_head + n_week)), n_head, n_week)

    def __init__(self, estimate: Estimate, places: Places, n_head: int = 0, n_week: int = 0) -> None:
        self.rows, self.n_head, self.n_week = _rows(estimate, places), n_head, n_week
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


def _rows(estimate: Estimate, places: Places) -> np.ndarray:
    clock, emission, reopening = estimate.clock, estimate.emission, estimate.rule.reopening
    assert clock and emission
    is_night = places.opens & clock.has_nights
    factors = np.where(is_night, 1, clock.profile.scales[places.slot] * (emission.quantum / clock.quantum))
    rows = np.empty((factors.size, 4), np.int32)
    rows[:, FACTOR] = np.rint(factors * (1 << FACTOR_BITS))
    rows[:, TABLE] = is_night * emission.codes.size
    rows.view(np.float32)[:, KEEP] = np.where(places.opens, reopening.keep, 1)
    rows.view(np.float32)[:, ADD] = np.where(places.opens, reopening.add, 0)
    return rows

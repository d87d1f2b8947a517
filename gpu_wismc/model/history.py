"""The returns that a model has seen, with their times, so that paths can start from any of those times."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from ..support.clocks import DAY, time_zone
from .timetable import SessionPositions, Stamps, Timetable, as_days

if TYPE_CHECKING:
    import pandas as pd

INSTANT, LOCAL, COUNT, OPENS, SPANS, IS_NEW_DAY = range(6)
"""The rows of `ReturnHistory.runs`. All but the count are those of a run's first return."""


@dataclasses.dataclass(frozen=True, eq=False)
class ReturnHistory:
    returns: np.ndarray
    """float32: (returns,), or (assets, returns)."""
    runs: np.ndarray
    """int64, with a column for each run of returns that follow one another by `step` within a day."""
    step: int
    """0 where the returns are not regular."""
    zone: str | None

    @classmethod
    def of(
        cls, returns: np.ndarray, instants: np.ndarray, positions: SessionPositions | None, step: int, zone: str | None
    ) -> ReturnHistory:
        places = positions or as_days(instants.size)
        is_first = places.opens | places.spans | places.is_new_day
        for times in (instants, places.local):
            is_first |= np.diff(times, prepend=times[0]) != step
        is_first[0] = True
        firsts = np.flatnonzero(is_first)
        flags = (each[firsts] for each in (places.opens, places.spans, places.is_new_day))
        runs = np.array([instants[firsts], places.local[firsts], np.diff(firsts, append=instants.size), *flags])
        return cls(returns.astype(np.float32), runs, step, zone)

    def __len__(self) -> int:
        return self.returns.shape[-1]

    def followed_by(
        self, returns: np.ndarray, instants: np.ndarray, positions: SessionPositions | None
    ) -> ReturnHistory:
        later = ReturnHistory.of(returns, instants, positions, self.step, self.zone)
        joined = np.concatenate([self.returns, later.returns], axis=-1)
        return ReturnHistory(joined, np.hstack([self.runs, later.runs]), self.step, self.zone)

    @property
    def _firsts(self) -> np.ndarray:
        return np.cumsum(self.runs[COUNT]) - self.runs[COUNT]

    def _stamps(self, row: int) -> np.ndarray:
        return np.repeat(self.runs[row] - self.step * self._firsts, self.runs[COUNT]) + self.step * np.arange(len(self))

    @property
    def times(self) -> pd.DatetimeIndex:
        import pandas as pd

        times = pd.DatetimeIndex(self._stamps(INSTANT).view("datetime64[ns]"), name="time")
        return times if self.zone is None else times.tz_localize("UTC").tz_convert(time_zone(self.zone))

    def positions(self, timetable: Timetable) -> SessionPositions:
        local, flags = self._stamps(LOCAL), np.zeros((3, len(self)), bool)
        flags[:, self._firsts] = self.runs[OPENS:]
        day, since_opening = np.divmod(local - timetable.day_start, DAY)
        return SessionPositions(local, day, since_opening // timetable.step, *flags)


def first_history(returns: np.ndarray, stamps: Stamps, timetable: Timetable | None) -> ReturnHistory:
    """Of the returns that are fitted."""
    if timetable is None:
        return ReturnHistory.of(returns, stamps.instants, None, 0, stamps.zone)
    return ReturnHistory.of(returns, stamps.instants, timetable.place(stamps), timetable.step, stamps.zone)

"""When the steps of some paths fall, and at what price they start."""

from __future__ import annotations

import dataclasses
import functools
from typing import TYPE_CHECKING

from ..model.timetable import Timetable
from ..notices import warn

if TYPE_CHECKING:
    import pandas as pd

FIRST_PRICE = 100.0


@dataclasses.dataclass(frozen=True, eq=False)
class Timeline:
    n_steps: int
    timetable: Timetable | None = None
    """Its end is where the paths start."""
    first_price: float | tuple[float, ...] = FIRST_PRICE
    """For joint paths, that of each asset."""
    observed: pd.DatetimeIndex | None = None
    """The time stamps of an observed series, which has no timetable."""
    hours: Timetable | None = None
    """For paths without time stamps: the market's hours from its next opening, by which bars are made."""

    def can_stamp(self) -> bool:
        """Whether the timetable gives each step a time. It warns where the stamps are lost or less sure."""
        timetable, n_steps = self.timetable, self.n_steps
        if timetable is None:
            return False
        if not timetable.can_stamp(n_steps):
            warn(
                "no-time-stamps",
                f"These {n_steps:,} steps run past the year 2250, near the last that pandas can hold, so they have no "
                "time stamps; use the step numbers, or shorter paths.",
            )
            return False
        if timetable.calendar and n_steps > timetable.n_listed():
            warn(
                "calendar-ends",
                f"The calendar {timetable.calendar} covers only the first {timetable.n_listed():,} of these "
                f"{n_steps:,} steps. The later ones follow the usual week, with no holidays or half days; use shorter "
                "paths if that matters.",
                is_about_data=False,
            )
        return True

    @functools.cached_property
    def times(self) -> pd.DatetimeIndex | None:
        """Of each step."""
        return self.timetable.times(0, self.n_steps) if self.timetable and self.can_stamp() else self.observed

    def price_index(self) -> pd.Index:
        """For the first price and then each step: the time where it is known, or else the step's number."""
        import pandas as pd

        if self.timetable is None or self.times is None:
            return pd.RangeIndex(self.n_steps + 1, name="step")
        return self.times.insert(0, pd.Timestamp(self.timetable.end_instant, tz=self.times.tz))

"""How far ahead paths run, in steps and in time."""

from __future__ import annotations

import dataclasses
import datetime
import functools
import numbers
import re
from typing import Any

import numpy as np

from ..errors import InputError
from ..gridding.spacing import format_duration, parse_freq
from ..support import checks, limits
from ..support.clocks import DAY, HOUR, MINUTE
from .timetable import Timetable

WANTED = "a number of steps, or a duration such as '30min', '2h', '1d' or '1w'"


@dataclasses.dataclass(frozen=True)
class Horizon:
    """One of: so many steps, so much trading time in nanoseconds, so many trading days, or so many weeks."""

    steps: int = 0
    nanos: int = 0
    days: int = 0
    weeks: int = 0
    name: str = "horizon"
    """Of the argument, for errors."""
    most: int = limits.MAX_HORIZON

    @classmethod
    def parsed(cls, horizon: Any, name: str = "horizon", most: int = limits.MAX_HORIZON) -> Horizon:
        made = functools.partial(cls, name=name, most=most)
        if isinstance(horizon, np.timedelta64):
            horizon = horizon.astype("timedelta64[us]").item()
        if not isinstance(horizon, str | datetime.timedelta):
            if not isinstance(horizon, numbers.Real):
                raise InputError(f"{name} is {horizon!r}; give {WANTED}.")
            return made(steps=checks.whole(name, horizon, 1, most))
        text = horizon.strip().lower() if isinstance(horizon, str) else ""
        if found := re.fullmatch(r"([1-9]\d{0,5}) ?(?:(d|b|days?)|w|weeks?)", text):
            return made(days=int(found[1])) if found[2] else made(weeks=int(found[1]))
        try:
            hours = re.fullmatch(r"([1-9]\d{0,5}) ?(h|hours?)", text)
            nanos = int(hours[1]) * HOUR if hours else parse_freq(horizon)
        except InputError:
            raise InputError(f"{name} is {horizon!r}; give {WANTED}.") from None
        return made(days=nanos // DAY) if nanos % DAY == 0 and not hours else made(nanos=nanos)

    def n_steps(self, table: Timetable | None, freq: str | None = None) -> int:
        """From the end of `table`. A day runs to the same time on the next trading day, or from close to close."""
        if self.steps:
            return self.steps
        step = table.step if table else parse_freq(freq) if freq and self.nanos else None
        if step is None:
            raise InputError(
                f"This model does not know when its market trades; give {self.name} as a number of steps, or fit it "
                "again on returns with times."
            )
        if self.nanos % step:
            raise InputError(
                f"{self.name} must be a whole number of steps of {format_duration(step)}; give a multiple of that."
            )
        count = self.nanos // step if self.nanos or table is None else _steps_in_days(table, self.n_days(table))
        return checks.whole(f"{self.name} in steps", count, 1, self.most)

    def n_days(self, table: Timetable) -> int:
        return self.days + self.weeks * np.unique(table.week_stamps // DAY).size


def _steps_in_days(table: Timetable, n_days: int) -> int:
    week = table.week_stamps
    per_day = np.unique(week // DAY, return_counts=True)[1]
    # Past the calendar's sessions every week is alike, so most of a long horizon need not be stamped.
    n_listed_days = max(0, table.listed_until - table.end) // DAY + 1 if table.listed else 0
    n_weeks = max(0, (n_days - n_listed_days) // per_day.size - 2)
    n_days -= n_weeks * per_day.size
    most = (n_days + 1) * int(per_day.max()) + 1
    stamps = np.append(table.end, table.ahead(0, most))
    days = table.day_of(stamps)
    count = np.cumsum(np.diff(days, prepend=days[0]) > 0)
    is_at_close = days[1] > days[0]
    is_early = (stamps - table.day_start) % DAY <= (table.end - table.day_start) % DAY
    is_within = (count < n_days) | ((count == n_days) & (is_at_close | is_early))
    return n_weeks * week.size + int(np.count_nonzero(is_within)) - 1


@dataclasses.dataclass(frozen=True)
class HorizonSpan:
    """What the steps of a forecast cover."""

    n_steps: int
    step: int | None
    """In nanoseconds, if known."""
    n_nights: int | None

    @classmethod
    def of(cls, n_steps: int, table: Timetable | None, freq: str | None) -> HorizonSpan:
        if table is None:
            return cls(n_steps, parse_freq(freq) if freq and not freq.endswith(("d", "ns")) else None, None)
        return cls(n_steps, table.step, int(table.places_ahead(n_steps).opens.sum()))

    @property
    def duration(self) -> str | None:
        if self.step is None:
            return None
        if self.step == DAY:
            return f"{self.n_steps:,} trading day{'s' * (self.n_steps > 1)}"
        hours, rest = divmod(self.n_steps * self.step, HOUR)
        parts = [f"{hours:,}h"] * (hours > 0) + [format_duration(rest) if rest % MINUTE else f"{rest // MINUTE}min"] * (
            rest > 0
        )
        return f"{' '.join(parts)} of trading"

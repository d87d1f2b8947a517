"""How far ahead paths run, in steps and in time."""

from __future__ import annotations

import contextlib
import dataclasses
import datetime
import functools
import numbers
import re
from typing import Any

import numpy as np

from ..errors import InputError
from ..gridding.spacing import format_duration, parse_freq
from ..notices import warn
from ..support import checks, limits
from ..support.clocks import DAY, HOUR, MINUTE
from ..support.display import counted
from .timetable import Timetable

WANTED = "a number of steps, or a duration such as '30min', '2h', '1d' or '1w'"


@dataclasses.dataclass(frozen=True)
class Horizon:
    """One of: so many steps, so much trading time in nanoseconds, so many trading days, or so many weeks."""

    steps: int = 0
    nanos: int = 0
    days: int = 0
    weeks: int = 0
    may_be_weeks: bool = False
    """A timedelta does not say whether it was meant as seven days or as a week."""
    name: str = "horizon"
    """Of the argument, for errors."""
    most: int = limits.MAX_HORIZON

    @classmethod
    def parsed(cls, horizon: Any, name: str = "horizon", most: int = limits.MAX_HORIZON) -> Horizon:
        made = functools.partial(cls, name=name, most=most)
        if isinstance(horizon, np.timedelta64):
            horizon = (
                str(horizon)
                if np.datetime_data(horizon.dtype)[0] in ("Y", "M", "generic")
                else horizon.astype("timedelta64[us]").item()
            )
        if isinstance(horizon, datetime.timedelta) and horizon > datetime.timedelta(0):
            nanos = 1000 * (horizon // datetime.timedelta(microseconds=1))
            return made(nanos=nanos) if nanos % DAY else made(days=nanos // DAY, may_be_weeks=nanos % (7 * DAY) == 0)
        if isinstance(horizon, numbers.Real):
            return made(steps=checks.whole(name, horizon, 1, most))
        if isinstance(horizon, str) and (found := re.fullmatch(r"([1-9]\d{0,8})? ?([a-zA-Z]+)", horizon.strip())):
            with contextlib.suppress(InputError):
                count, unit = int(found[1] or 1), parse_freq(found[2])
                return (
                    made(weeks=count) if unit > DAY else made(days=count) if unit == DAY else made(nanos=count * unit)
                )
        raise InputError(f"{name} is {horizon!r}; give {WANTED}.")

    def as_argument(self) -> int | str:
        """In a form that can be stored, and given again."""
        if self.nanos:
            return format_duration(self.nanos) if self.nanos % DAY else f"{self.nanos // HOUR}h"
        return self.steps or (f"{self.days}d" if self.days else f"{self.weeks}w")

    def n_steps(self, timetable: Timetable | None, freq: str | None = None) -> int:
        """From the end of `timetable`. A day runs to the same time on the next trading day, or from close to close."""
        if self.steps:
            return self.steps
        step = timetable.step if timetable else parse_freq(freq) if freq and self.nanos else None
        if step is None and freq and parse_freq(freq) >= DAY:
            raise InputError(
                f"The bars are more than a day apart, as weekly or monthly ones are; give {self.name} as a number of "
                "bars."
            )
        if step is None:
            raise InputError(
                f"This model does not know when its market trades; give {self.name} as a number of steps, or fit it "
                "again on returns with times."
            )
        if self.nanos % step:
            raise InputError(
                f"{self.name} must be a whole number of steps of {format_duration(step)}; give a multiple of that."
            )
        is_whole_days = self.nanos and not self.nanos % DAY
        if (
            is_whole_days
            and timetable
            and timetable.is_intraday
            and timetable.steps_per_day * timetable.step < DAY - HOUR
        ):
            _warn_of_other_reading(
                f"{self.name} of {self.nanos // HOUR} hours is taken as that much trading time, {self.nanos // step:,} "
                f"steps, although this market closes at night; if you meant trading days, give '{self.nanos // DAY}d'."
            )
        count = (
            self.nanos // step if self.nanos or timetable is None else _steps_in_days(timetable, self.n_days(timetable))
        )
        return checks.whole(f"{self.name} in steps", count, 1, self.most)

    def n_days(self, timetable: Timetable) -> int:
        days_a_week = np.unique(timetable.week_stamps // DAY).size
        if self.may_be_weeks and days_a_week < 7:
            _warn_of_other_reading(
                f"{self.name} is taken as {self.days} trading days, although this market trades {days_a_week} days a "
                f"week; if you meant weeks, give '{self.days // 7}w'."
            )
        return self.days + self.weeks * days_a_week


def _warn_of_other_reading(text: str) -> None:
    warn("ambiguous-horizon", text)


def _steps_in_days(timetable: Timetable, n_days: int) -> int:
    week = timetable.week_stamps
    per_day = np.unique(week // DAY, return_counts=True)[1]
    # Past the calendar's sessions every week is alike, so most of a long horizon need not be stamped.
    n_listed_days = max(0, timetable.listed_until - timetable.end) // DAY + 1 if timetable.listed else 0
    n_weeks = max(0, (n_days - n_listed_days) // per_day.size - 2)
    n_days -= n_weeks * per_day.size
    most = (n_days + 1) * int(per_day.max()) + 1
    stamps = np.append(timetable.end, timetable.ahead(0, most))
    days = timetable.day_of(stamps)
    count = np.cumsum(np.diff(days, prepend=days[0]) > 0)
    is_at_close = days[1] > days[0]
    is_early = (stamps - timetable.day_start) % DAY <= (timetable.end - timetable.day_start) % DAY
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
    def of(cls, n_steps: int, timetable: Timetable | None, freq: str | None) -> HorizonSpan:
        if timetable is None:
            return cls(n_steps, parse_freq(freq) if freq and not freq.endswith(("d", "ns")) else None, None)
        return cls(n_steps, timetable.step, int(timetable.positions_ahead(n_steps).opens.sum()))

    @property
    def duration(self) -> str | None:
        if self.step is None:
            return None
        if self.step == DAY:
            return counted(self.n_steps, "trading day")
        hours, rest = divmod(self.n_steps * self.step, HOUR)
        parts = [f"{hours:,}h"] if hours else []
        if rest:
            parts.append(format_duration(rest) if rest % MINUTE else f"{rest // MINUTE}min")
        return f"{' '.join(parts)} of trading"

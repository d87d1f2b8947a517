"""An exchange's sessions, from the optional package exchange_calendars."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np

from ..errors import InputError, brief
from ..support.clocks import DAY, WEEK

YEAR = 366 * DAY


@dataclasses.dataclass(frozen=True)
class ExchangeDays:
    """Each session, in nanoseconds on the exchange's wall clock. A day without a break has one of no length."""

    zone: Any
    dates: np.ndarray
    opens: np.ndarray
    break_starts: np.ndarray
    break_ends: np.ndarray
    closes: np.ndarray
    known_until: int
    """The calendar's end. Any later sessions are guesses, which repeat its usual week."""

    @property
    def columns(self) -> tuple[np.ndarray, ...]:
        return self.dates, self.opens, self.break_starts, self.break_ends, self.closes

    def at(self, rows: np.ndarray, shifts: np.ndarray | int = 0) -> ExchangeDays:
        dates, opens, break_starts, break_ends, closes = (column[rows] + shifts for column in self.columns)
        return ExchangeDays(self.zone, dates, opens, break_starts, break_ends, closes, self.known_until)

    def extended(self, last: int) -> ExchangeDays:
        """With a full session on each of its usual weekdays, from the calendar's end to this time."""
        recent = np.arange(self.dates.size)[-60:]
        lengths = (self.closes - self.opens)[recent]
        usual = recent[lengths == np.sort(lengths)[lengths.size // 2]][-1]
        later = np.arange(self.known_until // DAY + 1, last // DAY + 2) * DAY
        later = later[np.isin(later % WEEK, self.dates[recent] % WEEK)]
        rows = np.append(np.arange(self.dates.size), np.full(later.size, usual))
        return self.at(rows, np.append(np.zeros_like(self.dates), later - self.dates[usual]))

    def wall(self, instant: int) -> int:
        import pandas as pd

        return int(pd.Timestamp(instant, tz="UTC").tz_convert(self.zone).tz_localize(None).value)

    def session_opens(self, wall: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which times fall in a session, whose end is excluded; and when it opened, or reopened after its break."""
        starts = np.column_stack([self.opens, self.break_ends]).ravel()
        stops = np.column_stack([self.break_starts, self.closes]).ravel()
        starts, stops = starts[starts < stops], stops[starts < stops]
        which = np.maximum(np.searchsorted(starts, wall, "right") - 1, 0)
        return (wall >= starts[which]) & (wall < stops[which]), starts[which]

    def n_between(self, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        """The whole sessions that are known to lie between two times."""
        later = np.minimum(later, self.known_until)
        return np.maximum(
            np.searchsorted(self.closes, later, "right") - np.searchsorted(self.opens, earlier, "right"), 0
        )


def exchange_days(name: Any, first: int, last: int) -> ExchangeDays:
    """At least the sessions from `first` to `last`."""
    whole = _years(str(name), first // YEAR - 1, last // YEAR + 2).extended(last + WEEK)
    inside = (whole.dates >= first - WEEK) & (whole.dates <= last + WEEK)
    if not inside.any():
        raise InputError(f"The calendar {name} has no sessions at the data's dates; check its name, or leave it out.")
    return whole.at(inside)


@functools.lru_cache(maxsize=8)
def _years(name: str, first: int, last: int) -> ExchangeDays:
    import pandas as pd

    try:
        import exchange_calendars
    except ImportError:
        raise InputError("A calendar needs another package; install it with: pip install exchange_calendars") from None
    try:
        names = {each.casefold(): each for each in exchange_calendars.get_calendar_names()}
        kind = type(exchange_calendars.get_calendar(names.get(name.casefold(), name)))
        start, end = pd.Timestamp(first * YEAR), pd.Timestamp(last * YEAR)
        end = min(end, kind.bound_max() or end)
        start = min(start, end - pd.Timedelta(YEAR))
        calendar = kind(start=max(start, kind.bound_min() or start), end=end)
    except exchange_calendars.errors.InvalidCalendarName:
        raise InputError(
            f"calendar is {name!r}; give an exchange's code from exchange_calendars, such as XNYS, XLON, XETR or XHKG."
        ) from None
    except (ValueError, exchange_calendars.errors.CalendarError) as error:
        raise InputError(f"The calendar {name} does not cover these dates ({brief(error)}); leave it out.") from None
    schedule = calendar.schedule

    def wall(column: str) -> np.ndarray:
        times = pd.DatetimeIndex(schedule[column].fillna(schedule["close"]))
        return times.tz_convert(calendar.tz).tz_localize(None).as_unit("ns").asi8

    dates = schedule.index.as_unit("ns").asi8
    opens, break_starts, break_ends, closes = map(wall, ("open", "break_start", "break_end", "close"))
    return ExchangeDays(calendar.tz, dates, opens, break_starts, break_ends, closes, end.as_unit("ns").value + DAY - 1)

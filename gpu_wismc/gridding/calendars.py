"""An exchange's sessions, from the optional package exchange_calendars."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np

from ..errors import InputError, brief
from ..support.clocks import DAY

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
        """The whole sessions between two times."""
        return np.maximum(
            np.searchsorted(self.closes, later, "right") - np.searchsorted(self.opens, earlier, "right"), 0
        )


def exchange_days(name: Any, first: int, last: int) -> ExchangeDays:
    """At least the sessions from `first` to `last`, as far as the calendar knows them."""
    whole = _years(str(name).upper(), first // YEAR - 1, last // YEAR + 2)
    inside = (whole.dates >= first - 7 * DAY) & (whole.dates <= last + 7 * DAY)
    if not inside.any():
        raise InputError(f"The calendar {name} has no sessions at the data's dates; check its name, or leave it out.")
    return ExchangeDays(whole.zone, *(getattr(whole, field.name)[inside] for field in dataclasses.fields(whole)[1:]))


@functools.lru_cache(maxsize=8)
def _years(name: str, first: int, last: int) -> ExchangeDays:
    import pandas as pd

    try:
        import exchange_calendars
    except ImportError:
        raise InputError("A calendar needs another package; install it with: pip install exchange_calendars") from None
    try:
        kind = type(exchange_calendars.get_calendar(name))
        start, end = pd.Timestamp(first * YEAR), pd.Timestamp(last * YEAR)
        calendar = kind(start=max(start, kind.bound_min() or start), end=min(end, kind.bound_max() or end))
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
    return ExchangeDays(calendar.tz, dates, *map(wall, ("open", "break_start", "break_end", "close")))

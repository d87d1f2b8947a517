"""When a market trades: where returns fall in its day, and when the steps after the data will come.

*Local* time is the wall clock less a *shift* of an hour either way, which undoes daylight saving where the times are
in another zone than the exchange's. A *trading day* runs for 24 hours from the usual opening, and is cut into *slots*
of one step. Times are in nanoseconds.
"""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import msgspec
import numpy as np
from msgspec.structs import replace

from ..gridding.sessions import ALWAYS_CLOSED
from ..support.clocks import DAY, HOUR, MINUTE, MONDAY, WEEK, time_zone
from .stamps import Stamps

if TYPE_CHECKING:
    import pandas as pd

Sessions = list[tuple[int, int]]
"""The first stamp and the number of steps of each unbroken run."""

SHORTEST_HALT = 30 * MINUTE
"""Shorter ones do not show when the day begins."""
PUNCTUAL = 5 * MINUTE
LAST_STAMP = 9 * 10**18
"""Near the year 2255, after which nanoseconds would overflow."""


@dataclasses.dataclass(frozen=True)
class Places:
    """Where each of some returns falls."""

    local: np.ndarray
    day: np.ndarray
    slot: np.ndarray
    opens: np.ndarray
    """Whether it is the first after a night: four hours or more without trading."""
    spans: np.ndarray
    """Whether it is the move across a closure, be that a night or a break."""
    is_new_day: np.ndarray
    """Whether it is the first of its trading day."""

    def __getitem__(self, steps: slice | np.ndarray) -> Places:
        return Places(*(column[steps] for column in vars(self).values()))

    @property
    def is_night(self) -> np.ndarray:
        return self.opens & self.spans

    def within_sessions(self) -> Places:
        """Without the returns that span a closure. The one after each then opens its session, or its day."""
        opens, is_new_day = (
            flags | np.append(False, (flags & self.spans)[:-1]) for flags in (self.opens, self.is_new_day)
        )
        return dataclasses.replace(self, opens=opens, is_new_day=is_new_day)[~self.spans]


class Timetable(msgspec.Struct, frozen=True):
    step: int
    day_start: int
    first_session: int | None
    """From the opening to the first session's last stamp. None for a market that never closes."""
    has_nights: bool
    zone: str | None
    week: Sessions = []
    """The usual stamps, from the start of Monday's trading day."""
    end: int = 0
    """The local time of the last return."""
    end_instant: int = 0
    shift: int = 0
    calendar: str | None = None
    listed: Sessions = []
    """The calendar's sessions, which stand in for the usual week up to `listed_until`."""
    listed_until: int = 0

    @property
    def is_intraday(self) -> bool:
        return self.step < DAY

    @property
    def n_slots(self) -> int:
        return -(-DAY // self.step)

    @property
    def week_stamps(self) -> np.ndarray:
        return stamps_of(self.week, self.step)

    def day_of(self, local: np.ndarray) -> np.ndarray:
        return (local - self.day_start) // DAY

    def place(self, stamps: Stamps, follows: bool = False) -> Places:
        """`follows` says that they come next after the data. Otherwise nothing is known of the time before them."""
        idle = stamps.idle(self.step, self.end_instant if follows else None)
        if not self.is_intraday:
            days = (stamps.wall - self.day_start + DAY // 2) // DAY
            return self.usual_places(days * DAY + self.day_start, idle)
        if not follows and self.first_session is not None and self._starts_at_opening(stamps):
            idle[0] = ALWAYS_CLOSED
        spans = stamps.spanning(idle > 0, self.step, self.has_nights)
        local = stamps.wall - self._shifts(stamps.wall, idle, spans, follows)
        return dataclasses.replace(self.usual_places(local, idle), spans=spans)

    def usual_places(self, local: np.ndarray, idle: np.ndarray) -> Places:
        day, since_opening = np.divmod(local - self.day_start, DAY)
        opens, spans = (idle >= ALWAYS_CLOSED) & self.is_intraday, (idle > 0) & self.has_nights
        return Places(local, day, since_opening // self.step, opens, spans, since_opening < idle + self.step)

    def _starts_at_opening(self, stamps: Stamps) -> bool:
        usual = self.week_stamps
        openings = usual[np.diff(usual, prepend=usual[-1] - WEEK) - self.step >= ALWAYS_CLOSED] if usual.size else usual
        since_monday = int(stamps.wall[0]) - self.day_start - MONDAY
        return any(np.any((since_monday - shift - openings) % WEEK == 0) for shift in (0, HOUR, -HOUR))

    def _shifts(self, wall: np.ndarray, idle: np.ndarray, spans: np.ndarray, follows: bool) -> np.ndarray | int:
        """The shift changes with a session that both opens and closes an hour off, or that is not over yet."""
        if self.first_session is None:
            return 0
        firsts = np.union1d(0, np.flatnonzero(idle >= SHORTEST_HALT))
        lasts = np.append(firsts[1:], wall.size) - 1
        late_opening = _around_zero(wall[firsts] - self.step * ~spans[firsts] - self.day_start)
        late_close = _around_zero(wall[lasts] - self.day_start - self.first_session)
        shift, shifts = self.shift, []
        for first, last, opening, close in zip(
            *(a.tolist() for a in (firsts, lasts, late_opening, late_close)), strict=True
        ):
            is_last = last == wall.size - 1  # so it may not be over
            for other in (0, HOUR, -HOUR):
                opens_so, closes_so = abs(opening - other) <= PUNCTUAL, abs(close - other) <= PUNCTUAL
                if idle[first] >= SHORTEST_HALT:
                    agrees = opens_so and (closes_so or (is_last and abs(close - shift) > PUNCTUAL))
                else:  # the series starts within this session
                    agrees = closes_so and not is_last and not follows
                shift = other if agrees else shift
            shifts.append(shift)
        return np.repeat(shifts, lasts + 1 - firsts) if any(shifts) else 0

    def ended(self, stamps: Stamps, places: Places) -> Timetable:
        """With the data ending where these do."""
        end = int(places.local[-1])
        return replace(self, end=end, end_instant=int(stamps.instants[-1]), shift=int(stamps.wall[-1]) - end)

    def ending_at(self, local: int) -> Timetable:
        return replace(self, end=local)

    def advanced(self, n_steps: int) -> Timetable:
        """With the data ending so many steps later."""
        if not n_steps:
            return self
        return replace(
            self, end=int(self.ahead(n_steps - 1, 1)[0]), end_instant=int(self.times(n_steps - 1, 1).asi8[0])
        )

    def at_close(self) -> Timetable:
        """With the data ending at the end of their last trading day."""
        days = self.day_of(np.append(self.end, self.ahead(0, self.n_slots)))
        return self.advanced(int(np.count_nonzero(days[1:] == days[0])))

    def n_listed(self) -> int:
        """How many of the coming steps are the calendar's."""
        return sum(n - min(n, max(0, (self.end - first) // self.step + 1)) for first, n in self.listed)

    def ahead(self, first: int, count: int) -> np.ndarray:
        """The local stamps of some of the coming steps, counted from 0."""
        listed = self._listed_stamps(first + count)[first:] if first < self.n_listed() else np.empty(0, np.int64)
        week, origin = self.week_stamps, MONDAY + self.day_start
        n_weeks, into_week = divmod(max(self.end, self.listed_until if self.listed else self.end) - origin, WEEK)
        start = n_weeks * week.size + int(np.searchsorted(week, into_week, "right")) + max(0, first - self.n_listed())
        weeks, places = np.divmod(start + np.arange(count - listed.size), week.size)
        return np.concatenate([listed, origin + weeks * WEEK + week[places]])

    def _listed_stamps(self, count: int) -> np.ndarray:
        coming = [(first, n) for first, n in self.listed if first + (n - 1) * self.step > self.end]
        needed = int(np.searchsorted(np.cumsum([n for _, n in coming[1:]]), count)) + 2
        stamps = stamps_of(coming[:needed], self.step)
        return stamps[stamps > self.end][:count]

    def places_ahead(self, count: int) -> Places:
        local = self.ahead(0, count)
        return self.usual_places(local, np.diff(local, prepend=self.end) - self.step)

    def can_stamp(self, n_steps: int) -> bool:
        return max(self.end, self.listed_until) + (n_steps // self.week_stamps.size + 2) * WEEK < LAST_STAMP

    def times(self, first: int, count: int) -> pd.DatetimeIndex:
        """The same stamps, as the data's are written."""
        import pandas as pd

        wall = self.ahead(first, count) + self.shift
        if self.zone is None:
            return pd.DatetimeIndex(wall.view("datetime64[ns]"), name="time")
        # Only the start of each run is read off the wall clock, which may change within it.
        starts = np.flatnonzero((np.diff(wall, prepend=wall[0]) != self.step) | (not self.is_intraday))
        zone = time_zone(self.zone)
        opened = pd.DatetimeIndex(wall[starts].view("datetime64[ns]"))
        offsets = opened.tz_localize(zone, np.zeros(starts.size, bool), "shift_forward").asi8 - wall[starts]
        if self.is_intraday and wall[0] - self.shift == self.end + (first + 1) * self.step:
            offsets[0] = self.end_instant - self.end - self.shift
        instants = wall + np.repeat(offsets, np.diff(starts, append=wall.size))
        return pd.DatetimeIndex(instants.view("datetime64[ns]"), name="time").tz_localize("UTC").tz_convert(zone)


def stamps_of(sessions: Sessions, step: int) -> np.ndarray:
    return np.concatenate([np.empty(0, np.int64), *(first + step * np.arange(n) for first, n in sessions)])


def sessions_of(stamps: np.ndarray, step: int) -> Sessions:
    firsts = np.flatnonzero(np.diff(stamps, prepend=stamps[:1]) != step)
    return list(zip(stamps[firsts].tolist(), np.diff(firsts, append=stamps.size).tolist(), strict=True))


def _around_zero(times: np.ndarray) -> np.ndarray:
    return (times + DAY // 2) % DAY - DAY // 2

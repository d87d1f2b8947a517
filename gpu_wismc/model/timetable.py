"""When a market trades: its hours as learnt from the data, where each return falls, and when the next steps will come.

*Local* time is the wall clock less a *shift* of an hour either way, which undoes daylight saving where the times are
in another zone than the exchange's. A *trading day* runs for 24 hours from the usual opening, and is cut into *slots*
of one step. Times are in nanoseconds.
"""

from __future__ import annotations

import contextlib
import dataclasses
import datetime
import itertools
from typing import TYPE_CHECKING, Any

import msgspec
import numpy as np
from msgspec.structs import replace

from ..errors import InputError
from ..gridding.calendars import exchange_days
from ..gridding.sessions import ALWAYS_CLOSED
from ..gridding.spacing import parse_freq
from ..support.clocks import DAY, HOUR, MINUTE, MONDAY, SECOND, WEEK, time_zone
from ..support.series_info import GridReport, SeriesInfo

if TYPE_CHECKING:
    import pandas as pd

NIGHT_SIZE = 2.2
"""A session's first return is a night if it is usually this many times the size of the second."""


@dataclasses.dataclass(frozen=True)
class Stamps:
    """Times in nanoseconds, strictly increasing."""

    instants: np.ndarray
    wall: np.ndarray
    zone: str | None
    grid: GridReport | None
    """What `to_returns` said of them, if they came from it."""

    @classmethod
    def of(cls, returns: Any, zone: str | None = None) -> Stamps | None:
        """On the wall clock of `zone`, or else their own. None unless each has a time, later than the one before."""
        times = getattr(returns, "index", None)
        if not hasattr(times, "tz") or times is None or not len(times) or times.hasnans:
            return None
        try:
            times = times.as_unit("ns")
        except ValueError:  # beyond the years 1677 to 2262
            return None
        if (np.diff(times.asi8) <= 0).any():
            return None
        if times.tz is None:
            return cls(times.asi8, times.asi8, None, SeriesInfo.of(returns).grid)
        zone = zone or _zone_name(times)
        return cls(
            times.asi8, times.tz_convert(time_zone(zone)).tz_localize(None).asi8, zone, SeriesInfo.of(returns).grid
        )

    def step(self) -> int | None:
        """The spacing, from a second to a day. None if there is no such one."""
        gaps = np.diff(self.instants)
        if not gaps.size:
            return None
        if np.quantile(gaps[:: gaps.size // 5000 + 1], 0.1) >= 20 * HOUR and not (self.grid and self.grid.sessions > 1):
            return DAY if np.median(gaps) < 1.5 * DAY else None
        sizes, counts = np.unique(gaps[:: (gaps.size // 20_000) | 1], return_counts=True)
        commonest = np.flatnonzero(counts >= counts.max() / 3)[0]
        step = int(sizes[commonest])
        if self.grid and self.grid.freq.endswith(("s", "min", "h")) and not self.grid.freq.endswith(("ms", "ns")):
            stated = parse_freq(self.grid.freq)
            step = stated if gaps.min() >= stated and step >= 20 * HOUR else step  # one return to a session
        return step if SECOND <= step < DAY and (self.grid or counts[commonest] > 0.3 * counts.sum()) else None

    def idle(self, step: int, previous: int | None) -> np.ndarray:
        """The time without returns before each. Before the first it is 0, unless the `previous` instant is known."""
        first = self.instants[0] - step if previous is None else previous
        return np.diff(self.instants, prepend=first) - step

    def have_nights(self, values: np.ndarray, step: int) -> bool:
        """As `to_returns` stated; or, for returns that were made elsewhere, as their sizes show."""
        if self.grid:
            return bool(self.grid.nights)
        opens = np.flatnonzero(self.idle(step, None)[:-1] >= ALWAYS_CLOSED)
        return opens.size >= 3 and bool(np.abs(values[opens]).mean() > NIGHT_SIZE * np.abs(values[opens + 1]).mean())

    def spanning(self, follows_closure: np.ndarray, step: int, usually: bool) -> np.ndarray:
        """Which of the returns that follow a closure also span it. Without a grid, all do or none does."""
        spans = follows_closure & (bool(self.grid.nights) if self.grid else usually)
        if self.grid and spans.any():
            fresh_starts = filter(None, [self.grid.first_price_time, *self.grid.nights_left_out])
            spans &= ~np.isin(self.instants, [_instant(stamp) + step for stamp in fresh_starts])
        return spans


def _instant(stamp: str) -> int:
    import pandas as pd

    return int(pd.Timestamp(stamp).as_unit("ns").value)


def _zone_name(times: pd.DatetimeIndex) -> str:
    """A name that can be stored: the zone's own, or else the last offset."""
    with contextlib.suppress(InputError):
        time_zone(str(times.tz))
        return str(times.tz)
    return str(datetime.timezone(times[-1].utcoffset()))


Sessions = list[tuple[int, int]]
"""The first stamp and the number of steps of each unbroken run."""

SHORTEST_HALT = 30 * MINUTE
"""Shorter ones do not show when the day begins."""
PUNCTUAL = 5 * MINUTE
LAST_STAMP = 9 * 10**18
"""Near the year 2255, after which nanoseconds would overflow."""


@dataclasses.dataclass(frozen=True)
class SessionPositions:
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

    def __getitem__(self, steps: slice | np.ndarray) -> SessionPositions:
        return SessionPositions(*(column[steps] for column in vars(self).values()))

    @property
    def is_night(self) -> np.ndarray:
        return self.opens & self.spans

    def within_sessions(self) -> SessionPositions:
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

    @property
    def steps_per_day(self) -> int:
        """On the longest day of the usual week."""
        return int(np.bincount(self.week_stamps // DAY).max())

    @property
    def days_to_date(self) -> int:
        """1 where a trading day opens on the evening before its date, as for futures."""
        return (self.day_start + min(self.first_session or 0, DAY) // 2) // DAY

    def usual_week(self) -> Timetable:
        """Without the calendar or the zone, and ending just before some Monday."""
        end = MONDAY + self.day_start + int(self.week_stamps[-1])
        return replace(self, zone=None, end=end, end_instant=end, shift=0, calendar=None, listed=[], listed_until=0)

    def day_of(self, local: np.ndarray) -> np.ndarray:
        return (local - self.day_start) // DAY

    def place(self, stamps: Stamps, follows: bool = False) -> SessionPositions:
        """`follows` says that they come next after the data. Otherwise nothing is known of the time before them."""
        idle = stamps.idle(self.step, self.end_instant if follows else None)
        if not self.is_intraday:
            days = (stamps.wall - self.day_start + DAY // 2) // DAY
            return self.usual_positions(days * DAY + self.day_start, idle)
        if not follows and self.first_session is not None and self._starts_at_opening(stamps):
            idle[0] = ALWAYS_CLOSED
        spans = stamps.spanning(idle > 0, self.step, self.has_nights)
        local = stamps.wall - self._shifts(stamps.wall, idle, spans, follows)
        return dataclasses.replace(self.usual_positions(local, idle), spans=spans)

    def usual_positions(self, local: np.ndarray, idle: np.ndarray) -> SessionPositions:
        day, since_opening = np.divmod(local - self.day_start, DAY)
        opens, spans = (idle >= ALWAYS_CLOSED) & self.is_intraday, (idle > 0) & self.has_nights
        return SessionPositions(local, day, since_opening // self.step, opens, spans, since_opening < idle + self.step)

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

    def ended(self, stamps: Stamps, session_positions: SessionPositions) -> Timetable:
        """With the data ending where these do."""
        end = int(session_positions.local[-1])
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
        weeks, session_positions = np.divmod(start + np.arange(count - listed.size), week.size)
        return np.concatenate([listed, origin + weeks * WEEK + week[session_positions]])

    def _listed_stamps(self, count: int) -> np.ndarray:
        coming = [(first, n) for first, n in self.listed if first + (n - 1) * self.step > self.end]
        needed = int(np.searchsorted(np.cumsum([n for _, n in coming[1:]]), count)) + 2
        stamps = stamps_of(coming[:needed], self.step)
        return stamps[stamps > self.end][:count]

    def positions_ahead(self, count: int) -> SessionPositions:
        local = self.ahead(0, count)
        return self.usual_positions(local, np.diff(local, prepend=self.end) - self.step)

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


RECENT_WEEKS = 26
"""Exchanges change their hours, so only these count."""
DAYS_OF_NEW_HOURS = 5
ENOUGH_WEEKS = 3
"""To tell a closed weekday from a holiday, and a short one from a half day."""
LISTED_DAYS, MOST_LISTED_STEPS = 3 * 366, 1 << 22


def learn_timetable(stamps: Stamps, values: np.ndarray) -> Timetable | None:
    """None unless the returns are regular, with a step from a second to a day."""
    step = stamps.step()
    if step is None:
        return None
    if step == DAY:
        timetable = Timetable(step, int(stamps.wall[-1] % DAY), None, has_nights=False, zone=stamps.zone)
    else:
        has_nights = stamps.have_nights(values, step)
        timetable = Timetable(step, *_opening(stamps, step, has_nights), has_nights=has_nights, zone=stamps.zone)
    session_positions = timetable.place(stamps)
    return replace(
        timetable.ended(stamps, session_positions), week=sessions_of(_usual_week(timetable, session_positions), step)
    )


def _opening(stamps: Stamps, step: int, has_nights: bool) -> tuple[int, int | None]:
    """The time of day that ends the most idle time, and how long the session from it usually lasts."""
    idle = stamps.idle(step, None)
    firsts = np.flatnonzero(idle >= SHORTEST_HALT)
    if not firsts.size:
        is_one_day = stamps.wall[-1] - stamps.wall[0] < DAY - step
        return int((stamps.wall[0] - step) % DAY if is_one_day else stamps.wall[0] % DAY % step), None
    openings = stamps.wall[firsts] - step * ~stamps.spanning(idle > 0, step, has_nights)[firsts]
    times, which = np.unique(openings % DAY, return_inverse=True)
    main = np.bincount(which, np.minimum(idle[firsts], DAY)).argmax()
    closes = stamps.wall[np.append(firsts[1:], idle.size) - 1]
    lengths, counts = np.unique((closes - openings)[which == main], return_counts=True)
    return int(times[main]), int(lengths[counts == counts.max()][-1])


def _usual_week(timetable: Timetable, session_positions: SessionPositions) -> np.ndarray:
    """The stamps that most days of each weekday have, from the start of Monday's trading day."""
    weeks = np.unique(_week_of(np.unique(session_positions.day)))[-RECENT_WEEKS:]
    session_positions = _since_hours_changed(session_positions[_week_of(session_positions.day) >= weeks[0]])
    weeks = weeks[weeks >= _week_of(session_positions.day[0])]
    day, slot = session_positions.day, session_positions.slot
    since_opening = np.zeros(timetable.n_slots, np.int64)
    since_opening[slot] = (session_positions.local - timetable.day_start) % DAY
    days, row = np.unique(day, return_inverse=True)
    traded = np.zeros((days.size, timetable.n_slots), bool)
    traded[row, slot] = True
    is_whole = (days > days[0]) & (days < days[-1])  # the data may start and end within a day
    typical = _mostly(traded[is_whole]) if is_whole.any() else traded.any(axis=0)
    spanned = np.arange(days[0], days[-1] + 1)
    spanned = spanned[np.isin(_week_of(spanned), weeks)]

    stamps = []
    for weekday in range(7):
        own = _weekday_of(days) == weekday
        n_spanned = np.count_nonzero(_weekday_of(spanned) == weekday)
        is_workday = (weekday + timetable.days_to_date) % 7 < 5
        if 3 * own.sum() > n_spanned or (is_workday and n_spanned < ENOUGH_WEEKS):
            slots = _mostly(traded[own & is_whole]) if (own & is_whole).sum() >= ENOUGH_WEEKS else typical
            stamps.append(weekday * DAY + since_opening[slots])
    return np.concatenate(stamps) if stamps else np.unique(_weekday_of(day) * DAY + since_opening[slot])


def _since_hours_changed(session_positions: SessionPositions) -> SessionPositions:
    """All, unless the last days agree on hours other than the commonest. The last day may be unfinished."""
    firsts = np.flatnonzero(session_positions.opens)
    hours = list(
        zip(
            (session_positions.local[firsts[:-1]] % DAY).tolist(),
            (session_positions.local[firsts[1:] - 1] % DAY).tolist(),
            strict=True,
        )
    )
    n_alike = len(list(itertools.takewhile(lambda day: day == hours[-1], reversed(hours))))
    if n_alike < DAYS_OF_NEW_HOURS or 2 * hours.count(hours[-1]) > len(hours):
        return session_positions
    return session_positions[firsts[len(hours) - n_alike] :]


def _mostly(traded: np.ndarray) -> np.ndarray:
    counts = traded.sum(axis=0)
    return 2 * counts >= counts.max()


def _week_of(days: np.ndarray) -> np.ndarray:
    return (days - MONDAY // DAY) // 7


def _weekday_of(days: np.ndarray) -> np.ndarray:
    return (days - MONDAY // DAY) % 7


def with_calendar(timetable: Timetable, name: str) -> Timetable:
    """The usual steps of each of the exchange's coming sessions, fitted to that day's hours.

    They are stored, so that a model's paths do not change with the calendar's release.
    """
    week = timetable.week_stamps
    n_days = min(LISTED_DAYS, 7 * MOST_LISTED_STEPS // week.size)
    today = (timetable.end - timetable.day_start) // DAY
    exchange = exchange_days(name, (today - 7 * RECENT_WEEKS) * DAY, (today + n_days) * DAY)
    # From the exchange's wall clock to local time. Naive times are taken to be the exchange's.
    offset = timetable.end - exchange.wall(timetable.end_instant) if timetable.zone and timetable.is_intraday else 0
    opens, closes = exchange.opens + offset, exchange.closes + offset
    days = timetable.day_of(opens + (closes - opens) // 2) if timetable.is_intraday else exchange.dates // DAY
    # The usual steps were learnt while the calendar had these hours.
    is_past = days <= max(today, days[0])
    usual_open, usual_close = (int(np.median((times - days * DAY)[is_past])) for times in (opens, closes))
    is_coming = (days >= today) & (exchange.dates <= exchange.known_until)
    days, opens, closes = days[is_coming], opens[is_coming], closes[is_coming]
    by_weekday = [week[week // DAY == weekday] % DAY for weekday in range(7)]
    listed = []
    for day, opening, close in zip(days.tolist(), opens.tolist(), closes.tolist(), strict=True):
        own = by_weekday[int(_weekday_of(day))]
        stamps = day * DAY + timetable.day_start + (own if own.size else max(by_weekday, key=len))
        if timetable.is_intraday:
            stamps = _within_hours(timetable, stamps, opening, close, day * DAY + usual_open, day * DAY + usual_close)
        listed.append(stamps)
    stamps = np.unique(np.concatenate([np.empty(0, np.int64), *listed]))
    if not (stamps > timetable.end).any():  # the calendar has ended
        return replace(timetable, calendar=name, listed=[], listed_until=0)
    until = (int(days[-1]) + 1) * DAY + timetable.day_start - 1
    return replace(
        timetable, calendar=name, listed=sessions_of(stamps[stamps > timetable.end], timetable.step), listed_until=until
    )


def _within_hours(
    timetable: Timetable, stamps: np.ndarray, opening: int, close: int, usual_open: int, usual_close: int
) -> np.ndarray:
    """A day's usual steps, cut or extended to its own hours. A user's shorter session is not extended."""
    step = timetable.step
    delay = step if stamps[-1] == usual_close else 0  # bars that are stamped at their end
    if close < usual_close:
        stamps = stamps[stamps - delay < close]
    elif stamps[-1] + step >= usual_close:
        stamps = np.append(
            stamps, np.arange(stamps[-1] + step, min(close + delay, stamps[-1] + 1 + close - usual_close), step)
        )
    first = opening + delay + (0 if timetable.has_nights else step)
    if opening > usual_open:
        return stamps[stamps >= first]
    if opening < usual_open and stamps.size and stamps[0] - usual_open <= 2 * step:
        return np.append(
            np.arange(stamps[0] - step, max(first, stamps[0] + opening - usual_open) - 1, -step)[::-1], stamps
        )
    return stamps


def renewed(timetable: Timetable) -> Timetable:
    """After an update, list more sessions if the calendar's are running out."""
    if timetable.calendar is None or not timetable.listed:
        return timetable
    is_running_out = (
        timetable.listed_until - timetable.end < (timetable.listed_until - timetable.listed[0][0]) // 2 + WEEK
    )
    return with_calendar(timetable, timetable.calendar) if is_running_out else timetable


EVERY_DAY = Timetable(DAY, 0, None, has_nights=False, zone=None, week=[(0, 7)])
"""Stands in where returns have no timetable, as weekly ones have none: the volatility factor takes each for a day."""


def as_days(count: int) -> SessionPositions:
    zeros, never = np.zeros(count, np.int64), np.zeros(count, bool)
    return SessionPositions(zeros, zeros, zeros, never, never, ~never)

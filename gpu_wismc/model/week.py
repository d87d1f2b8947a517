"""Learn a market's timetable from the times of its returns, and take its holidays from a calendar."""

from __future__ import annotations

import numpy as np
from msgspec.structs import replace

from ..errors import InputError
from ..gridding.calendars import exchange_days
from ..support.clocks import DAY, MONDAY, WEEK
from .stamps import Stamps
from .timetable import SHORTEST_HALT, Places, Timetable, sessions_of

RECENT_WEEKS = 26
"""Exchanges change their hours, so only these count."""
ENOUGH_WEEKS = 3
"""To tell a closed weekday from a holiday, and a short one from a half day."""
LISTED_DAYS, MOST_LISTED_STEPS = 3 * 366, 1 << 22


def learn_timetable(stamps: Stamps, values: np.ndarray) -> Timetable | None:
    """None unless the returns are regular, with a step from a second to a day."""
    step = stamps.step()
    if step is None:
        return None
    if step == DAY:
        table = Timetable(step, int(stamps.wall[-1] % DAY), None, has_nights=False, zone=stamps.zone)
    else:
        has_nights = stamps.have_nights(values, step)
        table = Timetable(step, *_opening(stamps, step, has_nights), has_nights=has_nights, zone=stamps.zone)
    places = table.place(stamps)
    return replace(table.ended(stamps, places), week=sessions_of(_usual_week(table, places), step))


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


def _usual_week(table: Timetable, places: Places) -> np.ndarray:
    """The stamps that most days of each weekday have, from the start of Monday's trading day."""
    weeks = np.unique(_week_of(np.unique(places.day)))[-RECENT_WEEKS:]
    recent = _week_of(places.day) >= weeks[0]
    day, slot = places.day[recent], places.slot[recent]
    since_opening = np.zeros(table.n_slots, np.int64)
    since_opening[slot] = (places.local[recent] - table.day_start) % DAY
    days, row = np.unique(day, return_inverse=True)
    traded = np.zeros((days.size, table.n_slots), bool)
    traded[row, slot] = True
    is_whole = (days > days[0]) & (days < days[-1])  # the data may start and end within a day
    typical = _mostly(traded[is_whole]) if is_whole.any() else traded.any(axis=0)
    spanned = np.arange(days[0], days[-1] + 1)
    spanned = spanned[np.isin(_week_of(spanned), weeks)]

    stamps = []
    for weekday in range(7):
        own = _weekday_of(days) == weekday
        n_spanned = np.count_nonzero(_weekday_of(spanned) == weekday)
        is_workday = (weekday + _days_to_date(table)) % 7 < 5
        if 3 * own.sum() > n_spanned or (is_workday and n_spanned < ENOUGH_WEEKS):
            slots = _mostly(traded[own & is_whole]) if (own & is_whole).sum() >= ENOUGH_WEEKS else typical
            stamps.append(weekday * DAY + since_opening[slots])
    return np.concatenate(stamps) if stamps else np.unique(_weekday_of(day) * DAY + since_opening[slot])


def _mostly(traded: np.ndarray) -> np.ndarray:
    counts = traded.sum(axis=0)
    return 2 * counts >= counts.max()


def _week_of(days: np.ndarray) -> np.ndarray:
    return (days - MONDAY // DAY) // 7


def _weekday_of(days: np.ndarray) -> np.ndarray:
    return (days - MONDAY // DAY) % 7


def _days_to_date(table: Timetable) -> int:
    """1 where a trading day opens on the evening before its date, as for futures."""
    return (table.day_start + min(table.first_session or 0, DAY) // 2) // DAY


def with_calendar(table: Timetable, name: str) -> Timetable:
    """The usual steps of each of the exchange's coming sessions, less those that a short day lacks.

    They are stored, so that a model's paths do not change with the calendar's release.
    """
    week = table.week_stamps
    n_days = min(LISTED_DAYS, 7 * MOST_LISTED_STEPS // week.size)
    today = (table.end - table.day_start) // DAY
    exchange = exchange_days(name, (today - 7) * DAY, (today + n_days) * DAY)
    # From the exchange's wall clock to local time. Naive times are taken to be the exchange's.
    offset = table.end - exchange.wall(table.end_instant) if table.zone and table.is_intraday else 0
    opens, closes = exchange.opens + offset, exchange.closes + offset
    days = table.day_of(opens + (closes - opens) // 2) if table.is_intraday else exchange.dates // DAY
    usual_open, usual_close = (np.median(times - days * DAY) for times in (opens, closes))
    by_weekday = [week[week // DAY == weekday] % DAY for weekday in range(7)]
    listed = []
    for day, opening, close in zip(days.tolist(), opens.tolist(), closes.tolist(), strict=True):
        own = by_weekday[int(_weekday_of(day))]
        stamps = day * DAY + table.day_start + (own if own.size else max(by_weekday, key=len))
        if table.is_intraday and close - day * DAY < usual_close:
            stamps = stamps[stamps < close]
        if table.is_intraday and opening - day * DAY > usual_open:
            stamps = stamps[stamps >= opening + table.step * (not table.has_nights)]
        listed.append(stamps)
    stamps = np.unique(np.concatenate(listed))
    if not (stamps > table.end).any():
        raise InputError(
            f"The calendar {name} has no sessions after the data; upgrade exchange_calendars, or leave it out."
        )
    until = (int(days[-1]) + 1) * DAY + table.day_start - 1
    return replace(table, calendar=name, listed=sessions_of(stamps[stamps > table.end], table.step), listed_until=until)


def renewed(table: Timetable) -> Timetable:
    """After an update, list more sessions if the calendar's are running out."""
    if table.calendar is None or not table.listed:
        return table
    is_running_out = table.listed_until - table.end < (table.listed_until - table.listed[0][0]) // 2 + WEEK
    return with_calendar(table, table.calendar) if is_running_out else table

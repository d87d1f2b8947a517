"""Times of day that are written as one number, and the date that a file's name gives them."""

from __future__ import annotations

import datetime
import re

import numpy as np

from ...errors import InputError
from ...support.clocks import DAY, HOUR, MINUTE, SECOND
from ..options import option
from .dates import EPOCH, INVALID

COUNTED = {"clock-s": SECOND, "clock-ms": 10**6, "clock-us": 1000, "clock-ns": 1}
"""Units since midnight, by the value of --time-format."""
SPELLED = {"hhmm": 0.01, "hhmmss": 1, "hhmmssmmm": 1e3, "hhmmssnnnnnnnnn": 1e9}
"""The digits of a clock, and what a second adds to them."""
UNITS = (*COUNTED, *SPELLED)
WHOLE = {"days": DAY, "hours": HOUR}
SHORTEST_SPAN = MINUTE


def unit_beside_date(values: np.ndarray) -> str | None:
    """How a column that is known to be a clock is written. None for such as 09.30, which is read as text."""
    largest, is_whole = values.max(), (values % 1 == 0).all()
    if largest < 24:
        return "days" if largest < 1 else "hours" if is_whole else None
    spelled, is_clock = _spelling(values)
    if is_clock.all():
        return spelled
    if is_clock.mean() < 0.9 and largest >= 2400 and (counted := _counting(values)):
        return counted
    raise InputError(
        f"the clock column holds {values[~is_clock][0]:.12g}, which is no time of day; mend that row, "
        f"or give the format with {option('time_format', 'FORMAT')}."
    )


def unit_alone(distinct: np.ndarray) -> str | None:
    """How these sorted numbers could be times within one day, if they could."""
    if distinct[0] < 0 or distinct[-1] < 10_000:
        return None
    spelled, is_clock = _spelling(distinct)
    # A count passes for digits by chance until it has passed the end of an hour.
    is_spelled = is_clock.all() and np.ptp(nanos_of_day(distinct, spelled) // HOUR) > 0 and distinct.size > 30
    unit = spelled if is_spelled else _counting(distinct) or (spelled if is_clock.all() else None)
    if unit is None:
        return None
    first, last = nanos_of_day(distinct[[0, -1]], unit)
    return unit if last - first >= SHORTEST_SPAN and last > HOUR else None


def _spelling(values: np.ndarray) -> tuple[str, np.ndarray]:
    """The shortest digits that could hold these, and which of them are then clocks."""
    unit = next((unit for unit, second in SPELLED.items() if values.max() < 240_000 * second), "hhmmss")
    return unit, nanos_of_day(values, unit) != INVALID


def _counting(values: np.ndarray) -> str | None:
    return next((unit for unit, nanos in COUNTED.items() if values.max() * nanos <= DAY), None)


def nanos_of_day(values: np.ndarray, unit: str) -> np.ndarray:
    """INVALID where a value is no time of day."""
    values = np.where(np.abs(values) < 1e15, values, -1)
    if unit in SPELLED:
        digits = values * 100 if unit == "hhmm" else values / SPELLED[unit]
        hour, minute, second = digits // 10_000, digits // 100 % 100, digits % 100
        nanos = np.where((minute < 60) & (second < 60), hour * HOUR + minute * MINUTE + second * SECOND, -1)
    else:
        nanos = values * (COUNTED | WHOLE)[unit]
    resolution = 10**6 if unit in WHOLE else 1
    valid = (values >= 0) & (nanos >= 0) & (nanos <= DAY)
    return np.where(valid, np.rint(np.where(valid, nanos, 0) / resolution).astype(np.int64) * resolution, INVALID)


def day_in_name(name: str) -> int | None:
    """Days since 1970, if the last part of a file's name that has dates has just one."""
    for part in reversed(name.split("/")):
        days = set()
        for year, _, month, day in re.findall(r"(?<!\d)((?:19|20)\d\d)([-_.]?)(\d\d)\2(\d\d)(?!\d)", part):
            try:
                days.add(datetime.date(int(year), int(month), int(day)).toordinal() - EPOCH)
            except ValueError:
                continue
        if days:
            return days.pop() if len(days) == 1 else None
    return None

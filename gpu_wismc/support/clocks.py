"""Time zones, and units of time in nanoseconds."""

from __future__ import annotations

import datetime
import re
import zoneinfo
from typing import TYPE_CHECKING, Any, NamedTuple

from ..errors import InputError

if TYPE_CHECKING:
    import pandas as pd

SECOND = 10**9
MINUTE, HOUR, DAY = 60 * SECOND, 3600 * SECOND, 86_400 * SECOND
WEEK = 7 * DAY
MONDAY = 4 * DAY
"""The first after 1970-01-01. Weeks start on it."""


class When(NamedTuple):
    """A date or a time that the user has named."""

    time: pd.Timestamp
    is_date: bool
    symbol: str | None = None
    """The instrument that a list of dates gives it to."""

    def __str__(self) -> str:
        return str(self.time.date() if self.is_date else self.time)


def time_zone(name: Any) -> datetime.tzinfo:
    """An IANA zone, in any case of letters, or a fixed offset such as '+03:00'."""
    if isinstance(name, datetime.tzinfo):
        return name
    if found := re.fullmatch(r"(?:UTC)?([-+])([01]?\d)(?::?([0-5]\d))?", str(name)):
        return datetime.timezone(
            int(f"{found[1]}1") * datetime.timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
        )
    try:
        return zoneinfo.ZoneInfo(str(name))
    except (KeyError, ValueError, OSError):
        for known in zoneinfo.available_timezones():
            if known.casefold() == str(name).casefold():
                return zoneinfo.ZoneInfo(known)
    raise InputError(f"{name!r} is not a time zone; give a name such as America/New_York, Europe/Rome or UTC.")

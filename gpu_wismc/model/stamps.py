"""The times of some returns as plain integers, and which returns span a closure."""

from __future__ import annotations

import contextlib
import dataclasses
import datetime
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..gridding.sessions import ALWAYS_CLOSED
from ..gridding.spacing import parse_freq
from ..support.clocks import DAY, HOUR, SECOND, time_zone
from ..support.origin import Grid, Origin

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
    grid: Grid | None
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
            return cls(times.asi8, times.asi8, None, Origin.of(returns).grid)
        zone = zone or _zone_name(times)
        return cls(times.asi8, times.tz_convert(time_zone(zone)).tz_localize(None).asi8, zone, Origin.of(returns).grid)

    def step(self) -> int | None:
        """The spacing, from a second to a day. None if there is no such one."""
        gaps = np.diff(self.instants)
        if not gaps.size:
            return None
        if np.quantile(gaps[:: gaps.size // 5000 + 1], 0.1) >= 20 * HOUR and not (self.grid and self.grid.sessions > 1):
            return DAY if np.median(gaps) < 1.5 * DAY else None
        sizes, counts = np.unique(gaps[:: gaps.size // 20_000 | 1], return_counts=True)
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

"""Open, high, low and close prices, from the price after each step."""

from __future__ import annotations

import dataclasses
import decimal
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..model.horizon import Horizon
from ..support import checks, limits
from ..support.clocks import DAY, MONDAY, time_zone
from .timeline import Timeline

if TYPE_CHECKING:
    import pandas as pd

FIELDS = ("open", "high", "low", "close")
SMALLEST_IN_TICKS = 2


@dataclasses.dataclass(frozen=True)
class BarGrid:
    firsts: np.ndarray
    """The first step of each bar."""
    follows_closure: np.ndarray
    """Whether that step is the move across a closure, so that the bar opens only after it."""
    labels: pd.Index

    @classmethod
    def of(cls, size: Any, timeline: Timeline) -> BarGrid:
        import pandas as pd

        length, n_steps = Horizon.parsed(size, "The size of a bar", limits.MAX_STEPS), timeline.n_steps
        timetable = timeline.timetable or timeline.hours
        if timetable is None or not dataclasses.replace(timeline, timetable=timetable).can_stamp():
            if not length.steps:
                raise InputError("These paths have no times; give the size of a bar as a number of steps.")
            firsts = np.arange(0, n_steps, length.steps)
            labels = pd.Index(firsts, name="step") if timeline.observed is None else timeline.observed[firsts]
            return cls(firsts, np.zeros(firsts.size, bool), labels)
        positions, times = timetable.positions_ahead(n_steps), timetable.times(0, n_steps)
        since_opening = (positions.local - timetable.day_start) % DAY
        if length.steps:
            groups = np.arange(n_steps) // length.steps
        elif length.nanos:
            length.n_steps(timetable)  # which refuses a size that is no multiple of the step
            groups = positions.day * (DAY // length.nanos + 1) + since_opening // length.nanos
        elif length.days:
            groups = np.cumsum(np.diff(positions.day, prepend=positions.day[0]) > 0) // length.days
        else:
            groups = (positions.day + timetable.days_to_date - MONDAY // DAY) // 7
            groups = (groups - groups[0]) // length.weeks
        firsts = np.flatnonzero(np.diff(groups, prepend=groups[0] - 1))
        labels = times[firsts]
        if length.nanos:  # a bar's first step may come after its start
            labels -= pd.to_timedelta(since_opening[firsts] % length.nanos // timetable.step * timetable.step)
        elif not length.steps and timetable.is_intraday:
            dates = (positions.day[firsts] + timetable.days_to_date) * DAY
            labels = pd.DatetimeIndex(dates.view("datetime64[ns]"))
            if timetable.zone:
                labels = labels.tz_localize(time_zone(timetable.zone), np.zeros(firsts.size, bool), "shift_forward")
        return cls(firsts, positions.spans[firsts], labels.rename("time"))

    def of_prices(self, prices: np.ndarray) -> np.ndarray:
        """(paths, bars, FIELDS), from (paths, steps + 1) prices."""
        closes = prices[:, 1:]
        opens = prices[:, self.firsts + self.follows_closure]
        highs = np.maximum(opens, np.maximum.reduceat(closes, self.firsts, axis=1))
        lows = np.minimum(opens, np.minimum.reduceat(closes, self.firsts, axis=1))
        return np.dstack([opens, highs, lows, prices[:, np.append(self.firsts[1:], closes.shape[1])]])


def checked_price_step(price_step: Any, first_price: Any) -> float | None:
    if price_step is None:
        return None
    price_step = checks.real("price_step", price_step, 0, math.inf, "the smallest change of a price, such as 0.01")
    if (lowest := float(np.min(first_price))) < SMALLEST_IN_TICKS * price_step:
        raise InputError(
            f"A price step of {price_step:g} is too coarse for prices that start at {lowest:g}; give a smaller one, or "
            "a higher first price."
        )
    return price_step


def on_price_grid(prices: np.ndarray, price_step: float | None) -> np.ndarray:
    """Each is the float nearest to a whole multiple of the step, as if it had been read from a file. None is 0."""
    if price_step is None:
        return prices
    numerator, denominator = decimal.Decimal(repr(price_step)).as_integer_ratio()
    return np.maximum(np.rint(prices / price_step), 1) * float(numerator) / float(denominator)

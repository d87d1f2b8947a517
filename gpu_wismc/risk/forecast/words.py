"""A forecast's horizon in the words of a risk report."""

from __future__ import annotations

from typing import NamedTuple

import pandas as pd

from ...model.horizon import Horizon, HorizonSpan
from ...model.timetable import Timetable
from ...support.clocks import DAY, HOUR, MINUTE, SECOND


class HorizonWords(NamedTuple):
    length: str
    """As in 'One-day' risk."""
    period: str
    """A sentence or two. Empty if the times are not known."""


def horizon_words(
    horizon: Horizon, span: HorizonSpan, timetable: Timetable | None, start: str | None, end: str | None
) -> HorizonWords:
    count, unit = _length(horizon, span, timetable)
    length = f"{'One' if count == 1 else f'{count:,}'}-{unit}"
    if not (timetable and start and end):
        return HorizonWords(length, "")
    first, last = _moment(start, timetable), _moment(end, timetable.advanced(span.n_steps))
    period = f"From {first} to {last}."
    if span.n_nights and unit not in ("day", "week") and timetable.is_intraday:
        has_night = "includes the overnight move, which is often most of its risk"
        period += f" The horizon {has_night if timetable.has_nights else 'crosses a night, whose move is left out'}."
    return HorizonWords(length, period)


def _length(horizon: Horizon, span: HorizonSpan, timetable: Timetable | None) -> tuple[int, str]:
    if horizon.weeks or horizon.days:
        return (horizon.weeks, "week") if horizon.weeks else (horizon.days, "day")
    if timetable and not horizon.nanos and not span.n_steps % timetable.steps_per_day:
        return span.n_steps // timetable.steps_per_day, "day"
    for size, unit in ((HOUR, "hour"), (MINUTE, "minute"), (SECOND, "second")):
        if span.step and span.step < DAY and not span.n_steps * span.step % size:
            return span.n_steps * span.step // size, unit
    return span.n_steps, "step"


def _moment(time: str, timetable: Timetable) -> str:
    """`timetable` ends then. A bar is stamped at its start, and its price is that of its end."""
    stamp = pd.Timestamp(time)
    date = f"{stamp.day} {stamp:%B %Y}"
    if not timetable.is_intraday or timetable.at_close().end == timetable.end:
        return f"the close of {date}"
    return f"the {stamp:{'%H:%M:%S' if timetable.step < MINUTE else '%H:%M'}} bar of {date}"

"""Other returns, as a fitted model sees them, and moving its present on through them."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from ..errors import DataWarning, InputError, warn
from ..gridding.screening import screened
from ..support import checks
from ..support.origin import Origin
from .continuity import check_continuity
from .estimate import Estimate
from .factor import FactorTrace
from .notes import N_LAST_RETURNS, Notes
from .recent_volatility import present_volatility, volatility_after
from .stamps import Stamps
from .timetable import Places, Timetable
from .week import renewed

if TYPE_CHECKING:
    import pandas as pd


class Seen(NamedTuple):
    scaled: np.ndarray
    """The returns, divided by the scales of the clock and the daily factor if there are such."""
    scales: np.ndarray | float = 1.0
    places: Places | None = None
    factor: FactorTrace | None = None

    @property
    def opens(self) -> np.ndarray | None:
        return self.places.opens if self.places else None


def as_seen(estimate: Estimate, returns: Any) -> Seen:
    """A series by itself: the daily factor starts at its usual level, as it did in the fit."""
    values, table = checks.series(returns), estimate.timetable
    if not estimate.clock or not table or not values.size:
        return Seen(values)
    stamps = Stamps.of(returns, table.zone)
    if stamps is None:
        raise InputError("A model with a clock needs the time of each return; pass a Series from to_returns.")
    _check_zones(table.zone is None, stamps.zone is None)
    fresh = dataclasses.replace(estimate, factor=estimate.factor and estimate.factor.restarted())
    return seen_at(fresh, values, table.place(stamps))


def seen_at(estimate: Estimate, values: np.ndarray, places: Places | None, moments: np.ndarray | None = None) -> Seen:
    """Returns that follow the model's data. The daily factor's state is kept after each number in `moments`."""
    if not estimate.clock or places is None:
        return Seen(values)
    seasonal = estimate.clock.profile.at(places)
    trace = estimate.factor.trace(values, seasonal, places, moments) if estimate.factor else None
    scales = seasonal * trace.levels if trace else seasonal
    return Seen(values / scales, scales, places, trace)


def moved_on(estimate: Estimate, seen: Seen) -> Estimate:
    """With its present at the end of those returns."""
    moved = estimate.continued(seen.scaled, seen.opens)
    return dataclasses.replace(moved, factor=seen.factor.moved) if seen.factor else moved


def updated(estimate: Estimate, notes: Notes, returns: Any) -> tuple[Estimate, Notes]:
    values, times = screened(returns, strict=True, usual=estimate.usual_size), getattr(returns, "index", None)
    check_freq(notes, returns)
    is_timed = hasattr(times, "tz")
    if times is not None and is_timed:
        is_new = unseen(times, notes.last_time)
        check_continuity(notes, estimate.timetable, returns, is_new)
        returns, values = returns[is_new], values[is_new]
    if not values.size:
        return estimate, notes
    notes, table = ending_with(notes, returns), estimate.timetable
    stamps = Stamps.of(returns, table.zone) if table else None
    if table and stamps:
        places = table.place(stamps, follows=True)
        table = table.ended(stamps, places)
        if not table.has_nights:
            values, places = values[~places.spans], places.within_sessions()
        seen = seen_at(estimate, values, places)
    elif table and estimate.clock:
        if is_timed:
            raise InputError("Some of the returns' times are repeated or missing; make them with to_returns.")
        seen, table = seen_at(estimate, values, table.places_ahead(values.size)), table.advanced(values.size)
        notes = replace(notes, last_time=_last_time(estimate.timetable, values.size))
    else:
        seen, table = Seen(values), None
    if not estimate.factor:
        before = present_volatility(estimate, notes)
        notes = replace(notes, recent_volatility=volatility_after(estimate, notes, seen.scaled, before))
    return dataclasses.replace(moved_on(estimate, seen), timetable=table and renewed(table)), notes


def _last_time(table: Timetable | None, n_steps: int) -> str | None:
    return table.times(n_steps - 1, 1)[0].isoformat() if table else None


def unseen(times: pd.DatetimeIndex, last_time: str | None) -> np.ndarray:
    import pandas as pd

    if not times.is_monotonic_increasing:
        raise InputError("The returns are not in time order; sort them with .sort_index().")
    if last_time is None:
        return np.ones(len(times), bool)
    last = pd.Timestamp(last_time)
    _check_zones(last.tz is None, times.tz is None)
    if len(times) and times[-1] < last:
        text = f"These returns end before the model's data ({last_time}), so nothing changes; give newer ones."
        warn(text, DataWarning)
    return np.asarray(times > last)


def _check_zones(model_is_naive: bool, returns_are_naive: bool) -> None:
    if model_is_naive != returns_are_naive:
        raise InputError("Only one of the model and the new returns has a time zone; read both with the same options.")


def check_freq(notes: Notes, returns: Any) -> None:
    fitted, grid = notes.grid.freq if notes.grid else None, Origin.of(returns).grid
    if fitted and grid and fitted != grid.freq:
        raise InputError(f"The model is of {fitted} returns and these are {grid.freq}; make them with freq={fitted!r}.")


def ending_with(notes: Notes, returns: Any) -> Notes:
    """With the last time and price of a series from `to_returns`, as far as it knows them."""
    times, grid = getattr(returns, "index", None), Origin.of(returns).grid
    last_time = times[-1].isoformat() if times is not None and hasattr(times, "tz") else None
    last_price = grid.last_price if grid and grid.last_time == last_time else None
    latest = (notes.last_returns + checks.series(returns)[-N_LAST_RETURNS:].tolist())[-N_LAST_RETURNS:]
    symbol = notes.symbol or Origin.of(returns).symbol
    return replace(notes, last_time=last_time, last_price=last_price, last_returns=latest, symbol=symbol)

"""Which returns a backtest's first model knows, and where the test begins."""

from __future__ import annotations

import datetime
import numbers
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...errors import InputError
from ...gridding.indexes import check_years, with_times
from ...gridding.screening import screened
from ...model.continuity import check_continuity, count_fitted
from ...model.model import Model, estimate_of, notes_of
from ...model.updating import check_freq, unseen
from ...notices import warn
from ...support import checks, limits
from ...support.series_info import SeriesInfo
from .windows import PlacedReturns

DEFAULT_TRAIN = 0.7


class Split(NamedTuple):
    series: PlacedReturns
    known: int
    """The number of returns that the first model knows."""
    start: int
    """The first return that is tested."""
    is_in_sample: bool = False


def split_returns(returns: Any, train: Any, given: Model | None) -> Split:
    values = screened(returns, strict=True, usual=None if given is None else estimate_of(given).usual_size)
    times = getattr(returns, "index", None)
    if isinstance(times, pd.DatetimeIndex) and not times.is_monotonic_increasing:
        raise InputError("The returns are not in time order; sort them with .sort_index().")
    if isinstance(times, pd.DatetimeIndex):
        check_years(times, "A return has the time")
    if given:
        return _after_model(returns, values, train, given)
    known = training_size(returns, values.size, DEFAULT_TRAIN if train is None else train)
    if not limits.MIN_RETURNS <= known < values.size:
        raise InputError(
            f"train leaves {min(known, values.size):,} of the {values.size:,} returns to fit; choose it so that at "
            f"least {limits.MIN_RETURNS} are fitted and some are left to test."
        )
    series = PlacedReturns.of(returns, values, known)
    return Split(series, next_day(series, known), next_day(series, known))


def _after_model(returns: Any, values: np.ndarray, train: Any, given: Model) -> Split:
    estimate, notes, timed = estimate_of(given), notes_of(given), with_times(returns)
    check_freq(notes, returns)
    series = PlacedReturns.of(returns, values, values.size, estimate.timetable)
    if estimate.clock and estimate.timetable and estimate.timetable.is_intraday and series.session_positions is None:
        raise InputError("A model with a clock needs the time of each return; pass a Series from to_returns.")
    grid = SeriesInfo.of(returns).grid
    if grid and estimate.timetable and bool(grid.nights) != estimate.timetable.has_nights and grid.sessions > 1:
        raise InputError(
            "Only one of the model and the returns includes overnight returns; make the returns with "
            f"overnight={estimate.timetable.has_nights}."
        )
    if notes.last_time and isinstance(getattr(timed, "index", None), pd.DatetimeIndex):
        is_new = unseen(timed.index, notes.last_time)
        check_continuity(notes, estimate.timetable, timed, is_new)
        known, is_in_sample = int(np.count_nonzero(~is_new)), False
    else:
        known = count_fitted(estimate, notes, values)
        if is_in_sample := known == values.size:
            text = "The model has seen all these returns, so the test is in sample and cannot pass"
            warn("in-sample", f"{text}; give later returns, or leave out model.")
            known = 0
    wanted = 0 if train is None else training_size(returns, values.size, train)
    start = next_day(series, wanted) if wanted else 0
    if train is not None and start < known:
        text = f"train has no effect, because the model knows the first {known:,} returns"
        warn("unused-option", f"{text}; the test begins after them.")
    return Split(series, known, max(known, start), is_in_sample)


def training_size(returns: Any, n_returns: int, train: Any) -> int:
    """`train` is a share of the returns, their number, or the time at which the test begins."""
    times = getattr(returns, "index", None)
    if isinstance(train, str | datetime.date | np.datetime64):
        if not isinstance(times, pd.DatetimeIndex):
            raise InputError("train is a time, and these returns have none; give a share, such as 0.7.")
        try:
            start = pd.Timestamp(train)
            return int(times.searchsorted(start.tz_localize(times.tz) if start.tz is None else start))
        except (TypeError, ValueError):
            raise InputError(f"train is {train!r}; give a share such as 0.7, or a date such as 2025-01-01.") from None
    if isinstance(train, numbers.Real) and float(train) >= limits.MIN_RETURNS:
        return checks.whole("train", train, limits.MIN_RETURNS, limits.MAX_GRID)
    wanted = "a share between 0 and 1, such as 0.7; or a number of returns, or a date"
    return int(n_returns * checks.real("train", train, 0, 1 - 1e-12, wanted))


def next_day(series: PlacedReturns, position: int) -> int:
    """The first return of a trading day, at or after `position`."""
    days = series.days
    return int(np.searchsorted(days, days[min(position, days.size) - 1], "right"))

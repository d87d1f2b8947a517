"""Whether newer returns go on from a model's data: the same instrument, with nothing missing between."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ..gridding.indexes import check_years
from ..gridding.nights import LONGEST_HOLIDAY, LONGEST_OUTAGE
from ..notices import warn
from ..support.clocks import DAY
from ..support.series_info import SeriesInfo
from . import bins
from .estimate import Estimate
from .notes import ModelNotes
from .timetable import Timetable

if TYPE_CHECKING:
    import pandas as pd

FEWEST_SHARED, MOST_DIFFERENCE = 5, 0.35
"""Returns that both have; and their difference, as a share of their size."""
LEAST_REVISION = 0.002
"""A return that changes by less, as when an unfinished bar is completed, hardly changes a forecast."""
LEAST_JUMP, JUMP_SIGMAS = 0.12, 7
LONGEST_CLOSURE, LONGEST_PAUSE = 6 * DAY, 30
"""In time; and in steps within one day."""
LATE_SHARE = 1 / 3
"""Of a day. A thin stock may start trading late, but a file that starts later than this has left the morning out."""
TELLING_JUMPS = 40
"""So many changes of state, at the same intervals, are no coincidence."""


def check_continuity(notes: ModelNotes, timetable: Timetable | None, returns: pd.Series, is_new: np.ndarray) -> None:
    import pandas as pd

    if notes.last_time is None:
        return
    check_years(returns.index, "A return has the time")
    last = pd.Timestamp(notes.last_time)
    if (
        sign := _other_symbol(notes, returns)
        or _other_returns(notes, returns[~is_new], last)
        or _other_price(notes, returns, is_new, last)
    ):
        warn(
            "other-instrument",
            f"These may be another instrument's prices: {sign}; check the file, and fit a new model if the instrument "
            "has changed.",
        )
    elif revision := _revision(notes, returns[~is_new], last):
        warn(
            "revised-prices",
            f"These prices revise some that the model has seen: {revision}. An update cannot replace them; if these "
            "are right, fit the model again, or update a copy of it from before that time.",
        )
    if is_new.any():
        _check_gaps(timetable, last, returns, is_new)


def _check_gaps(timetable: Timetable | None, last: pd.Timestamp, returns: pd.Series, is_new: np.ndarray) -> None:
    first_price = _first_price_time(returns)
    if resumed := _end_of_gap(timetable, last, returns, is_new):
        warn(
            "gap-after-model",
            f"The model's data end at {last} and these go on only at {resumed}. The "
            "volatility estimate ignores the missing period; give the missing prices too.",
        )
    elif timetable and (hole := _hole(timetable, last, returns.index[is_new])):
        warn(
            "missing-prices",
            f"There are no prices from {hole[0]} to {hole[1]}, although the market is usually open for much of that "
            "time, so the volatility may be understated; unless trading was halted, give the missing prices.",
        )
    elif timetable and first_price is not None and _skips_a_day(timetable, _nanos(first_price - last)):
        warn(
            "assumed-holiday",
            f"The model's data end at {last} and these begin at {first_price}, so the time between is taken for a "
            "holiday; if the market traded, give those prices too. A file that overlaps the last one settles this.",
        )


def count_fitted(estimate: Estimate, notes: ModelNotes, values: np.ndarray) -> int:
    """How many of these returns, which have no times, come no later than the end of the model's data."""
    latest = np.array(notes.last_returns)
    if np.count_nonzero(latest) >= FEWEST_SHARED and values.size >= latest.size:
        largest, stretches = np.abs(latest).argmax(), np.lib.stride_tricks.sliding_window_view(values, latest.size)
        for first in np.flatnonzero(np.isclose(stretches[:, largest], latest[largest], atol=0)).tolist():
            if np.allclose(stretches[first], latest, atol=1e-9):
                return first + latest.size
    # They may end within the fitted data, whose states the model keeps.
    fitted = np.repeat(estimate.jumps.state.astype(np.int8), estimate.jumps.sojourn).tobytes()
    states = bins.discretize(values, estimate.state_edges).astype(np.int8)
    jumps = np.flatnonzero(np.diff(states)) + 1
    if jumps.size <= TELLING_JUMPS:
        return 0
    if states[jumps[-1 - TELLING_JUMPS] : jumps[-1]].tobytes() in fitted:
        return values.size
    at = fitted.find(states[jumps[0] : jumps[TELLING_JUMPS]].tobytes())
    return 0 if at < 0 else min(values.size, int(jumps[0]) + len(fitted) - at + estimate.present.age)


def _other_symbol(notes: ModelNotes, returns: pd.Series) -> str | None:
    symbol = SeriesInfo.of(returns).symbol
    is_other = symbol and notes.symbol and symbol.casefold() != notes.symbol.casefold()
    return f"they are of {symbol}, and the model is of {notes.symbol}" if is_other else None


def _other_returns(notes: ModelNotes, shared: pd.Series, last: pd.Timestamp) -> str | None:
    """The last is left out, as its bar may have been unfinished."""
    count = min(len(shared), len(notes.last_returns))
    if count <= FEWEST_SHARED or shared.index[-1] != last:
        return None
    ours, theirs = np.array(notes.last_returns[-count:-1]), shared.to_numpy()[-count:-1]
    differs = np.abs(ours - theirs) > MOST_DIFFERENCE * (np.abs(ours) + np.abs(theirs)) / 2 + 1e-9
    recent = differs[-2 * FEWEST_SHARED :]
    return (
        "their returns differ from the model's at the same times" if min(differs.mean(), recent.mean()) > 0.25 else None
    )


def _revision(notes: ModelNotes, shared: pd.Series, last: pd.Timestamp) -> str | None:
    """Returns are compared, and not prices, which a vendor moves as a whole when it adjusts for a dividend."""
    count = min(len(shared), len(notes.last_returns))
    if not count or shared.index[-1] != last:
        return None
    ours, theirs = np.array(notes.last_returns[-count:]), shared.to_numpy()[-count:]
    usual = min(float(np.abs(notes.last_returns).mean()), float(np.abs(theirs).mean()))
    revised = np.flatnonzero(np.abs(ours - theirs) > max(LEAST_REVISION, usual))
    if not revised.size:
        return None
    at = int(revised[-1]) - count
    return f"the return at {shared.index[at]} is {theirs[at]:+.2%}, and the model has {ours[at]:+.2%}"


def _other_price(notes: ModelNotes, returns: pd.Series, is_new: np.ndarray, last: pd.Timestamp) -> str | None:
    grid, values = SeriesInfo.of(returns).grid, returns.to_numpy()
    if not (grid and grid.last_price and notes.last_price):
        return None
    if grid.last_time != returns.index[-1].isoformat() or returns.index[-1] < last:
        return None
    implied = math.log(grid.last_price) - float(np.log1p(values[is_new]).sum())
    # What the returns leave out, such as nights and any gap, may move the price as far as they do themselves.
    n_days = max(1, (returns.index[-1] - last).days)
    daily = math.sqrt(float(np.sum(values**2)) / returns.index.normalize().nunique())
    if abs(implied - math.log(notes.last_price)) < max(LEAST_JUMP, JUMP_SIGMAS * daily * math.sqrt(n_days) / 2):
        return None
    start = math.exp(min(implied, 700))
    return f"they go on from about {start:.4g}, and the model ends at {notes.last_price:g} (or there was a split)"


def _end_of_gap(
    timetable: Timetable | None, last: pd.Timestamp, returns: pd.Series, is_new: np.ndarray
) -> pd.Timestamp | None:
    """Where the prices go on, if some are missing since the model's last."""
    times, first_price = returns.index[is_new], _first_price_time(returns)
    pause = _nanos(times[0] - last)
    if first_price is not None and first_price > last:
        return first_price if _misses_prices(timetable, _nanos(first_price - last), times, lacks_return=True) else None
    if first_price is None and is_new.all():
        return times[0] if _misses_prices(timetable, pause, times, lacks_return=False) else None
    # These prices overlap the model's, so a pause in them is a closure, unless a calendar or its length says otherwise.
    if timetable is None:
        is_gap = pause > max(LONGEST_HOLIDAY, 3 * _usual_step(times))
    elif timetable.listed:
        is_gap = _steps_within(timetable, pause).size >= timetable.steps_per_day
    else:
        is_gap = pause > (LONGEST_OUTAGE if _never_closes(timetable) else LONGEST_HOLIDAY)
    return times[0] if is_gap else None


def _hole(
    timetable: Timetable, last: pd.Timestamp, times: pd.DatetimeIndex
) -> tuple[pd.Timestamp, pd.Timestamp] | None:
    """The last pause among the new returns that leaves out much of a day, and that cannot be a holiday."""
    times = times.insert(0, last)
    local = timetable.end + (times - last).as_unit("ns").asi8
    expected = timetable.ahead(0, (int(local[-1] - timetable.end) // DAY + 2) * timetable.n_slots)
    firsts = np.searchsorted(expected, local[:-1] + timetable.step // 2)
    stops = np.searchsorted(expected, local[1:] - timetable.step // 2)
    has_no_holiday = (np.diff(timetable.day_of(local)) == 0) | (stops < timetable.n_listed()) | _never_closes(timetable)
    holes = np.flatnonzero(has_no_holiday & (stops - firsts > timetable.steps_per_day * LATE_SHARE))
    return (times[holes[-1]], times[holes[-1] + 1]) if holes.size else None


def _skips_a_day(timetable: Timetable, gap: int) -> bool:
    return gap > 0 and _steps_within(timetable, gap).size >= timetable.steps_per_day


def _first_price_time(returns: pd.Series) -> pd.Timestamp | None:
    """None unless these returns begin where `to_returns` began them."""
    import pandas as pd

    grid = SeriesInfo.of(returns).grid
    if grid is None or grid.first_price_time is None or grid.first_time != returns.index[0].isoformat():
        return None
    return pd.Timestamp(grid.first_price_time)


def _misses_prices(timetable: Timetable | None, gap: int, times: pd.DatetimeIndex, lacks_return: bool) -> bool:
    """Up to three days may be holidays, but not a day that is seen to have traded.

    The gap ends at a bar, whose own return is missing too if it `lacks_return`.
    """
    if timetable is None:
        return gap > max(LONGEST_CLOSURE, 3 * _usual_step(times))
    days, late = timetable.day_of(_steps_within(timetable, gap)), timetable.steps_per_day * LATE_SHARE
    own_day, models_day = timetable.day_of(np.array([timetable.end + gap, timetable.end])).tolist()
    has_no_holiday = own_day == models_day or bool(timetable.listed) or _never_closes(timetable)
    if np.unique(days).size > 3 or (has_no_holiday and days.size > min(late, LONGEST_PAUSE)):
        return True
    return int(np.count_nonzero(days == own_day)) > late if timetable.is_intraday else lacks_return


def _steps_within(timetable: Timetable, gap: int) -> np.ndarray:
    """The first of those that the timetable expects between the model's end and a time so much later."""
    expected = timetable.ahead(0, 4 * timetable.n_slots)
    return expected[expected < timetable.end + gap - timetable.step // 2]


def _never_closes(timetable: Timetable) -> bool:
    return np.unique(timetable.week_stamps // DAY).size == 7


def _usual_step(times: pd.DatetimeIndex) -> float:
    return float(np.median(np.diff(times.as_unit("ns").asi8))) if len(times) > 1 else 31 * DAY


def _nanos(span: pd.Timedelta) -> int:
    return int(span.as_unit("ns").value)

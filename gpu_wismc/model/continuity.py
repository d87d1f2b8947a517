"""Whether newer returns go on from a model's data: the same instrument, with nothing missing between."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ..errors import DataWarning, warn
from ..support.clocks import DAY
from ..support.origin import Origin
from . import bins
from .estimate import Estimate
from .notes import Notes
from .timetable import Timetable

if TYPE_CHECKING:
    import pandas as pd

FEWEST_SHARED, MOST_DIFFERENCE = 5, 0.35
"""Returns that both have; and their difference, as a share of their size."""
LEAST_JUMP, JUMP_SIGMAS = 0.12, 7
LONGEST_CLOSURE, LONGEST_PAUSE = 6 * DAY, 30
"""In time; and in steps within one day."""
TELLING_JUMPS = 40
"""So many changes of state, at the same intervals, are no coincidence."""


def check_continuity(notes: Notes, table: Timetable | None, returns: pd.Series, is_new: np.ndarray) -> None:
    import pandas as pd

    if notes.last_time is None:
        return
    last = pd.Timestamp(notes.last_time)
    if (
        sign := _other_symbol(notes, returns)
        or _other_returns(notes, returns[~is_new], last)
        or _other_price(notes, returns, is_new, last)
    ):
        warn(
            f"These may be another instrument's prices: {sign}; check the file, and fit a new model if the instrument "
            "has changed.",
            DataWarning,
            code="other-instrument",
        )
    if is_new.any() and _is_gap(table, last, returns.index[is_new]):
        warn(
            f"The model's data end at {last} and these go on only at {returns.index[is_new][0]}. The "
            "volatility estimate ignores the missing period; give the missing prices too.",
            DataWarning,
            code="gap-after-model",
        )


def count_fitted(estimate: Estimate, notes: Notes, values: np.ndarray) -> int:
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


def _other_symbol(notes: Notes, returns: pd.Series) -> str | None:
    symbol = Origin.of(returns).symbol
    is_other = symbol and notes.symbol and symbol.casefold() != notes.symbol.casefold()
    return f"they are of {symbol}, and the model is of {notes.symbol}" if is_other else None


def _other_returns(notes: Notes, shared: pd.Series, last: pd.Timestamp) -> str | None:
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


def _other_price(notes: Notes, returns: pd.Series, is_new: np.ndarray, last: pd.Timestamp) -> str | None:
    grid, values = Origin.of(returns).grid, returns.to_numpy()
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


def _is_gap(table: Timetable | None, last: pd.Timestamp, times: pd.DatetimeIndex) -> bool:
    gap = (times[0] - last).as_unit("ns").value
    if table is None:
        usual = np.median(np.diff(times.as_unit("ns").asi8)) if len(times) > 1 else 31 * DAY
        return bool(gap > max(LONGEST_CLOSURE, 3 * usual))
    missed = table.ahead(0, 4 * table.n_slots)
    missed = missed[missed < table.end + gap - table.step // 2]
    days = table.day_of(missed)
    if table.is_intraday and gap < DAY // 2 and table.day_of(np.array([table.end + gap]))[0] in days:
        return missed.size > LONGEST_PAUSE
    return np.unique(days).size > 3 or (bool(table.listed) and missed.size > LONGEST_PAUSE)  # holidays pass

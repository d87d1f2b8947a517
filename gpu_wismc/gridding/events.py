"""Moves that are not the market's: the splits, dividends and rolls that a file states, and those that users name."""

from __future__ import annotations

import contextlib
import datetime
import os
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..notices import warn
from ..reading import cells
from ..reading.names import symbol_key
from ..support.clocks import DAY, When
from ..support.series_info import Event, SeriesInfo
from .indexes import check_years

ISO_DATE = r"\d{4}[-/.]?\d\d[-/.]?\d\d"
WANTED = "a date or a time, such as 2024-04-12 or '2024-03-15 13:00'; or a file of them"


def adjusted(nanos: np.ndarray, prices: np.ndarray, events: Sequence[Event]) -> tuple[np.ndarray, dict[int, str]]:
    """The prices, adjusted backwards from the last; and what was done, by the row after it.

    Vendors state events beside prices that they have adjusted already. So a split counts only if it makes its move
    smaller, and dividends only if they make theirs smaller taken together.
    """
    rows = np.searchsorted(nanos, [event.nanos for event in events]).tolist()
    inside = [(row, event) for row, event in zip(rows, events, strict=True) if 0 < row < nanos.size]
    logs, done = np.zeros(nanos.size), {}

    def move(row: int) -> float:
        return float(np.log(prices[row] / prices[row - 1]) + logs[row])

    for row, event in inside:
        if event.kind == "split" and abs(move(row)) > abs(np.log(event.size)) / 2:
            logs[row] -= np.sign(move(row)) * abs(np.log(event.size))  # vendors write the ratio either way up
            done[row] = f"a split of {event.size:g}"
    paid = {row: event.size for row, event in inside if event.kind == "dividend"}
    yields = {row: float(np.log1p(amount / prices[row])) for row, amount in paid.items()}
    if sum((move(row) + gain) ** 2 - move(row) ** 2 for row, gain in yields.items()) < 0:
        for row, gain in yields.items():
            logs[row] += gain
            done[row] = " and ".join([*filter(None, [done.get(row)]), f"a dividend of {paid[row]:g}"])
    if not done:
        return prices, {}
    later = np.cumsum(logs[::-1])[::-1] - logs
    return prices * np.exp(-later), done


def parse_whens(given: Any, name: str) -> list[When]:
    if given is None:
        return []
    is_one = isinstance(given, str | os.PathLike | datetime.date | np.datetime64) or not isinstance(given, Iterable)
    whens = []
    for item in [given] if is_one else given:
        if isinstance(item, str | os.PathLike) and os.path.isfile(item):
            from ..reading.date_lists import read_date_list

            whens += read_date_list(item)
        else:
            whens.append(parse_when(item, name))
    for when in whens:
        check_years(pd.DatetimeIndex([when.time]), f"{name} has the date")
    return whens


def for_instrument(whens: list[When], series_info: SeriesInfo) -> list[When]:
    """Without those that a list gives to other instruments."""
    listed = {symbol_key(when.symbol): when.symbol for when in whens if when.symbol}
    stems = [re.split(r"[_ ]|\.[a-z]", item.name)[0] for item in series_info.inputs]
    own = {symbol_key(name) for name in ([series_info.symbol] if series_info.symbol else stems)}
    if listed and own.isdisjoint(listed):
        named = f"The list of dates names {', '.join(list(listed.values())[:5])}"
        if known := series_info.symbol or next((stem for stem in stems if stem.isupper()), None):
            warn(
                "doubtful-dates",
                f"{named}, and these prices are of {known}, so those dates are not used.",
                changes_result=False,
            )
        else:
            text = f"{named}, and these prices do not say whose they are, so all its dates are used"
            warn("doubtful-dates", f"{text}; remove any that are another instrument's.")
            return whens
    return [when for when in whens if not when.symbol or symbol_key(when.symbol) in own]


def parse_when(item: Any, name: str) -> When:
    if isinstance(item, datetime.date | np.datetime64) and not pd.isna(time := pd.Timestamp(item)):
        return When(time, time == time.normalize())
    if isinstance(item, str) and (found := re.match(rf"\s*{ISO_DATE}(?!.*\d{{4}}[-/]\d\d[-/])(.*)", item)):
        try:
            return When(pd.Timestamp(item), not found[1].strip())
        except ValueError:
            pass
    if isinstance(item, str) and cells.kind(item) in ("date", "stamp"):
        from ..reading.date_lists import parse_dates_and_times

        with contextlib.suppress(InputError):  # as where day and month could change places
            return parse_dates_and_times([item.strip()])[0]
    raise InputError(f"{name} is {item!r}, which is neither one date nor a file that exists; give {WANTED}.")


def moves_at(when: When, labels: pd.DatetimeIndex, step: int) -> np.ndarray | None:
    """The moves that end on that date, or in that step, by the price that each starts from. None outside the data."""
    is_aware = when.time.tz is not None and labels.tz is not None
    times = (labels if is_aware else labels.tz_localize(None)).as_unit("ns").asi8
    time = (when.time if is_aware else when.time.tz_localize(None)).as_unit("ns").value
    if when.is_date or step >= DAY:
        times, time, step = times // DAY, time // DAY, 1
    if not times[0] <= time < times[-1] + step:
        return None
    return np.flatnonzero((times[1:] <= time) & (time < times[1:] + step))


def without_moves(returns: pd.Series, exclude: Any) -> pd.Series:
    """For returns that were computed elsewhere. A date names that day's largest."""
    if not isinstance(returns.index, pd.DatetimeIndex):
        raise InputError("--exclude needs returns with times; remove those rows from the file instead.")
    is_kept, labels = np.ones(len(returns), bool), returns.index.insert(0, returns.index[0])
    for when in for_instrument(parse_whens(exclude, "exclude"), SeriesInfo.of(returns)):
        found = moves_at(when, labels, 1)
        if found is not None and found.size:
            is_kept[found[returns.iloc[found].abs().argmax()]] = False
        elif found is not None:
            warn("unused-option", f"--exclude {when} has no effect, because no return has that time; check it.")
    return returns[is_kept]

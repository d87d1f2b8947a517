"""Moves that are not the market's: the splits, dividends and rolls that a file states, and those that users name."""

from __future__ import annotations

import datetime
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, brief
from ..support.clocks import DAY
from ..support.origin import Event
from .indexes import check_years

WANTED = "a date or a time, such as 2024-04-12 or '2024-03-15 13:00'; or a file with one on each line"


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


class When(NamedTuple):
    time: pd.Timestamp
    is_date: bool

    def __str__(self) -> str:
        return str(self.time.date() if self.is_date else self.time)


def parse_whens(given: Any, name: str) -> list[When]:
    if given is None:
        return []
    is_one = isinstance(given, str | os.PathLike | datetime.date | np.datetime64) or not isinstance(given, Iterable)
    whens = []
    for item in [given] if is_one else given:
        is_file = isinstance(item, str | os.PathLike) and os.path.isfile(item)
        whens += [_when(each, name) for each in (_lines(Path(item)) if is_file else [item])]
    for when in whens:
        check_years(pd.DatetimeIndex([when.time]), f"{name} has the date")
    return whens


def _lines(path: Path) -> list[str]:
    """The first cell of each line, without comments and any header."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path} ({brief(error)}); check its permissions.") from None
    text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")
    cells = [cell for line in text.splitlines() if (cell := re.split("[,;\t#]", line)[0].strip(' "'))]
    return cells[1:] if cells and not re.search(r"\d", cells[0]) else cells


def _when(item: Any, name: str) -> When:
    if isinstance(item, datetime.date | np.datetime64) and not pd.isna(time := pd.Timestamp(item)):
        return When(time, time == time.normalize())
    # Other orders of day and month could be misread.
    if isinstance(item, str) and (found := re.match(r"\s*\d{4}[-/.]?\d\d[-/.]?\d\d(.*)", item)):
        try:
            return When(pd.Timestamp(item), not found[1].strip())
        except ValueError:
            pass
    raise InputError(f"{name} is {item!r}; give {WANTED}.")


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
    for when in parse_whens(exclude, "exclude"):
        if (found := moves_at(when, labels, 1)) is not None and found.size:
            is_kept[found[returns.iloc[found].abs().argmax()]] = False
    return returns[is_kept]

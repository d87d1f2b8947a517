"""Read one instrument's prices from one or more tables."""

from __future__ import annotations

import collections
import copy
import dataclasses
import itertools
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataWarning, InputError, Notice, recording, warn
from ..support import limits
from ..support.clocks import HOUR, time_zone
from ..support.origin import Input, Origin, Reading
from .containers.sources import blaming, open_tables
from .options import Log, Options, listed, option
from .rows import Rows, read_rows
from .values.dates import INVALID, AmbiguousDates
from .values.times import Times

EXPECTED_DROPS = ("other symbol", "not a data row", "repeated in another file")
MAX_OFFSET_CHANGES = 500


def read_prices(
    source: Any,
    *,
    symbol: str | None = None,
    symbol_column: str | int | None = None,
    price_column: str | int | None = None,
    time_column: Any = None,
    times: bool = True,
    date_order: str | None = None,
    time_format: str | None = None,
    file_tz: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip_rows: int = 0,
    sheet: str | None = None,
    skip_bad_rows: bool = False,
) -> pd.Series:
    """Prices as a float Series on a DatetimeIndex, oldest first. `attrs["reading"]` says how they were read.

    The price is the adjusted close, else the close, else the trade price, else the bid-ask midpoint.
    Times with an offset, and epochs, are instants; other times are naive. Repeated times are kept.

    Args:
        source: a path or pattern, '-' for standard input, an open file, a pandas object, or a list of these.
        symbol: the instrument, where a file holds several.
        symbol_column, price_column, time_column: a name, or a number counted from 1. The time may be a
            date and a clock, as 'Date,Time'.
        times: False declares a bare column of prices, which then has a RangeIndex.
        date_order: 'dmy', 'mdy' or 'ymd'.
        time_format: strptime codes, or 's', 'ms', 'us', 'ns' or 'excel'.
        file_tz: the zone in which naive times were written.
        sep, decimal, encoding, skip_rows, sheet: how the text or workbook is laid out.
        skip_bad_rows: drop and count any number of unreadable rows, and prices that are not positive.

    >>> read_prices("AAPL_1min.csv.gz")  # doctest: +SKIP
    """
    options = {name: value for name, value in locals().items() if name != "source"}
    return _read(source, Options(**options))


def read_returns(source: Any, **options: Any) -> pd.Series:
    """Simple returns that were computed elsewhere, with or without times. Options are those of `read_prices`."""
    options.setdefault("times", None)
    return _read(source, Options(**options, returns=True))


def _read(source: Any, options: Options) -> pd.Series:
    inputs: list[Input] = []
    notices: list[Notice] = []
    with recording(notices):
        pieces, logs = _read_tables(source, options, inputs)
    dropped = sum((log.dropped for log in logs.values()), collections.Counter())
    symbols = {log.chosen.symbol for log in logs.values() if log.chosen.symbol is not None}
    if len(symbols) > 1:
        raise InputError(f"The files hold different symbols, {listed(sorted(symbols))}; give those of one instrument.")
    if len({piece.times and bool(piece.times.zone) for piece in pieces}) > 1:
        raise InputError(
            f"Only some of the files state times with a zone; give the others' with {option('file_tz', 'ZONE')}."
        )

    rows = _merged(pieces, dropped, options)
    if rows.values.size > limits.MAX_ROWS:
        raise InputError(f"There are over {limits.MAX_ROWS:,} rows; use fewer files, or reduce them to bars first.")
    series = pd.Series(rows.values, name="return" if options.returns else "price", copy=not rows.values.flags.writeable)
    if unexpected := [f"{count:,} ({reason})" for reason, count in (+dropped).items() if reason not in EXPECTED_DROPS]:
        with recording(notices):
            warn(f"Rows were dropped: {', '.join(unexpected)}. Mend them in the file if they matter.", DataWarning)
    repeated_times, offsets = None, None
    if rows.times is not None:
        index = pd.DatetimeIndex(rows.times.nanos.view("datetime64[ns]"), name="time", copy=False)
        series.index = index.tz_localize("UTC").tz_convert(rows.times.zone) if rows.times.zone else index
        repeated_times = int(np.count_nonzero(rows.times.nanos[1:] == rows.times.nanos[:-1]))
        offsets = _offset_changes(rows.times)
    reading = Reading(
        inputs=inputs,
        tables=[log.chosen for log in logs.values()],
        rows=int(rows.values.size),
        dropped={reason: int(count) for reason, count in (+dropped).items()},
        repeated_times=repeated_times,
        offsets=offsets,
        warnings=[notice.text for notice in notices],
    )
    series.attrs = Origin(reading).as_attrs()
    return series


def _read_tables(source: Any, options: Options, inputs: list[Input]) -> tuple[list[Rows], dict[str, Log]]:
    pieces: dict[str, Rows | None] = {}
    logs, undecided = {}, []
    for name, table in open_tables(source, options, inputs):
        while name in pieces:
            name += " (again)"
        pieces[name], logs[name] = None, table.log
        table.log.chosen.name = name
        with blaming(name):
            try:
                pieces[name] = _in_order(read_rows(table, options), table.log, options)
            except AmbiguousDates:
                undecided.append((name, table))
    orders = {log.chosen.date_order for log in logs.values() if log.chosen.date_order}
    agreed = dataclasses.replace(options, date_order=orders.pop()) if len(orders) == 1 else options
    for name, table in undecided:
        table.log.dropped.clear()
        with blaming(name):
            pieces[name] = _in_order(read_rows(table, agreed), table.log, options)
    return [piece for piece in pieces.values() if piece is not None], logs


def _in_order(rows: Rows, log: Log, options: Options) -> Rows:
    """Oldest first. Rows that share a time keep the order in which they happened."""
    if rows.times is None:
        return rows
    is_naive, later, earlier = rows.times.zone is None, rows.nanos[1:], rows.nanos[:-1]
    log.chosen.order = "oldest first"
    if np.count_nonzero(later < earlier) > np.count_nonzero(later > earlier):
        rows, log.chosen.order = rows[::-1], "newest first"
    if is_naive and options.file_tz is not None:
        rows = _localized(rows, options.file_tz, log)
    elif is_naive and _repeats_an_hour(rows.nanos):
        warn(
            "The clock goes back an hour in the night, as when daylight saving ends, so two hours of prices "
            f"are mixed; name the file's zone with {option('file_tz', 'ZONE')}.",
            DataWarning,
        )
    if (rows.nanos[1:] < rows.nanos[:-1]).any():
        log.chosen.order = "sorted"
        unsorted, rows = rows, rows[np.argsort(rows.nanos, kind="stable")]
        _check_one_instrument(rows, unsorted, options)
    else:
        _check_one_instrument(rows, rows, options)
    return rows


def _repeats_an_hour(nanos: np.ndarray) -> bool:
    back = np.flatnonzero(nanos[1:] < nanos[:-1])
    stamps = pd.DatetimeIndex(nanos[back].view("datetime64[ns]"))
    is_night = (stamps.hour < 4) & (stamps.day_of_week == 6)
    return bool(back.size < nanos.size / 20 and (is_night & (nanos[back] - nanos[back + 1] <= HOUR)).any())


def _localized(rows: Rows, name: str, log: Log) -> Rows:
    """In the hour that comes twice, rows are on summer time until the clock is seen to go back."""
    wall = rows.nanos
    zone, index = time_zone(name), pd.DatetimeIndex(wall.view("datetime64[ns]"))
    early, late = (
        index.tz_localize(zone, ambiguous=np.full(wall.size, dst), nonexistent="NaT").asi8 for dst in (True, False)
    )
    nanos, twice = np.minimum(early, late), np.flatnonzero(early != late)
    for _, group in itertools.groupby(twice, key=lambda row: wall[row] // (24 * HOUR)):
        night = np.array(list(group))
        steps = np.diff(wall[night])
        turns = np.flatnonzero(steps < 0 if (steps < 0).any() or night.size > 2 else steps == 0)
        if turns.size:
            nanos[night[turns[0] + 1 :]] = np.maximum(early, late)[night[turns[0] + 1 :]]
    log.dropped["time skipped by daylight saving"] += int((nanos == INVALID).sum())
    if (nanos == INVALID).all():
        raise InputError(f"none of its times exists in {name}; check {option('file_tz')}.")
    return Rows(rows.values, Times(nanos, zone))[nanos != INVALID]


def _check_one_instrument(rows: Rows, unsorted: Rows, options: Options) -> None:
    """Several instruments in one column would fit a plausible, wrong model."""
    if options.returns or rows.times is None or rows.values.size < 20:
        return
    stride = max(1, rows.values.size // 100_000)

    def moves(values: np.ndarray, lag: int = 1) -> np.ndarray:
        return np.abs(np.log(values[lag::stride] / values[:-lag:stride]))

    jagged = np.quantile(moves(rows.values), 0.75)
    repeats = np.mean(rows.times.nanos[1:] == rows.times.nanos[:-1]) > 0.2
    lags = range(2, 13) if repeats else ()
    smoothest = min(
        [np.quantile(moves(unsorted.values), 0.75), *(np.quantile(moves(rows.values, lag), 0.75) for lag in lags)]
    )
    if (jagged > 0.005 and jagged > 8 * smoothest > 0) or (repeats and jagged > 0.2):
        raise InputError(
            f"the prices jump to and fro by {np.expm1(min(jagged, 20)):.0%}, as if of several instruments; give one "
            f"instrument's rows, or name the column that tells them apart with {option('symbol_column', 'NAME')}."
        )


def _merged(pieces: list[Rows], dropped: collections.Counter[str], options: Options) -> Rows:
    """Several files as one. Where downloads overlap, rows that the earlier file has are dropped."""
    timed = sorted(
        ((piece.times, piece.values) for piece in pieces if piece.times), key=lambda piece: piece[0].nanos[0]
    )
    if len(pieces) == 1 or not timed:
        return pieces[0] if len(pieces) == 1 else Rows(np.concatenate([piece.values for piece in pieces]), None)
    times = copy.copy(timed[0][0])
    times.nanos = np.concatenate([each.nanos for each, _ in timed])
    if any(each.offsets is not None for each, _ in timed):
        times.offsets = np.concatenate([each.nanos * 0 if each.offsets is None else each.offsets for each, _ in timed])
    joined = Rows(np.concatenate([values for _, values in timed]), times)
    if (np.diff(times.nanos) > 0).all():
        return joined
    file = np.repeat(np.arange(len(timed)), [values.size for _, values in timed])
    first_file = pd.Series(file).groupby([times.nanos, joined.values]).transform("min").to_numpy()
    dropped["repeated in another file"] += int((first_file != file).sum())
    kept = np.flatnonzero(first_file == file)
    rows = joined[kept[np.argsort(times.nanos[kept], kind="stable")]]
    with blaming("these files together"):
        _check_one_instrument(rows, joined[kept], options)
    return rows


def _offset_changes(times: Times) -> list[list[int]]:
    """[instant, seconds east of UTC] wherever the file's own clock changes: enough to apply session hours."""
    if times.offsets is None:
        return []
    changes = np.append(0, np.flatnonzero(np.diff(times.offsets)) + 1)
    return (
        np.column_stack([times.nanos[changes], times.offsets[changes]]).tolist()
        if changes.size <= MAX_OFFSET_CHANGES
        else []
    )

"""Read one instrument's prices from one or more tables."""

from __future__ import annotations

import collections
import dataclasses
from typing import Any, Literal, Unpack

import numpy as np
import pandas as pd

from ..errors import InputError, SeveralSymbols
from ..notices import Notice, collected, give
from ..support import limits
from ..support.clocks import time_zone
from ..support.series_info import Event, Input, Reading, SeriesInfo, stored_notices
from .chain import chained
from .containers.sources import blaming, open_tables
from .events import rolls
from .instruments import NoSymbolColumn
from .names import symbol_key
from .options import ReadingKeywords, ReadLog, ReadOptions, listed, one_symbol, option
from .ordering import in_order, merged
from .roles.labels import NoSuchSymbol
from .rows import Rows, read_rows
from .table import NoRows
from .values.dates import AmbiguousDates
from .values.times import Times

EXPECTED_DROPS = ("other symbol", "not a data row", "repeated in another file", "not a quote")
MAX_OFFSET_CHANGES = 500


def read_prices(
    source: Any,
    *,
    symbol: str | None = None,
    symbol_column: str | int | None = None,
    price_column: str | int | None = None,
    time_column: Any = None,
    times: bool = True,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    time_format: str | None = None,
    file_tz: str | None = None,
    sep: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    skip_rows: int = 0,
    sheet: str | None = None,
    skip_bad_rows: bool = False,
    chain: bool = False,
) -> pd.Series:
    """Read prices from a file as its vendor wrote it.

    The layout is detected, and each keyword overrides one guess. The price is the adjusted close, else the close, else
    the trade price, else the bid-ask midpoint. Times with an offset, and epoch counts, are time-zone aware; other times
    are naive. Repeated times are kept.

    Parameters
    ----------
    source : path, file object, table, or a list of these
        One instrument's prices. CSV, JSON, Parquet, Feather and xlsx are read, compressed or not. A path may be a
        pattern, or '-' for standard input. A table may be pandas', polars' or Arrow's.
    symbol : str or None
        The instrument to read, where the file holds several.
    symbol_column : str, int or None
        The column of symbols, by name or by number from 1.
    price_column : str, int or None
        The column of prices.
    time_column : str, int, list or None
        The column of times, or the columns of the date and the time of day, as in 'Date,Time'.
    times : bool
        False if the file is a bare column of prices.
    date_order : {'dmy', 'mdy', 'ymd'} or None
        The order of day, month and year.
    time_format : str or None
        strptime codes, or the name of a numeric format such as 'ms', 'excel', 'stata' or 'clock-s'.
    file_tz : str or None
        The time zone in which times without an offset were written.
    sep : str or None
        The field separator.
    decimal : {'.', ','} or None
        The decimal mark.
    encoding : str or None
        The text encoding, such as 'cp1251'.
    skip_rows : int
        The number of lines to ignore at the top.
    sheet : str or None
        The sheet of a workbook.
    skip_bad_rows : bool
        Whether to drop any number of unreadable rows, and prices that are not positive.
    chain : bool
        Whether to join futures contracts that follow one another. `to_returns` leaves out the gaps between them.

    Returns
    -------
    pandas.Series
        Prices on a DatetimeIndex, oldest first. Its `attrs["reading"]` records how they were read.

    Raises
    ------
    InputError
        If the file cannot be read, or can be read in two ways. The message names the option that settles it.

    Examples
    --------
    >>> len(wm.read_prices("prices.csv"))
    2340
    """
    options = {name: value for name, value in locals().items() if name not in ("source", "chain")}
    return read_source(source, ReadOptions(**options), chain)


def read_source(source: Any, options: ReadOptions, chain: bool = False) -> pd.Series:
    return chained(source, options, _read) if chain else _read(source, options)


def read_returns(source: Any, **options: Unpack[ReadingKeywords]) -> pd.Series:
    """Read simple returns that were computed elsewhere, with or without times.

    Parameters
    ----------
    source : path, file object, table, or a list of these
        One instrument's prices. CSV, JSON, Parquet, Feather and xlsx are read, compressed or not. A path may be a
        pattern, or '-' for standard input. A table may be pandas', polars' or Arrow's.
    **options
        The keywords of `read_prices`.

    Returns
    -------
    pandas.Series
        Returns as fractions, oldest first.

    Raises
    ------
    InputError
        If the file cannot be read, or can be read in two ways. The message names the option that settles it.

    Examples
    --------
    >>> returns.rename("return").to_csv("returns.csv")
    >>> len(wm.read_returns("returns.csv")) == len(returns)
    True
    """
    options.setdefault("times", None)
    return _read(source, ReadOptions(**options, returns=True))


@dataclasses.dataclass
class _TableRows:
    """What the tables of a source gave."""

    inputs: list[Input] = dataclasses.field(default_factory=list)
    pieces: list[Rows] = dataclasses.field(default_factory=list)
    logs: list[ReadLog] = dataclasses.field(default_factory=list)
    skipped: dict[str, str] = dataclasses.field(default_factory=dict)


def _read(source: Any, options: ReadOptions) -> pd.Series:
    with collected() as notices:
        found = _read_tables(source, options)
    _check_alike(found)
    dropped = sum((log.dropped for log in found.logs), collections.Counter())
    rows = merged(found.pieces, dropped, options)
    if rows.values.size > limits.MAX_ROWS:
        raise InputError(f"There are over {limits.MAX_ROWS:,} rows; use fewer files, or reduce them to bars first.")
    series = pd.Series(rows.values, name="return" if options.returns else "price", copy=not rows.values.flags.writeable)
    if unexpected := [f"{count:,} ({reason})" for reason, count in (+dropped).items() if reason not in EXPECTED_DROPS]:
        text = f"Rows were dropped: {', '.join(unexpected)}. Mend them in the file if they matter."
        notices.append(Notice.of("dropped-rows", text))
        give(notices[-1])
    repeated_times, offsets = None, None
    if rows.times is not None:
        index = pd.DatetimeIndex(rows.times.nanos.view("datetime64[ns]"), name="time", copy=False)
        series.index = index.tz_localize("UTC").tz_convert(rows.times.zone) if rows.times.zone else index
        repeated_times = int(np.count_nonzero(rows.times.nanos[1:] == rows.times.nanos[:-1]))
        offsets = _offset_changes(rows.times)
    reading = Reading(
        inputs=found.inputs,
        tables=[log.chosen for log in found.logs],
        skipped=found.skipped,
        rows=int(rows.values.size),
        dropped={reason: int(count) for reason, count in (+dropped).items()},
        repeated_times=repeated_times,
        offsets=offsets,
        **stored_notices(notices),
        close_over_adjusted=max((log.last_close for log in found.logs if log.last_close), default=(0, 1.0))[1],
        events=_events(found.logs, options),
    )
    series.attrs = SeriesInfo(reading).as_attrs()
    return series


def _events(logs: list[ReadLog], options: ReadOptions) -> list[Event]:
    """With their times as instants, if the file's were given a zone."""
    stated = list(dict.fromkeys(event for log in logs for event in log.events))
    events = stated + rolls([start for log in logs for start in log.contracts])
    if not events or options.file_tz is None or not any(log.is_naive for log in logs):
        return events
    naive = pd.DatetimeIndex(np.array([event.nanos for event in events], "datetime64[ns]"))
    instants = naive.tz_localize(time_zone(options.file_tz), np.ones(len(events), bool), "shift_forward").asi8
    return [Event(instant, event.kind, event.size) for instant, event in zip(instants.tolist(), events, strict=True)]


def _read_tables(source: Any, options: ReadOptions) -> _TableRows:
    found, undecided, refusals = _TableRows(), [], []
    pieces: list[Rows | None] = []
    headers, unlabelled = [], []
    for name, open_table in open_tables(source, options, found.inputs):
        try:
            with blaming(name):
                table = open_table()
                table.log.chosen.name = name
                pieces.append(in_order(read_rows(table, options), table.log, options))
        except AmbiguousDates:
            undecided.append((len(pieces), name, table))
            pieces.append(None)
        except (NoRows, NoSuchSymbol, NoSymbolColumn) as error:  # downloads have a file for each hour, traded or not
            found.skipped[name] = "no rows" if isinstance(error, NoRows) else "other symbols"
            refusals.append(error.with_traceback(None))
            unlabelled += [(table.names, error)] if isinstance(error, NoSymbolColumn) else []
            continue
        found.logs.append(table.log)
        headers.append(table.names)
    for header, refusal in unlabelled:
        if header not in headers:
            raise refusal
    if not pieces:
        raise min(refusals, key=lambda error: isinstance(error, NoRows))

    orders = {log.chosen.date_order for log in found.logs if log.chosen.date_order}
    agreed = dataclasses.replace(options, date_order=orders.pop()) if len(orders) == 1 else options
    for place, name, table in undecided:
        table.log.dropped.clear()
        table.log.events.clear()
        table.log.chosen.symbol = None
        with blaming(name):
            pieces[place] = in_order(read_rows(table, agreed), table.log, options)
    found.pieces = [piece for piece in pieces if piece is not None]
    return found


def _check_alike(found: _TableRows) -> None:
    by_key = {symbol_key(log.chosen.symbol): log.chosen.symbol for log in found.logs if log.chosen.symbol is not None}
    if len(symbols := sorted(by_key.values())) > 1:
        raise SeveralSymbols(f"The files hold different symbols, {listed(symbols)}; {one_symbol()}", symbols)
    if len({piece.times is None for piece in found.pieces}) > 1:
        raise InputError("Only some of the files have times; give files of one layout.")
    if len({piece.times and bool(piece.times.zone) for piece in found.pieces}) > 1:
        raise InputError(
            f"Only some of the files state times with a zone; give the others' with {option('file_tz', 'ZONE')}."
        )
    if len(found.logs) > 1 and (undated := [log.chosen.name for log in found.logs if log.is_undated]):
        raise InputError(
            f"{undated[0]} has clock times but no date; put the date in each file's name, as in 2024-05-13.csv."
        )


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

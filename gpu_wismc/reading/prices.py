"""Read one instrument's prices from one or more tables."""

from __future__ import annotations

import collections
import dataclasses
from typing import Any, Literal, Unpack

import numpy as np
import pandas as pd

from ..errors import DataWarning, InputError, Notice, recording, warn
from ..support import limits
from ..support.origin import Input, Origin, Reading
from .containers.sources import blaming, open_tables
from .instruments import NoSymbolColumn
from .options import Log, Options, ReadingKeywords, listed, option
from .ordering import in_order, merged
from .roles.labels import NoSuchSymbol
from .rows import Rows, read_rows
from .table import NoRows
from .values.dates import AmbiguousDates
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
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    time_format: str | None = None,
    file_tz: str | None = None,
    sep: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    skip_rows: int = 0,
    sheet: str | None = None,
    skip_bad_rows: bool = False,
) -> pd.Series:
    """Prices as a float Series on a DatetimeIndex, oldest first. `attrs["reading"]` says how they were read.

    The price is the adjusted close, else the close, else the trade price, else the bid-ask midpoint.
    Times with an offset, and epochs, are instants; other times are naive. Repeated times are kept.

    Args:
        source: a path or pattern, '-' for standard input, an open file, a pandas, polars or Arrow table, or a
            list of these.
        symbol: the instrument, where a file holds several.
        symbol_column, price_column, time_column: a name, or a number counted from 1. The time may be a
            date and a clock, as 'Date,Time'.
        times: False declares a bare column of prices, which then has a RangeIndex.
        date_order: 'dmy', 'mdy' or 'ymd'.
        time_format: strptime codes, or how a number counts, such as 'ms', 'excel', 'stata' or 'clock-s'.
        file_tz: the zone in which naive times were written.
        sep, decimal, encoding, skip_rows, sheet: how the text or workbook is laid out.
        skip_bad_rows: drop and count any number of unreadable rows, and prices that are not positive.

    >>> read_prices("AAPL_1min.csv.gz")  # doctest: +SKIP
    """
    options = {name: value for name, value in locals().items() if name != "source"}
    return _read(source, Options(**options))


def read_returns(source: Any, **options: Unpack[ReadingKeywords]) -> pd.Series:
    """Simple returns that were computed elsewhere, with or without times. Options are those of `read_prices`."""
    options.setdefault("times", None)
    return _read(source, Options(**options, returns=True))


@dataclasses.dataclass
class _TableRows:
    """What the tables of a source gave."""

    inputs: list[Input] = dataclasses.field(default_factory=list)
    pieces: list[Rows] = dataclasses.field(default_factory=list)
    logs: list[Log] = dataclasses.field(default_factory=list)
    skipped: dict[str, str] = dataclasses.field(default_factory=dict)


def _read(source: Any, options: Options) -> pd.Series:
    notices: list[Notice] = []
    with recording(notices):
        found = _read_tables(source, options)
    _check_alike(found)
    dropped = sum((log.dropped for log in found.logs), collections.Counter())
    rows = merged(found.pieces, dropped, options)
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
        inputs=found.inputs,
        tables=[log.chosen for log in found.logs],
        skipped=found.skipped,
        rows=int(rows.values.size),
        dropped={reason: int(count) for reason, count in (+dropped).items()},
        repeated_times=repeated_times,
        offsets=offsets,
        warnings=[notice.text for notice in notices],
    )
    series.attrs = Origin(reading).as_attrs()
    return series


def _read_tables(source: Any, options: Options) -> _TableRows:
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
        table.log.chosen.symbol = None
        with blaming(name):
            pieces[place] = in_order(read_rows(table, agreed), table.log, options)
    found.pieces = [piece for piece in pieces if piece is not None]
    return found


def _check_alike(found: _TableRows) -> None:
    symbols = {log.chosen.symbol for log in found.logs if log.chosen.symbol is not None}
    if len(symbols) > 1:
        raise InputError(
            f"The files hold different symbols, {listed(sorted(symbols))}; choose one with {option('symbol', 'NAME')}."
        )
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

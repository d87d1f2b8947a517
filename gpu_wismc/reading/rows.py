"""One table as times and values. Every row that is left out is counted."""

from __future__ import annotations

import dataclasses

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import InputError
from .options import Options, option, shown, tolerable
from .roles import Roles, assign_roles, choose_symbol
from .table import Table
from .values.dates import INVALID
from .values.numbers import as_text, flags, is_missing, is_plain, parse_numbers
from .values.times import Times, likely_type, parse_times


@dataclasses.dataclass
class Rows:
    values: np.ndarray
    times: Times | None

    @property
    def nanos(self) -> np.ndarray:
        assert self.times is not None
        return self.times.nanos

    def __getitem__(self, rows: np.ndarray | slice) -> Rows:
        if self.times is None:
            return Rows(self.values[rows], None)
        offsets = None if self.times.offsets is None else self.times.offsets[rows]
        return Rows(self.values[rows], Times(self.times.nanos[rows], self.times.zone, offsets))


def read_rows(table: Table, options: Options) -> Rows:
    """The usable rows, in the file's order."""
    roles, log = assign_roles(table, options), table.log
    wanted = dict.fromkeys([*roles.time, *roles.price, *([] if roles.symbol is None else [roles.symbol])], pa.string())
    wanted |= {n: pa.float64() for n in roles.price if is_plain(table.sample[n], options)}
    if len(roles.time) == 1 and options.time_format is None:
        wanted[roles.time[0]] = likely_type(table.sample[roles.time[0]])
    columns = dict(zip(wanted, table.fetch(wanted), strict=True))
    log.chosen.time_column = " + ".join(map(table.label, roles.time)) or "none"
    log.chosen.price_column = ("midpoint of " if len(roles.price) == 2 else "") + " and ".join(
        map(table.label, roles.price)
    )
    columns = _of_symbol(columns, roles, table, options)
    if not len(columns[roles.price[0]]):
        raise InputError("it has no usable rows; give a table with a time and a price on each row.")

    date, clock = ([columns[n] for n in part] for part in (roles.date, roles.clock))
    times = parse_times(date, clock, options, log) if date else None
    parsed = [parse_numbers(columns[n], n, table, options) for n in roles.price]
    values = parsed[0][0] if len(parsed) == 1 else _midpoint(parsed[0][0], parsed[1][0])
    garbled = np.logical_or.reduce([bad for _, bad in parsed]) | np.isinf(values)
    timeless = np.zeros(values.size, dtype=bool) if times is None else times.nanos == INVALID
    priceless = ~np.isfinite(values)

    def sift(bad: np.ndarray, column: int, what: str, cure: str) -> None:
        if not tolerable(int(bad.sum()), values.size, options):
            first = int(np.flatnonzero(bad)[0])
            raise InputError(
                f"{bad.sum():,} of {values.size:,} rows have an unreadable {what}, such as "
                f"{shown(columns[column][first].as_py())} "
                f"near line {table.first_line + first:,}; {cure}, or drop them with {option('skip_bad_rows')}."
            )
        log.dropped[f"unreadable {what}"] += int(bad.sum())

    if timeless.any() or priceless.any():
        # Repeated headers, footers and blank rows have no digit where the time, or else the price, should be.
        key = as_text(columns[(roles.time or roles.price)[0]])
        clutter = (timeless if roles.time else garbled) & ~flags(pc.match_substring_regex(key, r"\d"))
        clutter &= priceless | ~is_missing(key)
        clutter |= timeless & priceless
        log.dropped["not a data row"] += int(clutter.sum())
        if roles.time:
            sift(timeless & ~clutter, roles.time[0], "time", f"give the format with {option('time_format', 'FORMAT')}")
        sift(
            garbled & ~timeless & ~clutter,
            roles.price[0],
            "price",
            f"check {option('decimal')} and {option('price_column')}",
        )
        log.dropped["missing price"] += int((priceless & ~garbled & ~timeless & ~clutter).sum())
    usable = ~timeless & ~priceless
    if not options.returns and (low := usable & (values <= 0)).any():
        if not options.skip_bad_rows:
            first = int(np.flatnonzero(low)[0])
            raise InputError(
                f"{low.sum():,} prices are not positive, such as {values[first]:g} near line "
                f"{table.first_line + first:,}; "
                f"drop them with {option('skip_bad_rows')}, or use --returns (read_returns) if they are returns."
            )
        log.dropped["price not positive"] += int(low.sum())
        usable &= ~low
    if not usable.any():
        raise InputError(
            f"no row has both a time and a price; check {option('price_column')} and {option('time_column')}."
        )
    rows = Rows(values, times)
    return rows if usable.all() else rows[usable]


def _of_symbol(
    columns: dict[int, pa.ChunkedArray], roles: Roles, table: Table, options: Options
) -> dict[int, pa.ChunkedArray]:
    if roles.symbol is None:
        chosen = table.log.chosen
        if options.symbol is not None and chosen.symbol is None and chosen.price_column != options.symbol:
            raise InputError(
                "it has no column of symbols; "
                f"name one with {option('symbol_column', 'NAME')}, or leave out the symbol."
            )
        return columns
    labels = as_text(columns[roles.symbol])
    prices = columns[roles.price[0]]
    # Repeated headers and footers put words in this column too, but no number in the price column.
    is_priced = (
        pc.is_valid(prices) if pa.types.is_floating(prices.type) else pc.match_substring_regex(as_text(prices), r"\d")
    )
    symbols = [symbol for symbol in pc.unique(labels.filter(is_priced)).to_pylist() if symbol]
    if not symbols:
        return columns
    table.log.chosen.symbol = symbol = choose_symbol(symbols, options)
    if len(symbols) == 1:
        return columns
    own = pc.equal(labels, symbol)
    table.log.dropped["other symbol"] += int((~flags(own)).sum())
    return {number: column.filter(own) for number, column in columns.items()}


def _midpoint(bid: np.ndarray, ask: np.ndarray) -> np.ndarray:
    """A blank side is unchanged, as tick files write it. A zero side means no quote."""
    is_blank = np.isnan(bid) & np.isnan(ask)
    bid, ask = (pd.Series(side).ffill().to_numpy() for side in (bid, ask))
    return np.where(is_blank | (bid == 0) | (ask == 0), np.nan, (bid + ask) / 2)

"""One table as times and values. Every row that is left out is counted."""

from __future__ import annotations

import contextlib
import dataclasses
import re

import numpy as np
import pyarrow as pa

from ..errors import InputError
from ..notices import warn
from . import names
from .events import note_events
from .instruments import select_rows
from .mixing import check_unmixed
from .options import ReadOptions, option, or_drop, shown, tolerable
from .quotes import midpoint, midpoints_of_rows
from .roles import Roles, assign_roles
from .roles.survey import Column, named
from .table import NoRows, Table
from .values.dates import INVALID
from .values.numbers import as_text, has_digit, is_missing, is_plain, parse_numbers
from .values.times import Times, likely_type, parse_times

FOOTER_ROWS = 8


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


def read_rows(table: Table, options: ReadOptions) -> Rows:
    """The usable rows of one instrument, in the file's order."""
    roles = assign_roles(table, options)
    columns = _fetch(table, roles, options)
    if not len(columns[roles.price[0].number]):
        raise NoRows("it has no usable rows")
    selection = select_rows(table, roles, columns, options)
    kept = None if selection.rows is None else np.flatnonzero(selection.rows)
    if kept is not None:
        columns = {number: column.take(kept) for number, column in columns.items()}

    date, clock = ([columns[column.number] for column in part] for part in (roles.time.date, roles.time.clock))
    times = parse_times(date, clock, options, table.log, roles.time.date[0].name in names.DAY) if date else None
    parsed = [parse_numbers(columns[column.number], column.number, table, options) for column in roles.price]
    values = parsed[0][0] if len(parsed) == 1 else midpoint(parsed[0][0], parsed[1][0])
    garbled = np.logical_or.reduce([bad for _, bad in parsed]) | np.isinf(values)
    rows = Rows(values if options.returns else _unsigned(values, roles.price[0], options), times)

    usable = _RowFilter(table, roles, columns, kept, options).usable(rows, garbled)
    if not usable.all():
        rows, kept = rows[usable], np.flatnonzero(usable) if kept is None else kept[usable]
    nanos = None if times is None else rows.nanos
    own = check_unmixed(table, roles, options, selection, rows.values, nanos, slice(None) if kept is None else kept)
    table_rows = slice(None) if kept is None else kept
    is_one_price = own is None and len(roles.price) == 1 and not options.returns
    if is_one_price and (quotes := midpoints_of_rows(table, roles, rows.values, nanos, table_rows)):
        rows, own = Rows(quotes[0], rows.times), quotes[1]
    if nanos is not None and times and not options.returns:
        table.log.is_naive = not times.zone
        note_events(table, roles, nanos, table_rows)
        _note_last_close(table, roles, rows, table_rows, options)
    return rows if own is None else rows[own]


def _note_last_close(
    table: Table, roles: Roles, rows: Rows, table_rows: np.ndarray | slice, options: ReadOptions
) -> None:
    price = roles.price[0]
    closes = named((*names.CLOSE, *names.TRADE), (column for column in roles.others if column.symbol == price.symbol))
    if price.name in names.ADJUSTED and closes and closes[0].kind == "number":
        (column,), last = table.fetch({closes[0].number: pa.string()}), int(rows.nanos.argmax())
        with contextlib.suppress(InputError):
            ratio = parse_numbers(column, closes[0].number, table, options)[0][table_rows][last] / rows.values[last]
            table.log.last_close = (int(rows.nanos[last]), float(ratio)) if 0 < ratio < np.inf else None


def _fetch(table: Table, roles: Roles, options: ReadOptions) -> dict[int, pa.ChunkedArray]:
    time, chosen = roles.time.columns, table.log.chosen
    chosen.time_column = " + ".join(column.label for column in time) or "none"
    labels = " and ".join(column.label for column in roles.price)
    chosen.price_column = f"midpoint of {labels}" if len(roles.price) == 2 else labels
    if not options.returns and re.search(
        r"(?<![a-z])(log|ln)(?![a-z])|^(log|ln)(close|price)", chosen.price_column.lower()
    ):
        text = f"By its name, the column {shown(chosen.price_column)} holds log prices, and the returns would be wrong"
        warn("not-prices", f"{text}; give the prices themselves.")
    wanted = {column.number: pa.string() for column in (*time, *roles.price, roles.symbol) if column}
    wanted |= {column.number: pa.float64() for column in roles.price if is_plain(column.cells, options)}
    if len(time) == 1 and options.time_format is None:
        wanted[time[0].number] = likely_type(time[0].cells)
    return dict(zip(wanted, table.fetch(wanted), strict=True))


def _unsigned(values: np.ndarray, price: Column, options: ReadOptions) -> np.ndarray:
    """Without the minus signs that only mark a quote's midpoint: those prices fit in among their neighbours."""
    if price.name in names.SIGNED:
        values = np.where(values == 0, np.nan, values)
    if not (values < 0).any():
        return values
    filled = values[np.isfinite(values) & (values != 0)]
    moves, is_turn = np.abs(np.diff(np.log(np.abs(filled)))), np.diff(filled < 0)
    usual = np.quantile(moves, 0.75) if moves.size else 0
    fits_in = usual < 0.3 and (not is_turn.any() or np.median(moves[is_turn]) <= min(0.3, max(0.02, 4 * usual)))
    if fits_in and price.name in names.SIGNED:
        return np.abs(values)
    if fits_in and usual < 0.15 and is_turn.sum() > 4 and not options.skip_bad_rows:
        warn(
            "minus-signs",
            f"{(filled < 0).sum():,} prices have a minus sign and otherwise fit in, as CRSP marks a quote's midpoint, "
            f"so the sign was ignored; if they are errors, drop them with {option('skip_bad_rows')}.",
        )
        return np.abs(values)
    return values


@dataclasses.dataclass(frozen=True)
class _RowFilter:
    """Counts the rows that cannot be used, and refuses a table with many."""

    table: Table
    roles: Roles
    columns: dict[int, pa.ChunkedArray]
    table_rows: np.ndarray | None
    options: ReadOptions

    def usable(self, rows: Rows, garbled: np.ndarray) -> np.ndarray:
        priceless = ~np.isfinite(rows.values)
        timeless = np.zeros(priceless.size, dtype=bool) if rows.times is None else rows.nanos == INVALID
        if timeless.any() or priceless.any():
            self._count_unreadable(timeless, priceless, garbled)
        usable = ~timeless & ~priceless
        if not self.options.returns and (low := usable & (rows.values <= 0)).any():
            self._count_not_positive(rows.values, low)
            usable &= ~low
        if not usable.any():
            raise InputError(
                f"no row has both a time and a price; check {option('price_column')} and {option('time_column')}."
            )
        return usable

    def _count_unreadable(self, timeless: np.ndarray, priceless: np.ndarray, garbled: np.ndarray) -> None:
        time, price, dropped = self.roles.time.columns, self.roles.price[0], self.table.log.dropped
        # Repeated headers, footers and blank rows have no digit where the time, or else the price, should be.
        key = as_text(self.columns[(time[0] if time else price).number])
        clutter = (timeless if time else garbled) & ~has_digit(key) & (priceless | ~is_missing(key))
        neither = timeless & priceless & ~clutter
        if neither.sum() <= max(FOOTER_ROWS, neither.size // 20):  # more would be data in some other form
            clutter |= neither
        undated = clutter[:-FOOTER_ROWS] & ~priceless[:-FOOTER_ROWS]  # a total belongs at the end
        dropped["no time"] += int(undated.sum())
        dropped["not a data row"] += int(clutter.sum() - undated.sum())
        if time:
            cure = f"give the format with {option('time_format', 'FORMAT')}, or export them as 2024-05-13 10:00:00"
            self._count(timeless & ~clutter, time[0], "time", cure)
        others = ~timeless & ~clutter
        self._count(garbled & others, price, "price", f"check {option('decimal')} and {option('price_column')}")
        dropped["missing price"] += int((priceless & ~garbled & others).sum())

    def _count(self, bad: np.ndarray, column: Column, what: str, cure: str) -> None:
        n_bad, first = int(bad.sum()), int(np.argmax(bad))
        if not tolerable(n_bad, bad.size, self.options):
            cells = [
                self.columns[each.number][first].as_py()
                for each in (self.roles.time.columns if what == "time" else [column])
            ]
            raise InputError(
                f"{n_bad:,} of {bad.size:,} rows have an unreadable {what}, such as {shown(' '.join(map(str, cells)))} "
                f"near line {self._line(first)}; {cure}{or_drop(n_bad, bad.size)}"
            )
        self.table.log.dropped[f"unreadable {what}"] += n_bad

    def _count_not_positive(self, values: np.ndarray, low: np.ndarray) -> None:
        n_low, first = int(low.sum()), int(np.argmax(low))
        if not self.options.skip_bad_rows:
            if _crosses_zero(values[np.isfinite(values)]):
                cure = (
                    "the series really crosses zero, as a spread does, so it has no returns and cannot be modelled. "
                    "Give the prices of its legs as a portfolio."
                )
            elif (values < 0).sum() > 0.2 * low.size and np.nanmedian(np.abs(values)) < 5:
                cure = "if they are returns, use --returns (read_returns in Python)."
            elif n_low < low.size / 2 and not (values < 0).any():  # 0 often stands for no trade
                cure = f"if that means no price, drop them with {option('skip_bad_rows')}."
            else:
                cure = f"check {option('price_column')}{or_drop(n_low, low.size)}"
            raise InputError(
                f"{n_low:,} prices are not positive, such as {values[first]:g} near line {self._line(first)}; {cure}"
            )
        self.table.log.dropped["price not positive"] += n_low

    def _line(self, row: int) -> str:
        return f"{self.table.first_line + (row if self.table_rows is None else self.table_rows[row]):,}"


def _crosses_zero(values: np.ndarray) -> bool:
    """In steps of its usual size, which stray signs do not; and with a memory, which returns lack."""
    steps = np.abs(np.diff(values))
    crossings = steps[np.diff(values < 0)]
    if (values < 0).sum() <= 2 or not crossings.size:
        return False
    return bool(np.median(crossings) <= 10 * np.median(steps) and np.mean(steps**2) < 0.3 * values.var())

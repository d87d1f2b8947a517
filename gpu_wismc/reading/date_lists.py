"""Lists of dates and times, as people keep them for --exclude and --keep. No line is passed over in silence."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pandas as pd
import pyarrow as pa

from ..errors import InputError
from ..notices import warn
from ..support.clocks import When
from ..support.display import counted
from ..support.files import PathLike
from . import cells, names
from .containers.sources import blaming, bytes_of, cell_rows
from .options import shown
from .values.dates import INVALID, AmbiguousDates, parse_dates
from .values.stamps import split_stamps
from .values.times import zone_offset

TICKER = re.compile(r"[A-Z0-9^][A-Z0-9.\-=/]{0,11}")
COMPACT_DATE = re.compile(r"(19|20)\d\d[01]\d[0-3]\d")
MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DAY_OF_MONTH = re.compile(rf"\b\d\d?(st|nd|rd|th)?[ .-]*{MONTH}\b|\b{MONTH}[ -]*\d\d?(?!\d)", re.IGNORECASE)
DENIAL = re.compile(r"false|no|n|0|keep|kept|ignore|skip|ok|off|inactive|undone", re.IGNORECASE)
CLOCK_RANGE = re.compile(r"\d:\d\d *(-|\u2013|to) *\d\d?:\d\d$|\d:\d\d +(-|\u2013|to|bis) +\d")
CURE = "write each as in 2024-04-12 or 2024-03-15 13:00"


class _Entry(NamedTuple):
    text: str
    symbol: str | None


def read_date_list(path: PathLike) -> list[When]:
    """Every date in the file counts. A clock beside a date belongs to it, and a symbol limits it to that instrument."""
    entries: list[_Entry] = []
    for name, rows, _ in cell_rows(*bytes_of(path)):
        with blaming(name):
            entries += _entries(name, [_rejoined(row) for row in rows if any(row) and not row[0].startswith("//")])
    with blaming(str(path)):
        whens = parse_dates_and_times([entry.text for entry in entries])
    return [when._replace(symbol=entry.symbol) for when, entry in zip(whens, entries, strict=True)]


def parse_dates_and_times(texts: Sequence[str]) -> list[When]:
    """The order of day and month is decided from all of them."""
    if not texts:
        return []
    dates, zones, clocks = split_stamps(pa.chunked_array([texts], pa.string()))
    try:
        days = parse_dates(dates.distinct, None)[0][dates.which]
    except AmbiguousDates:
        raise InputError(f"dates such as {shown(texts[0])} can be read in more than one order; {CURE}.") from None
    whens = []
    for text, day, clock, which in zip(texts, days.tolist(), clocks.tolist(), zones.which, strict=True):
        zone = zones.distinct[which]
        if day == INVALID or clock < 0 or (zone and pd.isna(zone_offset(zone))):
            raise InputError(f"{shown(text)} is not a date or a time that can be used; {CURE}.")
        time = pd.Timestamp(day, unit="D") + pd.Timedelta(clock)
        if zone:
            time = time.tz_localize(datetime.timezone(datetime.timedelta(seconds=zone_offset(zone))))
        whens.append(When(time, is_date=cells.kind(text) != "stamp"))
    return whens


def _is_date(cell: str) -> bool:
    return cells.kind(cell) in ("date", "stamp") or bool(COMPACT_DATE.fullmatch(cell))


def _rejoined(row: list[str]) -> list[str]:
    """A comma may lie within a date, as in Jan 15, 2024; and a line may have only spaces between its cells."""
    joined: list[str] = []
    for cell in row:
        is_year = joined and not _is_date(joined[-1]) and re.match(r"\d{4}\b(?![-/.])", cell)
        if is_year and _is_date(f"{joined[-1]}, {cell}"):
            joined[-1] += f", {cell}"
        elif joined and re.fullmatch(rf"{MONTH} \d+-\d+, \d{{4}}", days := f"{joined[-1]}, {cell}", re.IGNORECASE):
            raise InputError(f"{shown(days)} is a range of days; {CURE}.")
        else:
            joined.append(cell)
    words = " ".join(joined).split()
    return words if not any(map(_is_date, joined)) and any(map(_is_date, words[:2])) else joined


def _entries(name: str, rows: list[list[str]]) -> Iterator[_Entry]:
    start = _first_entry(rows)
    header = [names.normal(cell) for cell in rows[start - 1]] if start else []
    doubts: list[str] = []
    for row in rows[start:]:
        titles = (header + [""] * len(row))[: len(row)]
        dates = [column for column, cell in enumerate(row) if _is_date(cell)]
        if not dates:
            raise InputError(f"the line {shown(', '.join(row))} has no date; {CURE}, or begin a comment with #.")
        symbol = _symbol(row, titles, dates[0])
        if doubt := _doubt(row, titles, dates, symbol):
            doubts.append(f"{shown(', '.join(row))}: {doubt}")
        yield from (_Entry(text, symbol) for text in _with_clocks(row, titles, dates))
    if doubts:
        others = f" The same goes for {counted(len(doubts) - 1, 'other line')}." if len(doubts) > 1 else ""
        warn("doubtful-dates", f"In {name}, check the line {doubts[0]}.{others}")


def _doubt(row: list[str], titles: list[str], dates: list[int], symbol: str | None) -> str | None:
    """How the rest of a line may qualify its dates, which count all the same."""
    notes = [cell for cell in row[dates[0] :] if cell and not _is_date(cell) and cells.kind(cell) != "clock"]
    if len(dates) > 1 and (notes or any(titles[column] for column in dates[1:])):
        return "each date counts as one day, and not as a range or a note; list every day that you mean, and no other"
    if any(CLOCK_RANGE.search(cell) and "T" not in cell for cell in row):
        return "it counts as one moment, and not as a range; list every time that you mean"
    if denials := list(filter(DENIAL.fullmatch, notes)):
        return f"its date counts in spite of {shown(denials[0])}; remove the lines that you do not mean"
    if not (symbol or any(titles)) and (tickers := [cell for cell in notes if re.fullmatch(r"[A-Z]{1,4}", cell)]):
        return f"{shown(tickers[0])} is taken as a note; if it is a symbol, put it before the date"
    return None


def _first_entry(rows: list[list[str]]) -> int:
    """Titles and a header come before it. A title may hold the date of the export, if a header follows."""

    def is_title(row: list[str]) -> bool:
        if any(map(_is_date, row)) or DAY_OF_MONTH.search(" ".join(row)):
            return False
        return all(re.search(r"[^\W\d]{3}|^\D*$", cell) for cell in row)

    for number, row in enumerate(rows[:10]):
        if is_title(row) and any(names.normal(cell) in names.TIME for cell in row):
            return number + 1
        if _is_date(row[0]):
            break
    return next((number for number, row in enumerate(rows) if not is_title(row)), len(rows))


def _symbol(row: list[str], titles: list[str], first_date: int) -> str | None:
    headed = [cell for cell, title in zip(row, titles, strict=True) if title in names.SYMBOL]
    leading = [cell for cell in row[:first_date] if TICKER.fullmatch(cell) and not cell.isdigit() and not any(titles)]
    return next(iter(headed + leading), None) or None


def _with_clocks(row: list[str], titles: list[str], dates: list[int]) -> list[str]:
    # A workbook or a typed table writes a date as its midnight.
    texts = {column: re.sub(r"[T ]00:00:00(\.0+)?$", "", row[column]) for column in dates}
    for column, (cell, title) in enumerate(zip(row, titles, strict=True)):
        is_digits = title in names.CLOCK and re.fullmatch(r"\d{3,6}", cell)
        if not is_digits and not (cells.kind(cell) == "clock" and ":" in cell):
            continue
        owner = dates[0] if len(dates) == 1 else column - 1
        if owner not in texts or cells.kind(texts[owner]) == "stamp":
            raise InputError(f"in the line {shown(', '.join(row))}, no one date goes with {shown(cell)}; {CURE}.")
        texts[owner] += f" {cell.zfill(len(cell) + len(cell) % 2) if is_digits else cell}"
    return list(texts.values())

"""A table from any container: its header, a sample of its rows, and a way to fetch whole columns."""

from __future__ import annotations

import collections
import dataclasses
import re
from collections.abc import Callable, Sequence

import pyarrow as pa

from ..errors import InputError
from . import cells, names
from .options import ReadLog, option

SAMPLE_ROWS = 400
Row = Sequence[str]
TIME_KINDS = ("stamp", "date", "clock")


class NoRows(InputError):
    """A file is empty, or has only a header."""

    def __init__(self, cause: str = "it is empty") -> None:
        super().__init__(f"{cause}; give a table with a time and a price on each row.")

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return InputError, (str(self),)


@dataclasses.dataclass
class Table:
    names: list[str]
    """Blank where there is no header."""
    symbols: list[str]
    """The instrument of each column, from a second header row; blank if none."""
    sample: list[list[str]]
    """Some cells of each column, as text."""
    fetch: Callable[[dict[int, pa.DataType]], list[pa.ChunkedArray]]
    """Takes the type that each column seems to have. The columns come as those, as text, or as they are stored."""
    log: ReadLog
    first_line: int = 1
    above: Sequence[Row] = ()
    """The titles and headers."""

    def label(self, column: int) -> str:
        return self.names[column] or f"column {column + 1}"


def usual_kind(column: Sequence[str]) -> str:
    kinds = collections.Counter(map(cells.kind, column))
    del kinds["missing"]
    return kinds.most_common(1)[0][0] if kinds else "missing"


def usual_width(rows: Sequence[Row]) -> int:
    """The most common number of cells among rows that hold some number."""
    widths = collections.Counter(len(row) for row in rows if any(cells.kind(cell) == "number" for cell in row))
    return max(widths, key=lambda width: (widths[width], width)) if widths else 0


def columns_of(rows: Sequence[Row], width: int) -> list[list[str]]:
    return [[cells.clean(row[column]) if column < len(row) else "" for row in rows] for column in range(width)]


def find_data(rows: Sequence[Row], width: int) -> int:
    """The first row whose cells are of the kinds usual in their columns. Titles and headers come before."""
    full = [row for row in rows if len(row) == width and any(cells.kind(cell) == "number" for cell in row)]
    usual = [usual_kind(column) for column in columns_of(full[len(full) // 2 :], width)]
    typed = [column for column, kind in enumerate(usual) if kind in ("number", *TIME_KINDS)]

    def agreement(row: Row) -> list[bool]:
        """For each typed cell that is filled, whether it is a number or a time as its column is."""
        kinds = {column: cells.kind(row[column]) for column in typed if column < len(row)}
        filled = [(kind, usual[column]) for column, kind in kinds.items() if kind != "missing"]
        return (
            []
            if _is_column_numbers(row)
            else [kind == other or {kind, other} <= {*TIME_KINDS} for kind, other in filled]
        )

    def is_damaged_data(row: Row) -> bool:
        agrees = agreement(row)
        return (
            bool(agrees)
            and 2 * sum(agrees) >= len(agrees)
            and 2 * len(row) >= width
            and not any(map(names.is_heading, row))
        )

    for start, row in enumerate(rows):
        agrees = agreement(row)
        if len(row) == width and all(agrees) and len(agrees) >= max(1, min(2, len(typed))):
            while start and is_damaged_data(rows[start - 1]):  # to be counted, not taken for a title
                start -= 1
            return start
    filled = [row for row in rows if any(map(cells.clean, row))]
    words = re.split(r"[,;|\t]", ",".join(filled[-1])) if filled else []
    if not filled or (len(filled) < 4 and sum(map(names.is_heading, words)) > 1):
        raise NoRows("it has no rows of numbers")
    raise InputError("it has no rows of numbers; give a table with a time and a price on each row.")


def _is_column_numbers(row: Row) -> bool:
    """The header that pandas writes for unnamed columns."""
    filled = [cell for cell in row if cell]
    return len(row) > 1 and filled == [str(number) for number in range(len(filled))] and len(filled) > (row[0] != "")


def read_header(above: Sequence[Row], sample: list[list[str]]) -> tuple[list[str], list[str]]:
    """Each column's name and symbol, from the rows above the data."""
    width = len(sample)
    above = [[cells.clean(cell) for cell in row] for row in above if any(map(cells.clean, row))]
    above = [row for row in above if not _is_column_numbers(row)]
    tickers = [row for row in above if len(row) == width > 1 and names.is_ticker_row(row)]
    symbols = ["", *tickers[-1][1:]] if tickers else [""] * width
    candidates = [row for row in above if row not in tickers and 2 * len(row) >= width]
    if not candidates:
        return [""] * width, symbols
    best = max(
        range(len(candidates)),
        key=lambda n: (sum(map(names.is_known, candidates[n])), sum(map(bool, candidates[n])), n),
    )
    header = candidates[best]
    if not any(map(names.is_known, header)) and sum(map(bool, header)) < min(width - 1, 2):
        return [""] * width, symbols  # a title
    header = _fitted(header, sample)
    for row in candidates[best + 1 :]:  # pandas names the index on a row of its own
        if row[0] and not any(row[1:]) and names.is_known(row[0]):
            header[0] = row[0]
    return header, symbols


def _fitted(header: list[str], sample: list[list[str]]) -> list[str]:
    width = len(sample)
    while len(header) > width and not header[-1]:
        header.pop()
    n_used = max((number + 1 for number, column in enumerate(sample) if any(column)), default=0)
    kinds = [usual_kind(column) for column in sample]
    if sum(map(bool, header)) == n_used - 1 and all(header[: n_used - 1]):
        split = [n for n in range(1, min(width, len(header) + 1)) if kinds[n - 1 : n + 1] == ["date", "clock"]]
        if split and names.normal(header[split[0]] if split[0] < len(header) else "") not in names.CLOCK:
            header.insert(split[0], "time")  # one name over a date and a clock
        elif len(header) < n_used and _are_row_names(sample[0], kinds, header):
            header.insert(0, "")
    if len(header) == width + 1 and kinds[0] == "stamp" and names.normal(header[1]) in names.CLOCK:
        del header[1]  # two names over one stamp
    if len(header) > width:
        raise InputError(
            f"the header has {len(header)} names but the rows have {width} fields, so the names may be out of "
            f"place; mend the header, or skip it with {option('skip_rows', 'N')}."
        )
    if len(header) < n_used:
        raise InputError(
            f"the header has {len(header)} names but the rows have {n_used} fields, as happens when numbers hold "
            f"unquoted commas; save it with another separator, or skip the header with {option('skip_rows', 'N')}."
        )
    return (header + [""] * width)[:width]


def _are_row_names(column: list[str], kinds: list[str], header: list[str]) -> bool:
    """R writes no name over its row names, which are times or count up from 1."""
    if kinds[0] in TIME_KINDS:
        return not any(names.normal(name) in names.TIME for name in header)
    return column[:3] == ["1", "2", "3"]

"""Tables whose cells have types: pandas, polars and Arrow objects, Parquet and Feather files, and workbooks."""

from __future__ import annotations

import contextlib
import datetime
import io
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa

from ...errors import InputError
from ...support.series_info import Layout
from .. import cells, names
from ..options import ReadLog, ReadOptions, listed, option
from ..table import SAMPLE_ROWS, NoRows, Table, columns_of, find_data, read_header, usual_width
from .guards import arrow_buffer, check_rows, check_size, unpacking


def parquet_table(data: bytes, options: ReadOptions) -> Table:
    import pyarrow.parquet as pq

    with unpacking("Parquet"):
        file = pq.ParquetFile(pa.BufferReader(arrow_buffer(data)))
        check_rows(file.metadata.num_rows)
        check_size(4 * file.metadata.num_rows * file.metadata.num_columns)
        stored = file.read()
        del file  # and with it the copy
        frame = stored.to_pandas(split_blocks=True, self_destruct=True)
    pa.default_memory_pool().release_unused()
    return frame_table(frame, "Parquet")


def feather_table(data: bytes, options: ReadOptions) -> Table:
    from pyarrow import feather

    with unpacking("Feather"):
        reader = pa.BufferReader(arrow_buffer(data))
        stored = pa.ipc.open_stream(reader).read_all() if data.startswith(b"\xff") else feather.read_table(reader)
        stored.validate(full=True)  # Arrow trusts the offsets in a file
        check_rows(stored.num_rows)
        frame = stored.to_pandas(date_as_object=False)
    return frame_table(frame, "Feather")


def arrow_table(source: Any) -> Table:
    """Anything that offers Arrow's stream of batches, as polars and DuckDB do."""
    with unpacking("Arrow"):
        stream = pa.chunked_array(source)
        if pa.types.is_struct(stream.type):
            stored = source if isinstance(source, pa.Table) else pa.Table.from_struct_array(stream)
        else:
            stored = pa.table({getattr(source, "name", "") or "price": stream})
        frame = stored.to_pandas(date_as_object=False, use_threads=False)  # Python may own the table's memory
    return frame_table(frame, "Arrow")


def frame_table(frame: pd.Series | pd.DataFrame, container: str) -> Table:
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("price" if frame.name is None else str(frame.name))
    if frame.empty:
        raise NoRows
    levels = [[str(label) for label in frame.columns.get_level_values(n)] for n in range(frame.columns.nlevels)]
    levels.sort(key=lambda level: -sum(map(names.is_known, level)))
    header = levels[0] if not isinstance(frame.columns, pd.RangeIndex) else [""] * frame.shape[1]
    symbols = levels[1] if len(levels) > 1 else [""] * len(header)
    columns = [frame.iloc[:, column] for column in range(frame.shape[1])]
    for level in reversed(range(frame.index.nlevels)):
        index = frame.index.get_level_values(level)
        if index.name is not None or index.dtype.kind not in "iu" or index[0] > 10**7:  # not mere row numbers
            columns.insert(0, pd.Series(index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index))
            header, symbols = [str(index.name or ""), *header], ["", *symbols]
    sample = [[_as_text(value) for value in column.iloc[:SAMPLE_ROWS]] for column in columns]

    def fetch(wanted: dict[int, pa.DataType]) -> list[pa.ChunkedArray]:
        return [pa.chunked_array([_as_arrow(columns[column])]) for column in wanted]

    return Table(header, symbols, sample, fetch, ReadLog(Layout(container=container)))


def _as_arrow(column: pd.Series) -> pa.Array:
    if column.dtype.kind in "fiuM" or isinstance(column.dtype, pd.StringDtype):
        array = pa.array(column, from_pandas=True)
        return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
    try:
        codes, distinct = pd.factorize(column.astype(object), use_na_sentinel=False)
    except TypeError:  # lists and dicts in its cells
        codes, distinct = pd.factorize(column.map(str), use_na_sentinel=False)
    return pa.array([_as_text(value) for value in distinct], pa.string()).take(codes)


def _as_text(value: Any) -> str:
    if value is None or value is pd.NaT or value is pd.NA or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, datetime.timedelta):
        value = (datetime.datetime.min + datetime.timedelta(seconds=value.total_seconds() % 86400)).time()
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def workbook_rows(data: bytes, options: ReadOptions) -> dict[str, list[list[str]]]:
    """The cells of the chosen sheet, or of each visible one, as text."""
    import openpyxl

    with (
        unpacking("xlsx"),
        contextlib.closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as book,
    ):
        if options.sheet is not None and options.sheet not in book.sheetnames:
            raise InputError(f"it has no sheet {options.sheet!r}; choose from {listed(book.sheetnames)}.")
        sheets = {}
        for sheet in book.worksheets:
            if options.sheet == sheet.title or (options.sheet is None and sheet.sheet_state == "visible"):
                sheet.reset_dimensions()  # writers often state a wrong size
                sheets[sheet.title] = _filled_part(sheet.iter_rows(min_row=options.skip_rows + 1, values_only=True))
    return sheets


def _filled_part(rows: Iterable[Sequence[Any]]) -> list[list[str]]:
    """A cell that is only formatted may lie a million rows below the table, or 16,000 columns beside it."""
    filled: list[list[str]] = []
    for number, row in enumerate(rows):
        if n_values := len(row) - row.count(None):
            columns = (column for column, value in enumerate(row) if value is not None)
            last = next(itertools.islice(columns, n_values - 1, None))
            filled += [[]] * (number - len(filled))
            filled.append([_as_text(value) for value in row[: last + 1]])
    return filled


def workbook_table(data: bytes, options: ReadOptions) -> Table:
    sheets = workbook_rows(data, options)
    filled = {title: rows for title, rows in sheets.items() if _looks_like_prices(rows)} or sheets
    if len(filled) != 1:
        raise InputError(f"it has the sheets {listed(filled)}; choose one with {option('sheet', 'NAME')}.")
    ((title, rows),) = filled.items()
    width = max(map(len, rows[: 2 * SAMPLE_ROWS]), default=0)
    head = [row + [""] * (width - len(row)) for row in rows[: 2 * SAMPLE_ROWS]]
    start = find_data(head, usual_width(head))
    columns = columns_of([row for row in rows[start:] if any(row)], width)
    sample = [column[:SAMPLE_ROWS] for column in columns]

    def fetch(wanted: dict[int, pa.DataType]) -> list[pa.ChunkedArray]:
        return [pa.chunked_array([columns[column]], pa.string()) for column in wanted]

    log = ReadLog(Layout(sheet=title))
    return Table(*read_header(head[:start], sample), sample, fetch, log, options.skip_rows + start + 1, head[:start])


def _looks_like_prices(rows: list[list[str]]) -> bool:
    """As opposed to a cover sheet or notes."""
    return sum(any(cells.kind(cell) == "number" for cell in row) for row in rows[:SAMPLE_ROWS]) >= 5

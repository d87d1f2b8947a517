"""Containers: files, streams, archives, Parquet, workbooks and pandas objects, each opened as tables."""

from __future__ import annotations

import bz2
import contextlib
import datetime
import glob
import gzip
import hashlib
import io
import lzma
import os
import sys
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import pandas as pd
import pyarrow as pa

from .. import checks, limits
from ..errors import InputError, WismcError, brief
from . import cells, names
from .options import Log, Options, listed, option
from .table import SAMPLE_ROWS, Table, columns_of, find_data, read_header, usual_width
from .text import text_table

COMPRESSED: dict[bytes, tuple[str, Callable[..., Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open), b"BZh": ("bzip2", bz2.open), b"\xfd7zXZ": ("xz", lzma.open),
}  # fmt: skip
MAX_NESTING = 3
NOT_DATA = (".md", ".pdf", ".html", ".htm", ".json", ".checksum", ".sha256", ".png")


@contextlib.contextmanager
def blaming(name: str) -> Iterator[None]:
    """Put the file's name before any message about it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Cannot read {name}: {error}") from None


@contextlib.contextmanager
def _unpacking(container: str) -> Iterator[None]:
    try:
        yield
    except WismcError:
        raise
    except Exception as error:  # every unpacking library fails in its own ways
        raise InputError(
            f"it is a damaged or unusual {container} file ({brief(error)}); download or save it again."
        ) from None


def open_tables(source: Any, options: Options, inputs: list[dict[str, Any]]) -> Iterator[tuple[str, Table]]:
    """Each table with its name. The name, size and checksum of every file are added to `inputs`."""
    if isinstance(source, list | tuple):
        if not source:
            raise InputError("No price file was given; name at least one.")
        for item in source:
            yield from open_tables(item, options, inputs)
    elif isinstance(source, pd.Series | pd.DataFrame):
        with blaming("the pandas object"):
            table = _frame_table(source, "pandas")
        yield "the pandas object", table
    elif isinstance(source, str) and not os.path.exists(source) and (matches := sorted(glob.glob(source))):
        yield from open_tables(matches, options, inputs)
    else:
        name, data = _bytes_of(source)
        inputs.append({"name": name, "bytes": len(data), "sha256": hashlib.sha256(data).hexdigest()})
        yield from _tables_in(name, data, options, [])


def _bytes_of(source: Any) -> tuple[str, bytes]:
    if isinstance(source, str) and source == "-":
        name, source = "standard input", sys.stdin.buffer
    elif hasattr(source, "read"):
        name = "the stream"
    elif isinstance(source, str | os.PathLike):
        name = os.fsencode(Path(source).name).decode(errors="replace") or str(source)
    else:
        raise InputError(
            f"Cannot read a {type(source).__name__}; give a path, a list of paths, an open file or a pandas object."
        )
    with blaming(name if hasattr(source, "read") else os.fsencode(source).decode(errors="replace")):
        try:
            if hasattr(source, "read"):
                return name, _bounded(source)
            _check_size(os.path.getsize(source))
            with open(source, "rb") as file:
                return name, _bounded(file)
        except InputError:
            raise
        except IsADirectoryError:
            raise InputError("it is a folder; name the files in it, as in folder/*.csv.") from None
        except (OSError, ValueError) as error:
            raise InputError(f"{brief(error)}; check the path.") from None


def _check_size(n_bytes: int) -> None:
    if n_bytes > limits.MAX_INPUT_BYTES:
        raise InputError(f"it holds over {limits.MAX_INPUT_BYTES >> 30} GiB; split it, or reduce it to bars first.")
    checks.fits_in_memory(3 * n_bytes, "reading it", "split it, or reduce it to bars first")


def _bounded(file: IO[Any]) -> bytes:
    pieces, size = [], 0
    while piece := file.read(1 << 26):
        pieces.append(piece.encode() if isinstance(piece, str) else piece)
        size += len(piece)
        _check_size(size)
    return b"".join(pieces)


def _tables_in(name: str, data: bytes, options: Options, wrappers: list[str]) -> Iterator[tuple[str, Table]]:
    with blaming(name):
        container, members = _unwrap(data)
        if members is not None and len(wrappers) >= MAX_NESTING:
            raise InputError("it has archives within archives; unpack it first.")
        if members is None:
            table = {"text": text_table, "Parquet": _parquet_table, "xlsx": _workbook_table}[container](data, options)
            table.log.chosen["container"] = " in ".join([container, *wrappers])
    if members is None:
        yield name, table
    for member, content in members or []:
        yield from _tables_in(f"{name}/{member}" if member else name, content, options, [container, *wrappers])


def _unwrap(data: bytes) -> tuple[str, list[tuple[str, bytes]] | None]:
    """The kind of container, known by its first bytes, and its members if it is an archive."""
    if not data[:4096].strip() and not data.strip():
        raise InputError("it is empty; give a table with a time and a price on each row.")
    for magic, (container, opener) in COMPRESSED.items():
        if data.startswith(magic):
            with _unpacking(container), opener(io.BytesIO(data)) as file:
                return container, [("", _bounded(file))]
    if data.startswith(b"PK\x03\x04"):
        with _unpacking("zip"), zipfile.ZipFile(io.BytesIO(data)) as archive:
            _check_size(sum(info.file_size for info in archive.infolist()))
            if "xl/workbook.xml" in archive.namelist():
                return "xlsx", None
            if "mimetype" in archive.namelist():
                raise InputError("it is an OpenDocument file; save it as .xlsx or CSV.")
            return "zip", [(member, archive.read(member)) for member in _data_members(archive.namelist())]
    if data[257:262] == b"ustar":
        with _unpacking("tar"), tarfile.open(fileobj=io.BytesIO(data)) as bundle:
            files = {info.name: bundle.extractfile(info) for info in bundle if info.isfile()}
            return "tar", [(member, _bounded(file)) for member in _data_members(list(files)) if (file := files[member])]
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an old or protected Excel file; save it as .xlsx or CSV.")
    return "Parquet" if data.startswith(b"PAR1") else "text", None


def _data_members(members: list[str]) -> list[str]:
    def is_data(member: str) -> bool:
        base = member.rpartition("/")[2].lower()
        return bool(base) and not base.startswith((".", "readme", "licen")) and not base.endswith(NOT_DATA)

    chosen = sorted(filter(is_data, members))
    tables = [member for member in chosen if member.lower().endswith((".csv", ".tsv", ".parquet"))]
    chosen = [member for member in chosen if not (tables and member.lower().endswith(".txt"))]
    if not chosen:
        raise InputError("the archive holds no table; give one with a CSV, Parquet or xlsx file in it.")
    return chosen


def _parquet_table(data: bytes, options: Options) -> Table:
    import pyarrow.parquet as pq

    with _unpacking("Parquet"):
        file = pq.ParquetFile(pa.BufferReader(data))
        if file.metadata.num_rows > limits.MAX_ROWS:
            raise InputError(f"it has over {limits.MAX_ROWS:,} rows; split it, or reduce it to bars first.")
        _check_size(4 * file.metadata.num_rows * file.metadata.num_columns)
        frame = file.read().to_pandas()
    return _frame_table(frame, "Parquet")


def _frame_table(frame: pd.Series | pd.DataFrame, container: str) -> Table:
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("price" if frame.name is None else str(frame.name))
    if frame.empty:
        raise InputError("it is empty; give a table with a time and a price on each row.")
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

    def fetch(wanted: list[int]) -> list[pa.ChunkedArray]:
        return [pa.chunked_array([_as_arrow(columns[column])]) for column in wanted]

    return Table(header, symbols, sample, fetch, Log({"container": container}))


def _as_arrow(column: pd.Series) -> pa.Array:
    if column.dtype.kind in "fiuM" or isinstance(column.dtype, pd.StringDtype):
        array = pa.array(column, from_pandas=True)
        return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
    codes, distinct = pd.factorize(column.astype(object), use_na_sentinel=False)
    return pa.array([_as_text(value) for value in distinct], pa.string()).take(codes)


def _as_text(value: Any) -> str:
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, datetime.timedelta):
        value = (datetime.datetime.min + datetime.timedelta(seconds=value.total_seconds() % 86400)).time()
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _workbook_table(data: bytes, options: Options) -> Table:
    import openpyxl

    with (
        _unpacking("xlsx"),
        contextlib.closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as book,
    ):
        if options.sheet is not None and options.sheet not in book.sheetnames:
            raise InputError(f"it has no sheet {options.sheet!r}; choose from {listed(book.sheetnames)}.")
        sheets = {}
        for sheet in book.worksheets:
            if options.sheet == sheet.title or (options.sheet is None and sheet.sheet_state == "visible"):
                sheet.reset_dimensions()  # writers often state a wrong size
                rows = sheet.iter_rows(min_row=options.skip_rows + 1, values_only=True)
                sheets[sheet.title] = [[_as_text(value) for value in row] for row in rows]
    filled = {title: rows for title, rows in sheets.items() if _looks_like_prices(rows)} or sheets
    if len(filled) != 1:
        raise InputError(f"it has the sheets {listed(filled)}; choose one with {option('sheet', 'NAME')}.")
    ((title, rows),) = filled.items()
    width = max(map(len, rows[: 2 * SAMPLE_ROWS]), default=0)
    head = [row + [""] * (width - len(row)) for row in rows[: 2 * SAMPLE_ROWS]]
    start = find_data(head, usual_width(head))
    columns = columns_of([row for row in rows[start:] if any(row)], width)
    sample = [column[:SAMPLE_ROWS] for column in columns]

    def fetch(wanted: list[int]) -> list[pa.ChunkedArray]:
        return [pa.chunked_array([columns[column]], pa.string()) for column in wanted]

    log = Log({"sheet": title})
    return Table(*read_header(head[:start], sample), sample, fetch, log, options.skip_rows + start + 1)


def _looks_like_prices(rows: list[list[str]]) -> bool:
    """As opposed to a cover sheet or notes."""
    return sum(any(cells.kind(cell) == "number" for cell in row) for row in rows[:SAMPLE_ROWS]) >= 5

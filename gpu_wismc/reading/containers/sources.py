"""Files, streams and archives, opened as tables. A container is known by its first bytes, not its name."""

from __future__ import annotations

import bz2
import contextlib
import functools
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
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import IO, Any, NamedTuple

import pandas as pd
import pyarrow as pa

from ...errors import InputError, brief
from ...support.files import MemoryFile
from ...support.series_info import Input
from .. import cells
from ..options import ReadOptions
from ..table import NoRows, Table
from ..vocabulary import VOCABULARY
from .encodings import as_utf8
from .frames import arrow_table, feather_table, frame_table, parquet_table, workbook_rows, workbook_table
from .guards import check_size, unpacking
from .records import is_json, json_table
from .text import loose_rows, text_table

Opener = Callable[[], Table]
COMPRESSED: dict[bytes, tuple[str, Callable[..., Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open), b"BZh": ("bzip2", bz2.open), b"\xfd7zXZ": ("xz", lzma.open),
}  # fmt: skip
MAX_NESTING = 3
NOT_DATA = (".md", ".pdf", ".html", ".htm", ".checksum", ".sha256", ".png")
BINARY = {b"PAR1": "Parquet", b"ARROW1": "Feather", b"FEA1": "Feather", b"\xff\xff\xff\xff": "Feather"}
READERS = {"Parquet": parquet_table, "Feather": feather_table, "xlsx": workbook_table}


class OpenTable(NamedTuple):
    name: str
    table: Table


@contextlib.contextmanager
def blaming(name: str) -> Iterator[None]:
    """Put the file's name before any message about it."""
    try:
        yield
    except InputError as error:
        error.args = (f"Cannot read {name}: {error}",)
        raise


def open_tables(source: Any, options: ReadOptions, inputs: list[Input]) -> Iterator[tuple[str, Opener]]:
    """Each table's name, and the way to open it. The name, size and checksum of every file are added to `inputs`."""
    if isinstance(source, OpenTable):
        yield source.name, lambda: source.table
    elif isinstance(source, list | tuple):
        if not source:
            raise InputError("No price file was given; name at least one.")
        for item in source:
            yield from open_tables(item, options, inputs)
    elif isinstance(source, pd.Series | pd.DataFrame):
        yield "the pandas object", functools.partial(frame_table, source, "pandas")
    elif hasattr(source, "__arrow_c_stream__"):
        yield "the table", functools.partial(arrow_table, source)
    elif isinstance(source, str) and not os.path.exists(source) and (matches := sorted(glob.glob(source))):
        yield from open_tables(matches, options, inputs)
    else:
        name, data = bytes_of(source)
        with ThreadPoolExecutor(1) as pool:
            digest = pool.submit(hashlib.sha256, data)
            for member in _members(name, data, []):
                yield member.name, functools.partial(_table, member, options)
        inputs.append(Input(name, len(data), digest.result().hexdigest()))


def bytes_of(source: Any) -> tuple[str, bytes]:
    if isinstance(source, MemoryFile):
        return source.name, source.getvalue()
    if isinstance(source, str) and source == "-":
        name, source = "standard input", sys.stdin.buffer
    elif hasattr(source, "read"):
        name = "the stream"
    elif isinstance(source, str | os.PathLike):
        name = os.fsencode(Path(source).name).decode(errors="replace") or str(source)
    else:
        raise InputError(
            f"Cannot read a {type(source).__name__}; give a path, a list of paths, an open file, or a pandas, polars "
            f"or Arrow table{', as from .collect()' if hasattr(source, 'collect') else ''}."
        )
    with blaming(name if hasattr(source, "read") else os.fsencode(source).decode(errors="replace")):
        try:
            if hasattr(source, "read"):
                return name, _bounded(source)
            check_size(size := os.path.getsize(source))
            with open(source, "rb") as file:
                return name, file.read() if size else _bounded(file)  # a pipe has no size
        except InputError:
            raise
        except IsADirectoryError:
            raise InputError("it is a folder; name the files in it, as in folder/*.csv.") from None
        except (OSError, ValueError) as error:
            raise InputError(f"{brief(error)}; check the path.") from None


def held(source: Any) -> Any:
    """A source that can be read again: standard input and pipes are taken into memory."""
    return MemoryFile(*bytes_of(source)) if source == "-" or Path(source).is_fifo() else source


def _bounded(file: IO[Any], share_read: Callable[[], float] = lambda: 1) -> bytes:
    """`share_read` is of a packed source. It shows early that the whole would be far too large."""
    pieces, size = [], 0
    while piece := file.read(1 << 24):
        pieces.append(piece.encode() if isinstance(piece, str) else piece)
        size += len(piece)
        check_size(size, expected=int(size / share_read()))
    return b"".join(pieces)


class _Member(NamedTuple):
    """A file that is not an archive."""

    name: str
    data: bytes
    container: str
    wrappers: list[str]


def _members(name: str, data: bytes, wrappers: list[str]) -> Iterator[_Member]:
    with blaming(name):
        container, members = _unwrap(data)
        if members is not None and len(wrappers) >= MAX_NESTING:
            raise InputError("it has archives within archives; unpack it first.")
    if members is None:
        yield _Member(name, data, container, wrappers)
    for member, content in members or []:
        yield from _members(f"{name}/{member}" if member else name, content, [container, *wrappers])


class CellRows(NamedTuple):
    name: str
    rows: list[list[str]]
    separator: str | None = None
    """None unless they were split from text."""


def cell_rows(
    name: str, data: bytes, split: Callable[[bytes], tuple[list[list[str]], str]] = loose_rows
) -> Iterator[CellRows]:
    """The rows of each table or sheet, as text. It is for short lists, which need hold no numbers."""
    for member in _members(name, data, []):
        with blaming(member.name):
            text = as_utf8(member.data, None).data if member.container == "text" else b""
            if member.container == "xlsx":
                found = workbook_rows(member.data, ReadOptions())
                sheets = [CellRows(f"{member.name}, sheet {title}", rows) for title, rows in found.items()]
            elif member.container == "text" and not is_json(text):
                sheets = [CellRows(member.name, *split(text))]
            else:
                sheets = [CellRows(member.name, rows_of(_table(member, ReadOptions())))]
        yield from (sheet._replace(rows=[list(map(cells.clean, row)) for row in sheet.rows]) for sheet in sheets)


def rows_of(table: Table) -> list[list[str]]:
    """Its header, and then its cells as text."""
    columns = table.fetch(dict.fromkeys(range(len(table.names)), pa.string()))
    values = (column.cast(pa.string()).fill_null("").to_pylist() for column in columns)
    return [table.names, *map(list, zip(*values, strict=True))]


def _table(member: _Member, options: ReadOptions) -> Table:
    _, data, container, wrappers = member
    if container in READERS:
        table = READERS[container](data, options)
    else:
        text = as_utf8(data, options.encoding)
        if not text.data[:4096].strip() and not text.data.strip():
            raise NoRows
        container = "JSON" if is_json(text.data) else container
        table = (json_table if container == "JSON" else text_table)(text.data, options)
        table.log.chosen.encoding, table.log.is_encoding_guessed = text.encoding, text.is_guessed
    table.log.chosen.container = " in ".join([container, *wrappers])
    return table


def _unwrap(data: bytes) -> tuple[str, list[tuple[str, bytes]] | None]:
    """The kind of container, known by its first bytes, and its members if it is an archive."""
    for magic, (container, opener) in COMPRESSED.items():
        if data.startswith(magic):
            packed = io.BytesIO(data)
            with unpacking(container), opener(packed) as file:
                return container, [("", _bounded(file, lambda: packed.tell() / len(data)))]  # noqa: B023
    if data.startswith(b"PK\x03\x04"):
        with unpacking("zip"), zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_size(sum(info.file_size for info in archive.infolist()))
            if "xl/workbook.xml" in archive.namelist():
                return "xlsx", None
            if "mimetype" in archive.namelist():
                raise InputError("it is an OpenDocument file; save it as .xlsx or CSV.")
            return "zip", [(member, archive.read(member)) for member in _data_members(archive.namelist())]
    if data[257:262] == b"ustar":
        with unpacking("tar"), tarfile.open(fileobj=io.BytesIO(data)) as bundle:
            files = {info.name: bundle.extractfile(info) for info in bundle if info.isfile()}
            return "tar", [(member, _bounded(file)) for member in _data_members(list(files)) if (file := files[member])]
    for foreign in VOCABULARY.foreign:
        if data[:64].decode("latin-1").startswith(tuple(foreign.starts)):
            raise InputError(f"it is {foreign.what}; {foreign.cure}.")
    return next((container for magic, container in BINARY.items() if data.startswith(magic)), "text"), None


def _data_members(members: list[str]) -> list[str]:
    def is_data(member: str) -> bool:
        base = member.rpartition("/")[2].lower()
        return bool(base) and not base.startswith((".", "readme", "licen")) and not base.endswith(NOT_DATA)

    chosen = sorted(filter(is_data, members))
    for lesser, better in ((".txt", (".csv", ".tsv", ".parquet")), (".json", "")):  # such files are often notes
        others = [member for member in chosen if not member.lower().endswith(lesser)]
        chosen = others if any(member.lower().endswith(better) for member in others) else chosen
    if not chosen:
        raise InputError("the archive holds no table; give one with a CSV, Parquet or xlsx file in it.")
    return chosen

"""Files, streams and archives, opened as tables. A container is known by its first bytes, not its name."""

from __future__ import annotations

import bz2
import contextlib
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
from typing import IO, Any

import pandas as pd

from ...errors import InputError, brief
from ...support.files import MemoryFile
from ...support.origin import Input
from ..options import Options
from ..table import Table
from .frames import frame_table, parquet_table, workbook_table
from .guards import check_size, unpacking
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
        error.args = (f"Cannot read {name}: {error}",)
        raise


def open_tables(source: Any, options: Options, inputs: list[Input]) -> Iterator[tuple[str, Table]]:
    """Each table with its name. The name, size and checksum of every file are added to `inputs`."""
    if isinstance(source, list | tuple):
        if not source:
            raise InputError("No price file was given; name at least one.")
        for item in source:
            yield from open_tables(item, options, inputs)
    elif isinstance(source, pd.Series | pd.DataFrame):
        with blaming("the pandas object"):
            table = frame_table(source, "pandas")
        yield "the pandas object", table
    elif isinstance(source, str) and not os.path.exists(source) and (matches := sorted(glob.glob(source))):
        yield from open_tables(matches, options, inputs)
    else:
        name, data = _bytes_of(source)
        with ThreadPoolExecutor(1) as pool:
            digest = pool.submit(hashlib.sha256, data)
            yield from _tables_in(name, data, options, [])
        inputs.append(Input(name, len(data), digest.result().hexdigest()))


def _bytes_of(source: Any) -> tuple[str, bytes]:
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
            f"Cannot read a {type(source).__name__}; give a path, a list of paths, an open file or a pandas object."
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
    return MemoryFile(*_bytes_of(source)) if source == "-" or Path(source).is_fifo() else source


def _bounded(file: IO[Any]) -> bytes:
    pieces, size = [], 0
    while piece := file.read(1 << 26):
        pieces.append(piece.encode() if isinstance(piece, str) else piece)
        size += len(piece)
        check_size(size)
    return b"".join(pieces)


def _tables_in(name: str, data: bytes, options: Options, wrappers: list[str]) -> Iterator[tuple[str, Table]]:
    with blaming(name):
        container, members = _unwrap(data)
        if members is not None and len(wrappers) >= MAX_NESTING:
            raise InputError("it has archives within archives; unpack it first.")
        if members is None:
            table = {"text": text_table, "Parquet": parquet_table, "xlsx": workbook_table}[container](data, options)
            table.log.chosen.container = " in ".join([container, *wrappers])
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
            with unpacking(container), opener(io.BytesIO(data)) as file:
                return container, [("", _bounded(file))]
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

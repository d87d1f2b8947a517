"""The record of which files in an output folder we wrote (docs/formats.md). No others are replaced or removed."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from pathlib import Path

import msgspec

RECORD, VERSION = ".wismc-files.json", 1
OUR_COLUMNS = {
    b"mc_error", b"mse_error", b"log_likelihood_error", b"value_at_risk_error", b"time_of_day", b"holds", b"fact",
}  # fmt: skip
"""Each table that releases without the record wrote has one of these."""


class WrittenFile(msgspec.Struct, frozen=True):
    run: str
    """The kind of run that wrote it."""
    sha256: list[str]
    """Of its content, and of what that replaced: a run may be killed between writing the record and the file."""


class FileRecord(msgspec.Struct, frozen=True):
    files: dict[str, WrittenFile]
    format: str = "gpu-wismc files"
    version: int = VERSION


def checksum(file: Path) -> str:
    with open(file, "rb") as opened:
        return hashlib.file_digest(opened, "sha256").hexdigest()


def read_record(folder: Path) -> dict[str, WrittenFile] | None:
    try:
        return msgspec.json.decode((folder / RECORD).read_bytes(), type=FileRecord).files
    except (OSError, msgspec.DecodeError):
        return None


def write_record(folder: Path, files: dict[str, WrittenFile]) -> Path:
    (folder / RECORD).write_bytes(msgspec.json.format(msgspec.json.encode(FileRecord(files), order="sorted")))
    return folder / RECORD


def inferred_record(folder: Path, names: Iterable[str], run: str) -> dict[str, WrittenFile]:
    """For a run that left no record. Of the files with the names that it writes, tables must also have our columns."""
    ours = [name for name in names if not name.endswith(".csv") or is_our_table(folder / name)]
    return {name: WrittenFile(run, [checksum(folder / name)]) for name in ours}


def is_our_table(file: Path) -> bool:
    try:
        with open(file, "rb") as opened:
            return not OUR_COLUMNS.isdisjoint(opened.readline(4096).strip().split(b","))
    except OSError:
        return False

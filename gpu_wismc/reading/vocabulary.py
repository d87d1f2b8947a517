"""vocabulary.toml as typed records."""

from __future__ import annotations

import tomllib
from pathlib import Path

import msgspec


class Words(msgspec.Struct, frozen=True):
    qualifiers: str
    in_file_names: str
    months: list[str]
    missing: list[str]


class Count(msgspec.Struct, frozen=True):
    title: str
    unit: int
    in_1970: int = 0
    is_utc: bool = False
    is_rare: bool = False
    since: int = 1980


class Foreign(msgspec.Struct, frozen=True):
    starts: list[str]
    what: str
    cure: str


class Vocabulary(msgspec.Struct, frozen=True):
    columns: dict[str, str]
    words: Words
    zones: dict[str, int]
    counts: dict[str, Count]
    foreign: list[Foreign]


VOCABULARY = msgspec.convert(tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8")), Vocabulary)

"""Which holding a price file belongs to, by its name or its folder's."""

from __future__ import annotations

import collections
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError
from .names import symbol_key
from .options import listed, shown
from .vocabulary import VOCABULARY

SUFFIXES = re.compile(r"(\.(csv|tsv|txt|jsonl?|feather|arrow|parquet|xlsx|gz|bz2|xz|zip|tar|tgz))+$", re.IGNORECASE)
DESCRIPTIONS = frozenset(VOCABULARY.words.in_file_names.split())
EXACT, DESCRIBED, PART = range(3)
"""How a file is named: as the holding; so, with words such as 'daily' or '1min'; or with other words too."""


class NamedFiles(NamedTuple):
    numbers: list[int]
    is_sure: bool


def is_path(source: Any) -> bool:
    return isinstance(source, str | Path)


def files_by_name(sources: Sequence[Any], keys: dict[str, str]) -> dict[str, NamedFiles]:
    """`keys` are the holdings' names, by their `symbol_key`. Several files of one may differ in their digits."""
    stems = {at: symbol_key(SUFFIXES.sub("", Path(each).name)) for at, each in enumerate(sources) if is_path(each)}
    matches: dict[str, list[tuple[int, int]]] = collections.defaultdict(list)
    for number, stem in stems.items():
        found = _match(stem, keys)
        if found is None and all(map(_describes, re.findall(r"[^_\-., ]+", stem))):
            folders = (symbol_key(folder.name).rpartition("=")[2] for folder in Path(sources[number]).parents)
            found = next(((folder, DESCRIBED) for folder in folders if folder in keys), None)
        if found:
            matches[found[0]].append((found[1], number))
    chosen = {}
    for key, own in matches.items():
        best = min(own)[0]
        numbers = [number for quality, number in own if quality == best]
        if len({re.sub(r"\d+", "", stems[number]) for number in numbers}) > 1:
            raise InputError(
                f"The files {listed(sources[number] for number in numbers)} could each hold the prices of "
                f"{shown(keys[key])}; give only one of them."
            )
        chosen[keys[key]] = NamedFiles(numbers, best != PART)
    return chosen


def own_name(file: Any) -> str:
    """Without the last words that only describe it, as in GS_1min_2024.csv. For prices.csv it is the folder's name."""
    stem = SUFFIXES.sub("", Path(file).name)
    words = list(re.finditer(r"[^_\-., ]+", stem))
    naming = [word for word in words if not _describes(symbol_key(word[0]))]
    if naming:
        return stem[naming[0].start() : naming[-1].end()]
    return words[0][0] if words and words[0][0].isdigit() else Path(file).absolute().parent.name.rpartition("=")[2]


def _match(stem: str, keys: dict[str, str]) -> tuple[str, int] | None:
    """A class of share or an exchange, as in BRK.B or ALV.DE, is not a holding's name."""
    words = list(re.finditer(r"[^_\-., ]+", stem))
    found = []
    for first, start in enumerate(words):
        for last, end in enumerate(words[first:], first):
            if (key := stem[start.start() : end.end()]) not in keys:
                continue
            before = [word[0] for word in words[:first] if not _describes(word[0])]
            after = [word[0] for word in words[last + 1 :] if not _describes(word[0])]
            follows_symbol = first > 0 and (stem[start.start() - 1] == "." or len(key) <= 3)
            if not (follows_symbol and before and before[-1] == words[first - 1][0] and len(before[-1]) <= 5):
                found.append((key, EXACT if key == stem else PART if before or after else DESCRIBED))
    longest = max(found, key=lambda match: len(match[0]), default=None)
    return longest if longest and all(key in longest[0] for key, _ in found) else None


def _describes(word: str) -> bool:
    """A date, a bar size or a word such as 'prices'. A short number may be a symbol, as 7203 is in Tokyo."""
    is_size = re.fullmatch(r"\d{1,3}[a-z]*|[mhd]\d{1,2}|(19|20)\d\d(q\d)?|\d{6,}|\(\d\)", word)
    return word in DESCRIPTIONS or bool(is_size)


def short_names(files: list[str]) -> list[str]:
    """The files' names without the ending that they all share, as in AAPL_1min and GS_1min."""
    stems = [SUFFIXES.sub("", Path(file).name) or file for file in files]
    if len(set(stems)) < len(stems):
        return [f"{Path(file).absolute().parent.name}/{stem}" for file, stem in zip(files, stems, strict=True)]
    shared = os.path.commonprefix([stem[:0:-1] for stem in stems])[::-1] if len(stems) > 1 else ""  # noqa: RUF071
    ending = re.search(r"[_\- ].*", shared)
    return [stem.removesuffix(ending[0]) for stem in stems] if ending else stems

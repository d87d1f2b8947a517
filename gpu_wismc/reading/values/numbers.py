"""Columns of numbers, however they are spelled."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError
from .. import cells
from ..options import ReadOptions, option, shown
from ..table import Table

PLAIN = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"


def _proof(mark: str, other: str) -> str:
    """Matches numbers in which `mark` can only be the decimal mark."""
    mark, other = re.escape(mark), re.escape(other)
    not_a_group = rf"{mark}(\d{{1,2}}|\d{{4,}})$|^[-+]?(0?|\d{{4,}}){mark}\d|{mark}\d+[eE]"
    return rf"{not_a_group}|{other}\d+[{mark}{other}]\d+$"


PROOF = {".": _proof(".", ","), ",": _proof(",", ".")}


def proven_marks(texts: Iterable[str]) -> set[str]:
    numbers = [re.sub(r"[^-+\d.,eE]", "", text) for text in texts if cells.kind(text) == "number"]
    return {mark for mark, proof in PROOF.items() if any(re.search(proof, number) for number in numbers)}


def is_plain(sample: list[str], options: ReadOptions) -> bool:
    """Whether the decimal mark is surely a point, so that a quick parser may be tried."""
    return options.decimal == "." or (options.decimal is None and proven_marks(sample[:100]) == {"."})


def as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.utf8_trim(pc.fill_null(column.cast(pa.string()), ""), cells.SPACES + "\ufeff\"'")


def flags(mask: pa.ChunkedArray) -> np.ndarray:
    return np.asarray(mask.to_numpy(zero_copy_only=False), dtype=bool)


def is_missing(text: pa.ChunkedArray) -> np.ndarray:
    return flags(pc.is_in(pc.utf8_lower(text), pa.array(cells.MISSING)))


def has_digit(column: pa.ChunkedArray) -> np.ndarray:
    if not pa.types.is_string(column.type) and not pa.types.is_large_string(column.type):
        return flags(pc.is_valid(column))
    return flags(pc.fill_null(pc.match_substring_regex(column, r"\d"), False))


def parse_numbers(
    column: pa.ChunkedArray, number: int, table: Table, options: ReadOptions
) -> tuple[np.ndarray, np.ndarray]:
    """The values, NaN where there is none, and which cells held something unreadable."""
    none_bad = np.zeros(len(column), dtype=bool)
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        return column.cast(pa.float64(), safe=False).to_numpy(), none_bad
    if is_plain(table.sample[number], options):
        try:
            table.log.chosen.decimal = "."
            return column.cast(pa.float64()).to_numpy(), none_bad
        except pa.ArrowInvalid:
            pass
    encoded = as_text(column).combine_chunks().dictionary_encode()  # prices repeat, so this saves most of the work
    text, which = encoded.dictionary, encoded.indices.to_numpy()
    _check_decimal(text)
    missing, percent = is_missing(text), flags(pc.ends_with(text, "%"))
    text = without_ornaments(text)
    mark = table.log.chosen.decimal = options.decimal or _decimal_mark(text, table)
    values = with_decimal_mark(text, mark)
    return np.where(percent, values / 100, values)[which], (np.isnan(values) & ~missing)[which]


def without_ornaments(text: pa.Array) -> pa.Array:
    """Without currencies, spaces and percent signs, and with a minus sign for parentheses."""
    text = pc.replace_substring_regex(text, f"{cells.CURRENCY}|[{cells.SPACES}'\u2019%]", "")
    return pc.replace_substring_regex(pc.replace_substring(text, "\u2212", "-"), r"^\((.*)\)$", r"-\1")


def with_decimal_mark(text: pa.Array, mark: str) -> np.ndarray:
    """The numbers, or NaN. The other mark may group thousands."""
    group = "," if mark == "." else "."
    grouped = rf"^[-+]?[1-9]\d{{0,2}}(\{group}\d{{2,3}})*\{group}\d{{3}}(\{mark}\d*)?$"
    text = pc.if_else(pc.match_substring_regex(text, grouped), pc.replace_substring(text, group, ""), text)
    stray_group = flags(pc.match_substring(text, group))
    text = pc.replace_substring(text, mark, ".")
    readable = flags(pc.match_substring_regex(text, PLAIN)) & ~stray_group
    return pc.if_else(readable, text, "nan").cast(pa.float64()).to_numpy()


def _check_decimal(distinct: pa.Array) -> None:
    """Bonds and grains are quoted as 110'16, 110'165 or 450'2, where the mark would pass for one of thousands."""
    is_short = flags(pc.match_substring_regex(distinct, r"^\d{1,4}[-'\x{2019} ]\d{1,2}\+?$"))
    is_long = flags(pc.match_substring_regex(distinct, r"^\d{2,3}[-'\x{2019}]([012]\d|3[01])\d$"))
    if is_short.sum() > len(distinct) / 2 or is_long.sum() > max(10, 0.95 * len(distinct)):
        raise InputError(
            f"prices such as {shown(distinct.filter(is_short | is_long)[0].as_py())} seem to be in 32nds or eighths; "
            "export them as decimals."
        )


def _decimal_mark(text: pa.Array, table: Table) -> str:
    """From the column itself if it can tell, else from the other columns."""
    votes = {mark: int(flags(pc.match_substring_regex(text, proof)).sum()) for mark, proof in PROOF.items()}
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    others = proven_marks(cell for column in table.sample for cell in column[:100])
    if len(others) == 1:
        return others.pop()
    doubtful = text.filter(pc.match_substring_regex(text, r"^\d+,\d{3}$"))
    if not len(doubtful) and flags(pc.match_substring_regex(text, r"^\d{3}$")).any():
        doubtful = text.filter(pc.match_substring_regex(text, r"^\d\.\d{3}$"))  # 998, 999, 1.001
    if len(doubtful):
        raise InputError(
            f"{shown(doubtful[0].as_py())} could have a decimal mark or a thousands separator; "
            f"name the decimal mark with {option('decimal', '. or ,')}."
        )
    return "."

"""Text that holds a date and perhaps a clock and a zone, taken apart a column at a time.

With every digit replaced by 0, a column has only a few distinct *shapes*. The pattern is matched once
for each, and tells where the digits of each field lie in all the rows of that shape.
"""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from .. import cells

DIGITS = {"date": 8, "hour": 2, "minute": 2, "second": 2, "fraction": 9, "zone": 4}
PIECE_ROWS = 1 << 17
_BLANK_DIGITS = bytes.maketrans(b"123456789", b"0" * 9)


class Texts(NamedTuple):
    distinct: list[str]
    """In order of first appearance."""
    which: np.ndarray


class ParsedStamps(NamedTuple):
    dates: Texts
    """Blank where the text is no stamp."""
    zones: Texts
    clock: np.ndarray
    """Nanoseconds since midnight; -1 where the clock is impossible."""


def split_stamps(column: pa.ChunkedArray) -> ParsedStamps:
    dates: dict[str, int] = {}
    zones: dict[str, int] = {}
    pieces = [
        _split_piece(column.slice(first, PIECE_ROWS).cast(pa.large_string()).combine_chunks(), dates, zones)
        for first in range(0, len(column), PIECE_ROWS)
    ]
    date, zone, clock = map(np.concatenate, zip(*pieces, strict=True))
    return ParsedStamps(Texts(list(dates), date), Texts(list(zones), zone), clock)


def _split_piece(text: pa.Array, dates: dict[str, int], zones: dict[str, int]) -> tuple[np.ndarray, ...]:
    _, offsets, buffer = text.buffers()
    data = (buffer.to_pybytes() if buffer else b"") + b"0"
    blanked = pa.LargeStringArray.from_buffers(
        len(text), offsets, pa.py_buffer(data.translate(_BLANK_DIGITS)), offset=text.offset
    )
    encoded = blanked.dictionary_encode()
    shape = encoded.indices.to_numpy().astype(np.intp)
    matches = [
        cells.STAMP.match(item) if len(item) <= cells.LONGEST else None for item in encoded.dictionary.to_pylist()
    ]
    starts = np.frombuffer(offsets, np.int64, len(text), 8 * text.offset)
    digits = np.frombuffer(data, np.uint8) - np.uint8(ord("0"))

    def number(field: str) -> np.ndarray:
        places = np.array([_places(match, field) for match in matches]).T
        value = np.zeros(len(text), np.int64)
        for place in places:
            value *= 10
            if (place == place[0]).all() and place[0] >= 0:
                value += digits[starts + place[0]]
            elif (place >= 0).any():
                value += digits[starts + np.maximum(place, 0)[shape]] * (place >= 0)[shape]
        return value

    def texts(field: str, known: dict[str, int]) -> np.ndarray:
        which, distinct = pd.factorize(number(field) * len(matches) + shape)
        first_row = np.empty(distinct.size, np.intp)
        first_row[which[::-1]] = np.arange(which.size)[::-1]
        found = [
            cell[slice(*match.span(field))] if (match := matches[shape[row]]) else ""
            for row, cell in zip(first_row, text.take(first_row).to_pylist(), strict=True)
        ]
        return np.array([known.setdefault(item, len(known)) for item in found], np.int32)[which]

    hour, minute, second = number("hour"), number("minute"), number("second")
    halves = [((match and match["half"]) or " ")[0].lower() for match in matches]
    if set(halves) != {" "}:
        half = np.array(halves)[shape]
        hour = np.where((half == " ") | (hour > 12), hour, hour % 12 + 12 * (half == "p"))
    clock = (hour * 3600 + minute * 60 + second) * 10**9 + number("fraction")
    clock[(minute > 59) | (second > 60) | (clock > 86_400 * 10**9)] = -1
    return texts("date", dates), texts("zone", zones), clock


def _places(match: re.Match[str] | None, field: str) -> list[int]:
    """The byte at which each of a field's digits lies, or -1 for a digit that is not written."""
    span = range(*match.span(field)) if match else ()
    places = [len(match.string[:at].encode()) for at in span if match and match.string[at] == "0"][: DIGITS[field]]
    padding = [-1] * (DIGITS[field] - len(places))
    return places + padding if field == "fraction" else padding + places

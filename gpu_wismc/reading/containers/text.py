"""Delimited text: its separator and its columns."""

from __future__ import annotations

import contextlib
import csv
import io
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from ...errors import InputError, brief
from ...notices import warn
from ...support import limits
from .. import cells
from ..options import ReadLog, ReadOptions, option, or_drop, shown, tolerable
from ..table import SAMPLE_ROWS, TIME_KINDS, Table, columns_of, find_data, read_header, usual_kind, usual_width
from .guards import arrow_buffer, check_rows

SEPARATORS = ("\t", ";", "|", ",")
SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
NO_SEPARATOR = "\x1f"
HEAD_BYTES = 1 << 20
NOTE_LINES = 5
FEWEST_FOR_MOVES = 30
PLAIN_NUMBER = re.compile(r"-?\d{1,18}([.,]\d{1,20})?")
WHOLE_LINE = re.compile(rb'(?m)^"((?:[^"\r\n]|"")+)"[,;\t]*(?=\r?$)')


def text_table(data: bytes, options: ReadOptions) -> Table:
    """From UTF-8."""
    log, data = ReadLog(), _unquoted(data)
    lines = data[:HEAD_BYTES].splitlines(keepends=True)
    lines = _records(lines[: -1 if len(data) > HEAD_BYTES else None][: options.skip_rows + 2 * SAMPLE_ROWS])
    head = [line.decode().rstrip("\r\n") for line in lines[options.skip_rows :]]
    separator = _separator(head, options)
    log.chosen.separator = {"\t": "tab", " ": "spaces", NO_SEPARATOR: "none"}.get(separator, separator)
    if is_cut := _ends_in_mid_row(data, separator):
        end = max(data.rfind(b"\n"), data.rfind(b"\r")) + 1
        text = f"The file ends in the middle of a row, {shown(data[end:].decode(errors='replace'))}, which was dropped"
        warn("cut-file", f"{text}; download it again or, if that row is whole, end it with a line break.")
        data = data[:end]
    rows = _split(head[:-1] if is_cut and sum(map(len, lines)) > len(data) else head, separator)
    width = usual_width(rows)
    start = find_data(rows, width)
    full = [row for row in rows[start:] if len(row) == width][:SAMPLE_ROWS]
    if start and len(rows[start - 1]) > width and any(len(row) == len(rows[start - 1]) for row in rows[start:]):
        width = len(rows[start - 1])  # most rows leave out a last field that is empty
    sample = columns_of(full, width)
    names, symbols = read_header(rows[:start], sample)
    first_byte = sum(map(len, lines[: options.skip_rows + start]))
    if separator == " ":
        data, first_byte, separator = _joined(_split(data[first_byte:].decode().splitlines(), " ")), 0, ","

    needed: list[int] = []

    def fetch(wanted: dict[int, pa.DataType]) -> list[pa.ChunkedArray]:
        if not needed:  # settled by the first call, so that later ones get the same rows
            needed.append(_n_needed(sample, list(wanted)))
        if len(data) > limits.MAX_ROWS:  # fewer bytes cannot hold too many rows
            check_rows(data.count(b"\n"))
        if data.find(b'"', first_byte) < 0:
            with contextlib.suppress(pa.ArrowInvalid):  # a spotless file needs no more, and this is much quicker
                return _parse(memoryview(data)[first_byte:], width, wanted, delimiter=separator).columns
        return _read_columns(data[first_byte:], separator, width, needed[0], list(wanted), options, log)

    return Table(
        names,
        symbols,
        sample,
        fetch,
        log,
        options.skip_rows + start + 1,
        [list(map(cells.clean, row)) for row in rows[:start]],
    )


def loose_rows(data: bytes) -> tuple[list[list[str]], str]:
    """Of a list that was typed by hand, whose lines may differ in their separators and end in comments."""
    rows = []
    for line in data.decode().splitlines():
        line = line.partition("#")[0].strip()
        line = line[1:-1].replace('""', '"') if re.fullmatch(r'"([^"]|"")+"', line) else line
        if not line.startswith("sep="):
            rows += _split([re.sub(r'("[^"]*")|[;\t|]', lambda found: found[1] or ",", line)], ",")
    return rows, ","


def _ends_in_mid_row(data: bytes, separator: str) -> bool:
    """As an interrupted download does. Whole files may lack the last line break too, so the row must look cut."""
    lines = data[-HEAD_BYTES // 16 :].decode(errors="replace").splitlines()[1:][-SAMPLE_ROWS:]
    if data.endswith((b"\n", b"\r")) or len(lines) < 2 or not lines[-1].strip():
        return False
    *rows, last = _split([line for line in lines if line.strip()], separator)
    if not rows or not rows[-1]:
        return False
    if len(last) < min(map(len, rows)):  # unless it is a footer, it begins as the row before does
        return lines[-2].startswith(lines[-1][:4])
    column = [row[-1].strip() for row in rows if len(row) == len(last)]
    if not column or usual_kind(column) != "number" or cells.kind(last[0]) != cells.kind(rows[-1][0]):
        return False
    return _lacks_digits(last[-1].strip(), column)


def _lacks_digits(cell: str, column: list[str]) -> bool:
    """Whether the last cell is only the start of a number. Many writers drop final zeros, so being short is no sign."""
    column = [each for each in column if PLAIN_NUMBER.fullmatch(each)]
    if not column or len(cell) >= len(column[-1]):
        return False
    decimals = {len(each.replace(",", ".").partition(".")[2]) for each in column}
    is_padded = len(decimals) == 1 and min(decimals) > 0 and any(each.endswith("0") for each in column)
    if not PLAIN_NUMBER.fullmatch(cell):
        return bool(re.fullmatch(r"-|-?\d+[.,]", cell)) if cell else is_padded
    if is_padded and len(cell.replace(",", ".").partition(".")[2]) < min(decimals):
        return True
    return _leaps(cell, column)


def _leaps(cell: str, column: list[str]) -> bool:
    """Whether it begins as the price before it does, and yet lies far from it. A volume moves too much to tell."""
    values = np.array([float(each.replace(",", ".")) for each in (*column, cell)])
    start = column[-1][: len(cell)]
    if values.min() <= 0 or abs(int(re.sub(r"\D", "", start)) - int(re.sub(r"\D", "", cell))) > 1:
        return False
    *moves, leap = np.abs(np.diff(np.log(values)))
    usual = max(moves, default=0)
    return bool(usual < 0.2 and leap > max(3 * usual, 0.05 if len(column) < FEWEST_FOR_MOVES else 0))


def _unquoted(data: bytes) -> bytes:
    """A spreadsheet that did not know the separator saves each line as one quoted cell."""
    lines = data[: HEAD_BYTES // 16].splitlines()[:60]
    inner = [found[1].decode(errors="replace") for line in lines if (found := WHOLE_LINE.match(line))]
    n_rows = sum(cells.kind(text) != "number" and bool(re.search(r"\d.*[,;|\t ].*\d", text)) for text in inner)
    if n_rows < max(1, len(lines) // 2):
        return data
    return WHOLE_LINE.sub(lambda found: found[1].replace(b'""', b'"'), data)


def _records(lines: list[bytes]) -> list[bytes]:
    """Join the lines that a quoted note runs over."""
    records, at = [], 0
    while at < len(lines):
        ends = range(at + 1, min(at + 1 + NOTE_LINES, len(lines)) + 1)
        end = next((end for end in ends if b"".join(lines[at:end]).count(b'"') % 2 == 0), at + 1)
        records.append(b"".join(lines[at:end]))
        at = end
    return records


def _split(lines: Sequence[str], separator: str) -> list[list[str]]:
    """One row per line, so that a stray quote cannot swallow the lines after it."""
    rows = []
    for line in lines:
        line = re.sub(r"\s+", " ", line.strip()) if separator == " " else line
        try:
            rows.append(next(csv.reader([line], delimiter=separator, skipinitialspace=True), []))
        except csv.Error:
            rows.append([line])
    return rows


def _joined(rows: Sequence[Sequence[str]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


def _separator(lines: list[str], options: ReadOptions) -> str:
    """The separator that cuts the most numbers and times out of the lines."""
    if options.sep is not None:
        separator = SEPARATOR_NAMES.get(options.sep, options.sep)
        if not isinstance(separator, str) or len(separator) != 1 or not separator.isascii() or separator in '"\r\n\0':
            raise InputError(f"sep is {options.sep!r}; give one character, 'tab' or 'space'.")
        return separator
    filled = [line for line in lines if line.strip()]

    def score(separator: str) -> int:
        rows = _split(filled[-60:], separator)
        width = usual_width(rows)
        kinds = [cells.kind(cell) for row in rows if len(row) == width > 1 for cell in row]
        return kinds.count("number") + 2 * sum(map(kinds.count, TIME_KINDS))

    best = max(SEPARATORS, key=score)
    is_bare = all(cells.kind(line) in ("number", "missing") for line in filled[1:])
    if filled and is_bare and (options.decimal == "," or "," not in filled[0]):
        return NO_SEPARATOR  # any commas are within the numbers
    return best if score(best) else " " if score(" ") else NO_SEPARATOR


def _parse(data: bytes | memoryview, width: int, types: dict[int, pa.DataType], **habits: Any) -> pa.Table:
    wanted = {str(column): kind for column, kind in types.items()}
    is_quick = "invalid_row_handler" not in habits  # threads would report odd rows out of order
    return arrow_csv.read_csv(
        arrow_buffer(data),
        arrow_csv.ReadOptions(column_names=list(map(str, range(width))), block_size=1 << 22, use_threads=is_quick),
        arrow_csv.ParseOptions(**habits),
        arrow_csv.ConvertOptions(check_utf8=False, column_types=wanted, include_columns=list(wanted)),
    )


def _n_needed(sample: list[list[str]], wanted: list[int]) -> int:
    """Rows may lack trailing fields, if those hold nothing that we could mistake for a price."""
    later = range(max(wanted) + 1, len(sample))
    return max(wanted + [n for n in later if all(sample[n]) and usual_kind(sample[n]) == "number"]) + 1


def _read_columns(
    body: bytes, separator: str, width: int, needed: int, wanted: list[int], options: ReadOptions, log: ReadLog
) -> list[pa.ChunkedArray]:
    misfits: list[str] = []

    def note_misfit(row: arrow_csv.InvalidRow) -> str:
        misfits.append(row.text)
        return "skip"

    def parse(data: bytes, separator: str) -> pa.Table:
        misfits.clear()
        try:
            habits = {"newlines_in_values": b'"' in data, "invalid_row_handler": note_misfit}
            return _parse(data, width, dict.fromkeys(wanted, pa.string()), delimiter=separator, **habits)
        except pa.ArrowInvalid as error:
            raise InputError(
                f"its rows cannot be split ({brief(error)}); check its quotes, or set {option('sep', 'X')}."
            ) from None

    if b'"' in body:
        if b' "' in body:
            body = re.sub(re.escape(separator).encode() + b' +"', separator.encode() + b'"', body)
        _check_quotes(body)
    table = parse(body, separator)

    def mended(row: list[str]) -> list[str]:
        return (row + [""] * width)[:width] if len(row) >= needed and not any(map(str.strip, row[width:])) else row

    if any(len(mended(row)) == width for row in _split(misfits, separator)):
        lines = [line.decode() for line in _records(body.splitlines(keepends=True))]
        body, separator = _joined([mended(row) for row in _split(lines, separator)]), ","
        table = parse(body, separator)
    rows = [row for row in _split(misfits, separator) if any(map(str.strip, row))]
    broken = [row for row in rows if _is_cut_data(row)]
    if not tolerable(len(broken), table.num_rows, options):
        raise InputError(
            f"{len(broken):,} rows do not have {width} fields, such as {shown(separator.join(broken[0]))}; "
            f"mend them{or_drop(len(broken), len(broken) + table.num_rows)}"
        )
    if "wrong number of fields" not in log.dropped:  # more columns may be fetched later
        log.dropped.update({"wrong number of fields": len(broken), "not a data row": len(rows) - len(broken)})
    return table.columns


def _is_cut_data(row: list[str]) -> bool:
    """As opposed to a footer."""
    kinds = [cells.kind(cell) for cell in row]
    return kinds[0] in ("number", *TIME_KINDS) or sum(map(kinds.count, ("number", *TIME_KINDS))) > 1


def _check_quotes(body: bytes) -> None:
    """A quote that is never closed would swallow rows. A short note over a few lines is fine."""
    raw = np.frombuffer(body, np.uint8)
    quotes, breaks = np.flatnonzero(raw == ord('"')), np.flatnonzero(raw == ord("\n"))
    lines = np.searchsorted(breaks, np.append(quotes, [raw.size] * (quotes.size % 2)))
    runaway = np.flatnonzero(lines[1::2] - lines[::2] > NOTE_LINES)
    if runaway.size:
        text = body[quotes[2 * runaway[0]] :][:60].decode(errors="replace").splitlines()[0]
        raise InputError(f"the quote in {shown(text)} is not closed on its line; remove or close it.")

"""The prices of several named instruments, from a file for each or from wide or long tables. Each is parsed once."""

from __future__ import annotations

import collections
import contextlib
import copy
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ..errors import InputError, SeveralSymbols
from ..notices import Notice, about, collected, give
from ..support.series_info import Input, SeriesInfo
from . import names
from .containers.sources import OpenTable, blaming, open_tables
from .file_names import NamedFiles, files_by_name, is_path, own_name
from .instruments import BLANK, Labels
from .names import symbol_key
from .options import ReadLog, ReadOptions, listed, shown
from .prices import read_source
from .roles import assign_roles
from .table import SAMPLE_ROWS, Table, usual_kind
from .values.numbers import as_text, has_digit, is_plain
from .values.times import likely_type

_DATE_PARTS = tuple(word for part in (*names.DATE_PARTS, *names.CLOCK_PARTS) for word in part)


class HoldingPrices(NamedTuple):
    prices: dict[str, pd.Series]
    sources: dict[str, Any]
    """The first of each holding's sources."""
    inputs: list[Input]
    """The tables of several holdings. The other files are recorded in their series."""
    notices: list[Notice]
    """About those tables."""
    others: list[str]
    """The names that were offered, for a message."""
    idle: Sequence[str] = ()
    """The files that hold none of the wanted names."""


class _Slice(NamedTuple):
    """One instrument's part of a table, and the options that read it."""

    table: OpenTable
    options: ReadOptions


def read_holdings(
    sources: Sequence[Any], wanted: Sequence[str], spare: Sequence[str], options: ReadOptions, chain: bool = False
) -> HoldingPrices:
    """Of those names that have any. A file with a holding's name comes first, and one with a part of it last.

    The `spare` names need have none, so a file that no other name needs may be unreadable.
    """
    keys = {symbol_key(name): name for name in (*spare, *wanted)}
    found, named = HoldingPrices({}, {}, [], [], []), files_by_name(sources, keys)
    used: set[int] = set()
    faults: dict[str, InputError] = {}

    def read_own(name: str, files: NamedFiles) -> None:
        try:
            with about(name):
                found.prices[name] = read_source([sources[number] for number in files.numbers], options, chain)
        except InputError as error:  # it may be a table of several, with a holding in its name
            faults[name] = error
            return
        found.sources[name] = sources[files.numbers[0]]
        used.update(files.numbers)
        _check_own(name, files, found, keys)

    for name, files in named.items():
        if files.is_sure:
            read_own(name, files)
    left = {key: name for key, name in keys.items() if name not in found.prices}
    slices: dict[str, list[_Slice]] = collections.defaultdict(list)
    for number in [number for number in range(len(sources)) if left and number not in used]:
        held, is_needed = [], any(name not in found.prices for name in wanted)
        with collected() as notices, contextlib.nullcontext() if is_needed else contextlib.suppress(InputError):
            held = _add_slices(sources[number], left, options, found.inputs, slices, found.others)
        found.notices.extend(notices)
        for name in held:
            found.sources.setdefault(name, sources[number])
            used.add(number)
    for name in list(slices):
        with about(name):
            found.prices[name] = _read_slices(slices.pop(name))
    for name, files in named.items():
        if name not in found.prices and name not in faults and used.isdisjoint(files.numbers):
            read_own(name, files)
        if name not in found.prices and name in faults and not isinstance(faults[name], SeveralSymbols):
            raise faults[name]
    pa.default_memory_pool().release_unused()
    idle = [Path(source).name for number, source in enumerate(sources) if number not in used and is_path(source)]
    found.others.extend(idle)
    return found._replace(idle=idle)


def names_offered(sources: Sequence[Any], options: ReadOptions) -> list[str]:
    """The instruments in some tables, in order. A file of only one, which it does not name, gives it its own name."""
    found: list[str] = []
    for source in sources:
        offered: list[str] = []
        with collected(withheld=True):  # its warnings are given when it is read
            _add_slices(source, {}, options, [], {}, offered)
        offered = [name for name in dict.fromkeys(offered) if name != BLANK]
        is_of_one = len(offered) < 2 or 2 * sum(map(names.is_known, offered)) >= len(offered)
        found += [own_name(source)] if is_of_one and is_path(source) else [] if is_of_one else offered
    return list(dict.fromkeys(found))


def _check_own(name: str, files: NamedFiles, found: HoldingPrices, keys: dict[str, str]) -> None:
    stated, file = SeriesInfo.of(found.prices[name]).symbol, Path(found.sources[name]).name
    if stated and keys.get(symbol_key(stated), name) != name and files.is_sure:
        text = f"The prices of {name} are taken from {file}, although that file says that they are of {stated}"
    elif not files.is_sure and symbol_key(stated or "") != symbol_key(name):
        text = f"The prices of {name} are taken from {file}, whose name may be another instrument's"
    else:
        return
    found.notices.append(Notice.of("prices-by-part-of-name", f"{text}; if they are right, name the file {name}."))
    give(found.notices[-1])


def _add_slices(
    source: Any,
    keys: dict[str, str],
    options: ReadOptions,
    inputs: list[Input],
    slices: dict[str, list[_Slice]],
    others: list[str],
) -> list[str]:
    """Returns the names that the source has. Its bytes are let go before its tables are cut up."""
    found = []
    for whole in [_opened(title, open_table) for title, open_table in open_tables(source, options, inputs)]:
        with blaming(whole.name):
            for name, part in _sliced(whole, keys, options, others):
                slices[name].append(part)
                found.append(name)
    return found


def _opened(title: str, open_table: Callable[[], Table]) -> OpenTable:
    with blaming(title):
        return OpenTable(title, open_table())


def _read_slices(parts: list[_Slice]) -> pd.Series:
    return read_source([part.table for part in parts], parts[0].options)


def no_prices(missing: list[str], offered: list[str]) -> InputError:
    return InputError(
        f"There are no prices for {listed(missing)}, only for {listed(dict.fromkeys(offered)) or 'nothing'}; give each "
        "holding a file with its name, or a column or a symbol of that name in a table."
    )


def _sliced(
    whole: OpenTable, keys: dict[str, str], options: ReadOptions, others: list[str]
) -> Iterator[tuple[str, _Slice]]:
    """The parts that belong to wanted names. All the names in the table are added to `others`."""
    columns, table = _ParsedColumns(whole, options), whole.table
    symbols, symbol_at = [], None
    if _is_wide(table, keys):
        yield from _by_header(columns, keys, options, others)
        return
    try:
        roles = assign_roles(dataclasses.replace(table, log=ReadLog()), options)
        symbol_at = roles.symbol.number if roles.symbol else None
        symbols = [] if roles.symbol else [roles.price[0].symbol]
    except SeveralSymbols as several:
        symbols = several.symbols
    except InputError:  # no column is named as a price, so their names may be the instruments'
        pass
    if symbol_at is not None:
        labels = Labels.of(columns.fetch({symbol_at: pa.string()})[0])
        order = np.argsort(labels.which.astype(np.min_scalar_type(len(labels.names))), kind="stable").astype(np.int32)
        rows = dict(zip(labels.names, np.split(order, np.cumsum(np.bincount(labels.which))[:-1]), strict=False))
        others += labels.names
        for symbol in labels.names:
            if name := keys.get(symbol_key(symbol)):  # rows without a name may belong to the one above
                part = columns.part(range(len(table.names)), None if BLANK in rows else rows[symbol])
                yield name, _Slice(part, dataclasses.replace(options, symbol=symbol))
    elif any(symbols):
        others += symbols
        for symbol in symbols:
            if name := keys.get(symbol_key(symbol)):
                own = [at for at, each in enumerate(table.symbols) if each in ("", symbol)]
                yield name, _Slice(columns.part(own, None), dataclasses.replace(options, symbol=symbol))
    else:
        yield from _by_header(columns, keys, options, others)


def _numeric_columns(table: Table) -> list[int]:
    return [at for at in range(1, len(table.names)) if usual_kind(table.sample[at][:50]) in ("number", "missing")]


def _is_wide(table: Table, keys: dict[str, str]) -> bool:
    """Whether it has a column under a holding's name. A ticker such as V or LOW may also be a heading."""
    own = [table.names[at] for at in _numeric_columns(table) if symbol_key(table.names[at]) in keys]
    return not any(table.symbols) and not all(map(names.is_known, own))


def _by_header(
    columns: _ParsedColumns, keys: dict[str, str], options: ReadOptions, others: list[str]
) -> Iterator[tuple[str, _Slice]]:
    """A table with a column of prices under each name. A blank cell is a time at which that one did not trade."""
    table = columns.whole.table
    numeric = _numeric_columns(table)
    own = {at: keys[key] for at in numeric if (key := symbol_key(table.names[at])) in keys}
    # Beside a column of dates, only a column of clock times is not an instrument's.
    kept = names.CLOCK if usual_kind(table.sample[0][:50]) in ("date", "stamp") else names.TIME + _DATE_PARTS
    instruments = {at for at in numeric if at in own or names.normal(table.names[at]) not in kept}
    others += [table.names[at] for at in sorted(instruments)]
    shared = [at for at in range(len(table.names)) if at not in instruments]
    if len(set(own.values())) < len(own):
        twice = collections.Counter(own.values()).most_common(1)[0][0]
        raise InputError(f"it has several columns for {shown(twice)}; keep one of them.")
    if own:
        columns.fetch({at: columns.likely_type(at) for at in (*shared, *own)})
    for at, name in own.items():
        is_priced = has_digit(columns.parsed[at])
        part = columns.part([*shared, at], None if is_priced.all() else np.flatnonzero(is_priced))
        part.table.names[-1], part.table.log.chosen.symbol = "close", name
        part.table.sample[-1] = as_text(part.table.fetch({len(shared): pa.string()})[0][:SAMPLE_ROWS]).to_pylist()
        part.table.sample[:] = [column[: len(part.table.sample[-1])] for column in part.table.sample]
        yield name, _Slice(part, dataclasses.replace(options, price_column=len(shared) + 1))


class _ParsedColumns:
    """A table whose columns are kept once they are parsed, so that each instrument can take its part of them."""

    def __init__(self, whole: OpenTable, options: ReadOptions) -> None:
        self.whole, self.options = whole, options
        self.parsed: dict[int, pa.ChunkedArray] = {}

    def likely_type(self, at: int) -> pa.DataType:
        sample = self.whole.table.sample[at]
        if at and is_plain(sample[:20], self.options):
            return pa.float64()
        return likely_type(sample) if self.options.time_format is None else pa.string()

    def fetch(self, wanted: dict[int, pa.DataType]) -> list[pa.ChunkedArray]:
        if new := {at: kind for at, kind in wanted.items() if at not in self.parsed}:
            # Rows are taken many times, and each time would join the chunks anew.
            for at, column in zip(new, self.whole.table.fetch(new), strict=True):
                self.parsed[at] = pa.chunked_array([column.combine_chunks()]) if column.num_chunks > 1 else column
        return [self.parsed[at] for at in wanted]

    def part(self, kept: Sequence[int], rows: np.ndarray | None) -> OpenTable:
        table = self.whole.table

        def fetch(wanted: dict[int, pa.DataType]) -> list[pa.ChunkedArray]:
            columns = self.fetch({kept[at]: kind for at, kind in wanted.items()})
            return columns if rows is None else [column.take(rows) for column in columns]

        header, symbols = ([each[at] for at in kept] for each in (table.names, table.symbols))
        sample = [table.sample[at] for at in kept]
        above = table.above if len(kept) == len(table.names) else ()
        return OpenTable(
            self.whole.name, Table(header, symbols, sample, fetch, copy.deepcopy(table.log), table.first_line, above)
        )

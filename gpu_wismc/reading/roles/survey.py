"""A table's columns, as far as its header and its first rows show them."""

from __future__ import annotations

import dataclasses
import functools
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from ...errors import InputError
from .. import cells, names
from ..options import ReadLog, ReadOptions, listed, option, shown
from ..table import Table, usual_kind
from ..values.dates import INVALID
from ..values.numbers import proven_marks
from ..values.times import parse_times


@dataclasses.dataclass(eq=False)
class Column:
    number: int
    label: str
    """As messages show it."""
    name: str
    """In its normal form, without any symbol."""
    symbol: str
    cells: list[str]
    decimal: str | None

    @functools.cached_property
    def kind(self) -> str:
        return usual_kind(self.cells)

    @functools.cached_property
    def distinct(self) -> list[str]:
        return list(dict.fromkeys(filter(None, self.cells)))

    @functools.cached_property
    def values(self) -> np.ndarray:
        """The numbers, roughly: enough to compare columns. NaN where there is none."""
        try:
            values = np.array(self.cells, dtype=float) if self.decimal != "," else None
        except ValueError:
            values = None
        if values is None:
            mark = self.decimal or ("," if proven_marks(self.cells) == {","} else ".")
            values = np.array([_number(cell, mark) for cell in self.cells])
        return np.where(np.abs(values) < 1e100, values, np.nan)

    @property
    def numbers(self) -> np.ndarray:
        return self.values[~np.isnan(self.values)]

    def mostly(self, pattern: str | re.Pattern[str]) -> bool:
        """Blank and damaged rows must not change what a column is taken for."""
        filled = [cell for cell in self.cells if cell]
        return sum(map(bool, map(re.compile(pattern).match, filled))) > 0.8 * len(filled)

    @property
    def moves_like_price(self) -> bool:
        series = self.numbers
        if series.size < 2 or series.min() <= 0 or np.ptp(series) == 0:
            return False
        is_counter = (np.diff(series) >= 0).all() and (series == np.rint(series)).all()
        return not is_counter and np.abs(np.diff(np.log(series))).mean() < 0.05


def _number(cell: str, mark: str) -> float:
    try:
        return (
            float(re.sub(rf"[^-\d{mark}eE]", "", cell).replace(mark, ".")) if cells.kind(cell) == "number" else np.nan
        )
    except ValueError:
        return np.nan


def named(choices: Sequence[str], among: Iterable[Column]) -> list[Column]:
    """Columns with one of these names, the best name first."""
    return sorted((column for column in among if column.name in choices), key=lambda column: choices.index(column.name))


class ColumnSummary:
    def __init__(self, table: Table, options: ReadOptions) -> None:
        self.table, self.options, self.has_header = table, options, any(table.names)
        self.columns = []
        for number, (header, stated) in enumerate(zip(table.names, table.symbols, strict=True)):
            field, symbol = names.split_symbol(header)
            self.columns.append(
                Column(
                    number,
                    table.label(number),
                    names.normal(field),
                    stated or symbol,
                    table.sample[number],
                    options.decimal,
                )
            )

    def given(self, choice: Any, what: str) -> Column:
        """A column by its name, or by its number counted from 1."""
        exact = [column for column in self.columns if self.table.names[column.number] == choice]
        loose = [column for column in self.columns if column.name and column.name == names.normal(str(choice))]
        found = exact or loose
        found = [column for column in found if column.symbol == self.options.symbol] or found
        if len(found) == 1:
            return found[0]
        if str(choice).isdecimal() and 1 <= int(choice) <= len(self.columns):
            return self.columns[int(choice) - 1]
        cause = "several columns are named" if found else "it has no column"
        raise InputError(
            f"{cause} {shown(choice)} for the {what}; "
            f"choose from {self.labels(self.columns)}, by name or by number from 1.{self.garbling}"
        )

    def labels(self, columns: Iterable[Column]) -> str:
        return listed(column.label for column in columns)

    @property
    def garbling(self) -> str:
        """A sentence for messages that list names, where those rest on a guessed encoding."""
        is_doubtful = self.table.log.is_encoding_guessed and not "".join(self.table.names).isascii()
        return f" If these names are garbled, set {option('encoding', 'NAME')}." if is_doubtful else ""

    def times(self, date: Sequence[Column], clock: Sequence[Column] = ()) -> np.ndarray | None:
        """The first rows' times in nanoseconds, with NaN for none. None if they cannot be read."""
        parts = [[pa.chunked_array([column.cells], pa.string()) for column in part] for part in (date, clock)]
        for order in (self.options.date_order, "dmy"):  # either of two possible orders serves to compare rows
            try:
                options = dataclasses.replace(self.options, date_order=order)
                nanos = parse_times(parts[0], parts[1], options, ReadLog(), date[0].name in names.DAY).nanos
            except InputError:
                continue
            return np.where(nanos == INVALID, np.nan, nanos) if np.mean(nanos != INVALID) > 0.1 else None
        return None

"""The columns that name instruments, and the choice of one name."""

from __future__ import annotations

from collections.abc import Sequence

from ...errors import InputError, SeveralSymbols
from .. import names
from ..names import symbol_key
from ..options import ReadOptions, listed, one_symbol, shown
from .survey import Column, ColumnSummary, named
from .time import TimeColumns


class NoSuchSymbol(InputError):
    """Another file of the same download may still hold it."""


def symbol_column(survey: ColumnSummary, columns: list[Column], time: TimeColumns) -> Column | None:
    if survey.options.symbol_column is not None:
        return survey.given(survey.options.symbol_column, "symbol")
    known = named(names.SYMBOL if time.date else (*names.SYMBOL, *names.FIRM), columns)
    n_leading = time.date[0].number if time.date and not survey.has_header else 0
    leading = [column for column in columns if column.number < n_leading and column.kind == "text"]
    leading = [column for column in leading if not column.mostly(r"\d+[.,]\d+ ?[KMB]$")]  # an earlier block's volume
    return next((column for column in known + leading if column.kind != "missing"), None)


def label_columns(columns: list[Column], symbol: Column | None) -> list[Column]:
    def could_label(column: Column) -> bool:
        if column.name in names.NOT_LABEL:
            return False
        is_few = len(column.distinct) <= len(column.cells) / 3
        return column.kind in ("text", "missing") or is_few or (column.kind == "number" and column.mostly(r"\d+$"))

    possible = list(filter(could_label, columns))
    others = sorted(possible, key=lambda column: column.kind != "text")
    return list(dict.fromkeys([*filter(None, [symbol]), *named((*names.SYMBOL, *names.FIRM), possible), *others]))


def matching(symbols: Sequence[str], wanted: object) -> list[str]:
    return [symbol for symbol in symbols if symbol_key(symbol) == symbol_key(str(wanted))]


def choose_symbol(symbols: Sequence[str], options: ReadOptions) -> str:
    if options.symbol is None and len(symbols) == 1:
        return symbols[0]
    choice = f"{listed(sorted(symbols))}; {one_symbol()}"
    if options.symbol is None:
        raise SeveralSymbols(f"it holds several symbols: {choice}", sorted(symbols))
    matches = [symbol for symbol in symbols if symbol == options.symbol] or matching(symbols, options.symbol)
    if len(matches) != 1:
        raise NoSuchSymbol(f"it has no symbol {shown(options.symbol)}, only: {choice}")
    return matches[0]

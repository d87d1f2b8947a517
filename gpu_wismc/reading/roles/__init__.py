"""Which columns hold the time, the price and the symbol. Names propose, and contents confirm."""

from __future__ import annotations

import dataclasses
import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...errors import InputError, SeveralSymbols
from .. import cells, names
from ..options import Options, listed, option, shown
from ..table import Table, usual_kind
from ..values.numbers import proven_marks


@dataclasses.dataclass(frozen=True)
class Roles:
    date: list[int]
    """A date or a whole stamp; or year, month and day; or nothing."""
    clock: list[int]
    """A clock; or hour, minute and second; or nothing."""
    price: list[int]
    """A price, or a bid and an ask."""
    symbol: int | None

    @property
    def time(self) -> list[int]:
        return self.date + self.clock


def assign_roles(table: Table, options: Options) -> Roles:
    chooser = _Chooser(table, options)
    date, clock = chooser.time()
    return Roles(date, clock, chooser.price(date + clock), chooser.symbol(date + clock))


class _Chooser:
    def __init__(self, table: Table, options: Options) -> None:
        self.table, self.options = table, options
        self.columns = range(len(table.names))
        self.kinds = [usual_kind(column) for column in table.sample]
        split = [names.split_symbol(name) for name in table.names]
        self.names = [names.normal(field) for field, _ in split]
        self.symbols = [stated or symbol for stated, (_, symbol) in zip(table.symbols, split, strict=True)]
        self.has_header = any(table.names)

    def named(self, choices: Sequence[str], among: Sequence[int]) -> list[int]:
        """Columns with one of these names, the best name first."""
        return sorted((n for n in among if self.names[n] in choices), key=lambda n: choices.index(self.names[n]))

    def given(self, choice: Any, what: str) -> int:
        """A column by its name, or by its number counted from 1."""
        exact = [n for n in self.columns if self.table.names[n] == choice]
        loose = [n for n in self.columns if self.names[n] and self.names[n] == names.normal(str(choice))]
        found = exact or loose
        found = [n for n in found if self.symbols[n] == self.options.symbol] or found
        if len(found) == 1:
            return found[0]
        if str(choice).isdecimal() and 1 <= int(choice) <= len(self.columns):
            return int(choice) - 1
        cause = "several columns are named" if found else "it has no column"
        raise InputError(
            f"{cause} {shown(choice)} for the {what}; "
            f"choose from {self.labels(self.columns)}, by name or by number from 1."
        )

    def labels(self, columns: Sequence[int]) -> str:
        return listed(self.table.label(n) for n in columns)

    def time(self) -> tuple[list[int], list[int]]:
        choice = self.options.time_column
        if self.options.times is False:
            return [], []
        if choice is not None:
            parts = [choice] if isinstance(choice, int) or choice in self.table.names else choice
            parts = parts.split(",") if isinstance(parts, str) else list(parts)
            if not 1 <= len(parts) <= 2:
                raise InputError(f"time_column is {choice!r}; give one column, or a date and a clock as 'Date,Time'.")
            return [self.given(parts[0], "time")], [self.given(part, "time") for part in parts[1:]]
        if len(calendar := self.in_parts(names.DATE_PARTS)) == 3:
            return calendar, self.clock(calendar[-1])
        known = self.named(names.TIME, self.columns)
        dated = [n for n in known if self.kinds[n] in ("stamp", "date") or self.is_numeric_date(n, 1e4)]
        dated = dated or [n for n in self.columns if self.kinds[n] in ("stamp", "date")]
        dated = dated or [
            n for n in self.columns[:6] if not names.is_known(self.names[n]) and self.is_numeric_date(n, 1e7)
        ]
        dated = dated or (known[:1] if self.options.time_format or (known and self.kinds[known[0]] == "text") else [])
        if not dated:
            if self.options.times is None:
                return [], []
            raise InputError(
                f"no column of dates was found among {self.labels(self.columns)}; name it with "
                f"{option('time_column', 'NAME')}, or declare a bare column with --no-times (times=False) or --returns."
            )
        dated.sort(
            key=lambda n: (
                self.names[n] in names.CLOCK and self.kinds[n] == "number" and not self.is_numeric_date(n, 1e9)
            )
        )
        date = dated[0]
        if self.has_clock(date):
            return [date], []
        clock, finer = self.clock(date), [n for n in dated if self.has_clock(n)]
        return [date] if clock or not finer else finer[:1], clock

    def in_parts(self, parts: Sequence[Sequence[str]]) -> list[int]:
        """The columns of these parts, as far as the first that is missing."""
        numeric = [n for n in self.columns if self.kinds[n] == "number"]
        return [found[0] for found in itertools.takewhile(bool, (self.named(part, numeric) for part in parts))]

    def clock(self, date: int) -> list[int]:
        if len(parts := self.in_parts(names.CLOCK_PARTS)) > 1:
            return parts
        clocks = [n for n in self.columns if n != date and self.is_clock(n, date)]
        return (self.named(names.CLOCK, clocks) or clocks)[:1]

    def is_numeric_date(self, column: int, least: float) -> bool:
        return (
            self.kinds[column] == "number" and np.nanmedian(np.append(self.values(column), least - 1)) >= least - 1e-9
        )

    def has_clock(self, column: int) -> bool:
        if self.kinds[column] == "number":
            values = self.values(column)
            return bool(np.any((values >= 1e8) | (values % 1 > 0)))
        stamps = [cell for cell in self.table.sample[column] if cells.kind(cell) == "stamp"]
        return not all(re.search(r"[T ]00:00(:00(\.0+)?)?$", cell) for cell in stamps)

    def is_clock(self, column: int, date: int) -> bool:
        sample = self.table.sample[column]
        if self.kinds[column] == "clock" or _mostly(re.compile("1899-12-3|1900-01-01"), sample):
            return True
        if self.kinds[column] == "date" and column == date + 1 and _mostly(cells.CLOCK_ALONE, sample):
            return self.names[column] in ("", *names.CLOCK)  # 09.30.00 passes for a date
        if self.names[column] in names.CLOCK:
            return self.kinds[column] == "number" and not self.is_numeric_date(column, 3e8)
        # Without a name, digits are a clock only where they follow a date that repeats.
        repeats = len(set(self.table.sample[date])) < len(sample) / 2
        is_digits = _mostly(re.compile(r"[012]?\d[0-5]\d([0-5]\d)?$|\d{1,3}$"), sample)
        return (
            not self.has_header
            and column == date + 1
            and is_digits
            and (repeats or _mostly(re.compile("0{6}$"), sample))
        )

    def values(self, column: int) -> np.ndarray:
        """The sample's numbers, roughly: enough to compare columns."""
        sample = self.table.sample[column]
        mark = self.options.decimal or ("," if proven_marks(sample) == {","} else ".")

        def number(cell: str) -> float:
            try:
                return (
                    float(re.sub(rf"[^-\d{mark}eE]", "", cell).replace(mark, "."))
                    if cells.kind(cell) == "number"
                    else np.nan
                )
            except ValueError:
                return np.nan

        values = np.array([number(cell) for cell in sample])
        return np.where(np.abs(values) < 1e100, values, np.nan)

    def symbol(self, time: list[int]) -> int | None:
        if self.options.symbol_column is not None:
            return self.given(self.options.symbol_column, "symbol")
        named = self.named(names.SYMBOL, [n for n in self.columns if n not in time and self.kinds[n] != "missing"])
        leading = [n for n in range(time[0] if time and not self.has_header else 0) if self.kinds[n] == "text"]
        return next(iter(named + leading), None)

    def price(self, time: list[int]) -> list[int]:
        if self.options.price_column is not None:
            return [self.given(self.options.price_column, "price")]
        free = self.of_symbol([n for n in self.columns if n not in time])
        numeric = [n for n in free if self.kinds[n] == "number"]
        if self.options.returns:
            found = self.named(names.RETURN, numeric)[:1]
        else:
            quoted = [n for n in numeric if np.any(self.values(n) != 0, where=~np.isnan(self.values(n)))]
            found = self.by_name(quoted) or self.by_name(free)
        unknown = [n for n in numeric if self.names[n] not in (*names.NOT_PRICE, *names.TIME, *names.SYMBOL)]
        unknown = [n for n in unknown if self.table.sample[n][:4] not in (list("0123"), list("1234"))]  # row numbers
        found = found or [n for n in unknown if self.table.names[n] == self.options.symbol]
        found = found or (unknown if len(unknown) == 1 else [])
        found = found or (self.by_content(unknown) if time and not self.has_header else [])
        if not found:
            what = "returns" if self.options.returns else "price"
            raise InputError(
                f"cannot tell which of {self.labels(numeric or self.columns)} is the {what}; "
                f"choose with {option('price_column', 'NAME')}, by name or by number from 1."
            )
        return found

    def of_symbol(self, columns: list[int]) -> list[int]:
        """In a table with columns for each instrument, those of the chosen one."""
        priced = self.named((*names.PRICES, *names.RETURN), columns)
        symbols = list(dict.fromkeys(self.symbols[n] for n in priced))
        if not symbols or "" in symbols:
            return columns
        self.table.log.chosen.symbol = chosen = choose_symbol(symbols, self.options)
        return [n for n in columns if self.symbols[n] == chosen]

    def by_name(self, columns: list[int]) -> list[int]:
        for choices in (names.ADJUSTED, names.CLOSE, names.TRADE, names.MID):
            if found := self.named(choices, columns):
                twins = [n for n in found if self.names[n] == self.names[found[0]]]
                if any(self.table.sample[n] != self.table.sample[found[0]] for n in twins):
                    raise InputError(
                        f"the columns {self.labels(twins)} could each be the price; "
                        f"choose one by number with {option('price_column', 'N')}."
                    )
                return found[:1]
        quotes = self.named(names.BID, columns)[:1] + self.named(names.ASK, columns)[:1]
        return quotes if len(quotes) == 2 else []

    def by_content(self, columns: list[int]) -> list[int]:
        """Without names: the close of a bar, a bid and an ask, or the one column that moves like a price."""
        values = np.array([self.values(n) for n in columns]).reshape(len(columns), len(self.table.sample[0]))
        values = values[:, np.isfinite(values).all(axis=0)]
        if not values.size:
            return []
        if len(columns) >= 4:
            bar = values[:4]
            high, low = bar.max(axis=0), bar.min(axis=0)
            is_framed = any((bar[a] == high).all() and (bar[b] == low).all() for a, b in ((1, 2), (2, 1), (1, 0)))
            if is_framed and np.median(high - 1.3 * low) < 0:
                is_adjusted = (
                    len(columns) == 6
                    and low.min() > 0
                    and np.ptp(values[4] / bar[3]) < 0.2 * np.mean(values[4] / bar[3])
                )
                return [] if is_adjusted else [columns[3]]
        smooth = [n for n, series in enumerate(values) if _moves_like_price(series)]
        if len(smooth) == 2:
            spread = values[smooth[1]] / values[smooth[0]] - 1
            if np.abs(spread).max() > 0.05 or (spread.min() < 0 < spread.max()):
                return []
        return [columns[n] for n in smooth] if len(smooth) <= 2 else []


def _mostly(pattern: re.Pattern[str], sample: list[str]) -> bool:
    """Blank and damaged rows must not change what a column is taken for."""
    filled = [cell for cell in sample if cell]
    return sum(bool(pattern.match(cell)) for cell in filled) > 0.8 * len(filled)


def _moves_like_price(series: np.ndarray) -> bool:
    if series.size < 2 or series.min() <= 0 or np.ptp(series) == 0:
        return False
    is_counter = (np.diff(series) >= 0).all() and (series == np.rint(series)).all()
    return not is_counter and np.abs(np.diff(np.log(series))).mean() < 0.05


def choose_symbol(symbols: Sequence[str], options: Options) -> str:
    if options.symbol is None and len(symbols) == 1:
        return symbols[0]
    wanted = str(options.symbol)
    matches = [symbol for symbol in symbols if symbol == wanted]
    matches = matches or [symbol for symbol in symbols if options.symbol and symbol.casefold() == wanted.casefold()]
    if len(matches) != 1:
        cause = "it holds several symbols" if options.symbol is None else f"it has no symbol {shown(wanted)}, only"
        message = f"{cause}: {listed(sorted(symbols))}; choose one with {option('symbol', 'NAME')}."
        raise SeveralSymbols(message, sorted(symbols)) if options.symbol is None else InputError(message)
    return matches[0]

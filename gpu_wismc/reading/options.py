"""The options that override each guess, and the record of what was read."""

from __future__ import annotations

import collections
import dataclasses
from typing import Any, Literal, TypedDict

from ..errors import InputError
from ..support import checks
from ..support.series_info import Event, Layout

DATE_ORDERS = ("dmy", "mdy", "ymd")


class ReadingKeywords(TypedDict, total=False):
    """Those of `read_prices`, which `read_returns` also takes."""

    symbol: str | None
    symbol_column: str | int | None
    price_column: str | int | None
    time_column: Any
    times: bool | None
    date_order: Literal["dmy", "mdy", "ymd"] | None
    time_format: str | None
    file_tz: str | None
    sep: str | None
    decimal: Literal[".", ","] | None
    encoding: str | None
    skip_rows: int
    sheet: str | None
    skip_bad_rows: bool


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    symbol: str | None = None
    symbol_column: str | int | None = None
    price_column: str | int | None = None
    time_column: Any = None
    times: bool | None = True
    """None takes times if there are any."""
    date_order: str | None = None
    time_format: str | None = None
    file_tz: str | None = None
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_rows: int = 0
    sheet: str | None = None
    skip_bad_rows: bool = False
    returns: bool = False

    def __post_init__(self) -> None:
        checks.whole("skip_rows", self.skip_rows, 0, 1_000_000)
        if self.date_order is not None:
            checks.choice("date_order", self.date_order, DATE_ORDERS)
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal is {self.decimal!r}; give '.' or ','.")


@dataclasses.dataclass
class ReadLog:
    """What was chosen for one table, and how many rows were dropped for each reason."""

    chosen: Layout = dataclasses.field(default_factory=Layout)
    dropped: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    is_encoding_guessed: bool = False
    is_naive: bool = False
    is_undated: bool = False
    """It has clock times, which were put on one arbitrary day."""
    last_close: tuple[int, float] | None = None
    """The last time, and the close then over the adjusted price."""
    events: list[Event] = dataclasses.field(default_factory=list)
    contracts: list[tuple[int, str]] = dataclasses.field(default_factory=list)
    """When each begins, and its name."""


def option(name: str, value: str = "") -> str:
    """An option as it is spelled on the command line and in Python."""
    flag = f"--{name.replace('_', '-')} {value}".strip()
    return f"{flag} ({name}= in Python)"


def one_symbol() -> str:
    """The cure for several symbols."""
    return f"choose one with {option('symbol', 'NAME')}, or join futures contracts with {option('chain')}."


def shown(text: Any) -> str:
    """A cell or name, quoted and cut short for a one-line message."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: Any, most: int = 20) -> str:
    names = list(names)
    return ", ".join(map(shown, names[:most])) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def tolerable(n_bad: int, n_rows: int, options: ReadOptions) -> bool:
    """A few unreadable rows are dropped and counted. More suggest a wrong guess, which must not pass."""
    return options.skip_bad_rows or n_bad <= max(min(2, n_rows // 20), n_rows // 1000)


def or_drop(n_bad: int, n_rows: int) -> str:
    """The end of a cure. Where many rows are bad, the guess is at fault, and dropping them would hide it."""
    is_few = n_bad <= n_rows / 10 or (n_bad <= 2 and n_bad < n_rows / 2)
    return f", or drop them with {option('skip_bad_rows')}." if is_few else "."

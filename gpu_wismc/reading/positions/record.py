"""A portfolio's positions, and what became of each row and column of their file."""

from __future__ import annotations

import dataclasses
import math
import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

from ...errors import InputError
from ...notices import Notice
from ...support.series_info import Input
from ..names import symbol_key
from ..options import shown


@dataclasses.dataclass(frozen=True)
class Position:
    """Its value in money, plus its shares at the last price. Both are negative if it is short."""

    name: str
    value: float = 0.0
    shares: float = 0.0
    stated_price: float | None = None
    """What its file says or implies that a share costs."""
    other_names: tuple[str, ...] = ()
    """Such as its ISIN, under which its prices may be filed."""
    unless_priced: str | None = None
    """For a row that is a holding only if there are prices of its name, what it is otherwise."""
    is_doubtful: bool = False
    """Whether leaving it out deserves a warning."""

    def worth(self, price: float) -> float:
        return self.value + self.shares * price


class RowOutcome(NamedTuple):
    line: int
    text: str
    outcome: str
    holding: str | None = None
    amount: float | None = None
    """Of money or of shares, if the row states one."""
    is_left_out: bool = False
    """Whether the row is of something that is owned, and is not in the figures."""


class ColumnOutcome(NamedTuple):
    heading: str
    outcome: str


@dataclasses.dataclass(frozen=True)
class Positions:
    held: list[Position]
    """Without those of size 0."""
    source: Input | None = None
    notices: tuple[Notice, ...] = ()
    rows: tuple[RowOutcome, ...] = ()
    columns: tuple[ColumnOutcome, ...] = ()

    def __post_init__(self) -> None:
        if not self.held:
            raise InputError("Every position is 0, or there is none; give at least one that is long or short.")

    @property
    def names(self) -> list[str]:
        return [position.name for position in self.held]

    @property
    def left_out(self) -> list[RowOutcome]:
        return [row for row in self.rows if row.is_left_out]


def given_positions(amounts: Iterable[tuple[Any, Any]], are_shares: bool) -> Positions:
    positions: dict[str, Position] = {}
    for name, amount in amounts:
        if not isinstance(amount, numbers.Real) or isinstance(amount, bool) or not math.isfinite(amount):
            raise InputError(f"The position in {shown(name)} is {amount!r}; give a number, negative if it is short.")
        if (key := symbol_key(str(name))) in positions:
            raise InputError(f"{shown(name)} is among the positions twice; give it once, with its net amount.")
        positions[key] = Position(str(name), shares=float(amount)) if are_shares else Position(str(name), float(amount))
    return Positions([position for position in positions.values() if position.value or position.shares])

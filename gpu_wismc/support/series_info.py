"""Where a series came from. It travels in the series' `attrs`, as the plain dicts that pandas can store."""

from __future__ import annotations

import datetime
import itertools
from typing import Any, Literal, NamedTuple, TypeVar

import msgspec

from ..notices import Notice

Record = TypeVar("Record")


class LastDoubt(NamedTuple):
    """Why a series' last price may be wrong. No later price can confirm it."""

    move: str | None = None
    """In words, with the cure."""
    is_impossible: bool = False

    @property
    def text(self) -> str:
        return f"The last price may be wrong: it moves from {self.move}."


class Input(msgspec.Struct, frozen=True):
    name: str
    bytes: int
    sha256: str


class Layout(msgspec.Struct, omit_defaults=True):
    """What was chosen for one table. The reader fills it in as it goes."""

    name: str | None = None
    container: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    symbol: str | None = None
    time_column: str | None = None
    time_format: str | None = None
    date_order: str | None = None
    order: str | None = None
    price_column: str | None = None
    decimal: str | None = None


class Event(msgspec.Struct, frozen=True):
    """What a file's own columns say happened before the price at some time."""

    nanos: int
    kind: Literal["split", "dividend", "roll"]
    size: float = 0.0
    """The ratio of a split, or the cash amount of a dividend."""


class Reading(msgspec.Struct, frozen=True, omit_defaults=True):
    inputs: list[Input]
    tables: list[Layout]
    rows: int
    dropped: dict[str, int]
    """Rows, by the reason for which they were left out."""
    repeated_times: int | None = None
    offsets: list[list[int]] | None = None
    """[instant, seconds east of UTC] wherever the file's own clock changes."""
    warnings: list[str] = []
    skipped: dict[str, str] = {}
    """Why each of these files gave no rows."""
    codes: list[str] = []
    """Of the warnings."""
    events: list[Event] = []
    harmless: list[str] = []
    """Those of the warnings that change no result."""
    close_over_adjusted: float = 1.0
    """At the last time, if the prices are adjusted ones and the file also has the market's."""


class ReturnsReport(msgspec.Struct, frozen=True, kw_only=True):
    """What `to_returns` found in any prices."""

    dropped: dict[str, int]
    last_price: float
    """0 for a portfolio, which has none."""
    returns: int
    zero_share: float
    warnings: list[str]
    harmless: list[str] = []
    """Those of the warnings that concern no return."""
    mean_size: float = 0.0
    """Of the returns, which shows whether they have been scaled since."""
    codes: list[str] = []
    """Of the warnings."""
    doubtful_last: str | None = None
    is_last_impossible: bool = False
    """These two are a `LastDoubt`."""


class GridReport(ReturnsReport, frozen=True, kw_only=True):
    """What it found in prices with times."""

    sessions: int
    filled_share: float
    bar: str
    freq: str
    session: str | None
    tz: str | None
    clock: str
    first_time: str
    last_time: str
    first_price_time: str | None = None
    calendar: str | None = None
    nights: int = 0
    """The returns that span a closure."""
    nights_left_out: dict[str, str] = {}
    """The reason for each move that was left out, overnight or not, by the time of the price after it."""
    returns_left_out: dict[str, float] = {}
    """Those moves, by the same times."""
    halts: list[str] = []
    """The times at which trading resumed within a session. The moves across halts are ordinary returns."""
    adjusted: dict[str, str] = {}
    """The splits and dividends that were taken out of a return, by its time."""
    vouched: list[str] = []
    """The times of the moves that the user has said are real."""
    stamped_at: str | None = None
    later_price: str | None = None
    """The last price that was given and its time, if that is not the grid's last."""
    latest_doubts: dict[str, str] = {}
    """For the code of each warning about single moves, the time of the latest such move."""

    def doubts_after(self, time: str | None) -> list[str]:
        when = datetime.datetime.fromisoformat
        return [code for code, latest in self.latest_doubts.items() if time is None or when(latest) > when(time)]


class SeriesInfo(msgspec.Struct, frozen=True):
    reading: Reading | None = None
    differencing: ReturnsReport | None = None

    @classmethod
    def of(cls, series: Any) -> SeriesInfo:
        """Other libraries and users also write to `attrs`, so whatever is not ours counts as unknown."""
        attrs = getattr(series, "attrs", {})
        grid = attrs.get("grid")
        return cls(
            _converted(attrs.get("reading"), Reading), _converted(grid, GridReport) or _converted(grid, ReturnsReport)
        )

    @property
    def grid(self) -> GridReport | None:
        return self.differencing if isinstance(self.differencing, GridReport) else None

    @property
    def inputs(self) -> list[Input]:
        return self.reading.inputs if self.reading else []

    @property
    def symbol(self) -> str | None:
        return next((table.symbol for table in self.reading.tables if table.symbol), None) if self.reading else None

    @property
    def notices(self) -> list[Notice]:
        parts: list[Reading | ReturnsReport | None] = [self.reading, self.differencing]
        return [
            Notice(text, text not in part.harmless, code, is_about_data=True)
            for part in filter(None, parts)
            for text, code in itertools.zip_longest(part.warnings, part.codes[: len(part.warnings)], fillvalue="other")
        ]

    def as_attrs(self) -> dict[str, Any]:
        parts = {"reading": self.reading, "grid": self.differencing}
        return {key: msgspec.to_builtins(part) for key, part in parts.items() if part is not None}


def stored_notices(notices: list[Notice]) -> dict[str, Any]:
    """The fields in which a `Reading` or a `ReturnsReport` keeps them."""
    return {
        "warnings": [notice.text for notice in notices],
        "codes": [notice.code for notice in notices],
        "harmless": [notice.text for notice in notices if not notice.changes_result],
    }


def _converted(plain: Any, kind: type[Record]) -> Record | None:
    try:
        return msgspec.convert(plain, kind)
    except msgspec.ValidationError:
        return None

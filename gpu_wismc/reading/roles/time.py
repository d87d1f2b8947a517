"""The columns that hold the time."""

from __future__ import annotations

import dataclasses
import itertools
import re
from collections.abc import Sequence

import numpy as np

from ...errors import InputError
from .. import cells, names
from ..options import option
from ..values import daytimes, serials
from ..values.dates import are_months, share_valid
from .survey import Column, ColumnSummary, named

LEADING = 6
"""An epoch without a name is sought in so many columns."""


@dataclasses.dataclass(frozen=True)
class TimeColumns:
    date: list[Column]
    """A date or a whole stamp; or year, month and day; or a clock without a date; or nothing."""
    clock: list[Column]
    """A clock; or hour, minute and second; or nothing."""

    @property
    def columns(self) -> list[Column]:
        return self.date + self.clock


def find_time(survey: ColumnSummary, block: list[Column]) -> TimeColumns:
    if survey.options.times is False:
        return TimeColumns([], [])
    if survey.options.time_column is not None:
        return given_time(survey)
    if len(calendar := _in_parts(names.DATE_PARTS, block)) == 3:
        return TimeColumns(calendar, _clock(survey, block, calendar[-1]))
    if dated := _dated(survey, block):
        date = min(dated, key=lambda column: column.name in names.CLOCK and _is_small_number(column))
        date = _day_beside(survey, block, date) or date
        if _has_clock(date):
            return TimeColumns([date], [])
        clock, finer = _clock(survey, block, date), [column for column in dated if _has_clock(column)]
        return TimeColumns([date] if clock or not finer else finer[:1], clock)
    if survey.options.times is None:
        return TimeColumns([], [])
    raise InputError(
        f"no column of dates was found among {survey.labels(block)}; name it with {option('time_column', 'NAME')}, "
        f"or declare a bare column with --no-times (times=False) or --returns.{survey.garbling}"
    )


def given_time(survey: ColumnSummary) -> TimeColumns:
    choice = survey.options.time_column
    parts = [choice] if isinstance(choice, int) or choice in survey.table.names else choice
    parts = parts.split(",") if isinstance(parts, str) else list(parts)
    if not 1 <= len(parts) <= 2:
        raise InputError(f"time_column is {choice!r}; give one column, or a date and a clock as 'Date,Time'.")
    return TimeColumns([survey.given(parts[0], "time")], [survey.given(part, "time") for part in parts[1:]])


def could_lead(survey: ColumnSummary, column: Column) -> bool:
    """Whether it could be the dates of a block."""
    return _is_dated(column) or _is_epoch(column) or (not survey.has_header and _is_serial(survey, column))


def _is_dated(column: Column) -> bool:
    """Whether its cells, or its name and its size, show dates."""
    return column.kind in ("stamp", "date") or (column.name in names.TIME and _is_at_least(column, 3000))


def _is_epoch(column: Column) -> bool:
    """Large numbers without a known name, which give dates and whose steps are small beside them."""
    if names.is_known(column.name) or not _is_at_least(column, 1e7):
        return False
    numbers = column.numbers
    is_steady = _is_in_order(numbers) or np.ptp(np.percentile(numbers, [10, 90])) < 0.02 * numbers[0]
    are_digits = share_valid([f"{abs(number):08.0f}"[:8] for number in numbers[:50]]) > 0.9
    return bool(is_steady or numbers.size < 5) and (are_digits or serials.could_be_epochs(numbers))


def _dated(survey: ColumnSummary, block: list[Column]) -> list[Column]:
    """The columns of the first kind of which there are any."""
    known, has_format = named(names.TIME, block), survey.options.time_format is not None
    leading = [column for column in block if column.kind not in ("text", "missing")][:1]
    is_wanted = survey.options.times or daytimes.day_in_name(survey.table.log.chosen.name or "") is not None
    return (
        list(filter(_is_dated, known))
        or [column for column in block if column.kind in ("stamp", "date")]
        or _likeliest(list(filter(_is_epoch, block[:LEADING])))
        or [column for column in known[:1] if has_format or column.kind == "text" or column is not known[-1]]
        or [column for column in block if is_wanted and column.kind == "clock"][:1]
        or [column for column in leading if _is_serial(survey, column) and not _counts_rows(column.numbers)]
        or [column for column in leading if has_format and not column.name]
    )


def _day_beside(survey: ColumnSummary, block: list[Column], time: Column) -> Column | None:
    """If what was found is only a clock, the day numbers that go with it, whatever they are called."""
    if time.name in names.DAY or not (time.kind == "clock" or _is_small_number(time)):
        return None
    days = (column for column in block if column is not time and _counts_days(column))
    return next((day for day in days if _clock(survey, block, day) == [time] and _goes_with(day, time)), None)


def _counts_days(column: Column) -> bool:
    if names.is_known(column.name) or not _is_at_least(column, 3000) or (column.numbers % 1).any():
        return False
    are_digits = share_valid(column.distinct[:50]) > 0.9
    are_counts = column.numbers.max() < 1e6 and serials.could_be_times(column.numbers, counts_days=True)
    return _is_in_order(column.numbers) and bool(are_digits or are_counts)


def _goes_with(day: Column, clock: Column) -> bool:
    """A constant may as well be an instrument's number."""
    is_next = day.number == clock.number - 1
    return len(day.distinct) > 1 or (is_next and not day.name) or bool(re.fullmatch(r"(19|20)\d{6}", day.distinct[0]))


def _likeliest(epochs: list[Column]) -> list[Column]:
    """Trade numbers grow too, and may come first."""
    return [column for column in epochs if len(epochs) < 2 or not _counts_rows(column.numbers)] or epochs


def _counts_rows(numbers: np.ndarray) -> bool:
    steps = np.abs(np.diff(numbers))
    return bool(steps.size) and bool(np.mean(steps == 1) > 0.9) and not are_months(numbers)


def _is_serial(survey: ColumnSummary, column: Column) -> bool:
    """Smaller numbers without a known name: they must be in order, and make sense as times."""
    if names.is_known(column.name) or not _is_at_least(column, 3000) or not _is_in_order(column.numbers):
        return False
    if len(column.distinct) < serials.FEWEST_DAYS:
        after = survey.columns[column.number + 1 : column.number + 2]
        return bool(after) and _counts_days(column) and _is_clock(survey, after[0], column)
    return are_months(column.numbers) or serials.could_be_times(column.numbers, counts_days=False)


def _is_in_order(numbers: np.ndarray) -> bool:
    steps = np.diff(numbers)
    return bool(min(np.sum(steps < 0), np.sum(steps > 0)) <= steps.size // 10)


def _is_at_least(column: Column, least: float) -> bool:
    return column.kind == "number" and np.median(np.append(column.numbers, least - 1)) >= least


def _is_small_number(column: Column) -> bool:
    return column.kind == "number" and not _is_at_least(column, 1e9)


def _in_parts(parts: Sequence[Sequence[str]], block: list[Column]) -> list[Column]:
    """The columns of these parts, as far as the first that is missing."""
    found = ([column for column in named(part, block) if column.kind == "number"] for part in parts)
    return [columns[0] for columns in itertools.takewhile(bool, found)]


def _has_clock(column: Column) -> bool:
    if column.kind == "number":
        return bool(np.any((column.numbers >= 1e8) | (column.numbers % 1 > 0)))
    stamps = [cell for cell in column.cells if cells.kind(cell) in ("stamp", "clock")]
    return not all(re.search(r"[T ]00:00(:00(\.0+)?)?$", cell) for cell in stamps)


def _clock(survey: ColumnSummary, block: list[Column], date: Column) -> list[Column]:
    if len(parts := _in_parts(names.CLOCK_PARTS, block)) > 1:
        return parts
    clocks = [column for column in block if column is not date and _is_clock(survey, column, date)]
    return (named(names.CLOCK, clocks) or clocks)[:1]


def _is_clock(survey: ColumnSummary, column: Column, date: Column) -> bool:
    follows, date_repeats = column.number == date.number + 1, len(date.distinct) < len(date.cells) / 2
    if column.kind == "clock" or column.mostly("1899-12-3|1900-01-01"):
        # Daily bars may give the time of their high.
        is_needed = abs(column.number - date.number) == 1 or len(date.distinct) < sum(map(bool, date.cells))
        return column.name in names.TIME or (is_needed and column.name not in names.NOT_PRICE)
    if column.kind == "date" and follows and column.mostly(cells.CLOCK_ALONE):
        return column.name in ("", *names.CLOCK)  # 09.30.00 passes for a date
    if column.name in names.CLOCK:
        return column.kind == "number" and not _is_at_least(column, 3e8)
    if names.is_known(column.name) or not follows or column.kind != "number":
        return False
    if not survey.has_header and column.mostly("0{6}$"):
        return True
    return date_repeats and _runs_through_day(column, date, survey.has_header)


def _runs_through_day(column: Column, date: Column, has_header: bool) -> bool:
    """Whether numbers without a known name could be the clock of a date that repeats."""
    is_digits = column.mostly(r"[012]?\d[0-5]\d([0-5]\d)?$|\d{1,3}$")
    if is_digits and not has_header:
        return True
    steps = np.diff(column.values)[np.array(date.cells[1:]) == np.array(date.cells[:-1])]
    is_steady = np.any(steps) and min(np.mean(steps < 0), np.mean(steps > 0)) < 0.1 * np.mean(steps != 0)
    return bool(is_steady) and not _counts_rows(column.numbers) and _is_at_least(column, 100 if is_digits else 10_000)

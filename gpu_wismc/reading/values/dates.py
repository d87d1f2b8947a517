"""Calendar dates. The order of day, month and year is decided from the whole column."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence

import numpy as np

from ...errors import InputError
from ..options import DATE_ORDERS, option, shown
from ..vocabulary import VOCABULARY

MONTHS = {stem: number for number, stems in enumerate(VOCABULARY.words.months, 1) for stem in stems.split()}
FIRST_YEAR, LAST_YEAR = 1700, 2200
INVALID = np.iinfo(np.int64).min
EPOCH = datetime.date(1970, 1, 1).toordinal()


class AmbiguousDates(InputError):
    """Another file of the same download may still settle it."""


def parse_dates(texts: Sequence[str], order: str | None) -> tuple[np.ndarray, str]:
    """Days since 1970, or INVALID, of distinct dates in order of appearance; and the order that was used."""
    fields = [re.findall(r"\d+|[^\W\d]{3,}", text.lower())[-3:] for text in texts]
    readings = {name: np.array([_day(parts, name) for parts in fields], np.int64) for name in DATE_ORDERS}
    n_valid = {name: int((days != INVALID).sum()) for name, days in readings.items()}
    if order is not None:
        return readings[order], order
    fitting = [name for name in DATE_ORDERS if n_valid[name] == max(n_valid.values())]
    if all(np.array_equal(readings[name], readings[fitting[0]]) for name in fitting):
        return readings[fitting[0]], fitting[0] if len(fitting) == 1 else "plain"

    days = {name: readings[name][readings[name] != INVALID] for name in fitting}
    in_sequence = [name for name in fitting if len(set(np.sign(np.diff(days[name]))) - {0}) <= 1]
    fitting = in_sequence or fitting
    example = next(
        text for n, text in enumerate(texts) if len({reading[n] for reading in readings.values()} - {INVALID}) > 1
    )
    if (
        "ymd" in fitting
        and not example.isdigit()
        and any(np.ptp(days[name]) <= np.ptp(days["ymd"]) for name in fitting[:-1])
    ):
        fitting.remove("ymd")  # a two-digit year rarely comes first, and here it would only stretch the dates
    if "dmy" in fitting and "mdy" in fitting and "." in example:
        fitting.remove("mdy")  # no country writes month.day.year
    if len(fitting) > 1:
        raise AmbiguousDates(
            f"dates such as {shown(example)} can be read in more than one order; "
            f"say which with {option('date_order', ' or '.join(fitting))}."
        )
    return readings[fitting[0]], fitting[0]


def share_valid(digits: Sequence[str]) -> float:
    """Of such as 20240102, in the order that suits them best."""
    return max(float(np.mean([_day([text], order) != INVALID for text in digits])) for order in DATE_ORDERS)


def are_months(numbers: np.ndarray) -> bool:
    """Whether nearly all could be YYYYMM."""
    year, month = np.divmod(numbers, 100)
    return bool(np.mean((year >= 1800) & (year <= 2100) & np.isin(month, np.arange(1, 13))) > 0.9)


def _day(parts: list[str], order: str) -> int:
    if parts and len(parts[-1]) in (6, 8):
        digits, year = parts[-1], len(parts[-1]) - 4
        first = year if order == "ymd" else 2
        parts = [digits[:first], digits[first : first + 2], digits[first + 2 :]]
        if year == 4 and _day([digits[:4], digits[4:6], digits[6:]], "ymd") != INVALID and digits[:2] in ("19", "20"):
            parts = [digits[:4], digits[4:6], digits[6:]]
    if len(parts) != 3:
        return INVALID
    # A month's name or a year in full settles the order by itself.
    if parts[0].isalpha():
        order = "mdy"
    elif len(parts[0]) == 4:
        order = "ymd"
    elif parts[1].isalpha() and order == "mdy":
        order = "dmy"
    year_text, month_text, day_text = (parts[order.index(letter)] for letter in "ymd")
    try:
        year = int(year_text)
        year += 0 if len(year_text) != 2 else 1900 if year >= 69 else 2000
        date = datetime.date(year, MONTHS.get(month_text[:3]) or int(month_text), int(day_text))
    except ValueError:
        return INVALID
    return date.toordinal() - EPOCH if FIRST_YEAR <= year <= LAST_YEAR else INVALID

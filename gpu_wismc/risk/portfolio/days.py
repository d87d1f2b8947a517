"""A book's days: the worst in its data, and its weekends."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...notices import warn
from ...reading.options import listed
from .book import Book

N_WORST = 10
NOTABLE_WEEKEND = 1.05


def _days(book: Book) -> tuple[pd.DatetimeIndex, np.ndarray]:
    """Each date, and its first return. The night before belongs to it."""
    dates = book.series.index.tz_localize(None).normalize()
    firsts = np.flatnonzero(np.diff(dates.asi8, prepend=0))
    return dates[firsts].rename("date"), firsts


def worst_days(book: Book) -> pd.DataFrame:
    """By day and holding, the loss of today's values, bought at each close and held to the next."""
    (dates, firsts), values = _days(book), book.holdings["value"].to_numpy()
    losses = np.array(
        [value * (1 - np.multiply.reduceat(1 + row, firsts)) for value, row in zip(values, book.moves, strict=True)]
    )
    worst = np.argsort(-losses.sum(axis=0), kind="stable")[:N_WORST]
    index = pd.MultiIndex.from_product([dates[worst], book.holdings.index])
    return pd.DataFrame({"loss": losses[:, worst].T.ravel()}, index)


def check_weekend(book: Book, start: str | None, end: str | None) -> None:
    """The model takes a weekend for one night, which it is not for a holding that trades through it."""
    if not (book.weekend_holdings and start and end):
        return
    coming = pd.date_range(start[:10], end[:10])
    if not (coming.day_of_week == 5).any() or len(coming) > 7:
        return
    dates, firsts = _days(book)
    squares = np.add.reduceat(book.series.to_numpy(), firsts)[1:] ** 2
    is_after_weekend = np.diff(dates.to_numpy()) > np.timedelta64(2, "D")
    ratio = np.sqrt(squares[is_after_weekend].mean() / squares.mean()) if is_after_weekend.any() else 1
    if ratio > NOTABLE_WEEKEND:
        warn(
            "weekend-risk",
            f"The horizon includes a weekend, which the model takes for an ordinary night, although "
            f"{listed(book.weekend_holdings, 5)} will trade through it. In the data, the book's move from Friday's "
            f"close to Monday's is {ratio:.2f} times its usual daily one; scale a one-day figure by as much.",
        )

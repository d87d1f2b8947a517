"""How a table's first rows follow one another in time, and what that says of its columns."""

from __future__ import annotations

import functools

import numpy as np

from .labels import label_columns
from .survey import Column, ColumnSummary
from .time import TimeColumns

FEWEST_MOVES = 5


def successive_rows(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row that has a later one of the same label, and the first such."""
    order = np.argsort(labels, kind="stable")
    same = labels[order[1:]] == labels[order[:-1]]
    return order[:-1][same], order[1:][same]


class History:
    def __init__(self, survey: ColumnSummary, time: TimeColumns, symbol: Column | None, others: list[Column]) -> None:
        self.survey, self.time = survey, time
        stamps = list(zip(*(column.cells for column in time.columns), strict=True))
        candidates = label_columns(others, symbol) if len(set(stamps)) < 0.8 * len(stamps) else []
        separating = [column for column in candidates if len({*zip(stamps, column.cells, strict=True)}) == len(stamps)]
        label = min(separating, key=lambda column: len(column.distinct), default=None)
        label = label or (symbol if symbol and all(symbol.cells) else None)
        labels = np.array(label.cells) if label else np.zeros(len(survey.columns[0].cells))
        self.upper, self.lower = successive_rows(labels)
        """Each row of an instrument, and its next in the file."""

    @functools.cached_property
    def in_time(self) -> tuple[np.ndarray, np.ndarray]:
        """Those rows as the earlier and the later. There are none if the file is in no order."""
        times = self.survey.times(self.time.date, self.time.clock) if self.time.date else None
        if times is None:
            return (self.upper[:0], self.lower[:0]) if self.time.date else (self.upper, self.lower)
        steps = times[self.lower] - times[self.upper]
        n_forward, n_back = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
        if min(n_forward, n_back) >= 0.2 * max(n_forward, n_back):
            return self.upper[:0], self.lower[:0]
        return (self.upper, self.lower) if n_forward > n_back else (self.lower, self.upper)

    def repeats_late(self, late: Column, early: Column) -> bool:
        """Whether one column holds what the other held a row before."""

        def holds(earlier: np.ndarray, later: np.ndarray) -> bool:
            moved = np.abs(early.values[later] - early.values[earlier]) > 0
            return moved.sum() >= FEWEST_MOVES and np.mean((late.values[later] == early.values[earlier])[moved]) > 0.8

        # Reading the times costs more than trying both ways.
        return (holds(self.upper, self.lower) or holds(self.lower, self.upper)) and holds(*self.in_time)

    def joins_better(self, opening: Column, closing: Column, by: float, sigmas: float) -> bool:
        """Whether each bar opens nearer to the last close than it would with the two columns swapped."""
        earlier, later = self.in_time
        gaps = np.abs(opening.values[later] - closing.values[earlier])
        swapped = np.abs(closing.values[later] - opening.values[earlier])
        signs = np.sign((swapped - gaps)[np.abs(swapped - gaps) > 0])
        is_clear = signs.size >= FEWEST_MOVES and signs.sum() >= sigmas * np.sqrt(signs.size)  # a sign test
        return bool(is_clear and np.nansum(gaps) < by * np.nansum(swapped))

"""How sliding maxima reach each horizon of a first passage.

A *table* holds the maximum of the next `span` levels, at every step; the first is the levels themselves. One load from
it extends a horizon by up to `span` steps, so a start's maximum grows through the horizons, mostly a load for each.
A pass leaves a table with a longer span whenever the coming gaps outgrow its own.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

SWEEP = 8
"""Loads in one pass over the starts, each with its count in a register."""
WIDEN = 4
"""Loads that make an entry of the next table."""
SHIFTS, ROWS, NEXT_SPAN, NEXT_SHIFTS, PASS_SIZE = 0, SWEEP, 2 * SWEEP, 2 * SWEEP + 1, 2 * SWEEP + WIDEN
"""Where a pass keeps its shifts; the row that each serves, or -1; and the table that it leaves: its span, or 0 if
that stays, and the shifts that make it."""


class Schedule(NamedTuple):
    passes: np.ndarray
    ranks: np.ndarray
    """The first row of at least u steps, for each u up to one past the longest horizon."""


@functools.lru_cache(maxsize=32)
def schedule(horizons: tuple[int, ...]) -> Schedule:
    passes, span, reach, row = [], 1, 0, 0
    while row < len(horizons):
        shifts, rows = [], []
        for _ in range(SWEEP):
            reach = min(reach + span, horizons[min(row, len(horizons) - 1)])
            shifts.append(reach - span)
            rows.append(row if horizons[row : row + 1] == (reach,) else -1)
            row += rows[-1] >= 0
        longest_gap = np.diff([reach, *horizons[row : row + SWEEP]]).max(initial=0)
        wider = min(WIDEN * span, reach) if longest_gap > span else 0
        passes.append([*shifts, *rows, wider, *(min(number * span, wider - span) for number in range(1, WIDEN))])
        span = wider or span
    ranks = np.searchsorted(horizons, np.arange(horizons[-1] + 2))
    return Schedule(np.array(passes, np.int64), ranks.astype(np.int16))

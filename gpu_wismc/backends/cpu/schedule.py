"""How sliding maxima reach each horizon of a first passage.

A *table* holds the maximum of the next `span` levels, at every step; the first is the levels themselves. One load from
it extends a horizon by up to `span` steps, so a start's maximum grows through the horizons, mostly a load for each.
A table with a longer span is made whenever the horizons' gaps outgrow the last.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

SWEEP = 8
"""Loads in one pass over the starts, each with its count in a register."""
WIDEN = 4
"""Loads that make an entry of the next table."""
TABLE, SHIFTS, ROWS, PASS_SIZE = 0, 1, 1 + SWEEP, 1 + 2 * SWEEP
"""Where a pass keeps the span of the table that it makes, or 0; its shifts; and the row that each serves, or -1."""


class Schedule(NamedTuple):
    passes: np.ndarray
    ranks: np.ndarray
    """The first row of at least u steps, for each u up to one past the longest horizon."""


@functools.lru_cache(maxsize=32)
def schedule(horizons: tuple[int, ...]) -> Schedule:
    passes, span, reach, row = [], 1, 0, 0
    while row < len(horizons):
        coming = np.diff([reach, *horizons[row : row + SWEEP]])
        while coming.max() > span and (wider := min(WIDEN * span, reach)) >= 2 * span:
            shifts = [min(number * span, wider - span) for number in range(SWEEP)]
            passes.append([wider, *shifts, *[-1] * SWEEP])
            span = wider
        shifts, rows = [], []
        for _ in range(SWEEP):
            reach = min(reach + span, horizons[min(row, len(horizons) - 1)])
            shifts.append(reach - span)
            rows.append(row if horizons[row : row + 1] == (reach,) else -1)
            row += rows[-1] >= 0
        passes.append([0, *shifts, *rows])
    ranks = np.searchsorted(horizons, np.arange(horizons[-1] + 2))
    return Schedule(np.array(passes, np.int64), ranks.astype(np.int16))

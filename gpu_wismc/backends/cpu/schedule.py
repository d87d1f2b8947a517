"""How sliding maxima reach each horizon of a first passage.

A *table* holds the maximum of the next `span` levels, at every step; the first is the levels themselves. One load from
it extends a horizon by up to `span` steps, so a start's maximum grows through the horizons, mostly a load for each.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

TABLE_COST = 4
"""Making a table takes about as long as so many loads."""
SPARE_ROWS = 16
"""After each table, for the starts that fill up the last vectors."""


class Schedule(NamedTuple):
    """The tables lie one after another, with a row of `lanes` paths for each step."""

    n_rows: int
    spans: np.ndarray
    first_rows: np.ndarray
    extents: np.ndarray
    """The last step after a start that is read from the table. These three have an entry for each table."""
    offsets: np.ndarray
    """Where to load, counted from the start's own level. From here on there is an entry for each load."""
    reaches: np.ndarray
    """The last step after the start that the load covers."""
    horizons: np.ndarray
    """The number of the horizon that it reaches, or -1."""
    searched: np.ndarray
    """The table with which a single step is found soonest among those that the load adds."""


class _Load(NamedTuple):
    table: int
    reach: int
    horizon: int
    searched: int


@functools.lru_cache(maxsize=32)
def schedule(horizons: tuple[int, ...], earliest: int, n_starts: int, lanes: int) -> Schedule:
    """For so many starts at a time. No passage takes fewer steps than `earliest`."""
    span_list, loads = _loads(horizons, earliest)
    spans = np.array(span_list)
    tables, reaches, numbers, searched = np.array(loads, np.int64).T.copy()
    extents = np.array([reaches[(tables == table) | (searched == table)].max(initial=0) for table in range(len(spans))])
    extents[0] = horizons[-1]  # every table is made from the levels
    sizes = n_starts + extents + SPARE_ROWS
    first_rows = np.cumsum(sizes) - sizes
    offsets = (first_rows[tables] + reaches - spans[tables] + 1) * lanes
    return Schedule(int(sizes.sum()), spans, first_rows, extents, offsets, reaches, numbers, searched)


def _loads(horizons: tuple[int, ...], earliest: int) -> tuple[list[int], list[_Load]]:
    """The tables' spans, and the loads. A horizon that needs several loads gets a table of its own, if that pays."""
    spans, loads, reach = [1], [], earliest - 1
    for number, horizon in enumerate(horizons):
        if horizon - reach > spans[-1]:
            gaps = np.diff([reach, *horizons[number:]])
            if np.sum(np.ceil(gaps / spans[-1]) - np.ceil(gaps / horizon)) > TABLE_COST:
                spans.append(horizon)
        while reach < horizon:
            added = min(spans[-1], horizon - reach)
            reach += added
            searched = int(np.argmin([added / span + span for span in spans]))
            loads.append(_Load(len(spans) - 1, reach, number if reach == horizon else -1, searched))
    return spans, loads

"""The running extremes of the log price, a path to each lane of a vector."""

from __future__ import annotations

import numpy as np

from ..base import DRAWDOWN, HIGH, LEVEL, LOW
from .layout import CACHE_LINE
from .staging import Array, Variable, kernel, lanes_of, loop, maximum, minimum, strips, when

ROWS = 32
"""A few rows at a time, since each vector reads down a column. Meanwhile the next columns are fetched."""


@kernel
def track_extremes(tile: Array, moves: Array, slots: Array, running: Array, marks: Array) -> None:
    n_steps, n_paths = tile.shape
    for first in loop(0, n_steps, ROWS):
        # Two vectors at once hide the latency of a 64-bit maximum.
        for path, lanes in strips(n_paths, 2 * lanes_of(np.int64)):
            saved = [running + row * n_paths + path for row in (LEVEL, HIGH, LOW, DRAWDOWN)]
            level, high, low, drawdown = figures = [Variable(row.load(0, lanes)) for row in saved]
            for step in loop(first, minimum(first + ROWS, n_steps)):
                tile.prefetch(step * n_paths + path + CACHE_LINE // tile.dtype.itemsize)
                level.value += moves.gather(tile + step * n_paths + path, lanes)
                high.value, low.value = maximum(high.value, level.value), minimum(low.value, level.value)
                drawdown.value = maximum(drawdown.value, high.value - level.value)
                with when(slots[step] >= 0, likely=False):
                    marks[slots[step] * n_paths + path] = level.value
            for row, figure in zip(saved, figures, strict=True):
                row[0] = figure.value


@kernel
def track_level(tile: Array, moves: Array, running: Array) -> None:
    n_steps, n_paths = tile.shape
    for first in loop(0, n_steps, ROWS):
        for path, lanes in strips(n_paths, 2 * lanes_of(np.int64)):
            saved = running + LEVEL * n_paths + path
            level = Variable(saved.load(0, lanes))
            for step in loop(first, minimum(first + ROWS, n_steps)):
                tile.prefetch(step * n_paths + path + CACHE_LINE // tile.dtype.itemsize)
                level.value += moves.gather(tile + step * n_paths + path, lanes)
            saved[0] = level.value

"""Turn some paths of a tile, so that each one's codes lie together."""

from __future__ import annotations

from .staging import Array, Value, Variable, kernel, loop, minimum, shuffle, when

SQUARE = 16
"""Bytes of a row that are turned at once."""


def turn(tile: Array, first: Value, n_paths: Value, paths: Array, first_row: Value | int = 0) -> None:
    """paths[first_row + p, step] = tile[step, first + p], in squares where there are enough paths."""
    (n_steps, stride), pitch, side = tile.shape, paths.shape[1], SQUARE // tile.dtype.itemsize
    paths, done = paths + first_row * pitch, Variable(0)
    with when(n_paths.equals(side)):
        done.value = n_steps & -side
        for step in loop(0, done.value, side):
            rows = [tile.load((step + row) * stride + first, side) for row in range(side)]
            for _ in range(side.bit_length() - 1):
                rows = [_interleaved(rows[n // 2], rows[n // 2 + side // 2], n % 2) for n in range(side)]
            for column, codes in enumerate(rows):
                paths[column * pitch + step] = codes
    for path in loop(0, n_paths):
        for step in loop(done.value, n_steps):
            paths[path * pitch + step] = tile[step * stride + first + path]


def _interleaved(a: Value, b: Value, half: int) -> Value:
    lanes = a.raw.type.count
    return shuffle(a, b, (half * lanes // 2 + lane // 2 + lane % 2 * lanes for lane in range(lanes)))


@kernel
def transpose(rows: Array, out: Array) -> None:
    side, n_columns = SQUARE // rows.dtype.itemsize, rows.shape[1]
    for first in loop(0, n_columns, side):
        turn(rows, first, minimum(n_columns - first, side), out, first)

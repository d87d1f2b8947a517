"""Turn codes into returns or prices, a row to a path, whichever way round the codes lie."""

from __future__ import annotations

import numpy as np

from .staging import Array, Value, Variable, kernel, loop, minimum

PATHS, STEPS = 64, 512
"""A patch of codes that stays in the cache while its columns are read."""
SIDE_BY_SIDE = 4
"""Running products that hide the latency of a multiplication."""


def decode(vector_bytes: int, values: np.ndarray, codes: np.ndarray, out: np.ndarray, compounds: bool) -> None:
    first_code = np.lib.stride_tricks.as_strided(codes, (1,), (codes.itemsize,))
    strides = (stride // codes.itemsize for stride in codes.strides)
    _decode(vector_bytes, compounds=compounds)(values, first_code, *strides, out)


@kernel
def _decode(values: Array, codes: Array, path_stride: Value, step_stride: Value, out: Array, compounds: bool) -> None:
    (n_paths, n_columns), lead = out.shape, int(compounds)

    def fill(first_path: Value, count: int, start: Value, stop: Value) -> None:
        rows = [out + (first_path + number) * n_columns for number in range(count)]
        prices = [Variable(row[start]) for row in rows]
        for step in loop(start, stop):
            for number, (row, price) in enumerate(zip(rows, prices, strict=True)):
                value = values[codes[(first_path + number) * path_stride + step * step_stride]]
                row[step + lead] = price.value = price.value * value if compounds else value

    for first in loop(0, n_paths, PATHS):
        last = minimum(first + PATHS, n_paths)
        for start in loop(0, n_columns - lead, STEPS):
            stop = minimum(start + STEPS, n_columns - lead)
            for path in loop(first, last & -SIDE_BY_SIDE, SIDE_BY_SIDE):
                fill(path, SIDE_BY_SIDE, start, stop)
            for path in loop(last & -SIDE_BY_SIDE, last):
                fill(path, 1, start, stop)

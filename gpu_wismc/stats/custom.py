"""A user's own statistic."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import checks
from ..errors import InputError
from .base import Alphabet, Reduction, Statistic
from .paths import Keep, Paths, Shelf

BATCH_VALUES = 1 << 21
DEVICE_BATCH_VALUES = 1 << 25


class Custom(Statistic):
    """A function of a batch of whole `Paths` that returns a number, or a row of numbers, for each path.

    `ensemble` wraps plain functions in this class. Use it directly to label the points with `x`, or with
    `on_device=True` to be given CuPy arrays on the cuda back end. The function may be called from several
    threads at once, and a path's row must not depend on the other paths in its batch.

    >>> Custom(lambda paths: paths.returns.max(axis=1))([0.01, 0.03, -0.02]).tolist()
    [0.03]
    """

    def __init__(self, function: Callable[[Paths], Any], x: Any = None, *, on_device: bool = False) -> None:
        if not callable(function) or isinstance(function, type):
            raise InputError(f"{function!r} is not a statistic; pass ACF(...), FPT(...) or a function of paths.")
        self.function, self.on_device = function, on_device
        self.x = None if x is None else checks.series(x, "x values")

    def __call__(self, returns: Any) -> np.ndarray:
        """The function of one observed series, whose `states` are None."""
        values = checks.series(returns)
        return self._rows(Paths(None, np.arange(values.size)[None], values, 0, None))[0]

    def _rows(self, paths: Paths) -> np.ndarray:
        answer = self.function(paths)
        if hasattr(answer, "__cuda_array_interface__"):
            answer = answer.get()
        rows = np.asarray(answer)
        rows = rows[:, None] if rows.ndim == 1 else rows
        is_table = rows.ndim == 2 and rows.dtype.kind in "biuf" and len(rows) == len(paths) and rows.size > 0
        if not is_table or (self.x is not None and rows.shape[1] != self.x.size):
            points = "n_points" if self.x is None else self.x.size
            raise InputError(
                f"{self._describe()['y_label']} returned {rows.dtype} of shape {np.shape(answer)} for {len(paths)} "
                f"paths; return numbers of shape (n_paths,) or (n_paths, {points}), for example with axis=1."
            )
        return rows.astype(np.float64)

    def _reduction(self, alphabet: Alphabet, n_steps: int) -> Reduction:
        return Applied(self, alphabet, n_steps)

    def _describe(self) -> dict[str, Any]:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return {"kind": "custom", "x_label": "x", "y_label": name}


class Applied(Keep):
    def __init__(self, custom: Custom, alphabet: Alphabet, n_steps: int) -> None:
        super().__init__(alphabet, n_steps, custom.on_device)
        self.custom = custom

    def result(self, shelf: Shelf) -> np.ndarray:
        size = DEVICE_BATCH_VALUES if shelf.device and shelf.device.name == "cuda" else BATCH_VALUES
        return np.concatenate([self.custom._rows(batch) for batch in shelf.paths()._batches(size)])

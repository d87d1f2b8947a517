"""The check of a statistic's kernels, on made-up paths."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..backends.base import Backend
from ..backends.check import Check, Shapes, random_codes
from ..model.clock import scaled_values
from .base import ReturnCodes, Statistic, Tile, reduction_of
from .timeline import Timeline

SHORT_STEPS = 75
AWKWARD_SHAPES = ((37, SHORT_STEPS), (4, 13_003))
"""The second has tiles of several segments and pieces."""
STATE_STEP = 1e-3
"""The return between neighbouring states."""


@dataclasses.dataclass(frozen=True)
class StatisticCheck(Check):
    name: str
    drawn: bool
    n_states: int = 5

    def __str__(self) -> str:
        return f"{self.name}, {'drawn returns' if self.drawn else f'{self.n_states} states'}"

    @abc.abstractmethod
    def statistics(self, n_steps: int) -> list[Statistic]:
        """Those that are run on every shape."""

    @abc.abstractmethod
    def awkward_statistics(self, n_steps: int) -> list[Statistic]:
        """Those that reach the kernels' rarer routes, on a few long paths."""

    def results(self, backend: Backend, shapes: Shapes) -> Iterator[Any]:
        n_codes, short = self._return_codes().values.size, backend.in_short_launches()
        for n_paths, n_steps in AWKWARD_SHAPES:
            codes = random_codes(n_codes, n_paths, n_steps)
            codes[:, 0], codes[:, 1], codes[::3, 2] = n_codes // 2, n_codes - 1, 0  # still, rising and falling
            awkward = self.awkward_statistics(n_steps) if n_steps > SHORT_STEPS else []
            for statistic in self.statistics(n_steps) + awkward:
                yield self._curves(short, statistic, codes)
        for n_paths, n_steps in shapes:
            codes = random_codes(n_codes, n_paths, n_steps)
            for statistic in self.statistics(n_steps):
                yield self._curves(backend, statistic, codes)

    def _return_codes(self) -> ReturnCodes:
        if self.drawn:
            return ReturnCodes(scaled_values(STATE_STEP / 8000), STATE_STEP / 8000)
        return ReturnCodes(STATE_STEP * (np.arange(self.n_states) - self.n_states // 2), None)

    def _curves(self, backend: Backend, statistic: Statistic, codes: np.ndarray) -> np.ndarray:
        """From two tiles."""
        n_steps, n_paths = codes.shape
        reduction, cut = reduction_of(statistic, self._return_codes(), Timeline(n_steps)), n_steps - n_steps // 4 - 1
        with backend.active():
            tile, accumulator = backend.upload(codes), reduction.open(backend, 0, n_paths)
            n_old = min(reduction.history, cut)
            accumulator.feed(Tile(tile[:cut], 0, 0, tile[:cut]))
            accumulator.feed(Tile(tile[cut - n_old :], n_old, cut, tile[cut:]))
            return backend.download(accumulator.finish())

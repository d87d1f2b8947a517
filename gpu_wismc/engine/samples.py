"""A statistic's value on every path, left where it was computed, for its order statistics."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import backends
from ..backends.base import Array, Backend
from ..support import portable
from ..support.threads import mapped, slices
from .plan import Plan

PIECE_VALUES = 1 << 16
MOST_IN_A_DEVICE_ROW = 1 << 22
"""One GPU thread adds up a row, which must not outlast a display's watchdog."""


class Tails(NamedTuple):
    """For each group of paths. `Backend.finish_tails` defines them."""

    factors: np.ndarray
    n_below: np.ndarray
    returns: np.ndarray
    """(groups, ranks), as are the sums."""
    sums: np.ndarray


@dataclasses.dataclass
class SimulatedReturns:
    """Log returns. Only what is asked for comes to the host."""

    home: Backend
    table: Array
    """float64 (points, paths)."""
    backend: str = ""
    """The back ends that simulated them."""
    threads: int | None = 1
    leverage: float = 1.0
    """As `Extremes` defines it."""
    is_sorted: bool = False

    @classmethod
    def blank(cls, plan: Plan, n_points: int) -> SimulatedReturns:
        """On the back end, unless that would crowd out a GPU's blocks."""
        backend, shape = plan.backend, (n_points, plan.n_paths)
        if backend.device_number is None or 8 * n_points * plan.n_paths <= plan.work_limits.block_bytes:
            with contextlib.suppress(MemoryError), backend.active():
                return cls(backend, backend.empty(shape, np.float64), threads=plan.threads)
        return cls(backends.host_backend(plan.n_paths), np.empty(shape))

    @property
    def n_paths(self) -> int:
        return self.table.shape[1]

    def as_returns(self, logs: np.ndarray) -> np.ndarray:
        return portable.expm1(self.leverage * logs) / self.leverage

    def returns(self, point: int) -> np.ndarray:
        """The simple return of each path. Ask for it before any order statistic."""
        if self.leverage != 1:
            with self.home.active():
                return self.as_returns(self.home.download(self.table[point]))

        def convert() -> np.ndarray:
            home, row = self.home, self.table[point]
            returns, size = home.empty(row.shape, np.float64), PIECE_VALUES if home.device_number is None else row.size
            self._each(lambda piece: home.finish_returns(row[piece], returns[piece]), slices(row.size, size))
            return home.download(returns)

        return self._with_room(convert)

    def negate(self, point: int) -> None:
        with self.home.active():
            self.table[point] = -self.table[point]

    def at(self, places: np.ndarray, points: slice = slice(None)) -> np.ndarray:
        """The order statistics at some places, counted from 0, with a row for each point."""
        if not self._sorted():
            rows = self.table[points]
            return np.array(mapped(lambda row: self.home.select(row, places), list(rows), self._threads))
        with self.home.active():
            return self.home.download(self.table[points][:, self.home.upload(places.astype(np.int64))])

    def stretch(self, point: int, places: slice) -> np.ndarray:
        """Some consecutive order statistics."""
        if not self._sorted():
            return np.sort(self.table[point])[places]
        with self.home.active():
            return self.home.download(self.table[point, places])

    def count_below(self, point: int, limits: ArrayLike) -> np.ndarray:
        limits = np.asarray(limits, np.float64)
        if not self._sorted():
            return np.array([np.count_nonzero(self.table[point] < limit) for limit in limits], np.int64)
        with self.home.active():
            return self.home.download(self.table[point].searchsorted(self.home.upload(limits)))

    def _sorted(self) -> bool:
        """Sort each point's values, unless the back end can do without. The paths' order is then lost."""
        if not self.is_sorted and not self.home.selects:
            self._with_room(lambda: self._each(lambda point: self.home.sort(self.table[point]), range(len(self.table))))
            self.is_sorted = True
        return self.is_sorted

    def tails(self, ranks: np.ndarray, growth: float, realised: np.ndarray) -> Tails:
        """Of the first point, whose paths are an equal group for each realised return. This uses up the samples."""
        if self.n_paths > MOST_IN_A_DEVICE_ROW * realised.size:
            self._move_to_host()
        self._with_room(lambda: self.home.sort(self.table[0].reshape(realised.size, -1)))
        home, row, (rising, order) = self.home, self.table[0], np.unique(ranks, return_inverse=True)
        with home.active():
            figures = home.empty((realised.size, 2 * rising.size + 2), np.float64)
            home.finish_returns(row, row)
            groups, places = row.reshape(realised.size, -1), home.upload(rising.astype(np.int32))
            home.finish_tails(groups, places, growth, home.upload(realised), figures)
            found = home.download(figures)
        return Tails(found[:, 0], found[:, 1], found[:, 2 + 2 * order], found[:, 3 + 2 * order])

    def _each(self, function: Callable[[Any], None], items: Sequence[Any]) -> None:
        mapped(function, items, self._threads)

    @property
    def _threads(self) -> int | None:
        return self.threads if self.table.size > PIECE_VALUES else 1

    def _with_room(self, work: Callable[[], Array]) -> Array:
        """Where a GPU runs out of memory, the samples go to the host."""
        with contextlib.suppress(MemoryError), self.home.active():
            return work()
        self._move_to_host()
        return work()

    def _move_to_host(self) -> None:
        if self.home.device_number is not None:
            with self.home.active():
                self.table = self.home.download(self.table)
            self.home = backends.host_backend(self.table.size)

"""Whole paths: the object that users get, and the reduction that keeps them."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from .. import backends
from ..backends.base import Array, Backend, HostCopier
from ..backends.check import Check, Shapes, random_codes
from ..errors import BackendError
from ..support import checks
from ..support.threads import mapped, slices
from .base import Accumulator, Cost, Reduction, ReturnCodes, Tile
from .timeline import Timeline

if TYPE_CHECKING:
    import pandas as pd

PIECE_VALUES, FEWEST_PATHS = 1 << 20, 16
"""What a thread turns into returns or prices at a time."""


class Paths:
    """Simulated paths, one to a row. They come from `simulate`, or in batches to a `Custom` statistic.

    The arrays are NumPy's, or CuPy's where the paths were left on the GPU.

    Attributes
    ----------
    states : numpy.ndarray
        The state at each step, as int8 with shape (n_paths, n_steps).
    first_path : int
        The number of the path in the first row.
    seed : int or None
        The seed of `simulate`.
    backend : str
        The back end that was used.
    backend_note : str
        Why 'auto' passed over a faster back end, if it did.

    Examples
    --------
    >>> paths.states.shape, paths.seed
    ((10, 390), 1)
    """

    def __init__(
        self,
        states: Array,
        codes: Array,
        values: Array,
        first_path: int,
        backend: Backend | None,
        timeline: Timeline | None = None,
    ) -> None:
        self.states, self.first_path = states, first_path
        self.seed: int | None = None
        self.backend = self.backend_note = ""
        self._codes, self._values = codes, values
        self._home = backend  # None on the host
        self._threads: int | None = 1
        self._returns: Array | None = None
        self._timeline = timeline or Timeline(codes.shape[1])

    def __len__(self) -> int:
        return len(self._codes)

    def __repr__(self) -> str:
        source = "" if self.seed is None else f", seed={self.seed}, backend={self.backend!r}"
        return f"<Paths: {len(self):,} x {self._codes.shape[1]:,} steps{source}>"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """`np.asarray(paths)` gives the returns, on the host."""
        return np.array(self._on_host().returns, dtype, copy=copy)

    @property
    def returns(self) -> Array:
        """float64 (n_paths, n_steps): simple returns, made on first use."""
        if self._returns is None:
            self._returns = self._looked_up()
        return self._returns

    @property
    def times(self) -> pd.DatetimeIndex | None:
        """The stamp of each step, where it is known: with a clock, or from the end of data with times."""
        return self._timeline.times

    def to_frame(self, first_price: float | None = None) -> pd.DataFrame:
        """The prices as a table, with a column for each path.

        Parameters
        ----------
        first_price : float or None
            The price in the first row. By default it is the data's last with start='last', and otherwise 100.

        Returns
        -------
        pandas.DataFrame
            Indexed by time where that is known, and otherwise by step.

        Raises
        ------
        InputError
            If the first price is not positive, or the prices would not fit in memory.

        Examples
        --------
        >>> paths.to_frame().shape
        (391, 10)
        """
        import pandas as pd

        prices = self._on_host().prices(self._timeline.first_price if first_price is None else first_price)
        numbers = pd.RangeIndex(self.first_path, self.first_path + len(self), name="path")
        return pd.DataFrame(prices.T, self._timeline.price_index(), numbers, copy=False)

    def prices(self, start: float = 1.0) -> Array:
        """Compound the returns into prices.

        Parameters
        ----------
        start : float
            The price at step 0.

        Returns
        -------
        numpy.ndarray
            Shape (n_paths, n_steps + 1): the first price, and then one after each return.

        Raises
        ------
        InputError
            If the first price is not positive, or the prices would not fit in memory.

        Examples
        --------
        >>> paths.prices(100.0).shape
        (10, 391)
        """
        start = checks.real("The first price", start, 0, math.inf, "a positive number")
        codes, shape = self._codes, (len(self), self._codes.shape[1] + 1)
        if self._home is not None:
            with _with_room(self._home):
                prices = self._home.empty(shape, np.float64)
                prices[:, 0] = start
                self._home.compound(self._values + 1, codes, prices)
            return prices
        self._check_memory()
        backend, prices, ratios = backends.host_backend(codes.size), np.empty(shape), self._values + 1

        def compound(rows: slice) -> None:
            prices[rows, 0] = start
            backend.compound(ratios, codes[rows], prices[rows])

        mapped(compound, slices(len(self), max(FEWEST_PATHS, PIECE_VALUES // shape[1])), self._threads)
        return prices

    def _looked_up(self) -> Array:
        if self._home is not None:
            with _with_room(self._home):
                return self._values[self._codes]
        self._check_memory()
        # The returns keep the codes' memory order, so both are read straight through.
        order: Literal["C", "F"] = "F" if self._codes.flags.f_contiguous else "C"
        codes, backend = self._codes.ravel(order)[None], backends.host_backend(self._codes.size)
        returns = np.empty(codes.shape)
        pieces = slices(codes.size, PIECE_VALUES)
        mapped(lambda piece: backend.look_up(self._values, codes[:, piece], returns[:, piece]), pieces, self._threads)
        return returns.reshape(self._codes.shape, order=order)

    def _on_host(self) -> Paths:
        """Without their states, if they had to be copied."""
        if self._home is None:
            return self
        with _with_room(self._home):
            # Paths lie time first, and a copy in any other order would take more of the GPU's memory.
            codes, values = self._home.download(self._codes.T).T, self._home.download(self._values)
        return Paths(None, codes, values, self.first_path, None, self._timeline)

    def _check_memory(self) -> None:
        cure = "simulate fewer paths at a time with first_path, or use ensemble"
        checks.fits_in_memory(8 * self._codes.size, "These paths as floating-point numbers", cure)


@contextlib.contextmanager
def _with_room(device: Backend) -> Iterator[None]:
    try:
        with device.active():
            yield
    except MemoryError:
        raise _DeviceFull(
            "These paths as floating-point numbers take more memory than is free on the GPU; simulate fewer at a time "
            "with first_path, or bring them to the host with to_frame()."
        ) from None


class _DeviceFull(BackendError, MemoryError):
    """As a MemoryError, it makes the driver try a user's statistic again on a smaller block."""


def with_threads(paths: Paths, threads: int | None) -> Paths:
    """Let `returns` and `prices` use these threads. A batch of paths has one, since it is already on a worker's."""
    paths._threads = threads
    return paths


def is_on_host(paths: Paths) -> bool:
    return isinstance(paths._codes, np.ndarray)


def batches_of(paths: Paths, n_values: int) -> Iterator[Paths]:
    """Whole paths, about `n_values` steps at a time, in C order so that row sums round alike in any batch."""
    size = max(1, n_values // paths._codes.shape[1])
    for first in range(0, len(paths), size):
        states = paths.states[first : first + size].copy(order="C")
        codes = states if paths._codes is paths.states else paths._codes[first : first + size].copy(order="C")
        yield Paths(states, codes, paths._values, paths.first_path + first, paths._home, paths._timeline)


def part_of(paths: Paths, rows: slice, steps: slice) -> Paths:
    states, codes = paths.states[rows, steps], paths._codes[rows, steps]
    return Paths(states, codes, paths._values, paths.first_path + rows.start, paths._home)


def returns_by_path(paths: Paths) -> np.ndarray:
    """In C order, on the host."""
    returns = np.empty(paths._codes.shape)
    backends.host_backend(returns.size).look_up(paths._values, paths._codes, returns)
    return returns


class PathBuffer:
    """Room for some whole paths, time first so that tiles are copied row by row."""

    def __init__(
        self, return_codes: ReturnCodes, first_path: int, n_paths: int, timeline: Timeline, device: Backend | None
    ) -> None:
        empty, n_steps = np.empty if device is None else device.empty, timeline.n_steps
        self.return_codes, self.first_path, self.timeline, self.device = return_codes, first_path, timeline, device
        self.states = empty((n_steps, n_paths), np.int8)
        self.drawn = empty((n_steps, n_paths), np.int16) if return_codes.quantum else None

    def paths(self) -> Paths:
        states, values = self.states.T, self.return_codes.values
        codes = states if self.drawn is None else self.drawn.T
        values = self.device.upload(values) if self.device else values
        return Paths(states, codes, values, self.first_path, self.device, self.timeline)


class KeepPaths(Reduction):
    """Keeps every step: on the given buffer, or on a new one for each block, which is then its result."""

    def __init__(
        self, return_codes: ReturnCodes, timeline: Timeline, on_device: bool = False, buffer: PathBuffer | None = None
    ) -> None:
        self.return_codes, self.timeline, self.on_device, self.buffer = return_codes, timeline, on_device, buffer
        self.bytes_per_path = 0 if buffer else timeline.n_steps * bytes_per_step(return_codes)

    def open(self, backend: Backend, first_path: int, n_paths: int) -> Accumulator:
        buffer = self.buffer or PathBuffer(
            self.return_codes, first_path, n_paths, self.timeline, backend if self.on_device else None
        )
        return _PathAccumulator(self, backend, buffer, first_path - buffer.first_path)

    def result(self, backend: Backend, buffer: PathBuffer) -> Any:
        return None if self.buffer else buffer.paths()

    def cost(self) -> Cost:
        return Cost(0.2, host_bytes=0 if self.on_device else bytes_per_step(self.return_codes))

    def checks(self, gpu: Backend) -> list[Check]:
        return self.every_check() if self.on_device else []

    @classmethod
    def every_check(cls) -> list[Check]:
        return [_PricesCheck()]


@dataclasses.dataclass(frozen=True)
class _PricesCheck(Check):
    def __str__(self) -> str:
        return "prices"

    def results(self, backend: Backend, shapes: Shapes) -> Iterator[Any]:
        ratios = 1 + 1e-3 * np.random.default_rng(0).standard_normal(50)
        for home, (n_paths, n_steps) in [(backend.in_short_launches(), (5, 300)), *((backend, n) for n in shapes)]:
            with home.active():
                prices = home.upload(np.full((n_paths, n_steps + 1), 7.0))
                home.compound(home.upload(ratios), home.upload(random_codes(50, n_paths, n_steps)).T, prices)
                found = home.download(prices)
            yield found


def bytes_per_step(return_codes: ReturnCodes) -> int:
    return 3 if return_codes.quantum else 1


class _PathAccumulator(Accumulator):
    def __init__(self, plan: KeepPaths, backend: Backend, buffer: PathBuffer, column: int) -> None:
        self.plan, self.backend, self.buffer, self.column = plan, backend, buffer, column
        self.copiers = [HostCopier() if buffer.device else backend.copier() for _ in range(2)]

    def feed(self, tile: Tile) -> None:
        n_steps, n_paths = tile.states.shape
        place = np.s_[tile.step : tile.step + n_steps, self.column : self.column + n_paths]
        self.copiers[0].put(tile.states, self.buffer.states[place])
        if self.buffer.drawn is not None:
            self.copiers[1].put(tile.codes, self.buffer.drawn[place])

    def finish(self) -> Any:
        for copier in self.copiers:
            copier.close()
        return self.plan.result(self.backend, self.buffer)

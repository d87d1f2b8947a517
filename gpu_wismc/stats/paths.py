"""Whole paths: the object that users get, and the reduction that keeps them."""

from __future__ import annotations

import contextlib
import dataclasses
import datetime
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from .. import backends
from ..backends.base import Array, Backend, HostCopier
from ..backends.check import Check, Shapes, random_codes
from ..errors import BackendError, InputError
from ..support import checks
from ..support.threads import mapped, slices
from .bars import FIELDS, BarGrid, checked_price_step, on_price_grid
from .base import Accumulator, Cost, Reduction, ReturnCodes, Tile
from .timeline import Timeline

if TYPE_CHECKING:
    import pandas as pd

PIECE_VALUES, FEWEST_PATHS = 1 << 20, 16
"""What a thread turns into returns or prices at a time."""

FirstPrice = float | Mapping[str, float] | tuple[float, ...]


class Paths:
    """Simulated paths, one to a row. They come from `simulate`, or in batches to a `Custom` statistic.

    The arrays are NumPy's, or CuPy's where the paths were left on the GPU.

    Attributes
    ----------
    states : numpy.ndarray or None
        The state at each step, as int8 with shape (n_paths, n_steps). The assets of a joint model have none.
    names : tuple of str
        For a joint model, its assets; otherwise empty. `paths[name]` gives one asset's paths.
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
        names: tuple[str, ...] = (),
    ) -> None:
        self.states, self.first_path, self.names = states, first_path, names
        self.seed: int | None = None
        self.backend = self.backend_note = ""
        self._codes, self._values = codes, values
        self._home = backend  # None on the host
        self._threads: int | None = 1
        self._returns: Array | None = None
        self._timeline = timeline or Timeline(codes.shape[1])

    def __len__(self) -> int:
        return len(self._codes)

    def __getitem__(self, name: str) -> Paths:
        if not isinstance(name, str) or name not in self.names:
            cure = f"choose one of {', '.join(self.names)}" if self.names else "they are of one asset, so use .returns"
            raise _NoSuchAsset(f"These paths have no asset {name!r}; {cure}.")
        number, timeline = self.names.index(name), self._timeline
        if isinstance(timeline.first_price, tuple):
            timeline = dataclasses.replace(timeline, first_price=timeline.first_price[number])
        own = Paths(None, self._codes[:, :, number], self._values[number], self.first_path, self._home, timeline)
        own.seed, own.backend, own.backend_note = self.seed, self.backend, self.backend_note
        return with_threads(own, self._threads)

    __iter__ = None  # or Python would iterate by calling __getitem__ with numbers

    def __repr__(self) -> str:
        assets = f" x {len(self.names)} assets" if self.names else ""
        source = "" if self.seed is None else f", seed={self.seed}, backend={self.backend!r}"
        return f"<Paths: {len(self):,} x {self._codes.shape[1]:,} steps{assets}{source}>"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """`np.asarray(paths)` gives the returns, on the host."""
        return np.array(self._on_host().returns, dtype, copy=copy)

    @property
    def returns(self) -> Array:
        """Simple returns, made on first use: float64 (n_paths, n_steps). Joint paths have a last axis of assets."""
        if self._returns is None:
            self._returns = self._looked_up()
        return self._returns

    @property
    def times(self) -> pd.DatetimeIndex | None:
        """The stamp of each step, where it is known: with a clock, or from the end of data with times."""
        return self._timeline.times

    def to_frame(self, first_price: FirstPrice | None = None) -> pd.DataFrame:
        """The prices as a table, with a column for each path.

        Parameters
        ----------
        first_price : float, mapping or None
            The price in the first row, or each asset's by name. By default it is the data's last with start='last',
            and otherwise 100.

        Returns
        -------
        pandas.DataFrame
            Indexed by time where that is known, and otherwise by step. Joint paths have a column for each asset and
            path.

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
        if self.names:
            numbers = pd.MultiIndex.from_product([pd.Index(self.names, name="asset"), numbers])
            prices = prices.transpose(2, 0, 1).reshape(len(numbers), -1)
        return pd.DataFrame(prices.T, self._timeline.price_index(), numbers, copy=False)

    def bars(
        self,
        size: int | str | datetime.timedelta,
        price_step: float | None = None,
        first_price: FirstPrice | None = None,
    ) -> pd.DataFrame:
        """Open, high, low and close prices, for a backtesting library.

        A bar opens at the last price before it or, after a night, at the first price after that. Its high and low are
        those of the steps, so they miss what happens within a step.

        Parameters
        ----------
        size : int, str or timedelta
            A number of steps, or a duration such as '5min', '1d' or '1w'. Durations count from each day's opening.
        price_step : float or None
            Round the prices to multiples of this, such as 0.01.
        first_price : float, mapping or None
            As for `to_frame`.

        Returns
        -------
        pandas.DataFrame
            The columns open, high, low and close, indexed by path and by the time at which the bar starts, or else by
            its first step. Joint paths have those columns under each asset's name.

        Raises
        ------
        InputError
            If an argument cannot be used, or the prices would not fit in memory.

        Examples
        --------
        >>> list(paths.bars("5min", price_step=0.01).loc[0])
        ['open', 'high', 'low', 'close']
        """
        import pandas as pd

        start = checked_first_price(self._timeline.first_price if first_price is None else first_price, self.names)
        grid = BarGrid.of(size, self._timeline)
        values = bars_of(self._on_host(), grid, start, checked_price_step(price_step, start))
        numbers = pd.RangeIndex(self.first_path, self.first_path + len(self), name="path")
        columns = pd.MultiIndex.from_product([pd.Index(self.names, name="asset"), FIELDS]) if self.names else FIELDS
        rows = pd.MultiIndex.from_product([numbers, grid.labels])
        return pd.DataFrame(
            values.reshape(len(rows), -1), rows, list(columns) if columns is FIELDS else columns, copy=False
        )

    def prices(self, start: FirstPrice = 1.0) -> Array:
        """Compound the returns into prices.

        Parameters
        ----------
        start : float or mapping
            The price at step 0, or each asset's by name.

        Returns
        -------
        numpy.ndarray
            Shape (n_paths, n_steps + 1): the first price, and then one after each return. Joint paths have a last
            axis of assets.

        Raises
        ------
        InputError
            If the first price is not positive, or the prices would not fit in memory.

        Examples
        --------
        >>> paths.prices(100.0).shape
        (10, 391)
        """
        starts = np.atleast_1d(checked_first_price(start, self.names)).tolist()
        return self._decoded(starts)

    def _decoded(self, starts: list[float] | None) -> Array:
        """Prices from these first ones, or else returns. Each asset's are in C order."""
        assets = [self[name] for name in self.names] or [self]
        shape = len(assets), len(self), self._codes.shape[1] + (starts is not None)
        backend = self._home or backends.host_backend(self._codes.size)

        def decode(piece: tuple[int, slice]) -> None:
            number, rows = piece
            codes, values, out = assets[number]._codes[rows], assets[number]._values, found[number, rows]
            if starts is None:
                backend.look_up(values, codes, out)
            else:
                out[:, 0] = starts[number]
                backend.compound(ratios[number], codes, out)

        with _with_room(self._home) if self._home else contextlib.nullcontext():
            if self._home is None:
                self._check_memory()
            found = backend.empty(shape, np.float64)
            ratios = [asset._values + 1 for asset in assets] if starts else []
            n_rows = len(self) if self._home else max(FEWEST_PATHS, PIECE_VALUES // shape[2])
            pieces = list(itertools.product(range(len(assets)), slices(len(self), n_rows)))
            mapped(decode, pieces, 1 if self._home else self._threads)
        return found.transpose(1, 2, 0) if self.names else found[0]

    def _looked_up(self) -> Array:
        if self.names:
            return self._decoded(None)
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
        return Paths(None, codes, values, self.first_path, None, self._timeline, self.names)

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


class _NoSuchAsset(InputError, TypeError):
    """Paths of one asset have always raised a TypeError when they are indexed."""


def checked_first_price(price: Any, names: tuple[str, ...]) -> float | tuple[float, ...]:
    """For joint paths, that of each asset."""

    def checked(one: Any) -> float:
        return checks.real("The first price", one, 0, math.inf, "a positive number")

    if not names:
        return checked(price)
    if hasattr(price, "keys"):
        if missing := [name for name in names if name not in price]:
            raise InputError(
                f"There is no first price for {missing[0]}; give one for each asset, or one number for all."
            )
        return tuple(checked(price[name]) for name in names)
    is_sequence = isinstance(price, tuple | list | np.ndarray) and np.shape(price) == (len(names),)
    return tuple(map(checked, price if is_sequence else [price] * len(names)))


def bars_of(paths: Paths, grid: BarGrid, first_price: FirstPrice, price_step: float | None) -> np.ndarray:
    """(paths, bars, FIELDS), or (paths, bars, assets, FIELDS). Only a few paths' prices are held at a time."""
    n_series = max(1, len(paths.names))
    shape = len(paths), grid.firsts.size, n_series, len(FIELDS)
    checks.fits_in_memory(8 * math.prod(shape), "These bars", "use longer bars or fewer paths, or write_paths")
    bars = np.empty(shape)

    def fill(rows: slice) -> None:
        prices = np.atleast_3d(part_of(paths, rows, slice(None)).prices(first_price))
        for number in range(n_series):
            bars[rows, :, number] = on_price_grid(grid.of_prices(prices[:, :, number]), price_step)

    mapped(fill, slices(len(paths), max(1, PIECE_VALUES // paths._codes[0].size)), paths._threads)
    return bars if paths.names else bars[:, :, 0]


def codes_of(paths: Paths) -> Array:
    """(paths, steps), or (paths, steps, assets)."""
    return paths._codes


def with_threads(paths: Paths, threads: int | None) -> Paths:
    """Let `returns` and `prices` use these threads. A batch of paths has one, since it is already on a worker's."""
    paths._threads = threads
    return paths


def is_on_host(paths: Paths) -> bool:
    return isinstance(paths._codes, np.ndarray)


def batches_of(paths: Paths, n_values: int) -> Iterator[Paths]:
    """Whole paths, about `n_values` steps at a time, in C order so that row sums round alike in any batch."""
    for rows in slices(len(paths), max(1, n_values // paths._codes[0].size)):
        if paths.names:
            states, codes = None, paths._codes[rows].transpose(2, 0, 1).copy(order="C").transpose(1, 2, 0)
        else:
            states = paths.states[rows].copy(order="C")
            codes = states if paths._codes is paths.states else paths._codes[rows].copy(order="C")
        yield Paths(
            states, codes, paths._values, paths.first_path + rows.start, paths._home, paths._timeline, paths.names
        )


def part_of(paths: Paths, rows: slice, steps: slice) -> Paths:
    states, codes = None if paths.states is None else paths.states[rows, steps], paths._codes[rows, steps]
    return Paths(states, codes, paths._values, paths.first_path + rows.start, paths._home, names=paths.names)


def returns_by_path(paths: Paths) -> np.ndarray:
    """Each asset's are in C order."""
    return paths._decoded(None)


class PathBuffer:
    """Room for some whole paths, time first so that tiles are copied row by row."""

    def __init__(
        self, return_codes: ReturnCodes, first_path: int, n_paths: int, timeline: Timeline, device: Backend | None
    ) -> None:
        empty, n_steps = np.empty if device is None else device.empty, timeline.n_steps
        self.return_codes, self.first_path, self.timeline, self.device = return_codes, first_path, timeline, device
        assets = (len(return_codes.names),) if return_codes.names else ()
        self.states = None if assets else empty((n_steps, n_paths), np.int8)
        self.drawn = empty((*assets, n_steps, n_paths), np.int16) if return_codes.quantum else None

    def paths(self) -> Paths:
        states, values = None if self.states is None else self.states.T, self.return_codes.values
        codes = states if self.drawn is None else self.drawn.T
        values = self.device.upload(values) if self.device else values
        return Paths(states, codes, values, self.first_path, self.device, self.timeline, self.return_codes.names)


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
    return 2 * len(return_codes.names) or (3 if return_codes.quantum else 1)


class _PathAccumulator(Accumulator):
    def __init__(self, plan: KeepPaths, backend: Backend, buffer: PathBuffer, column: int) -> None:
        self.plan, self.backend, self.buffer, self.column = plan, backend, buffer, column
        self.copiers = [HostCopier() if buffer.device else backend.copier() for _ in range(2)]

    def feed(self, tile: Tile) -> None:
        n_steps, n_paths = tile.states.shape
        place = np.s_[..., tile.step : tile.step + n_steps, self.column : self.column + n_paths]
        if self.buffer.states is not None:
            self.copiers[0].put(tile.states, self.buffer.states[place])
        if self.buffer.drawn is not None:
            own = self.buffer.drawn[place]
            self.copiers[1].put(tile.codes.reshape(own.shape), own)

    def finish(self) -> Any:
        for copier in self.copiers:
            copier.close()
        return self.plan.result(self.backend, self.buffer)

"""What a statistic tells the driver."""

from __future__ import annotations

import abc
import dataclasses
import functools
from typing import Any, NamedTuple

import msgspec
import numpy as np

from ..backends.base import Array, Backend
from ..backends.check import Check
from ..errors import InputError
from ..support import portable
from .timeline import Timeline


@dataclasses.dataclass(frozen=True, eq=False)
class ReturnCodes:
    """The returns that a model can emit."""

    values: np.ndarray
    """The return of each code. For joint paths it has a row for each asset."""
    quantum: float | None
    """For drawn returns, the number that every value is a multiple of. None where codes are states."""
    is_shifted: bool = False
    """Whether a drift has been added, after which the values are no longer multiples of the quantum."""
    names: tuple[str, ...] = ()
    """Of the assets, for joint paths."""

    @functools.cached_property
    def logs(self) -> np.ndarray:
        """The log return of each code."""
        return portable.log1p(self.values)

    def leveraged_logs(self, leverage: float) -> np.ndarray:
        """Those of an asset that moves so many times as far. It cannot lose everything."""
        return self.logs if leverage == 1 else portable.log1p(np.maximum(leverage * self.values, -0.999))


class Tile(NamedTuple):
    codes: Array
    """(n_old + fresh steps, paths): what was emitted, after up to `history` rows seen before.

    For joint paths, which have no history, its memory holds (assets, steps, paths).
    """
    n_old: int
    step: int
    """The step of the first fresh row."""
    states: Array
    """The fresh rows' states."""


class Accumulator(abc.ABC):
    """One reduction at work on one block of paths."""

    @abc.abstractmethod
    def feed(self, tile: Tile) -> None:
        """A tile stays valid until the next call returns."""

    @abc.abstractmethod
    def finish(self) -> Any:
        """For a statistic, its curves: float64 (points, paths), where the back end keeps them."""


class Cost(NamedTuple):
    """Of a reduction, for each path. It only helps to choose a back end, so it may be rough."""

    step_ns: float
    """On one core, by the method that a GPU takes."""
    n_points: int = 0
    host_bytes: int = 0
    """For each step, of what a GPU must copy to the host."""
    calls_python: bool = False


class Reduction(abc.ABC):
    """A statistic bound to the returns that a model can emit, and to a path length."""

    history = 0
    """How many earlier steps each tile must repeat."""
    bytes_per_path = 0
    on_device = False
    """Whether a user's code expects to be given a GPU's arrays."""

    @abc.abstractmethod
    def open(self, backend: Backend, first_path: int, n_paths: int) -> Accumulator: ...

    @abc.abstractmethod
    def cost(self) -> Cost: ...

    @abc.abstractmethod
    def checks(self, gpu: Backend) -> list[Check]:
        """Those that this GPU must pass before it runs this reduction."""

    @classmethod
    @abc.abstractmethod
    def every_check(cls) -> list[Check]:
        """All that `checks` may give. `wismc doctor` runs them."""


class Label(msgspec.Struct, frozen=True, omit_defaults=True):
    """What identifies a statistic, in results and checkpoints too. Each kind sets its own of the optional fields."""

    kind: str
    x_label: str
    y_label: str
    max_lag: int | None = None
    transform: str | None = None
    rho: float | None = None
    horizons: list[int] | None = None
    density: bool | None = None
    steps: list[int] | None = None
    trend: float = 0.0
    leverage: float | None = None
    """None for 1."""


class Statistic(abc.ABC):
    """A curve computed from one series of returns."""

    x: np.ndarray | None

    @abc.abstractmethod
    def __call__(self, returns: Any) -> np.ndarray: ...

    @abc.abstractmethod
    def _reduction(self, return_codes: ReturnCodes, timeline: Timeline) -> Reduction: ...

    @abc.abstractmethod
    def _describe(self) -> Label: ...


# These two are functions, not methods, so that they stay out of the statistics' public interface.
def reduction_of(statistic: Statistic, return_codes: ReturnCodes, timeline: Timeline) -> Reduction:
    if return_codes.names and (label := label_of(statistic)).kind != "custom":
        raise InputError(
            f"{label.kind.upper()} is a statistic of one asset; for joint paths, pass a function of your own, such as "
            f"lambda paths: [statistic(row) for row in paths[{return_codes.names[0]!r}].returns]."
        )
    return statistic._reduction(return_codes, timeline)


def label_of(statistic: Statistic) -> Label:
    return statistic._describe()


def fixed_point(logs: np.ndarray, largest: float, bits: int) -> tuple[np.ndarray, float]:
    """Log returns as int64, scaled by a power of two so that `largest` stays under 2**bits."""
    scale = 2.0 ** min(bits - int(np.frexp(largest)[1]), 200)
    return np.rint(logs * scale).astype(np.int64), scale

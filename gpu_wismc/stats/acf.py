"""The autocorrelation function."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from ..backends.base import LIMB_BITS, AcfConstants, Array, Backend
from ..backends.check import Check
from ..errors import InputError
from ..gridding.screening import screened
from ..support import checks, limits
from .base import Accumulator, Cost, Label, Reduction, ReturnCodes, Statistic, Tile
from .check import StatisticCheck
from .timeline import Timeline

TRANSFORMS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "squared": np.square,
    "absolute": np.abs,
    "returns": np.positive,
}
MAX_LEVELS, MAX_SIGNED_LEVELS = 4, 3
"""Counting pairs of levels is exact and quickest, but its work grows with the square of their number."""


class ACF(Statistic):
    """The autocorrelation function of squared returns, absolute returns or the returns themselves.

    Call it on a series of returns for that series' curve, or give it to `ensemble`. A constant series gives NaN.

    Parameters
    ----------
    max_lag : int
        The longest lag, in steps.
    transform : {'squared', 'absolute', 'returns'}
        What to correlate.

    Attributes
    ----------
    x : numpy.ndarray
        The lags, from 1 to `max_lag`.
    max_lag : int
        As given.
    transform : str
        As given.

    Raises
    ------
    InputError
        If an argument or the data cannot be used. The message names the cause and the cure.

    Examples
    --------
    >>> wm.ACF(max_lag=2)([0.01, 0.0, -0.01, 0.0]).round(2).tolist()
    [-0.75, 0.5]
    """

    x: np.ndarray

    def __init__(self, max_lag: int = 100, transform: Literal["squared", "absolute", "returns"] = "squared") -> None:
        self.max_lag = checks.whole("max_lag", max_lag, 1, limits.MAX_LAG)
        self.transform = checks.choice("transform", transform, TRANSFORMS)
        self.x = np.arange(1, self.max_lag + 1)

    def __repr__(self) -> str:
        return f"ACF(max_lag={self.max_lag}, transform={self.transform!r})"

    def __call__(self, returns: Any) -> np.ndarray:
        values = screened(returns, strict=False, compounds=False)
        if values.size and np.abs(values).max() > 1e70:
            raise InputError(f"The returns include {np.abs(values).max():g}; remove the bad price behind it.")
        x = TRANSFORMS[self.transform](values)
        self._check_length(x.size)
        if x.min() == x.max():
            return np.full(self.max_lag, np.nan)
        x = x - x.mean()
        # einsum, unlike BLAS, rounds alike on any number of threads.
        products = np.array([np.einsum("t,t", x[lag:], x[: x.size - lag]) for lag in range(self.max_lag + 1)])
        return products[1:] / products[0]

    def _check_length(self, n_steps: int) -> None:
        if n_steps <= self.max_lag:
            raise InputError(
                f"An ACF up to lag {self.max_lag:,} needs more than {self.max_lag:,} steps, not {n_steps:,}; "
                "use more steps or a smaller max_lag."
            )

    def _reduction(self, return_codes: ReturnCodes, timeline: Timeline) -> Reduction:
        self._check_length(timeline.n_steps)
        return LagSums(self, return_codes, timeline.n_steps)

    def _describe(self) -> Label:
        subject = "returns" if self.transform == "returns" else f"{self.transform} returns"
        return Label("acf", "lag", f"ACF of {subject}", max_lag=self.max_lag, transform=self.transform)


class LagSums(Reduction):
    """Integer sums of x[t - lag] * x[t]. The ACF ignores shifts and scales of x, so any that saves work is taken."""

    def __init__(self, acf: ACF, return_codes: ReturnCodes, n_steps: int) -> None:
        self.history, self.n_steps = acf.max_lag, n_steps
        quantum = None if return_codes.is_shifted else return_codes.quantum
        values = np.rint(return_codes.values / quantum) if quantum else return_codes.values
        unshifted = TRANSFORMS[acf.transform](values)
        x = unshifted - unshifted.min()
        self.is_drawn, self.counts_pairs = return_codes.quantum is not None, False
        if return_codes.quantum is None:
            # The returns of mirrored states have fewer sizes than values.
            if _heights(unshifted).size < min(_heights(x).size, MAX_SIGNED_LEVELS + 1):
                x = unshifted
            self.counts_pairs = _heights(x).size <= MAX_LEVELS
        if self.counts_pairs:
            heights = _heights(x)
            first, second = np.transpose(list(itertools.combinations_with_replacement(heights, 2)))
            self.n_levels = heights.size
            self.table = (np.sign(x) * np.searchsorted(heights, np.abs(x), "right")).astype(np.int8)
            self.shape = (first.size, acf.max_lag + 2)
            self.constants = AcfConstants(x, first * second, first.copy(), n_steps)
        else:
            x = x if quantum else np.rint(x / x.max() * ((1 << LIMB_BITS) - 1))
            self.table = x.astype(np.int32)
            self.shape = (2, acf.max_lag + 2)
            self.constants = AcfConstants(x, np.empty(0), np.empty(0), n_steps)
        self.bytes_per_path = 8 * (self.shape[0] + 4) * self.shape[1]

    def open(self, backend: Backend, first_path: int, n_paths: int) -> Accumulator:
        return _LagAccumulator(self, backend, n_paths)

    def cost(self) -> Cost:
        per_lag = 0.003 * self.shape[0] if self.counts_pairs else 0.05
        return Cost(per_lag * self.history, self.history)

    def checks(self, gpu: Backend) -> list[Check]:
        if self.counts_pairs:
            return [_LagCheck("ACF of returns" if self.table.min() < 0 else "ACF", False, 2 * self.n_levels + 1)]
        return [_LagCheck("ACF", True) if self.is_drawn else _LagCheck("ACF", False, 2 * MAX_LEVELS + 3)]

    @classmethod
    def every_check(cls) -> list[Check]:
        squares = [_LagCheck("ACF", False, 2 * n_levels + 1) for n_levels in range(1, MAX_LEVELS + 2)]
        signed = [_LagCheck("ACF of returns", False, 2 * n_levels + 1) for n_levels in range(1, MAX_SIGNED_LEVELS + 1)]
        return [*squares, *signed, _LagCheck("ACF", True)]


class _LagCheck(StatisticCheck):
    def statistics(self, n_steps: int) -> list[Statistic]:
        if self.name == "ACF":
            return [ACF(40 if self.n_states < 10 and not self.drawn else 18)]
        return [ACF(33, "returns")]

    def awkward_statistics(self, n_steps: int) -> list[Statistic]:
        """So few lags that a launch holds several segments."""
        return [ACF(3, "squared" if self.name == "ACF" else "returns")]


def _heights(x: np.ndarray) -> np.ndarray:
    """The sizes of x other than zero, rising. There is always one."""
    return np.unique(np.abs(x[x != 0])) if x.any() else np.ones(1)


class _LagAccumulator(Accumulator):
    def __init__(self, plan: LagSums, backend: Backend, n_paths: int) -> None:
        self.plan, self.backend = plan, backend
        self.table = plan.table if plan.counts_pairs else backend.upload(plan.table)
        dtype = backend.pair_count_type(plan.n_steps) if plan.counts_pairs else np.int64
        self.sums = backend.zeros((*plan.shape, n_paths), dtype)
        self.ends: list[Array] = []

    def feed(self, tile: Tile) -> None:
        plan, backend, max_lag = self.plan, self.backend, self.plan.history
        if plan.counts_pairs:
            backend.count_pairs(tile.codes, tile.n_old, self.table, plan.n_levels, self.sums)
        else:
            backend.sum_products(tile.codes, tile.n_old, self.table, self.sums)
        seen = tile.step + len(tile.states)
        if tile.step < max_lag <= seen:
            self.ends.append(tile.codes[:max_lag].copy())
        if seen == plan.n_steps:
            self.ends.append(tile.codes[-max_lag:].copy())

    def finish(self) -> Array:
        backend, (head, tail) = self.backend, self.ends
        values, products, heights, n_steps = self.plan.constants
        constants = AcfConstants(backend.upload(values), backend.upload(products), backend.upload(heights), n_steps)
        curves = backend.empty(head.shape, np.float64)
        backend.finish_acf(self.sums, head, tail, constants, curves)
        return curves

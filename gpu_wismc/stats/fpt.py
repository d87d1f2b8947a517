"""First passage times."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..backends.base import TIE, Array, Backend
from ..backends.check import Check
from ..backends.reference import NumpyBackend
from ..errors import InputError
from ..gridding.screening import screened
from ..support import checks, limits, portable
from .base import Accumulator, Cost, Label, Reduction, ReturnCodes, Statistic, Tile, fixed_point
from .check import STATE_STEP, StatisticCheck
from .timeline import Timeline

MOVE_BITS = 40
"""Leaves room to add up the longest tile in 63 bits."""
NO_PASSAGE = 1 << 61
FAR_HORIZON = 3100
"""Beyond what a GPU's registers hold."""


def default_horizons(longest: int = 1000) -> np.ndarray:
    """Log-spaced whole numbers from 1 to `longest`: 40 of them for 1000."""
    return np.unique(np.rint(np.geomspace(1, longest, 47))).astype(np.int64)


class FPT(Statistic):
    """The distribution of first passage times: the share of starts from which the price reaches a barrier in time.

    Call it on a series of returns for that series' curve, or give it to `ensemble`. Every start with the longest
    horizon ahead of it counts, and a later passage is censored.

    Parameters
    ----------
    rho : float
        The barrier, as a ratio to the starting price. Above 1 it is a gain, and below 1 a loss.
    horizons : array_like or None
        In steps. By default there are 40, log-spaced from 1 to 1,000.
    density : bool
        Whether to give the probability per step between neighbouring horizons.

    Attributes
    ----------
    x : numpy.ndarray
        The horizons, in increasing order.
    rho : float
        As given.
    density : bool
        As given.

    Raises
    ------
    InputError
        If an argument or the data cannot be used. The message names the cause and the cure.

    Examples
    --------
    >>> wm.FPT(1.005, horizons=[1, 2])([0.0, 0.005, 0.0]).tolist()
    [0.5, 1.0]
    """

    x: np.ndarray

    def __init__(self, rho: float = 1.005, horizons: Any = None, *, density: bool = False) -> None:
        wanted = "a price ratio other than 1, such as 1.005 for a gain of 0.5% or 0.995 for a loss"
        self.rho = checks.real("rho", rho, 0, math.inf, wanted)
        if abs(self.rho - 1) < 1e-9:
            raise InputError(f"rho is {rho!r}; give {wanted}.")
        self.density = bool(density)
        steps = np.unique(checks.series(default_horizons() if horizons is None else horizons, "horizons"))
        if not 1 <= steps.size <= limits.MAX_HORIZONS:
            raise InputError(f"There are {steps.size:,} horizons; give 1 to {limits.MAX_HORIZONS:,}.")
        self.x = np.array([checks.whole("A horizon", step, 1, limits.MAX_HORIZON) for step in steps.tolist()])

    def __repr__(self) -> str:
        return f"FPT(rho={self.rho!r}, {self.x.size} horizons to {self.x[-1]}{', density' if self.density else ''})"

    def __call__(self, returns: Any) -> np.ndarray:
        logs = _logs(self, screened(returns, strict=False))
        self._check_length(logs.size)
        moves, scale = fixed_point(logs, 2 * np.abs(np.cumsum(logs)).max(), 60)
        counts = np.zeros((self.x.size, 1), dtype=np.int64)
        backend = NumpyBackend()
        backend.count_passages(np.arange(logs.size)[:, None], moves, _barrier(self, scale), self.x, counts)
        return _curves(self, backend, counts, logs.size)[:, 0]

    def _check_length(self, n_steps: int) -> None:
        if n_steps < self.x[-1]:
            raise InputError(
                f"The longest horizon, {self.x[-1]:,}, is more than the {n_steps:,} steps; "
                "use more steps or pass shorter horizons, as in FPT(rho, horizons=[1, 5, 30])."
            )

    def _reduction(self, return_codes: ReturnCodes, timeline: Timeline) -> Reduction:
        self._check_length(timeline.n_steps)
        return Passages(self, return_codes, timeline.n_steps)

    def _describe(self) -> Label:
        measure = "density of passage" if self.density else "probability of passage"
        y_label = f"{measure} to {self.rho:g}"
        return Label("fpt", "horizon", y_label, rho=self.rho, horizons=self.x.tolist(), density=self.density)


def _logs(fpt: FPT, returns: np.ndarray) -> np.ndarray:
    """Log returns, signed so that the barrier is always above."""
    return portable.log1p(returns) * (1 if fpt.rho > 1 else -1)


def _barrier(fpt: FPT, scale: float) -> int:
    rounding = int(fpt.x[-1]) // 2 + 1
    return max(1, min(int((abs(portable.log(fpt.rho)) - TIE) * scale) - rounding, NO_PASSAGE))


def _curves(fpt: FPT, backend: Backend, counts: Array, n_steps: int) -> Array:
    spans = np.diff(fpt.x, prepend=0.0) if fpt.density else np.empty(0)
    curves = backend.empty(counts.shape, np.float64)
    backend.finish_ratios(counts, float(n_steps + 1 - fpt.x[-1]), backend.upload(spans), curves)
    return curves


def as_density(horizons: np.ndarray, shares: np.ndarray) -> np.ndarray:
    return np.diff(shares, axis=-1, prepend=0) / np.diff(horizons, prepend=0)


class Passages(Reduction):
    def __init__(self, fpt: FPT, return_codes: ReturnCodes, n_steps: int) -> None:
        self.fpt, self.n_steps, self.is_drawn = fpt, n_steps, return_codes.quantum is not None
        logs = _logs(fpt, return_codes.values)
        self.moves, scale = fixed_point(logs, np.abs(logs).max(), MOVE_BITS)
        self.barrier = _barrier(fpt, scale)
        self.history, self.bytes_per_path = int(fpt.x[-1]) - 1, 24 * fpt.x.size

    def open(self, backend: Backend, first_path: int, n_paths: int) -> Accumulator:
        return _PassageAccumulator(self, backend, n_paths)

    def cost(self) -> Cost:
        return Cost(2.2, self.fpt.x.size)

    def checks(self, gpu: Backend) -> list[Check]:
        return [_PassageCheck("FPT" if gpu.is_near(self.history + 1) else "far FPT", self.is_drawn)]

    @classmethod
    def every_check(cls) -> list[Check]:
        return [_PassageCheck(name, drawn) for name in ("FPT", "far FPT") for drawn in (False, True)]


class _PassageCheck(StatisticCheck):
    def statistics(self, n_steps: int) -> list[Statistic]:
        if self.name == "far FPT":
            return [FPT(1.03, [5, FAR_HORIZON])] if n_steps > FAR_HORIZON else []
        # This barrier lies just beyond a step of the lattice, so that many starts are in doubt.
        near_miss = FPT(1 - STATE_STEP * (1 + 3e-8), [1, 3, 20], density=True)
        return [FPT(1.005, [1, 2, 7, 16, 17, min(1000, n_steps - 4)]), near_miss]

    def awkward_statistics(self, n_steps: int) -> list[Statistic]:
        """The longest and shortest horizons, more than a block has threads, and barriers out of reach and at hand."""
        if self.name == "far FPT":
            return [FPT(1.05, np.arange(1, 3500, 7))]
        just_within = FPT(1 + STATE_STEP * (1 - 3e-8), [1, 2, 15])
        return [FPT(1.05, np.arange(1, 3073, 7)), FPT(1e9, [40]), FPT(1 + 2e-9, [1]), just_within]


class _PassageAccumulator(Accumulator):
    def __init__(self, plan: Passages, backend: Backend, n_paths: int) -> None:
        self.plan, self.backend = plan, backend
        self.moves = backend.upload(plan.moves)
        self.counts = backend.zeros((plan.fpt.x.size, n_paths), np.int64)

    def feed(self, tile: Tile) -> None:
        if len(tile.codes) > self.plan.history:
            self.backend.count_passages(tile.codes, self.moves, self.plan.barrier, self.plan.fpt.x, self.counts)

    def finish(self) -> Array:
        return _curves(self.plan.fpt, self.backend, self.counts, self.plan.n_steps)

"""The volatility index: a normalised EWMA of squared state values, in its two machine forms.

With infinite memory and lam < 1 it is one float32, moved by `index += gain * (square - index)`.

With finite memory, or lam = 1, it is *windowed*. A 64-bit fixed-point `total` sums the whole past, and
a ring keeps the time and total at each of the last m jumps. The sum over the last m sojourns is then
`total - lam**gap * total_then`, which cannot drift as a running subtraction would.

Both forms work in units of the largest square. The back ends repeat these operations in this order.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..support.jit import LOOP_WITHOUT_COMPILER, compiled_if_possible

# Keeps a long quiet spell clear of subnormal numbers, which GPUs flush to zero and CPUs do not.
FLOOR = 2.0**-60
FIXED_ONE = 2.0**31
MAX_GAPS = 1 << 22


@dataclasses.dataclass(frozen=True)
class IndexMemory:
    """All that the recursion remembers. Times count from now, so the past is negative."""

    value: float
    n_seen: int
    window: np.ndarray
    """int64: the total, then (time, total) at each remembered jump, oldest first. Empty unless windowed."""


class Reopening(NamedTuple):
    """What a night does to an index that is not windowed: index = index * keep + add."""

    keep: float = 1.0
    add: float = 0.0


NO_FADING = Reopening()


@dataclasses.dataclass(frozen=True, eq=False)
class IndexRule:
    """The constants of the recursion for one set of state values, lam and memory."""

    state_values: np.ndarray
    lam: float
    memory: int | None
    reopening: Reopening = NO_FADING

    @property
    def windowed(self) -> bool:
        return self.memory is not None or self.lam == 1

    @property
    def unit(self) -> float:
        """The squared return that an index of 1 stands for."""
        return float(np.max(self.state_values**2))

    @property
    def gain(self) -> np.float32:
        return np.float32(1 - self.lam)

    @functools.cached_property
    def squares(self) -> np.ndarray:
        return self.to_machine(self.state_values**2)

    @property
    def fixed_squares(self) -> np.ndarray:
        return np.rint(self.squares.astype(np.float64) * FIXED_ONE).astype(np.int64)

    def to_machine(self, squared_returns: np.ndarray | float) -> np.ndarray:
        return np.clip(np.minimum(squared_returns, 1e100) / self.unit, FLOOR, 1e30).astype(np.float32)

    def _powers(self, count: int) -> np.ndarray:
        # cumprod, unlike pow, rounds alike on every machine.
        return np.concatenate([[1.0], np.cumprod(np.full(count - 1, self.lam))])

    def _n_fading(self) -> int:
        """A number of steps after which the weight lam**n is below 2**-32."""
        return int(23 / (1 - self.lam)) + 2

    @functools.cached_property
    def decays(self) -> np.ndarray:
        """lam**gap in fixed point. The last entry serves all longer gaps."""
        if not self.windowed or self.lam == 1:
            return np.full(2, FIXED_ONE, dtype=np.int64)
        if self._n_fading() > MAX_GAPS:
            raise InputError(f"lam is {self.lam!r}; with finite memory use lam=1 or a value up to 0.99999.")
        return np.rint(self._powers(self._n_fading()) * FIXED_ONE).astype(np.int64)

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """The sum of the weights of `gap` steps, in fixed-point units. Empty where lam = 1: it is the gap."""
        if not self.windowed or self.lam == 1:
            return np.empty(0, dtype=np.float32)
        sums = np.cumsum(self._powers(self.decays.size - 1))
        return (np.concatenate([[1.0], sums]) * FIXED_ONE).astype(np.float32)

    def blank(self) -> IndexMemory:
        """The memory of a series with no past."""
        size = 1 + 2 * (self.memory or 1) if self.windowed else 0
        return IndexMemory(0.0, 0, np.zeros(size, dtype=np.int64))

    def steady_windows(self, values: np.ndarray, sojourn: int) -> np.ndarray:
        """Windows, one per column, of pasts in which the index stood at `values` throughout."""
        if not self.windowed:
            return np.zeros((0, values.size), dtype=np.int64)
        times = -sojourn * np.arange(self.memory or 1, -1, -1)
        gaps = times - times[0]
        weight = gaps * FIXED_ONE if self.lam == 1 else self.weights[np.minimum(gaps, self.weights.size - 1)]
        totals = np.rint(np.outer(weight * (gaps > 0), values.astype(np.float64))).astype(np.int64)
        window = np.empty((2 * times.size - 1, values.size), dtype=np.int64)
        window[0], window[1::2], window[2::2] = totals[-1], times[:-1, None], totals[:-1]
        return window

    def trace(
        self, states: np.ndarray, past: IndexMemory, last_state: int, opens: np.ndarray | None = None
    ) -> tuple[np.ndarray, IndexMemory]:
        """The index before each step, which covers the past only, and the memory after the last step.

        A windowed index is defined at jumps, and holds its value until the next. `opens` marks the steps after nights.
        """
        index = np.empty(states.size, dtype=np.float32)
        loop = _trace_windowed if self.windowed else _trace_ewma
        run: Any = compiled_if_possible(loop) if states.size > LOOP_WITHOUT_COMPILER else loop
        window = past.window.copy()
        if self.windowed:
            ring = window[1:].reshape(-1, 2)
            constants = self.fixed_squares, self.decays, self.weights, self.memory is not None
            value, window[0], oldest = run(
                states, last_state, np.float32(past.value), window[0], ring, *constants, index
            )
            ring[:] = np.roll(ring, -oldest, axis=0) - [states.size, 0]
        else:
            gains, value = self._gains(past.n_seen, states.size), np.float32(past.value)
            keep, add = map(np.float32, self.reopening)
            openings = [] if opens is None or self.reopening == NO_FADING else np.flatnonzero(opens).tolist()
            for number, (first, stop) in enumerate(itertools.pairwise([0, *openings, states.size])):
                value = value * keep + add if number else value
                value = np.float32(run(states[first:stop], value, self.squares, gains[first:stop], index[first:stop]))
        return index, IndexMemory(float(value), past.n_seen + states.size, window)

    def after_steps(self, states: np.ndarray, index: np.ndarray, past: IndexMemory) -> np.ndarray:
        """From the trace of an index that is not windowed: its value after each step, and so before any night."""
        return index + self._gains(past.n_seen, states.size) * (self.squares[states] - index)

    def _gains(self, n_seen: int, count: int) -> np.ndarray:
        """One over the sum of the weights so far: the paper's normalisation. It tends to 1 - lam."""
        gains = np.full(count, self.gain)
        young = 1 / np.cumsum(self._powers(max(1, min(n_seen + count, self._n_fading()))))[n_seen:][:count]
        gains[: young.size] = young
        return gains


def _trace_ewma(
    states: np.ndarray, value: np.float32, squares: np.ndarray, gains: np.ndarray, index: np.ndarray
) -> np.float32:
    for step in range(states.size):
        index[step] = value
        value = value + gains[step] * (squares[states[step]] - value)
    return value


def _trace_windowed(
    states: np.ndarray,
    last_state: int,
    value: np.float32,
    total: np.int64,
    ring: np.ndarray,
    squares: np.ndarray,
    decays: np.ndarray,
    weights: np.ndarray,
    forgets: bool,
    index: np.ndarray,
) -> tuple[np.float32, np.int64, int]:
    oldest = 0
    for step in range(states.size):
        if states[step] != last_state:
            gap, then = step - ring[oldest, 0], ring[oldest, 1]
            if gap > 0:
                factor = decays[min(gap, decays.size - 1)]
                faded = (then >> 31) * factor + (((then & 0x7FFFFFFF) * factor) >> 31)
                weight = weights[min(gap, weights.size - 1)] if weights.size else np.float32(gap << 31)
                value = np.float32(total - faded) / weight
            if forgets:
                ring[oldest, 0], ring[oldest, 1] = step, total
                oldest = (oldest + 1) % ring.shape[0]
            last_state = states[step]
        index[step] = value
        total = (total >> 31) * decays[1] + (((total & 0x7FFFFFFF) * decays[1]) >> 31) + squares[last_state]
    return value, total, oldest

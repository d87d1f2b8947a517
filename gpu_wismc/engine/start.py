"""Where paths start: a pool of lane states with their probabilities, then a burn-in."""

from __future__ import annotations

import dataclasses
import weakref
from typing import Any

import numpy as np

from ..backends.base import INDEX, PENDING, STATE, STATE_BITS, Lanes
from ..errors import InputError
from ..model.estimate import Estimate
from ..model.kernel import Kernel
from ..model.presents import Presents
from ..support import checks
from .tables import word_thresholds

StartChoice = str | tuple[int, float]

BURN_IN_MEMORIES = 8
BURN_IN_SOJOURNS = 8
MAX_BURN_IN = 1 << 20

_endings: weakref.WeakKeyDictionary[Kernel, dict[tuple[int, int, int], Any]] = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True)
class Start:
    pool: Lanes
    thresholds: np.ndarray
    burn_in: int
    columns: np.ndarray | None = None
    """For several origins, where the pool of each starts, and where the last ends."""


@dataclasses.dataclass(frozen=True)
class Origins:
    """Paths that go on from many presents, so many from each in turn."""

    presents: Presents
    paths_each: int
    first_path: int

    @property
    def paths(self) -> range:
        return range(self.first_path, self.first_path + len(self.presents) * self.paths_each)


def check_start(estimate: Estimate, start: Any) -> StartChoice:
    if isinstance(start, str) and start in ("stationary", "last"):
        return start
    if not isinstance(start, tuple | list) or len(start) != 2:
        raise InputError(f"start is {start!r}; give 'stationary', 'last' or a pair (state, index).")
    unit = estimate.rule.unit
    wanted = f"a squared return from 0 to the largest squared state value, {unit:.3g}"
    state = checks.whole("The start state", start[0], 0, estimate.state_edges.size)
    return state, checks.real("The start index", start[1], -5e-324, unit * (1 + 1e-6), wanted)


def build_start(estimate: Estimate, kernel: Kernel, start: StartChoice | Origins) -> Start:
    if isinstance(start, Origins):
        return _continuations(kernel, start.presents)
    if start == "last":
        return _continuation(estimate, kernel)
    if isinstance(start, tuple):
        return _fresh(estimate, np.array([start[0]]), estimate.rule.to_machine(np.array([start[1]])), 0)
    return _fresh(estimate, estimate.snapshot_states, estimate.snapshot_index, burn_in(estimate))


def burn_in(estimate: Estimate) -> int:
    """Steps to forget the start: some memories of the index, and some sojourns as a random time meets them."""
    rule, sojourns = estimate.rule, estimate.jumps.sojourn.astype(np.int64)
    spans = [1 / (1 - rule.lam)] if rule.lam < 1 else []
    spans += [rule.memory * int(sojourns.sum()) / sojourns.size] if rule.memory else []
    memory = min(spans) if spans and estimate.index_edges.size else 0
    steps = BURN_IN_MEMORIES * memory + BURN_IN_SOJOURNS * int(sojourns @ sojourns) / int(sojourns.sum())
    return min(MAX_BURN_IN, 64 * (int(steps) // 64 + 1))


def _pool(state: Any, pending: np.ndarray, index: Any, window: np.ndarray, prob: np.ndarray, burn: int) -> Start:
    registers = np.zeros((4, pending.size), dtype=np.int32)
    registers[STATE], registers[PENDING] = state, pending
    registers[INDEX].view(np.float32)[:] = index
    reachable, thresholds = word_thresholds(prob)
    window = np.broadcast_to(window, (len(window), pending.size))
    return Start(Lanes(registers.take(reachable, axis=1), window.take(reachable, axis=1)), thresholds, burn)


def _fresh(estimate: Estimate, states: np.ndarray, index: np.ndarray, burn: int) -> Start:
    """Paths about to jump into `states`, after a long past in which the index stood at `index`."""
    rule, sojourns = estimate.rule, estimate.jumps.sojourn
    window = rule.steady_windows(index, round(sojourns.mean()) if rule.memory else int(sojourns.sum()))
    window[1::2] -= burn
    return _pool(states, states, index, window, np.full(states.size, 1 / states.size), burn)


def _continuation(estimate: Estimate, kernel: Kernel) -> Start:
    now = estimate.present
    pending, prob = _running_sojourn(kernel, now.state, now.entry_bin, now.age)
    return _pool(now.state, pending, now.index.value, now.index.window[:, None], prob, 0)


def _continuations(kernel: Kernel, presents: Presents) -> Start:
    """The pools of `_continuation`, end to end."""
    known, pools = _endings.setdefault(kernel, {}), []
    for key in zip(presents.state.tolist(), presents.entry_bin.tolist(), presents.age.tolist(), strict=True):
        if key not in known:
            pending, prob = _running_sojourn(kernel, *key)
            reachable, thresholds = word_thresholds(prob)
            known[key] = pending[reachable], thresholds
        pools.append(known[key])
    sizes = [pending.size for pending, _ in pools]
    registers = np.zeros((4, sum(sizes)), dtype=np.int32)
    registers[STATE], registers[PENDING] = np.repeat(presents.state, sizes), np.concatenate([pool[0] for pool in pools])
    registers[INDEX].view(np.float32)[:] = np.repeat(presents.index, sizes)
    lanes = Lanes(registers, np.ascontiguousarray(np.repeat(presents.window.T, sizes, axis=1)))
    return Start(lanes, np.concatenate([pool[1] for pool in pools]), 0, np.cumsum([0, *sizes]))


def _running_sojourn(kernel: Kernel, state: int, entry_bin: int, age: int) -> tuple[np.ndarray, np.ndarray]:
    """Each way in which it may end, and its probability: from its cell, given that it has lasted `age` steps.

    If it has outlasted all in its cell, the state's other bins stand in; if those too, it ends now.
    """
    cell, n_bins = kernel.cell, kernel.counts.shape[1]
    own, survives = cell == state * n_bins + entry_bin, (kernel.sojourn >= age) & (kernel.prob > 0)
    kin = cell // n_bins == state
    rows = next(rows for rows in (own & survives, kin & survives, own) if rows.any())
    prob = kernel.prob[rows] * np.maximum(kernel.counts.ravel()[cell[rows]], 1)
    left = np.maximum(kernel.sojourn[rows].astype(np.int64) - age, 0)
    return left << STATE_BITS | kernel.next_state[rows], prob / prob.sum()

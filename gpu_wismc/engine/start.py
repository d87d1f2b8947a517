"""Where paths start: a pool of lane states with their probabilities, then a burn-in."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from ..backends.base import INDEX, PENDING, STATE, STATE_BITS, Lanes
from ..errors import InputError
from ..model.estimate import Estimate
from ..model.kernel import Kernel
from ..support import checks
from .tables import word_thresholds

StartChoice = str | tuple[int, float]

BURN_IN_MEMORIES = 8
BURN_IN_SOJOURNS = 8
MAX_BURN_IN = 1 << 20


@dataclasses.dataclass(frozen=True)
class Start:
    pool: Lanes
    thresholds: np.ndarray
    burn_in: int


def check_start(estimate: Estimate, start: Any) -> StartChoice:
    if isinstance(start, str) and start in ("stationary", "last"):
        return start
    if not isinstance(start, tuple | list) or len(start) != 2:
        raise InputError(f"start is {start!r}; give 'stationary', 'last' or a pair (state, index).")
    unit = estimate.rule.unit
    wanted = f"a squared return from 0 to the largest squared state value, {unit:.3g}"
    state = checks.whole("The start state", start[0], 0, estimate.state_edges.size)
    return state, checks.real("The start index", start[1], -5e-324, unit * (1 + 1e-6), wanted)


def build_start(estimate: Estimate, kernel: Kernel, start: StartChoice) -> Start:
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
    """The running sojourn, drawn from its cell given that it has already lasted `age` steps.

    If it has outlasted all in its cell, the state's other bins stand in; if those too, it ends now.
    """
    now, n_bins = estimate.present, kernel.counts.shape[1]
    cell = kernel.cell
    own, survives = (cell == now.state * n_bins + now.entry_bin, (kernel.sojourn >= now.age) & (kernel.prob > 0))
    kin = cell // n_bins == now.state
    rows = next(rows for rows in (own & survives, kin & survives, own) if rows.any())
    prob = kernel.prob[rows] * np.maximum(kernel.counts.ravel()[cell[rows]], 1)
    left = np.maximum(kernel.sojourn[rows].astype(np.int64) - now.age, 0)
    pending = left << STATE_BITS | kernel.next_state[rows]
    return _pool(now.state, pending, now.index.value, now.index.window[:, None], prob / prob.sum(), 0)

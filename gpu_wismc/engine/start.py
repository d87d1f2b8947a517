"""Where paths start: a pool of lane states with their probabilities, then a burn-in."""

from __future__ import annotations

import dataclasses
import weakref
from typing import Any

import numpy as np

from ..backends.base import FACTOR_STATE, FEEDBACK, INDEX, PENDING, RECENT, STATE, STATE_BITS, Lanes
from ..errors import InputError
from ..model.bins import count_reached
from ..model.estimate import STARTS_WITHOUT_DATA, Estimate
from ..model.given_kernel import running_at_random
from ..model.kernel import MIN_CELL_COUNT, Kernel
from ..model.running_sojourn import SUPPORT_FOR_TAILS, RunningSojourn
from ..model.updating import ChainStates
from ..support import checks
from .tables import word_thresholds

StartChoice = str | tuple[int, float]

BURN_IN_MEMORIES = 8
BURN_IN_SOJOURNS = 8
MAX_BURN_IN = 1 << 20
NO_FACTOR = np.empty((1, 0))

_endings: weakref.WeakKeyDictionary[Kernel, dict[int, dict[tuple[int, ...], Any]]] = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True)
class StartPool:
    pool: Lanes
    thresholds: np.ndarray
    burn_in: int
    columns: np.ndarray | None = None
    """For paths that go on from chain states, where the pool of each starts, and where the last ends."""


@dataclasses.dataclass(frozen=True)
class ForecastOrigins:
    """Paths that go on from many chain states, so many from each in turn."""

    chain_states: ChainStates
    paths_each: int
    first_path: int

    @property
    def paths(self) -> range:
        return range(self.first_path, self.first_path + len(self.chain_states) * self.paths_each)


def check_start(estimate: Estimate, start: Any) -> StartChoice:
    if isinstance(start, str) and start in ("stationary", "last"):
        if start == "last":
            estimate.require_data("A start from the end of the data", STARTS_WITHOUT_DATA)
        return start
    if not isinstance(start, tuple | list) or len(start) != 2:
        raise InputError(f"start is {start!r}; give 'stationary', 'last', a time in the data or a pair (state, index).")
    unit = estimate.rule.unit
    wanted = f"a squared return from 0 to the largest squared state value, {unit:.3g}"
    state = checks.whole("The start state", start[0], 0, estimate.state_edges.size)
    return state, checks.real("The start index", start[1], -5e-324, unit * (1 + 1e-6), wanted)


def build_start(estimate: Estimate, kernel: Kernel, start: StartChoice | ForecastOrigins) -> StartPool:
    built = _pools(estimate, kernel, start)
    if estimate.factor and estimate.emission:
        feedback = estimate.factor.feedback_scale
        if kernel is not estimate.kernel:  # the factor would magnify the small change in size that resampling makes
            feedback *= estimate.emission.usual_size(estimate.kernel) / estimate.emission.usual_size(kernel)
        built.pool.registers[FEEDBACK].view(np.float32)[:] = feedback
    return built


def _pools(estimate: Estimate, kernel: Kernel, start: StartChoice | ForecastOrigins) -> StartPool:
    if isinstance(start, ForecastOrigins):
        return _continuations(estimate, kernel, start.chain_states)
    if start == "last":
        return _continuations(estimate, kernel, ChainStates.at_end(estimate))
    factor = estimate.factor
    if isinstance(start, tuple):
        index = estimate.rule.to_machine(np.array([start[1]]))
        return _fresh(estimate, np.array([start[0]]), index, np.array([factor.usual]) if factor else NO_FACTOR, 0)
    snapshots = factor.snapshots if factor else NO_FACTOR
    built = _fresh(estimate, estimate.snapshot_states, estimate.snapshot_index, snapshots, burn_in(estimate))
    if estimate.is_given:  # its sojourns may be so regular that a start at a jump is never forgotten
        running, steps_left = running_at_random(estimate.jumps)
        built.pool.registers[PENDING] = (steps_left << STATE_BITS) | estimate.jumps.next_state[running]
    return built


def burn_in(estimate: Estimate) -> int:
    """Steps to forget the start: some memories of the index, and some sojourns as a random time meets them."""
    rule, (total, squares) = estimate.rule, estimate.jumps.sojourn_sums
    spans = [1 / (1 - rule.lam)] if rule.lam < 1 else []
    spans += [rule.memory * total / estimate.jumps.sojourn.size] if rule.memory else []
    memory = min(spans) if spans and estimate.index_edges.size else 0
    steps = BURN_IN_MEMORIES * memory + BURN_IN_SOJOURNS * squares / total
    return min(MAX_BURN_IN, 64 * (int(steps) // 64 + 1))


def _registers(state: Any, pending: np.ndarray, index: Any, factor: np.ndarray) -> np.ndarray:
    """A column for each `pending`. `factor` has a row for each, or one for all."""
    n_rows = FACTOR_STATE + factor.shape[1] if factor.size else RECENT
    registers = np.zeros((n_rows, pending.size), dtype=np.int32)
    registers[STATE], registers[PENDING] = state, pending
    registers[INDEX].view(np.float32)[:] = index
    registers[FACTOR_STATE:].view(np.float32)[:] = factor.T
    return registers


def _fresh(estimate: Estimate, states: np.ndarray, index: np.ndarray, factor: np.ndarray, burn: int) -> StartPool:
    """Paths about to jump into `states`, after a long past in which the index stood at `index`."""
    rule, total = estimate.rule, estimate.jumps.sojourn_sums[0]
    window = rule.steady_windows(index, round(total / estimate.jumps.sojourn.size) if rule.memory else total)
    window[1::2] -= burn
    thresholds = word_thresholds(np.full(states.size, 1 / states.size))[1]
    return StartPool(Lanes(_registers(states, states, index, factor), window), thresholds, burn)


def _continuations(estimate: Estimate, kernel: Kernel, chain_states: ChainStates) -> StartPool:
    """A pool for each present, end to end, with a column for each way in which its running sojourn may end."""
    support = SUPPORT_FOR_TAILS if estimate.emission else MIN_CELL_COUNT
    running = RunningSojourn(kernel, estimate.start_support, support)
    known, pools = _endings.setdefault(kernel, {}).setdefault(estimate.start_support, {}), []
    present_bins = count_reached(chain_states.index, estimate.machine_edges)
    for key in np.column_stack([chain_states.state, chain_states.entry_bin, chain_states.age, present_bins]).tolist():
        if (key := tuple(key)) not in known:
            steps_left, next_state, prob = running.endings(*key)
            reachable, thresholds = word_thresholds(prob)
            known[key] = ((steps_left << STATE_BITS) | next_state)[reachable], thresholds
        pools.append(known[key])
    sizes = [pending.size for pending, _ in pools]
    columns = chain_states[np.repeat(np.arange(len(chain_states)), sizes)]
    registers = _registers(columns.state, np.concatenate([pool[0] for pool in pools]), columns.index, columns.factor)
    lanes = Lanes(registers, np.ascontiguousarray(columns.window.T))
    return StartPool(lanes, np.concatenate([pool[1] for pool in pools]), 0, np.cumsum([0, *sizes]))

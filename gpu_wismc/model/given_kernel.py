"""A model from a kernel that the user gives, in place of data."""

from __future__ import annotations

import bisect
import collections
import dataclasses
import random
from typing import Any

import numpy as np

from ..errors import InputError, brief
from ..notices import warn
from ..support import checks, limits
from .estimate import ChainState, Estimate
from .factor_fit import N_SNAPSHOTS
from .index import IndexRule
from .kernel import Jumps, Kernel

TOLERANCE = 1e-6
"""Of a probability. It lets a kernel be given in single precision."""
PILOT_SOJOURNS, PILOT_STEPS = 1 << 15, 1 << 27


def estimate_from_kernel(
    kernel: Any, state_values: Any, index_edges: Any, state_edges: Any, lam: Any, memory: Any
) -> Estimate:
    """A pilot path stands in for the data: it gives the stationary starts, and how often each cell is met."""
    mass = _checked_mass(kernel)
    n_states, n_bins = mass.shape[:2]
    values = _checked_values(state_values, n_states)
    rule = IndexRule(values, checks.lam(lam), checks.memory(memory))
    edges = _checked_index_edges(index_edges, n_bins, rule.unit)
    state, index_bin, next_state, sojourn = np.nonzero(mass)
    table = Kernel(
        offsets=np.searchsorted(state * n_bins + index_bin, np.arange(n_states * n_bins + 1)),
        next_state=next_state.astype(np.int8),
        sojourn=sojourn.astype(np.int32),
        prob=mass[state, index_bin, next_state, sojourn],
        counts=np.zeros((n_states, n_bins), np.int64),
    )
    jumps, index = _pilot(table, rule, rule.to_machine(edges).tolist(), _recurrent_state(mass))
    np.add.at(table.counts, (jumps.state, jumps.index_bin), 1)
    snapshots = running_at_random(jumps)[0]
    return Estimate(
        rule=rule,
        state_edges=_checked_state_edges(state_edges, values),
        index_edges=edges,
        kernel=table,
        jumps=jumps,
        emission=None,
        snapshot_states=jumps.state[snapshots],
        snapshot_index=rule.to_machine(index[snapshots] * rule.unit),
        present=ChainState(0, 1, 0, dataclasses.replace(rule.blank(), n_seen=1)),
        is_given=True,
    )


def running_at_random(pilot: Jumps) -> tuple[np.ndarray, np.ndarray]:
    """The sojourn that is running at each snapshot, and its steps left. Even spacing could meet a kernel's period."""
    ends, uniform = np.cumsum(pilot.sojourn, dtype=np.int64), random.Random(1).random
    times = (ends[-1] * np.array([(1 + 15 * uniform()) / 16 for _ in range(N_SNAPSHOTS)])).astype(np.int64)
    running = np.searchsorted(ends, times, "right")
    return running, ends[running] - times


def _checked_mass(kernel: Any) -> np.ndarray:
    """[i, k, j, t] = P(next state j, sojourn t)."""
    try:
        cumulative = np.asarray(kernel).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise InputError(f"The kernel is not an array of numbers ({brief(error)}); see Model.kernel.") from None
    _check_shape(cumulative.shape)
    if entry := _first(~np.isfinite(cumulative)):
        raise _fault(entry, f"is {cumulative[entry]}; give a probability, and 0 for a move that cannot happen")
    if entry := _first(np.abs(cumulative[..., :1]) > TOLERANCE):
        raise _fault(
            entry,
            f"is {cumulative[entry]:g}, but a sojourn lasts at least one step; the last axis starts at t = 0, so put "
            "zeros there",
        )
    mass = np.diff(cumulative[..., 1:], axis=-1, prepend=0)
    mass = np.concatenate([np.zeros_like(mass[..., :1]), mass], axis=-1)
    if entry := _first(mass < -TOLERANCE):
        raise _fault(
            entry,
            "is below the entry before it, but Q is the probability of a sojourn of at most t steps; if yours is of "
            "exactly t steps, pass np.cumsum(Q, axis=-1)",
        )
    mass = np.maximum(mass, 0)
    moves, states = mass.sum(axis=-1), np.arange(len(mass))
    totals, stays = moves.sum(axis=-1), moves[states, :, states]
    if cell := _first(totals - stays <= TOLERANCE):
        raise _fault(cell, "gives no other state any probability, so this state cannot be left; give it a way out")
    if cell := _first(stays > TOLERANCE):
        raise _fault(
            (*cell, cell[0]),
            f"gives a jump to the same state a probability of {stays[cell]:g}; a jump changes the state, so count "
            "the time spent staying as part of the sojourn",
        )
    if cell := _first(np.abs(totals - 1) > TOLERANCE):
        raise _fault(
            cell,
            f"sums to {totals[cell]:.7g} at the longest sojourn, not to 1; include all sojourns or, if the figures "
            "were rounded, pass Q / Q[..., -1].sum(axis=2)[..., None, None]",
        )
    mass[states, :, states] = 0
    return mass / mass.sum(axis=(2, 3), keepdims=True)


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 4 or shape[0] != shape[2] or shape[3] < 2:
        hint = " A kernel without an index needs an axis for its one bin, as in Q[:, None]." if len(shape) == 3 else ""
        raise InputError(
            f"The kernel has shape {shape}; give Q[state, index bin, next state, t] with shape (S, K, S, T + 1), for "
            f"sojourns of up to T steps.{hint}"
        )
    checks.whole("The kernel's number of states", shape[0], 2, limits.MAX_STATES)
    checks.whole("The kernel's number of index bins", shape[1], 1, limits.MAX_INDEX_BINS)
    checks.whole("The kernel's longest sojourn", shape[3] - 1, 1, limits.MAX_SOJOURN)


def _first(is_wrong: np.ndarray) -> tuple[int, ...]:
    """Empty if there is none."""
    return tuple(map(int, np.unravel_index(is_wrong.argmax(), is_wrong.shape))) if is_wrong.any() else ()


def _fault(entry: tuple[int, ...], text: str) -> InputError:
    return InputError(f"In the cell of state {entry[0]} and index bin {entry[1]}, Q{list(entry)} {text}.")


def _recurrent_state(mass: np.ndarray) -> int:
    """One that every state can lead to. Without one, the long run would depend on the start."""
    leads_to = mass.any(axis=(1, 3)) | np.eye(len(mass), dtype=bool)
    for middle in range(len(mass)):
        leads_to |= leads_to[:, [middle]] & leads_to[middle]
    recurrent = np.flatnonzero(leads_to.all(axis=0))
    if not recurrent.size:
        closed = np.flatnonzero(leads_to[leads_to.sum(axis=1).argmin()]).tolist()
        raise InputError(
            f"No cell of the states {closed} leads out of that group, and some other states never lead into it, so "
            "the kernel holds separate chains; connect them, or make a model of each."
        )
    return int(recurrent[recurrent.size // 2])


def _rising(values: Any, name: str, size: int, reason: str) -> np.ndarray:
    array = checks.series(values, name).copy()
    if array.size != size:
        raise InputError(f"There are {array.size} {name}, but {reason}; give {size}.")
    if (np.diff(array) <= 0).any():
        raise InputError(f"The {name} are {array.tolist()}; give them in rising order, with no two alike.")
    return array


def _checked_values(state_values: Any, n_states: int) -> np.ndarray:
    values = _rising(state_values, "state values", n_states, f"the kernel has {n_states} states")
    if values[0] <= -1 or not 1e-100 < np.abs(values).max() < 1e6:
        raise InputError(
            f"The state values run from {values[0]:g} to {values[-1]:g}; give each state's return as a fraction "
            "(0.01 is 1%)."
        )
    return values


def _checked_state_edges(state_edges: Any, values: np.ndarray) -> np.ndarray:
    if state_edges is None:
        return (values[:-1] + values[1:]) / 2
    return _rising(state_edges, "state edges", values.size - 1, f"the kernel has {values.size} states")


def _checked_index_edges(index_edges: Any, n_bins: int, largest: float) -> np.ndarray:
    edges = _rising(
        () if index_edges is None else index_edges, "index edges", n_bins - 1, f"the kernel has {n_bins} index bins"
    )
    if (edges < 0).any():
        raise InputError(
            f"The first index edge is {edges[0]:g}; the index is a mean of squared returns, so give those."
        )
    if (edges > largest).any():
        warn(
            "unreachable-bins",
            f"The index cannot pass the largest squared state value, {largest:.3g}, so it never reaches the edge "
            f"{edges[edges > largest][0]:.3g} or the bins above it; index edges are squared returns, not volatilities.",
        )
    return edges


def _pilot(kernel: Kernel, rule: IndexRule, edges: list[float], state: int) -> tuple[Jumps, np.ndarray]:
    """The sojourns of one path, and the index at the start of each, in units of the largest square."""
    n_bins, lam, squares = kernel.counts.shape[1], rule.lam, rule.squares.tolist()
    offsets, next_states, sojourns = (each.tolist() for each in (kernel.offsets, kernel.next_state, kernel.sojourn))
    below = np.append(0, np.cumsum(kernel.prob)).tolist()
    uniform = random.Random(0).random  # which, unlike NumPy's generators, promises the same numbers in every version

    def weight(n_steps: int) -> float:
        return n_steps if lam == 1 else (1 - lam**n_steps) / (1 - lam)

    time, total, index = 0, 0.0, float(np.mean(squares))
    remembered = collections.deque([(time, total)], rule.memory or 1)
    rows: list[tuple[int, int, int, int]] = []
    indexes = []
    while len(rows) < PILOT_SOJOURNS and time < PILOT_STEPS:
        index_bin = bisect.bisect_right(edges, index)
        first, stop = offsets[state * n_bins + index_bin], offsets[state * n_bins + index_bin + 1]
        outcome = bisect.bisect_right(below, below[first] + uniform(), first + 1, stop) - 1
        sojourn = sojourns[outcome]
        rows.append((state, index_bin, next_states[outcome], sojourn))
        indexes.append(index)
        time, total = time + sojourn, total * lam**sojourn + squares[state] * weight(sojourn)
        then, total_then = remembered[0]
        index = (total - total_then * lam ** (time - then)) / weight(time - then)
        if rule.memory:
            remembered.append((time, total))
        state = next_states[outcome]
    columns = np.array(rows, np.int32).T
    states, index_bins, following = columns[:3].astype(np.int8)
    return Jumps(states, index_bins, following, columns[3], np.zeros_like(columns[3])), np.array(indexes)

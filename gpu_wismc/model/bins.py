"""Rules that cut returns into states and the index into bins."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import InputError
from ..support import checks, limits
from ..support.jit import LOOP_WITHOUT_COMPILER, compiled_if_possible

STATE_RULES = ("kmeans", "tails", "quantile", "sigma", "tick")
INDEX_RULES = ("kmeans", "quantile", "sigma")
CLIP_QUANTILE = 0.999


def discretize(returns: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """States 0..S-1. A return on an edge goes away from zero, so that mirrored edges treat signs alike."""
    upper, lower = np.searchsorted(edges, returns, "right"), np.searchsorted(edges, returns, "left")
    return np.where(returns < 0, lower, upper).astype(np.int8)


def count_reached(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """int8: the edges at or below each value. For so few edges this is quicker than a search."""
    counts = np.zeros(values.size, np.int8)
    for edge in edges:
        counts += values >= edge
    return counts


def state_edges(returns: np.ndarray, n_states: int, rule: Any, tick: float | None) -> np.ndarray:
    """Edges between return states: mirrored about zero by a named rule, or as given."""
    if not isinstance(rule, str):
        return _explicit(rule, "state_edges", 1, limits.MAX_STATES - 1)
    checks.choice("state_edges", rule, STATE_RULES)
    sizes = np.sort(np.abs(returns))
    has_centre = n_states % 2 == 1
    n_cuts = (n_states - 1) // 2
    steps = np.arange(n_cuts) + (0.5 if has_centre else 1.0)
    moves = sizes[sizes > 0]
    if rule in ("kmeans", "tails"):
        ceiling = (rule == "kmeans" and np.quantile(sizes, CLIP_QUANTILE)) or moves[-1]
        cuts = _kmeans_cuts(np.minimum(sizes, ceiling), n_cuts + 1, pin_zero=has_centre)
    elif rule == "quantile":
        cuts = np.quantile(sizes, 2 * steps / n_states)
        if n_cuts and cuts[0] == 0:  # zeros overflow their share: they keep the centre, the rest share equally
            cuts = np.quantile(moves, np.arange(n_cuts) / n_cuts)
    elif rule == "sigma":
        cuts = steps * returns.std()
    else:
        tick = np.median(moves[moves < 1.5 * np.quantile(moves, 0.1)]) if tick is None else tick
        wanted = "one price tick as a return (tick size / price), such as 0.0005"
        cuts = steps * checks.real("tick", tick, 0, 1, wanted)
    cuts = np.unique(cuts[cuts > 0])
    if not cuts.size:
        return np.zeros(1)
    return np.concatenate([-cuts[::-1], [] if has_centre else [0.0], cuts])


def state_values(returns: np.ndarray, states: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Each state's signed RMS, pooled with its mirror image where the edges are symmetric.

    The state that straddles zero has the value 0. An empty state takes the middle of its interval.
    """
    n_states = edges.size + 1
    counts = np.bincount(states, minlength=n_states)
    energy = np.bincount(states, returns**2, minlength=n_states)
    if np.array_equal(edges, -edges[::-1]):
        counts, energy = counts + counts[::-1], energy + energy[::-1]
    lower, upper = np.append(-np.inf, edges), np.append(edges, np.inf)
    middle = (np.append(edges[0], edges) + np.append(edges, edges[-1])) / 2
    sign = (lower >= 0).astype(float) - (upper <= 0)
    return np.where(counts > 0, np.sqrt(energy / np.maximum(counts, 1)), np.abs(middle)) * sign + 0.0


def index_edges(index_at_jumps: np.ndarray, n_bins: int, rule: Any) -> np.ndarray:
    """Edges between index bins, in squared-return units. Too few distinct values give fewer bins."""
    if not isinstance(rule, str):
        edges = _explicit(rule, "index_edges", 0, limits.MAX_INDEX_BINS - 1)
        if edges.size and edges[0] <= 0:
            raise InputError("index_edges must be positive; give them in squared-return units, such as 1e-7.")
        return edges
    checks.choice("index_edges", rule, INDEX_RULES)
    volatility = np.sort(np.sqrt(np.maximum(index_at_jumps, 0)))
    if rule == "kmeans":
        cuts = _kmeans_cuts(volatility, n_bins, pin_zero=False)
    elif rule == "quantile":
        cuts = np.quantile(volatility, np.arange(1, n_bins) / n_bins)
    else:
        cuts = volatility.mean() + volatility.std() * (np.arange(1, n_bins) - n_bins / 2)
    return np.unique(cuts[cuts > volatility[0]]) ** 2


def _explicit(values: Any, name: str, fewest: int, most: int) -> np.ndarray:
    edges = checks.series(values, name).copy()
    if not fewest <= edges.size <= most or np.any(np.diff(edges) <= 0):
        raise InputError(f"{name} has {edges.size} values; give {fewest} to {most}, strictly increasing.")
    return edges


def _kmeans_cuts(ordered: np.ndarray, n_groups: int, pin_zero: bool) -> np.ndarray:
    """Lloyd's algorithm on sorted values, by prefix sums. Returns the cuts between the groups."""
    # Values that differ only by rounding must not be split between groups.
    distinct = ordered[np.append(True, np.diff(ordered) > 1e-6 * ordered[-1])]
    if pin_zero:
        distinct = np.union1d(distinct, [0.0])
    if distinct.size <= n_groups:
        return (distinct[1:] + distinct[:-1]) / 2
    centres = np.quantile(distinct, (np.arange(n_groups) + 0.5) / n_groups)
    lloyd = compiled_if_possible(_lloyd) if ordered.size > LOOP_WITHOUT_COMPILER else _lloyd
    cuts = np.empty(n_groups - 1)
    lloyd(ordered, np.append(0.0, np.cumsum(ordered)), centres, pin_zero, cuts)
    return cuts


def _lloyd(ordered: np.ndarray, sums: np.ndarray, centres: np.ndarray, pin_zero: bool, cuts: np.ndarray) -> None:
    """Move the centres until they rest, and fill in the cuts between them."""
    if pin_zero:
        centres[0] = 0.0
    for _ in range(10_000):
        has_moved, start = False, 0
        for group in range(centres.size):
            stop = high = ordered.size
            if group < cuts.size:
                cuts[group], stop = (centres[group + 1] + centres[group]) / 2, start
                while stop < high:  # the first value that is not below the cut
                    middle = (stop + high) // 2
                    if ordered[middle] < cuts[group]:
                        stop = middle + 1
                    else:
                        high = middle
            if stop > start and not (pin_zero and group == 0):
                mean = (sums[stop] - sums[start]) / (stop - start)
                has_moved, centres[group] = has_moved or mean != centres[group], mean
            start = stop
        if not has_moved:
            break

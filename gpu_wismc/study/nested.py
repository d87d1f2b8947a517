"""Which part of the model earns its place: the likelihood of four nested models, and a test of each restriction.

Each step either prolongs a sojourn or ends it in another state. The four models differ in what the chances depend on:
always the state, and perhaps the index bin in which it was entered, and perhaps the time spent in it so far.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..fitting.holdout import N_FOLDS, folds_of_days, sojourn_groups
from ..model.kernel import Jumps

INDEX, AGE = -3, -2
"""The axes of counts[..., state, index bin, group of ages, state at the next step]."""
POOLED_AXES = {"wismc": (), "indexed_markov": (AGE,), "semi_markov": (INDEX,), "markov": (INDEX, AGE)}
FEWEST_EXPECTED = 2
"""Rows and columns of a table are merged until each entry expects this many, so that the chi-squared law holds."""
PSEUDO_COUNTS = (10, 50, 250, 1000, 5000, 100_000)
N_STRATA, FEWEST_IN_STRATUM = 8, 500
"""Of each cell, in the test of geometric sojourns. Within a bin the calmer sojourns last longer, which would pass
for an effect of their age."""


class PearsonTest(NamedTuple):
    chi_square: float
    degrees_of_freedom: int


class _Steps(NamedTuple):
    """An entry for each step of the completed sojourns."""

    jump: np.ndarray
    """The number of its sojourn."""
    place: np.ndarray
    """In an array of counts with this shape, when that is flat."""
    shape: tuple[int, ...]

    @classmethod
    def of(cls, jumps: Jumps, n_states: int) -> _Steps:
        ends = np.cumsum(jumps.sojourn, dtype=np.int64)
        jump = np.repeat(np.arange(ends.size), jumps.sojourn)
        groups = sojourn_groups(np.arange(1, ends[-1] + 1) - (ends - jumps.sojourn)[jump])
        following = jumps.state[jump]
        following[ends - 1] = jumps.next_state
        shape = n_states, int(jumps.index_bin.max()) + 1, int(groups.max()) + 1, n_states
        return cls(
            jump, np.ravel_multi_index((jumps.state[jump], jumps.index_bin[jump], groups, following), shape), shape
        )

    def counted(self, parts: np.ndarray, n_parts: int) -> np.ndarray:
        """With a first axis for the part that each sojourn belongs to."""
        size = math.prod(self.shape)
        return np.bincount(parts[self.jump] * size + self.place, minlength=n_parts * size).reshape(-1, *self.shape)


def nested_models(jumps: Jumps, entry_index: np.ndarray, n_states: int) -> pd.DataFrame:
    """A row for each model, which is NaN if there are no sojourns. `entry_index` is the index as each one began."""
    from scipy.special import chdtrc

    columns = ["log_likelihood", "log_likelihood_error", "p_value", *PearsonTest._fields]
    table = pd.DataFrame(np.nan, pd.Index(POOLED_AXES, name="model"), columns)
    if not jumps.day.size:
        return table
    steps, folds = _Steps.of(jumps, n_states), folds_of_days(int(jumps.day.max()) + 1)[jumps.day]
    by_fold, by_stratum = steps.counted(folds, N_FOLDS), steps.counted(_strata(jumps, entry_index), N_STRATA)
    days, places = jumps.day[steps.jump], folds[steps.jump] * by_fold[0].size + steps.place
    by_day = {
        name: np.bincount(days, np.broadcast_to(np.log(chances), by_fold.shape).ravel()[places])
        for name, chances in _held_out_chances(by_fold).items()
    }
    for name, axes in POOLED_AXES.items():
        test = _homogeneity(by_stratum.sum(axis=0, keepdims=True) if INDEX in axes else by_stratum, axes)
        p_value = chdtrc(test.degrees_of_freedom, test.chi_square) if test.degrees_of_freedom else np.nan
        error = (by_day[name] - by_day["wismc"]).std() * math.sqrt(by_day[name].size)
        table.loc[name] = [by_day[name].sum(), error, p_value, *test]
    return table


def _strata(jumps: Jumps, entry_index: np.ndarray) -> np.ndarray:
    """Each cell's sojourns in equal parts, by their index."""
    cells = jumps.state.astype(np.int64) * (int(jumps.index_bin.max()) + 1) + jumps.index_bin
    sizes, ranks = np.bincount(cells), np.empty(cells.size, np.int64)
    ranks[np.lexsort((entry_index, cells))] = np.arange(cells.size)
    ranks -= (np.cumsum(sizes) - sizes)[cells]
    return ranks * np.clip(sizes // FEWEST_IN_STRATUM, 1, N_STRATA)[cells] // sizes[cells]


def _held_out_chances(by_fold: np.ndarray) -> dict[str, np.ndarray]:
    """For each fold, from the others' counts.

    Each model is shrunk towards a simpler one, by as much as predicts best, so that rare cells do not count against it.
    """
    counts = by_fold.sum(axis=0) - by_fold

    def shrunk(name: str, prior: np.ndarray | float, weight: int) -> np.ndarray:
        pooled = counts.sum(axis=POOLED_AXES[name], keepdims=True)
        return (pooled + weight * prior) / (pooled.sum(axis=-1, keepdims=True) + weight)

    def best(name: str, priors: Iterable[np.ndarray]) -> np.ndarray:
        held_out = by_fold.sum(axis=POOLED_AXES[name], keepdims=True)
        tried = (shrunk(name, prior, weight) for prior in priors for weight in PSEUDO_COUNTS)
        return max(tried, key=lambda chances: np.sum(held_out * np.log(chances)))

    markov = shrunk("markov", 1 / counts.shape[-1], weight=1)
    indexed, semi = best("indexed_markov", [markov]), best("semi_markov", [markov])
    if counts.shape[INDEX] == 1:
        return {"wismc": semi, "indexed_markov": markov, "semi_markov": semi, "markov": markov}
    # In the full model's prior, age has one effect in all bins: how often each outcome came, over what was expected.
    seen = counts.sum(axis=INDEX, keepdims=True)
    expected = np.sum(counts.sum(axis=-1, keepdims=True) * indexed, axis=INDEX, keepdims=True)
    aged = (indexed * (seen + weight * markov) / (expected + weight * markov) for weight in PSEUDO_COUNTS[1::2])
    wismc = best("wismc", (prior / prior.sum(axis=-1, keepdims=True) for prior in aged))
    return {"wismc": wismc, "indexed_markov": indexed, "semi_markov": semi, "markov": markov}


def _homogeneity(counts: np.ndarray, axes: tuple[int, ...]) -> PearsonTest:
    """Whether the next step has one law all along these axes, at each place on the others. The first is of strata."""
    n_rows = math.prod(counts.shape[axis] for axis in axes)
    tables = np.moveaxis(counts, axes, range(-1 - len(axes), -1)).reshape(len(counts), -1, n_rows, counts.shape[-1])
    tests = [_pearson(own) for own in tables.swapaxes(0, 1) if n_rows > 1 and own.any()]
    return PearsonTest(sum(test.chi_square for test in tests), sum(test.degrees_of_freedom for test in tests))


def _pearson(strata: np.ndarray) -> PearsonTest:
    """Of the sum of some tables, against what their own totals lead one to expect, as Mantel and Haenszel do."""
    strata = strata[strata.any(axis=(1, 2))]
    expected = np.einsum("sr,sc,s->rc", strata.sum(axis=2), strata.sum(axis=1), 1 / strata.sum(axis=(1, 2)))
    pair = np.array([strata.sum(axis=0), expected])[:, expected.any(axis=1)][:, :, expected.any(axis=0)]
    while min(pair.shape[1:]) > 1:
        observed, expected = pair
        n_rows, n_columns = expected.shape
        if expected.min() >= FEWEST_EXPECTED:
            return PearsonTest(float(np.sum((observed - expected) ** 2 / expected)), (n_rows - 1) * (n_columns - 1))
        rows, columns = expected.sum(axis=1), expected.sum(axis=0)
        is_row_rarer = rows.min() * n_rows <= columns.min() * n_columns
        pair = _merged(pair, rows, axis=1) if is_row_rarer else _merged(pair, columns, axis=2)
    return PearsonTest(0.0, 0)


def _merged(tables: np.ndarray, totals: np.ndarray, axis: int) -> np.ndarray:
    """The rarest row or column joins its rarer neighbour. The totals alone decide, so this does not bias the test."""
    rarest = int(totals.argmin())
    neighbour = min((each for each in (rarest - 1, rarest + 1) if 0 <= each < totals.size), key=totals.__getitem__)
    return np.add.reduceat(tables, np.delete(np.arange(totals.size), max(rarest, neighbour)), axis)

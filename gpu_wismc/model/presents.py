"""The model's present at many moments of a series, in one pass."""

from __future__ import annotations

import dataclasses
import itertools

import numpy as np

from . import bins
from .estimate import Estimate


@dataclasses.dataclass(frozen=True)
class Presents:
    """The fields of a `Present` that start a path, with an entry for each moment."""

    state: np.ndarray
    age: np.ndarray
    entry_bin: np.ndarray
    index: np.ndarray
    window: np.ndarray
    """int64 (moments, rows)."""

    def __len__(self) -> int:
        return len(self.state)

    def __getitem__(self, moments: np.ndarray | slice) -> Presents:
        return Presents(*(column[moments] for column in vars(self).values()))


def presents_at(
    estimate: Estimate, scaled: np.ndarray, opens: np.ndarray | None, moments: np.ndarray
) -> tuple[Presents, Estimate]:
    """What `continued` gives after each of some rising numbers of these returns; and the estimate after the last."""
    scaled, now, rule = scaled[: moments[-1]], estimate.present, estimate.rule
    opens = opens if opens is None else opens[: scaled.size]
    if rule.windowed or not scaled.size:
        return _one_by_one(estimate, scaled, opens, moments)
    states = bins.discretize(scaled, estimate.state_edges)
    index = rule.trace(states, now.index, now.state, opens)[0]
    jumps = np.flatnonzero(np.diff(states, prepend=now.state))
    # Entry 0 of each of these is the sojourn that was running before the returns.
    entries = np.append(-now.age, jumps)
    entry_bins = np.append(now.entry_bin, bins.count_reached(index[jumps], estimate.machine_edges))
    running = np.searchsorted(jumps, moments)
    presents = Presents(
        state=np.append(now.state, states)[moments],
        age=moments - entries[running],
        entry_bin=entry_bins[running],
        index=np.append(np.float32(now.index.value), rule.after_steps(states, index, now.index))[moments],
        window=np.empty((moments.size, 0), np.int64),
    )
    return presents, estimate.continued(scaled, opens)


def _one_by_one(
    estimate: Estimate, scaled: np.ndarray, opens: np.ndarray | None, moments: np.ndarray
) -> tuple[Presents, Estimate]:
    rows = []
    for first, stop in itertools.pairwise([0, *moments.tolist()]):
        estimate = estimate.continued(scaled[first:stop], opens if opens is None else opens[first:stop])
        now = estimate.present
        rows.append((now.state, now.age, now.entry_bin, np.float32(now.index.value), now.index.window))
    return Presents(*map(np.array, zip(*rows, strict=True))), estimate

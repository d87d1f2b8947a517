"""The model's present at many moments of a series, in one pass."""

from __future__ import annotations

import dataclasses
import itertools

import numpy as np

from . import bins
from .estimate import Estimate
from .timetable import Places
from .updating import Seen, moved_on, seen_at


@dataclasses.dataclass(frozen=True)
class Presents:
    """The fields of a `Present` that start a path, with an entry for each moment."""

    state: np.ndarray
    age: np.ndarray
    entry_bin: np.ndarray
    index: np.ndarray
    window: np.ndarray
    """int64 (moments, rows)."""
    factor: np.ndarray
    """(moments, fields of the daily factor's state). It has no columns without the factor."""

    @classmethod
    def at_end(cls, estimate: Estimate) -> Presents:
        """The one moment at which the model's data end."""
        now = estimate.present
        return cls(
            state=np.array([now.state]),
            age=np.array([now.age]),
            entry_bin=np.array([now.entry_bin]),
            index=np.array([now.index.value], np.float32),
            window=now.index.window[None],
            factor=np.array([estimate.factor.present if estimate.factor else ()]),
        )

    def __len__(self) -> int:
        return len(self.state)

    def __getitem__(self, moments: np.ndarray | slice) -> Presents:
        return Presents(*(column[moments] for column in vars(self).values()))


def presents_at(
    estimate: Estimate, returns: np.ndarray, places: Places | None, moments: np.ndarray
) -> tuple[Presents, Estimate]:
    """What an update gives after each of some rising numbers of these returns; and the estimate after the last."""
    seen = seen_at(estimate, returns[: moments[-1]], places and places[: moments[-1]], moments)
    chain = _one_by_one if estimate.rule.windowed or not seen.scaled.size else _in_one_pass
    factor = seen.factor.states if seen.factor else np.empty((moments.size, 0))
    return chain(estimate, seen, moments, factor), moved_on(estimate, seen)


def _in_one_pass(estimate: Estimate, seen: Seen, moments: np.ndarray, factor: np.ndarray) -> Presents:
    """For an index that is not windowed."""
    now, rule, scaled, opens = estimate.present, estimate.rule, seen.scaled, seen.opens
    states = bins.discretize(scaled, estimate.state_edges)
    index = rule.trace(states, now.index, now.state, opens)[0]
    jumps = np.flatnonzero(np.diff(states, prepend=now.state))
    # Entry 0 of each of these is the sojourn that was running before the returns.
    entries = np.append(-now.age, jumps)
    entry_bins = np.append(now.entry_bin, bins.count_reached(index[jumps], estimate.machine_edges))
    running = np.searchsorted(jumps, moments)
    return Presents(
        state=np.append(now.state, states)[moments],
        age=moments - entries[running],
        entry_bin=entry_bins[running],
        index=np.append(np.float32(now.index.value), rule.after_steps(states, index, now.index))[moments],
        window=np.empty((moments.size, 0), np.int64),
        factor=factor,
    )


def _one_by_one(estimate: Estimate, seen: Seen, moments: np.ndarray, factor: np.ndarray) -> Presents:
    rows, scaled, opens = [], seen.scaled, seen.opens
    for first, stop in itertools.pairwise([0, *moments.tolist()]):
        estimate = estimate.continued(scaled[first:stop], opens if opens is None else opens[first:stop])
        rows.append(vars(Presents.at_end(estimate)).values())
    return dataclasses.replace(Presents(*map(np.concatenate, zip(*rows, strict=True))), factor=factor)

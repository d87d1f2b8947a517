"""How long a series' sojourns last, beside geometric ones of the same means."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..model.kernel import Jumps

MOST_POINTS = 60
FEWEST_IN_TAIL = 20
"""A curve ends where fewer sojourns are left, so that one halt does not stretch the figure."""


class SojournSurvival(NamedTuple):
    """For one state, the share of its sojourns that last at least each of some lengths."""

    state: int
    lengths: np.ndarray
    observed: np.ndarray
    without_index: np.ndarray
    with_index: np.ndarray
    """A mixture, of a geometric law for each index bin."""


def survivals(jumps: Jumps) -> list[SojournSurvival]:
    """Of the state that takes most time, the outermost state, and one between them. More would not be legible."""
    if not jumps.day.size:
        return []
    times = np.bincount(jumps.state, jumps.sojourn)
    states = np.flatnonzero(times)
    busiest = int(np.searchsorted(states, times.argmax()))
    outermost = 0 if 2 * busiest >= states.size - 1 else states.size - 1
    shown = dict.fromkeys([busiest, (busiest + outermost) // 2, outermost])
    return [_survival(jumps, int(states[place])) for place in shown]


def _survival(jumps: Jumps, state: int) -> SojournSurvival:
    is_own = jumps.state == state
    sojourns, index_bins = jumps.sojourn[is_own], jumps.index_bin[is_own]
    counts, steps = np.bincount(index_bins), np.bincount(index_bins, sojourns)
    sojourns = np.sort(sojourns)
    longest = sojourns[-min(FEWEST_IN_TAIL, sojourns.size // 10 + 1)]
    lengths = np.unique(np.linspace(1, max(longest, min(2, sojourns[-1])), MOST_POINTS).round().astype(np.int64))
    stays = 1 - counts[counts > 0] / steps[counts > 0]
    return SojournSurvival(
        state=state,
        lengths=lengths,
        observed=1 - np.searchsorted(sojourns, lengths) / sojourns.size,
        without_index=(1 - 1 / sojourns.mean()) ** (lengths - 1),
        with_index=np.average(stays[:, None] ** (lengths - 1), axis=0, weights=counts[counts > 0]),
    )

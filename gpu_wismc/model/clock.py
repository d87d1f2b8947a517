"""What a clock adds to a model: a scale for each step, real nights, and an index that fades overnight."""

from __future__ import annotations

import dataclasses

import numpy as np

from .emission import MAX_CODE, N_SLOTS, Emission, stratify
from .factor import Factor
from .index import IndexRule, Reopening
from .seasonality import Seasonality
from .timetable import SessionPositions

WORST_RETURN = -0.99
PRIOR_NIGHTS = 30
"""With this many openings, the fading that they show counts by half."""


@dataclasses.dataclass(frozen=True, eq=False)
class VolatilityScales:
    """A series' profile and its volatility factor, with what is needed of its places."""

    profile: Seasonality
    session_positions: SessionPositions
    factor: Factor | None = None
    levels: np.ndarray | float = 1.0
    """The factor's, for each return."""

    @property
    def scales(self) -> np.ndarray:
        return self.profile.at(self.session_positions) * self.levels


@dataclasses.dataclass(frozen=True, eq=False)
class Clock:
    """An emitted code c stands for the return (c - MAX_CODE) * quantum, after its scaling."""

    profile: Seasonality
    quantum: float
    night_codes: np.ndarray
    """int16 (K + 1, N_SLOTS): the strata of the night in each index bin, and in all. No rows without nights."""
    n_nights: int

    @property
    def has_nights(self) -> bool:
        return len(self.night_codes) > 0

    @property
    def values(self) -> np.ndarray:
        return scaled_values(self.quantum)

    def pooled(self, gain: float) -> Clock:
        """For a model with one index bin, whose returns are `gain` times as large."""
        night_codes = np.repeat(self.night_codes[-1:], 2, axis=0)
        return dataclasses.replace(self, night_codes=night_codes, quantum=gain * self.quantum)


def scaled_values(quantum: float) -> np.ndarray:
    """The return of each code, after its scaling."""
    return np.maximum(np.arange(-MAX_CODE, MAX_CODE + 1) * quantum, WORST_RETURN)


def estimate_clock(
    scaling: VolatilityScales, scaled: np.ndarray, index: np.ndarray, index_bins: np.ndarray, emission: Emission
) -> Clock:
    """A night is a real one, rescaled from the index at its time to that of the bin, but never beyond the largest."""
    profile, n_bins = scaling.profile, emission.codes.shape[1]
    timetable = np.empty((0, N_SLOTS))
    if profile.night_scale is not None:
        is_night = scaling.session_positions.is_night
        nights, counts = scaled[is_night] * profile.night_scale, np.bincount(index_bins, minlength=n_bins)
        # A floor, since an index near zero says little of the night to come.
        levels = np.sqrt(np.maximum(index, 0.1 * np.median(index) + 1e-12).astype(np.float64))
        by_bin = np.bincount(index_bins, levels, n_bins)[counts > 0] / counts[counts > 0]
        by_bin = np.interp(np.arange(n_bins), np.flatnonzero(counts), by_bin)
        largest = np.abs(nights).max()
        rescaled = np.clip(np.outer(by_bin, stratify(nights / levels[is_night])), -largest, largest)
        timetable = np.vstack([rescaled, stratify(nights)])
    quantum = max(emission.quantum * profile.largest, float(np.abs(timetable).max(initial=0)) / MAX_CODE)
    return Clock(
        profile,
        quantum,
        (np.rint(timetable / quantum) + MAX_CODE).astype(np.int16),
        int(scaling.session_positions.is_night.sum()),
    )


def estimate_reopening(rule: IndexRule, states: np.ndarray, opens: np.ndarray) -> Reopening:
    """The closing index says less of the morning than the index does of the next steps at other times.

    The mean square to come is regressed on the index, at openings and at all times. An opening then moves the index to
    where it would, at any other time, predict the same.
    """
    index = rule.trace(states, rule.blank(), int(states[0]))[0].astype(np.float64)
    coming = rule.trace(states[::-1].copy(), rule.blank(), int(states[-1]))[0][::-1].astype(np.float64)
    margin = min(int(1 / (1 - rule.lam)) + 1, states.size // 4)
    openings = margin + np.flatnonzero(opens[margin:-margin])
    if openings.size < 5:
        return Reopening()
    others = np.arange(margin, states.size - margin, max(1, states.size // 20_000))
    (floor, slope), (usual_floor, usual_slope) = (_line(index[at], coming[at - 1]) for at in (openings, others))
    if not usual_slope > 0.1:
        return Reopening()
    trust = openings.size / (openings.size + PRIOR_NIGHTS)
    keep = float(np.clip(1 + trust * (slope / usual_slope - 1), 0, 1))
    return Reopening(keep, float(np.clip(trust * (floor - usual_floor) / usual_slope, 0, 1 - keep)))


def _line(x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """Intercept and slope by least squares, weighted for errors that grow with the level."""
    fitted, floor, slope = x + x.mean(), 0.0, 1.0
    for _ in range(4):
        weights = 1 / np.maximum(fitted, 0.05 * y.mean() + 1e-30) ** 2
        mean_x, mean_y = np.average(x, weights=weights), np.average(y, weights=weights)
        spread = np.sum(weights * (x - mean_x) ** 2)
        slope = float(np.sum(weights * (x - mean_x) * (y - mean_y)) / spread) if spread > 0 else 1.0
        floor = float(mean_y - slope * mean_x)
        fitted = floor + slope * x
    return floor, slope

"""The volatility of the last few days, beside that of the fitted data. No path depends on it."""

from __future__ import annotations

import weakref
from typing import NamedTuple

import numpy as np

from .estimate import Estimate
from .factor import next_day
from .kernel import Jumps
from .notes import ModelNotes

HALF_LIFE_DAYS, SHORTEST_HALF_LIFE = 2, 10
HALF_LIVES_IN_DATA = 250
"""Sets the half-life where the length of a day is not known."""
USUAL_QUANTILES = (0.05, 0.95)
FAR = 1.5
"""A volatility that is this many times beyond the usual range is far outside it."""
MOST_POINTS = 2000

_fitted: weakref.WeakKeyDictionary[Jumps, np.ndarray] = weakref.WeakKeyDictionary()


class VolatilityHistory(NamedTuple):
    past: np.ndarray
    present: float
    days: np.ndarray | None
    """With the factor and a timetable, these are daily volatilities on these days from 1970. Else they are per step."""
    measure: str = "volatility per step"


def _half_life(estimate: Estimate, notes: ModelNotes) -> float:
    timetable = estimate.timetable
    if timetable is None:
        return max(SHORTEST_HALF_LIFE, notes.n_returns / HALF_LIVES_IN_DATA)
    return max(SHORTEST_HALF_LIFE, HALF_LIFE_DAYS * timetable.steps_per_day)


def _weighted_means(squares: np.ndarray, first: float, half_life: float) -> np.ndarray:
    """`first`, and then the exponentially weighted mean after each square."""
    import pandas as pd

    return pd.Series(np.append(first, squares)).ewm(halflife=half_life, adjust=False).mean().to_numpy()


def fitted_volatility(estimate: Estimate, notes: ModelNotes) -> np.ndarray:
    """At evenly spaced times of the fitted data, up to their end. Every stored model has the sojourns that give it."""
    jumps = estimate.jumps
    if jumps not in _fitted:
        if estimate.emission:
            squares = estimate.emission.mean_squares[jumps.state, jumps.index_bin]
        else:
            squares = estimate.rule.state_values[jumps.state] ** 2
        squares = np.repeat(squares, jumps.sojourn)
        variances = _weighted_means(squares, squares.mean(), _half_life(estimate, notes))
        _fitted[jumps] = np.sqrt(variances[:: -(variances.size // MOST_POINTS + 1)][::-1])
    return _fitted[jumps]


def present_volatility(estimate: Estimate, notes: ModelNotes) -> float:
    """Older files do not hold it, and the end of the fitted data then stands in."""
    known = notes.recent_volatility
    return float(fitted_volatility(estimate, notes)[-1]) if known is None else known


def volatility_after(estimate: Estimate, notes: ModelNotes, scaled: np.ndarray, before: float) -> float:
    """The last of `volatility_through`, from a given volatility. It spares `fit` the import of pandas."""
    kept = 0.5 ** (1 / _half_life(estimate, notes))
    weights = (1 - kept) * np.exp(np.log(kept) * np.arange(scaled.size))
    return float(np.sqrt(kept**scaled.size * before**2 + np.sum(weights * scaled[::-1] ** 2)))


def volatility_through(estimate: Estimate, notes: ModelNotes, scaled: np.ndarray) -> np.ndarray:
    """After each number of these newer returns, from none to all. A clock has already scaled them."""
    return np.sqrt(_weighted_means(scaled**2, present_volatility(estimate, notes) ** 2, _half_life(estimate, notes)))


def usual_range(estimate: Estimate, notes: ModelNotes) -> tuple[float, float]:
    """Outside this, volatility is far from what the model was fitted on."""
    low, high = np.quantile(fitted_volatility(estimate, notes), USUAL_QUANTILES)
    return float(low / FAR), float(high * FAR)


def volatility_history(estimate: Estimate, notes: ModelNotes) -> VolatilityHistory:
    """The present is that of the next step, which may open a new day."""
    factor, timetable = estimate.factor, estimate.timetable
    if factor is None:
        return VolatilityHistory(fitted_volatility(estimate, notes), present_volatility(estimate, notes), None)
    opens_day = timetable is None or timetable.positions_ahead(1).is_new_day[0]
    level = factor.level_of(next_day(factor.rule, factor.present) if opens_day else factor.present)
    dates = None
    if timetable:
        dates = factor.days + timetable.days_to_date
    measure = "expected absolute return" if factor.steps_per_day == 1 else "daily volatility within sessions"
    return VolatilityHistory(factor.daily_unit * factor.history, factor.daily_unit * float(level), dates, measure)

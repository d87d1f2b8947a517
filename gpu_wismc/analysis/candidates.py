"""The models that could be fitted to one series, and how each has scored."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import DataWarning, InputError, warn
from ..model.estimate import Estimate, Sample, estimate
from ..model.notes import Columns
from ..support import checks, limits

MIN_DAYS = 20


class Size(NamedTuple):
    n_states: int
    n_index_bins: int


class Candidate(NamedTuple):
    n_states: int
    n_index_bins: int
    lam: float
    memory: int | None

    @property
    def size(self) -> Size:
        return Size(self.n_states, self.n_index_bins)


@dataclasses.dataclass(frozen=True)
class Trial:
    """How near a candidate's mean curves came to the data's. Each `_error` but the ACF's is a Monte Carlo error."""

    candidate: Candidate
    n_paths: int
    mse: float
    mse_error: float
    acf_error: float
    fpt_gap: float | None = None
    """This and the score are for drawn returns."""
    score: float | None = None
    score_error: float | None = None

    @property
    def loss(self) -> float:
        return self.mse if self.score is None else self.score

    @property
    def loss_error(self) -> float:
        return self.mse_error if self.score_error is None else self.score_error


def as_columns(trials: Sequence[Trial]) -> Columns:
    """The table that users see."""
    columns: Columns = {name: [getattr(trial.candidate, name) for trial in trials] for name in Candidate._fields}
    columns["memory"] = [memory or math.inf for memory in columns["memory"]]
    for field in dataclasses.fields(trials[0])[1:]:
        if getattr(trials[0], field.name) is not None:
            columns[field.name] = [getattr(trial, field.name) for trial in trials]
    return columns


@dataclasses.dataclass(frozen=True)
class Rules:
    """The keywords of `fit` that all its candidates share."""

    drawn: bool
    state_edges: Any
    index_edges: Any
    tick: float | None = None

    @classmethod
    def checked(cls, emission: Any, state_edges: Any, index_edges: Any, tick: Any) -> Rules:
        drawn = checks.choice("emission", emission, ("state", "empirical")) == "empirical"
        if tick is not None and not (isinstance(state_edges, str) and state_edges == "tick"):
            raise InputError("tick is for the 'tick' rule; add state_edges='tick', or leave it out.")
        if state_edges is None:
            state_edges = "tails" if drawn else "kmeans"
        return cls(drawn, state_edges, index_edges, tick)


class Fitter:
    """Fits candidates to one series, which is cut into states once for each number of them."""

    def __init__(self, returns: Any, rules: Rules) -> None:
        self.rules, self.values = rules, checked_returns(returns)
        self.days = _days(returns, self.values.size)
        self.sample = functools.cache(self._cut)

    def _cut(self, n_states: int) -> Sample:
        return Sample.cut(self.values, self.days, n_states, self.rules.state_edges, self.rules.tick)

    def estimate(self, candidate: Candidate) -> Estimate:
        n_states, n_bins, lam, memory = candidate
        return estimate(self.sample(n_states), lam, memory, n_bins, self.rules.index_edges, self.rules.drawn)


def checked_returns(returns: Any) -> np.ndarray:
    values = checks.simple_returns(returns)
    if values.size < limits.MIN_RETURNS:
        raise InputError(
            f"There are only {values.size} returns, and a fit needs at least {limits.MIN_RETURNS} (a good one, many "
            "thousands); use a longer series or a finer freq."
        )
    if values.size > limits.MAX_GRID:
        raise InputError(f"There are over {limits.MAX_GRID:,} returns; use a shorter series or a coarser freq.")
    if np.ptp(values) < 1e-15:
        raise InputError("The returns are constant, so there is nothing to fit; check the price column and the freq.")
    checks.not_prices(values)
    if values.max() > 1e6:
        raise InputError(f"The returns include {values.max():g}; remove the bad price behind it.")
    if np.median(np.abs(values)) > 0.05 and values.min() < -0.5:
        warn("The returns are very large; if they are percentages, divide them by 100.", DataWarning)
    return values


def _days(returns: Any, size: int) -> np.ndarray:
    """The blocks that are resampled: trading days, or about sqrt(n) equal blocks without enough of those."""
    times = getattr(returns, "index", None)
    if times is not None and hasattr(times, "tz"):
        days = np.unique(times.tz_localize(None).to_numpy().astype("datetime64[D]"), return_inverse=True)[1]
        if MIN_DAYS <= days.max() + 1 <= size // 10:
            return days
    return np.arange(size) // math.isqrt(size)

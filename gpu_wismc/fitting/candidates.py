"""The models that could be fitted to one series, and how each has scored."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..gridding.indexes import as_times, when_text
from ..gridding.screening import screened
from ..model import seasonality
from ..model.clock import VolatilityScales
from ..model.estimate import DiscretizedReturns, Estimate, IndexedSample, estimate
from ..model.factor_fit import estimate_factor
from ..model.notes import Columns
from ..model.seasonality import Seasonality, estimate_profile, whole_days
from ..model.storage import VERSION
from ..model.timetable import Stamps, Timetable, as_days, learn_timetable
from ..support import checks, limits
from ..support.clocks import DAY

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
class SimulationScore:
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


def candidate_columns(candidates: Sequence[Candidate]) -> Columns:
    columns: Columns = {name: [getattr(candidate, name) for candidate in candidates] for name in Candidate._fields}
    columns["memory"] = [memory or math.inf for memory in columns["memory"]]
    return columns


def as_columns(trials: Sequence[SimulationScore]) -> Columns:
    """The table that users see."""
    columns = candidate_columns([trial.candidate for trial in trials])
    for field in dataclasses.fields(trials[0])[1:]:
        if getattr(trials[0], field.name) is not None:
            columns[field.name] = [getattr(trial, field.name) for trial in trials]
    return columns


@dataclasses.dataclass(frozen=True)
class FitOptions:
    """The keywords of `fit` that all its candidates share."""

    drawn: bool
    state_edges: Any
    index_edges: Any
    tick: float | None = None
    clock: bool = False
    long_memory: bool = False
    newest_format: int = VERSION
    """An earlier one gives the model that its release fitted: format 2 has no weekly pattern, and the volatility factor
    of format 3 does not react within the day."""

    @classmethod
    def checked(
        cls, emission: Any, state_edges: Any, index_edges: Any, tick: Any, clock: Any, long_memory: Any
    ) -> FitOptions:
        if not isinstance(clock, bool | np.bool_):
            raise InputError(f"clock is {clock!r}; give True or False.")
        if not isinstance(long_memory, bool | np.bool_ | None):
            raise InputError(f"long_memory is {long_memory!r}; give True or False.")
        if emission is None:
            emission = "empirical" if clock or long_memory else "state"
        drawn = checks.choice("emission", emission, ("state", "empirical")) == "empirical"
        if (clock or long_memory) and not drawn:
            raise InputError(
                "The clock and the volatility factor scale drawn returns, not state values; leave out the emission, "
                "or the clock and --long-memory."
            )
        if tick is not None and not (isinstance(state_edges, str) and state_edges == "tick"):
            raise InputError("tick is for the 'tick' rule; add state_edges='tick', or leave it out.")
        if state_edges is None:
            state_edges = "tails" if drawn else "kmeans"
        return cls(
            drawn, state_edges, index_edges, tick, bool(clock), bool(clock if long_memory is None else long_memory)
        )


class Fitter:
    """Fits candidates to one series, which is cut into states once for each number of them."""

    def __init__(self, returns: Any, fit_options: FitOptions) -> None:
        self.fit_options, self.values = fit_options, checked_returns(returns)
        self.times = as_times(getattr(returns, "index", None))
        self.days, stamps = day_numbers(returns, self.values.size), Stamps.of(returns)
        self.stamps, self.timetable = stamps, learn_timetable(stamps, self.values) if stamps else None
        self.has_stated_nights = bool(stamps and stamps.grid and stamps.grid.nights)
        self.scaling = _volatility_scales(self.values, stamps, self.timetable, fit_options)
        self.fit_options = dataclasses.replace(fit_options, clock=self.scaling is not None)
        self.sample = functools.cache(self._cut)

    def _cut(self, n_states: int) -> DiscretizedReturns:
        scaled = self.values / self.scaling.scales if self.scaling else self.values
        try:
            return DiscretizedReturns.cut(
                scaled, self.days, n_states, self.fit_options.state_edges, self.fit_options.tick, self.scaling
            )
        except InputError:
            self._blame_outlier()
            raise

    def _blame_outlier(self) -> None:
        """One absurd move leaves all the others in a single state."""
        sizes = np.abs(np.log1p(self.values))
        worst, others = int(sizes.argmax()), np.sort(sizes[sizes > 0])[:-10]
        if others.size and sizes[worst] > 20 * others[-1]:
            worst -= int(worst > 0 and sizes[worst - 1] > 0.8 * sizes[worst])
            where, cure = f"number {worst + 1:,}", "remove the bad price behind it"
            if self.times is not None:
                where = f"at {self.times[worst]}"
                cure = f"leave out that price with --exclude {when_text(self.times[worst])} (exclude= in to_returns)"
            text = f"No model can be fitted, because the return {where}, of {self.values[worst]:+,.0%}, dwarfs the rest"
            raise InputError(f"{text}; {cure}.") from None

    def indexed(self, candidate: Candidate) -> IndexedSample:
        n_states, n_bins, lam, memory = candidate
        return IndexedSample.of(self.sample(n_states), lam, memory, n_bins, self.fit_options.index_edges)

    def estimate(self, candidate: Candidate) -> Estimate:
        n_states, n_bins, lam, memory = candidate
        fitted = estimate(
            self.sample(n_states), lam, memory, n_bins, self.fit_options.index_edges, self.fit_options.drawn
        )
        return dataclasses.replace(fitted, timetable=self.timetable)


def _volatility_scales(
    values: np.ndarray, stamps: Stamps | None, table: Timetable | None, fit_options: FitOptions
) -> VolatilityScales | None:
    """Daily and longer bars have no time of day, so their clock has one scale, and only carries the factor."""
    if not (fit_options.clock or fit_options.long_memory):
        return None
    if stamps and table and table.is_intraday:
        if not fit_options.clock:
            raise InputError(
                "On intraday returns the volatility factor is fitted with the time of day; add --clock (clock=True in "
                "Python), or leave out --long-memory."
            )
        session_positions = table.place(stamps)
        seasonality = estimate_profile(values, session_positions, table, allows_weekly=fit_options.newest_format > 2)
    elif fit_options.clock and not has_long_bars(stamps):
        raise InputError(
            "Intraday seasonality (the clock) needs the time of each return, regular and at least a second apart; "
            "pass the Series from to_returns, or leave the clock out."
        )
    elif not fit_options.long_memory:
        return None
    else:
        session_positions = table.place(stamps) if table and stamps else as_days(values.size)
        seasonality = Seasonality(np.ones(1), None)
    if not fit_options.long_memory:
        return VolatilityScales(seasonality, session_positions)
    factor, levels = estimate_factor(
        values, seasonality.at(session_positions), session_positions, within_days=fit_options.newest_format > 3
    )
    return VolatilityScales(seasonality, session_positions, factor, levels)


def has_long_bars(stamps: Stamps | None) -> bool:
    """Of a day or more."""
    if stamps is None or stamps.instants.size < 2:
        return False
    step = stamps.step()
    return step == DAY if step else bool(np.median(np.diff(stamps.instants)) > DAY)


def can_have_clock(returns: Any) -> bool:
    stamps = Stamps.of(returns)
    table = learn_timetable(stamps, checks.series(returns)) if stamps else None
    return bool(stamps and table and table.is_intraday and whole_days(table.place(stamps)) >= seasonality.MIN_DAYS)


def checked_returns(returns: Any, usual: float | None = None) -> np.ndarray:
    """`usual` is the size of the returns of a model that these go with."""
    values = checks.series(returns)
    if values.size < limits.MIN_RETURNS:
        raise InputError(
            f"There are only {values.size} returns, and a fit needs at least {limits.MIN_RETURNS} (a good one, many "
            "thousands); use a longer series or a finer freq."
        )
    if values.size > limits.MAX_GRID:
        raise InputError(f"There are over {limits.MAX_GRID:,} returns; use a shorter series or a coarser freq.")
    if np.ptp(values) < 1e-15:
        raise InputError("The returns are constant, so there is nothing to fit; check the price column and the freq.")
    screened(returns, strict=True, usual=usual)
    if values.max() > 1e6:
        raise InputError(f"The returns include {values.max():g}; remove the bad price behind it.")
    return values


def day_numbers(returns: Any, size: int) -> np.ndarray:
    """The blocks that are resampled: trading days, or about sqrt(n) equal blocks without enough of those."""
    times = getattr(returns, "index", None)
    if times is not None and hasattr(times, "tz"):
        days = np.unique(times.tz_localize(None).to_numpy().astype("datetime64[D]"), return_inverse=True)[1]
        if MIN_DAYS <= days.max() + 1 <= size // 10:
            return days
    return np.arange(size) // math.isqrt(size)

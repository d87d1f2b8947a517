"""The steps of a backtest: cut the windows, fit, forecast them, and make the record."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from typing import Any

import numpy as np
import pandas as pd

from ...engine import Executor
from ...errors import InputError
from ...fitting.resuming import fit_or_resume
from ...model.horizon import Horizon
from ...model.model import Model, estimate_of, notes_of
from ...model.recent_volatility import usual_range, volatility_through
from ...model.updating import seen_at
from ...notices import collected, warn
from ...report.figure_pool import FigurePool
from ...report.invocation import Invocation
from ...report.provenance import Provenance
from ...support.clocks import MINUTE
from ...support.display import counted
from ...support.progress import progress_bar
from ...support.series_info import SeriesInfo
from .. import cautions
from ..exposure import Exposure
from ..influence import check_influence
from ..portfolio.workflow import exposure_of
from ..risk_model import risk_keywords
from ..settings import BacktestSettings
from . import scoring
from .all_rivals import all_rivals
from .forecasts import WindowForecasts
from .page import BacktestRecord
from .rolling import RollingForecaster
from .split import split_returns
from .traffic_light import TrafficLight
from .windows import cut_windows, dropped_in_words, times_of_day

DEFAULT_WINDOW = 30 * MINUTE


def run_backtest(
    returns: Any,
    settings: BacktestSettings,
    executor: Executor,
    invocation: Invocation,
    pool: FigurePool,
    model: Model | None = None,
) -> BacktestRecord:
    if model is not None:
        estimate_of(model).require_data("A backtest")
    exposure = exposure_of(returns, settings.position)
    settings = dataclasses.replace(settings, position=exposure.position)
    with collected(SeriesInfo.of(exposure.series).notices) as notices:
        run = _BacktestRun(exposure, settings, executor, model)
        run.forecast(pool)
    times = list(run.table.groupby(run.windows.group)["time_of_day"].first())
    per_day = len(run.windows) / np.unique(run.series.days[run.windows.first]).size
    dropped = [each for each in run.all_windows.dropped if each.first >= run.start]
    return BacktestRecord(
        windows=run.table,
        levels=settings.levels,
        scores=scoring.BacktestScores(
            run.table.copy(),
            settings.levels,
            times,
            per_day,
            dropped_in_words(dropped),
            run.is_in_sample,
            run.traffic_light(),
        ),
        design=run.design(),
        model=run.model,
        seed=settings.seed,
        backend="+".join(sorted(run.forecaster.backends)),
        provenance=Provenance.of(run.series.returns, invocation, notices, name=exposure.title),
        holdings=exposure.holdings,
        left_out=exposure.left_out,
    )


class _BacktestRun:
    """The windows of one backtest, and then their forecasts."""

    model: Model
    timetable: pd.DataFrame

    def __init__(self, exposure: Exposure, settings: BacktestSettings, executor: Executor, given: Model | None) -> None:
        self.settings, self.executor, self.given, self.exposure = settings, executor, given, exposure
        if given and (settings.fitting or settings.refit):
            raise InputError(
                "A model that is given is not refitted; leave out model, or refit and the keywords of fit."
            )
        self.series, self.known, self.start, self.is_in_sample = split_returns(exposure.series, settings.train, given)
        timetable = self.series.timetable
        default = max(1, round(DEFAULT_WINDOW / timetable.step)) if timetable else 1
        self.horizon = settings.horizon or Horizon(steps=default)
        windows = cut_windows(self.series, self.horizon, self.start)
        if settings.is_short:
            windows = windows.sold_short()
        losses = exposure.losses(windows.first, windows.n_steps, windows.loss)
        self.all_windows = dataclasses.replace(windows, loss=losses)
        self.n_before = int(np.searchsorted(self.all_windows.first, self.start))
        self.windows = self.all_windows[self.n_before :]
        if not len(self.windows):
            raise InputError(
                f"The {self.series.values.size - self.start:,} returns after those that are fitted hold no whole "
                "window; use a shorter horizon, a smaller train, or more data."
            )
        if settings.refit and len(self._stretches()) == 1:
            warn("unused-option", f"refit has no effect, because fewer than {settings.refit:,} days are tested.")
        self.forecaster = RollingForecaster(
            self.series, self.windows, settings.n_paths, len(settings.levels), executor.saving_tasks(self._identity())
        )

    def _identity(self) -> dict[str, Any]:
        settings = self.settings
        return {
            "seed": settings.seed,
            "horizon": self.horizon.as_argument(),
            "number of paths": settings.n_paths,
            "set of levels": settings.levels,
            "drift": settings.drift,
            "side": "short" if settings.is_short else "long",
        }

    @property
    def by_days(self) -> bool:
        return self.series.is_intraday and bool(self.horizon.days or self.horizon.weeks)

    def forecast(self, pool: FigurePool) -> None:
        """The rivals need the GIL, so they run in the pool's process, if it has one."""
        settings, series, windows = self.settings, self.series, self.windows
        cautions.check_levels(settings.levels, settings.n_paths)
        if (
            series.session_positions
            and not windows.in_sessions
            and (series.session_positions.opens.any() and not series.session_positions.spans.any())
        ):
            cautions.warn_of_missing_nights()
        stretches = self._stretches()
        problem = series, self.all_windows, self.n_before, stretches, settings.levels, settings.seed
        others = (
            pool.start(functools.partial(all_rivals, *problem, self.by_days, self.exposure.holdings is not None))
            if settings.rivals
            else dict
        )
        n_outside = 0
        with progress_bar(len(windows), "backtesting", self.executor.progress, "windows") as advance:
            for known, numbers in stretches:
                self.model, known = (self.given, self.known) if self.given else (self._fitted(known), known)
                if not numbers.start:
                    first_model = self.model
                self.forecaster.roll(
                    WindowForecasts(
                        estimate_of(self.model),
                        settings.seed,
                        settings.levels,
                        settings.drift,
                        settings.is_short,
                        self.exposure.leverage(known),
                    ),
                    known,
                    numbers,
                    advance,
                )
                n_outside += self._count_outside(known, windows.first[numbers.start : numbers.stop])
        if not self.given:
            typical = settings.for_one_window(int(windows.n_steps[0]))
            check_influence(self.series.returns.iloc[: self.known], first_model, typical, self.executor)
        cautions.check_window_volatility(estimate_of(self.model), n_outside, len(windows))
        self.table = self._table(others())

    def _count_outside(self, known: int, firsts: np.ndarray) -> int:
        """The windows whose volatility the model cannot follow. With the volatility factor there are none."""
        estimate, notes = estimate_of(self.model), notes_of(self.model)
        if estimate.factor:
            return 0
        session_positions, since = self.series.positions_for(estimate.timetable), slice(known, firsts[-1])
        seen = seen_at(estimate, self.series.values[since], session_positions and session_positions[since])
        volatility, (low, high) = volatility_through(estimate, notes, seen.scaled), usual_range(estimate, notes)
        return int(np.count_nonzero((volatility[firsts - known] < low) | (volatility[firsts - known] > high)))

    def _stretches(self) -> list[tuple[int, range]]:
        """The returns that each fit knows, and the windows that it forecasts."""
        days = self.series.days[self.windows.first]
        fits = (days - days[0]) // self.settings.refit if self.settings.refit else np.zeros_like(days)
        bounds = [0, *(np.flatnonzero(np.diff(fits)) + 1).tolist(), days.size]
        return [
            (int(self.windows.first[start]) if start else self.start, range(start, stop))
            for start, stop in itertools.pairwise(bounds)
        ]

    def _fitted(self, known: int) -> Model:
        """The first part decides the kind of model, so that all are of one."""
        returns = self.series.returns
        keywords = risk_keywords(returns.iloc[: self.known], self.settings.fitting)
        return fit_or_resume(returns.iloc[:known], keywords, self.executor)

    def _table(self, others: dict[str, np.ndarray]) -> pd.DataFrame:
        windows, found, levels = self.windows, self.forecaster, self.settings.levels
        columns = {"loss": windows.loss}
        for number, level in enumerate(levels):
            columns[f"var_{level:g}"] = found.value_at_risk[:, number]
            columns[f"es_{level:g}"] = found.expected_shortfall[:, number]
        if position := self.settings.position:
            columns |= {f"{name}_money": abs(position) * values for name, values in columns.items()}
        columns |= {"rank": found.rank, "steps": windows.n_steps, "time_of_day": times_of_day(self.series, windows)}
        for name, var in others.items():
            columns |= {f"{name}_var_{level:g}": var[:, number] for number, level in enumerate(levels)}
        index = self.series.returns.index[windows.first]
        return pd.DataFrame(columns, index.rename("time" if isinstance(index, pd.DatetimeIndex) else "step"))

    def traffic_light(self) -> TrafficLight | None:
        """For windows of one trading day."""
        timetable, windows = self.series.timetable, self.windows
        if timetable is None or windows.in_sessions:
            return None
        is_one_day = self.horizon.days == 1 or np.median(windows.n_steps) == timetable.steps_per_day
        last_times = self.series.returns.index[windows.first + windows.n_steps - 1]
        return TrafficLight.of(self.table, last_times) if is_one_day else None

    def design(self) -> str:
        settings, timetable = self.settings, self.series.timetable
        longest = int(self.windows.n_steps.max())
        length = counted(longest, "step")
        if self.by_days and timetable:
            length = counted(self.horizon.n_days(timetable), "trading day")
        elif self.windows.in_sessions:
            length += " within sessions"
            if self.windows.n_steps.min() < longest:
                length += " (fewer at a session's end)"
        fitted = "The model was given" if self.given else f"The model was fitted to the first {self.known:,} returns"
        refits = f", and again every {settings.refit:,} days" if settings.refit else ""
        drift = (
            "its own drift"
            if settings.drift is None
            else f"a drift of {settings.drift:+.3%}"
            if settings.drift
            else "no drift"
        )
        side = f" {self.exposure.in_words()}".rstrip()
        n_resumed = self.forecaster.n_resumed
        resumed = f" {n_resumed:,} windows came from the checkpoint." if n_resumed else ""
        return (
            f"{len(self.windows):,} windows of {length}, from {self.table.index[0]} to {self.table.index[-1]}. "
            f"{fitted}{refits}. Each forecast has {settings.n_paths:,} paths and {drift}.{side}{resumed}"
        )

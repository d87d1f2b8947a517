"""The steps of a backtest: cut the windows, fit, forecast them, and make the record."""

from __future__ import annotations

import dataclasses
import datetime
import functools
import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ...engine import Executor, check_seed, checked_drift
from ...errors import InputError
from ...fitting.fit import check_fitting
from ...fitting.resuming import fit_or_resume
from ...model.horizon import Horizon
from ...model.model import Model, estimate_of, notes_of
from ...model.recent_volatility import usual_range, volatility_through
from ...model.updating import seen_at
from ...notices import collected, warn
from ...report.figure_pool import FigurePool
from ...report.invocation import Invocation
from ...report.provenance import Provenance
from ...support import checks, limits
from ...support.clocks import MINUTE
from ...support.display import counted
from ...support.progress import progress_bar
from ...support.series_info import SeriesInfo
from .. import cautions
from ..forecast.simulation import ForecastSettings, checked_position
from ..influence import check_influence
from ..portfolio.book import Book
from ..portfolio.page import exposure_in_words, period_in_words
from ..portfolio.workflow import Portfolio, book_of
from ..risk_model import risk_keywords
from . import scoring
from .all_rivals import all_rivals
from .forecasts import WindowForecasts
from .page import BacktestRecord
from .rolling import RollingForecaster
from .split import split_returns
from .windows import cut_windows, dropped_in_words, times_of_day

DEFAULT_WINDOW = 30 * MINUTE
MAX_PATHS = 10_000_000


@dataclasses.dataclass(frozen=True)
class BacktestSettings:
    """What a backtest is asked to do."""

    horizon: Horizon | None
    train: Any
    levels: tuple[float, ...]
    n_paths: int
    refit: int | None
    drift: float | None
    rivals: bool
    seed: int
    fitting: dict[str, Any]
    position: float | None

    @classmethod
    def checked(
        cls, *, horizon: Any, train: Any, levels: Any, n_paths: Any, refit: Any, drift: Any, rivals: Any, seed: Any,
        fitting: dict[str, Any], position: Any,
    ) -> BacktestSettings:  # fmt: skip
        levels = tuple(dict.fromkeys(map(checks.level, levels if isinstance(levels, Iterable) else [levels])))
        if not levels or len({f"{level:g}" for level in levels}) < len(levels):
            raise InputError("levels must be one or more distinct ones, as in levels=[0.95, 0.99].")
        for slip in filter(None, map(cautions.level_slip, levels)):
            raise InputError(slip)
        return cls(
            horizon=None if horizon is None else Horizon.parsed(horizon),
            train=str(train) if isinstance(train, datetime.date | np.datetime64) else train,
            position=checked_position(position),
            levels=levels,
            n_paths=checks.whole("n_paths", n_paths, 2, MAX_PATHS),
            refit=None if refit is None else checks.whole("refit", refit, 1, limits.MAX_GRID),
            drift=checked_drift(drift),
            rivals=bool(rivals),
            seed=check_seed(seed),
            fitting=check_fitting(fitting),
        )

    def keywords(self) -> dict[str, Any]:
        """For the call of `backtest` that has these terms."""
        own = {name: value for name, value in vars(self).items() if name != "fitting"}
        plain = {"horizon": self.horizon and self.horizon.as_argument()}
        return {**own, **plain, "drift": "fitted" if self.drift is None else self.drift, **self.fitting}


def run_backtest(
    returns: Any,
    settings: BacktestSettings,
    executor: Executor,
    invocation: Invocation,
    pool: FigurePool,
    model: Model | None = None,
) -> BacktestRecord:
    book = book_of(returns) if isinstance(returns, Portfolio) else None
    if book:
        returns, settings = (
            book.series,
            dataclasses.replace(settings, position=book.position_instead_of(settings.position)),
        )
    with collected(SeriesInfo.of(returns).notices) as notices:
        run = _BacktestRun(returns, settings, executor, model, book)
        run.forecast(pool)
    times = list(run.table.groupby(run.windows.group)["time_of_day"].first())
    per_day = len(run.windows) / np.unique(run.series.days[run.windows.first]).size
    dropped = [each for each in run.all_windows.dropped if each.first >= run.start]
    return BacktestRecord(
        windows=run.table,
        levels=settings.levels,
        scores=scoring.BacktestScores(
            run.table.copy(), settings.levels, times, per_day, dropped_in_words(dropped), run.is_in_sample
        ),
        design=run.design(),
        model=run.model,
        seed=settings.seed,
        backend="+".join(sorted(run.forecaster.backends)),
        provenance=Provenance.of(run.series.returns, invocation, notices, name=book.title if book else None),
        holdings=book.holdings if book else None,
    )


class _BacktestRun:
    """The windows of one backtest, and then their forecasts."""

    model: Model
    timetable: pd.DataFrame

    def __init__(
        self, returns: Any, settings: BacktestSettings, executor: Executor, given: Model | None, book: Book | None
    ) -> None:
        self.settings, self.executor, self.given, self.book = settings, executor, given, book
        if given and (settings.fitting or settings.refit):
            raise InputError(
                "A model that is given is not refitted; leave out model, or refit and the keywords of fit."
            )
        self.series, self.known, self.start, self.is_in_sample = split_returns(returns, settings.train, given)
        timetable = self.series.timetable
        default = max(1, round(DEFAULT_WINDOW / timetable.step)) if timetable else 1
        self.horizon = settings.horizon or Horizon(steps=default)
        self.is_short = settings.position is not None and settings.position < 0
        self.all_windows = cut_windows(self.series, self.horizon, self.start)
        if self.is_short:
            self.all_windows = self.all_windows.sold_short()
        if book:
            losses = book.losses(self.all_windows.first, self.all_windows.n_steps)
            self.all_windows = dataclasses.replace(self.all_windows, loss=losses)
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
            "side": "short" if self.is_short else "long",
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
            pool.start(functools.partial(all_rivals, *problem, self.by_days, bool(self.book)))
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
                        estimate_of(self.model), settings.seed, settings.levels, settings.drift, self.is_short
                    ),
                    known,
                    numbers,
                    advance,
                )
                n_outside += self._count_outside(known, windows.first[numbers.start : numbers.stop])
        if not self.given:
            check_influence(
                self.series.returns.iloc[: self.known], first_model, settings.fitting, self._typical(), self.executor
            )
        cautions.check_window_volatility(estimate_of(self.model), n_outside, len(windows))
        self.table = self._table(others())

    def _typical(self) -> ForecastSettings:
        """A forecast of the first window."""
        settings = self.settings
        return ForecastSettings(
            Horizon(steps=int(self.windows.n_steps[0])), settings.n_paths, list(settings.levels), [], settings.drift,
            settings.position, settings.seed, "last", False, None,
        )  # fmt: skip

    def _count_outside(self, known: int, firsts: np.ndarray) -> int:
        """The windows whose volatility the model cannot follow. With the daily factor there are none."""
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
        side = (
            f" The position is {'short' if self.is_short else 'long'} {abs(settings.position):,.10g}."
            if settings.position
            else ""
        )
        if self.book:
            side = f" {exposure_in_words(self.book.holdings)} {period_in_words(self.book.holdings)}"
        n_resumed = self.forecaster.n_resumed
        resumed = f" {n_resumed:,} windows came from the checkpoint." if n_resumed else ""
        return (
            f"{len(self.windows):,} windows of {length}, from {self.table.index[0]} to {self.table.index[-1]}. "
            f"{fitted}{refits}. Each forecast has {settings.n_paths:,} paths and {drift}.{side}{resumed}"
        )

"""Backtests of value at risk and expected shortfall, as users call them and see them."""

from __future__ import annotations

import datetime
import functools
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from ...engine import BackendName, Drift, Executor, FitKeywords, Seed
from ...model.model import Model
from ...report.figure_pool import FigurePool
from ...report.invocation import python_call
from ...report.page import LazyFigures
from ...report.report import write_report
from ...report.verdict import Verdict
from ...support.files import PathLike
from ...support.folders import check_run_folder
from ..files import BACKTEST
from ..portfolio.workflow import Portfolio
from ..settings import LEVELS, BacktestSettings, RiskSettings
from . import page
from .page import BacktestRecord
from .run import run_backtest

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Backtest:
    """Risk forecasts beside the realised losses. It comes from `backtest`.

    Its tables are those that `save` writes, and the manual describes their columns.

    Examples
    --------
    >>> list(backtest.windows)[:3]
    ['loss', 'var_0.95', 'es_0.95']
    """

    def __init__(self, record: BacktestRecord, threads: int | None) -> None:
        self._record, self._threads = record, threads

    @property
    def windows(self) -> pd.DataFrame:
        """By the time of each window's first return: its loss, var_ and es_ for each level, and more."""
        return self._record.windows

    @functools.cached_property
    def scores(self) -> pd.DataFrame:
        """By level and time of day, 'all' included: breach rates, tests and quantile loss."""
        return self._record.scores.score_table()

    @functools.cached_property
    def rivals(self) -> pd.DataFrame:
        """By rival, level and time of day: its breach rate, and the model's quantile loss over its own."""
        return self._record.scores.rival_table()

    @property
    def verdict(self) -> Verdict:
        """Its `grade` ('passes', 'fails' or 'inconclusive'), `headline`, `details`, and the tests that `rejected`."""
        return self._record.scores.verdict

    @property
    def model(self) -> Model:
        """The model that forecast the last window, as it was fitted."""
        return self._record.model

    @property
    def seed(self) -> int:
        """The seed of the paths."""
        return self._record.seed

    @property
    def backend(self) -> str:
        """The back end that was used."""
        return self._record.backend

    @property
    def warnings(self) -> list[str]:
        """The warnings that were given while reading, fitting and forecasting."""
        return [notice.text for notice in self._record.provenance.notices]

    @functools.cached_property
    def figures(self) -> Mapping[str, Figure]:
        """The report's figures by name."""
        return LazyFigures(page.panels(self._record))

    def summary(self) -> str:
        """What was tested, and the verdict.

        Returns
        -------
        str
            Text for a terminal.

        Examples
        --------
        >>> backtest.verdict.headline in backtest.summary()
        True
        """
        alerts = [f"Warning: {notice.text}" for notice in self._record.provenance.notices if notice.changes_result]
        return "\n".join([*alerts, self._record.design, str(self.verdict)])

    def save(self, folder: PathLike) -> None:
        """Write report.html and the other files of `wismc backtest`.

        Parameters
        ----------
        folder : path
            The folder to write. An earlier run of the same kind is replaced, all at once or not at all.

        Raises
        ------
        InputError
            If the output cannot be written, or would replace an input or another kind of run.

        Examples
        --------
        >>> backtest.save("backtest")
        """
        check_run_folder(folder, BACKTEST)
        with FigurePool.instead(self._threads) as pool:
            pool.begin(page.early_panels(self._record))
            write_report(page.backtest_report(self._record), folder, pool)

    def __repr__(self) -> str:
        return f"<Backtest: {self.verdict.grade}, {len(self.windows):,} windows, seed={self.seed}>"

    def _repr_html_(self) -> str:
        return page.for_notebook(self._record)


def backtest(
    returns: Any,
    horizon: int | str | datetime.timedelta | None = None,
    train: float | int | str | datetime.date | np.datetime64 | None = None,
    levels: float | Iterable[float] = LEVELS,
    n_paths: int = 10_000,
    *,
    seed: Seed = None,
    refit: int | None = None,
    drift: Drift = 0.0,
    rivals: bool = True,
    model: Model | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    device: int | None = None,
    client: Any = None,
    progress: bool | None = None,
    position: float | None = None,
    checkpoint: PathLike | None = None,
    **fitting: Unpack[FitKeywords],
) -> Backtest:
    """Fit a model to the first returns, and forecast each later window's loss from what was known before it.

    This is what `wismc backtest` does. Make intraday returns with `overnight=True`, as the command does.

    Parameters
    ----------
    returns : array_like or Portfolio
        Simple returns as fractions (0.01 is 1%), oldest first. A Series from `to_returns` also carries their times.
        For a portfolio, the losses are those of holding its positions through each window.
    horizon : int, str, timedelta or None
        The length of a window, as for `forecast`. By default it is the bars of 30 minutes, or one bar if that is
        longer. Windows that fit in a session start afresh at each open, and '1d' runs from close to close.
    train : float, int, str, date or None
        The share of the returns to fit, their number, or the time at which the test begins. It is rounded up to whole
        days. The default is 0.7 or, with `model`, the end of that model's data.
    levels : float or iterable of float
        The confidence levels of value at risk and expected shortfall, such as 0.99.
    n_paths : int
        The number of paths for each window.
    seed : int, numpy.random.Generator or None
        From 0 to 2**64 - 1. If it is None or a Generator, a seed is drawn and recorded in the result.
    refit : int or None
        Fit again, to all that is known by then, every so many trading days.
    drift : float or 'fitted'
        The expected return over a window. 'fitted' keeps the model's own.
    rivals : bool
        Whether also to score HAR, historical simulation and, if `arch` is installed, GARCH(1,1) and mcsGARCH.
    model : Model or None
        A model to test on the returns after its own data, in place of fitting one.
    backend : {'auto', 'cuda', 'numba', 'numpy'}
        Where to simulate. 'auto' takes the fastest that works. All give the same results.
    threads : int or None
        The number of CPU threads. By default Numba uses all cores, and NumPy one.
    device : int or None
        The number of the GPU to use. It implies the cuda back end.
    client : distributed.Client or None
        A Dask client over whose workers to spread the paths. Each worker chooses its own back end.
    progress : bool or None
        Whether to show a progress bar. By default one is shown in a terminal.
    position : float or None
        The value of the position in money, negative if it is short. The losses and forecasts are then that position's.
    checkpoint : path or None
        A folder that keeps finished windows. Running again resumes them.
    **fitting
        Keywords of `fit`. By default the model is that of `forecast`.

    Returns
    -------
    Backtest
        Each window's forecast and loss, the tests, and a verdict.

    Raises
    ------
    InputError
        If an argument or the data cannot be used. The message names the cause and the cure.
    BackendError
        If the back end that was named cannot run here.

    Examples
    --------
    >>> len(wm.backtest(returns, 30, n_paths=2000, seed=1, rivals=False, lam=0.95).windows)
    13
    """
    executor = Executor.checked(backend, threads, device, progress=progress, client=client, checkpoint=checkpoint)
    seed = executor.settled_seed(seed)
    risk = RiskSettings.checked(
        n_paths=n_paths, levels=levels, drift=drift, position=position, seed=seed, fitting=dict(fitting)
    )
    settings = BacktestSettings.of(risk, horizon=horizon, train=train, refit=refit, rivals=rivals)
    first = "portfolio" if isinstance(returns, Portfolio) else "returns"
    invocation = python_call(f"backtest({first}", settings.keywords(), given_model=model is not None)
    return Backtest(run_backtest(returns, settings, executor, invocation, FigurePool(), model), executor.threads)

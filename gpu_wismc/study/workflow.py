"""The paper's study of one instrument, as users call it and see it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Unpack

import pandas as pd

from ..engine import BackendName, Executor, FitKeywords, Seed
from ..errors import InputError
from ..fitting.candidates import checked_returns
from ..fitting.fit import check_fitting
from ..fitting.resuming import fit_or_resume
from ..model.model import Model, estimate_of, notes_of
from ..model.updating import check_freq
from ..notices import collected, warn
from ..report.figure_pool import FigurePool
from ..report.invocation import Invocation, python_call
from ..report.page import LazyFigures
from ..report.panels import Panel
from ..report.provenance import Provenance
from ..report.report import write_report
from ..report.verdict import Verdict
from ..results.result import Result
from ..stats.base import Statistic
from ..stats.paths import Paths
from ..support.files import MemoryFile, PathLike
from ..support.folders import check_run_folder
from ..support.series_info import SeriesInfo
from . import comparison_page, page
from .files import STUDY
from .findings import StudySettings
from .page import StudyRecord
from .simulations import checked_stats, main_job, run_simulations
from .verdict import verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Study:
    """A model and its three baselines, judged against one series. It comes from `study`.

    Its tables are those that `save` writes, and the manual describes their columns.

    Examples
    --------
    >>> study.verdict.grade in ("consistent", "close", "rough", "poor", "inconclusive")
    True
    """

    def __init__(self, record: StudyRecord, threads: int | None) -> None:
        self._record, self._findings, self._threads = record, record.findings, threads

    @property
    def name(self) -> str:
        """The instrument's name in the report."""
        return self._record.provenance.name

    @property
    def model(self) -> Model:
        """The model that was judged."""
        return self._findings.model

    @property
    def result(self) -> Result:
        """The model's ensemble, with its seed and back end."""
        return self._findings.result

    @property
    def verdict(self) -> Verdict:
        """The conclusion in words: its `grade`, `headline` and `details`, and the curves that a test `rejected`."""
        return self._record.verdict

    @property
    def warnings(self) -> list[str]:
        """The warnings that were given while reading, fitting and simulating."""
        return [notice.text for notice in self._record.provenance.notices]

    @property
    def scores(self) -> pd.DataFrame:
        """By curve: the error of the model, of each baseline and against raw data, and the test's p-value."""
        return self._findings.scores

    @property
    def acf(self) -> pd.DataFrame:
        """By lag: the ACF of squared returns of the data, of the model with its bands, and of the baselines."""
        return self._findings.acf.table

    @property
    def acf_within_sessions(self) -> pd.DataFrame | None:
        """The same without overnight returns, on which a model with a clock is judged. None if there are none."""
        found = self._findings.acf_within_sessions
        return None if found is None else found.table

    @property
    def acf_returns(self) -> pd.DataFrame:
        """By lag: the ACF of the returns themselves, with the columns of `acf`."""
        return self._findings.acf_returns.table

    @property
    def fpt(self) -> pd.DataFrame:
        """By horizon: first passages, with the columns of `acf`. The column rho tells thresholds apart."""
        return page.by_threshold(self._findings.fpt)

    @property
    def fpt_density(self) -> pd.DataFrame | None:
        """First passages as a probability per step. None if the ensemble kept only a summary."""
        return page.by_threshold(self._findings.fpt_density) if self._findings.fpt_density else None

    @property
    def stats(self) -> dict[str, pd.DataFrame]:
        """By name, a table of each statistic of your own, with the columns of `acf`."""
        return {name: match.table for name, match in self._findings.stats.items()}

    @property
    def nested(self) -> pd.DataFrame:
        """For the model and its three restrictions: the cross-validated log-likelihood, and each restriction's test."""
        return self._findings.nested

    @property
    def daily_facts(self) -> pd.DataFrame | None:
        """By fact and x: the daily stylised facts of the data, beside the model's band. None without a clock."""
        return self._findings.daily_facts

    @property
    def calibration(self) -> pd.DataFrame | None:
        """The ACF's error against lam."""
        return self._findings.calibration

    @property
    def memory(self) -> pd.DataFrame | None:
        """The ACF's error against memory. None without the sweeps."""
        return self._findings.memory_sweep

    @functools.cached_property
    def figures(self) -> Mapping[str, Figure]:
        """The report's figures by name, each drawn when it is first asked for."""
        return LazyFigures(page.all_panels(self._findings))

    def summary(self) -> str:
        """The verdict, below any warning that changes the result.

        Returns
        -------
        str
            Text for a terminal.

        Examples
        --------
        >>> study.verdict.headline in study.summary()
        True
        """
        alerts = [f"Warning: {notice.text}" for notice in self._record.provenance.notices if notice.changes_result]
        return "\n".join([*alerts, str(self.verdict)])

    def save(self, folder: PathLike) -> None:
        """Write report.html and the other files of `wismc run`.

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
        >>> study.save("study")
        """
        check_run_folder(folder, STUDY)
        with FigurePool.instead(self._threads) as pool:
            write_report(page.study_report(self._record), folder, pool)

    def to_latex(self) -> str:
        """The paper's claims, checked on this instrument, as a LaTeX table.

        Returns
        -------
        str
            A tabular that needs no package, as in the file claims.tex.

        Examples
        --------
        >>> "tabular" in study.to_latex()
        True
        """
        return comparison_page.as_latex([comparison_page.ComparedStudy.of(self.name, self._record)])

    def __repr__(self) -> str:
        return f"<Study of {self.name}: {self.verdict.grade}, {self.result.n_paths:,} paths, seed={self.result.seed}>"

    def _repr_html_(self) -> str:
        return page.for_notebook(self._record)


def study(
    returns: Any,
    n_paths: int = 1000,
    *,
    model: Model | None = None,
    n_steps: int | None = None,
    rho: float | Iterable[float] = 1.005,
    max_lag: int | None = None,
    level: float = 0.95,
    sweep: bool = True,
    resample: bool | int = False,
    stats: Mapping[str, Statistic | Callable[[Paths], Any]] | None = None,
    name: str | None = None,
    seed: Seed = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    device: int | None = None,
    client: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    **fitting: Unpack[FitKeywords],
) -> Study:
    """Fit a model, simulate it, and compare its autocorrelation and first passage times with the data's.

    This is what `wismc run` does. The paper's model is compared with the discretised returns, and a model that draws
    returns with the raw ones.

    Parameters
    ----------
    returns : array_like
        Simple returns as fractions (0.01 is 1%), oldest first. A Series from `to_returns` also carries their times.
    n_paths : int
        The number of simulated paths.
    model : Model or None
        A model to judge, in place of fitting one. It may come from other data.
    n_steps : int or None
        The length of a path. By default it is that of the data, which the tests need.
    rho : float or iterable of float
        The price ratio of a first passage, such as 1.005 for a gain of 0.5%, or several.
    max_lag : int or None
        The longest lag of the autocorrelation, in steps. By default it is 100.
    level : float
        The confidence level of the bands and the tests.
    sweep : bool
        Whether also to measure the error for other values of lam and of the memory.
    resample : bool or int
        Include estimation error, by refitting the kernel to resampled days for each so many paths (16 if True).
    stats : mapping or None
        Further statistics by name, as for `ensemble`. Each gets a band, a test and a figure.
    name : str or None
        The name in the report's title. By default it is that of the file.
    seed : int, numpy.random.Generator or None
        From 0 to 2**64 - 1. If it is None or a Generator, a seed is drawn and recorded in the result.
    backend : {'auto', 'cuda', 'numba', 'numpy'}
        Where to simulate. 'auto' takes the fastest that works. All give the same results.
    threads : int or None
        The number of CPU threads. By default Numba uses all cores, and NumPy one.
    device : int or None
        The number of the GPU to use. It implies the cuda back end.
    client : distributed.Client or None
        A Dask client over whose workers to spread the paths. Each worker chooses its own back end.
    checkpoint : path or None
        A folder that keeps finished paths. Running again resumes or extends them.
    progress : bool or None
        Whether to show a progress bar. By default one is shown in a terminal.
    **fitting
        Keywords of `fit`, such as lam=0.97.

    Returns
    -------
    Study
        Tables, figures and a verdict.

    Raises
    ------
    InputError
        If an argument or the data cannot be used. The message names the cause and the cure.
    BackendError
        If the back end that was named cannot run here.

    Examples
    --------
    >>> list(wm.study(returns, n_paths=40, lam=0.95, sweep=False, seed=1).scores.index)
    ['ACF of squared returns', 'first passage to 1.005', 'ACF of returns']
    """
    executor = Executor.checked(backend, threads, device, progress=progress, client=client, checkpoint=checkpoint)
    settings = StudySettings.checked(
        seed=executor.settled_seed(seed),
        n_paths=n_paths,
        n_steps=n_steps,
        rho=rho,
        max_lag=max_lag,
        level=level,
        sweep=sweep,
        resample=resample,
        fitting=check_fitting(fitting),
    )
    own = checked_stats(stats, settings)
    opening = "study(returns, stats=stats" if own else "study(returns"
    invocation = python_call(opening, settings.keywords(), given_model=model is not None)
    return Study(
        run_study(returns, settings, executor, invocation, model=model, stats=own, name=name), executor.threads
    )


def run_study(
    returns: Any,
    settings: StudySettings,
    executor: Executor,
    invocation: Invocation,
    *,
    model: Model | None = None,
    stats: Mapping[str, Statistic] | None = None,
    name: str | None = None,
    demo: MemoryFile | None = None,
    say: Callable[[str], None] = lambda text: None,
    start_drawing: Callable[[list[Panel]], None] = lambda panels: None,
    check_model: Callable[[Model], None] = lambda model: None,
) -> StudyRecord:
    """Fit the model, unless one is given, and judge it."""
    with collected(SeriesInfo.of(returns).notices) as notices:
        if model is None:
            say("Fitting" + (" and calibrating" if settings.fitting.get("lam", "auto") == "auto" else ""))
            keywords = settings.fitting | {"needs_index": True}
            fitted = fit_or_resume(returns, keywords, executor, functools.partial(main_job, returns, settings))
            check_model(fitted)
        elif settings.fitting:
            raise InputError(
                f"A model that is given is not refitted; leave out model or {', '.join(settings.fitting)}."
            )
        else:
            checked_returns(returns, estimate_of(model).usual_size)
            check_freq(notes_of(model), returns)
            _check_nights(model, returns)
        findings = run_simulations(
            returns, model or fitted, model is None, settings, stats or {}, executor, say, start_drawing
        )
    return StudyRecord(findings, verdict(findings), Provenance.of(returns, invocation, notices, name=name, demo=demo))


def _check_nights(model: Model, returns: Any) -> None:
    fitted, grid = notes_of(model).grid, SeriesInfo.of(returns).grid
    if fitted and grid and grid.sessions > 1 and fitted.overnight != bool(grid.nights):
        own, other = ("has", "lack") if fitted.overnight else ("has no", "include")
        warn(
            "nights-differ",
            f"The model {own} overnight returns and these data {other} them, so their variances and first passages "
            f"are not comparable; make the returns with overnight={fitted.overnight}.",
        )


def record_of(study: Study) -> StudyRecord:
    return study._record

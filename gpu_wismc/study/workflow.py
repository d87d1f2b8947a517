"""The paper's study of one instrument, as users call it and see it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import pandas as pd

from ..engine.choice import EngineOptions
from ..engine.ensemble import settled_seed
from ..engine.keywords import BackendName, FitKeywords
from ..errors import InputError, Notice, recording
from ..fitting.candidates import checked_returns
from ..fitting.fit import check_fitting, fit_for_workflow
from ..model.model import Model, estimate_of, notes_of
from ..model.updating import check_freq
from ..report.figure_pool import FigurePool
from ..report.invocation import Invocation, python_call
from ..report.panels import LazyFigures, Panel
from ..report.provenance import Provenance
from ..report.verdict import Verdict
from ..results.result import Result
from ..support.files import MemoryFile, PathLike
from ..support.folders import STUDY, check_run_folder
from ..support.origin import Origin
from . import comparison_page, page
from .findings import StudySettings
from .page import StudyRecord
from .simulations import run_simulations
from .verdict import verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..engine.job import Seed


class Study:
    """A model and its two baselines against one series. Made by `study`.

    The tables are those of the files that `save` writes.
    """

    def __init__(self, record: StudyRecord, threads: int | None) -> None:
        self._record, self._findings, self._threads = record, record.findings, threads

    @property
    def name(self) -> str:
        return self._record.provenance.name

    @property
    def model(self) -> Model:
        return self._findings.model

    @property
    def result(self) -> Result:
        """The model's ensemble, with its seed and back end."""
        return self._findings.result

    @property
    def verdict(self) -> Verdict:
        """Its `grade`, `headline`, `details`, and the curves that are `rejected`."""
        return self._record.verdict

    @property
    def warnings(self) -> list[str]:
        """Those of reading, gridding, fitting and simulating."""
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
    def acf_returns(self) -> pd.DataFrame:
        """The same for the returns themselves."""
        return self._findings.acf_returns.table

    @property
    def fpt(self) -> pd.DataFrame:
        """By horizon: the same for first passages. The column rho tells thresholds apart."""
        return page.by_threshold(self._findings.fpt)

    @property
    def fpt_density(self) -> pd.DataFrame | None:
        """None where the ensemble was too large to keep its curves."""
        return page.by_threshold(self._findings.fpt_density) if self._findings.fpt_density else None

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
        """The verdict as text, below any warning that changes the result."""
        alerts = [f"Warning: {notice.text}" for notice in self._record.provenance.notices if notice.changes_result]
        return "\n".join([*alerts, str(self.verdict)])

    def save(self, folder: PathLike) -> None:
        """Write report.html and the other files of `wismc run`. They appear together, or not at all."""
        check_run_folder(folder, STUDY)
        with FigurePool.instead(self._threads) as pool:
            page.write_study(self._record, Path(folder), pool, started={})

    def to_latex(self) -> str:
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
    """Fit a model, simulate it, and compare its ACF and first passage times with the data's, as `wismc run` does.

    The paper's model is compared with the discretised returns, and one that draws returns with the raw ones.

    Args:
        model: a model to judge, in place of fitting one. It may come from other data.
        n_steps: by default as many as the data, which the tests need.
        rho: a price ratio for first passages, or several.
        max_lag: of the ACF; by default 100.
        level: of the bands and the tests.
        sweep: also find the error against lam and against memory.
        name: for the report's title. By default, that of the file.
        **fitting: keywords of `fit`, such as lam=0.97. The rest are those of `ensemble`.

    >>> study(returns, seed=1).save("out")  # doctest: +SKIP
    """
    options = EngineOptions.checked(backend, threads, device, progress=progress, client=client, checkpoint=checkpoint)
    settings = StudySettings.checked(
        seed=settled_seed(seed, options),
        n_paths=n_paths,
        n_steps=n_steps,
        rho=rho,
        max_lag=max_lag,
        level=level,
        sweep=sweep,
        resample=resample,
        fitting=check_fitting(fitting),
    )
    invocation = python_call("study(returns", settings.keywords(), given_model=model is not None)
    return Study(run_study(returns, settings, options, invocation, model=model, name=name), options.threads)


def run_study(
    returns: Any,
    settings: StudySettings,
    options: EngineOptions,
    invocation: Invocation,
    *,
    model: Model | None = None,
    name: str | None = None,
    demo: MemoryFile | None = None,
    say: Callable[[str], None] = lambda text: None,
    start_drawing: Callable[[list[Panel]], None] = lambda panels: None,
) -> StudyRecord:
    """Fit the model, unless one is given, and judge it."""
    notices: list[Notice] = Origin.of(returns).notices
    with recording(notices):
        if model is None:
            say("Fitting" + (" and calibrating" if settings.fitting.get("lam", "auto") == "auto" else ""))
            fitted = fit_for_workflow(returns, settings.fitting, options)
        elif settings.fitting:
            raise InputError(
                f"A model that is given is not refitted; leave out model or {', '.join(settings.fitting)}."
            )
        else:
            estimate_of(model)
            checked_returns(returns)
            check_freq(notes_of(model), returns)
        findings = run_simulations(returns, model or fitted, model is None, settings, options, say, start_drawing)
    return StudyRecord(findings, verdict(findings), Provenance.of(returns, invocation, notices, name=name, demo=demo))


def record_of(study: Study) -> StudyRecord:
    return study._record

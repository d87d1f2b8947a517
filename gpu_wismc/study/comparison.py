"""The study of several instruments, side by side."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import pandas as pd

from ..engine import Executor, StudyKeywords
from ..errors import InputError, WismcError
from ..fitting.fit import check_fitting
from ..notices import about, warn
from ..report.figure_pool import FigurePool
from ..report.invocation import Invocation, python_call
from ..report.page import LazyFigures
from ..report.report import write_report
from ..stats.base import Statistic
from ..support.files import PathLike
from ..support.folders import check_run_folder, folder_names
from . import comparison_page
from .comparison_page import ComparedStudy, ComparisonRecord
from .files import COMPARISON
from .findings import StudySettings
from .simulations import checked_stats
from .workflow import Study, record_of, run_study, study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_INSTRUMENTS = 48
"""More would not fit on a page, and are likely a mistake."""


class Comparison(Mapping[str, Study]):
    """The `Study` of each of several instruments, by name. It comes from `compare`.

    Examples
    --------
    >>> comparison["demo"] is study
    True
    """

    def __init__(
        self, studies: dict[str, Study], failures: dict[str, str], invocation: Invocation, threads: int | None
    ) -> None:
        self._studies, self._threads = studies, threads
        members = [ComparedStudy.of(name, record_of(each)) for name, each in studies.items()]
        self._record = ComparisonRecord(members, failures, invocation)

    def __getitem__(self, name: str) -> Study:
        return self._studies[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._studies)

    def __len__(self) -> int:
        return len(self._studies)

    @property
    def failures(self) -> dict[str, str]:
        """Why each instrument that is missing could not be studied."""
        return dict(self._record.failures)

    @property
    def claims(self) -> pd.DataFrame:
        """A row for each instrument and each of the paper's claims: measure, value, reference and holds."""
        return comparison_page.claims_table(self._record)

    @property
    def scores(self) -> pd.DataFrame:
        """Each study's `scores`, by instrument and curve."""
        return pd.concat({name: each.scores for name, each in self.items()}, names=["instrument"])

    @functools.cached_property
    def figures(self) -> Mapping[str, Figure]:
        """The paper's figures by name, each with a panel for each instrument."""
        return LazyFigures(comparison_page.panel_grids(self._record))

    def summary(self) -> str:
        """Each instrument's verdict, and the table of the paper's claims.

        Returns
        -------
        str
            Text for a terminal.

        Examples
        --------
        >>> "holds" in comparison.summary() or "not judged" in comparison.summary()
        True
        """
        return comparison_page.as_text(self._record)

    def save(self, folder: PathLike) -> None:
        """Write report.html, claims.csv and claims.tex, and each study under studies/.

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
        >>> comparison.save("comparison")
        """
        check_run_folder(folder, COMPARISON)
        with FigurePool.instead(self._threads) as pool:
            write_report(comparison_page.comparison_report(self._record), folder, pool)

    def to_latex(self) -> str:
        """The paper's claims as LaTeX tables, each of up to four instruments.

        Returns
        -------
        str
            A tabular that needs no package, as in the file claims.tex.

        Examples
        --------
        >>> "demo" in comparison.to_latex()
        True
        """
        return comparison_page.as_latex(self._record.members)

    def __repr__(self) -> str:
        missing = f"; {len(self.failures)} failed" if self.failures else ""
        return f"<Comparison of {', '.join(self)}{missing}>"

    def _repr_html_(self) -> str:
        return comparison_page.for_notebook(self._record)


def compare(
    instruments: Mapping[str, Any] | Sequence[Study] | pd.DataFrame,
    n_paths: int = 1000,
    **keywords: Unpack[StudyKeywords],
) -> Comparison:
    """Study several instruments with the same keywords and seed, and set the results side by side.

    An instrument that cannot be studied is left out with a warning, and listed in `failures`.

    Parameters
    ----------
    instruments : mapping, list of Study, or pandas.DataFrame
        Returns or finished studies by name, or a list of finished studies. A DataFrame gives a series for each column,
        without its missing values. Finished studies are not run again.
    n_paths : int
        The number of simulated paths.
    **keywords
        Keywords of `study`, other than model and name.

    Returns
    -------
    Comparison
        The studies by name.

    Raises
    ------
    InputError
        If an argument cannot be used, or no instrument can be studied.

    Examples
    --------
    >>> list(wm.compare({"first": study, "second": returns[:2000]}, 40, lam=0.95, sweep=False))
    ['first', 'second']
    """
    if isinstance(instruments, pd.DataFrame):
        named = [(str(name), column.dropna()) for name, column in instruments.items()]
    elif isinstance(instruments, Mapping):
        named = [(str(name), series) for name, series in instruments.items()]
    elif isinstance(instruments, list | tuple) and all(isinstance(each, Study) for each in instruments):
        named = [(each.name, each) for each in instruments]
    else:
        raise InputError("compare takes named series of returns; pass a dict such as {'GS': gs, 'JNJ': jnj}.")
    if len(dict(named)) < len(named):
        raise InputError("Two instruments have the same name; give each its own.")
    if {"model", "name", "returns"} & set(keywords):
        raise InputError("compare fits and names each instrument itself; leave out model and name, or call study.")
    call = inspect.signature(study).bind(None, n_paths, **keywords)
    call.apply_defaults()
    given = call.arguments
    executor = Executor.checked(**{name: given[name] for name in inspect.signature(Executor.checked).parameters})
    asked = {name: given[name] for name in ("n_paths", "n_steps", "rho", "max_lag", "level", "sweep", "resample")}
    settings = StudySettings.checked(
        seed=executor.settled_seed(given["seed"], subfolders="*"), fitting=check_fitting(given["fitting"]), **asked
    )
    readers = {name: functools.partial(lambda series: series, series) for name, series in named}
    stats = checked_stats(given["stats"], settings)
    invocation = python_call(
        "compare(instruments, stats=stats" if stats else "compare(instruments", settings.keywords()
    )
    return compare_each(readers, settings, executor, invocation, stats=stats)


def comparison_record(comparison: Comparison) -> ComparisonRecord:
    return comparison._record


def compare_each(
    readers: Mapping[str, Callable[[], Any]],
    settings: StudySettings,
    executor: Executor,
    invocation: Invocation,
    say: Callable[[str], None] = lambda text: None,
    stats: Mapping[str, Statistic] | None = None,
) -> Comparison:
    """Each reader gives one instrument's returns, or its finished study. A reader that fails costs only its own."""
    if not 1 <= len(readers) <= MAX_INSTRUMENTS:
        raise InputError(f"There are {len(readers):,} instruments; compare 1 to {MAX_INSTRUMENTS} at a time.")
    studies, errors = {}, {}
    for (name, read), folder in zip(readers.items(), folder_names(readers), strict=True):
        say(f"Studying {name}")
        own = executor.saving_in(executor.subfolder(folder))
        try:
            with about(name):
                given = read()
                if not isinstance(given, Study):
                    given = Study(run_study(given, settings, own, invocation, stats=stats, name=name), executor.threads)
                studies[name] = given
        except WismcError as error:
            errors[name] = error
        except MemoryError:
            errors[name] = InputError("Out of memory; use fewer paths or steps, or a coarser freq.")
        if name in errors:
            warn("instrument-left-out", f"{name} is left out. {errors[name]}")
    if not studies:
        name, first = next(iter(errors.items()))
        raise type(first)(f"No instrument could be studied. {name}: {first}")
    return Comparison(studies, {name: str(error) for name, error in errors.items()}, invocation, executor.threads)

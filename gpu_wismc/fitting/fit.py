"""Fit a model to returns."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from msgspec.structs import replace

from ..engine import Auto, BackendName, Criterion, EmissionName, Executor, Seed, check_seed
from ..errors import InputError
from ..gridding.screening import trusted
from ..model.history import first_history
from ..model.model import Model, estimate_of, notes_of
from ..model.notes import Columns, GridChoice, ModelNotes
from ..model.recent_volatility import volatility_after
from ..model.storage import VERSION
from ..model.timetable import EVERY_DAY, Timetable, with_calendar
from ..model.trend import expected_returns, trend_of, warn_of_trends
from ..model.updating import ScaledReturns, ending_with
from ..notices import warn
from ..stats.acf import ACF
from ..stats.base import label_of
from ..stats.fpt import FPT
from ..support import checks, limits
from ..support.series_info import SeriesInfo
from ..support.threads import mapped
from . import calibration, holdout, search
from .candidates import Candidate, FitOptions, Fitter, Size
from .measures import is_noise, standard_acf, standard_fpt
from .search import FEWEST_STEPS_FOR_INDEX, SIZE_FOR_LONG_BARS, SIZES_WITH_CLOCK, lam_with_clock

if TYPE_CHECKING:
    import pandas as pd

PAPER_SIZE = Size(5, 5)


def fit(
    returns: Any,
    lam: float | Auto = "auto",
    n_states: int | Auto = "auto",
    n_index_bins: int | Auto = "auto",
    *,
    memory: int | None = None,
    emission: EmissionName | None = None,
    state_edges: Any = None,
    index_edges: Any = "kmeans",
    tick: float | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    progress: bool | None = None,
    device: int | None = None,
    clock: bool = False,
    criterion: Criterion | None = None,
    calendar: str | None = None,
    long_memory: bool | None = None,
) -> Model:
    """Fit a weighted-indexed semi-Markov chain (WISMC) to returns.

    The engine's keywords concern only the simulations made while fitting, and do not change the model.

    Parameters
    ----------
    returns : array_like
        Simple returns as fractions (0.01 is 1%), oldest first. A Series from `to_returns` also carries their times.
    lam : float or 'auto'
        The index's decay per step, 0 < lam <= 1. 'auto' chooses it by the criterion.
    n_states : int or 'auto'
        The number of return states. 'auto' is the paper's 5, except for drawn returns, where it is chosen.
    n_index_bins : int or 'auto'
        The number of index bins. 'auto' is as for `n_states`.
    memory : int or None
        Let the index cover only the last so many sojourns. By default it covers the whole past.
    emission : {'state', 'empirical'} or None
        'state' gives each step its state's value, as in the paper. 'empirical' draws the step's return from the real
        returns of its state and index bin. The default is 'empirical' with a clock, and otherwise 'state'.
    state_edges : str, array_like or None
        The rule for the boundaries between states, or the boundaries themselves as returns. The rules are 'kmeans' (the
        default), 'tails' (the default for drawn returns), 'quantile', 'sigma' and 'tick'.
    index_edges : str or array_like
        The rule for the boundaries between index bins ('kmeans', 'quantile' or 'sigma'), or the boundaries themselves
        as squared returns.
    tick : float or None
        For the 'tick' rule, one price tick as a return. By default it is the typical smallest move.
    backend : {'auto', 'cuda', 'numba', 'numpy'}
        Where to simulate. 'auto' takes the fastest that works. All give the same results.
    threads : int or None
        The number of CPU threads. By default Numba uses all cores, and NumPy one.
    progress : bool or None
        Whether to show a progress bar. By default one is shown in a terminal.
    device : int or None
        The number of the GPU to use. It implies the cuda back end.
    clock : bool
        Whether to model intraday seasonality and, if the returns include them, overnight returns. It needs a Series
        with times, and implies drawn returns.
    criterion : {'acf', 'likelihood'} or None
        How 'auto' chooses. 'acf', the default, matches the simulated autocorrelation of squared returns. 'likelihood'
        scores days that were held out. With a clock and no criterion, 'auto' takes fixed values that suit risk.
    calendar : str or None
        An exchange's code, such as 'XNYS', whose holidays and half days the simulated sessions follow. It needs the
        package exchange_calendars.
    long_memory : bool or None
        Whether to scale each step by a volatility factor, which remembers the last weeks and reacts within the day. It
        is on by default with the clock. Daily and longer bars, and returns without times, can have it without one.

    Returns
    -------
    Model
        The fitted model.

    Raises
    ------
    InputError
        If an argument or the data cannot be used. The message names the cause and the cure.
    BackendError
        If the back end that was named cannot run here.

    Examples
    --------
    >>> wm.fit(returns, lam=0.97, n_states=5, n_index_bins=3).transition_probs.shape
    (5, 3, 5)
    """
    request = FitRequest(**check_fitting({name: value for name, value in locals().items() if name in FIT_KEYWORDS}))
    return with_trend_checked(
        fit_request(returns, request, Executor.checked(backend, threads, device, progress=progress))
    )


def with_trend_checked(model: Model) -> Model:
    """A model that draws its returns is mostly for forecasts, which set their own drift. Its paths warn instead."""
    if not estimate_of(model).emission:
        warn_of_trends({"": notes_of(model).trend}, estimate_of(model).timetable)
    return model


@dataclasses.dataclass(frozen=True)
class FitRequest:
    """The keywords of `fit` that shape the model, as they were given."""

    lam: Any = "auto"
    n_states: Any = "auto"
    n_index_bins: Any = "auto"
    memory: Any = None
    emission: Any = None
    state_edges: Any = None
    index_edges: Any = "kmeans"
    tick: Any = None
    clock: Any = False
    criterion: Any = None
    calendar: Any = None
    long_memory: Any = None
    needs_index: bool = False
    """No keyword: a study is of the index, so it has one even where a model for risk would not."""


FIT_KEYWORDS = [field.name for field in dataclasses.fields(FitRequest) if field.name != "needs_index"]


def fit_request(returns: Any, request: FitRequest, executor: Executor, newest_format: int = VERSION) -> Model:
    """The model has only the parts that `newest_format` holds."""
    lam, memory, index_edges, calendar = request.lam, request.memory, request.index_edges, request.calendar
    fit_options = FitOptions.checked(
        request.emission, request.state_edges, index_edges, request.tick, request.clock, request.long_memory
    )
    fitter = Fitter(returns, dataclasses.replace(fit_options, newest_format=newest_format))
    by_likelihood = _is_by_likelihood(request.criterion, fitter.fit_options)
    grid = grid_choice(returns)
    fitter.timetable = _settled_timetable(
        fitter, calendar or (grid.calendar if grid else None), is_asked=bool(calendar)
    )
    has_defaults = fitter.fit_options.clock and request.criterion is None
    usual = _sizes_for_risk(fitter, request) if has_defaults else search.SIZES
    sizes = _sizes(fitter, request.n_states, request.n_index_bins, usual)
    lams: tuple[float, ...] = calibration.LAMS if isinstance(lam, str) and lam == "auto" else (checks.lam(lam),)
    if len(lams) > 1 and all(size.n_index_bins == 1 for size in sizes):
        lams = (search.FALLBACK_LAM,)  # with one bin the index plays no part
    is_open = len(sizes) > 1 or len(lams) > 1
    if has_defaults:  # the one candidate is still scored, for `Model.calibration`
        sizes, lams = sizes[-1:], lams if len(lams) == 1 else (lam_with_clock(fitter.timetable or EVERY_DAY),)
    candidates = [Candidate(*size, value, checks.memory(memory)) for size in sizes for value in lams]
    chosen, table = (
        search.choose_model(fitter, candidates, by_likelihood, executor) if is_open else (candidates[0], None)
    )

    sample, fitted = fitter.sample(chosen.n_states), calibration.fitted(fitter, chosen, executor)
    if fitted.kernel.counts.shape != chosen.size and not fitter.fit_options.drawn:
        warn(
            "few-distinct-values",
            f"The data have too few distinct values for {chosen.n_states} states x {chosen.n_index_bins} index bins; "
            "the model has {} x {}. Ask for that many, or use a coarser freq.".format(*fitted.kernel.counts.shape),
        )
    observed = _observed(sample.discretized, fitter.values, executor.threads)
    target = np.array(observed["acf"]["observed_raw" if fitter.fit_options.drawn else "observed"])
    if table and len(lams) > 1 and (holdout.is_flat(table) if by_likelihood else is_noise(target, fitter.values.size)):
        evidence = "likelihood hardly depends on lam" if by_likelihood else "ACF of squares is hardly more than noise"
        warn(
            "lam-is-chance",
            f"In these {fitter.values.size:,} returns the {evidence}, so the choice of lam is largely chance; "
            "use more data, or give lam.",
        )
    scaling = sample.scaling
    seen = (
        ScaledReturns(sample.returns, scaling.scales, scaling.session_positions)
        if scaling
        else ScaledReturns(sample.returns)
    )
    notes = ModelNotes(
        n_returns=sample.returns.size,
        observed=observed,
        index_rule=index_edges if isinstance(index_edges, str) else fitted.index_edges.tolist(),
        calibration=table,
        grid=grid,
        trend=trend_of(fitter.values, expected_returns(fitted, seen)),
    )
    if not fitted.factor:
        notes = replace(notes, recent_volatility=volatility_after(fitted, notes, sample.returns, fitted.usual_size))
    history = first_history(fitter.values, fitter.stamps, fitter.timetable) if fitter.stamps else None
    return Model(fitted, ending_with(notes, returns), history)


def calibrate(
    returns: Any,
    lams: Iterable[float] = calibration.LAMS,
    memories: Iterable[int | None] = (None,),
    *,
    n_states: int = 5,
    n_index_bins: int = 5,
    emission: EmissionName | None = None,
    state_edges: Any = None,
    index_edges: Any = "kmeans",
    tick: float | None = None,
    n_paths: int | None = None,
    seed: Seed = calibration.SEED,
    backend: BackendName = "auto",
    threads: int | None = None,
    progress: bool | None = None,
    device: int | None = None,
    clock: bool = False,
    criterion: Criterion | None = None,
    long_memory: bool | None = None,
) -> pd.DataFrame:
    """Score a model for each pair of lam and memory, on common random numbers.

    The autocorrelation of squared returns is compared with that of the discretised data, or of the raw data for drawn
    returns.

    Parameters
    ----------
    returns : array_like
        Simple returns as fractions (0.01 is 1%), oldest first. A Series from `to_returns` also carries their times.
    lams : iterable of float
        The values of the index's decay per step to try.
    memories : iterable of int or None
        The memories to try, in sojourns. None is the whole past.
    n_states : int
        The number of return states.
    n_index_bins : int
        The number of index bins.
    emission : {'state', 'empirical'} or None
        'state' gives each step its state's value, as in the paper. 'empirical' draws the step's return from the real
        returns of its state and index bin. The default is 'empirical' with a clock, and otherwise 'state'.
    state_edges : str, array_like or None
        The rule for the boundaries between states, or the boundaries themselves as returns. The rules are 'kmeans' (the
        default), 'tails' (the default for drawn returns), 'quantile', 'sigma' and 'tick'.
    index_edges : str or array_like
        The rule for the boundaries between index bins ('kmeans', 'quantile' or 'sigma'), or the boundaries themselves
        as squared returns.
    tick : float or None
        For the 'tick' rule, one price tick as a return. By default it is the typical smallest move.
    n_paths : int or None
        The number of paths for each pair. By default it depends on the length of the data.
    seed : int, numpy.random.Generator or None
        From 0 to 2**64 - 1. If it is None or a Generator, a seed is drawn and recorded in the result.
    backend : {'auto', 'cuda', 'numba', 'numpy'}
        Where to simulate. 'auto' takes the fastest that works. All give the same results.
    threads : int or None
        The number of CPU threads. By default Numba uses all cores, and NumPy one.
    progress : bool or None
        Whether to show a progress bar. By default one is shown in a terminal.
    device : int or None
        The number of the GPU to use. It implies the cuda back end.
    clock : bool
        Whether to model intraday seasonality and, if the returns include them, overnight returns. It needs a Series
        with times, and implies drawn returns.
    criterion : {'acf', 'likelihood'} or None
        What to score. The default is 'likelihood' with a clock, and otherwise 'acf'.
    long_memory : bool or None
        Whether to scale each step by a volatility factor, which remembers the last weeks and reacts within the day. It
        is on by default with the clock. Daily and longer bars, and returns without times, can have it without one.

    Returns
    -------
    pandas.DataFrame
        A row for each pair, with lam, memory (inf for the whole past) and best, which marks the winner. By 'acf' it has
        mse, its Monte Carlo error mse_error, and the relative acf_error. By 'likelihood' it has log_likelihood, per
        held-out return and above that of independent returns, and log_likelihood_error, the standard error of its
        difference from the best.

    Raises
    ------
    InputError
        If an argument or the data cannot be used. The message names the cause and the cure.
    BackendError
        If the back end that was named cannot run here.

    Examples
    --------
    >>> wm.calibrate(returns, lams=[0.9, 0.95], n_paths=16)["lam"].tolist()
    [0.9, 0.95]
    """
    import pandas as pd

    executor = Executor.checked(backend, threads, device, progress=progress)
    fitter = Fitter(returns, FitOptions.checked(emission, state_edges, index_edges, tick, clock, long_memory))
    by_likelihood = _is_by_likelihood(criterion, fitter.fit_options)
    size = _sizes(fitter, n_states, n_index_bins, search.SIZES)[0]
    if not isinstance(lams, Iterable) or not isinstance(memories, Iterable):
        raise InputError("lams and memories must be lists, as in lams=[0.95, 0.97], memories=[10, None].")
    pairs = list(itertools.product(map(checks.lam, lams), map(checks.memory, memories)))
    if not pairs:
        raise InputError("There is nothing to compare; give at least one lam and one memory.")
    n_paths = None if n_paths is None else checks.whole("n_paths", n_paths, 2, 1_000_000)
    candidates = [Candidate(*size, *pair) for pair in pairs]
    return pd.DataFrame(
        search.score_every_model(fitter, candidates, by_likelihood, executor, check_seed(seed), n_paths)
    )


def _is_by_likelihood(criterion: Any, fit_options: FitOptions) -> bool:
    return (
        fit_options.clock
        if criterion is None
        else checks.choice("criterion", criterion, ("acf", "likelihood")) != "acf"
    )


def _settled_timetable(fitter: Fitter, calendar: str | None, is_asked: bool) -> Timetable | None:
    table = fitter.timetable
    if table is None and is_asked:
        raise InputError("A calendar needs regular returns with times, from a second to a day apart; leave it out.")
    if table and table.has_nights and not fitter.fit_options.clock and fitter.has_stated_nights:
        warn(
            "nights-without-clock",
            "The overnight returns in this series are treated as ordinary steps, which may come at any time "
            "of day; model them with --clock (clock=True in Python), or leave them out.",
        )
    return with_calendar(table, calendar) if table and calendar else table


def _sizes_for_risk(fitter: Fitter, request: FitRequest) -> tuple[Size, ...]:
    fit_options, timetable = fitter.fit_options, fitter.timetable or EVERY_DAY
    asks_for_index = request.needs_index or not isinstance(request.lam, str) or request.memory is not None
    if fit_options.long_memory and fit_options.newest_format > 3 and not asks_for_index:
        return SIZES_WITH_CLOCK if timetable.steps_per_day >= FEWEST_STEPS_FOR_INDEX else (SIZE_FOR_LONG_BARS,)
    return SIZES_WITH_CLOCK


def _sizes(fitter: Fitter, n_states: Any, n_index_bins: Any, for_drawn: tuple[Size, ...]) -> list[Size]:
    fit_options = fitter.fit_options
    states = _count("n_states", n_states, fit_options.state_edges, 2, limits.MAX_STATES)
    bins = _count("n_index_bins", n_index_bins, fit_options.index_edges, 1, limits.MAX_INDEX_BINS)
    usual = for_drawn if fit_options.drawn else (PAPER_SIZE,)
    sizes = [Size(states or size.n_states, bins or size.n_index_bins) for size in usual]
    return search.affordable(list(dict.fromkeys(sizes)), fitter.sample)


def _count(name: str, value: Any, edges: Any, fewest: int, most: int) -> int | None:
    """The number that was asked for or that explicit edges imply; None for 'auto'."""
    asked = None if isinstance(value, str) and value == "auto" else checks.whole(name, value, fewest, most)
    implied = asked if isinstance(edges, str) else checks.series(edges, "edges").size + 1
    if asked not in (None, implied):
        raise InputError(f"{name} is {asked} but the edges give {implied}; leave {name} out.")
    return implied


def _observed(discretized: np.ndarray, raw: np.ndarray, threads: int | None) -> dict[str, Columns]:
    statistics: dict[str, ACF | FPT] = {"acf": standard_acf(raw.size), "fpt": standard_fpt(raw.size)}
    series = {"observed": discretized, "observed_raw": raw}
    curves: dict[str, Columns] = {name: {label_of(stat).x_label: stat.x.tolist()} for name, stat in statistics.items()}
    pairs = list(itertools.product(statistics, series))
    found = mapped(lambda pair: statistics[pair[0]](trusted(series[pair[1]])), pairs, threads)
    for (name, column), curve in zip(pairs, found, strict=True):
        curves[name][column] = curve.tolist()
    return curves


def grid_choice(returns: Any) -> GridChoice | None:
    grid = SeriesInfo.of(returns).grid
    if grid is None:
        return None
    return GridChoice(grid.freq, grid.session, grid.tz, grid.calendar, grid.nights > 0, grid.stamped_at)


def check_fitting(keywords: Mapping[str, Any]) -> dict[str, Any]:
    if unknown := [name for name in keywords if name not in FIT_KEYWORDS]:
        raise InputError(f"{unknown[0]} is not a keyword here; those of fit are {', '.join(FIT_KEYWORDS)}.")
    return {name: value for name, value in keywords.items() if value is not None}


def fit_for_workflow(returns: Any, keywords: dict[str, Any], executor: Executor) -> Model:
    """Fitting is a small job, so it runs here even where the workflow has a cluster or a checkpoint."""
    return fit_request(returns, FitRequest(**keywords), executor.for_small_jobs)

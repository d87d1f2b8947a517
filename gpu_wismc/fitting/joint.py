"""Fit a joint model of several assets."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, Unpack

import numpy as np
from msgspec.structs import replace

from ..engine import BackendName, Executor, ModelKeywords
from ..errors import InputError
from ..model import seasonality
from ..model.estimate import Estimate
from ..model.history import first_history
from ..model.joint import JointModel
from ..model.joint_cautions import warn_of_reverting_spread
from ..model.joint_storage import JointContents
from ..model.mixing import JointEstimate
from ..model.mixing_fit import MixingSample
from ..model.model import estimate_of
from ..model.notes import ModelNotes
from ..model.timetable import Stamps, as_days, learn_timetable
from ..model.trend import expected_returns, trend_of
from ..model.updating import ending_with, seen_at
from ..notices import collected
from ..support.files import PathLike
from ..support.progress import progress_bar
from ..support.threads import mapped
from .candidates import has_long_bars
from .fit import FitRequest, check_fitting, fit_request, grid_choice
from .joint_anchoring import with_variance_of

if TYPE_CHECKING:
    import pandas as pd

FEWEST_RETURNS, RETURNS_PER_ASSET = 250, 5
MARKET_EFFORT = 6
"""The market's variance is measured on this many times more paths: it is the wildest part, and every asset has it."""


def fit_joint(
    prices: Mapping[Any, Any] | pd.DataFrame | PathLike | list[Any],
    freq: Any = None,
    session: str | Mapping[str, str] | None = None,
    tz: str | None = None,
    *,
    overnight: bool = True,
    calendar: str | None = None,
    stamped_at: Literal["start", "end"] | None = None,
    exclude: Any = None,
    keep: Any = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    progress: bool | None = None,
    device: int | None = None,
    **fitting: Unpack[ModelKeywords],
) -> JointModel:
    """Fit a model of 2 to 100 assets that move together, for simulating pairs and baskets.

    The prices are aligned as a portfolio's are. Their returns are split into a market factor and a residual for each
    asset, and each of those gets the model that `forecast` would fit.

    Parameters
    ----------
    prices : mapping, pandas.DataFrame, path or list of paths
        A Series of prices for each name; a table with a column for each, or with a column of symbols; or files.
    freq : str or None
        The length of a step, such as '5min'. By default it is the shortest that suits every asset's bars.
    session : str, mapping or None
        The hours to keep, such as '09:30-16:00'; or those of some assets, by name.
    tz : str or None
        The time zone in which `session` is meant. Naive times are taken to be in it.
    overnight : bool
        Whether to include the close-to-open returns.
    calendar : str or None
        An exchange's code, such as 'XNYS', whose sessions to keep and to simulate. It needs exchange_calendars.
    stamped_at : {'start', 'end'} or None
        Whether a bar's time is that of its start or its end.
    exclude : date, time, path or a list of these
        Moves to leave out. Each names the largest move of any asset at that date or time.
    keep : date, time, path or a list of these
        Moves that are real, although they look like a hole in the data, a split or a wrong price.
    backend : {'auto', 'cuda', 'numba', 'numpy'}
        Where to run the simulations made while fitting. It does not change the model.
    threads : int or None
        The number of CPU threads. By default all cores are used.
    progress : bool or None
        Whether to show a progress bar. By default one is shown in a terminal.
    device : int or None
        The number of the GPU to use. It implies the cuda back end.
    **fitting
        Keywords of `fit`, such as `n_states`, for the market factor and every residual.

    Returns
    -------
    JointModel
        The model, for `simulate`, `write_paths` and `ensemble`.

    Raises
    ------
    InputError
        If an argument or the data cannot be used. The message names the cause and the cure.
    BackendError
        If the back end that was named cannot run here.

    Examples
    --------
    >>> wm.simulate(wm.fit_joint(pair), 10, "2d", seed=1).returns.shape
    (10, 26, 2)
    """
    from ..gridding.panel.assets import asset_returns, prices_of_assets
    from ..gridding.panel.given import sessions_by_name

    executor = Executor.checked(backend, threads, device, progress=progress)
    keywords, given = checked_joint_keywords(fitting), prices_of_assets(prices)
    sessions = sessions_by_name(session, list(given.prices))
    grid = {"freq": freq, "tz": tz, "overnight": overnight, "calendar": calendar, "stamped_at": stamped_at}
    returns = asset_returns(given, grid | {"exclude": exclude, "keep": keep}, sessions)
    return fit_aligned(returns, sessions, keywords, executor)


def checked_joint_keywords(fitting: Mapping[str, Any]) -> dict[str, Any]:
    keywords = check_fitting(fitting)
    if keywords.get("emission") == "state" or False in (keywords.get("clock"), keywords.get("long_memory")):
        raise InputError(
            "A joint model always draws its returns, with intraday seasonality and the volatility factor; leave out "
            "the options that turn those off."
        )
    if listed := [name for name in ("state_edges", "index_edges") if not isinstance(keywords.get(name, ""), str)]:
        raise InputError(f"A joint model's parts each have their own {listed[0]}; give the name of a rule, not a list.")
    return keywords


def fit_aligned(
    returns: dict[str, pd.Series], sessions: Mapping[str, Any], keywords: dict[str, Any], executor: Executor
) -> JointModel:
    names, first = tuple(returns), next(iter(returns.values()))
    values, stamps = np.array([own.to_numpy() for own in returns.values()]), Stamps.of(first)
    assert stamps
    timetable = learn_timetable(stamps, values[0])
    positions = timetable.place(stamps) if timetable else as_days(len(first))
    is_intraday = bool(timetable and timetable.is_intraday)
    _check_history(values, names, first.index, seasonality.whole_days(positions) if is_intraday else None)
    if not is_intraday and not has_long_bars(stamps):
        raise InputError("A joint model needs steps of at least a second; give a coarser --freq (freq= in Python).")
    request = FitRequest(**keywords | {"clock": is_intraday, "long_memory": True})
    sample = MixingSample(values, positions, timetable)
    warn_of_reverting_spread(names, values, sample.horizon)

    with progress_bar(len(names) + 1, "fitting", executor.progress, "parts") as advance:

        def fit_part(part: np.ndarray, weights: np.ndarray | float, effort: int, threads: int | None) -> Estimate:
            series = first.copy()
            series[:] = part
            here = dataclasses.replace(executor, threads=threads, progress=False)
            with collected(withheld=True):  # they would be about a series that the user has never seen
                estimate = estimate_of(fit_request(series, request, here))
            target = part * weights if np.var(part * weights) > np.var(part) else part
            estimate = with_variance_of(estimate, target, positions, sample.horizon, effort, here)
            advance(1)
            return estimate

        market = fit_part(sample.market, 1.0, MARKET_EFFORT, executor.threads)
        trace = (seen := seen_at(market.restarted(), sample.market, positions)).factor
        assert trace
        mixing = sample.mixing(trace.levels)
        residuals = mixing.residuals(values, positions.is_night, trace.levels)
        # A residual that is wild when the market is, like a bank's, adds more than its own variance to its asset's.
        common = mixing.common_volatility(trace.levels)
        weights = common / np.sqrt(np.mean(common**2))
        with collected(withheld=True):  # the filters of warnings belong to the process, not to a thread
            parts = mapped(lambda part: fit_part(part, weights, 1, threads=1), list(residuals), executor.threads)
    joint = JointEstimate(names, (market, *parts), mixing)
    blank = ModelNotes(n_returns=len(first), grid=grid_choice(first))
    of_residuals = [
        expected_returns(part, seen_at(part.restarted(), own, positions))
        for part, own in zip(parts, residuals, strict=True)
    ]
    expected = mixing.mixed(expected_returns(market, seen), np.array(of_residuals), positions.is_night, trace.levels)
    notes = [
        replace(ending_with(blank, own), symbol=None, trend=trend_of(own.to_numpy(), mean))
        for own, mean in zip(returns.values(), expected, strict=True)
    ]
    hours = {name: sessions.get(name) for name in names}
    return JointModel(JointContents(joint, notes, first_history(values, stamps, timetable), hours))


def _check_history(values: np.ndarray, names: tuple[str, ...], times: pd.DatetimeIndex, n_days: int | None) -> None:
    period, needed = f"from {times[0]} to {times[-1]}", max(FEWEST_RETURNS, RETURNS_PER_ASSET * len(names))
    cure = "give a longer period, or leave out the assets whose prices begin late or end early"
    if n_days is not None and n_days < seasonality.MIN_DAYS:
        raise InputError(
            f"The assets share only {n_days} days, {period}, and a joint model needs at least {seasonality.MIN_DAYS}; "
            f"{cure}."
        )
    if len(times) < needed:
        raise InputError(
            f"The assets share only {len(times):,} returns, {period}, and a joint model of {len(names)} needs at least "
            f"{needed}; {cure}."
        )
    if still := [name for name, row in zip(names, values, strict=True) if np.count_nonzero(row) < FEWEST_RETURNS // 10]:
        raise InputError(f"The price of {still[0]} hardly ever moves {period}; leave that asset out.")

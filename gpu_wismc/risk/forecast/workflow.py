"""Forecasts of risk, as users call them and see them."""

from __future__ import annotations

import dataclasses
import datetime
import functools
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import pandas as pd

from ...engine import BackendName, Drift, Executor, ModelKeywords, Seed, Start
from ...errors import InputError
from ...fitting.resuming import fit_or_resume, warn_of_earlier_defaults
from ...model.joint import JointModel
from ...model.model import Model, estimate_of
from ...notices import collected
from ...report.figure_pool import FigurePool
from ...report.invocation import Invocation, python_call
from ...report.page import LazyFigures
from ...report.provenance import Provenance
from ...report.report import write_report
from ...support.files import PathLike
from ...support.folders import check_run_folder
from ...support.series_info import SeriesInfo
from .. import cautions
from ..exposure import Exposure
from ..files import FORECAST
from ..influence import check_influence
from ..portfolio import page as portfolio_page
from ..portfolio.book import Book
from ..portfolio.covariance import RiskBreakdown, break_down
from ..portfolio.days import check_weekend
from ..portfolio.words import exposure_in_words, left_out_in_words, period_in_words
from ..portfolio.workflow import Portfolio, exposure_of
from ..risk_model import risk_keywords
from ..settings import BARRIERS, LEVELS, ForecastSettings, RiskSettings
from . import page
from .page import ForecastSource
from .record import BookText, ForecastRecord, with_book
from .simulation import at_its_start, forecast_job, simulate_forecast

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Forecast(ForecastRecord):
    """Risk figures from the end of the data. It comes from `forecast`.

    Returns and losses are fractions of the last price. Errors are Monte Carlo standard errors.

    Attributes
    ----------
    risk : pandas.DataFrame
        By level: value_at_risk and expected_shortfall as positive losses, each with its _error and, for a position, its
        amount in _money.
    fan : pandas.DataFrame
        Quantiles of the return on the way: step, quantile, return, mc_error and, where they are known, price and time.
    barriers : pandas.DataFrame
        By price ratio rho: the probability of touching it within the horizon, and mc_error.
    drawdown : pandas.DataFrame
        By quantile: the largest fall from a running high, and mc_error.
    returns : numpy.ndarray
        Each path's return at the horizon.
    drawdowns : numpy.ndarray
        Each path's maximum drawdown.
    horizon : int
        The horizon, in steps.
    duration : str or None
        The horizon in words, such as '6h 30min of trading and 1 night'.
    n_paths : int
        The number of paths.
    seed : int
        Their seed.
    backend : str
        The back end that was used.
    last_time : str or None
        The time stamp of the data's last return.
    last_price : float or None
        The data's last price.
    end_time : str or None
        The time stamp of the last step.
    drift : float
        The expected return over the horizon.
    drift_is_fitted : bool
        Whether that is the model's own.
    position : float or None
        The value of the position in money, negative if it is short.
    scenario : str or None
        In words, if it starts from an earlier time or at another volatility.

    Examples
    --------
    >>> list(forecast.risk)[:2]
    ['value_at_risk', 'value_at_risk_error']
    """

    _source: ForecastSource = dataclasses.field(kw_only=True)

    @property
    def _record(self) -> ForecastRecord:
        """Without the model, which the processes that draw figures do not need."""
        return ForecastRecord(**{field.name: getattr(self, field.name) for field in dataclasses.fields(ForecastRecord)})

    @property
    def model(self) -> Model:
        """The model that was simulated."""
        return self._source.model

    @property
    def warnings(self) -> list[str]:
        """The warnings that were given while reading, fitting and forecasting."""
        return [notice.text for notice in self._source.provenance.notices]

    @property
    def contributions(self) -> pd.DataFrame | None:
        """For a portfolio, each holding's part of var_ and es_ at each level, in money. They rest on the covariance."""
        return self._source.breakdown.contributions if self._source.breakdown else None

    @property
    def diversification(self) -> pd.DataFrame | None:
        """For a portfolio, by level: the undiversified_var, and the benefit in money and as benefit_share."""
        return self._source.breakdown.diversification if self._source.breakdown else None

    @property
    def correlations(self) -> pd.DataFrame | None:
        """For a portfolio, the current correlations of its holdings."""
        return self._source.breakdown.correlations if self._source.breakdown else None

    @property
    def marginal(self) -> pd.DataFrame | None:
        """For a portfolio, by holding: what buying one more unit of money's worth adds to var_ at each level."""
        return self._source.breakdown.marginal if self._source.breakdown else None

    @property
    def worst_days(self) -> pd.DataFrame | None:
        """For a portfolio, by date and holding: the loss of today's values on the book's ten worst days in the data."""
        return self._source.breakdown.worst_days if self._source.breakdown else None

    @functools.cached_property
    def figures(self) -> Mapping[str, Figure]:
        """The report's matplotlib figures by name, each drawn when it is first asked for."""
        groups = page.panel_groups(self._record, self._source)
        return LazyFigures(panel for panels in groups.values() for panel in panels)

    def save(self, folder: PathLike) -> None:
        """Write report.html and the other files of `wismc forecast`.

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
        >>> forecast.save("forecast")
        """
        check_run_folder(folder, FORECAST)
        write_report(page.forecast_report(self._record, self._source), folder, FigurePool())


def forecast(
    model: Model | Portfolio | pd.Series | Iterable[float],
    horizon: int | str | datetime.timedelta = 390,
    n_paths: int = 100_000,
    *,
    levels: float | Iterable[float] = LEVELS,
    barriers: float | Iterable[float] = BARRIERS,
    seed: Seed = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    start: Start = "last",
    device: int | None = None,
    client: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    drift: Drift | None = None,
    resample: bool | int = False,
    position: float | None = None,
    calendar: str | None = None,
    volatility: float | None = None,
    **fitting: Unpack[ModelKeywords],
) -> Forecast:
    """Forecast value at risk, expected shortfall, barriers and drawdowns from the end of the data.

    Given returns, it does what `wismc forecast` does. It fits the model for risk, with intraday seasonality and the
    volatility factor where the data allow, and assumes no drift. Make intraday returns with `overnight=True`, as
    the command does. Given a model, it simulates that model as it is.

    Parameters
    ----------
    model : Model, Portfolio or array_like
        A fitted model, or the portfolio or the returns to fit one to.
    horizon : int, str or timedelta
        A number of steps (bars), trading time such as '30min', or trading days or weeks such as '1d'. From a close,
        '1d' runs to the next close.
    n_paths : int
        The number of simulated paths.
    levels : float or iterable of float
        The confidence levels of value at risk and expected shortfall, such as 0.99.
    barriers : float or iterable of float
        Ratios to the last price, such as 0.98, whose chances of being touched are reported.
    seed : int, numpy.random.Generator or None
        From 0 to 2**64 - 1. If it is None or a Generator, a seed is drawn and recorded in the result.
    backend : {'auto', 'cuda', 'numba', 'numpy'}
        Where to simulate. 'auto' takes the fastest that works. All give the same results.
    threads : int or None
        The number of CPU threads. By default Numba uses all cores, and NumPy one.
    start : {'stationary', 'last'}, date, time or (int, float)
        Start in the stationary regime; at the end of the data; from the state that the data had reached by a time, such
        as '2020-03-17'; or in a given state with a given index (a squared return).
    device : int or None
        The number of the GPU to use. It implies the cuda back end.
    client : distributed.Client or None
        A Dask client over whose workers to spread the paths. Each worker chooses its own back end.
    checkpoint : path or None
        A folder that keeps finished paths. Running again resumes or extends them.
    progress : bool or None
        Whether to show a progress bar. By default one is shown in a terminal.
    drift : float, 'fitted', 'martingale' or None
        The expected return over the whole horizon. 'fitted' keeps the model's own, which carries on the data's trend.
        'martingale' has none at any step. The default is 0 given returns, and 'fitted' given a model.
    resample : bool or int
        Include estimation error, by refitting the kernel to resampled days for each so many paths (256 if True).
    position : float or None
        The value of the position in money, negative if it is short. The risk table is then of its losses.
    calendar : str or None
        An exchange's code, such as 'XNYS', whose holidays and half days the simulated sessions follow. It needs the
        package exchange_calendars.
    volatility : float or None
        Start at this multiple of the model's own volatility, from which it decays as the model says.
    **fitting
        Keywords of `fit`, where returns are given.

    Returns
    -------
    Forecast
        The risk figures, with their Monte Carlo errors.

    Raises
    ------
    InputError
        If an argument or the data cannot be used. The message names the cause and the cure.
    BackendError
        If the back end that was named cannot run here.

    Examples
    --------
    >>> risk = wm.forecast(returns, "30min", n_paths=2000, seed=1, lam=0.95, n_states=5).risk
    >>> risk.index.tolist()
    [0.95, 0.99]
    """
    given, returns = (model, None) if isinstance(model, Model) else (None, model)
    if isinstance(model, JointModel):
        estimate_of(model)  # which says what to use
    if isinstance(returns, str | Path):
        raise InputError("forecast takes a model or returns, not a file's name; use load(path) or read_prices(path).")
    executor = Executor.checked(backend, threads, device, progress=progress, client=client, checkpoint=checkpoint)
    risk = RiskSettings.checked(
        n_paths=n_paths,
        levels=levels,
        drift=0.0 if drift is None and given is None else drift,
        position=position,
        seed=executor.settled_seed(seed),
        fitting=dict(fitting),
    )
    if given and risk.fitting:
        raise InputError(
            f"A model that is given is not refitted; leave out {', '.join(risk.fitting)}, or pass returns."
        )
    settings = ForecastSettings.of(
        risk,
        horizon=horizon,
        barriers=barriers,
        start=start,
        resample=resample,
        calendar=calendar,
        volatility=volatility,
    )
    first = "model" if given else "portfolio" if isinstance(returns, Portfolio) else "returns"
    record, source = run_forecast(
        returns, given, settings, executor, python_call(f"forecast({first}", settings.keywords())
    )
    return Forecast(**vars(record), _source=source)


def run_forecast(
    returns: Any, model: Model | None, settings: ForecastSettings, executor: Executor, invocation: Invocation
) -> tuple[ForecastRecord, ForecastSource]:
    """Fit the model for risk to the returns or the portfolio, unless one is given."""
    exposure = exposure_of(returns, settings.position)
    returns = exposure.series
    with collected(SeriesInfo.of(returns).notices) as notices:
        settings = dataclasses.replace(settings, position=exposure.position, leverage=_leverage(exposure, executor))
        is_fitted_here = model is None
        if settings.start == "last":
            cautions.check_start(SeriesInfo.of(returns))
        if model is None:
            keywords = risk_keywords(returns, settings.fitting) | {"calendar": settings.calendar}
            model = fit_or_resume(returns, keywords, executor, functools.partial(forecast_job, settings, executor))
        estimate_of(model).require_data("A forecast", "fit a model to returns, or use simulate or ensemble")
        started = at_its_start(model, settings)
        record = simulate_forecast(model, settings, executor, started)
        if isinstance(exposure, Book):
            check_weekend(exposure, record.last_time, record.end_time)
        if is_fitted_here:
            check_influence(returns, model, settings, executor)
    provenance = Provenance.of(() if returns is None else returns, invocation, notices, name=exposure.title)
    breakdown = None
    if isinstance(exposure, Book):
        breakdown = break_down(exposure, record.risk, estimate_of(started).timetable, record.horizon, record.last_time)
        record = with_book(record, _book_text(exposure, breakdown))
    recent = page.recent_returns(started, returns, record.horizon)
    return record, ForecastSource(model, recent, provenance, breakdown, settings.scenario, started)


def _leverage(exposure: Exposure, executor: Executor) -> float:
    """A checkpoint of an earlier release goes on with the fixed weights that it was made with."""
    leverage, stored = exposure.leverage(), executor.stored_identity().get("stats", {}).get("extremes")
    if leverage == 1 or stored is None or "leverage" in stored:
        return leverage
    warn_of_earlier_defaults()
    return 1.0


def _book_text(book: Book, breakdown: RiskBreakdown) -> BookText:
    return BookText(
        exposure_in_words(book.holdings),
        period_in_words(book.holdings),
        portfolio_page.contributions_text(breakdown),
        portfolio_page.benefit_in_words(breakdown),
        left_out_in_words(book.left_out),
    )

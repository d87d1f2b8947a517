"""Forecasts of risk, as users call them and see them."""

from __future__ import annotations

import dataclasses
import datetime
import functools
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import pandas as pd

from ...engine.choice import EngineOptions
from ...engine.ensemble import settled_seed
from ...engine.job import Seed
from ...engine.keywords import BackendName, Drift, ModelKeywords, Start
from ...errors import InputError, Notice, recording
from ...fitting.fit import check_fitting, fit_for_workflow
from ...model.model import Model
from ...report.figure_pool import FigurePool
from ...report.invocation import Invocation, python_call
from ...report.panels import LazyFigures
from ...report.provenance import Provenance
from ...support.files import PathLike
from ...support.folders import FORECAST, check_run_folder
from ...support.origin import Origin
from ..risk_model import risk_keywords
from . import page
from .page import ForecastSource
from .record import ForecastRecord
from .simulation import BARRIERS, LEVELS, ForecastSettings, simulate_forecast

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Forecast(ForecastRecord):
    _source: ForecastSource = dataclasses.field(kw_only=True)

    @property
    def _record(self) -> ForecastRecord:
        """Without the model, which the processes that draw figures do not need."""
        return ForecastRecord(**{field.name: getattr(self, field.name) for field in dataclasses.fields(ForecastRecord)})

    @property
    def model(self) -> Model:
        return self._source.model

    @property
    def warnings(self) -> list[str]:
        return [notice.text for notice in self._source.provenance.notices]

    @functools.cached_property
    def figures(self) -> Mapping[str, Figure]:
        groups = page.panel_groups(self._record, self._source)
        return LazyFigures(panel for panels in groups.values() for panel in panels)

    def save(self, folder: PathLike) -> None:
        check_run_folder(folder, FORECAST)
        page.write_forecast(self._record, self._source, Path(folder), FigurePool())


def forecast(
    model: Model | pd.Series | Iterable[float],
    horizon: int | str | datetime.timedelta = 390,
    n_paths: int = 100_000,
    *,
    levels: Iterable[float] = LEVELS,
    barriers: Iterable[float] = BARRIERS,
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
    **fitting: Unpack[ModelKeywords],
) -> Forecast:
    given, returns = (model, None) if isinstance(model, Model) else (None, model)
    keywords = check_fitting(fitting)
    if given and keywords:
        raise InputError(f"A model that is given is not refitted; leave out {', '.join(keywords)}, or pass returns.")
    if isinstance(returns, str | Path):
        raise InputError("forecast takes a model or returns, not a file's name; use load(path) or read_prices(path).")
    options = EngineOptions.checked(backend, threads, device, progress=progress, client=client, checkpoint=checkpoint)
    settings = ForecastSettings.checked(
        horizon=horizon,
        n_paths=n_paths,
        levels=levels,
        barriers=barriers,
        drift=0.0 if drift is None and given is None else drift,
        position=position,
        seed=settled_seed(seed, options),
        start=start,
        resample=resample,
        calendar=calendar,
    )
    asked = vars(settings) | {
        "horizon": horizon if isinstance(horizon, int | str) else settings.horizon.steps or str(horizon),
        "drift": "fitted" if settings.drift is None else settings.drift,
    }
    invocation = python_call("forecast(model" if given else "forecast(returns", asked | keywords)
    record, source = run_forecast(returns, given, settings, keywords, options, invocation, Origin.of(returns).notices)
    return Forecast(**vars(record), _source=source)


def run_forecast(
    returns: Any,
    model: Model | None,
    settings: ForecastSettings,
    fitting: dict[str, Any],
    options: EngineOptions,
    invocation: Invocation,
    notices: list[Notice],
) -> tuple[ForecastRecord, ForecastSource]:
    """Fit the model for risk to the returns, unless one is given. Warnings are added to `notices`."""
    with recording(notices):
        if model is None:
            keywords = risk_keywords(returns, fitting) | {"calendar": settings.calendar}
            model = fit_for_workflow(returns, keywords, options)
        record = simulate_forecast(model, settings, options)
    provenance = Provenance.of(() if returns is None else returns, invocation, notices)
    return record, ForecastSource(model, page.recent_returns(model, returns, record.horizon), provenance)

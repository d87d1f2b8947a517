"""The folder and the page of a forecast (docs/formats.md)."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...fitting.page import clock_panels
from ...model.model import Model, estimate_of, notes_of
from ...model.recent_volatility import volatility_history
from ...model.scenario import Scenario
from ...report.outputs import as_csv
from ...report.panels import Panel
from ...report.provenance import Provenance
from ...report.report import Report, Writer
from ...results.plotting import time_style
from ...support import checks
from ...support.display import TextTable
from ...support.series_info import SeriesInfo
from ..files import FORECAST
from ..portfolio import page as portfolio_page
from ..portfolio.covariance import RiskBreakdown
from . import figures
from .record import ForecastRecord, forecast_text, money_first

FEWEST_RECENT_STEPS = 10


@dataclasses.dataclass(frozen=True)
class ForecastSource:
    """What a forecast was made from, for its page."""

    model: Model
    recent: pd.Series
    """The last returns before it."""
    provenance: Provenance
    breakdown: RiskBreakdown | None = None
    """For a portfolio."""
    scenario: Scenario = dataclasses.field(default_factory=Scenario)
    started: Model | None = None
    """The model as it stands at the start of a scenario."""


def recent_returns(model: Model, returns: Any, n_steps: int) -> pd.Series:
    """Without the returns themselves, the last few that the model remembers."""
    if returns is None:
        last_time, values = notes_of(model).last_time, notes_of(model).last_returns
        return pd.Series(
            values,
            pd.DatetimeIndex([pd.NaT] * (len(values) - 1) + [last_time]) if last_time and values else None,
            float,
        )
    series = returns if isinstance(returns, pd.Series) else pd.Series(checks.series(returns))
    if isinstance(series.index, pd.DatetimeIndex) and (last_time := notes_of(model).last_time):
        series = series[series.index <= pd.Timestamp(last_time)]  # a scenario starts within them
    return series.iloc[-max(n_steps, FEWEST_RECENT_STEPS) - 1 :].copy()


def next_steps(forecast: ForecastRecord, returns: pd.Series) -> list[Panel]:
    times, n_recent = returns.index, min(max(forecast.horizon, FEWEST_RECENT_STEPS), max(len(returns) - 1, 0))
    caption, first_time = "Quantiles at each step, joined by straight lines, after the last real prices.", ""
    if not n_recent or (
        forecast.last_time and not (isinstance(times, pd.DatetimeIndex) and times[-1].isoformat() == forecast.last_time)
    ):
        caption, n_recent = "Quantiles at each step, joined by straight lines.", 0  # a given model knows later prices
    elif "time" in forecast.fan and isinstance(times[-n_recent - 1], pd.Timestamp):
        first_time = f"{times[-n_recent - 1]:{time_style(forecast.fan['time'])}}"
    if n_recent and (grid := SeriesInfo.of(returns).grid) and grid.sessions > 1 and not grid.nights:
        caption += " Like the model, they leave out the moves from close to open."
    recent = returns.to_numpy()[len(returns) - n_recent :]
    return [
        Panel(
            "fan",
            "Fan chart",
            caption,
            partial(figures.draw_fan, forecast=forecast, recent=recent, first_time=first_time),
        ),
        Panel(
            "loss_distribution",
            "Distribution of the loss",
            "Each path's loss at the horizon, as a share of the position.",
            partial(figures.draw_losses, forecast=forecast),
        ),
        Panel(
            "drawdown",
            "Maximum drawdown",
            "Each path's largest fall from its running high.",
            partial(figures.draw_drawdowns, forecast=forecast),
        ),
    ]


def volatility(model: Model) -> Panel:
    history = volatility_history(estimate_of(model), notes_of(model))
    measure = "A weighted mean over the last returns" if history.days is None else "The model's forecast for each day"
    caption = f"{measure}. It is now higher than {np.mean(history.past < history.present):.0%} of its history."
    return Panel("volatility", "Where volatility stands", caption, partial(figures.draw_volatility, history=history))


def panel_groups(forecast: ForecastRecord, source: ForecastSource) -> dict[str, list[Panel]]:
    return {
        "The holdings' shares of the risk": portfolio_page.panels(source.breakdown) if source.breakdown else [],
        "The next steps": next_steps(forecast, source.recent),
        "Volatility": [volatility(source.started or source.model), *clock_panels(source.model)],
    }


def forecast_report(forecast: ForecastRecord, source: ForecastSource) -> Report:
    model, provenance = source.model, source.provenance
    tables = {
        "fan": forecast.fan,
        **{name: getattr(forecast, name).reset_index() for name in ("risk", "barriers", "drawdown")},
    }
    if breakdown := source.breakdown:
        tables |= {
            name: getattr(breakdown, name).reset_index()
            for name in ("holdings", "contributions", "diversification", "marginal", "worst_days")
        }
    summary = {
        **provenance.summary("forecast", model),
        **{key: getattr(forecast, key) for key in ("seed", "backend", "n_paths", "horizon", "last_time", "last_price")},
        **{key: getattr(forecast, key) for key in ("duration", "end_time", "drift", "drift_is_fitted", "position")},
        "scenario": source.scenario._asdict() if forecast.scenario else None,
        **{name: table.to_dict("records") for name, table in tables.items() if name != "fan"},
    }
    words = forecast_text(forecast)
    files: dict[str, Writer] = {"model.npz": model.save}
    files |= {f"{name}.csv": as_csv(table, index=False) for name, table in tables.items()}
    if breakdown:
        summary["left_out"] = portfolio_page.left_out_summary(breakdown.positions.left_out)
        summary["worst_days"] = [row | {"date": f"{row['date']:%Y-%m-%d}"} for row in summary["worst_days"]]
        files["correlations.csv"] = as_csv(breakdown.correlations.round(4))
    return Report(
        kind=FORECAST,
        inputs=provenance.series_info.inputs,
        files=files,
        figures=panel_groups(forecast, source),
        notices=provenance.notices,
        summary=summary,
        template="risk/templates/forecast.html",
        context={
            "title": f"{words.length} risk of {provenance.name}{', in a scenario' if forecast.scenario else ''}",
            "words": words,
            "risk": money_first(words.risk),
            "book": breakdown and _book_tables(breakdown),
            "footer": provenance.footer(model, forecast.seed, forecast.backend),
        },
    )


def _book_tables(breakdown: RiskBreakdown) -> dict[str, TextTable]:
    return {
        "holdings": portfolio_page.holdings_text(breakdown.holdings),
        "marginal": portfolio_page.marginal_text(breakdown),
        "worst_days": portfolio_page.worst_days_text(breakdown),
        "left_out": portfolio_page.left_out_text(breakdown.positions.left_out),
    }

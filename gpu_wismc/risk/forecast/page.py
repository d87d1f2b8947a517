"""The folder and the page of a forecast (docs/formats.md)."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ...fitting.page import clock_panels
from ...model.model import Model, estimate_of, notes_of
from ...model.recent_volatility import volatility_history
from ...report.figure_pool import FigurePool
from ...report.outputs import write_csv, write_json
from ...report.page import order, write_page
from ...report.panels import Panel
from ...report.provenance import Provenance
from ...results.plotting import time_style
from ...support.folders import FORECAST, staged_folder
from ...support.origin import Origin
from . import figures as figures

if TYPE_CHECKING:
    from .record import Forecast, ForecastText

FEWEST_RECENT_STEPS = 10


def next_steps(forecast: Forecast, returns: pd.Series) -> list[Panel]:
    times, n_recent = returns.index, min(max(forecast.horizon, FEWEST_RECENT_STEPS), len(returns) - 1)
    caption, first_time = "Quantiles at each step, joined by straight lines, after the last real prices.", ""
    if forecast.last_time and not (isinstance(times, pd.DatetimeIndex) and times[-1].isoformat() == forecast.last_time):
        caption, n_recent = "Quantiles at each step, joined by straight lines.", 0  # a given model knows later prices
    elif "time" in forecast.fan:
        first_time = f"{times[-n_recent - 1]:{time_style(forecast.fan['time'])}}"
    if n_recent and (grid := Origin.of(returns).grid) and grid.sessions > 1 and not grid.nights:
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


def write_forecast(
    forecast: Forecast,
    words: ForecastText,
    model: Model,
    returns: pd.Series,
    origin: Provenance,
    folder: Path,
    pool: FigurePool,
    kept: list[Path],
) -> None:
    """`kept` is the model that was given, which the updated one must not replace."""
    tables = {
        "fan": forecast.fan,
        **{name: getattr(forecast, name).reset_index() for name in ("risk", "barriers", "drawdown")},
    }
    summary = {
        **origin.summary("forecast", model),
        **{key: getattr(forecast, key) for key in ("seed", "backend", "n_paths", "horizon", "last_time", "last_price")},
        **{key: getattr(forecast, key) for key in ("duration", "end_time", "drift", "drift_is_fitted", "position")},
        **{name: table.to_dict("records") for name, table in tables.items() if name != "fan"},
    }
    with staged_folder(folder, FORECAST, origin.origin.inputs, kept) as stage:
        model.save(stage / "model.npz")
        for name, table in tables.items():
            write_csv(table, stage / f"{name}.csv", index=False)
        write_json(summary, stage / "summary.json")
        write_page(
            stage,
            "risk/templates/forecast.html",
            {
                "The next steps": order(pool, next_steps(forecast, returns)),
                "Volatility": order(pool, [volatility(model), *clock_panels(model)]),
            },
            title=f"WISMC forecast for {origin.name}",
            words=words,
            notices=origin.notices,
            footer=origin.footer(model, forecast.seed, forecast.backend),
        )

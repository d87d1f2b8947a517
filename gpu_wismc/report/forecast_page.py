"""The folder and the page of a forecast (docs/formats.md)."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from ..model.model import Model
from ..support.folders import FORECAST, staged_folder
from .outputs import write_csv, write_json
from .page import order, write_page
from .panels import clock_panels, forecast_panels
from .provenance import Provenance
from .studio import Studio

if TYPE_CHECKING:
    from ..analysis.outlook import Forecast, Wording


def write_forecast(
    forecast: Forecast, words: Wording, model: Model, origin: Provenance, folder: Path, studio: Studio, kept: list[Path]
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
            "forecast.html",
            {
                "The next steps": order(studio, forecast_panels(forecast)),
                "The clock": order(studio, clock_panels(model)),
            },
            title=f"WISMC forecast for {origin.name}",
            words=words,
            notices=origin.notices,
            footer=origin.footer(model, forecast.seed, forecast.backend),
        )

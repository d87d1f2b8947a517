"""The folders that `wismc run`, `calibrate` and `forecast` write (docs/formats.md)."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import msgspec
import pandas as pd

from ..model.model import Model
from ..support.files import staged_folder, to_json
from .page import order, write_figures, write_page
from .panels import curve_panels, forecast_panels, model_panels, sweep_panels
from .provenance import Provenance
from .studio import Studio
from .verdict import score_text, verdict

if TYPE_CHECKING:
    from ..analysis.findings import Findings
    from ..analysis.forecasting import Forecast

OPTIONAL = (
    r"(calibration|memory|fpt_density)\.csv|figures/(error_vs_(lambda|memory)|fpt(_density)?_[0-9.e+-]+)\.(png|pdf)"
)


def _write_csv(table: pd.DataFrame, path: Path, index: bool = True) -> None:
    table.to_csv(path, index=index, lineterminator="\n")


def write_study(study: Findings, origin: Provenance, folder: Path, studio: Studio) -> None:
    """Each figure is ordered as soon as the study has made its data, and drawn meanwhile."""
    of_model = order(studio, model_panels(study))
    by_lam = order(studio, sweep_panels(study.lam_sweep, None, study.model.lam))
    of_curves = order(studio, curve_panels(study))
    by_memory = order(studio, sweep_panels(None, study.memory_sweep, study.model.lam))
    groups = {"Model against data": of_curves, "Calibration": by_lam + by_memory, "States and index": of_model}
    study.say("Writing the report")
    result, level = study.result, study.settings.level
    summary = {
        **origin.summary("summary", study.model),
        **{
            key: getattr(result, key)
            for key in ("seed", "backend", "backend_note", "n_paths", "n_steps", "resample", "seconds")
        },
        "level": level,
        "verdict": verdict(study),
        "compared_with": study.target,
        "variance_ratio": study.variance_ratio,
        "acf": study.acf.scores,
        "acf_returns": study.acf_returns.scores,
        "fpt": [{"rho": curve.label.rho, **msgspec.to_builtins(curve.scores)} for curve in study.fpt],
    }
    columns = {"model": "WISMC", "raw": "WISMC against raw data", "semi_markov": "Semi-Markov", "markov": "Markov"}
    if study.target == "observed_raw":
        del columns["raw"]
    scores = [
        (
            curve.name,
            [
                (score_text(curve, score), score.is_rejected(level))
                for score in (getattr(curve.scores, key) for key in columns)
            ],
        )
        for curve in (study.acf, *study.fpt, study.acf_returns)
    ]
    with staged_folder(folder, OPTIONAL) as stage:
        study.model.save(stage / "model.npz")
        result.save(stage / "result.npz")
        _write_csv(study.acf.table, stage / "acf.csv")
        _write_csv(study.acf_returns.table, stage / "acf_returns.csv")
        for name, curves in (("fpt", study.fpt), ("fpt_density", study.fpt_density)):
            if curves:
                _write_csv(
                    pd.concat([curve.table.assign(rho=curve.label.rho) for curve in curves]), stage / f"{name}.csv"
                )
        searched = study.model.calibration
        for name, table in (
            ("calibration", study.lam_sweep if searched is None else searched),
            ("memory", study.memory_sweep),
        ):
            if table is not None:
                _write_csv(table, stage / f"{name}.csv", index=False)
        if origin.demo:
            (stage / origin.demo.name).write_bytes(origin.demo.getvalue())
        (stage / "summary.json").write_text(to_json(summary, indent=2) + "\n")
        write_page(
            stage,
            "study.html",
            groups,
            title=f"WISMC study of {origin.name}",
            synthetic=origin.demo is not None,
            verdict=summary["verdict"],
            columns=columns.values(),
            scores=scores,
            resampled=result.resample,
            shape=f"{result.n_paths:,} paths of {result.n_steps:,} steps",
            mc_error=f"{study.acf.table['mc_error'].max():.2g}",
            warnings=origin.warnings,
            footer=origin.footer(study.model, result.seed, result.backend, result.backend_note),
        )


def write_calibration(table: pd.DataFrame, folder: Path) -> None:
    best = table.sort_values("best", ascending=False).iloc[0]
    by_lam = table[table["memory"] == best["memory"]] if table["lam"].nunique() > 1 else None
    shown = table["lam"].isin(table.groupby("lam")["mse"].min().nsmallest(8).index)
    by_memory = table[shown] if table["memory"].nunique() > 1 else None
    with staged_folder(folder) as stage:
        _write_csv(table, stage / "calibration.csv", index=False)
        write_figures(stage, order(Studio(), sweep_panels(by_lam, by_memory, best["lam"])))


def write_forecast(forecast: Forecast, model: Model, origin: Provenance, folder: Path, studio: Studio) -> None:
    tables = {
        "fan": forecast.fan,
        **{name: getattr(forecast, name).reset_index() for name in ("risk", "barriers", "drawdown")},
    }
    summary = {
        **origin.summary("forecast", model),
        **{key: getattr(forecast, key) for key in ("seed", "backend", "n_paths", "horizon", "last_time", "last_price")},
        **{name: table.to_dict("records") for name, table in tables.items() if name != "fan"},
    }
    with staged_folder(folder) as stage:
        model.save(stage / "model.npz")
        for name, table in tables.items():
            _write_csv(table, stage / f"{name}.csv", index=False)
        (stage / "summary.json").write_text(to_json(summary, indent=2) + "\n")
        write_page(
            stage,
            "forecast.html",
            {"The next steps": order(studio, forecast_panels(forecast))},
            title=f"WISMC forecast for {origin.name}",
            forecast=forecast,
            origin=forecast.summary().splitlines()[0].replace("+/-", "±"),
            warnings=origin.warnings,
            footer=origin.footer(model, forecast.seed, forecast.backend),
        )

"""The folders that `wismc run`, `calibrate` and `forecast` write (docs/formats.md)."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..files import staged_folder, to_json
from ..forecasting import Forecast
from ..model.kernel import MIN_CELL_COUNT
from ..model.model import Model
from ..study import Comparison, Study
from . import facts, figures
from .figures import Panel
from .page import write_page
from .verdict import curve_name, is_rejected, score_text, verdict

VERSION = 1
OPTIONAL = (
    r"(calibration|memory|fpt_density)\.csv|figures/(error_vs_(lambda|memory)|fpt(_density)?_[0-9.e+-]+)\.(png|pdf)"
)


@dataclasses.dataclass(frozen=True)
class Provenance:
    name: str
    command: str
    options: dict[str, Any]
    attrs: dict[str, Any]
    """The `attrs` of the returns: how they were read and gridded."""
    warnings: list[str]
    synthetic: bool = False

    def summary(self, kind: str, model: Model) -> dict[str, Any]:
        fields = (
            "lam",
            "memory",
            "emission",
            "n_states",
            "n_index_bins",
            "n_returns",
            "state_values",
            "state_edges",
            "index_edges",
        )
        return {
            "format": f"gpu-wismc {kind}",
            "version": VERSION,
            "name": self.name,
            "synthetic": self.synthetic,
            "command": self.command,
            "options": self.options,
            "versions": facts.versions(),
            "data": self.attrs,
            "model": {field: getattr(model, field) for field in fields} | {"thin_cells": np.argwhere(model.thin_cells)},
            "warnings": self.warnings,
        }

    def page(self, summary: dict[str, Any], model: Model) -> dict[str, Any]:
        data = facts.data_rows(self.attrs) if self.attrs else []
        return {
            "warnings": self.warnings,
            "model": model.summary(),
            "data": data,
            "run": facts.run_rows(summary),
        }


def _write_csv(table: pd.DataFrame, path: Path, index: bool = True) -> None:
    table.to_csv(path, index=index, lineterminator="\n")


def _scores(comparison: Comparison) -> dict[str, Any]:
    return {**comparison.scores, "n_nan": comparison.n_nan}


def write_study(study: Study, origin: Provenance, folder: Path, extra_files: Mapping[str, bytes]) -> dict[str, Any]:
    """Returns the summary."""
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
        "acf": _scores(study.acf),
        "acf_returns": _scores(study.acf_returns),
        "fpt": [{"rho": curve.label["rho"], **_scores(curve)} for curve in study.fpt],
    }
    columns = {
        "model": "WISMC",
        "raw": "WISMC against raw data",
        "semi_markov": "Semi-Markov",
        "markov": "Markov",
    }
    if study.target == "observed_raw":
        del columns["raw"]
    scores = [
        (
            curve_name(curve),
            [(score_text(curve, key), is_rejected(curve.scores[key], level)) for key in columns],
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
                    pd.concat([curve.table.assign(rho=curve.label["rho"]) for curve in curves]),
                    stage / f"{name}.csv",
                )
        searched = study.model.calibration
        for name, table in (
            ("calibration", study.lam_sweep if searched is None else searched),
            ("memory", study.memory_sweep),
        ):
            if table is not None:
                _write_csv(table, stage / f"{name}.csv", index=False)
        for name, content in extra_files.items():
            (stage / name).write_bytes(content)
        (stage / "summary.json").write_text(to_json(summary, indent=2) + "\n")
        write_page(
            stage, "study.html", _study_panels(study), title=f"WISMC study of {origin.name}", synthetic=origin.synthetic,
            verdict=summary["verdict"], columns=columns.values(), scores=scores, resampled=result.resample,
            shape=f"{result.n_paths:,} paths of {result.n_steps:,} steps", mc_error=f"{study.acf.table['mc_error'].max():.2g}",
            **origin.page(summary, study.model),
        )  # fmt: skip
    return summary


def _study_panels(study: Study) -> dict[str, list[Panel]]:
    def compared(name: str, title: str, caption: str, comparison: Comparison) -> Panel:
        draw = partial(figures.draw_comparison, comparison=comparison, target=study.target, level=study.settings.level)
        return Panel(name, title, caption, draw)

    curves = [
        compared(
            "acf",
            "Autocorrelation of squared returns",
            "The persistence of volatility, which the index is there to capture.",
            study.acf,
        ),
        compared(
            "acf_returns",
            "Autocorrelation of returns",
            "Near zero where returns cannot be predicted; bid-ask bounce pulls the first lag down.",
            study.acf_returns,
        ),
    ]
    for number, curve in enumerate(study.fpt):
        rho = curve.label["rho"]
        caption = f"The share of starts from which the price {'gains' if rho > 1 else 'loses'} {100 * abs(rho - 1):.4g}% within each horizon."
        curves.append(compared(f"fpt_{rho!r}", f"First passage to {rho:g}", caption, curve))
        if study.fpt_density:
            caption = "The same, as probability per step between neighbouring horizons."
            curves.append(
                compared(
                    f"fpt_density_{rho!r}",
                    f"Density of first passage to {rho:g}",
                    caption,
                    study.fpt_density[number],
                )
            )
    model = study.model
    parts = [
        Panel(
            "return_states",
            "Return states",
            "Each dot is a state's value and its number of returns.",
            partial(figures.draw_states, study=study),
        ),
        Panel(
            "index_bins",
            "Index bins",
            "The index is a weighted mean of past squared state values.",
            partial(figures.draw_index, study=study),
        ),
        Panel(
            "cell_coverage",
            "Cell coverage",
            f"Completed sojourns in each cell. A star marks fewer than {MIN_CELL_COUNT}: that cell borrows from neighbouring bins.",
            partial(figures.draw_coverage, model=model),
        ),
        Panel(
            "sample_paths",
            "Sample paths",
            "The first simulated paths, beside the data in trading time.",
            partial(figures.draw_samples, study=study),
        ),
    ]
    return {
        "Model against data": curves,
        "Calibration": _sweep_panels(study.lam_sweep, study.memory_sweep, model.lam),
        "States and index": parts,
    }


def _sweep_panels(by_lam: pd.DataFrame | None, by_memory: pd.DataFrame | None, lam: float) -> list[Panel]:
    panels = []
    if by_lam is not None:
        caption = "Bars are one Monte Carlo standard error. The index bins are fitted anew for each value, which can make the curve jagged."
        panels.append(
            Panel(
                "error_vs_lambda",
                "Error against lambda",
                caption,
                partial(figures.draw_lam_errors, sweep=by_lam, chosen=lam),
            )
        )
    if by_memory is not None:
        caption = "The index covers only the last m sojourns. With lambda = 1 it is a plain moving average."
        panels.append(
            Panel(
                "error_vs_memory",
                "Error against memory",
                caption,
                partial(figures.draw_memory_errors, sweep=by_memory),
            )
        )
    return panels


def write_calibration(table: pd.DataFrame, folder: Path) -> None:
    best = table.sort_values("best", ascending=False).iloc[0]
    by_lam = table[table["memory"] == best["memory"]] if table["lam"].nunique() > 1 else None
    shown = table["lam"].isin(table.groupby("lam")["mse"].min().nsmallest(8).index)
    by_memory = table[shown] if table["memory"].nunique() > 1 else None
    with staged_folder(folder) as stage:
        _write_csv(table, stage / "calibration.csv", index=False)
        for panel in _sweep_panels(by_lam, by_memory, best["lam"]):
            figures.save_panel(panel, stage / "figures")


def write_forecast(forecast: Forecast, model: Model, origin: Provenance, folder: Path) -> None:
    tables = {
        "fan": forecast.fan,
        **{name: getattr(forecast, name).reset_index() for name in ("risk", "barriers", "drawdown")},
    }
    summary = {
        **origin.summary("forecast", model),
        **{key: getattr(forecast, key) for key in ("seed", "backend", "n_paths", "horizon", "last_time", "last_price")},
        **{name: table.to_dict("records") for name, table in tables.items() if name != "fan"},
    }
    panels = [
        Panel("fan", "Fan chart", "Quantiles at each step, joined by straight lines.", forecast.plot),
        Panel(
            "drawdown",
            "Maximum drawdown",
            "Each path's largest fall from its running high.",
            partial(figures.draw_drawdowns, forecast=forecast),
        ),
    ]
    with staged_folder(folder) as stage:
        model.save(stage / "model.npz")
        for name, table in tables.items():
            _write_csv(table, stage / f"{name}.csv", index=False)
        (stage / "summary.json").write_text(to_json(summary, indent=2) + "\n")
        write_page(
            stage, "forecast.html", {"The next steps": panels}, title=f"WISMC forecast for {origin.name}",
            forecast=forecast, origin=forecast.summary().splitlines()[0].replace("+/-", "±"), **origin.page(summary, model),
        )  # fmt: skip

"""Tables and summaries as files, and the folder of `wismc calibrate`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pandas as pd

from ..study.panels import sweep_panels
from ..support.files import to_json
from ..support.folders import CALIBRATION, staged_folder
from ..support.origin import Input
from .figure_pool import FigurePool
from .page import order, write_figures

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_csv(table: pd.DataFrame, path: Path, index: bool = True) -> None:
    """A spreadsheet would run text that starts like a formula, so that gets an apostrophe."""
    texts = {name: table[name].map(_as_text) for name in table if table[name].dtype.kind == "O"}
    table.assign(**texts).to_csv(path, index=index, lineterminator="\n", errors="backslashreplace")


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(FORMULA_STARTS) else cell


def write_json(summary: dict[str, Any], path: Path) -> None:
    path.write_text(to_json(summary, indent=2) + "\n")


def write_calibration(table: pd.DataFrame, folder: Path, inputs: list[Input]) -> None:
    best = table.sort_values("best", ascending=False).iloc[0]
    by_lam = table[table["memory"] == best["memory"]] if table["lam"].nunique() > 1 else None
    losses = table["mse"] if "mse" in table else -table["log_likelihood"]
    shown = table["lam"].isin(losses.groupby(table["lam"]).min().nsmallest(8).index)
    by_memory = table[shown] if table["memory"].nunique() > 1 else None
    with staged_folder(folder, CALIBRATION, inputs) as stage:
        write_csv(table, stage / "calibration.csv", index=False)
        write_figures(stage, order(FigurePool(), sweep_panels(by_lam, by_memory, best["lam"])))

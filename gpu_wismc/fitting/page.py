"""The figures of a fitted model that several pages show, and the folder of `wismc calibrate`."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from ..model.model import Model
from ..report.outputs import as_csv
from ..report.panels import Panel
from ..report.report import Report
from ..support.series_info import Input
from . import figures
from .files import CALIBRATION


def clock_panels(model: Model) -> list[Panel]:
    if (scales := model.clock) is None:
        return []
    hours = np.array([time.hour + time.minute / 60 + time.second / 3600 for time in scales.index])
    draw = partial(figures.draw_clock, hours=hours + 24 * (hours < hours[0]), scales=scales.to_numpy())
    return [Panel("clock", "Time of day", "How the size of returns changes through the day.", draw)]


def sweep_panels(by_lam: pd.DataFrame | None, by_memory: pd.DataFrame | None, lam: float) -> list[Panel]:
    panels = []
    if by_lam is not None:
        caption = (
            "Error bars are one Monte Carlo standard error. The index bins are fitted again for each value, "
            "which can make the curve jagged."
        )
        panels.append(
            Panel(
                "error_vs_lambda",
                "Error against lambda",
                caption,
                partial(figures.draw_lam_errors, sweep=by_lam.to_records(index=False), chosen=lam),
            )
        )
    if by_memory is not None:
        caption = "The index covers only the last m sojourns. With lambda = 1 it is a plain moving average."
        panels.append(
            Panel(
                "error_vs_memory",
                "Error against memory",
                caption,
                partial(figures.draw_memory_errors, sweep=by_memory.to_records(index=False)),
            )
        )
    return panels


def calibration_report(table: pd.DataFrame, inputs: list[Input]) -> Report:
    best = table.sort_values("best", ascending=False).iloc[0]
    by_lam = table[table["memory"] == best["memory"]] if table["lam"].nunique() > 1 else None
    losses = table["mse"] if "mse" in table else -table["log_likelihood"]
    shown = table["lam"].isin(losses.groupby(table["lam"]).min().nsmallest(8).index)
    by_memory = table[shown] if table["memory"].nunique() > 1 else None
    panels = {"Calibration": sweep_panels(by_lam, by_memory, best["lam"])}
    return Report(
        kind=CALIBRATION, inputs=inputs, files={"calibration.csv": as_csv(table, index=False)}, figures=panels
    )

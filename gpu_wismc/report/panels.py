"""Which figures each page shows, with their captions."""

from __future__ import annotations

from functools import partial

import pandas as pd

from ..forecasting import Forecast
from ..model.kernel import MIN_CELL_COUNT
from ..study import Comparison, Study
from . import figures
from .figures import Panel


def study_panels(study: Study) -> dict[str, list[Panel]]:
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
        caption = (
            f"The share of starts from which the price {'gains' if rho > 1 else 'loses'} {100 * abs(rho - 1):.4g}% "
            "within each horizon."
        )
        curves.append(compared(f"fpt_{rho!r}", f"First passage to {rho:g}", caption, curve))
        if study.fpt_density:
            caption = "The same, as probability per step between neighbouring horizons."
            curves.append(
                compared(
                    f"fpt_density_{rho!r}", f"Density of first passage to {rho:g}", caption, study.fpt_density[number]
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
            f"Completed sojourns in each cell. A star marks fewer than {MIN_CELL_COUNT}: "
            "that cell borrows from neighbouring bins.",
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
        "Calibration": sweep_panels(study.lam_sweep, study.memory_sweep, model.lam),
        "States and index": parts,
    }


def sweep_panels(by_lam: pd.DataFrame | None, by_memory: pd.DataFrame | None, lam: float) -> list[Panel]:
    panels = []
    if by_lam is not None:
        caption = (
            "Bars are one Monte Carlo standard error. "
            "The index bins are fitted anew for each value, which can make the curve jagged."
        )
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
                "error_vs_memory", "Error against memory", caption, partial(figures.draw_memory_errors, sweep=by_memory)
            )
        )
    return panels


def forecast_panels(forecast: Forecast) -> dict[str, list[Panel]]:
    panels = [
        Panel("fan", "Fan chart", "Quantiles at each step, joined by straight lines.", forecast.plot),
        Panel(
            "drawdown",
            "Maximum drawdown",
            "Each path's largest fall from its running high.",
            partial(figures.draw_drawdowns, forecast=forecast),
        ),
    ]
    return {"The next steps": panels}

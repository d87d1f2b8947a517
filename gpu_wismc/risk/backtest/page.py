"""The folder and the page of a backtest (docs/formats.md)."""

from __future__ import annotations

import dataclasses
import math
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec
import numpy as np
import pandas as pd

from ...model.model import Model
from ...report.figure_pool import FigurePool
from ...report.outputs import write_csv, write_json
from ...report.page import notebook_card, order, write_page
from ...report.panels import Panel, Wide
from ...report.provenance import Provenance
from ...support.folders import BACKTEST, staged_folder
from ..portfolio.page import holdings_text
from . import figures as figures
from .rivals import RIVALS

if TYPE_CHECKING:
    from .scoring import BacktestScores


@dataclasses.dataclass(frozen=True)
class BacktestRecord:
    windows: pd.DataFrame
    levels: tuple[float, ...]
    scores: BacktestScores
    design: str
    """What was tested, in words."""
    model: Model
    seed: int
    backend: str
    provenance: Provenance
    holdings: pd.DataFrame | None = None
    """For a portfolio."""


def panels(report: BacktestRecord) -> list[Panel]:
    return [_losses(report), *_breaches(report), *_ranks(report)]


def _losses(report: BacktestRecord) -> Panel:
    windows = report.windows
    marked = windows.index[figures.tick_places(len(windows))]
    if isinstance(marked, pd.DatetimeIndex):
        marked = marked.strftime("%Y-%m-%d" if marked.normalize().is_unique else "%d %b %H:%M")
    limits = {level: windows[f"var_{level:g}"].to_numpy() for level in report.levels}
    draw = partial(figures.draw_losses, loss=windows["loss"].to_numpy(), limits=limits, labels=list(map(str, marked)))
    caption = "Each dot is one window's real loss, and gains are negative. Breaches should be scattered, not bunched."
    return Panel("losses", "Losses against the value at risk", caption, Wide(draw))


def _times(report: BacktestRecord) -> list[str]:
    return list(dict.fromkeys(each.time_of_day for each in report.scores.by_time))


def _breaches(report: BacktestRecord) -> list[Panel]:
    if not (times := _times(report)):
        return []
    scores, loss_comparisons, found = report.scores.score_table(), report.scores.rival_table(), []
    for level in report.levels:
        rivals = {
            name: loss_comparisons["rate"].reindex([(rival, level, time) for time in times]).to_numpy()
            for rival, name in RIVALS.items()
            if rival in loss_comparisons.index.get_level_values("rival")
        }
        rows = scores.loc[[(level, time) for time in times], ["rate", "rate_lower", "rate_upper"]].to_records(
            index=False
        )
        draw = partial(figures.draw_breaches, level=level, times=times, rows=rows, rivals=rivals)
        caption = "Bars are 95% intervals, so about one in twenty misses the dashed line by chance."
        found.append(Panel(f"breaches_{level:g}", f"Breaches at {100 * level:g}%", caption, draw))
    return found


def _ranks(report: BacktestRecord) -> list[Panel]:
    ranks = report.windows["rank"].to_numpy()
    caption = "Flat if the forecasts are right. High ends mean that they are too narrow, and a hump too wide."
    found = [Panel("ranks", "Ranks of the real losses", caption, partial(figures.draw_ranks, ranks=ranks))]
    if times := _times(report):
        parts = [ranks[report.windows["time_of_day"] == time] for time in times]
        shares = np.array([10 * np.histogram(part, 10, (0, 1))[0] / part.size for part in parts])
        draw = partial(figures.draw_ranks_by_time, times=times, shares=shares)
        found.append(Panel("ranks_by_time", "Ranks by time of day", "The same histogram, a row for each time.", draw))
    return found


def write_backtest(report: BacktestRecord, folder: Path, pool: FigurePool) -> None:
    losses, ranks = order(pool, [_losses(report)]), order(pool, _ranks(report))  # drawn while the tests are run
    groups = {"Over time": losses, "By time of day": order(pool, _breaches(report)), "The whole distribution": ranks}
    scores, loss_comparisons = report.scores.score_table(), report.scores.rival_table()
    summary = {
        **report.provenance.summary("backtest", report.model),
        "seed": report.seed,
        "backend": report.backend,
        "design": report.design,
        "n_windows": len(report.windows),
        "verdict": msgspec.to_builtins(report.scores.verdict),
        "scores": scores.reset_index().to_dict("records"),
        "rivals": loss_comparisons.reset_index().to_dict("records"),
    }
    if report.holdings is not None:
        summary["holdings"] = report.holdings.reset_index().to_dict("records")
    with staged_folder(folder, BACKTEST, report.provenance.series_info.inputs) as stage:
        report.model.save(stage / "model.npz")
        write_csv(report.windows, stage / "windows.csv")
        write_csv(scores, stage / "scores.csv")
        if len(loss_comparisons):
            write_csv(loss_comparisons, stage / "rivals.csv")
        if report.holdings is not None:
            write_csv(report.holdings, stage / "holdings.csv")
        write_json(summary, stage / "summary.json")
        footer = report.provenance.footer(report.model, report.seed, report.backend)
        holdings = None if report.holdings is None else holdings_text(report.holdings)
        write_page(stage, "risk/templates/backtest.html", groups, footer=footer, holdings=holdings, **_context(report))


def for_notebook(report: BacktestRecord) -> str:
    return notebook_card("risk/templates/backtest_card.html", [_losses(report), *_breaches(report)], **_context(report))


def _context(report: BacktestRecord) -> dict[str, Any]:
    title = f"WISMC backtest on {report.provenance.name}"
    return {"title": title, "report": report, "notices": report.provenance.notices, "rivals": RIVALS, "p_text": _p_text}


def _p_text(p_value: float) -> str:
    return "too few" if math.isnan(p_value) else "< 0.001" if p_value < 0.001 else f"{p_value:.3f}"

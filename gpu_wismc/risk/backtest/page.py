"""The folder and the page of a backtest (docs/formats.md)."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import msgspec
import numpy as np
import pandas as pd

from ...model.model import Model
from ...reading.positions.record import RowOutcome
from ...report.outputs import as_csv
from ...report.page import notebook_card
from ...report.panels import Panel, Wide
from ...report.provenance import Provenance
from ...report.report import Report, Writer
from ...support.display import TextTable, money
from ..files import BACKTEST
from ..portfolio.page import holdings_text, left_out_summary, left_out_text
from . import figures as figures
from .rivals import RIVALS
from .traffic_light import TrafficLight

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
    left_out: Sequence[RowOutcome] = ()


def panels(record: BacktestRecord) -> list[Panel]:
    return [_losses(record), *_breaches(record), *_ranks(record)]


def _losses(record: BacktestRecord) -> Panel:
    windows = record.windows
    marked = windows.index[figures.tick_places(len(windows))]
    if isinstance(marked, pd.DatetimeIndex):
        marked = marked.strftime("%Y-%m-%d" if marked.normalize().is_unique else "%d %b %H:%M")
    limits = {level: windows[f"var_{level:g}"].to_numpy() for level in record.levels}
    draw = partial(figures.draw_losses, loss=windows["loss"].to_numpy(), limits=limits, labels=list(map(str, marked)))
    caption = "Each dot is one window's real loss, and gains are negative. Breaches should be scattered, not bunched."
    return Panel("losses", "Losses against the value at risk", caption, Wide(draw))


def _times(record: BacktestRecord) -> list[str]:
    return list(dict.fromkeys(each.time_of_day for each in record.scores.by_time))


def _breaches(record: BacktestRecord) -> list[Panel]:
    if not (times := _times(record)):
        return []
    scores, loss_comparisons, found = record.scores.score_table(), record.scores.rival_table(), []
    for level in record.levels:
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


def _ranks(record: BacktestRecord) -> list[Panel]:
    ranks = record.windows["rank"].to_numpy()
    caption = "Flat if the forecasts are right. High ends mean that they are too narrow, and a hump too wide."
    found = [Panel("ranks", "Ranks of the real losses", caption, partial(figures.draw_ranks, ranks=ranks))]
    if times := _times(record):
        parts = [ranks[record.windows["time_of_day"] == time] for time in times]
        shares = np.array([10 * np.histogram(part, 10, (0, 1))[0] / part.size for part in parts])
        draw = partial(figures.draw_ranks_by_time, times=times, shares=shares)
        found.append(Panel("ranks_by_time", "Ranks by time of day", "The same histogram, a row for each time.", draw))
    return found


def early_panels(record: BacktestRecord) -> list[Panel]:
    """Those that can be drawn while the tests are run."""
    return [_losses(record), *_ranks(record)]


def backtest_report(record: BacktestRecord) -> Report:
    scores, loss_comparisons = record.scores.score_table(), record.scores.rival_table()
    summary = {
        **record.provenance.summary("backtest", record.model),
        "seed": record.seed,
        "backend": record.backend,
        "design": record.design,
        "n_windows": len(record.windows),
        "verdict": msgspec.to_builtins(record.scores.verdict),
        "scores": scores.reset_index().to_dict("records"),
        "rivals": loss_comparisons.reset_index().to_dict("records"),
    }
    files: dict[str, Writer] = {
        "model.npz": record.model.save,
        "windows.csv": as_csv(record.windows),
        "scores.csv": as_csv(scores),
    }
    if len(loss_comparisons):
        files["rivals.csv"] = as_csv(loss_comparisons)
    if light := record.scores.traffic_light:
        summary["traffic_light"] = {"zone": light.zone, "days": light.n_days, "breaches": light.dates}
    holdings = None
    if record.holdings is not None:
        summary["holdings"] = record.holdings.reset_index().to_dict("records")
        summary["left_out"] = left_out_summary(record.left_out)
        files["holdings.csv"], holdings = as_csv(record.holdings), holdings_text(record.holdings)
    footer = record.provenance.footer(record.model, record.seed, record.backend)
    return Report(
        kind=BACKTEST,
        inputs=record.provenance.series_info.inputs,
        files=files,
        figures={
            "Over time": [_losses(record)],
            "By time of day": _breaches(record),
            "The whole distribution": _ranks(record),
        },
        notices=record.provenance.notices,
        summary=summary,
        template="risk/templates/backtest.html",
        context={
            "footer": footer,
            "holdings": holdings,
            "left_out": left_out_text(record.left_out),
            "breaches": light and _breaches_text(light),
            **_context(record),
        },
    )


def _breaches_text(light: TrafficLight) -> TextTable:
    shown = money if "loss_money" in light.breaches else "{:.2%}".format
    rows = [
        [f"{date.day} {date:%b %Y}", shown(loss), shown(var), f"{loss / var:.2f}" if var > 0 else ""]
        for date, loss, var in light.breaches.itertuples()
    ]
    return TextTable(["Day", "Loss", "99% value at risk", "Ratio"], rows)


def for_notebook(record: BacktestRecord) -> str:
    return notebook_card("risk/templates/backtest_card.html", [_losses(record), *_breaches(record)], **_context(record))


def _context(record: BacktestRecord) -> dict[str, Any]:
    title = f"Backtest of the value at risk of {record.provenance.name}"
    return {"title": title, "report": record, "notices": record.provenance.notices, "rivals": RIVALS, "p_text": _p_text}


def _p_text(p_value: float) -> str:
    return "not made" if math.isnan(p_value) else "< 0.001" if p_value < 0.001 else f"{p_value:.3f}"

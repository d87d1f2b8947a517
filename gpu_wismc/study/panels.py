"""Which figures the pages of a study show, with their captions."""

from __future__ import annotations

import re
from functools import partial

import pandas as pd
from msgspec.structs import replace

from ..fitting.page import clock_panels
from ..model.kernel import MIN_CELL_COUNT
from ..report.panels import Drawing, Panel
from ..support.folders import folder_names
from . import figures
from .curve_tests import CurveComparison
from .findings import CurveFindings, FittedData, StudySettings
from .sojourns import survivals


def _comparison(match: CurveComparison, target: str, level: float) -> Drawing:
    table = match.table.to_records()
    if match.given_name and match.path_values is not None:
        values = match.path_values
        return partial(figures.draw_values, table=table, values=values, name=match.name, target=target, level=level)
    label = replace(match.label, y_label=match.given_name or match.label.y_label.replace(" within", "\nwithin"))
    return partial(figures.draw_comparison, table=table, label=label, target=target, level=level)


def curve_panels(study: CurveFindings, settings: StudySettings) -> list[Panel]:
    def compared(name: str, title: str, caption: str, match: CurveComparison) -> Panel:
        return Panel(name, title, caption, _comparison(match, study.target, settings.level))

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
    if study.acf_within_sessions:
        title = "Autocorrelation of squared returns within sessions"
        caption = (
            "The overnight returns are left out, since a few of them would decide it. The verdict is of this curve."
        )
        curves.insert(0, compared("acf_within_sessions", title, caption, study.acf_within_sessions))
    for number, (rho, curve) in enumerate(zip(settings.rhos, study.fpt, strict=True)):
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
    return curves


def stat_files(study: CurveFindings) -> dict[str, str]:
    """For each of the user's statistics, the name of its table and of its figure."""
    return dict(
        zip(
            study.stats,
            folder_names(f"stat_{name}" if re.search(r"[^\W_]", name) else "stat_unnamed" for name in study.stats),
            strict=True,
        )
    )


def stat_panels(study: CurveFindings, settings: StudySettings) -> list[Panel]:
    return [
        Panel(
            file,
            name,
            "The data beside the model's paths.",
            _comparison(study.stats[name], study.target, settings.level),
        )
        for name, file in stat_files(study).items()
    ]


def sojourn_panels(data: FittedData) -> list[Panel]:
    if not (shown := survivals(data.sojourns)):
        return []
    caption = (
        "Geometric sojourns of one mean lie on a straight line. With the index each bin has its own mean, which bends "
        "the line. Whatever distance is left to the data is what the time spent in a state adds. At most three "
        "states are shown: the one that takes most time, the outermost, and one between them."
    )
    return [Panel("sojourns", "Sojourn lengths", caption, partial(figures.draw_sojourns, survivals=shown))]


def model_panels(data: FittedData) -> list[Panel]:
    model, returns, prices = data.model, data.returns, data.sample_prices
    panels = [
        *clock_panels(model),
        Panel(
            "return_states",
            "Return states",
            "Each dot is a state's value and its number of returns.",
            partial(figures.draw_states, model=model, returns=data.scaled, states=data.states),
        ),
        Panel(
            "index_bins",
            "Index bins",
            "The index is a weighted mean of past squared state values.",
            partial(figures.draw_index, at_jumps=data.index_at_jumps, edges=model.index_edges),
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
            partial(figures.draw_samples, prices=prices, last_returns=returns[1 - prices.shape[1] :]),
        ),
    ]
    return [panel for panel in panels if model.n_returns or panel.name != "cell_coverage"]


def daily_panels(table: pd.DataFrame | None, level: float) -> list[Panel]:
    if table is None:
        return []

    def panel(fact: str, title: str, caption: str, x_label: str, y_label: str, scales: tuple[str, str]) -> Panel:
        rows = table.loc[fact].to_records()
        draw = partial(figures.draw_daily_fact, rows=rows, level=level, x_label=x_label, y_label=y_label, scales=scales)
        return Panel(f"daily_{fact}", title, caption, draw)

    return [
        panel(
            "memory",
            "Volatility memory over days",
            "The autocorrelation of the log of each day's realised variance.",
            "lag (days)",
            "ACF of daily log realised variance",
            ("linear", "linear"),
        ),
        panel(
            "leverage",
            "Leverage effect",
            "The correlation of a day's return with a later day's log realised variance. It is negative where falls "
            "raise volatility.",
            "lag (days)",
            "correlation",
            ("linear", "linear"),
        ),
        panel(
            "kurtosis",
            "Kurtosis",
            "Of returns over longer and longer horizons. A normal distribution has 3.",
            "horizon (steps)",
            "kurtosis",
            ("log", "log"),
        ),
        panel(
            "variance_ratio",
            "Variance ratio",
            "The variance per step of returns over a horizon, over that of single steps. It is under 1 where returns "
            "reverse.",
            "horizon (steps)",
            "variance ratio",
            ("log", "linear"),
        ),
    ]

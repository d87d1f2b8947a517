"""Whether a few moves that stand far apart from the rest set the risk figures, as an unadjusted split would."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from ..engine import Executor
from ..errors import InputError
from ..fitting.fit import fit_for_workflow
from ..gridding.indexes import as_times, when_text
from ..model.model import Model, estimate_of
from ..model.timetable import Stamps
from ..notices import collected, warn
from ..support import checks
from ..support.series_info import SeriesInfo
from .forecast.simulation import simulate_forecast
from .risk_model import risk_keywords
from .settings import ForecastSettings

MOST_APART, GAP = 10, 2.0
"""So many moves stand apart if the smallest of them is this many times the next largest."""
FEWEST_NEIGHBOURS = 20
NOTABLE_RATIO, MOST_PATHS = 1.25, 20_000
FIGURES = {"value_at_risk": "value at risk", "expected_shortfall": "expected shortfall"}


def check_influence(returns: Any, model: Model, settings: ForecastSettings, executor: Executor) -> None:
    """If there are such moves, the model is fitted again without them."""
    apart = _far_apart(returns, model)
    if not apart.size or not settings.levels:
        return
    values = checks.series(returns).copy()
    sizes, values[apart] = values[apart], 0
    keywords = risk_keywords(returns, settings.fitting) | {"calendar": settings.calendar}
    keywords |= {"lam": model.lam} if model.n_index_bins > 1 else {}
    quick = dataclasses.replace(settings, n_paths=min(settings.n_paths, MOST_PATHS), barriers=(), resample=False)
    executor = dataclasses.replace(executor.for_small_jobs, progress=False)
    with collected(withheld=True):
        try:
            other = fit_for_workflow(_like(returns, values), keywords, executor)
        except InputError:  # nothing but those moves
            return
        found, without = (simulate_forecast(each, quick, executor).risk for each in (model, other))
    ratios = {
        (level, name): (found.at[level, name] - 3 * found.at[level, f"{name}_error"])
        / max(without.at[level, name], 1e-9)
        for level in found.index
        for name in FIGURES
    }
    for level, (var, error) in found[["value_at_risk", "value_at_risk_error"]].iterrows():
        # With no drift, the other paths must make up for a rare huge loss, which lowers the value at risk.
        lowered = without.at[level, "value_at_risk"] / max(var + 3 * error, 1e-9)
        ratios[level, "value_at_risk"] = max(ratios[level, "value_at_risk"], lowered)
    level, name = max(
        ratios, key=lambda figure: (ratios[figure] > NOTABLE_RATIO, figure[1] == "value_at_risk", ratios[figure])
    )
    if ratios[level, name] > NOTABLE_RATIO:
        figures = f"it is {found.at[level, name]:.2%} with them, and {without.at[level, name]:.2%} without"
        text = f"The {100 * level:g}% {FIGURES[name]} rests on {_in_words(returns, apart, sizes, figures)}"
        warn("influential-moves", text)


def _like(returns: Any, values: np.ndarray) -> Any:
    if not hasattr(returns, "attrs"):
        return values
    changed = returns.copy()
    changed[:] = values
    return changed


def _in_words(returns: Any, apart: np.ndarray, sizes: np.ndarray, figures: str) -> str:
    times = as_times(getattr(returns, "index", None))
    names = [f"return {at + 1:,}" if times is None else when_text(times[at]) for at in apart.tolist()]
    moves = ", ".join(f"{name} ({size:+.1%})" for name, size in zip(names, sizes.tolist(), strict=True))
    lead = "1 move that stands" if apart.size == 1 else f"{apart.size} moves that stand"
    cure = "remove them from the returns"
    if SeriesInfo.of(returns).grid:
        cure = f"leave them out with {' '.join(f'--exclude {name}' for name in names)} (exclude= in to_returns)"
    return f"{lead} far apart from the rest, {moves}: {figures}. If they are splits, rolls or bad prices, {cure}."


def _far_apart(returns: Any, model: Model) -> np.ndarray:
    """Their positions. Each move is measured against the volatility around it, which a real crash raises."""
    sizes, timetable = np.abs(np.log1p(checks.series(returns))), estimate_of(model).timetable
    stamps = Stamps.of(returns, timetable.zone) if timetable else None
    is_night = timetable.place(stamps).is_night if timetable and stamps else np.zeros(sizes.size, bool)
    reach = max(FEWEST_NEIGHBOURS, timetable.steps_per_day if timetable else 0)
    totals = np.append(0, np.cumsum(np.minimum(sizes, np.sort(sizes)[-min(MOST_APART + 1, sizes.size)]) * ~is_night))
    at = np.arange(sizes.size)
    first, stop = np.maximum(at - reach, 0), np.minimum(at + 1 + reach, sizes.size)
    before, after = (totals[at] - totals[first]) / np.maximum(at - first, 1), (totals[stop] - totals[at + 1]) / reach
    surprises = sizes / np.maximum(np.maximum(before, after), totals[-1] / sizes.size + 1e-300)
    if grid := SeriesInfo.of(returns).grid:  # a halt, or a move that the user has vouched for, is real
        known = {*grid.halts, *grid.vouched}
        surprises[[at for at in np.argsort(surprises)[-5 * MOST_APART :] if returns.index[at].isoformat() in known]] = 0

    apart: list[int] = []
    for rows in (np.flatnonzero(is_night), np.flatnonzero(~is_night)):
        largest = rows[np.argsort(-surprises[rows])[: min(MOST_APART, rows.size // 10) + 1]]
        gaps = np.flatnonzero(surprises[largest[:-1]] > GAP * surprises[largest[1:]])
        apart += largest[: gaps[-1] + 1].tolist() if gaps.size else []
    return np.array(sorted(apart), np.int64)

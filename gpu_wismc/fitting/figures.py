"""The figures of a calibration and of the time of day. Each function draws on the axes that it is given."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..report.panels import Records
from ..results.plotting import BLUE, GREEN, GREY, ORANGE, PURPLE, legend_above

if (
    TYPE_CHECKING
):  # a process that orders figures never loads matplotlib, and a study's drawing process never loads pandas
    from matplotlib.axes import Axes


def _error_line(ax: Axes, x: Any, rows: Records, **style: Any) -> None:
    if "log_likelihood" in (rows.dtype.names or ()):
        ax.errorbar(x, rows["log_likelihood"], rows["log_likelihood_error"], markersize=4, capsize=2, **style)
        ax.set_ylabel("held-out log-likelihood per return")
        return
    ax.errorbar(x, rows["mse"], rows["mse_error"], markersize=4, linewidth=1.2, capsize=2, **style)
    ax.set(ylabel="mean square error of the ACF", yscale="log" if (rows["mse"] > 0).any() else "linear")


def draw_lam_errors(ax: Axes, sweep: Records, chosen: float) -> None:
    from matplotlib.ticker import MaxNLocator

    sweep = np.sort(sweep, order="lam")
    _error_line(ax, sweep["lam"], sweep, color=BLUE, marker="o")
    ax.axvline(chosen, color=GREY, linewidth=0.8, linestyle="--", label=f"\u03bb = {chosen:g}")
    ax.set_xlabel("\u03bb")
    ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter("{x:g}")
    legend_above(ax)


def draw_memory_errors(ax: Axes, sweep: Records) -> None:
    from matplotlib.ticker import FuncFormatter

    finite = np.unique(sweep["memory"][np.isfinite(sweep["memory"])]).tolist()
    infinite_at = 3 * finite[-1]
    colours = [BLUE, ORANGE, GREEN, PURPLE, GREY]
    for number, lam in enumerate(np.unique(sweep["lam"])):
        rows = np.sort(sweep[sweep["lam"] == lam], order="memory")
        style = {"color": colours[number % 5], "marker": "os^D"[number % 4], "label": f"\u03bb = {lam:g}"}
        _error_line(ax, np.minimum(rows["memory"], infinite_at), rows, **style)
    ticks = [*finite, infinite_at] if np.isinf(sweep["memory"]).any() else finite
    ax.set(xscale="log", xlabel="memory m (sojourns)", xticks=spaced_ticks(ticks))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda m, _: "all" if m == infinite_at else f"{m:g}"))
    ax.minorticks_off()  # between the last memory and "all" they would mean nothing
    legend_above(ax, 4)


def spaced_ticks(ticks: list[float]) -> list[float]:
    """Those that leave room for their labels on a log axis."""
    closest, kept = (ticks[-1] / ticks[0]) ** 0.1, [ticks[-1]]
    for tick in ticks[-2::-1]:
        if kept[-1] / tick >= closest:
            kept.append(tick)
    return kept[::-1]


def draw_clock(ax: Axes, hours: np.ndarray, scales: np.ndarray) -> None:
    """`hours` rise from the opening, and may pass midnight. A break in them is left blank."""
    from matplotlib.ticker import MaxNLocator

    steps = np.diff(hours)
    breaks = np.flatnonzero(steps > 1.5 * steps.min(initial=24)) + 1
    marker = "o" if hours.size < 40 else ""
    ax.plot(np.insert(hours, breaks, np.nan), np.insert(scales, breaks, np.nan), color=BLUE, marker=marker)
    ax.axhline(1, color=GREY, linewidth=0.8, linestyle="--")
    ax.set(xlabel="time of day", ylabel="scale of returns", ylim=(0, None))
    ax.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 3, 5, 6, 10]))
    ax.xaxis.set_major_formatter(lambda hour, _: f"{round(60 * hour) // 60 % 24:02d}:{round(60 * hour) % 60:02d}")

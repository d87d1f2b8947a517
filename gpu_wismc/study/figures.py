"""The figures of a study. Each function draws on the axes that it is given."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..fitting.figures import spaced_ticks
from ..report.panels import Records
from ..results.plotting import (
    BLUE,
    GREEN,
    ORANGE,
    draw_band,
    draw_curve,
    label_axes,
    legend_above,
    line_style,
    positions_of,
)
from .sojourns import SojournSurvival

if (
    TYPE_CHECKING
):  # a process that orders figures never loads matplotlib, and a study's drawing process never loads pandas
    from matplotlib.axes import Axes

    from ..model.model import Model
    from ..stats.base import Label

BASIS_POINTS = 1e4


def _lines(table: Records, target: str) -> list[tuple[str, str, str | None]]:
    """The column, the style and any other name of each line. The Markov chain's would hide under the semi-Markov's."""
    lines: list[tuple[str, str, str | None]] = [
        ("semi_markov", "semi_markov", None),
        ("mean", "model", None),
        ("indexed_markov", "indexed_markov", None),
        ("fitted_data", "fitted_data", None),
    ]
    for column, name in (("observed_raw", "raw data"), ("observed", "discretised data")):
        lines.append((column, "observed" if column == target else "other_observed", name))
    return [line for line in lines if line[0] in (table.dtype.names or ())]


def draw_comparison(ax: Axes, table: Records, label: Label, target: str, level: float) -> None:
    x = positions_of(ax, table[label.x_label])
    if "simultaneous_lower" in (table.dtype.names or ()):
        draw_band(ax, x, table["simultaneous_lower"], table["simultaneous_upper"], "simultaneous band", 0.14)
    draw_band(ax, x, table["lower"], table["upper"], f"{100 * level:g}% pointwise band", 0.28)
    for column, role, name in _lines(table, target):
        draw_curve(ax, x, table[column], role, name)
    label_axes(ax, label)
    legend_above(ax)


def draw_values(ax: Axes, table: Records, values: np.ndarray, name: str, target: str, level: float) -> None:
    """A statistic that is one number: its distribution over the model's paths."""
    row, values = table[0], values[np.isfinite(values)]
    if values.size:
        low, high = values.min(), values.max()
        if high - low <= 1e-9 * abs(high):  # too close for bins
            low, high = low - 0.01 * (abs(low) or 1), high + 0.01 * (abs(high) or 1)
        ax.stairs(*np.histogram(values, 30, (low, high)), fill=True, color=BLUE, alpha=0.45, label="model paths")
        ax.axvspan(row["lower"], row["upper"], color=BLUE, alpha=0.14, linewidth=0, label=f"{100 * level:g}% band")
    lines = [line for line in _lines(table, target) if np.isfinite(row[line[0]])]
    ax.update_datalim([(row[column], 0) for column, role, _ in lines if role != "other_observed"])
    ax.autoscale_view()
    left, right = ax.set_xlim(ax.get_xlim())  # the data that the model is not meant to match may lie far away
    for column, role, line_name in lines:
        style = line_style(role, line_name)
        style["label"] += "" if left <= row[column] <= right else ", off the scale"
        ax.axvline(row[column], **style)
    ax.set_xlabel(name, parse_math=False)
    ax.set_ylabel("paths")
    ax.locator_params(axis="x", nbins=5)
    legend_above(ax, 2)


def draw_sojourns(ax: Axes, survivals: list[SojournSurvival]) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.ticker import MaxNLocator

    handles = [
        Line2D([], [], color="black", marker="o", markersize=3.5, linestyle="", label="data"),
        Line2D([], [], color="black", linewidth=1.1, label="geometric in each bin"),
        Line2D([], [], color="black", linewidth=1.1, linestyle=":", label="geometric, no index"),
    ]
    for each, colour in zip(survivals, (BLUE, ORANGE, GREEN), strict=False):
        ax.plot(each.lengths, each.observed, "o", color=colour, markersize=3.5)
        ax.plot(each.lengths, each.without_index, ":", color=colour, linewidth=1.1)
        handles += ax.plot(each.lengths, each.with_index, color=colour, linewidth=1.1, label=f"state {each.state}")
    lowest = min(each.observed[-1] for each in survivals)
    ax.set(xlabel="sojourn t (steps)", ylabel="share that last t or more", yscale="log", ylim=(lowest / 2, 1.3))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend_above(ax, 2, handles=handles)


def _histogram(ax: Axes, values: np.ndarray, edges: np.ndarray, low: float, high: float) -> None:
    counts, bins = np.histogram(values, 121, (low, high))
    ax.stairs(counts, bins, fill=True, color=BLUE, alpha=0.45, label="data")
    for number, edge in enumerate(edges):
        ax.axvline(edge, color="black", linewidth=0.7, linestyle="--", label=None if number else "edges")
    ax.set(yscale="log", ylabel="count", ylim=(0.7, None))


def draw_states(ax: Axes, model: Model, returns: np.ndarray, states: np.ndarray) -> None:
    """With a clock, these are the scaled returns."""
    reach = 1.15 * BASIS_POINTS * max(np.quantile(np.abs(returns), 0.999), np.abs(model.state_values).max())
    _histogram(ax, BASIS_POINTS * returns, BASIS_POINTS * model.state_edges, -reach, reach)
    counts = np.bincount(states, minlength=model.n_states)
    ax.plot(BASIS_POINTS * model.state_values, counts, "o", color=ORANGE, label="state values")
    ax.set(xlabel="return (basis points)", ylim=(0.7, 2 * counts.max()))
    legend_above(ax)


def draw_index(ax: Axes, at_jumps: np.ndarray, edges: np.ndarray) -> None:
    volatility = BASIS_POINTS * np.sqrt(np.maximum(at_jumps, 0))
    _histogram(ax, volatility, BASIS_POINTS * np.sqrt(edges), 0, 1.02 * volatility.max())
    ax.set_xlabel("square root of the index at jumps (basis points)")
    legend_above(ax)


def draw_samples(ax: Axes, prices: np.ndarray, last_returns: np.ndarray) -> None:
    for number, path in enumerate(prices):
        ax.plot(path, color=BLUE, alpha=0.55, linewidth=0.7, label=None if number else "simulated")
    data = 100 * np.cumprod(np.append(1, 1 + last_returns))
    draw_curve(ax, np.arange(data.size), data, "observed", "the data's last steps")
    ax.set(xlabel="step", ylabel="price, from 100")
    legend_above(ax)


def draw_coverage(ax: Axes, model: Model) -> None:
    from matplotlib.colors import LogNorm
    from matplotlib.ticker import MaxNLocator

    counts, thin = model.cell_counts, model.thin_cells
    norm = LogNorm(1, max(counts.max(), 10))
    image = ax.imshow(np.maximum(counts, 1), cmap="Blues", norm=norm, aspect="auto", origin="lower")
    if max(counts.shape) <= 9:
        for (state, index_bin), count in np.ndenumerate(counts):
            text, dark = f"{count:,}{'*' * int(thin[state, index_bin])}", norm(max(count, 1)) > 0.6
            ax.text(index_bin, state, text, ha="center", va="center", fontsize=8, color="white" if dark else "black")
    else:
        ax.plot(*np.nonzero(thin)[::-1], "*", color=ORANGE, markersize=3.5)
        ax.figure.colorbar(image, ax=ax, label="sojourns")
    ax.set(xlabel="index bin, calm to volatile", ylabel="return state")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def draw_daily_fact(ax: Axes, rows: Records, level: float, x_label: str, y_label: str, scales: tuple[str, str]) -> None:
    from matplotlib.ticker import MaxNLocator, NullLocator

    x = rows["x"]
    draw_band(ax, x, rows["lower"], rows["upper"], f"{100 * level:g}% pointwise band", 0.28)
    draw_curve(ax, x, rows["median"], "model", "model median")
    draw_curve(ax, x, rows["observed"], "observed", "data")
    ax.set(xlabel=x_label, ylabel=y_label, xscale=scales[0], yscale=scales[1])
    if scales[0] == "log":
        ticks = spaced_ticks(x.tolist())
        ax.set_xticks(ticks, [f"{steps:,}" for steps in ticks])
        ax.xaxis.set_minor_locator(NullLocator())
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend_above(ax)

"""The figures of a study. Each function draws on the axes that it is given."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..results.plotting import BLUE, GREEN, GREY, ORANGE, PURPLE, draw_band, draw_curve, label_axes, legend_above

if (
    TYPE_CHECKING
):  # a process that orders figures never loads matplotlib, and a study's drawing process never loads pandas
    from matplotlib.axes import Axes

    from ..model.model import Model
    from ..stats.base import Label

Records = np.ndarray
"""A structured array: the columns of a DataFrame."""
BASIS_POINTS = 1e4


def draw_comparison(ax: Axes, table: Records, label: Label, target: str, level: float) -> None:
    x = table[label.x_label]
    if "simultaneous_lower" in (table.dtype.names or ()):
        draw_band(ax, x, table["simultaneous_lower"], table["simultaneous_upper"], "simultaneous band", 0.14)
    draw_band(ax, x, table["lower"], table["upper"], f"{100 * level:g}% pointwise band", 0.28)
    for kind in ("semi_markov", "markov"):
        draw_curve(ax, x, table[kind], kind)
    draw_curve(ax, x, table["mean"], "model")
    for column, name in (("observed_raw", "raw data"), ("observed", "discretised data")):
        draw_curve(ax, x, table[column], "observed" if column == target else "other_observed", name)
    label_axes(ax, label)
    legend_above(ax)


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
    ax.axvline(chosen, color=GREY, linewidth=0.8, linestyle="--", label=f"$\\lambda$ = {chosen:g}")
    ax.set_xlabel(r"$\lambda$")
    ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter("{x:g}")
    legend_above(ax)


def draw_memory_errors(ax: Axes, sweep: Records) -> None:
    from matplotlib.ticker import FuncFormatter, NullFormatter

    finite = np.unique(sweep["memory"][np.isfinite(sweep["memory"])]).tolist()
    infinite_at = 3 * finite[-1]
    colours = [BLUE, ORANGE, GREEN, PURPLE, GREY]
    for number, lam in enumerate(np.unique(sweep["lam"])):
        rows = np.sort(sweep[sweep["lam"] == lam], order="memory")
        style = {"color": colours[number % 5], "marker": "os^D"[number % 4], "label": f"$\\lambda$ = {lam:g}"}
        _error_line(ax, np.minimum(rows["memory"], infinite_at), rows, **style)
    ticks = finite + [infinite_at] * bool(np.isinf(sweep["memory"]).any())
    ax.set(xscale="log", xlabel="memory m (sojourns)", xticks=_spaced(ticks))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda m, _: "all" if m == infinite_at else f"{m:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    legend_above(ax, 4)


def _spaced(ticks: list[float]) -> list[float]:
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
    ax.plot(
        np.insert(hours, breaks, np.nan), np.insert(scales, breaks, np.nan), color=BLUE, marker="o" * (hours.size < 40)
    )
    ax.axhline(1, color=GREY, linewidth=0.8, linestyle="--")
    ax.set(xlabel="time of day", ylabel="scale of returns", ylim=(0, None))
    ax.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 3, 5, 6, 10]))
    ax.xaxis.set_major_formatter(lambda hour, _: f"{round(60 * hour) // 60 % 24:02d}:{round(60 * hour) % 60:02d}")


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
        ticks = _spaced(x.tolist())
        ax.set_xticks(ticks, [f"{steps:,}" for steps in ticks])
        ax.xaxis.set_minor_locator(NullLocator())
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend_above(ax)

"""The figures of a backtest. Each function draws on the axes that it is given."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ...report.panels import Records
from ...results.plotting import BLUE, GREEN, GREY, ORANGE, PURPLE, legend_above

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TIME_TICKS = 6
RANK_BINS = 20
RIVAL_STYLES = {
    "historical simulation": (GREY, "s"),
    "GARCH(1,1)": (PURPLE, "^"),
    "mcsGARCH": (GREEN, "D"),
    "HAR": (ORANGE, "v"),
    "EWMA covariance": ("black", "x"),
}


def tick_places(n_windows: int) -> np.ndarray:
    return np.unique(np.linspace(0, n_windows - 1, TIME_TICKS).astype(int))


def draw_losses(ax: Axes, loss: np.ndarray, limits: dict[float, np.ndarray], labels: list[str]) -> None:
    """Windows lie side by side, since time has gaps. `labels` are for the `tick_places`."""
    x, is_dense = np.arange(loss.size), loss.size > 600
    ax.plot(x, 100 * loss, ".", color=GREY, markersize=1.5 if is_dense else 3, label="loss", rasterized=is_dense)
    for level, colour in zip(sorted(limits), [BLUE, GREEN, PURPLE, "black"], strict=False):
        style: dict[str, Any] = {
            "linewidth": 0.4 if is_dense else 1,
            "alpha": 0.75,
            "rasterized": is_dense,
            "zorder": 1,
        }
        ax.plot(x, 100 * limits[level], color=colour, label=f"{100 * level:g}% value at risk", **style)
    hits = loss > limits[max(limits)]
    ax.plot(x[hits], 100 * loss[hits], "o", color=ORANGE, markersize=3.5, label=f"breach at {100 * max(limits):g}%")
    ax.set_xticks(tick_places(loss.size), labels, parse_math=False)
    ax.set_ylabel("loss (%)")
    legend_above(ax, 5)
    for line in ax.get_legend().get_lines():  # type: ignore[union-attr]
        line.set_linewidth(1.5)


def draw_breaches(ax: Axes, level: float, times: list[str], rows: Records, rivals: dict[str, np.ndarray]) -> None:
    x, rate = np.arange(len(times)), 100 * rows["rate"]
    ax.axhline(100 * (1 - level), color="black", linewidth=0.8, linestyle="--")
    errors = rate - 100 * rows["rate_lower"], 100 * rows["rate_upper"] - rate
    ax.errorbar(x, rate, errors, fmt="o", color=BLUE, markersize=5, capsize=2, label="WISMC", zorder=3)
    for name, rates in rivals.items():
        colour, marker = RIVAL_STYLES[name]
        ax.plot(x + 0.22, 100 * rates, marker, color=colour, markersize=3.5, label=name)
    every = 1 + len(times) // 8
    ax.set_xticks(x[::every], times[::every])
    ax.set(xlabel="start of the window", ylabel=f"windows breached at {100 * level:g}% (%)")
    ax.set_ylim(bottom=-0.02 * ax.get_ylim()[1])
    legend_above(ax, 2)


def draw_ranks(ax: Axes, ranks: np.ndarray) -> None:
    counts, edges = np.histogram(ranks, RANK_BINS, (0, 1))
    expected = ranks.size / RANK_BINS
    reach = 1.96 * np.sqrt(expected * (1 - 1 / RANK_BINS))
    ax.stairs(counts, edges, fill=True, color=BLUE, alpha=0.45, label="windows")
    ax.axhspan(
        max(expected - reach, 0), expected + reach, color=GREY, alpha=0.2, linewidth=0, label="95% range if right"
    )
    ax.axhline(expected, color="black", linewidth=0.8, linestyle="--")
    ax.set(xlabel="rank of the real loss among the simulated ones", ylabel="count", xlim=(0, 1))
    legend_above(ax)


def draw_ranks_by_time(ax: Axes, times: list[str], shares: np.ndarray) -> None:
    """`shares` is (times, tenths of rank), over what each should be."""
    image = ax.imshow(shares, cmap="PuOr_r", vmin=0, vmax=2, aspect="auto", extent=(0, 1, len(times) - 0.5, -0.5))
    every = 1 + len(times) // 13
    ax.set_yticks(range(0, len(times), every), times[::every])
    ax.set_xlabel("rank of the real loss")
    ax.figure.colorbar(image, ax=ax, label="windows, over the expected number", extend="max")

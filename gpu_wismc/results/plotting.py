"""The look that all figures share. The colours stay distinct in greyscale and for colour-blind readers."""

from __future__ import annotations

import io
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from ..support import display

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.legend import Legend

    from ..stats.base import Label

BLUE, ORANGE, GREEN, PURPLE, GREY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#666666"
LINES: dict[str, dict[str, Any]] = {
    "model": {"color": BLUE, "linewidth": 1.8, "label": "model mean"},
    "observed": {"color": "black", "linewidth": 1.1, "label": "observed"},
    "other_observed": {"color": ORANGE, "linewidth": 1.1},
    "semi_markov": {"color": GREEN, "linewidth": 1.3, "linestyle": "--", "label": "semi-Markov"},
    "indexed_markov": {"color": PURPLE, "linewidth": 1.5, "linestyle": (0, (2, 2)), "label": "indexed Markov"},
    "fitted_data": {"color": GREY, "linewidth": 1.3, "linestyle": ":", "label": "fitted data"},
}


def new_axes() -> Axes:
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def line_style(role: str, label: str | None = None) -> dict[str, Any]:
    return LINES[role] | ({"label": label} if label else {})


def draw_curve(ax: Axes, x: Any, y: Any, role: str, label: str | None = None) -> None:
    ax.plot(x, y, marker="o" if len(x) == 1 else None, **line_style(role, label))


def draw_band(ax: Axes, x: Any, lower: Any, upper: Any, label: str, alpha: float = 0.22) -> None:
    if len(x) == 1:
        ax.vlines(x, lower, upper, color=BLUE, alpha=alpha, linewidth=12, label=label)
    else:
        ax.fill_between(x, lower, upper, color=BLUE, alpha=alpha, linewidth=0, label=label)


def tint(strength: float) -> tuple[float, ...]:
    """An opaque light blue. Nested bands that were transparent would look darker than their keys in the legend."""
    from matplotlib.colors import to_rgb

    return tuple(1 - strength * (1 - channel) for channel in to_rgb(BLUE))


def legend_above(ax: Axes, columns: int = 3, **style: Any) -> Legend:
    return ax.legend(
        loc="lower center",
        bbox_to_anchor=(0.45, 1),
        ncols=columns,
        columnspacing=1.1,
        handlelength=1.7,
        frameon=False,
        **style,
    )


def positions_of(ax: Axes, x: Any) -> Any:
    """Where to draw the points of a curve. Labels that are text become ticks."""
    if x.dtype.kind == "M":
        from matplotlib import dates

        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    if x.dtype.kind not in "OU":
        return x
    every = 1 + x.size // 12
    ax.set_xticks(range(0, x.size, every), x[::every], parse_math=False)
    return range(x.size)


def label_axes(ax: Axes, label: Label) -> None:
    unit = " (steps)" if label.kind in ("acf", "fpt") else ""
    ax.set_xlabel(label.x_label + unit)
    ax.set_ylabel(label.y_label, parse_math=False)
    if label.kind == "fpt":
        ax.set_xscale("log")


def time_style(times: pd.Series) -> str:
    """The format of a tick's label, with the time of day only if that varies."""
    return "%d %b\n%H:%M" if times.dt.time.nunique() > 1 else "%d %b\n%Y"


def thumbnail(draw: Callable[[Axes], Any], description: str) -> str:
    """An HTML image for a notebook. It keeps clear of pyplot, which would show the figure a second time."""
    from matplotlib.figure import Figure

    figure, png = Figure(figsize=(4.8, 3.2), layout="constrained"), io.BytesIO()
    draw(figure.add_subplot())
    figure.savefig(png, format="png", dpi=100)
    return display.image(png.getvalue(), description)

"""Lay a drawing out on a figure. Importing this loads matplotlib."""

from __future__ import annotations

import io
import math
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from .panels import Drawing, PanelGrid, Wide

WIDTH, HEIGHT = 5.4, 3.7
GRID_SCALE = 0.88
NOTEBOOK_DPI = 110
STYLE: Any = {
    "font.size": 10.5, "legend.fontsize": 9, "legend.frameon": False, "axes.spines.top": False,
    "axes.spines.right": False, "pdf.fonttype": 42,
}  # fmt: skip


class ShownFigure(Figure):
    """A notebook shows it without pyplot, which would also keep it alive and show it unasked."""

    def _repr_png_(self) -> bytes:
        return as_png(self)


def as_png(figure: Figure) -> bytes:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=NOTEBOOK_DPI)
    return png.getvalue()


def new_figure(drawing: Drawing) -> ShownFigure:
    with matplotlib.rc_context(STYLE):
        if isinstance(drawing, PanelGrid):
            return _panel_grid(drawing)
        draw, width = (drawing.draw, 2 * WIDTH) if isinstance(drawing, Wide) else (drawing, WIDTH)
        figure = ShownFigure(figsize=(width, HEIGHT), layout="constrained")
        draw(figure.add_subplot())
        return figure


def _panel_grid(grid: PanelGrid) -> ShownFigure:
    n_parts = len(grid.parts)
    n_columns = min(n_parts, 2 if n_parts in (2, 4) else 3)
    n_rows = math.ceil(n_parts / n_columns)
    size = GRID_SCALE * WIDTH * n_columns, GRID_SCALE * HEIGHT * n_rows + 0.3
    figure = ShownFigure(figsize=size, layout="constrained")
    axes = [figure.add_subplot(n_rows, n_columns, number + 1) for number in range(n_parts)]
    for ax, (title, draw) in zip(axes, grid.parts, strict=True):
        draw(ax)
        if legend := ax.get_legend():
            legend.remove()
        ax.set_title(title, loc="left", fontsize=12, parse_math=False)
    legends = [ax.get_legend_handles_labels() for ax in axes]
    if all(labels == legends[0][1] for _, labels in legends):
        figure.legend(*legends[0], loc="outside upper center", ncols=3 * n_columns + 1, columnspacing=1.1)
    else:
        for ax in axes:
            ax.legend(fontsize=8)
    return figure

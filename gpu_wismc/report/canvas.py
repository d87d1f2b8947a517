"""Lay a drawing out on a figure. Importing this loads matplotlib."""

from __future__ import annotations

import io
import math
import re
import textwrap
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, LogFormatterSciNotation, NullLocator

from ..results.plotting import legend_above
from .panels import Drawing, PanelGrid, Wide

WIDTH, HEIGHT = 5.4, 3.7
GRID_SCALE = 0.88
TITLE_WIDTH = 34
"""Capital letters that fit above a panel of a grid."""
SMALLEST_TEXT = 0.72
"""As a share of its usual size: about 7.5 points."""
NOTEBOOK_DPI = 110
SUPERSCRIPTS = str.maketrans("-0123456789", "\u207b\u2070\u00b9\u00b2\u00b3\u2074\u2075\u2076\u2077\u2078\u2079")
STYLE: Any = {
    "font.size": 10.5, "legend.fontsize": 9, "legend.frameon": False, "axes.spines.top": False,
    "axes.spines.right": False, "pdf.fonttype": 42,
}  # fmt: skip


class ShownFigure(Figure):
    """A notebook shows it without pyplot, which would also keep it alive and show it unasked."""

    fitted_width: float | None = None
    """The width, in inches, for which its text is sized. None while it is being drawn."""
    drawn_width = WIDTH

    def set_size_inches(self, *size: Any, **options: Any) -> None:
        """A narrower figure, such as one journal column, gets smaller text, narrower legends and fewer labels."""
        super().set_size_inches(*size, **options)
        if self.fitted_width is None or self.fitted_width == self.get_figwidth():
            return
        old, new = (
            min(max(width / self.drawn_width, SMALLEST_TEXT), 1) for width in (self.fitted_width, self.get_figwidth())
        )
        self.fitted_width = self.get_figwidth()
        for ax in self.axes:
            _fit_text(ax, new / old)
            if legend := ax.get_legend():
                _fit_legend(ax, float(legend.get_texts()[0].get_fontsize()) * new / old)

    def _repr_png_(self) -> bytes:
        return as_png(self)


def _fit_text(ax: Axes, scale: float) -> None:
    for text in (ax.xaxis.label, ax.yaxis.label, *ax.texts):
        text.set_fontsize(float(text.get_fontsize()) * scale)
    for axis in (ax.xaxis, ax.yaxis):
        if labels := axis.get_ticklabels():
            axis.set_tick_params(labelsize=float(labels[0].get_fontsize()) * scale)
    width = 0.8 * ax.figure.bbox.width
    labels = ax.get_xticklabels()
    if isinstance(ax.xaxis.get_major_locator(), FixedLocator) and labels:
        every = math.ceil(1.1 * len(labels) * max(label.get_window_extent().width for label in labels) / width)
        ax.set_xticks(ax.get_xticks()[::every], [label.get_text() for label in labels[::every]], parse_math=False)


def _fit_legend(ax: Axes, size: Any) -> None:
    """With as many columns as there is room for."""
    for n_columns in range(3, 0, -1):
        if legend_above(ax, n_columns, fontsize=size).get_window_extent().width <= 0.85 * ax.figure.bbox.width:
            return


class _PlainPowers(LogFormatterSciNotation):
    """Powers of ten in superscript letters, since typesetting them as mathematics takes longer than a whole curve."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        text = super().__call__(x, pos)
        parts = re.fullmatch(r"\$\\mathdefault\{(?:([\d.]+)\\times)?10\^\{(-?\d+)\}\}\$", text)
        if parts is None:
            return text
        return (f"{parts[1]}\u00d7" if parts[1] else "") + "10" + parts[2].translate(SUPERSCRIPTS)


def _with_plain_powers(figure: Figure) -> None:
    """Over several decades, the minor ticks go too: each costs as much as a label."""
    for axis in (axis for ax in figure.axes for axis in (ax.xaxis, ax.yaxis)):
        if type(axis.get_major_formatter()) is LogFormatterSciNotation:
            axis.set_major_formatter(_PlainPowers())
            axis.set_minor_formatter(_PlainPowers(labelOnlyBase=False))
            if max(axis.get_view_interval()) > 200 * min(axis.get_view_interval()):
                axis.set_minor_locator(NullLocator())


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
        _with_plain_powers(figure)
        figure.fitted_width = figure.drawn_width = width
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
        ax.set_title(textwrap.fill(title, TITLE_WIDTH), loc="left", fontsize=12, parse_math=False)
    _with_plain_powers(figure)
    legends = [ax.get_legend_handles_labels() for ax in axes]
    if all(labels == legends[0][1] for _, labels in legends):
        figure.legend(*legends[0], loc="outside upper center", ncols=3 * n_columns + 1, columnspacing=1.1)
    else:
        for ax in axes:
            ax.legend(fontsize=8)
    return figure

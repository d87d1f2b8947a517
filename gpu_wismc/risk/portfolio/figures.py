"""The figures of a portfolio's forecast. Each function draws on the axes that it is given."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...results.plotting import BLUE, ORANGE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_WITH_NUMBERS = 8


def draw_contributions(ax: Axes, names: list[str], amounts: np.ndarray, label: str) -> None:
    ax.barh(np.arange(amounts.size), amounts, color=[BLUE if amount >= 0 else ORANGE for amount in amounts])
    ax.set_yticks(np.arange(amounts.size), names, parse_math=False, fontsize=_font_size(names))
    ax.axvline(0, color="black", linewidth=0.8)
    ax.invert_yaxis()
    ax.locator_params("x", nbins=5)
    ax.xaxis.set_major_formatter("{x:,.10g}")
    ax.set_xlabel(label)


def draw_correlations(ax: Axes, names: list[str], matrix: np.ndarray) -> None:
    image, places = ax.imshow(matrix, cmap="RdBu", vmin=-1, vmax=1), np.arange(len(names))
    ax.set_xticks(places, names, rotation=90, parse_math=False, fontsize=_font_size(names))
    ax.set_yticks(places, names, parse_math=False, fontsize=_font_size(names))
    ax.figure.colorbar(image, ax=ax, label="correlation")
    for (row, column), value in np.ndenumerate(matrix) if len(names) <= MOST_WITH_NUMBERS else ():
        colour = "white" if abs(value) > 0.6 else "black"
        ax.text(column, row, f"{value:.2f}", ha="center", va="center", color=colour, fontsize=8)


def _font_size(names: list[str]) -> float:
    return 10 if len(names) <= 12 else 8

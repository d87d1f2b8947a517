"""A figure as a workflow describes it, and as image files."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PanelGrid(NamedTuple):
    """Several drawings in one figure, each under its title."""

    parts: list[tuple[str, Any]]


class Wide(NamedTuple):
    """A drawing across the whole page."""

    draw: Callable[[Axes], Any]


Records = np.ndarray
"""A structured array: the columns of a DataFrame, which a drawing process can take without pandas."""
Drawing = Callable[["Axes"], Any] | PanelGrid | Wide


class Panel(NamedTuple):
    name: str
    title: str
    caption: str
    draw: Drawing
    """It must pickle, with the data that it draws."""


class FigureFiles(NamedTuple):
    png: bytes
    pdf: bytes

"""A figure as a workflow describes it, as image files, and as a matplotlib object for users."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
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


if TYPE_CHECKING:
    from matplotlib.figure import Figure


class LazyFigures(Mapping[str, "Figure"]):
    def __init__(self, panels: Iterable[Panel]) -> None:
        self.panels = {panel.name: panel for panel in panels}
        self.drawn: dict[str, Figure] = {}

    def __getitem__(self, name: str) -> Figure:
        from .canvas import new_figure

        if name not in self.drawn:
            self.drawn[name] = new_figure(self.panels[name].draw)
        return self.drawn[name]

    def __getstate__(self) -> dict[str, Any]:
        return {"panels": self.panels, "drawn": {}}

    def __iter__(self) -> Iterator[str]:
        return iter(self.panels)

    def __len__(self) -> int:
        return len(self.panels)

    def __repr__(self) -> str:
        return f"<Figures: {', '.join(self)}>"

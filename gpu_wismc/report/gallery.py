"""A report's figures as matplotlib objects, for users to show, change or save."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING

from .pictures import Panel

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Gallery(Mapping[str, "Figure"]):
    def __init__(self, panels: Iterable[Panel]) -> None:
        self.panels = {panel.name: panel for panel in panels}
        self.drawn: dict[str, Figure] = {}

    def __getitem__(self, name: str) -> Figure:
        from .canvas import new_figure

        if name not in self.drawn:
            self.drawn[name] = new_figure(self.panels[name].draw)
        return self.drawn[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.panels)

    def __len__(self) -> int:
        return len(self.panels)

    def __repr__(self) -> str:
        return f"<Figures: {', '.join(self)}>"

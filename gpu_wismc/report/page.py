"""Self-contained HTML pages, cards for notebooks, and LaTeX tables. Every value is escaped."""

from __future__ import annotations

import base64
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from .panels import Panel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TEX = {letter: f"\\{letter}" for letter in "#$%&_{}"} | {
    "\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}",
}  # fmt: skip


def notebook_card(template: str, panels: list[Panel], **context: Any) -> str:
    from .canvas import as_png, new_figure

    figures = [(panel, base64.b64encode(as_png(new_figure(panel.draw))).decode()) for panel in panels]
    return rendered(template, figures=figures, **context)


def rendered(template: str, **context: Any) -> str:
    """`template` is a path within the package."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("gpu_wismc", "."),
        autoescape=jinja2.select_autoescape(disabled_extensions=["tex"], default=True),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["tex"] = _as_tex
    return environment.get_template(template).render(**context)


def _as_tex(text: str) -> str:
    return "".join(TEX.get(letter, letter if letter.isprintable() else " ") for letter in text)


class LazyFigures(Mapping[str, "Figure"]):
    """A report's figures as matplotlib objects, for users to show, change or save."""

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

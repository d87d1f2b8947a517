"""What a workflow writes to its folder, and the one writer of such folders (docs/formats.md)."""

from __future__ import annotations

import base64
import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ..notices import Notice, with_those_of_the_run
from ..support.files import PathLike, to_json
from ..support.folders import FolderKind, staged_folder
from ..support.progress import progress_bar
from ..support.series_info import Input
from .figure_pool import FigurePool
from .page import rendered
from .panels import FigureFiles, Panel
from .provenance import warnings_summary

Writer = Callable[[Path], object]
"""Writes one file."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Report:
    kind: FolderKind
    inputs: list[Input]
    """The files that were read, which no output may replace."""
    files: dict[str, Writer]
    figures: dict[str, list[Panel]]
    """By the heading under which the page shows them."""
    notices: list[Notice] = dataclasses.field(default_factory=list)
    summary: dict[str, Any] | None = None
    """For summary.json, which also gets the warnings."""
    template: str | None = None
    """Of report.html. It gets the `context`, the figures and the warnings."""
    context: dict[str, Any] = dataclasses.field(default_factory=dict)
    parts: dict[str, Report] = dataclasses.field(default_factory=dict)
    """Other reports, by their subfolders."""

    def without_page(self) -> Report:
        """Only the tables, the models and the summary."""
        parts = {name: part.without_page() for name, part in self.parts.items()}
        return dataclasses.replace(self, figures={}, template=None, parts=parts)


def write_report(report: Report, folder: PathLike, pool: FigurePool, kept: Sequence[Path] = ()) -> dict[str, Any]:
    """The files in `kept` stay as they are. Returns the summary, with any warnings about the folder itself."""
    report = dataclasses.replace(report, notices=with_those_of_the_run(report.notices))
    reports = report.parts | {".": report}
    pictures = {
        subfolder: {panel.name: pool.order(panel) for panels in each.figures.values() for panel in panels}
        for subfolder, each in reports.items()
    }
    with staged_folder(folder, report.kind, report.inputs, kept) as stage:
        for subfolder, each in reports.items():
            _write_files(each, stage / subfolder, pictures[subfolder])
    return (report.summary or {}) | warnings_summary(with_those_of_the_run(report.notices))


def _write_files(report: Report, folder: Path, pictures: dict[str, Callable[[], FigureFiles]]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, write in report.files.items():
        write(folder / name)
    if report.summary is not None:
        summary = report.summary | warnings_summary(report.notices)
        (folder / "summary.json").write_text(to_json(summary, indent=2) + "\n")
    pngs = _write_figures(folder / "figures", pictures)
    if report.template:
        figures = {
            heading: [(panel, base64.b64encode(pngs[panel.name]).decode()) for panel in panels]
            for heading, panels in report.figures.items()
        }
        page = rendered(report.template, **report.context | {"figures": figures, "notices": report.notices})
        (folder / "report.html").write_text(page, encoding="utf-8", errors="backslashreplace")


def _write_figures(folder: Path, pictures: dict[str, Callable[[], FigureFiles]]) -> dict[str, bytes]:
    """Each as PDF and PNG. Returns the PNGs by name."""
    pngs = {}
    with progress_bar(len(pictures), "drawing", None, "figures") as advance:
        for name, collect in pictures.items():
            picture = collect()
            folder.mkdir(exist_ok=True)
            (folder / f"{name}.png").write_bytes(picture.png)
            (folder / f"{name}.pdf").write_bytes(picture.pdf)
            pngs[name] = picture.png
            advance(1)
    return pngs

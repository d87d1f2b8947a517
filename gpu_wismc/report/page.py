"""Self-contained HTML pages. Every value is escaped."""

from __future__ import annotations

import base64
from pathlib import Path
from typing import Any

import jinja2

from .figures import Panel, save_panel


def write_page(folder: Path, template: str, panels: dict[str, list[Panel]], **context: Any) -> None:
    """Write report.html, and each figure by itself under figures/."""
    groups = {
        group: [
            (panel, base64.b64encode(save_panel(panel, folder / "figures").read_bytes()).decode()) for panel in members
        ]
        for group, members in panels.items()
    }
    loader = jinja2.PackageLoader("gpu_wismc.report")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    page = environment.get_template(template).render(figures=groups, **context)
    (folder / "report.html").write_text(page, encoding="utf-8", errors="backslashreplace")

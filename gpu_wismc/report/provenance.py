"""Where a result came from: what was read and what reproduces the run, for the terminal, the summary and the page."""

from __future__ import annotations

import dataclasses
import importlib.metadata
import platform
from typing import Any, NamedTuple

import numpy as np

from ..model.model import Model
from ..notices import Notice
from ..support.files import MemoryFile
from ..support.series_info import GridReport, Reading, SeriesInfo
from ..version import __version__
from .invocation import Invocation

Rows = list[tuple[str, str]]
MOST_LISTED = 20
CHOICES = {
    "container": "Container", "sheet": "Sheet", "encoding": "Encoding", "separator": "Separator", "symbol": "Symbol",
    "time_column": "Time", "time_format": "Time format", "date_order": "Date order", "order": "Row order",
    "price_column": "Values", "decimal": "Decimal mark",
}  # fmt: skip


def versions() -> dict[str, str]:
    found = {"gpu-wismc": __version__, "python": platform.python_version()}
    for name in ("numpy", "pandas", "pyarrow", "numba", "cupy", "cupy-cuda12x", "cupy-cuda13x", "distributed"):
        try:
            found[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            continue
    return found


def data_rows(series_info: SeriesInfo) -> Rows:
    reading, moves, grid = series_info.reading, series_info.differencing, series_info.grid
    rows = [] if reading is None else _reading_rows(reading)
    dropped = (reading.dropped if reading else {}) | (moves.dropped if moves else {})
    if reading or moves:
        rows.append(("Rows dropped", "; ".join(f"{n:,} {reason}" for reason, n in dropped.items() if n) or "none"))
    if grid:
        rows += [
            ("Spacing", _spacing(grid)),
            ("Grid", f"{grid.freq}, with {grid.filled_share:.1%} of its points filled in"),
            ("Sessions", f"{grid.sessions:,}; hours: {grid.session or 'all'}; clock: {grid.clock}"),
            ("Span", f"{grid.first_time} to {grid.last_time}"),
        ]
    if grid and grid.calendar:
        rows.append(("Calendar", grid.calendar))
    if grid and (grid.nights or grid.nights_left_out):
        left_out = _with_reasons(grid.nights_left_out)
        rows.append(("Overnight", f"{grid.nights:,} returns; left out: {left_out or 'none'}"))
    if grid and grid.halts:
        rows.append(("Halts", _first_few([f"until {time}" for time in grid.halts])))
    if grid and grid.adjusted:
        rows.append(("Adjusted for", _with_reasons(grid.adjusted)))
    if moves:
        rows.append(("Returns", f"{moves.returns:,}, of which {moves.zero_share:.1%} are zero"))
    return rows


def _spacing(grid: GridReport) -> str:
    if grid.bar == "ticks":
        return grid.bar
    return f"{grid.bar} bars, stamped at their end" if grid.stamped_at == "end" else f"{grid.bar} bars"


def _first_few(items: list[str]) -> str:
    shown = "; ".join(items[:MOST_LISTED])
    return f"{shown}, and more" if len(items) > MOST_LISTED else shown


def _with_reasons(reasons: dict[str, str]) -> str:
    return _first_few([f"{subject} ({reason})" for subject, reason in reasons.items()])


def _reading_rows(reading: Reading) -> Rows:
    rows = [("File", f"{item.name} ({item.bytes:,} bytes)") for item in reading.inputs]
    for field, title in CHOICES.items():
        if values := dict.fromkeys(filter(None, (getattr(table, field) for table in reading.tables))):
            rows.append((title, "; ".join(repr(value) if len(value) == 1 else value for value in values)))
    if reading.skipped:
        rows.append(("Files skipped", _with_reasons(reading.skipped)))
    repeated = f" ({reading.repeated_times:,} repeat a time)" if reading.repeated_times else ""
    return [*rows, ("Rows read", f"{reading.rows:,}{repeated}")]


def versions_row() -> tuple[str, str]:
    return "Versions", ", ".join(f"{name} {version}" for name, version in versions().items())


VERSION = 1
"""Of summary.json."""


MODEL_FIELDS = (
    "lam", "memory", "emission", "n_states", "n_index_bins", "n_returns", "state_values", "state_edges", "index_edges",
)  # fmt: skip


def model_summary(model: Model) -> dict[str, Any]:
    fitted = {field: getattr(model, field) for field in MODEL_FIELDS}
    return fitted | {"thin_cells": np.argwhere(model.thin_cells), "clock": model.clock is not None}


def warnings_summary(notices: list[Notice]) -> dict[str, list[str]]:
    return {"warnings": [notice.text for notice in notices], "warning_codes": [notice.code for notice in notices]}


class Footer(NamedTuple):
    """What every page ends with."""

    model: str
    data: Rows
    run: Rows


@dataclasses.dataclass(frozen=True)
class Provenance:
    name: str
    invocation: Invocation
    series_info: SeriesInfo
    n_returns: int
    notices: list[Notice]
    demo: MemoryFile | None
    """The generated prices, which are written beside the results."""

    @classmethod
    def of(
        cls,
        returns: Any,
        invocation: Invocation,
        notices: list[Notice],
        *,
        name: str | None = None,
        demo: MemoryFile | None = None,
    ) -> Provenance:
        series_info = SeriesInfo.of(returns)
        title = "synthetic prices" if demo else _title(series_info) if name is None else str(name)
        return cls(title, invocation, series_info, len(returns), notices, demo)

    def summary(self, kind: str, model: Model) -> dict[str, Any]:
        """The start of summary.json."""
        return {
            "format": f"gpu-wismc {kind}",
            "version": VERSION,
            "name": self.name,
            "synthetic": self.demo is not None,
            "command": self.invocation.command,
            "options": self.invocation.options,
            "versions": versions(),
            "data": self.series_info.as_attrs(),
            "model": model_summary(model),
        }

    def footer(self, model: Model, seed: int, backend: str, backend_note: str = "") -> Footer:
        run = [
            ("Command", self.invocation.command),
            ("Seed", str(seed)),
            ("Back end", f"{backend}. {backend_note}".strip()),
            *((f"SHA-256 of {item.name}", item.sha256) for item in self.series_info.inputs),
            versions_row(),
        ]
        data = data_rows(self.series_info)
        if self.series_info.differencing and self.series_info.differencing.returns != self.n_returns:
            data.append(("Used here", f"{self.n_returns:,} returns"))
        return Footer(model.summary(), data, run)


def _title(series_info: SeriesInfo) -> str:
    if not series_info.inputs:
        return "the returns"
    inputs, symbol = series_info.inputs, series_info.symbol
    title = inputs[0].name + (f" and {len(inputs) - 1} more" if len(inputs) > 1 else "")
    return f"{symbol} in {title}" if symbol else title

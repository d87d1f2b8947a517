"""What was read and what reproduces a run, as rows of text for the terminal and the page."""

from __future__ import annotations

import importlib.metadata
import platform

from ..support.origin import Origin, Reading
from ..version import __version__

Rows = list[tuple[str, str]]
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


def data_rows(origin: Origin) -> Rows:
    reading, moves, grid = origin.reading, origin.differencing, origin.grid
    rows = [] if reading is None else _reading_rows(reading)
    dropped = (reading.dropped if reading else {}) | (moves.dropped if moves else {})
    if reading or moves:
        rows.append(("Rows dropped", "; ".join(f"{n:,} {reason}" for reason, n in dropped.items() if n) or "none"))
    if grid:
        rows += [
            ("Spacing", grid.bar if grid.bar == "ticks" else f"{grid.bar} bars"),
            ("Grid", f"{grid.freq}, with {grid.filled_share:.1%} of its points filled in"),
            ("Sessions", f"{grid.sessions:,}; hours: {grid.session or 'all'}; clock: {grid.clock}"),
            ("Span", f"{grid.first_time} to {grid.last_time}"),
        ]
    if grid and grid.calendar:
        rows.append(("Calendar", grid.calendar))
    if grid and (grid.nights or grid.nights_left_out):
        left_out = "; ".join(f"{time} ({reason})" for time, reason in list(grid.nights_left_out.items())[:20])
        more = ", and more" * (len(grid.nights_left_out) > 20)
        rows.append(("Nights", f"{grid.nights:,} among the returns; left out: {left_out or 'none'}{more}"))
    if moves:
        rows.append(("Returns", f"{moves.returns:,}, of which {moves.zero_share:.1%} are zero"))
    return rows


def _reading_rows(reading: Reading) -> Rows:
    rows = [("File", f"{item.name} ({item.bytes:,} bytes)") for item in reading.inputs]
    for field, title in CHOICES.items():
        if values := dict.fromkeys(filter(None, (getattr(table, field) for table in reading.tables))):
            rows.append((title, "; ".join(repr(value) if len(value) == 1 else value for value in values)))
    if reading.skipped:
        reasons = "; ".join(f"{name} ({reason})" for name, reason in list(reading.skipped.items())[:20])
        rows.append(("Files skipped", reasons + ", and more" * (len(reading.skipped) > 20)))
    repeated = f" ({reading.repeated_times:,} repeat a time)" if reading.repeated_times else ""
    return [*rows, ("Rows read", f"{reading.rows:,}{repeated}")]


def versions_row() -> tuple[str, str]:
    return "Versions", ", ".join(f"{name} {version}" for name, version in versions().items())

"""What was read and what reproduces a run, as rows of text for the terminal and the page."""

from __future__ import annotations

import importlib.metadata
import platform
from typing import Any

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


def data_rows(attrs: dict[str, Any]) -> Rows:
    reading, grid = attrs["reading"], attrs.get("grid", {})
    rows = [("File", f"{item['name']} ({item['bytes']:,} bytes)") for item in reading["inputs"]]
    for key, title in CHOICES.items():
        if values := dict.fromkeys(str(table[key]) for table in reading["tables"] if key in table):
            rows.append((title, "; ".join(repr(value) if len(value) == 1 else value for value in values)))
    repeated = f" ({reading['repeated_times']:,} repeat a time)" if reading.get("repeated_times") else ""
    rows.append(("Rows read", f"{reading['rows']:,}{repeated}"))
    dropped = {reason: count for reason, count in (reading["dropped"] | grid.get("dropped", {})).items() if count}
    rows.append(("Rows dropped", "; ".join(f"{count:,} {reason}" for reason, count in dropped.items()) or "none"))
    if "freq" in grid:
        rows += [
            ("Spacing", grid["bar"] if grid["bar"] == "ticks" else f"{grid['bar']} bars"),
            ("Grid", f"{grid['freq']}, with {grid['filled_share']:.1%} of its points filled in"),
            ("Sessions", f"{grid['sessions']:,}; hours: {grid['session'] or 'all'}; clock: {grid['clock']}"),
            ("Span", f"{grid['first_time']} to {grid['last_time']}"),
        ]
    if grid:
        rows.append(("Returns", f"{grid['returns']:,}, of which {grid['zero_share']:.1%} are zero"))
    return rows


def run_rows(summary: dict[str, Any]) -> Rows:
    return [
        ("Command", summary["command"]),
        ("Seed", str(summary["seed"])),
        ("Back end", f"{summary['backend']}. {summary.get('backend_note', '')}".strip()),
        *(
            (f"SHA-256 of {item['name']}", item["sha256"])
            for item in summary["data"].get("reading", {}).get("inputs", [])
        ),
        ("Versions", ", ".join(f"{name} {version}" for name, version in summary["versions"].items())),
    ]

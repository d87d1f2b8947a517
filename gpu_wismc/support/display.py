"""Small pieces of text, and of HTML for notebooks. The HTML takes the notebook's own colours, and escapes all text."""

from __future__ import annotations

import base64
import html
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def card(title: str, *parts: str) -> str:
    return f"<div><p><b>{html.escape(title)}</b></p>{''.join(parts)}</div>"


def paragraph(text: str) -> str:
    return f"<p>{html.escape(text)}</p>"


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    def row(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(row("td", cells) for cells in rows)
    return f'<div style="overflow-x: auto"><table><thead>{row("th", header)}</thead><tbody>{body}</tbody></table></div>'


def side_by_side(*parts: str) -> str:
    return f'<div style="display: flex; flex-wrap: wrap; gap: 0 2em; align-items: start">{"".join(parts)}</div>'


def image(png: bytes, description: str) -> str:
    data = base64.b64encode(png).decode()
    return f'<img alt="{html.escape(description)}" style="max-width: 100%" src="data:image/png;base64,{data}">'


class TextTable(NamedTuple):
    header: list[str]
    rows: list[list[str]]


def aligned(table: TextTable) -> list[str]:
    """Its lines for a terminal."""
    rows = [table.header, *table.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(["", row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]


def money(amount: float) -> str:
    return f"{amount:,.0f}" if abs(amount) >= 100 else f"{amount + 0.0:.3g}"


def plural(count: int, noun: str) -> str:
    return noun if count == 1 else f"{noun}s"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {plural(count, noun)}"


def for_spreadsheet(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula, so that gets an apostrophe."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(FORMULA_STARTS) else cell

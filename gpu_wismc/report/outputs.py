"""Tables as files."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def as_csv(table: pd.DataFrame, index: bool = True) -> Callable[[Path], None]:
    """A spreadsheet would run text that starts like a formula, so that gets an apostrophe."""
    texts = {name: table[name].map(_as_text) for name in table if table[name].dtype.kind == "O"}
    table = table.assign(**texts).rename(columns=_as_text)
    if index and table.index.nlevels == 1 and table.index.dtype.kind == "O":
        table = table.rename(index=_as_text)
    return lambda path: table.to_csv(path, index=index, lineterminator="\n", errors="backslashreplace")


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(FORMULA_STARTS) else cell

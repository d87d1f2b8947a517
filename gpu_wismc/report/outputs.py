"""Tables as files."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import pandas as pd

from ..support.display import for_spreadsheet


def as_csv(table: pd.DataFrame, index: bool = True) -> Callable[[Path], None]:
    texts = {name: table[name].map(for_spreadsheet) for name in table if table[name].dtype.kind == "O"}
    table = table.assign(**texts).rename(columns=for_spreadsheet)
    if index and table.index.nlevels == 1 and table.index.dtype.kind == "O":
        table = table.rename(index=for_spreadsheet)
    return lambda path: table.to_csv(path, index=index, lineterminator="\n", errors="backslashreplace")

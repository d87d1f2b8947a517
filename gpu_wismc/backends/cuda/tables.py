"""A model's tables in the form that advance.cu reads."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..base import Tables, guide_table
from .launcher import SHARED_BYTES

TABLE_HEAD = 64
"""MAX_STATES and MAX_EDGES of the kernel."""


class DeviceTables(NamedTuple):
    arguments: dict[str, Any]
    forgets: bool
    flags: dict[str, bool]
    shared_bytes: int


def pack_tables(tables: Tables) -> tuple[np.ndarray, dict[str, int], bool]:
    """The `Tables` of advance.cu as one array, where its parts start, and whether it fits shared memory.

    A smaller guide sends more draws to the search, but is worth it to stay in shared memory.
    """
    n_cells = tables.offsets.size - 1
    rest = 4 * (2 * TABLE_HEAD + tables.offsets.size + 2 * tables.thresholds.size)
    fitting = [bits for bits in range(10, 5, -1) if rest + (2 * n_cells << bits) <= SHARED_BYTES]
    bits = fitting[0] if fitting else 10
    guide = guide_table(tables, bits)
    if fitting:
        guide -= (guide < 0) * np.repeat(tables.offsets[:-1], 1 << bits).astype(np.int16)
    parts = [
        np.resize(tables.squares, TABLE_HEAD),
        np.pad(tables.edges, (0, TABLE_HEAD - tables.edges.size), constant_values=np.inf),
        guide,
        tables.offsets,
        np.column_stack([tables.thresholds, tables.outcomes.view(np.uint32)]).ravel(),
    ]
    ends = np.cumsum([part.nbytes // 4 for part in parts]).tolist()
    layout = {"n_packed": ends[4], "offsets_at": ends[2], "outcomes_at": ends[3], "guide_bits": bits}
    return np.concatenate([part.view(np.uint32) for part in parts]), layout, bool(fitting)

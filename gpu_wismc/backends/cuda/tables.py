"""A model's tables in the form that advance.cu reads."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ..base import Array, Tables, guide_table
from .launcher import SHARED_BYTES

TABLE_HEAD = 64
"""MAX_STATES and MAX_EDGES of the kernel."""
RESAMPLED_GUIDE_BITS = 8
"""Small enough for a warp's kernels to stay in its multiprocessor's cache."""
EVERY_PATH = 2**64 - 1

Upload = Callable[[np.ndarray], Array]


class Packed(NamedTuple):
    """The `Tables` of advance.cu as one array of words, and where its parts start."""

    words: np.ndarray
    offsets_at: int
    outcomes_at: int
    guide_bits: int
    is_shared: bool


class DeviceTables(NamedTuple):
    arguments: dict[str, Any]
    forgets: bool
    flags: dict[str, bool]
    shared_bytes: int


def upload_tables(tables: Tables, upload: Upload) -> DeviceTables:
    """A smaller guide sends more draws to the search, but is worth it to stay in shared memory."""
    n_cells = tables.offsets.size - 1
    rest = 4 * (2 * TABLE_HEAD + tables.offsets.size + 2 * tables.thresholds.size)
    fitting = [bits for bits in range(10, 5, -1) if rest + (2 * n_cells << bits) <= SHARED_BYTES]
    return _uploaded(tables, [pack_tables(tables, max(fitting, default=10), bool(fitting))], EVERY_PATH, upload)


def upload_several(several: Iterable[Tables], paths_each: int, upload: Upload) -> DeviceTables:
    """The kernels of one model, a row each in global memory. They differ in their outcomes alone."""
    packs = []
    for tables in several:
        packs.append(pack_tables(tables, RESAMPLED_GUIDE_BITS, is_shared=False))
    return _uploaded(tables, packs, paths_each, upload)


def pack_tables(tables: Tables, guide_bits: int, is_shared: bool) -> Packed:
    guide = guide_table(tables, guide_bits)
    if is_shared:
        guide -= (guide < 0) * np.repeat(tables.offsets[:-1], 1 << guide_bits).astype(np.int16)
    parts = [
        np.resize(tables.squares, TABLE_HEAD),
        np.pad(tables.edges, (0, TABLE_HEAD - tables.edges.size), constant_values=np.inf),
        guide,
        tables.offsets,
        np.column_stack([tables.thresholds, tables.outcomes.view(np.uint32)]).ravel(),
    ]
    ends = np.cumsum([part.nbytes // 4 for part in parts]).tolist()
    return Packed(np.concatenate([part.view(np.uint32) for part in parts]), ends[2], ends[3], guide_bits, is_shared)


def _uploaded(tables: Tables, packs: list[Packed], paths_each: int, upload: Upload) -> DeviceTables:
    rows = np.zeros((len(packs), max(pack.words.size for pack in packs)), np.uint32)
    for row, pack in zip(rows, packs, strict=True):
        row[: pack.words.size] = pack.words
    arguments = {
        "packed": upload(rows), "n_packed": rows.shape[1], "paths_each": paths_each, "offsets_at": pack.offsets_at,
        "outcomes_at": pack.outcomes_at, "guide_bits": pack.guide_bits, "n_bins": tables.edges.size + 1,
        "gain": tables.gain, "fixed_squares": upload(tables.fixed_squares), "emission": upload(tables.emission),
        "decays": upload(tables.decays), "n_decays": tables.decays.size,
        "weights": upload(tables.weights), "n_weights": tables.weights.size,
    }  # fmt: skip
    flags = {"SHARED_TABLES": pack.is_shared, "FEW_EDGES": tables.edges.size <= 4}
    return DeviceTables(arguments, tables.forgets, flags, rows.nbytes * pack.is_shared)

"""A model's tables in the form that advance.cu reads."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ..base import Array, Tables, guide_table

TABLE_HEAD = 64
"""MAX_STATES and MAX_EDGES of the kernel."""
HEADER_WORDS = 12
SHARED_TABLE_BYTES = 32 * 1024
"""Two blocks with this much fit on the smallest multiprocessor."""
RESAMPLED_GUIDE_BITS = 8
"""Small enough for a warp's kernels to stay in its multiprocessor's cache."""
EVERY_PATH = 2**64 - 1

Upload = Callable[[np.ndarray], Array]


class DeviceTables(NamedTuple):
    arguments: dict[str, Any]
    flags: dict[str, bool]
    shared_bytes: int


def shared_guide_bits(tables: Tables) -> int | None:
    """None if the tables cannot fit in shared memory. A smaller guide means more searches, but is worth it."""
    n_cells = tables.offsets.size - 1
    rest = 4 * (HEADER_WORDS + 2 * TABLE_HEAD + tables.offsets.size + 2 * tables.thresholds.size)
    return next((bits for bits in range(10, 5, -1) if rest + ((2 * n_cells) << bits) <= SHARED_TABLE_BYTES), None)


def has_few_edges(n_edges: int) -> bool:
    return n_edges <= 4


def upload_tables(tables: Tables, upload: Upload) -> DeviceTables:
    bits = shared_guide_bits(tables)
    return _uploaded([tables], bits or 10, bits is not None, EVERY_PATH, upload)


def upload_several(several: Iterable[Tables], paths_each: int, upload: Upload) -> DeviceTables:
    """A row each, in global memory. Different models never have FEW_EDGES, so that one variant serves them all."""
    uploaded = _uploaded(several, RESAMPLED_GUIDE_BITS, False, paths_each or EVERY_PATH, upload)
    return uploaded if paths_each else uploaded._replace(flags=uploaded.flags | {"FEW_EDGES": False})


def pack_tables(tables: Tables, guide_bits: int, is_shared: bool, places: dict[str, int]) -> np.ndarray:
    """The `Tables` of advance.cu as one array of words. `places` are those of this model in the joined arrays."""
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
    ends = (HEADER_WORDS + np.cumsum([part.nbytes // 4 for part in parts])).tolist()
    header = [
        tables.edges.size + 1, ends[2], ends[3], places["emission"], tables.first_step, tables.memory,
        places["fixed_squares"], places["decays"], tables.decays.size, places["weights"], tables.weights.size,
        tables.gain.view(np.int32),
    ]  # fmt: skip
    return np.concatenate([part.view(np.uint32) for part in (np.array(header, np.int32), *parts)])


def _uploaded(
    several: Iterable[Tables], guide_bits: int, is_shared: bool, paths_each: int, upload: Upload
) -> DeviceTables:
    joined: dict[str, list[np.ndarray]] = {name: [] for name in ("fixed_squares", "decays", "weights", "emission")}
    packs = []
    for tables in several:
        for name, arrays in joined.items():
            if not (arrays and paths_each != EVERY_PATH):  # resampled kernels differ in their outcomes alone
                arrays.append(getattr(tables, name))
        places = {name: sum(array.size for array in arrays[:-1]) for name, arrays in joined.items()}
        packs.append(pack_tables(tables, guide_bits, is_shared, places))
    rows = np.zeros((len(packs), max(pack.size for pack in packs)), np.uint32)
    for row, pack in zip(rows, packs, strict=True):
        row[: pack.size] = pack
    arguments = {"packed": upload(rows), "n_packed": rows.shape[1], "paths_each": paths_each, "guide_bits": guide_bits}
    arguments |= {name: upload(np.concatenate(arrays)) for name, arrays in joined.items()}
    flags = {"SHARED_TABLES": is_shared, "FEW_EDGES": has_few_edges(tables.edges.size)}
    return DeviceTables(arguments, flags, rows.nbytes if is_shared else 0)

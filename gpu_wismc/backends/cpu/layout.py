"""Memory layouts for the vector loops."""

from __future__ import annotations

import math
import threading
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ...jit import compiled, inlined
from .simd import interleave, load, store

CACHE_LINE = 64
MAX_KEPT_BYTES = 1 << 24
_scratch = threading.local()


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An uninitialised array that starts on a cache line, so that no aligned vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + CACHE_LINE, np.uint8)
    return raw[-raw.ctypes.data % CACHE_LINE :][:size].view(dtype).reshape(shape)


def scratch(name: str, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Aligned working memory that this thread reuses, valid until it asks for `name` again.

    Fresh memory for each tile would cost page faults wherever the allocator trims eagerly, as under Dask.
    """
    size, kept = math.prod(shape) * np.dtype(dtype).itemsize, vars(_scratch)
    raw = kept[name] if name in kept and kept[name].size >= size else aligned((size,), np.uint8)
    if size <= MAX_KEPT_BYTES:
        kept[name] = raw
    return raw[:size].view(dtype).reshape(shape)


def by_path(tile: np.ndarray) -> np.ndarray:
    """The tile as (paths, steps). Rows are padded with arbitrary codes to an odd number of cache lines."""
    out = scratch("by path", (tile.shape[1], (len(tile) // CACHE_LINE + 1 | 1) * CACHE_LINE), tile.dtype)
    _transpose(tile, out)
    return out


@inlined
def _riffle(rows: Any) -> Any:
    a, b, c, d, e, f, g, h = rows
    top = interleave(a, e, 0), interleave(a, e, 1), interleave(b, f, 0), interleave(b, f, 1)
    bottom = interleave(c, g, 0), interleave(c, g, 1), interleave(d, h, 0), interleave(d, h, 1)
    return top + bottom


@inlined
def _four_rows(tile: np.ndarray, at: int) -> Any:
    width = tile.shape[1]
    return (load(tile, at, 8), load(tile, at + width, 8), load(tile, at + 2 * width, 8), load(tile, at + 3 * width, 8))


@compiled
def _transpose(tile: np.ndarray, out: np.ndarray) -> None:
    n_steps, n_paths = tile.shape
    for step in range(0, n_steps - 7, 8):
        for path in range(0, n_paths - 7, 8):
            at = step * n_paths + path
            columns = _riffle(_riffle(_riffle(_four_rows(tile, at) + _four_rows(tile, at + 4 * n_paths))))
            for lane in range(8):
                store(out, (path + lane) * out.shape[1] + step, columns[lane])
    for path in range(n_paths):
        for step in range(n_steps & ~7 if path < n_paths & ~7 else 0, n_steps):
            out[path, step] = tile[step, path]

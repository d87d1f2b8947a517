"""Memory layouts for the vector loops."""

from __future__ import annotations

import ctypes
import math
import threading
from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from .turning import SQUARE, transpose

CACHE_LINE = 64
MAX_KEPT_BYTES = 1 << 24
_scratch = threading.local()


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An uninitialised array that starts on a cache line, so that no aligned vector straddles two."""
    raw = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, raw, -ctypes.addressof(ctypes.c_char.from_buffer(raw.data)) % CACHE_LINE)


def scratch(name: str, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Aligned working memory that this thread reuses, valid until it asks for `name` again.

    Fresh memory for each tile would cost page faults wherever the allocator trims eagerly, as under Dask.
    """
    kept = vars(_scratch)
    try:
        return np.ndarray(shape, dtype, kept[name])
    except (KeyError, TypeError):  # there is none, or it is too small
        array = aligned(shape, dtype)
    if array.nbytes <= MAX_KEPT_BYTES:
        kept[name] = array
    return array


def in_whole_vectors(
    run: Callable[..., None], tile: np.ndarray, n_old: int, sums: np.ndarray, lanes: int, blank: int
) -> None:
    """Fill every lane. A few paths are cut into pieces of time, which then lie side by side.

    `blank` is a code that adds nothing to the sums.
    """
    n_paths, history = tile.shape[1], sums.shape[1]
    if n_paths % lanes == 0:
        run(tile, n_old, sums)
        return
    wide, n_pieces = side_by_side(tile, n_old, history, lanes, blank)
    parts = np.zeros((*sums.shape[:2], wide.shape[1]), sums.dtype)
    run(wide, history, parts)
    sums += parts[..., : n_pieces * n_paths].reshape(*sums.shape[:2], n_pieces, n_paths).sum(axis=2)


def side_by_side(tile: np.ndarray, n_old: int, history: int, lanes: int, blank: int) -> tuple[np.ndarray, int]:
    """A tile of whole vectors, in which each piece of the fresh steps follows its history; and the number of pieces."""
    n_steps, n_paths = tile.shape
    n_pieces = max(1, lanes // n_paths)
    length, used = -(-(n_steps - n_old) // n_pieces), n_pieces * n_paths
    wide = scratch("wide", (history + length, used + -used % lanes), tile.dtype)
    # NumPy is slow to fill single columns, so a lone path's pieces are copied as rows and then turned.
    is_lone = n_paths == 1 and lanes >= SQUARE
    columns = scratch("pieces", wide.shape[::-1], tile.dtype).T if is_lone else wide
    columns[...] = blank
    for piece in range(n_pieces):
        first = n_old + piece * length - history
        rows = tile[max(first, 0) : first + history + length]
        columns[max(-first, 0) :][: len(rows), piece * n_paths : (piece + 1) * n_paths] = rows
    if is_lone:
        transpose(lanes)(columns.T, wide)
    return wide, n_pieces

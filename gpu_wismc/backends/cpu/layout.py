"""Memory layouts for the vector loops."""

from __future__ import annotations

import math
import threading

import numpy as np
from numpy.typing import DTypeLike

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

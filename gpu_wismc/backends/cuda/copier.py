"""Copy tiles to the host while the next one is computed."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...support.threads import copy_rows
from ..base import Array, HostCopier


class PinnedCopier(HostCopier):
    """A copy runs on its own stream into pinned memory, and is collected when the next tile is queued."""

    def __init__(self, cupy: Any) -> None:
        self.cupy = cupy
        self.stream = cupy.cuda.Stream(non_blocking=True)
        self.pinned = np.empty(0, np.uint8)
        self.under_way: tuple[Array, np.ndarray, np.ndarray | None] | None = None

    def put(self, tile: Array, destination: np.ndarray) -> None:
        self.under_way = tile, self.fetch(tile), destination

    def fetch(self, array: Array) -> np.ndarray:
        """It is valid until the next copy."""
        self.close()
        if self.pinned.size < array.nbytes:
            try:
                memory = self.cupy.cuda.alloc_pinned_memory(array.nbytes)
            except self.cupy.cuda.runtime.CUDARuntimeError:
                raise MemoryError("no pinned host memory") from None
            self.pinned = np.frombuffer(memory, np.uint8, array.nbytes)
        staged = self.pinned[: array.nbytes].view(array.dtype).reshape(array.shape)
        self.stream.wait_event(self.cupy.cuda.get_current_stream().record())
        array.get(stream=self.stream, out=staged, blocking=False)
        self.under_way = array, staged, None  # holding the array keeps its memory out of the pool
        return staged

    def close(self) -> None:
        if self.under_way:
            self.stream.synchronize()
            _, staged, destination = self.under_way
            if destination is not None:
                copy_rows(staged, destination)
            self.under_way = None

    def __del__(self) -> None:
        if self.under_way:  # a block was abandoned: its buffers must outlive the copy
            self.stream.synchronize()

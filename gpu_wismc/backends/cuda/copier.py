"""Copy tiles to the host while the next one is computed."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..base import Array, HostCopier


class PinnedCopier(HostCopier):
    """A copy runs on its own stream into pinned memory, and is collected when the next tile is queued."""

    def __init__(self, cupy: Any) -> None:
        self.cupy = cupy
        self.stream = cupy.cuda.Stream(non_blocking=True)
        self.pinned = np.empty(0, np.uint8)
        self.under_way: tuple[Array, np.ndarray, np.ndarray] | None = None

    def put(self, tile: Array, destination: np.ndarray) -> None:
        self.close()
        if self.pinned.size < tile.nbytes:
            try:
                memory = self.cupy.cuda.alloc_pinned_memory(tile.nbytes)
            except self.cupy.cuda.runtime.CUDARuntimeError:
                raise MemoryError("no pinned host memory") from None
            self.pinned = np.frombuffer(memory, np.uint8, tile.nbytes)
        staged = self.pinned[: tile.nbytes].view(tile.dtype).reshape(tile.shape)
        self.stream.wait_event(self.cupy.cuda.get_current_stream().record())
        tile.get(stream=self.stream, out=staged, blocking=False)
        self.under_way = tile, staged, destination  # holding the tile keeps its memory out of the pool

    def close(self) -> None:
        if self.under_way:
            self.stream.synchronize()
            _, staged, destination = self.under_way
            destination[...] = staged
            self.under_way = None

    def __del__(self) -> None:
        if self.under_way:  # a block was abandoned: its buffers must outlive the copy
            self.stream.synchronize()

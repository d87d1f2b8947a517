"""What becomes of one reduction's results over a batch of consecutive blocks."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backends.base import N_BINS, SUM_LIMBS, Array, Backend
from ..results.summary import Summary, grid, grid_holds


class BatchSink:
    """Hands on the result of one block as it is. `add` only queues work; `collect` waits for it."""

    spans_blocks = False
    """Whether a batch may hold more than one block."""
    copies_back = True
    """Whether something of each path goes to the host."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend

    def add(self, result: Any) -> None:
        self.result = result

    def collect(self) -> Any:
        return self.result


class ResidentSink(BatchSink):
    """Leaves a block's curves where they were made."""

    copies_back = False


class CurveSink(BatchSink):
    """Brings a block's curves to the host, a row to a path."""

    def add(self, curves: Array) -> None:
        self.copier = self.backend.copier()
        self.result = self.copier.fetch(curves.T.copy(order="C"))

    def collect(self) -> np.ndarray:
        self.copier.close()
        return self.result


class SummarySink(BatchSink):
    """Summarises curves where they lie. Of each block only the bounds come back, and they set the bins' width.

    A histogram is a ring, cell c in bin c % N_BINS, so it need not move when its lowest value falls. A block is
    binned when the next is added, by which time its bounds have arrived without a wait.
    """

    spans_blocks = True
    copies_back = False

    def __init__(self, backend: Backend) -> None:
        super().__init__(backend)
        self.copier, self.n_paths = backend.copier(), 0
        self.exponents: np.ndarray | None = None
        self.waiting: tuple[Array, Array, np.ndarray] | None = None

    def add(self, curves: Array) -> None:
        backend, (n_points, n_paths) = self.backend, curves.shape
        if not self.n_paths:
            self.low, self.high = np.full(n_points, np.inf), np.full(n_points, -np.inf)
            self.rings = backend.zeros((n_points, N_BINS), np.uint32)
            self.sums = backend.zeros((n_points, SUM_LIMBS), np.int64)
        self._bin_waiting()
        finite = backend.empty((n_paths,), np.int8)
        found = backend.bound_curves(curves, finite)
        bounds = np.empty(found.shape)
        self.copier.put(found, bounds)
        self.waiting = curves, finite, bounds
        self.n_paths += n_paths

    def _bin_waiting(self) -> None:
        if self.waiting is None:
            return
        self.copier.close()
        (curves, finite, bounds), self.waiting = self.waiting, None
        # Adding 0.0 makes a negative zero positive.
        low, high = (
            np.minimum(self.low, bounds[0].min(axis=0)) + 0.0,
            np.maximum(self.high, bounds[1].max(axis=0)) + 0.0,
        )
        if low[0] > high[0]:  # no curve so far is finite
            return
        ceilings = np.frexp(np.maximum(-low, high))[1]
        if self.exponents is None:
            self.exponents = grid(low, high)[0]
        elif not grid_holds(self.exponents, low, high):
            self._widen_bins(self.exponents, grid(low, high)[0])
        self.low, self.high = low, high
        scales = (self.backend.upload(scale.astype(np.int32)) for scale in (self.exponents, ceilings))
        self.backend.bin_curves(curves, finite, next(scales), next(scales), self.rings, self.sums)

    def _widen_bins(self, earlier: np.ndarray, exponents: np.ndarray) -> None:
        """This is rare, since each time doubles a point's range."""
        self.exponents, first_bins = exponents, grid(self.low, self.high)[1]
        for point in np.flatnonzero(exponents != earlier).tolist():
            cells = first_bins[point] + ((np.arange(N_BINS) - first_bins[point]) & (N_BINS - 1))
            wider = (cells >> min(63, exponents[point] - earlier[point])) & (N_BINS - 1)
            counts = np.bincount(wider, self.backend.download(self.rings[point]), N_BINS)
            self.rings[point] = self.backend.upload(counts.astype(np.uint32))

    def collect(self) -> Summary:
        self._bin_waiting()
        counts = np.zeros(self.rings.shape, np.int64)
        if self.exponents is not None:
            starts = grid(self.low, self.high)[1] % N_BINS
            for row, ring, start in zip(counts, self.backend.download(self.rings), starts.tolist(), strict=True):
                row[: N_BINS - start], row[N_BINS - start :] = ring[start:], ring[:start]
        limbs = self.backend.download(self.sums)
        used = np.flatnonzero(limbs.any(axis=0)).tolist()
        sums = tuple(
            sum(limb << (32 * at) for at, limb in zip(used, row, strict=True)) for row in limbs[:, used].tolist()
        )
        return Summary(self.n_paths, self.low, self.high, counts, sums)

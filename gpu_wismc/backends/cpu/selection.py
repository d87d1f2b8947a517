"""A few order statistics without a whole sort: values are counted into buckets, and only the wanted ones are sorted."""

from __future__ import annotations

import numpy as np

from .curves import as_integer
from .layout import scratch
from .staging import Array, Value, Variable, kernel, lanes_of, strips

N_BUCKETS = 4096


def select(vector_bytes: int, values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """np.sort(values)[places]."""
    low = float(values.min())
    span = float(values.max()) - low
    if not 1e-300 < span < 1e300:
        return np.sort(values)[places]
    buckets, counts = scratch("buckets", values.shape, np.uint16), np.zeros(N_BUCKETS, np.int64)
    _count(vector_bytes)(values, low, (N_BUCKETS - 1) / span, buckets, counts)
    wanted, is_wanted = np.searchsorted(np.cumsum(counts), places, "right"), np.zeros(N_BUCKETS, np.int8)
    is_wanted[wanted] = 1
    n_skipped = np.cumsum(counts * (1 - is_wanted))
    kept = np.empty(values.size - n_skipped[-1] + 1)  # the last is written to by values that are not kept
    _keep(vector_bytes)(values, buckets, is_wanted, kept)
    return np.sort(kept[:-1])[places - n_skipped[wanted]]


@kernel
def _count(values: Array, low: Value, scale: Value, buckets: Array, counts: Array) -> None:
    """Rounding keeps order, so a higher value is never in a lower bucket."""
    for at, lanes in strips(values.shape[0], 2 * lanes_of(np.float64)):
        buckets[at] = as_integer((values.load(at, lanes) - low) * scale)
    for at, lanes in strips(values.shape[0], 4):
        for lane in range(lanes):
            counts[buckets[at + lane]] += 1


@kernel
def _keep(values: Array, buckets: Array, is_wanted: Array, kept: Array) -> None:
    n_kept = Variable(0)
    for at, lanes in strips(values.shape[0], 4):
        for lane in range(lanes):
            kept[n_kept.value] = values[at + lane]
            n_kept.value += is_wanted[buckets[at + lane]]

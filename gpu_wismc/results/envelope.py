"""The extreme-rank-length ordering of curves, its global envelope and its test.

Myllymäki, Mrkvička, Grabarnik, Seijo and Hahn (2017), "Global envelope tests for spatial processes".
A curve's rank at a point is its place from the nearer end among all curves. Its ranks are sorted, and the
curve whose sorted ranks come first in dictionary order is the more extreme.
"""

from __future__ import annotations

import bisect

import numpy as np


def extremeness(curves: np.ndarray) -> np.ndarray:
    """For each curve, how many are at least as extreme, itself included."""
    n_curves = len(curves)
    ranks = np.empty(curves.shape, dtype=">u4")  # big-endian, so that comparing bytes compares numbers
    for point, column in enumerate(curves.T):
        _, which, ties = np.unique(column, return_inverse=True, return_counts=True)
        doubled = 2 * np.cumsum(ties) - ties + 1  # twice the mid-rank from below
        ranks[:, point] = np.minimum(doubled, 2 * n_curves + 2 - doubled)[which]
    ranks.sort(axis=1)
    _, which, ties = np.unique(ranks.view(f"V{ranks.strides[0]}").ravel(), return_inverse=True, return_counts=True)
    return np.cumsum(ties)[which]


def p_value(curves: np.ndarray, observed: np.ndarray) -> float:
    return float(extremeness(np.vstack([observed, curves]))[0] / (len(curves) + 1))


def test_envelope(curves: np.ndarray, observed: np.ndarray, alpha: float) -> tuple[np.ndarray, np.ndarray]:
    """The envelope of the test: the hull of all curves, the observed one among them, that it does not reject."""
    together = np.vstack([observed, curves])
    kept = together[extremeness(together) > alpha * len(together) + 1e-9]
    return kept.min(axis=0), kept.max(axis=0)


def predictive_envelope(curves: np.ndarray, alpha: float) -> tuple[np.ndarray, np.ndarray, float]:
    """An envelope for a curve that took no part in it, and the estimated chance that such a curve leaves it.

    Dropping the most extreme share alpha would leave too narrow a band: a curve that alone holds up a
    corner of the hull would have been outside had it come later. So those count against alpha as well.
    """
    ordered = curves[np.argsort(extremeness(curves), kind="stable")]

    def leave_one_out(n_dropped: int) -> float:
        kept, dropped = ordered[n_dropped:], ordered[:n_dropped]
        low, high = kept.min(axis=0), kept.max(axis=0)
        corner = np.zeros(len(kept), dtype=bool)
        for touches in (kept == low, kept == high):
            corner |= (touches & (touches.sum(axis=0) == 1)).any(axis=1)
        return float(corner.sum() + ((dropped < low) | (dropped > high)).any(axis=1).sum()) / (len(curves) + 1)

    n_dropped = max(0, bisect.bisect_right(range(int(alpha * len(curves)) + 1), alpha, key=leave_one_out) - 1)
    return ordered[n_dropped:].min(axis=0), ordered[n_dropped:].max(axis=0), leave_one_out(n_dropped)

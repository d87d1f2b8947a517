"""What the error of a measured drift adds to the Monte Carlo error of a figure.

A numeric drift rests on a fixed number of paths, so with many more paths its error is the larger one. A figure's
sensitivity to it is found by running a few of the paths again, with the trend moved either way.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .drift import OwnDrift

NOTABLE = 0.1
"""A share of the variance of the mean return. Less would change an error by under 5%."""
SHIFT = 0.15
"""In standard deviations of a path's return: enough to change a stop or a barrier on many paths."""
MOST_DIRECTIONS = 16
FEWEST_PATHS, MOST_PATHS, SHARE_OF_PATHS = 256, 1 << 15, 1 / 32


class TrendError(NamedTuple):
    shifts: np.ndarray
    """(directions, assets): changes of the trend per step."""
    size: float
    """The trend's error is this multiple of each shift, and independent between them."""
    paths: range
    """Those to run again."""

    @classmethod
    def of(cls, own: OwnDrift, n_steps: int, paths: range) -> TrendError | None:
        """None if it adds nothing worth measuring."""
        ratio, n_shared = n_steps / own.n_steps, len(range(paths.start, min(paths.stop, own.n_paths)))
        # Where the paths that measured the drift are among the figure's own, their errors cancel.
        share = (ratio - 2 * n_shared / len(paths)) / own.n_paths
        variances, axes = np.linalg.eigh(ratio * own.covariance)
        if share * len(paths) < NOTABLE or not variances[-1] > 0:
            return None
        directions = (axes * np.sqrt(np.maximum(variances, 0))).T
        if len(directions) > MOST_DIRECTIONS:  # random sums of them have the same covariance, on average
            signs = np.random.default_rng(0).choice([-1, 1], (MOST_DIRECTIONS, len(directions)))
            directions, share = signs @ directions, share / MOST_DIRECTIONS
        n_paths = int(np.clip(SHARE_OF_PATHS * len(paths) / len(directions), FEWEST_PATHS, MOST_PATHS))
        return cls(directions * SHIFT / n_steps, math.sqrt(share) / SHIFT, paths[:n_paths])

    def of_figures(self, figures: Callable[[np.ndarray, range], np.ndarray]) -> np.ndarray:
        """`figures` gives them for some paths, with a shift of the trend."""
        slopes = [(figures(shift, self.paths) - figures(-shift, self.paths)) / 2 for shift in self.shifts]
        return self.size * np.sqrt(np.sum(np.square(np.nan_to_num(slopes)), axis=0))

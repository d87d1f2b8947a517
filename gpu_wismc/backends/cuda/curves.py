"""The launches of finish.cu and summary.cu."""

from __future__ import annotations

import numpy as np

from ..base import N_BINS, AcfConstants, Array
from .launcher import Launcher, LaunchGrid, code_flag, pieces

VALUES_PER_THREAD = 128
"""Enough to outweigh clearing and adding up a block's histogram."""


def finish_acf(launch: Launcher, sums: Array, head: Array, tail: Array, constants: AcfConstants, curves: Array) -> None:
    max_lag, n_paths = curves.shape
    launch(
        "finish_acf", n_paths, code_flag(head), sums=sums, n_rows=sums.shape[1], n_pairs=constants.pair_products.size,
        head=head, tail=tail, **constants._asdict(), max_lag=max_lag, n_paths=n_paths, curves=curves,
    )  # fmt: skip


def finish_ratios(launch: Launcher, counts: Array, divisor: float, spans: Array, curves: Array) -> None:
    n_points, n_paths = curves.shape
    launch(
        "finish_ratios", n_paths, counts=counts, divisor=np.float64(divisor), spans=spans, n_points=n_points,
        n_paths=n_paths, curves=curves,
    )  # fmt: skip


def bound_curves(launch: Launcher, curves: Array, finite: Array) -> Array:
    n_points, n_paths = curves.shape
    grid, n_parts = _by_point(launch, curves)
    bounds = launch.cupy.empty((2, n_parts, n_points), np.float64)
    launch("mark_finite", n_paths, curves=curves, n_points=n_points, n_paths=n_paths, finite=finite)
    launch(
        "bound_curves", grid, {}, 8 * grid.block_threads, curves=curves, finite=finite, n_points=n_points,
        n_paths=n_paths, n_parts=n_parts, bounds=bounds,
    )  # fmt: skip
    return bounds


def bin_curves(
    launch: Launcher, curves: Array, finite: Array, exponents: Array, ceilings: Array, rings: Array, sums: Array
) -> None:
    n_points, n_paths = curves.shape
    grid, n_parts = _by_point(launch, curves)
    launch(
        "bin_curves", grid, {}, 8 * grid.block_threads + 4 * N_BINS, curves=curves, finite=finite, n_points=n_points,
        n_paths=n_paths, n_parts=n_parts, exponents=exponents, ceilings=ceilings, rings=rings, sums=sums,
    )  # fmt: skip


def _by_point(launch: Launcher, curves: Array) -> tuple[LaunchGrid, int]:
    """A block for each point and part of the paths, and the number of parts."""
    n_points, n_paths = curves.shape
    block_threads = launch.whole_warps(n_paths)
    n_parts = pieces(n_paths, block_threads * VALUES_PER_THREAD)
    return LaunchGrid(n_points * n_parts, block_threads), n_parts

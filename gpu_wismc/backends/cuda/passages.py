"""The launches of passages.cu."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ..base import Array
from .launcher import WARP, Launcher, LaunchGrid, code_flag, pieces, round_up

CHUNK, MAX_DEPTH = 16, 8
"""As in the kernels."""
TREE_BYTES = 1 << 26


def count_passages(
    launch: Launcher, tile: Array, moves: Array, barrier: int, horizons: np.ndarray, counts: Array
) -> None:
    (n_steps, n_paths), longest = tile.shape, int(horizons[-1])
    pitch, n_starts = round_up(n_steps, 2 * CHUNK), n_steps + 1 - longest
    paths = launch.cupy.empty((n_paths, pitch), tile.dtype)
    launch(
        "turn_tile", pitch // (2 * CHUNK) * n_paths, code_flag(tile), tile=tile, n_steps=n_steps, n_paths=n_paths,
        pitch=pitch, paths=paths,
    )  # fmt: skip
    count = _count_near if is_near(launch, longest) else _count_far
    rank = _ranks(launch, tuple(horizons.tolist()))
    count(
        launch, n_paths, n_starts, longest, horizons.size, paths=paths, pitch=pitch, moves=moves, barrier=barrier,
        rank=rank, counts=counts,
    )  # fmt: skip


def is_near(launch: Launcher, longest: int) -> bool:
    """Whether a block's registers hold the horizon. At least a quarter of a piece must be starts."""
    return 4 * longest <= 3 * CHUNK * launch.block_threads


def _count_near(launch: Launcher, n_paths: int, n_starts: int, longest: int, n_horizons: int, **arguments: Any) -> None:
    ahead = pieces(longest + 1, CHUNK)  # chunks after the starts, with one place kept for the end marker
    n_threads = launch.whole_warps(pieces(n_starts, CHUNK) + ahead)
    searching = n_threads - ahead
    if searching * CHUNK < n_starts and searching >= 4 * WARP:
        searching -= searching % WARP  # a warp costs the same however few of its threads search
    depth = max(1, (pieces(longest, CHUNK) - 1).bit_length())
    shared_bytes = 4 * (n_threads * (CHUNK + MAX_DEPTH - 1) + n_horizons + 2 + longest // 2 + 1)
    n_pieces = n_paths * pieces(n_starts, searching * CHUNK)
    # Where prices move on a lattice, every start may be in doubt, and is then walked to its horizon.
    batch = max(1, launch.max_work // ((CHUNK * (8 + longest // 16) + n_horizons // 4) * n_threads))
    for first in range(0, n_pieces, batch):
        launch(
            "count_passages", LaunchGrid(min(batch, n_pieces - first), n_threads), code_flag(arguments["paths"]),
            shared_bytes, **arguments, n_paths=n_paths, n_starts=n_starts, longest=longest, n_horizons=n_horizons,
            piece_starts=searching * CHUNK, depth=depth, first_piece=first,
        )  # fmt: skip


def _count_far(launch: Launcher, n_paths: int, n_starts: int, longest: int, n_horizons: int, **arguments: Any) -> None:
    n_leaves = 1 << (longest + min(longest, n_starts) - 1).bit_length()
    n_pieces = n_paths * pieces(n_starts, n_leaves - longest)
    batch = min(n_pieces, max(1, min(TREE_BYTES, launch.max_work) // (16 * n_leaves)))
    trees = launch.cupy.empty((batch, 2 * n_leaves), np.int64)
    for first in range(0, n_pieces, batch):
        launch(
            "count_far_passages", LaunchGrid(min(batch, n_pieces - first), launch.block_threads),
            code_flag(arguments["paths"]), 8 * launch.block_threads + 4 * n_horizons, **arguments, n_paths=n_paths,
            n_starts=n_starts, longest=longest, n_horizons=n_horizons, n_leaves=n_leaves, first_piece=first,
            trees=trees,
        )  # fmt: skip


@functools.lru_cache(maxsize=8)
def _ranks(launch: Launcher, horizons: tuple[int, ...]) -> Array:
    ranks = np.searchsorted(horizons, np.arange(horizons[-1] + 2))  # one to spare, since they are copied in pairs
    return launch.cupy.asarray(ranks.astype(np.int16))

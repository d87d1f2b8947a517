"""The launches of lags.cu."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..base import Array
from .launcher import Launcher, code_flag, pieces, round_up

# These repeat constants of the kernels.
PRODUCT_LAGS, SEGMENT_STEPS = 16, 256
PAIR_LAGS = {1: 8, 2: 8, 3: 8, 4: 4}

SEGMENT_WORDS = 256
LOOKED_UP_VALUES = 1 << 25
"""Values take four bytes each, so a tile is decoded a stretch at a time."""


def count_pairs(launch: Launcher, tile: Array, n_old: int, levels: np.ndarray, n_levels: int, counts: Array) -> None:
    (n_steps, n_paths), n_lags, is_signed = tile.shape, counts.shape[1] - 1, bool(levels.min() < 0)
    planes = [np.abs(levels) == level for level in range(1, n_levels + 1)]
    if is_signed:
        planes.append(levels < 0)
    flags = {"N_LEVELS": n_levels, "SIGNED": is_signed}
    lead = pieces(n_lags, 32)  # the fresh steps begin a word, after these
    n_words = lead + pieces(n_steps - n_old, 32)
    words = launch.cupy.empty((n_words, n_paths, 4 if len(planes) == 3 else len(planes)), np.uint32)
    masks = [sum(1 << code for code in np.flatnonzero(plane).tolist()) for plane in planes] + [0] * 3
    members = {f"members_{n}": masks[n - 1] for n in range(1, 5)}
    launch(
        "pack_levels", n_words * n_paths, {"N_LEVELS": len(planes)}, tile=tile, n_steps=n_steps, n_paths=n_paths,
        first_step=n_old - 32 * lead, n_words=n_words, **members, words=words,
    )  # fmt: skip
    most_words = launch.max_work // (n_paths * n_lags * len(counts))
    n_groups = pieces(n_lags, PAIR_LAGS[len(planes)])
    for first, stop in _stretches(lead, n_words, most_words, SEGMENT_WORDS):
        launch(
            "count_pairs", n_paths * n_groups * pieces(stop - first, SEGMENT_WORDS), flags,
            words=words, first_word=first, n_words=stop, n_paths=n_paths, n_lags=n_lags, segment_words=SEGMENT_WORDS,
            counts=counts,
        )  # fmt: skip


def sum_products(launch: Launcher, tile: Array, n_old: int, values: Array, sums: Array) -> None:
    n_paths, n_lags = tile.shape[1], sums.shape[1] - 1
    lead = round_up(n_lags, PRODUCT_LAGS)
    most_steps = min(launch.max_work // n_lags, LOOKED_UP_VALUES) // n_paths
    for first, stop in _stretches(n_old, len(tile), most_steps, SEGMENT_STEPS):
        n_rows = lead + round_up(stop - first, PRODUCT_LAGS)
        x = launch.cupy.empty((n_rows, n_paths), np.uint32)
        launch(
            "look_up_values", n_rows // PRODUCT_LAGS * n_paths, code_flag(tile), tile=tile, n_steps=stop,
            n_paths=n_paths, first_step=first - lead, n_rows=n_rows, values=values, x=x,
        )  # fmt: skip
        launch(
            "sum_products", n_paths * (lead // PRODUCT_LAGS) * pieces(stop - first, SEGMENT_STEPS), x=x,
            first_row=lead, n_rows=n_rows, n_paths=n_paths, n_lags=n_lags, sums=sums,
        )  # fmt: skip
        del x  # the next stretch takes its memory


def _stretches(start: int, stop: int, most: int, segment: int) -> Iterator[tuple[int, int]]:
    """Cut rows into launches of whole segments."""
    size = max(1, most // segment) * segment
    return ((first, min(first + size, stop)) for first in range(start, stop, size))

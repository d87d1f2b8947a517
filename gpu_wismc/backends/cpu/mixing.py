"""Mix the parts of a joint model into its assets' returns. A lane is one step of one path."""

from __future__ import annotations

import numpy as np

from ...model.emission import MAX_CODE
from ...support.limits import MAX_ASSETS
from ..base import ASSETS_AT_ONCE
from .signs import nearest_code
from .staging import Array, Value, Variable, kernel, lanes_of, local, loop, minimum, pair_products, repeat, splat, when

STRETCH = 256
"""Lanes whose residuals are paired up at a time. Each part is then read several cache lines at once."""


@kernel
def mix(
    weights: Array, scales: Array, floor: Value, slope: Value, nights: Array, parts: Array, levels: Array, codes: Array
) -> None:
    (n_assets, n_steps, n_paths), n_residuals = codes.shape, parts.shape[0] - 1
    n_values, n_rows, n_pairs = n_steps * n_paths, weights.shape[1], weights.shape[2] >> 1
    pairs = local(STRETCH * ((MAX_ASSETS + 1) // 2), np.int32)
    full = lanes_of(np.int32)
    side_by_side = 4 if full == 16 else 2  # as many sums as the registers hold

    def pair_up(first: Value, count: Value, lanes: int) -> None:
        """Two residuals to a word. An odd last one is repeated, and has the weight 0."""
        for pair in loop(0, n_pairs):
            low = parts + (2 * pair + 1) * n_values + first
            high = parts + minimum(2 * pair + 2, n_residuals) * n_values + first
            for at in loop(0, count, lanes):
                halves = [(each.load(at, lanes) - MAX_CODE).view(np.uint16).to(np.int32) for each in (low, high)]
                pairs[pair * STRETCH + at] = halves[0] | (halves[1] << 16)

    def mix_stretch(row: Value, first: Value, count: Value, lanes: int, n_vectors: int) -> None:
        """`row` is that of the first asset, by day or by night."""
        pair_up(first, count, lanes)
        for asset in loop(0, n_assets, ASSETS_AT_ONCE):
            own_weights = weights.view(np.int32) + (row + asset) * n_pairs
            for at in loop(0, count, lanes * n_vectors):
                sums = [[Variable(0, np.int32, lanes) for _ in range(n_vectors)] for _ in range(ASSETS_AT_ONCE)]
                for pair in loop(0, n_pairs):
                    residuals = [pairs.load(pair * STRETCH + at + n * lanes, lanes) for n in range(n_vectors)]
                    for number, totals in enumerate(sums):
                        weight = splat(own_weights[number * n_pairs + pair], lanes)
                        for total, residual in zip(totals, residuals, strict=True):
                            total.value += pair_products(residual, weight)
                for number, totals in enumerate(sums):
                    with when(asset + number < n_assets):
                        for n, total in enumerate(totals):
                            finish(row, asset + number, first + at + n * lanes, total.value, lanes)

    def finish(row: Value, asset: Value, at: Value, total: Value, lanes: int) -> None:
        loading, unit = scales[2 * (row + asset)], scales[2 * (row + asset) + 1]
        market = (parts.load(at, lanes) - MAX_CODE).to(np.float32)
        common = levels.load(at, lanes) * slope + floor
        codes[asset * n_values + at] = nearest_code(market * loading + total.to(np.float32) * unit * common)

    # The steps between two nights share their weights, so they make one run of lanes, however few the paths.
    step = Variable(0)
    with repeat(lambda: step.value < n_steps):
        is_night, done = nights[step.value], Variable(step.value * n_paths)
        with repeat(lambda: (step.value < n_steps) & nights[minimum(step.value, n_steps - 1)].equals(is_night)):
            step.value += 1
        for lanes, n_vectors in ((full, side_by_side), (full, 1), (1, 1)):
            stop = done.value + ((step.value * n_paths - done.value) & -(lanes * n_vectors))
            for first in loop(done.value, stop, STRETCH):
                mix_stretch(is_night * n_rows, first, minimum(stop - first, STRETCH), lanes, n_vectors)
            done.value = stop

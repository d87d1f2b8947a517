"""Philox4x32-10 and the addressing of the random stream (docs/engine.md), in plain NumPy."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
KEY_STEPS = (0x9E3779B9, 0xBB67AE85)
ROUNDS = 10
LOW = 0xFFFFFFFF

JUMP_STREAM, RETURN_STREAM, START_STREAM, RESAMPLE_STREAM, SIGN_STREAM, PART_STREAM = range(6)


def philox(counter: tuple[ArrayLike, ...], key: tuple[int, int]) -> np.ndarray:
    """The four output words, along axis 0, for four counter words that broadcast together."""
    c0, c1, c2, c3 = np.broadcast_arrays(*(np.asarray(word, dtype=np.uint64) for word in counter))
    k0, k1 = key
    for _ in range(ROUNDS):
        p0, p1 = c0 * MULTIPLIERS[0], c2 * MULTIPLIERS[1]
        c0, c1, c2, c3 = (p1 >> 32) ^ c1 ^ k0, p1 & LOW, (p0 >> 32) ^ c3 ^ k1, p0 & LOW
        k0, k1 = (k0 + KEY_STEPS[0]) & LOW, (k1 + KEY_STEPS[1]) & LOW
    return np.array([c0, c1, c2, c3], dtype=np.uint32)


def words(seed: int, stream: int, first_path: int, n_paths: int, step: int, n_steps: int) -> np.ndarray:
    """uint32 (n_steps, n_paths): the word of each step and path. Burn-in steps are negative."""
    blocks = np.arange(step >> 2, (step + n_steps + 3) >> 2)[:, None] & LOW
    paths = np.uint64(first_path) + np.arange(n_paths, dtype=np.uint64)
    output = philox((blocks, stream, paths & LOW, paths >> 32), (seed & LOW, seed >> 32))
    return output.swapaxes(0, 1).reshape(-1, n_paths)[step & 3 :][:n_steps]

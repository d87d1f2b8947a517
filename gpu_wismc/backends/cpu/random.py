"""Philox4x32-10 on vectors of four counters."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ...jit import compiled, inlined
from ..philox import KEY_STEPS, LOW, MULTIPLIERS, ROUNDS
from .layout import aligned
from .simd import load, splat, store, view

M0, M1 = MULTIPLIERS
EVEN_LANES = np.arange(0, 8, 2, dtype=np.uint64)


@functools.lru_cache(maxsize=8)
def round_keys(seed: int) -> np.ndarray:
    """uint64 (ROUNDS, 2, 4): each round's two keys, spread over a vector."""
    keys = aligned((ROUNDS, 2, 4), np.uint64)
    keys[...] = (np.array([seed & LOW, seed >> 32]) + np.outer(np.arange(ROUNDS), KEY_STEPS) & LOW)[:, :, None]
    return keys


@inlined
def _round(words: Any, k0: Any, k1: Any) -> Any:
    # A word lives in the low half of a 64-bit lane. The high half is never cleared, only ignored.
    c0, c1, c2, c3 = words
    p0, p1 = (c0 & LOW) * M0, (c2 & LOW) * M1
    return p1 >> 32 ^ (c1 ^ k0), p1, p0 >> 32 ^ (c3 ^ k1), p0


@inlined
def _both(pair: Any, keys: np.ndarray, at: int) -> Any:
    k0, k1 = load(keys, at, 4), load(keys, at + 4, 4)
    return _round(pair[0], k0, k1), _round(pair[1], k0, k1)


@inlined
def _five_rounds(pair: Any, keys: np.ndarray, at: int) -> Any:
    """Written out, since LLVM keeps a loop here and the next counters then cannot start early."""
    pair = _both(_both(_both(pair, keys, at), keys, at + 8), keys, at + 16)
    return _both(_both(pair, keys, at + 24), keys, at + 32)


@inlined
def _eight_blocks(even: Any, odd: Any, keys: np.ndarray) -> Any:
    """Two vectors of counters give four vectors of eight 32-bit words."""
    even, odd = _five_rounds(_five_rounds((even, odd), keys, 0), keys, 40)
    return (
        view(even[0] & LOW | odd[0] << 32, np.uint32),
        view(even[1] & LOW | odd[1] << 32, np.uint32),
        view(even[2] & LOW | odd[2] << 32, np.uint32),
        view(even[3] & LOW | odd[3] << 32, np.uint32),
    )


@inlined
def across_paths(keys: np.ndarray, stream: int, first_path: int, n_paths: int, step: int, out: np.ndarray) -> None:
    """out[s, p] = the word of step + s and first_path + p, for four steps and p < n_paths rounded up to 8."""
    block, streams = splat(np.uint64(step >> 2), 4), splat(np.uint64(stream), 4)
    for lane in range(0, n_paths, 8):
        even = load(EVEN_LANES, 0, 4) + (first_path + lane)
        odd = even + 1
        words = _eight_blocks((block, streams, even, even >> 32), (block, streams, odd, odd >> 32), keys)
        for row in range(4):
            store(out, row * out.shape[1] + lane, words[row])


@inlined
def along_time(keys: np.ndarray, stream: int, path: int, step: int, out: np.ndarray) -> None:
    """out[s % 4, s // 4] = the word of step + s on one path. The width of `out` is a multiple of 8."""
    paths, streams = splat(np.uint64(path), 4), splat(np.uint64(stream), 4)
    for block in range(0, out.shape[1], 8):
        even = load(EVEN_LANES, 0, 4) + ((step >> 2) + block)
        words = _eight_blocks((even, streams, paths, paths >> 32), (even + 1, streams, paths, paths >> 32), keys)
        for row in range(4):
            store(out, row * out.shape[1] + block, words[row])


@compiled
def first_words(keys: np.ndarray, stream: int, first_path: int, out: np.ndarray) -> None:
    """The words of steps 0 to 3. The width of `out` is a multiple of 8."""
    across_paths(keys, stream, first_path, out.shape[1], 0, out)

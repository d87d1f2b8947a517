"""Philox4x32-10 on vectors.

A word lives in the low half of a 64-bit lane. The high half is never cleared, only ignored. Two vectors, of the even
and the odd counters, make a vector of 32-bit words.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from ..base import Address
from ..philox import KEY_STEPS, LOW, MULTIPLIERS, ROUNDS
from .layout import aligned
from .staging import Array, Value, constant, lanes_of, local, loop, shuffle, splat

Counter = tuple[Value, Value, Value, Value]
KEY_LANES = 8
"""Each key is stored this many times over, so that a whole vector of it is an operand in memory."""


@functools.lru_cache(maxsize=8)
def round_keys(seed: int) -> np.ndarray:
    """uint64 (ROUNDS, 2, KEY_LANES)."""
    keys = aligned((ROUNDS, 2, KEY_LANES), np.uint64)
    keys[...] = ((np.array([seed & LOW, seed >> 32]) + np.outer(np.arange(ROUNDS), KEY_STEPS)) & LOW)[:, :, None]
    return keys


def _product(word: Value, which: int) -> Value:
    return (word & LOW) * MULTIPLIERS[which]


def _high(product: Value) -> Value:
    if product.lanes is None:
        return product >> 32
    halves = product.view(np.uint32)  # a shuffle leaves the multipliers' ports free, as a shift does not
    return shuffle(halves, halves, [lane | 1 for lane in range(2 * product.lanes)]).view(np.uint64)


def _key(keys: Array, number: int, which: int) -> Array:
    return keys + (2 * number + which) * KEY_LANES


def _rounds(counters: Sequence[Counter], keys: Array, first: int) -> list[Value]:
    """Take the even and the odd counters through the rounds from `first`, and weave their four words together."""
    for number in range(first, ROUNDS):
        k0, k1 = (_key(keys, number, which).load(0) for which in (0, 1))
        products = [(_product(c0, 0), _product(c2, 1)) for c0, _, c2, _ in counters]
        counters = [
            (_high(p1) ^ (c1 ^ k0), p1, _high(p0) ^ (c3 ^ k1), p0)
            for (_, c1, _, c3), (p0, p1) in zip(counters, products, strict=True)
        ]
    lanes = lanes_of(np.uint32)
    order = [lane - lane % 2 + lane % 2 * lanes for lane in range(lanes)]
    return [shuffle(even.view(np.uint32), odd.view(np.uint32), order) for even, odd in zip(*counters, strict=True)]


def _evens_and_odds(first: Value) -> list[Value]:
    return [constant(range(parity, lanes_of(np.uint32), 2), np.uint64) + first for parity in (0, 1)]


def along_time(keys: Array, stream: int, path: Value, block: Value) -> list[Value]:
    """The words of one path: lane n of vector s is that of step 4 (block + n) + s."""
    rest = (splat(word, lanes_of(np.uint64), np.uint64) for word in (stream, path, path >> 32))
    c1, c2, c3 = rest
    return _rounds([(blocks, c1, c2, c3) for blocks in _evens_and_odds(block)], keys, 0)


class AcrossPaths:
    """The words of a group of paths whose numbers have the same upper half.

    In the first two rounds each product depends on the path alone or on the step alone. The paths' are made once, and
    the step's as scalars, so a vector takes eight rounds.
    """

    def __init__(self, keys: Array, stream: int, first_path: Value, n_paths: Value, most_paths: int) -> None:
        self.keys, self.upper = keys, (first_path >> 32).to(np.uint64)
        self.parts = local(3 * most_paths, np.uint64)
        half = lanes_of(np.uint64)
        for at in loop(0, n_paths, 2 * half):
            for parity, paths in enumerate(_evens_and_odds(first_path + at)):
                first = _product(paths, 1)
                second = _product(_high(first) ^ stream ^ _key(keys, 0, 0)[0], 0)
                kept = first ^ _key(keys, 1, 0)[0], _high(second) ^ _key(keys, 1, 1)[0], second
                for number, part in enumerate(kept):
                    self.parts[3 * at + (3 * parity + number) * half] = part

    def fill(self, words: Array, stride: int, n_paths: Value, step: Value) -> None:
        """words[s * stride + p] = the word of step + s, for four steps from a multiple of 4."""
        half = lanes_of(np.uint64)
        first = _product((step >> 2).to(np.uint64), 0)
        second = _product(_high(first) ^ self.upper ^ _key(self.keys, 0, 1)[0], 1)
        into_c0, c1, into_c2 = (splat(part, half) for part in (_high(second), second, first))
        for at in loop(0, n_paths, 2 * half):
            counters = []
            for parity in (0, 1):
                c0, c2, c3 = (self.parts.load(3 * at + (3 * parity + number) * half) for number in range(3))
                counters.append((c0 ^ into_c0, c1, c2 ^ into_c2, c3))
            for row, vector in enumerate(_rounds(counters, self.keys, 2)):
                words[row * stride + at] = vector


class AcrossSegments:
    """The words of lanes that each have their own path and their own step.

    `counters` is uint32: each lane's distance from the common step, in blocks of four, and `stride` further on the
    lower half of its path's number.
    """

    def __init__(self, keys: Array, stream: int, first_path: Value, counters: Array, stride: Value) -> None:
        self.keys, self.blocks, self.paths = keys, counters, counters + stride
        self.stream, self.upper = (splat(word, lanes_of(np.uint64), np.uint64) for word in (stream, first_path >> 32))

    def fill(self, words: Array, stride: int, n_lanes: Value, step: Value) -> None:
        for at in loop(0, n_lanes, lanes_of(np.uint32)):
            blocks, paths = (self.blocks.load(at) + (step >> 2)).view(np.uint64), self.paths.load(at).view(np.uint64)
            counters = [
                (blocks, self.stream, paths, self.upper),
                (_high(blocks), self.stream, _high(paths), self.upper),
            ]
            for row, vector in enumerate(_rounds(counters, self.keys, 0)):
                words[row * stride + at] = vector


@functools.lru_cache(maxsize=8)
def segment_counters(address: Address, n_lanes: int) -> np.ndarray | None:
    if not address.n_paths:
        return None
    segments, paths = np.divmod(np.arange(n_lanes), address.n_paths)
    return np.array([segments * (address.segment_steps // 4), paths + (address.first_path & LOW)]).astype(np.uint32)

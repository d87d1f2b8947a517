"""The checks of what follows the volatility factor: random signs, and the mixing of a joint model's parts."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np

from ...backends.base import ASSETS_AT_ONCE, Address, Backend, MixTables
from ...backends.check import Check, Shapes, random_codes
from ...model.emission import MAX_CODE

N_CODES = 2 * MAX_CODE + 1


@dataclasses.dataclass(frozen=True)
class SignCheck(Check):
    def __str__(self) -> str:
        return "random signs"

    def results(self, backend: Backend, shapes: Shapes) -> Iterator[np.ndarray]:
        for step in (0, 37, (1 << 33) + 101):
            yield _flipped(backend.in_short_launches(), step, 37, 203)
        for n_paths, n_steps in shapes:
            yield _flipped(backend, 5, n_paths, n_steps)


def _flipped(backend: Backend, step: int, n_paths: int, n_steps: int) -> np.ndarray:
    """The larger scales take some returns beyond the largest code."""
    scales = np.linspace(0.5, 1.5, n_steps, dtype=np.float32)[:, None]
    with backend.active():
        codes = backend.upload(random_codes(N_CODES, n_paths, n_steps))
        backend.flip_signs(Address((7 << 32) + 1, (3 << 32) + 9), step, backend.upload(scales), codes)
        return backend.download(codes)


@dataclasses.dataclass(frozen=True)
class MixCheck(Check):
    def __str__(self) -> str:
        return "joint paths"

    def results(self, backend: Backend, shapes: Shapes) -> Iterator[np.ndarray]:
        for n_assets in (2, 7, 12):
            yield _mixed(backend.in_short_launches(), n_assets, 83, 29)
        for n_paths, n_steps in shapes:
            yield _mixed(backend, 5, n_paths, min(n_steps, 64))


def _mixed(backend: Backend, n_assets: int, n_paths: int, n_steps: int) -> np.ndarray:
    """Some of the returns are beyond the largest code."""
    generator, n_rows = np.random.default_rng(n_assets), n_assets + -n_assets % ASSETS_AT_ONCE
    weights = np.zeros((2, n_rows, n_assets + n_assets % 2), np.int16)
    weights[:, :n_assets, :n_assets] = generator.integers(-10_000, 10_000, (2, n_assets, n_assets))
    scales = (generator.uniform(-1, 1, (2, n_rows, 2)) * [1, 1e-4]).astype(np.float32)
    nights = (np.arange(n_steps)[:, None] % 11 == 3).astype(np.int32)
    parts = random_codes(N_CODES, n_paths, (n_assets + 1) * n_steps).reshape(-1, n_steps, n_paths)
    levels = generator.uniform(0.05, 3, (n_steps, n_paths)).astype(np.float32)
    with backend.active():
        tables = MixTables(backend.upload(weights), backend.upload(scales), np.float32(0.35), np.float32(0.65))
        codes = backend.upload(np.zeros((n_assets, n_steps, n_paths), np.int16))
        backend.mix(tables, backend.upload(nights), backend.upload(parts), backend.upload(levels), codes)
        return backend.download(codes)

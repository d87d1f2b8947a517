"""A check holds some kernels of a back end against the CPU, bit for bit."""

from __future__ import annotations

import abc
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..support import limits
from . import FEW_VALUES, host_backend
from .base import Backend
from .reference import NumpyBackend

Shapes = tuple[tuple[int, int], ...]
SHAPES: Shapes = ((20_000, 64), (64, 20_000))
"""Paths and steps: a wide shape, which fills many warps and blocks, and a long one."""


class Check(abc.ABC):
    """Its text names it in reports, and in the record of its pass.

    Besides the large shapes, small cases with awkward values, in short launches, take every route through its kernels.
    """

    standard = "numpy"
    """The back end that it is held against."""

    @abc.abstractmethod
    def results(self, backend: Backend, shapes: Shapes) -> Iterator[Any]:
        """Arrays, or lists of them, that must be the same on every back end."""

    def passes(self, backend: Backend) -> bool:
        standard = NumpyBackend() if self.standard == "numpy" else host_backend(FEW_VALUES)
        pairs = zip(self.results(backend, SHAPES), self.results(standard, SHAPES), strict=True)
        return all(_same(*pair) for pair in pairs)


def _same(found: Any, expected: Any) -> bool:
    if isinstance(found, list | tuple):
        return all(_same(*pair) for pair in zip(found, expected, strict=True))
    found, expected = np.asarray(found), np.asarray(expected)
    return np.array_equal(found, expected, equal_nan=found.dtype.kind == "f")


def random_codes(n_codes: int, n_paths: int, n_steps: int) -> np.ndarray:
    dtype = np.int16 if n_codes > limits.MAX_STATES else np.int8
    return np.random.default_rng(0).integers(n_codes, size=(n_steps, n_paths), dtype=dtype)

"""The Numba back end: explicit SIMD across paths, on as many threads as the driver starts."""

from __future__ import annotations

from typing import NamedTuple

import numba
import numpy as np
from numpy.typing import DTypeLike

from ...checks import usable_cores
from ...jit import compiled
from ..base import Address, Appetite, Backend, Lanes, Tables, guide_table
from ..philox import START_STREAM
from ..reference import NumpyBackend
from . import curves as finishing
from . import lags, lockstep, passages, random, serial
from .layout import aligned

SERIAL_PATHS = 3
GUIDE_ENTRIES = 1 << 17
"""What fits beside a tile in a level-2 cache."""


class CpuTables(NamedTuple):
    tables: Tables
    guide: np.ndarray
    guide_bits: int
    edges: tuple[np.float32, ...]
    few_squares: np.ndarray | None


class NumbaBackend(Backend):
    name = "numba"

    def __init__(self) -> None:
        if getattr(numba.config, "DISABLE_JIT", False):
            raise ImportError("NUMBA_DISABLE_JIT is set")

    def appetite(self) -> Appetite:
        return Appetite(
            min_paths=lockstep.GROUP,
            max_paths=31 * lockstep.GROUP,
            tile_codes=1 << 21,
            tile_steps=1 << 18,
            block_bytes=1 << 25,
            threads=usable_cores(),
            batch_steps=1 << 26,
        )

    def describe(self) -> str:
        from llvmlite import binding

        return f"Numba {numba.__version__} for {numba.config.CPU_NAME or binding.get_host_cpu_name()}"

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        return aligned(shape, dtype)

    def prepare(self, tables: Tables) -> CpuTables:
        bits = int(np.clip((GUIDE_ENTRIES // (tables.offsets.size - 1)).bit_length() - 1, 9, 12))
        n_edges = next(size for size in (4, 8, 15, 31, 63) if size >= tables.edges.size)
        edges = tuple(np.pad(tables.edges, (0, n_edges - tables.edges.size), constant_values=np.inf))
        few_squares = np.resize(tables.squares, 8) if tables.squares.size <= 8 else None
        return CpuTables(tables, guide_table(tables, bits), bits, edges, few_squares)

    def begin(self, pool: Lanes, thresholds: np.ndarray, address: Address, lanes: Lanes) -> None:
        words = np.empty((4, (lanes.registers.shape[1] + 7) & ~7), np.uint32)
        random.first_words(random.round_keys(address.seed), START_STREAM, address.first_path, words)
        _copy_columns(pool, thresholds, words[0], lanes)

    def advance(
        self, tables: CpuTables, lanes: Lanes, address: Address, step: int, states: np.ndarray, drawn: np.ndarray | None
    ) -> None:
        n_paths, window = states.shape[1], lanes.window if len(lanes.window) else None
        place = random.round_keys(address.seed), address.first_path, step
        if n_paths <= SERIAL_PATHS and window is None:
            serial.advance_serial(*tables[:4], *place, lanes.registers, states, drawn)
            return
        arrays = [lanes.registers, window, states, drawn]
        # A ragged block is filled up with copies of its last lane.
        whole = [a if a is None or n_paths % 8 == 0 else np.pad(a, ((0, 0), (0, -n_paths % 8)), "edge") for a in arrays]
        scratch, words = (aligned((lockstep.SCRATCH_SIZE,), np.int32), aligned((2, 4, lockstep.GROUP), np.uint32))
        lockstep.advance_lockstep(*tables, *place, *whole, scratch, words)
        for array, padded in zip(arrays, whole, strict=True):
            if array is not None and padded is not None and padded is not array:
                array[...] = padded[:, :n_paths]

    count_pairs = staticmethod(lags.count_pairs)
    sum_products = staticmethod(lags.sum_products)
    count_passages = staticmethod(passages.count_passages)
    track_extremes = staticmethod(passages.track_extremes)
    finish_acf = staticmethod(finishing.finish_acf)
    finish_ratios = staticmethod(NumpyBackend().finish_ratios)  # one division, which NumPy does as fast

    def bound_curves(self, curves: np.ndarray, finite: np.ndarray) -> np.ndarray:
        bounds = np.empty((2, 1, len(curves)))
        finishing.bound_curves(curves.view(np.int64), finite, bounds.view(np.int64))
        return bounds

    def bin_curves(
        self,
        curves: np.ndarray,
        finite: np.ndarray,
        exponents: np.ndarray,
        ceilings: np.ndarray,
        rings: np.ndarray,
        sums: np.ndarray,
    ) -> None:
        finishing.bin_curves(curves.view(np.int64), finite, exponents, rings, sums)


@compiled
def _copy_columns(pool: Lanes, thresholds: np.ndarray, words: np.ndarray, lanes: Lanes) -> None:
    for path in range(lanes.registers.shape[1]):
        column = np.searchsorted(thresholds, words[path])
        for row in range(len(pool.registers)):
            lanes.registers[row, path] = pool.registers[row, column]
        for row in range(len(pool.window)):
            lanes.window[row, path] = pool.window[row, column]

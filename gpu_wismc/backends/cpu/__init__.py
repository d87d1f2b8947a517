"""The Numba back end: explicit vectors across paths, on as many threads as the driver starts."""

from __future__ import annotations

from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.typing import DTypeLike

from ...support.machine import usable_cores
from ..base import AcfConstants, Address, Backend, BackendLimits, Lanes, MixTables, Tables, guide_table
from ..reference import NumpyBackend
from . import curves as finishing
from . import decoding, extremes, factor, lags, lockstep, mixing, passages, products, selection, serial, signs
from .layout import aligned
from .random import round_keys, segment_counters
from .staging import host_target
from .turning import transpose

SERIAL_PATHS = 2
GUIDE_ENTRIES = 1 << 17
"""What fits beside a tile in a level-2 cache."""


class CpuTables(NamedTuple):
    arguments: tuple[Any, ...]
    """Those of `lockstep.Kernel`."""
    most_states: int
    depth: int
    """Of the edges' tree, or 0 where they are few."""


class NumbaBackend(Backend):
    name, selects = "numba", True

    def __init__(self, vector_bytes: int | None = None) -> None:
        """Vectors are by default the processor's widest. Any width runs anywhere, as LLVM splits what is too wide."""
        if getattr(numba.config, "DISABLE_JIT", False):
            raise ImportError("NUMBA_DISABLE_JIT is set")
        self.vector_bytes = vector_bytes or host_target().vector_bytes

    def work_limits(self) -> BackendLimits:
        return BackendLimits(
            min_paths=lockstep.GROUP,
            max_paths=31 * lockstep.GROUP,
            tile_codes=1 << 21,
            tile_steps=(1 << 21) - (1 << 12),  # segments a power of two apart would share cache lines
            block_bytes=1 << 25,
            threads=usable_cores(),
            batch_steps=1 << 26,
            min_codes=1 << 19,
            full_lanes=lockstep.GROUP,
        )

    def describe(self) -> str:
        from llvmlite import binding

        processor = numba.config.CPU_NAME or binding.get_host_cpu_name()
        return f"Numba {numba.__version__} for {processor}, with {8 * self.vector_bytes}-bit vectors"

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        return aligned(shape, dtype)

    def pair_count_type(self, n_steps: int) -> DTypeLike:
        """The counts of short paths outweigh their steps, and narrow ones stay in the cache."""
        return np.int16 if n_steps <= np.iinfo(np.int16).max else np.int64

    def prepare(self, tables: Tables) -> CpuTables:
        """Sizes are rounded up to a few standard ones, since each is compiled anew."""
        bits = int(np.clip((GUIDE_ENTRIES // (tables.offsets.size - 1)).bit_length() - 1, 9, 11))
        n_edges, n_states = tables.edges.size, tables.squares.size
        depth = 0 if n_edges <= lockstep.FEW_EDGES else max(4, n_edges.bit_length())
        edges = np.pad(tables.edges, (0, 64 - n_edges), constant_values=np.inf)
        edge_tree = np.zeros((depth + 1, 32), np.float32)
        for level in range(depth):
            stride = 1 << (depth - level)
            edge_tree[level, : 1 << level] = edges[stride // 2 - 1 : 1 << depth : stride]
        squares = tables.fixed_squares.astype(np.uint32).view(np.float32) if tables.windowed else tables.squares
        thresholds = np.pad(tables.thresholds, (0, lockstep.SEARCHED))
        arguments = (
            guide_table(tables, bits), bits, tables.offsets, thresholds, tables.outcomes, n_edges + 1, edges,
            edge_tree, np.resize(squares, 64), tables.gain, tables.emission, tables.decays,
            tables.weights, tables.memory,
        )  # fmt: skip
        most_states = 8 if n_states <= 8 and not depth else max(16, 1 << (n_states - 1).bit_length())
        return CpuTables(arguments, most_states, depth)

    def begin(self, pool: Lanes, thresholds: np.ndarray, bounds: np.ndarray, address: Address, lanes: Lanes) -> None:
        lockstep.begin(self.vector_bytes)(
            *pool, thresholds, bounds, round_keys(address.seed), address.first_path, *lanes
        )

    def advance(
        self,
        tables: CpuTables,
        lanes: Lanes,
        address: Address,
        step: int,
        states: np.ndarray,
        drawn: np.ndarray | None,
        seasonal_rows: np.ndarray | None = None,
    ) -> None:
        n_paths, window = states.shape[1], lanes.window if len(lanes.window) else None
        place = round_keys(address.seed), address.first_path, step
        if n_paths <= SERIAL_PATHS and window is None:
            advance = serial.advance_serial(self.vector_bytes, most_edges=max(1 << tables.depth, lockstep.FEW_EDGES))
            advance(*place, lanes.registers, states, drawn, seasonal_rows, *tables.arguments)
            return
        advance = lockstep.advance_lockstep(self.vector_bytes, most_states=tables.most_states, depth=tables.depth)
        n_spare = -n_paths % (self.vector_bytes // 4)
        counters = segment_counters(address, n_paths + n_spare)
        if not n_spare:
            advance(*place, counters, lanes.registers, window, states, drawn, seasonal_rows, *tables.arguments)
            return
        # A ragged block is filled up with copies of its last lane.
        columns = np.minimum(np.arange(n_paths + n_spare), n_paths - 1)
        padded = [None if array is None else array.take(columns, axis=1) for array in (lanes.registers, window)]
        padded += [None if out is None else aligned((len(out), columns.size), out.dtype) for out in (states, drawn)]
        advance(*place, counters, *padded, seasonal_rows, *tables.arguments)
        for array, whole in zip((lanes.registers, window, states, drawn), padded, strict=True):
            if array is not None and whole is not None:
                array[...] = whole[:, :n_paths]

    def join_segments(self, wide: np.ndarray, tile: np.ndarray) -> None:
        size = tile[0].nbytes  # a step's codes move as one item
        if size <= 2:
            transpose(self.vector_bytes)(wide.view(f"i{size}"), tile.view(f"i{size}").reshape(-1, len(wide)))
        else:
            super().join_segments(wide.view(f"V{size}"), tile.view(f"V{size}"))

    def apply_factor(
        self,
        constants: np.ndarray,
        lanes: Lanes,
        steps: np.ndarray,
        codes: np.ndarray,
        levels: np.ndarray | None = None,
    ) -> None:
        factor.apply_factor(self.vector_bytes)(constants, lanes.registers, steps, codes, levels)

    def flip_signs(self, address: Address, step: int, scales: np.ndarray, codes: np.ndarray) -> None:
        signs.flip_signs(self.vector_bytes)(round_keys(address.seed), address.first_path, step, scales, codes)

    def mix(
        self, tables: MixTables, nights: np.ndarray, parts: np.ndarray, levels: np.ndarray, codes: np.ndarray
    ) -> None:
        mixing.mix(self.vector_bytes)(*tables, nights, parts, levels, codes)

    def count_pairs(self, tile: np.ndarray, n_old: int, levels: np.ndarray, n_levels: int, counts: np.ndarray) -> None:
        lags.count_pairs(self.vector_bytes, tile, n_old, levels, n_levels, counts)

    def sum_products(self, tile: np.ndarray, n_old: int, values: np.ndarray, sums: np.ndarray) -> None:
        products.sum_products(self.vector_bytes, tile, n_old, values, sums)

    def count_passages(
        self, tile: np.ndarray, moves: np.ndarray, barrier: int, horizons: np.ndarray, counts: np.ndarray
    ) -> None:
        passages.count_passages(self.vector_bytes, tile, moves, barrier, horizons, counts)

    def track_extremes(
        self, tile: np.ndarray, moves: np.ndarray, slots: np.ndarray, running: np.ndarray, marks: np.ndarray
    ) -> None:
        if len(marks):
            extremes.track_extremes(self.vector_bytes)(tile, moves, slots, running, marks)
        else:
            extremes.track_level(self.vector_bytes)(tile, moves, running)

    def finish_acf(
        self, sums: np.ndarray, head: np.ndarray, tail: np.ndarray, constants: AcfConstants, curves: np.ndarray
    ) -> None:
        finish = finishing.finish_acf(self.vector_bytes, has_pairs=constants.pair_products.size > 0)
        finish(sums, head, tail, *constants, curves)

    finish_ratios = staticmethod(NumpyBackend().finish_ratios)  # one division, which NumPy does as fast

    def finish_returns(self, logs: np.ndarray, returns: np.ndarray) -> None:
        finishing.finish_returns(self.vector_bytes)(logs, returns)

    def finish_tails(
        self, returns: np.ndarray, ranks: np.ndarray, growth: float, realised: np.ndarray, figures: np.ndarray
    ) -> None:
        finishing.finish_tails(self.vector_bytes)(returns, ranks, growth, realised, figures)

    def bound_curves(self, curves: np.ndarray, finite: np.ndarray) -> np.ndarray:
        bounds = np.empty((2, 1, len(curves)))
        finishing.bound_curves(self.vector_bytes)(curves, finite, bounds)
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
        finishing.bin_curves(self.vector_bytes)(curves, finite, exponents, ceilings, rings, sums)

    def select(self, values: np.ndarray, places: np.ndarray) -> np.ndarray:
        return selection.select(self.vector_bytes, values, places)

    def look_up(self, values: np.ndarray, codes: np.ndarray, out: np.ndarray) -> None:
        decoding.decode(self.vector_bytes, values, codes, out, compounds=False)

    def compound(self, ratios: np.ndarray, codes: np.ndarray, prices: np.ndarray) -> None:
        decoding.decode(self.vector_bytes, ratios, codes, prices, compounds=True)

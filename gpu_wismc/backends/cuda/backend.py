"""Each operation of the seam as launches of bounded length."""

from __future__ import annotations

import functools
import itertools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ...errors import BackendError, brief
from ..base import Address, Appetite, Array, Backend, Lanes, Outlet, Tables
from .launcher import SHARED_BYTES, Launcher
from .outlet import PinnedOutlet
from .tables import DeviceTables, pack_tables

# These repeat constants of the kernels.
LAGS, SEGMENT_STEPS = 8, 256

SEGMENT_WORDS = 64
LAUNCH_STEPS = 1 << 14
"""Steps that one thread takes in a launch, and with LAUNCH_WORK far below a display watchdog's 2 s."""
LAUNCH_WORK = 1 << 32
"""Roughly the inner-loop iterations of one launch, over all threads."""
TREE_BYTES = 1 << 26


class CudaBackend(Backend):
    name = "cuda"

    def __init__(self, cupy: Any, device: int) -> None:
        self.cupy, self.device = cupy, cupy.cuda.Device(device)
        self.launch = Launcher(cupy, self.device)
        self.local = threading.local()

    @contextmanager
    def active(self) -> Iterator[None]:
        cuda = self.cupy.cuda
        try:
            with cuda.Device(self.device.id):
                yield
                cuda.get_current_stream().synchronize()  # a kernel's failure is reported here, not later
        except (cuda.runtime.CUDARuntimeError, cuda.driver.CUDADriverError) as error:
            raise BackendError(f"CUDA failed ({brief(error)}); run 'wismc doctor', or use backend numba.") from error

    def appetite(self) -> Appetite:
        free = self.device.mem_info[0] + self.cupy.get_default_memory_pool().free_bytes()
        resident = self.device.attributes["MultiProcessorCount"] * 1024
        return Appetite(
            min_paths=resident,
            max_paths=2 * resident,
            tile_codes=max(1 << 16, min(1 << 28, free // 32)),
            tile_steps=1 << 16,
            block_bytes=min(free // 2, 1 << 31),
            threads=1,
        )

    def describe(self) -> str:
        runtime, (free, total) = self.cupy.cuda.runtime, self.device.mem_info
        name = runtime.getDeviceProperties(self.device.id)["name"].decode()
        nvrtc = ".".join(map(str, self.cupy.cuda.nvrtc.getVersion()))
        return (
            f"{name} (device {self.device.id}, sm_{self.device.compute_capability}, {free / 1e9:.1f} of "
            f"{total / 1e9:.1f} GB free), CuPy {self.cupy.__version__}, NVRTC {nvrtc}, "
            f"driver API {runtime.driverGetVersion()}"
        )

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        return self.cupy.zeros(shape, dtype)

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        return self.cupy.empty(shape, dtype)

    def upload(self, array: np.ndarray) -> Array:
        return self.cupy.asarray(np.ascontiguousarray(array))

    def download(self, array: Array) -> np.ndarray:
        return array.get()

    def outlet(self) -> Outlet:
        return PinnedOutlet(self.cupy)

    def pace(self) -> None:
        """Keep one tile queued behind the one that is running, and no more."""
        earlier, self.local.event = (getattr(self.local, "event", None), self.cupy.cuda.get_current_stream().record())
        if earlier is not None:
            earlier.synchronize()

    def release(self) -> bool:
        self.cupy.get_default_memory_pool().free_all_blocks()
        return True

    def philox_only(self, seed: int, first_path: int, n_paths: int, n_blocks: int) -> Array:
        out = self.empty((n_paths,), np.uint32)
        self.launch(
            "philox_only", n_paths, seed=seed, first_path=first_path, n_paths=n_paths, n_blocks=n_blocks, out=out
        )
        return out

    def prepare(self, tables: Tables) -> DeviceTables:
        packed, layout, is_shared = pack_tables(tables)
        arguments = {
            "packed": self.upload(packed), **layout, "n_bins": tables.edges.size + 1, "gain": tables.gain,
            "fixed_squares": self.upload(tables.fixed_squares), "emission": self.upload(tables.emission),
            "decays": self.upload(tables.decays), "n_decays": tables.decays.size,
            "weights": self.upload(tables.weights), "n_weights": tables.weights.size,
        }  # fmt: skip
        flags = {"SHARED_TABLES": is_shared, "FEW_EDGES": tables.edges.size <= 4}
        return DeviceTables(arguments, tables.forgets, flags, packed.nbytes * is_shared)

    def begin(self, pool: Lanes, thresholds: Array, address: Address, lanes: Lanes) -> None:
        n_paths = lanes.registers.shape[1]
        self.launch(
            "begin_paths", n_paths, pool_registers=pool.registers, pool_window=pool.window, thresholds=thresholds,
            pool_size=thresholds.size, window_rows=len(pool.window), seed=address.seed, first_path=address.first_path,
            n_paths=n_paths, registers=lanes.registers, window=lanes.window,
        )  # fmt: skip

    def advance(
        self, tables: DeviceTables, lanes: Lanes, address: Address, step: int, states: Array, drawn: Array | None
    ) -> None:
        flags = tables.flags | {"DRAWN": drawn is not None, "WINDOWED": len(lanes.window) > 0}
        n_paths = states.shape[1]
        for first in range(0, len(states), LAUNCH_STEPS):
            rows = slice(first, first + LAUNCH_STEPS)
            self.launch(
                "advance_paths", n_paths, flags, tables.shared_bytes, **tables.arguments,
                memory=len(lanes.window) // 2 * tables.forgets, seed=address.seed, first_path=address.first_path,
                n_paths=n_paths, step=step + first, n_steps=len(states[rows]), registers=lanes.registers,
                windows=lanes.window, states=states[rows], drawn=None if drawn is None else drawn[rows],
            )  # fmt: skip

    def count_pairs(self, tile: Array, n_old: int, levels: Array, n_levels: int, counts: Array) -> None:
        (n_steps, n_paths), n_lags = tile.shape, counts.shape[1]
        n_words = -(-n_steps // 32)
        planes = self.empty((n_levels, n_words, n_paths), np.uint32)
        self.launch(
            "pack_levels", n_words * n_paths, tile=tile, n_steps=n_steps, n_paths=n_paths, levels=levels,
            n_levels=n_levels, planes=planes,
        )  # fmt: skip
        for pair, (a, b) in enumerate(itertools.combinations_with_replacement(range(n_levels), 2)):
            for first, stop in _stretches(n_old // 32, n_words, SEGMENT_WORDS, n_paths * n_lags):
                self.launch(
                    "count_pairs", n_paths * -(-n_lags // LAGS) * -(-(stop - first) // SEGMENT_WORDS),
                    plane_a=planes[a], plane_b=planes[b], n_words=stop, n_paths=n_paths, n_old=max(n_old, 32 * first),
                    n_lags=n_lags, segment_words=SEGMENT_WORDS, counts=counts[pair],
                )  # fmt: skip

    def sum_products(self, tile: Array, n_old: int, values: Array, sums: Array) -> None:
        n_paths, n_lags = tile.shape[1], sums.shape[1] - 1
        for first, stop in _stretches(n_old, len(tile), SEGMENT_STEPS, n_paths * n_lags):
            self.launch(
                "sum_products", n_paths * -(-n_lags // LAGS) * -(-(stop - first) // SEGMENT_STEPS), _code_flag(tile),
                tile=tile, n_steps=stop, n_paths=n_paths, n_old=first, values=values, n_lags=n_lags, sums=sums,
            )  # fmt: skip

    def count_passages(self, tile: Array, moves: Array, barrier: int, horizons: np.ndarray, counts: Array) -> None:
        (n_steps, n_paths), longest = tile.shape, int(horizons[-1])
        n_leaves = max(self.launch.block_threads, 1 << (min(max(2 * longest, 2048), n_steps + 1) - 1).bit_length())
        is_shared = 16 * n_leaves + 4 * horizons.size <= SHARED_BYTES
        n_pieces = n_paths * -(-(n_steps + 1 - longest) // (n_leaves - longest))
        batch = min(n_pieces, max(1, LAUNCH_WORK // (32 * n_leaves) if is_shared else TREE_BYTES // (16 * n_leaves)))
        trees = None if is_shared else self.empty((batch, 2 * n_leaves), np.int64)
        for first in range(0, n_pieces, batch):
            self.launch(
                "count_passages", min(batch, n_pieces - first) * self.launch.block_threads,
                _code_flag(tile) | {"SHARED_TABLES": is_shared}, 16 * n_leaves * is_shared + 4 * horizons.size,
                tile=tile, n_steps=n_steps, n_paths=n_paths, moves=moves, barrier=barrier,
                rank=_ranks(self, tuple(horizons.tolist())), longest=longest, n_horizons=horizons.size,
                n_leaves=n_leaves, first_piece=first, trees=trees, counts=counts,
            )  # fmt: skip

    def track_extremes(self, tile: Array, moves: Array, slots: Array, running: Array, marks: Array) -> None:
        n_paths = tile.shape[1]
        for first in range(0, len(tile), LAUNCH_STEPS):
            rows = slice(first, first + LAUNCH_STEPS)
            self.launch(
                "track_extremes", n_paths, _code_flag(tile), tile=tile[rows], n_steps=len(tile[rows]), n_paths=n_paths,
                moves=moves, slots=slots[rows], running=running, marks=marks,
            )  # fmt: skip


def _code_flag(tile: Array) -> dict[str, bool]:
    return {"DRAWN": tile.dtype == np.int16}


def _stretches(start: int, stop: int, segment: int, work_per_row: int) -> Iterator[tuple[int, int]]:
    """Cut rows into launches of whole segments."""
    size = max(1, LAUNCH_WORK // (work_per_row * segment)) * segment
    return ((first, min(first + size, stop)) for first in range(start, stop, size))


@functools.lru_cache(maxsize=8)
def _ranks(backend: CudaBackend, horizons: tuple[int, ...]) -> Array:
    return backend.upload(np.searchsorted(horizons, np.arange(horizons[-1] + 1)).astype(np.int16))

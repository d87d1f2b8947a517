"""Each operation of the seam as launches of bounded length."""

from __future__ import annotations

import copy
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ...errors import BackendError, brief
from ...support.threads import slices
from ..base import (
    ASSETS_AT_ONCE,
    AcfConstants,
    Address,
    Array,
    Backend,
    BackendLimits,
    HostCopier,
    Lanes,
    MixTables,
    Tables,
)
from . import curves as finishing
from . import install, lags, passages
from .copier import PinnedCopier
from .launcher import Launcher, code_flag, pieces
from .tables import DeviceTables, upload_several, upload_tables

UUID_BYTES = 16
SHORT_LAUNCH_STEPS, SHORT_LAUNCH_WORK = 128, 1 << 18


class CudaBackend(Backend):
    name = "cuda"

    def __init__(self, cupy: Any, device: int) -> None:
        self.cupy, self.device = cupy, cupy.cuda.Device(device)
        self.device_number = device
        self.launch = Launcher(cupy, self.device)
        self.local = threading.local()
        self.sorts_safely = install.release_of(cupy.__version__) >= install.ADVISED_CUPY

    @contextmanager
    def active(self) -> Iterator[None]:
        cuda = self.cupy.cuda
        try:
            with cuda.Device(self.device.id):
                yield
        except (cuda.runtime.CUDARuntimeError, cuda.driver.CUDADriverError) as error:
            raise BackendError(f"CUDA failed ({brief(error)}); run 'wismc doctor', or use backend numba.") from error

    def work_limits(self) -> BackendLimits:
        unused, total = self.device.mem_info
        free = unused + self.cupy.get_default_memory_pool().free_bytes()
        resident = self.device.attributes["MultiProcessorCount"] * 1024
        return BackendLimits(
            min_paths=resident,
            max_paths=1 << 20,
            tile_codes=max(1 << 16, min(1 << 28, free // 32)),
            tile_steps=1 << 17,
            block_bytes=min(free // 2, max(total // 4, 1 << 31)),
            threads=1,
            batch_steps=1 << 34,
            full_lanes=resident // 2,
            max_kernels=4096,
            queues=True,
        )

    def describe(self) -> str:
        facts, (free, total) = self.identity(), self.device.mem_info
        return (
            f"{facts['name']} (device {self.device.id}, sm_{facts['architecture']}, {self.launch.n_multiprocessors} "
            f"multiprocessors, {free / 1e9:.1f} of {total / 1e9:.1f} GB free), CuPy {facts['CuPy']}, "
            f"NVRTC {facts['NVRTC']}, driver {facts['driver']}"
        )

    def identity(self) -> dict[str, str]:
        runtime = self.cupy.cuda.runtime
        properties = runtime.getDeviceProperties(self.device.id)
        build = "".join(card.driver for card in install.cards()[:1])
        return {
            "name": properties["name"].decode(),
            # CuPy reads the UUID as a C string, which on Windows runs on into bytes that change at each boot.
            "uuid": bytes(properties.get("uuid", b""))[:UUID_BYTES].hex(),
            "architecture": self.device.compute_capability,
            "CuPy": self.cupy.__version__,
            "NVRTC": ".".join(map(str, self.cupy.cuda.nvrtc.getVersion())),
            "driver": f"{build} (API {runtime.driverGetVersion()})".strip(),
        }

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        return self.cupy.zeros(shape, dtype)

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        return self.cupy.empty(shape, dtype)

    def upload(self, array: np.ndarray) -> Array:
        return self.cupy.asarray(np.ascontiguousarray(array))

    def download(self, array: Array) -> np.ndarray:
        return array.get()

    def copier(self) -> HostCopier:
        return PinnedCopier(self.cupy)

    def in_short_launches(self) -> Backend:
        twin = copy.copy(self)
        twin.launch = copy.copy(self.launch)  # which shares the compiled kernels
        twin.launch.max_steps, twin.launch.max_work = SHORT_LAUNCH_STEPS, SHORT_LAUNCH_WORK
        return twin

    def pace(self) -> None:
        """Keep one tile queued behind the one that is running, and no more."""
        earlier, self.local.event = (getattr(self.local, "event", None), self.cupy.cuda.get_current_stream().record())
        if earlier is not None:
            earlier.synchronize()

    def wait(self) -> None:
        self.cupy.cuda.get_current_stream().synchronize()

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
        return upload_tables(tables, self.upload)

    def prepare_several(self, tables: Iterable[Tables], paths_each: int) -> DeviceTables:
        return upload_several(tables, paths_each, self.upload)

    def begin(self, pool: Lanes, thresholds: Array, bounds: Array, address: Address, lanes: Lanes) -> None:
        n_paths = lanes.registers.shape[1]
        self.launch(
            "begin_paths", n_paths, pool_registers=pool.registers, pool_window=pool.window, thresholds=thresholds,
            pool_size=thresholds.size, register_rows=len(pool.registers), window_rows=len(pool.window),
            seed=address.seed, first_path=address.first_path, bounds=bounds, n_pools=bounds.shape[1] - 1,
            n_paths=n_paths, registers=lanes.registers, window=lanes.window,
        )  # fmt: skip

    def advance(
        self,
        tables: DeviceTables,
        lanes: Lanes,
        address: Address,
        step: int,
        states: Array,
        drawn: Array | None,
        seasonal_rows: Array | None = None,
    ) -> None:
        flags = tables.flags | {"DRAWN": drawn is not None, "WINDOWED": len(lanes.window) > 0}
        if seasonal_rows is not None:
            flags |= {"CLOCKED": True, "FEW_EDGES": False}
        n_lanes = states.shape[1]
        for first in range(0, len(states), self.launch.max_steps):
            rows = slice(first, first + self.launch.max_steps)
            self.launch(
                "advance_paths", n_lanes, flags, tables.shared_bytes, **tables.arguments,
                n_models=address.n_models, seed=address.seed, first_path=address.first_path,
                n_paths=address.n_paths or n_lanes, n_lanes=n_lanes, segment_steps=address.segment_steps,
                step=step + first, n_steps=len(states[rows]), registers=lanes.registers,
                windows=lanes.window, states=states[rows], drawn=None if drawn is None else drawn[rows],
                seasonal_rows=None if seasonal_rows is None else seasonal_rows[rows],
            )  # fmt: skip

    def apply_factor(
        self, constants: Array, lanes: Lanes, steps: Array, codes: Array, levels: Array | None = None
    ) -> None:
        n_paths = codes.shape[1]
        for first in range(0, len(codes), self.launch.max_steps):
            rows = slice(first, first + self.launch.max_steps)
            self.launch(
                "apply_factor", n_paths, constants=constants, registers=lanes.registers, steps=steps[rows],
                n_steps=len(codes[rows]), n_paths=n_paths, codes=codes[rows],
                levels=None if levels is None else levels[rows],
            )  # fmt: skip

    def flip_signs(self, address: Address, step: int, scales: Array, codes: Array) -> None:
        n_paths = codes.shape[1]
        for rows in slices(len(codes), self.launch.max_steps):
            first, n_steps = step + rows.start, rows.stop - rows.start
            self.launch(
                "flip_signs", n_paths * pieces(first % 32 + n_steps, 32), seed=address.seed,
                first_path=address.first_path, step=first, n_steps=n_steps, n_paths=n_paths, scales=scales[rows],
                codes=codes[rows],
            )  # fmt: skip

    def mix(self, tables: MixTables, nights: Array, parts: Array, levels: Array, codes: Array) -> None:
        (_, n_rows, n_columns), n_groups = tables.weights.shape, pieces(len(codes), ASSETS_AT_ONCE)
        for lanes in slices(levels.size, self.launch.max_work // (n_rows * n_columns)):
            count = lanes.stop - lanes.start
            self.launch(
                "mix_parts", count * n_groups, **tables._asdict(), n_rows=n_rows, n_columns=n_columns, nights=nights,
                parts=parts, levels=levels, n_assets=len(codes), n_residuals=len(parts) - 1, n_values=levels.size,
                n_paths=levels.shape[1], first=lanes.start, count=count, codes=codes,
            )  # fmt: skip

    def count_pairs(self, tile: Array, n_old: int, levels: np.ndarray, n_levels: int, counts: Array) -> None:
        lags.count_pairs(self.launch, tile, n_old, levels, n_levels, counts)

    def sum_products(self, tile: Array, n_old: int, values: Array, sums: Array) -> None:
        lags.sum_products(self.launch, tile, n_old, values, sums)

    def is_near(self, horizon: int) -> bool:
        return passages.is_near(self.launch, horizon)

    def count_passages(self, tile: Array, moves: Array, barrier: int, horizons: np.ndarray, counts: Array) -> None:
        passages.count_passages(self.launch, tile, moves, barrier, horizons, counts)

    def track_extremes(self, tile: Array, moves: Array, slots: Array, running: Array, marks: Array) -> None:
        n_paths = tile.shape[1]
        for first in range(0, len(tile), self.launch.max_steps):
            rows = slice(first, first + self.launch.max_steps)
            self.launch(
                "track_extremes", n_paths, code_flag(tile), tile=tile[rows], n_steps=len(tile[rows]), n_paths=n_paths,
                moves=moves, slots=slots[rows], running=running, marks=marks,
            )  # fmt: skip

    def finish_acf(self, sums: Array, head: Array, tail: Array, constants: AcfConstants, curves: Array) -> None:
        finishing.finish_acf(self.launch, sums, head, tail, constants, curves)

    def finish_ratios(self, counts: Array, divisor: float, spans: Array, curves: Array) -> None:
        finishing.finish_ratios(self.launch, counts, divisor, spans, curves)

    def finish_returns(self, logs: Array, returns: Array) -> None:
        self.launch("finish_returns", logs.size, logs=logs, n_values=logs.size, returns=returns)

    def finish_tails(self, returns: Array, ranks: Array, growth: float, realised: Array, figures: Array) -> None:
        n_rows, n_paths = returns.shape
        self.launch(
            "finish_tails", n_rows, returns=returns, n_rows=n_rows, n_paths=n_paths, ranks=ranks, n_ranks=ranks.size,
            growth=np.float64(growth), realised=realised, figures=figures,
        )  # fmt: skip

    def compound(self, ratios: Array, codes: Array, prices: Array) -> None:
        """CuPy's own cumprod multiplies in a tree, which changes the last bits."""
        prices[:, 1:] = ratios[codes]
        n_paths, n_columns = prices.shape
        if n_paths == 1:  # the host is quicker than one thread. An observed series thus needs no checked kernel
            prices.set(prices.get().cumprod(axis=1))
            return
        for steps in slices(n_columns - 1, self.launch.max_steps):
            self.launch(
                "finish_prices", n_paths, prices=prices, n_paths=n_paths, n_columns=n_columns, first=steps.start,
                n_steps=steps.stop - steps.start,
            )  # fmt: skip

    def sort(self, rows: Array) -> None:
        if self.sorts_safely:
            rows.sort()
        else:
            rows.set(np.sort(rows.get()))

    def bound_curves(self, curves: Array, finite: Array) -> Array:
        return finishing.bound_curves(self.launch, curves, finite)

    def bin_curves(
        self, curves: Array, finite: Array, exponents: Array, ceilings: Array, rings: Array, sums: Array
    ) -> None:
        finishing.bin_curves(self.launch, curves, finite, exponents, ceilings, rings, sums)

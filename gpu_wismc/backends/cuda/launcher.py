"""The one place where kernels are launched. CuPy validates nothing, so everything is checked here."""

from __future__ import annotations

import contextlib
import numbers
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...errors import BackendError, brief
from . import sources
from .timing import Stopwatch

WARP = 32
BLOCK_THREADS = 256
SHARED_BYTES = 48 * 1024
"""What every device gives a block without opting in. Taking more would also cost occupancy."""
MAX_THREADS = 2**31
LAUNCH_STEPS = 1 << 14
"""Steps that one thread takes in a launch, and with LAUNCH_WORK far below a display watchdog's 2 s."""
LAUNCH_WORK = 1 << 32
"""Roughly the inner-loop iterations of one launch, over all threads."""


class LaunchGrid(NamedTuple):
    n_blocks: int
    block_threads: int


class Launcher:
    def __init__(self, cupy: Any, device: Any) -> None:
        self.cupy, self.device = cupy, device
        attributes = device.attributes
        self.block_threads = min(BLOCK_THREADS, attributes["MaxThreadsPerBlock"])
        self.n_multiprocessors = attributes["MultiProcessorCount"]
        self.kernels: dict[tuple[str, tuple[str, ...]], Any] = {}
        self.max_steps, self.max_work = LAUNCH_STEPS, LAUNCH_WORK
        self.stopwatch: Stopwatch | None = None

    def whole_warps(self, n_threads: int) -> int:
        """The smallest block of at least `n_threads`, or else the largest."""
        return min(self.block_threads, round_up(n_threads, WARP))

    def spread(self, n_threads: int) -> LaunchGrid:
        """Blocks that are small enough for a small launch to reach every multiprocessor."""
        block_threads = self.whole_warps(max(1, pieces(n_threads, self.n_multiprocessors)))
        return LaunchGrid(pieces(n_threads, block_threads), block_threads)

    def __call__(
        self,
        kernel: str,
        threads: int | LaunchGrid,
        /,
        flags: Mapping[str, int] | None = None,
        shared_bytes: int = 0,
        **arguments: Any,
    ) -> None:
        """Run `kernel` on a grid, or on at least so many threads. An array that a variant does not use may be None."""
        flags = flags or {}
        n_blocks, block_threads = threads if isinstance(threads, LaunchGrid) else self.spread(threads)
        if not 1 <= n_blocks * block_threads <= MAX_THREADS or not 0 <= shared_bytes <= SHARED_BYTES:
            raise ValueError(f"{kernel} cannot run on {n_blocks} blocks with {shared_bytes} bytes of shared memory")
        declared = sources.parameters(kernel, bool(flags.get("DRAWN")))
        if mismatch := set(arguments) ^ {parameter.name for parameter in declared}:
            raise TypeError(f"{kernel} has missing or unknown arguments: {sorted(mismatch)}")
        packed = tuple(self._checked(kernel, parameter, arguments[parameter.name]) for parameter in declared)
        compiled = self._compiled(kernel, flags)
        with self.stopwatch.lap(kernel) if self.stopwatch else contextlib.nullcontext():
            compiled((n_blocks,), (block_threads,), packed, shared_mem=shared_bytes)

    @contextlib.contextmanager
    def timed(self) -> Iterator[Stopwatch]:
        self.stopwatch = Stopwatch(self.cupy)
        try:
            yield self.stopwatch
        finally:
            self.stopwatch = None

    def _checked(self, kernel: str, parameter: sources.Parameter, value: Any) -> Any:
        where, dtype = f"{kernel}: {parameter.name}", parameter.dtype
        if parameter.is_array:
            if value is None or (isinstance(value, self.cupy.ndarray) and value.size == 0):
                return np.uint64(0)  # a null pointer
            if not isinstance(value, self.cupy.ndarray) or value.device.id != self.device.id:
                raise TypeError(f"{where} must be an array on device {self.device.id}")
            if value.dtype != dtype or not value.flags.c_contiguous:
                raise TypeError(f"{where} must be a contiguous array of {dtype}")
            return value
        if dtype.kind == "f":
            if not isinstance(value, dtype.type):
                raise TypeError(f"{where} must be a {dtype}")
            return value
        if not isinstance(value, numbers.Integral) or not np.iinfo(dtype).min <= int(value) <= np.iinfo(dtype).max:
            raise TypeError(f"{where} must be an integer that fits {dtype}, not {value!r}")
        return dtype.type(value)

    def _compiled(self, kernel: str, flags: Mapping[str, int]) -> Any:
        key = kernel, sources.options(flags)
        if key not in self.kernels:
            raw = self.cupy.RawKernel(sources.source(kernel), kernel, options=key[1])
            try:
                raw.compile()
            except self.cupy.cuda.compiler.CompileException as error:
                raise BackendError(f"NVRTC could not compile {kernel} ({brief(error)}); run 'wismc doctor'.") from None
            self.kernels[key] = raw
        return self.kernels[key]


def pieces(total: int, size: int) -> int:
    return -(-total // size)


def round_up(number: int, multiple: int) -> int:
    return pieces(number, multiple) * multiple


def code_flag(tile: Any) -> dict[str, int]:
    return {"DRAWN": tile.dtype == np.int16}

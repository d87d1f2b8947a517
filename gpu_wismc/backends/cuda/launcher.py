"""The one place where kernels are launched. CuPy validates nothing, so everything is checked here."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...errors import BackendError, brief
from . import sources

BLOCK_THREADS = 256
SHARED_BYTES = 48 * 1024
"""What every device gives a block without opting in. Taking more would also cost occupancy."""
MAX_BLOCKS = 2**31 - 1


class Launcher:
    def __init__(self, cupy: Any, device: Any) -> None:
        self.cupy, self.device = cupy, device
        self.block_threads = min(BLOCK_THREADS, device.attributes["MaxThreadsPerBlock"])
        self.kernels: dict[tuple[str, tuple[str, ...]], Any] = {}

    def __call__(
        self,
        kernel: str,
        n_threads: int,
        /,
        flags: Mapping[str, bool] | None = None,
        shared_bytes: int = 0,
        **arguments: Any,
    ) -> None:
        """Run `kernel` on at least `n_threads` threads. An array that a variant does not use may be None."""
        flags = flags or {}
        n_blocks = -(-n_threads // self.block_threads)
        if not 1 <= n_blocks <= MAX_BLOCKS or not 0 <= shared_bytes <= SHARED_BYTES:
            raise ValueError(f"{kernel} cannot run on {n_blocks} blocks with {shared_bytes} bytes of shared memory")
        declared = sources.parameters(kernel, flags.get("DRAWN", False))
        if mismatch := set(arguments) ^ {parameter.name for parameter in declared}:
            raise TypeError(f"{kernel} has missing or unknown arguments: {sorted(mismatch)}")
        packed = tuple(self._checked(kernel, parameter, arguments[parameter.name]) for parameter in declared)
        self._compiled(kernel, flags)((n_blocks,), (self.block_threads,), packed, shared_mem=shared_bytes)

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
            if not isinstance(value, np.float32):
                raise TypeError(f"{where} must be a float32")
            return value
        if not isinstance(value, numbers.Integral) or not np.iinfo(dtype).min <= int(value) <= np.iinfo(dtype).max:
            raise TypeError(f"{where} must be an integer that fits {dtype}, not {value!r}")
        return dtype.type(value)

    def _compiled(self, kernel: str, flags: Mapping[str, bool]) -> Any:
        key = kernel, sources.options(flags)
        if key not in self.kernels:
            raw = self.cupy.RawKernel(sources.source(kernel), kernel, options=key[1])
            try:
                raw.compile()
            except self.cupy.cuda.compiler.CompileException as error:
                raise BackendError(f"NVRTC could not compile {kernel} ({brief(error)}); run 'wismc doctor'.") from None
            self.kernels[key] = raw
        return self.kernels[key]

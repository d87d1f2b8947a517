"""The back ends. They know nothing of pandas or files."""

from __future__ import annotations

import contextlib
import sys
import threading

import numpy as np

from ..errors import BackendError
from ..support.jit import numba_failure
from .base import Backend

NAMES = ("cuda", "numba", "numpy")
FEW_VALUES = 1 << 15

_opening = threading.Lock()
_opened: dict[tuple[str, int | None], Backend] = {}
"""Only successes are kept: the user may mend a failure, by freeing the GPU for one, and try again."""


def open_backend(name: str, device: int | None = None) -> Backend:
    """Raises BackendError, with the cure, where the back end cannot run. A GPU is by default CuPy's current one."""
    if name == "cuda" and device is None:
        device = _current_device()
    with _opening:
        if (name, device) not in _opened:
            _opened[name, device] = _new_backend(name, device)
        return _opened[name, device]


def _current_device() -> int:
    """It belongs to the thread, and the user may change it between any two calls."""
    try:
        return sys.modules["cupy"].cuda.runtime.getDevice()
    except Exception:  # CuPy is not imported yet; or it is broken, and opening the back end says how
        return 0


def is_open(name: str) -> bool:
    return any(opened == name for opened, _ in list(_opened))


def host_backend(n_values: int) -> Backend:
    """For work on so many values in host memory. A few are not worth loading Numba for."""
    if n_values >= FEW_VALUES:
        with contextlib.suppress(BackendError):
            return open_backend("numba")
    return open_backend("numpy")


def _new_backend(name: str, device: int | None) -> Backend:
    if name == "numpy":
        from .reference import NumpyBackend

        return NumpyBackend()
    if name == "cuda":
        from .cuda.probe import open_cuda

        return open_cuda(device or 0)
    try:
        from .cpu import NumbaBackend

        backend = NumbaBackend()
        backend.finish_returns(np.zeros(1), np.empty(1))  # one small kernel shows whether this Numba can compile ours
    except (BackendError, MemoryError):
        raise
    except Exception as error:
        raise numba_failure(error) from error
    return backend

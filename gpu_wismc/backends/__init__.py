"""The back ends, and the choice between them. They know nothing of pandas or files."""

from __future__ import annotations

import functools
import importlib.util
import logging
import threading

from .. import checks
from ..errors import BackendError, InputError, brief
from .base import Backend

NAMES = ("cuda", "numba", "numpy")
MIN_CUDA_PATHS = 256
"""With fewer paths a GPU is mostly idle, and a CPU core steps each path faster."""

_opening = threading.Lock()


def select(name: str, n_paths: int, device: int | None = None) -> tuple[Backend, str]:
    """The back end to use, and for 'auto' why any faster one was passed over."""
    checks.choice("backend", name, ("auto", *NAMES))
    if device is not None:
        if name not in ("auto", "cuda"):
            raise InputError(f"device is for the cuda back end, not {name}; leave it out.")
        return open_backend("cuda", checks.whole("device", device, 0, 1023)), ""
    if name != "auto":
        return open_backend(name), ""
    few = n_paths < MIN_CUDA_PATHS
    reasons = [f"cuda was passed over: {n_paths} paths would leave a GPU idle."] if few else []
    for candidate in ("numba", "cuda") if few else ("cuda", "numba"):
        try:
            return open_backend(candidate), " ".join(reasons)
        except BackendError as error:
            reasons.append(str(error))
            _report_fallback(candidate, str(error))
    return open_backend("numpy"), " ".join(reasons)


def open_backend(name: str, device: int | None = None) -> Backend:
    """Raises BackendError, with the cure, where the back end cannot run."""
    with _opening:
        opened = _try_backend(name, device)
    if isinstance(opened, str):
        raise BackendError(opened)
    return opened


@functools.cache
def _try_backend(name: str, device: int | None) -> Backend | str:
    if name == "numpy":
        from .reference import NumpyBackend

        return NumpyBackend()
    if name == "cuda":
        from .cuda.probe import open_cuda

        return open_cuda(device)
    try:
        from .cpu import NumbaBackend

        return NumbaBackend()
    except (ImportError, OSError) as error:
        return f"The numba back end cannot run ({brief(error)}); mend it with: pip install --upgrade numba"


@functools.cache
def _report_fallback(name: str, reason: str) -> None:
    """Say once why 'auto' fell back, unless CuPy was simply never installed."""
    try:
        expected = name == "cuda" and importlib.util.find_spec("cupy") is None
    except ValueError:
        expected = False
    logging.getLogger("gpu_wismc").log(logging.INFO if expected else logging.WARNING, "Falling back. %s", reason)

"""Find out whether CUDA works by running a tiny kernel, and say what would mend it if not."""

from __future__ import annotations

import importlib.util
import sys
from typing import Any

import numpy as np

from ...errors import BackendError, brief
from ..base import Backend
from ..philox import JUMP_STREAM, words
from . import install

NO_DRIVER = (
    "no NVIDIA driver was found",
    "install one (580 or later for CUDA 13, 525 for CUDA 12), or use backend numba",
)
NO_GPU = "the driver sees no GPU", "check nvidia-smi and CUDA_VISIBLE_DEVICES, or use backend numba"
INSUFFICIENT_DRIVER, NO_DEVICE = 35, 100


def open_cuda(device: int) -> Backend:
    """The back end, or an error that says why there is none."""
    cupy = _import_cupy()
    from .backend import CudaBackend

    seed, path = 0x0123456789ABCDEF, (1 << 32) - 1
    try:
        n_devices = cupy.cuda.runtime.getDeviceCount()
        if device < n_devices:
            backend = CudaBackend(cupy, device)
            with backend.active():
                answer = backend.download(backend.philox_only(seed, path, 3, 2))
    except Exception as error:  # drivers, NVRTC and the loader each fail in their own ways
        raise _diagnosis(error) from None
    if not n_devices:
        raise _unavailable(*NO_GPU)
    if device >= n_devices:
        raise _unavailable(f"there is no GPU number {device} among {n_devices}", "choose a lower device")
    if not np.array_equal(answer, np.bitwise_xor.reduce(words(seed, JUMP_STREAM, path, 3, 0, 8))):
        raise _unavailable("a test kernel gave a wrong answer", "report this, with the output of 'wismc doctor'")
    return backend


def _import_cupy() -> Any:
    if "cupy" not in sys.modules and importlib.util.find_spec("cupy") and not install.driver_api():
        raise _unavailable(*NO_DRIVER)  # without the second that importing CuPy takes
    try:
        import cupy
    except Exception as error:  # a broken install fails in many ways
        is_missing = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        cause = "CuPy is not installed" if is_missing else f"CuPy does not import ({brief(error)})"
        raise _unavailable(cause, install.cure(is_damaged=True)) from None
    if not hasattr(cupy, "RawKernel"):  # what is left when one of two wheels is removed
        del sys.modules["cupy"]  # so that the cure works without a restart
        raise _unavailable("CuPy's files are missing", install.cure(is_damaged=True))
    if install.release_of(cupy.__version__) < install.OLDEST_CUPY:
        too_old = f"CuPy {cupy.__version__} is older than {install.dotted(install.OLDEST_CUPY)}, the oldest that works"
        raise _unavailable(too_old, f"{install.upgrade()}, and restart Python")
    return cupy


def _diagnosis(error: Exception) -> BackendError:
    cause = error.__context__ or error
    status, text = getattr(cause, "status", None), brief(cause)
    if status == INSUFFICIENT_DRIVER:
        if not (driver := install.driver_api()):
            return _unavailable(*NO_DRIVER)
        too_old = f"the driver supports CUDA {driver // 1000}.{driver % 1000 // 10}, too old for this CuPy"
        return _unavailable(too_old, install.cure(is_damaged=False))
    if status == NO_DEVICE:
        return _unavailable(*NO_GPU)
    if isinstance(cause, MemoryError) or "out of memory" in text:
        return _unavailable(
            "the GPU has no free memory", "stop what is using it (see nvidia-smi), or choose another device"
        )
    if any(sign in str(cause) for sign in ("gpu-architecture", "no kernel image")):
        return _unavailable(f"NVRTC refuses this GPU ({text})", install.cure(is_damaged=False, needs_cuda12=True))
    return _unavailable(f"a test kernel failed ({text})", install.cure(is_damaged=False))


def _unavailable(cause: str, cure: str) -> BackendError:
    return BackendError(f"The cuda back end cannot run: {cause}; {cure}.")

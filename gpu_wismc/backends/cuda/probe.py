"""Find out whether CUDA works by running a tiny kernel, and say what would mend it if not."""

from __future__ import annotations

import ctypes
import importlib.util
import sys
from typing import Any

import numpy as np

from ...errors import BackendError, brief
from ..base import Backend
from ..philox import JUMP_STREAM, words

CUDA12 = "pip install cupy-cuda12x nvidia-cuda-nvrtc-cu12 nvidia-cuda-runtime-cu12"
CUDA13 = "pip install cupy-cuda13x 'cuda-toolkit[nvrtc,cudart]==13.*'"
INSTALL = f"install the cuda13 extra ({CUDA13}) or, for drivers before 580 and for V100 or P100, cuda12 ({CUDA12})"
NO_DRIVER = (
    "no NVIDIA driver was found",
    "install one (580 or later for CUDA 13, 525 for CUDA 12), or use backend numba",
)
INSUFFICIENT_DRIVER, NO_DEVICE = 35, 100


def open_cuda(device: int | None) -> Backend:
    """The back end, or an error that says why there is none."""
    if "cupy" not in sys.modules and importlib.util.find_spec("cupy") and not _has_driver():
        raise _unavailable(*NO_DRIVER)  # without the second that importing CuPy takes
    try:
        import cupy
    except Exception as error:  # a broken install fails in many ways
        missing = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        raise _unavailable(
            "CuPy is not installed" if missing else f"CuPy does not import: {brief(error)}", INSTALL
        ) from None
    from .backend import CudaBackend

    try:
        n_devices = cupy.cuda.runtime.getDeviceCount()
        if (device or 0) >= n_devices:
            raise _unavailable(f"there is no GPU number {device or 0} among {n_devices}", "choose a lower device")
        backend = CudaBackend(cupy, cupy.cuda.runtime.getDevice() if device is None else device)
        seed, path = 0x0123456789ABCDEF, (1 << 32) - 1
        with backend.active():
            answer = backend.download(backend.philox_only(seed, path, 3, 2))
    except Exception as error:  # and so do drivers, NVRTC and the loader
        raise _diagnosis(cupy, error) from None
    if not np.array_equal(answer, np.bitwise_xor.reduce(words(seed, JUMP_STREAM, path, 3, 0, 8))):
        raise _unavailable("a test kernel gave a wrong answer", "report this, with the output of 'wismc doctor'")
    return backend


def _has_driver() -> bool:
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


def _diagnosis(cupy: Any, error: Exception) -> BackendError:
    cause = error.__context__ or error
    status, text = getattr(cause, "status", None), brief(cause)
    if status == INSUFFICIENT_DRIVER:
        try:
            driver = cupy.cuda.runtime.driverGetVersion()
        except RuntimeError:
            driver = 0
        if not driver:
            return _unavailable(*NO_DRIVER)
        swap = f"update the driver, or run: pip uninstall cupy-cuda13x && {CUDA12}"
        return _unavailable(
            f"the driver supports CUDA {driver // 1000}.{driver % 1000 // 10}, too old for this CuPy", swap
        )
    if status == NO_DEVICE:
        return _unavailable("the driver sees no GPU", "check nvidia-smi and CUDA_VISIBLE_DEVICES, or use backend numba")
    if isinstance(cause, MemoryError) or "out of memory" in text:
        return _unavailable(
            "the GPU has no free memory", "stop what is using it (see nvidia-smi), or choose another device"
        )
    if any(sign in str(cause) for sign in ("gpu-architecture", "no kernel image")):
        return _unavailable(
            f"NVRTC refuses this GPU: {text}", f"for GPUs before sm_75 run: pip uninstall cupy-cuda13x && {CUDA12}"
        )
    return _unavailable(f"a test kernel failed: {text}", INSTALL)


def _unavailable(cause: str, cure: str) -> BackendError:
    return BackendError(f"The cuda back end cannot run: {cause}; {cure}.")

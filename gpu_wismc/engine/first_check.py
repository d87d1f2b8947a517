"""No GPU is used until it has given the CPU's bits, with this driver, CuPy and release. A pass is kept on disk."""

from __future__ import annotations

import contextlib
import hashlib
import threading
import weakref
from pathlib import Path

from ..backends.base import Backend
from ..backends.reference import NumpyBackend
from ..errors import BackendError, InputError, brief
from ..support.files import atomic_file, cache_folder, to_json
from ..support.release import fingerprint
from .progress import progress_bar

VERSION = 1


_checking = threading.Lock()
_faults: weakref.WeakKeyDictionary[Backend, str] = weakref.WeakKeyDictionary()
"""Of each GPU that this process has checked; empty after a pass."""


class Mismatch(BackendError):
    """A GPU ran, and gave other results than the CPU."""


def require_trust(gpu: Backend) -> None:
    """Check the GPU, unless it has passed before. A check that could not finish is tried again next time."""
    with _checking:
        if gpu not in _faults:
            if _has_passed(gpu):
                _faults[gpu] = ""
            else:
                record(gpu, _first_fault(gpu))
    if _faults[gpu]:
        raise Mismatch(
            f"The GPU does not give the CPU's results ({_faults[gpu]}), so it is not used; use backend numba, and "
            "report this with the output of 'wismc doctor --full'."
        )


def record(gpu: Backend, fault: str) -> None:
    """Remember a pass, or forget one. Where nothing can be written, each process checks for itself."""
    _faults[gpu] = fault
    path, text = _certificate(gpu)
    with contextlib.suppress(InputError, OSError):
        if fault:
            path.unlink(missing_ok=True)
        else:
            with atomic_file(path) as file:
                file.write(text)


def _has_passed(gpu: Backend) -> bool:
    path, text = _certificate(gpu)
    try:
        return path.read_bytes() == text
    except OSError:
        return False


def _certificate(gpu: Backend) -> tuple[Path, bytes]:
    with gpu.active():
        facts = {"format": "gpu-wismc check", "version": VERSION, "release": fingerprint(), "device": gpu.identity()}
    text = to_json(facts, indent=2).encode()
    return cache_folder() / f"passed-{hashlib.sha256(text).hexdigest()[:16]}.json", text


def _first_fault(gpu: Backend) -> str:
    from . import selftest

    cases = selftest.every_variant()
    with progress_bar(len(cases), "checking the GPU against the CPU (once)", None, "cases") as advance:
        for case in cases:
            try:
                wrong = selftest.differences(gpu, NumpyBackend(), case)
            except BackendError:
                raise
            except MemoryError:
                raise BackendError("The GPU has no free memory; stop what is using it (see nvidia-smi).") from None
            except Exception as error:  # wrong codes can break what reads them
                wrong = [f"{type(error).__name__}: {brief(error)}"]
            if wrong:
                return f"{', '.join(wrong)}, on {case}"
            advance(1)
    return ""

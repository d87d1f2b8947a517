"""No GPU kernel is used until it has given the CPU's bits, with this driver, CuPy and release."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import threading
import weakref
from pathlib import Path

from ...backends.base import Backend
from ...backends.check import Check
from ...errors import BackendError, InputError, brief
from ...support.files import atomic_file, cache_folder, to_json
from ...support.progress import progress_bar
from ...support.release import fingerprint
from ..workload import Workload
from . import cases, suite

VERSION = 2


class Mismatch(BackendError):
    """A GPU ran, and gave other results than the CPU."""


@dataclasses.dataclass
class _Record:
    """What this process knows of one GPU."""

    facts: dict[str, object]
    passed: set[str] = dataclasses.field(default_factory=set)
    fault: str = ""


_checking = threading.RLock()
_records: weakref.WeakKeyDictionary[Backend, _Record] = weakref.WeakKeyDictionary()


def owed_checks(gpu: Backend, workload: Workload) -> list[Check]:
    return [check for check in dict.fromkeys(suite.needed_checks(workload, gpu)) if not _has_passed(gpu, check)]


def require_trust(gpu: Backend, workload: Workload | None) -> None:
    """Run the checks that this job still owes. One that could not finish is tried again next time."""
    with _checking:
        record = _record(gpu)
        if workload and not record.fault and (owed := owed_checks(gpu, workload)):
            with progress_bar(len(owed), "checking the GPU against the CPU (once)", None, "checks") as advance:
                for check in owed:
                    if not run_check(gpu, check):
                        break
                    advance(1)
    if record.fault:
        raise Mismatch(
            f"The GPU does not give the CPU's results ({record.fault}), so it is not used; use backend numba, and "
            "report this with the output of 'wismc doctor --full'."
        )


def run_check(gpu: Backend, check: Check) -> bool:
    """A pass is remembered. Where nothing can be written, each process checks for itself."""
    try:
        fault = "" if check.passes(gpu) else str(check)
    except BackendError:
        raise
    except MemoryError:
        raise BackendError(
            "The GPU has too little free memory for its first check, which needs about 100 MB; stop whatever else is "
            "using it (see nvidia-smi), or use backend numba."
        ) from None
    except Exception as error:  # wrong codes can break what reads them
        fault = f"{check}: {type(error).__name__}: {brief(error)}"
    finally:
        cases.job_of.cache_clear()  # a model's tables stay on the GPU for as long as it lives
    if fault:
        withdraw(gpu, fault)
    elif not _record(gpu).fault:
        _record(gpu).passed.add(str(check))
        path, text = _certificate(gpu, check)
        with contextlib.suppress(InputError, OSError), atomic_file(path) as file:
            file.write(text)
    return not fault


def withdraw(gpu: Backend, fault: str) -> None:
    """After one wrong result, none of this GPU's passes holds."""
    record = _record(gpu)
    record.fault, record.passed = record.fault or fault, set()
    for check in suite.every_check():
        with contextlib.suppress(OSError):
            _certificate(gpu, check)[0].unlink()


def _record(gpu: Backend) -> _Record:
    if gpu not in _records:
        with gpu.active():
            device = gpu.identity()
        _records[gpu] = _Record(
            {"format": "gpu-wismc check", "version": VERSION, "release": fingerprint(), "device": device}
        )
    return _records[gpu]


def _has_passed(gpu: Backend, check: Check) -> bool:
    passed = _record(gpu).passed
    if str(check) not in passed:
        path, text = _certificate(gpu, check)
        with contextlib.suppress(OSError):
            if path.read_bytes() == text:
                passed.add(str(check))
    return str(check) in passed


def _certificate(gpu: Backend, check: Check) -> tuple[Path, bytes]:
    text = to_json(_record(gpu).facts | {"check": str(check)}, indent=2).encode()
    return cache_folder() / f"passed-{hashlib.sha256(text).hexdigest()[:16]}.json", text

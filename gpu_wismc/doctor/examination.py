"""The report, line by line."""

from __future__ import annotations

import contextlib
import platform
from collections.abc import Generator, Iterator
from typing import NamedTuple

from .. import backends
from ..backends.base import Backend
from ..backends.cuda import install, sources
from ..backends.cuda.backend import CudaBackend
from ..engine import Executor
from ..engine.checks import first_check, suite
from ..errors import BackendError, WismcError, brief
from ..report.provenance import versions
from ..support.release import fingerprint
from . import speed

STANDARDS = {
    "numpy": "known answers and direct computation",
    "numba": "NumPy, bit for bit",
    "cuda": "the CPU, bit for bit",
}


class Line(NamedTuple):
    text: str
    is_failure: bool = False


def examine(device: int | None, full: bool = False) -> Iterator[Line]:
    """A missing back end is not a failure. An error in one part is a line of the report, which then goes on."""
    working: dict[str, Backend] = {}
    yield from _reported("Listing the installed versions", _installation())
    for name in reversed(backends.NAMES):
        yield from _reported(f"  Testing {name}", _backend_report(name, device, working, full))
    if full:
        gpu, cpu = working.get("cuda"), working.get("numba")
        yield from map(Line, speed.HEADING)
        if gpu:
            yield from _reported(f"Timing {speed.PHILOX.kind}", map(Line, speed.generator_row(gpu)))
        for shape in speed.HEADLINES:
            yield from _reported(f"Timing {shape}", map(Line, speed.rows(shape, gpu, cpu)))
    if "cuda" in working or not (backends.is_open("cuda") or device is not None):  # or it would speak of another GPU
        yield from _reported("Choosing a back end", _choice(working.get("cuda")))


def _reported(what: str, lines: Iterator[Line]) -> Iterator[Line]:
    try:
        yield from lines
    except Exception as error:  # drivers and compilers fail in ways of their own
        cause = str(error) if isinstance(error, WismcError) else f"{type(error).__name__}: {brief(error)}"
        yield Line(f"{what} FAILED: {cause}", is_failure=True)


def _installation() -> Iterator[Line]:
    yield Line(f"{platform.platform()}, {platform.machine()}")
    found = versions() | {"gpu-wismc": fingerprint()}
    yield Line(", ".join(f"{name} {version}" for name, version in found.items()))
    if len(wheels := install.installed(install.WHEELS)) > 1:
        yield Line(f"{' and '.join(wheels)} overwrite each other's files; {install.cure(is_damaged=True)}.")


def _backend_report(name: str, device: int | None, working: dict[str, Backend], full: bool) -> Iterator[Line]:
    """Adds the back end to `working` if it passes."""
    try:
        backend = backends.open_backend(name, device if name == "cuda" else None)
    except BackendError as error:
        yield Line(f"\n{name}: unavailable\n  {error}")
        return
    with backend.active():
        description = backend.describe()
    yield Line(f"\n{name}: {description}")
    if isinstance(backend, CudaBackend) and not backend.sorts_safely:
        yield Line(f"  This CuPy cannot sort safely, so forecasts and backtests sort on the CPU; {install.upgrade()}.")
    if (yield from _self_test(backend, full)):
        working[name] = backend
        yield Line(f"  {speed.one_line(backend)}")


def _choice(gpu: Backend | None) -> Iterator[Line]:
    with gpu.active() if gpu else contextlib.nullcontext():
        backend = Executor().open_backend(suite.large_workload())
    yield Line(f"\nFor a large job, auto chooses {backend.name}")


def _self_test(backend: Backend, full: bool) -> Generator[Line, None, bool]:
    """Gives a line for each check, and returns whether all passed."""
    has_passed, standard = True, STANDARDS[backend.name]
    for check in suite.checks_for_doctor(backend.name, full):
        passes = first_check.run_check(backend, check) if backend.name == "cuda" else check.passes(backend)
        has_passed &= passes
        yield Line(f"  check, {check}: {f'passed ({standard})' if passes else 'FAILED'}", not passes)
    if isinstance(backend, CudaBackend) and has_passed:
        wanted = {(kernel, sources.options(flags)) for kernel, flags in sources.variants()}
        yield Line(f"  {len(wanted & set(backend.launch.kernels))} of {len(wanted)} kernel variants ran")
    return has_passed

"""The report, line by line."""

from __future__ import annotations

import contextlib
import platform
from collections.abc import Generator, Iterator
from typing import Any, NamedTuple

import numpy as np

from .. import backends
from ..backends import philox
from ..backends.base import Backend
from ..backends.cuda import install, sources
from ..backends.cuda.backend import CudaBackend
from ..backends.reference import NumpyBackend
from ..engine.checks import cases, first_check, suite
from ..engine.checks.cases import Case
from ..engine.choice import EngineOptions, choose
from ..engine.sinks import CurveSink
from ..engine.workload import Workload
from ..errors import BackendError, WismcError, brief
from ..report.provenance import versions
from ..stats.acf import ACF
from ..stats.fpt import FPT
from ..support.release import fingerprint
from . import speed

KNOWN_WORDS = [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1]
CPU_CASES = [Case(5, 5, None, False, False, n_steps=1201), Case(9, 16, 10, True, False, n_steps=1201)]
BUSY_CASES = [
    Case(5, 5, None, False, False, 150_001, 390, None),
    Case(5, 5, None, False, False, 600, 70_001, None),
    Case(9, 16, 10, True, True, 3001, 9001, None),
]
"""These keep many blocks on every multiprocessor, where a race between them would show."""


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
    if (yield from _self_test(backend, working, full)):
        working[name] = backend
        yield Line(f"  {speed.one_line(backend)}")


def _choice(gpu: Backend | None) -> Iterator[Line]:
    job = cases.job_of(CPU_CASES[0]._replace(n_steps=500_000)).measuring({"acf": ACF(), "fpt": FPT()})
    with gpu.active() if gpu else contextlib.nullcontext():
        choice = choose(EngineOptions(), Workload(job, 100_000, CurveSink))
    yield Line(f"\nFor a large job, auto chooses {choice.backend.name}")


def _self_test(backend: Any, working: dict[str, Backend], full: bool) -> Generator[Line, None, bool]:
    """Gives a line for each case, and returns whether all passed."""
    is_gpu = backend.name == "cuda"
    trials: list[tuple[Case, Backend]] = [(case, NumpyBackend()) for case in CPU_CASES]
    has_passed = True
    if is_gpu:
        for check in suite.every_check():
            passes = first_check.run_check(backend, check)
            has_passed &= passes
            yield Line(f"  check, {check}: {'passed (the CPU, bit for bit)' if passes else 'FAILED'}", not passes)
        trials = [(case, NumpyBackend()) for case in cases.every_variant() if full]
        trials += [(case, working["numba"]) for case in BUSY_CASES if full and "numba" in working]
    for case, standard in trials:
        if backend.name == "numpy":
            wrong, against = _check_reference(case), "known answers and direct computation"
        else:
            wrong, against = cases.differences(backend, standard, case), f"{standard.name}, bit for bit"
        verdict = f"FAILED on {', '.join(wrong)}" if wrong else f"passed ({against})"
        has_passed &= not wrong
        if wrong and is_gpu:
            first_check.withdraw(backend, f"{', '.join(wrong)}, on {case}")  # at once: a later case may end in an error
        yield Line(f"  self-test, {case}: {verdict}", bool(wrong))
    if is_gpu and has_passed:
        wanted = {(kernel, sources.options(flags)) for kernel, flags in sources.variants()}
        yield Line(f"  {len(wanted & set(backend.launch.kernels))} of {len(wanted)} kernel variants ran")
    return has_passed


def _check_reference(case: Case) -> list[str]:
    found = cases.outcome(NumpyBackend(), case)
    words = philox.philox((0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344), (0xA4093822, 0x299F31D0))
    wrong = [] if words.tolist() == KNOWN_WORDS else ["Philox"]
    for name, statistic in cases.statistics(case).items():
        direct = [statistic(path) for path in found["returns"]]
        if not np.allclose(found[name], direct, rtol=0, atol=1e-9, equal_nan=True):
            wrong.append(name)
    return wrong

"""What is installed for CUDA, and the commands that would put it right.

CuPy's wheels overwrite each other's files, so a cure never adds a second one, and removes all or none.
Commands use double quotes and no &&, which is what bash, cmd.exe and PowerShell all take.
"""

from __future__ import annotations

import ctypes
import functools
import importlib.metadata
import re
import subprocess
import sys
from typing import NamedTuple

WHEELS = ("cupy", "cupy-cuda11x", "cupy-cuda12x", "cupy-cuda13x")
OLDEST_FOR_CUDA13 = 7.5
OLDEST_CUPY = (13, 2)
"""The first that imports under NumPy 2."""
ADVISED_CUPY = (14, 1)
"""Before this one, a sort that runs out of memory corrupts its data and raises nothing."""


class Compiler(NamedTuple):
    """NVRTC and the headers that CuPy compiles with."""

    requirements: str
    distributions: tuple[str, ...]


COMPILERS = {
    12: Compiler(
        "nvidia-cuda-nvrtc-cu12 nvidia-cuda-runtime-cu12", ("nvidia-cuda-nvrtc-cu12", "nvidia-cuda-runtime-cu12")
    ),
    13: Compiler('"cuda-toolkit[nvrtc,cudart]==13.*"', ("nvidia-cuda-nvrtc", "nvidia-cuda-runtime")),
}


class Card(NamedTuple):
    driver: str
    capability: float


def driver_api() -> int:
    """The newest CUDA that the driver supports, as 12040 for 12.4; or 0 without a driver."""
    try:
        library = ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return 0
    version = ctypes.c_int(0)
    library.cuDriverGetVersion(ctypes.byref(version))
    return version.value


@functools.cache
def cards() -> tuple[Card, ...]:
    """From nvidia-smi, which does not start CUDA in this process. Empty if it cannot say."""
    command = ["nvidia-smi", "--query-gpu=driver_version,compute_cap", "--format=csv,noheader"]
    try:
        lines = subprocess.run(command, capture_output=True, text=True, timeout=20, check=True).stdout.splitlines()
        return tuple(Card(driver, float(capability)) for driver, capability in (line.split(",") for line in lines))
    except (OSError, ValueError, subprocess.SubprocessError):
        return ()


def newest_major() -> int:
    """The newest CUDA, 12 or 13, that this machine's driver and GPUs can run."""
    is_old = 0 < driver_api() < 13000 or any(card.capability < OLDEST_FOR_CUDA13 for card in cards())
    return 12 if is_old else 13


def installed(names: tuple[str, ...]) -> list[str]:
    found = []
    for name in names:
        try:
            importlib.metadata.distribution(name)
        except importlib.metadata.PackageNotFoundError:
            continue
        found.append(name)
    return found


def release_of(version: str) -> tuple[int, ...]:
    """(14, 1) for '14.1.0rc1'."""
    return tuple(int(number) for number in re.findall(r"\d+", version)[:2])


def dotted(release: tuple[int, ...]) -> str:
    return ".".join(map(str, release))


def upgrade() -> str:
    """How to replace a CuPy that is too old."""
    wheels = installed(WHEELS)
    if wheels == ["cupy"]:
        return f"upgrade CuPy to {dotted(ADVISED_CUPY)} or later with the tool that installed it, such as conda"
    if any(wheels == [f"cupy-cuda{major}x"] for major in COMPILERS):
        return f"run `pip install --upgrade {_requirement(wheels[0])}`"
    return cure(is_damaged=True)


def _requirement(wheel: str) -> str:
    return f'"{wheel}>={dotted(ADVISED_CUPY)}"'


def cure(is_damaged: bool, needs_cuda12: bool = False) -> str:
    """How to get one working CuPy. `is_damaged` says that what is there does not even import."""
    wheels, newest = installed(WHEELS), 12 if needs_cuda12 else newest_major()
    if 0 < driver_api() < 12000:
        return "update the NVIDIA driver to 525 or later"
    if wheels == ["cupy"]:
        return "reinstall CuPy with the tool that installed it, such as conda"
    kept = next((major for major in COMPILERS if major <= newest and wheels == [f"cupy-cuda{major}x"]), None)
    if kept is None or is_damaged:
        major = kept or newest
        wheel = _requirement(f"cupy-cuda{major}x")
        install = f"`pip install {wheel} {COMPILERS[major].requirements}`"
        return f"run `pip uninstall -y {' '.join(wheels)}` and then {install}" if wheels else f"run {install}"
    requirements, distributions = COMPILERS[kept]
    if len(installed(distributions)) < len(distributions):
        return f"give CuPy its compiler with `pip install {requirements}`"
    return "report this, with the output of 'wismc doctor'"

"""Compile the kernels as CuPy would, with no GPU. bench/cuda_static.py uses this too."""

import functools
import re
from typing import NamedTuple

from gpu_wismc.backends.cuda import sources

ARCHITECTURES = (75, 80, 89, 90, 120)
CUPY_OPTIONS = ("--device-as-default-execution-space", "-ftz=true")
OLDEST_STANDARD = "--std=c++11"
"""CuPy 13 adds this, unless the options name a standard."""


class Compiled(NamedTuple):
    cubin: bytes
    ptx: str
    log: str

    def usage(self, kernel):
        """Registers, and bytes of stack and of spills."""
        report = self.log.split(f"Function properties for {kernel}\n")[1]
        figures = r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill loads.*?Used (\d+) registers"
        *local, registers = map(int, re.search(figures, report, re.DOTALL).groups())
        return registers, sum(local)

    def entry(self, kernel):
        """The kernel's PTX."""
        return self.ptx.split(f".entry {kernel}(")[1].split(".entry ")[0]


def compile_kernel(kernel, flags, architecture):
    return compile_source(sources.source(kernel), sources.options(flags), architecture)


@functools.cache
def compile_source(code, options, architecture):
    from cuda.bindings import nvrtc

    def fetch(size_of, read):
        buffer = b" " * size_of(program)[1]
        read(program, buffer)
        return buffer

    _, program = nvrtc.nvrtcCreateProgram(code.encode(), b"kernels.cu", 0, [], [])
    flags = [*options, *CUPY_OPTIONS, f"-arch=sm_{architecture}", "--ptxas-options=-v"]
    if not any("-std=c++" in option for option in options):
        flags.append(OLDEST_STANDARD)
    (status,) = nvrtc.nvrtcCompileProgram(program, len(flags), [flag.encode() for flag in flags])
    log = fetch(nvrtc.nvrtcGetProgramLogSize, nvrtc.nvrtcGetProgramLog).decode()
    if status != nvrtc.nvrtcResult.NVRTC_SUCCESS:
        raise RuntimeError(log)
    cubin, ptx = (fetch(nvrtc.nvrtcGetCUBINSize, nvrtc.nvrtcGetCUBIN), fetch(nvrtc.nvrtcGetPTXSize, nvrtc.nvrtcGetPTX))
    nvrtc.nvrtcDestroyProgram(program)
    return Compiled(cubin, ptx.decode(), log)

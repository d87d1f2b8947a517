"""NVRTC compiles every variant for every target, as CuPy would."""

import ast
import importlib
import re

import numpy as np
import pytest

from gpu_wismc.backends import base
from gpu_wismc.backends.cuda import lags, passages, sources, tables
from gpu_wismc.backends.cuda.launcher import BLOCK_THREADS
from gpu_wismc.support import limits
from tests.conftest import ROOT
from tests.cuda import nvrtc

pytest.importorskip("cuda.bindings", reason="NVRTC is not installed")


OLDEST, *NEWER = nvrtc.ARCHITECTURES


@pytest.mark.parametrize("architecture", [OLDEST, *(pytest.param(n, marks=pytest.mark.thorough) for n in NEWER)])
def test_every_variant_compiles_without_spills_or_fused_arithmetic(architecture):
    for kernel, flags in sources.variants():
        compiled = nvrtc.compile_kernel(kernel, flags, architecture)
        registers, local_bytes = compiled.usage(kernel)
        ptx = compiled.entry(kernel)
        assert local_bytes == 0 and registers * BLOCK_THREADS <= 65536, (kernel, flags)
        assert not re.search(r"fma\.|mad\.\S*f(32|64)|(div|rcp)\.(approx|full)", ptx), (kernel, flags)
        assert not re.search(r"(add|sub|mul)\.f64", ptx), "without .rn, the assembler may fuse these"
        assert kernel.startswith("finish_") or ".f64" not in ptx, kernel  # most GPUs are slow at it
        widths = [int(bits) // 8 for bits in re.findall(r"\.param \.[usfb](\d+)", ptx.split(")")[0])]
        declared = sources.parameters(kernel, flags.get("DRAWN", False))
        assert widths == [8 if parameter.is_array else parameter.dtype.itemsize for parameter in declared]


def test_the_checks_can_fail():
    code = sources.source("advance_paths")
    fused = nvrtc.compile_source(code, sources.options({})[1:], 80)
    assert "fma." in fused.entry("advance_paths")
    starved = nvrtc.compile_source(
        sources.source("sum_products").replace("(256, 2)", "(1024, 2)"), sources.options({}), 80
    )
    assert starved.usage("sum_products")[1] > 0
    without_standard = tuple(option for option in sources.options({}) if "-std=" not in option)
    with pytest.raises(RuntimeError, match="error"):
        nvrtc.compile_source(sources.source("apply_factor"), without_standard, 80)


def test_every_kernel_is_listed_and_the_constants_agree():
    code = "\n".join(sources.source(kernel) for kernel in sources.KERNELS)
    files = "\n".join(path.read_text() for path in (ROOT / "kernels").iterdir())
    assert set(re.findall(r"^KERNEL (\w+)", files, re.MULTILINE)) == set(sources.KERNELS)
    constants = {name: int(value) for name, value in re.findall(r"\b([A-Z_]+) = (\d+)", code)}
    assert constants["MAX_STATES"] == constants["MAX_EDGES"] == tables.TABLE_HEAD
    assert (constants["PRODUCT_LAGS"], constants["SEGMENT_STEPS"]) == (lags.PRODUCT_LAGS, lags.SEGMENT_STEPS)
    assert (constants["CHUNK"], constants["MAX_DEPTH"]) == (passages.CHUNK, passages.MAX_DEPTH)
    assert BLOCK_THREADS <= 1 << passages.MAX_DEPTH
    for name in ("N_BINS", "SUM_LIMBS", "UNIT_BITS", "LIMB_BITS"):
        assert constants[name] == getattr(base, name)
    assert constants["NO_STATE"] >= limits.MAX_STATES


@pytest.mark.parametrize("clocked", [0, 1])
def test_four_steps_of_drawn_returns_are_loaded_before_one_is_stored(clocked):
    flags = {"DRAWN": 1, "CLOCKED": clocked, "SHARED_TABLES": 1}
    ptx = nvrtc.compile_kernel("advance_paths", flags, OLDEST).entry("advance_paths")
    assert re.findall(r"(ld|st)\.global\S*\.[usb]16", ptx)[:5] == ["ld"] * 4 + ["st"]


@pytest.mark.parametrize(("kernel", "flags"), [("advance_paths", {"DRAWN": 1, "CLOCKED": 1}), ("apply_factor", {})])
def test_a_steps_row_is_loaded_sixteen_bytes_at_a_time(kernel, flags):
    def n_wide_loads(code):
        ptx = nvrtc.compile_source(code, sources.options(flags), OLDEST).entry(kernel)
        return len(re.findall(r"ld\.global\S*\.v4\.", ptx))

    code = sources.source(kernel)
    assert n_wide_loads(code) >= 4 and not n_wide_loads(code.replace("alignas(16) ", ""))


def kernel_constants():
    """The named numbers of the CUDA sources, without those that are computed from others."""
    for file in sorted((ROOT / "kernels").glob("*.cu")):
        for line in re.findall(r"^constexpr \w+ (.*?);", file.read_text(), re.MULTILINE):
            for name, number in re.findall(r"(\w+) = (0x[0-9A-F]+|0x1p\d+|[\d.]+(?:e-?\d+)?)f?(?=,|$)", line):
                yield name, float.fromhex(number) if "p" in number else ast.literal_eval(number)


def test_the_constants_that_the_kernels_copy_are_pythons():
    packages = ("backends", "backends/cpu", "backends/cuda", "model", "support")
    files = [file for name in packages for file in (ROOT / "gpu_wismc" / name).glob("[a-z]*.py")]
    modules = [importlib.import_module(".".join(file.relative_to(ROOT).with_suffix("").parts)) for file in files]
    unmatched = set()
    for name, value in kernel_constants():
        twins = [getattr(module, name) for module in modules if hasattr(module, name)]
        if not any(np.isscalar(twin) and twin == value for twin in twins):
            unmatched.add(name)
    assert unmatched == {"INFINITE", "LOADS", "HIGHEST_KEY", "MAX_STATES", "MAX_EDGES", "MAX_SIZE"}  # the kernels' own

"""The CUDA sources, their variants, and the parameters that each kernel declares."""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ...support import release

OPTIONS = ("--fmad=false", "--std=c++17")
"""Unless the standard is named, CuPy 13 compiles as C++11."""
SWITCH: tuple[int, ...] = (0, 1)
FLAGS = dict.fromkeys(("DRAWN", "CLOCKED", "WINDOWED", "SHARED_TABLES", "FEW_EDGES", "SIGNED"), SWITCH) | {
    "N_LEVELS": (1, 2, 3, 4)
}
"""The values of each flag, the default first. common.cu says what they mean."""
KERNELS = {
    "philox_only": ("philox.cu", ()),
    "begin_paths": ("advance.cu", ()),
    "advance_paths": ("advance.cu", ("DRAWN", "CLOCKED", "WINDOWED", "SHARED_TABLES", "FEW_EDGES")),
    "apply_factor": ("factor.cu", ()),
    "flip_signs": ("mixing.cu", ()),
    "mix_parts": ("mixing.cu", ()),
    "pack_levels": ("lags.cu", ("N_LEVELS",)),
    "count_pairs": ("lags.cu", ("N_LEVELS", "SIGNED")),
    "look_up_values": ("lags.cu", ("DRAWN",)),
    "sum_products": ("lags.cu", ()),
    "turn_tile": ("passages.cu", ("DRAWN",)),
    "count_passages": ("passages.cu", ("DRAWN",)),
    "count_far_passages": ("passages.cu", ("DRAWN",)),
    "track_extremes": ("extremes.cu", ("DRAWN",)),
    "finish_acf": ("finish.cu", ("DRAWN",)),
    "finish_ratios": ("finish.cu", ()),
    "finish_prices": ("finish.cu", ()),
    "finish_returns": ("risk.cu", ()),
    "finish_tails": ("risk.cu", ()),
    "mark_finite": ("summary.cu", ()),
    "bound_curves": ("summary.cu", ()),
    "bin_curves": ("summary.cu", ()),
}
"""Each kernel's file, and the flags that change it."""
TYPES = {"i8": "i1", "i16": "i2", "i32": "i4", "u32": "u4", "i64": "i8", "u64": "u8", "float": "f4", "double": "f8"}


class Parameter(NamedTuple):
    name: str
    dtype: np.dtype
    is_array: bool


@functools.cache
def source(kernel: str) -> str:
    names = dict.fromkeys(("common.cu", "philox.cu", KERNELS[kernel][0]))
    text = "\n".join((release.KERNELS / name).read_text(encoding="utf-8") for name in names)
    # The files' other kernels become unused functions, which cost no time to compile.
    return re.sub(rf"^KERNEL (?!{kernel}\()", "INLINE void ", text, flags=re.MULTILINE)


def options(flags: Mapping[str, int]) -> tuple[str, ...]:
    return (*OPTIONS, *(f"-D{flag}={int(flags.get(flag, values[0]))}" for flag, values in FLAGS.items()))


def variants() -> Iterator[tuple[str, dict[str, int]]]:
    for kernel, (_, flags) in KERNELS.items():
        for values in itertools.product(*(FLAGS[flag] for flag in flags)):
            chosen = dict(zip(flags, values, strict=True))
            if chosen.get("SIGNED") and chosen["N_LEVELS"] == 4:
                continue
            if not chosen.get("CLOCKED") or (chosen["DRAWN"] and not chosen["FEW_EDGES"]):
                yield kernel, chosen


@functools.cache
def parameters(kernel: str, drawn: bool) -> tuple[Parameter, ...]:
    """Read from the kernel's own declaration, so that the launcher cannot disagree with it."""
    types = TYPES | {"code_t": "i2" if drawn else "i1"}
    found = []
    for declaration in re.findall(rf"KERNEL {kernel}\(([^)]*)\)", source(kernel))[0].split(","):
        kind, name = (word for word in re.findall(r"\w+", declaration) if word not in ("const", "__restrict__"))
        found.append(Parameter(name, np.dtype(types[kind]), "*" in declaration))
    return tuple(found)

"""The CUDA sources, their variants, and the parameters that each kernel declares."""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

OPTIONS = ("--fmad=false",)
FLAGS = ("DRAWN", "WINDOWED", "SHARED_TABLES", "FEW_EDGES")
KERNELS = {
    "philox_only": ("philox.cu", ()),
    "begin_paths": ("advance.cu", ()),
    "advance_paths": ("advance.cu", FLAGS),
    "pack_levels": ("lags.cu", ()),
    "count_pairs": ("lags.cu", ()),
    "sum_products": ("lags.cu", ("DRAWN",)),
    "count_passages": ("passages.cu", ("DRAWN", "SHARED_TABLES")),
    "track_extremes": ("extremes.cu", ("DRAWN",)),
}
"""Each kernel's file, and the flags that change it."""
TYPES = {"i8": "i1", "i16": "i2", "i32": "i4", "u32": "u4", "i64": "i8", "u64": "u8", "float": "f4"}


class Parameter(NamedTuple):
    name: str
    dtype: np.dtype
    is_array: bool


@functools.cache
def source(kernel: str) -> str:
    package = Path(__file__).parents[2]
    folder = package / "kernels" if (package / "kernels").is_dir() else package.parent / "kernels"  # a checkout
    names = dict.fromkeys(("common.cu", "philox.cu", KERNELS[kernel][0]))
    return "\n".join((folder / name).read_text(encoding="utf-8") for name in names)


def options(flags: Mapping[str, bool]) -> tuple[str, ...]:
    return (*OPTIONS, *(f"-D{flag}={int(flags.get(flag, False))}" for flag in FLAGS))


def variants() -> Iterator[tuple[str, dict[str, bool]]]:
    for kernel, (_, flags) in KERNELS.items():
        for values in itertools.product((False, True), repeat=len(flags)):
            yield kernel, dict(zip(flags, values, strict=True))


@functools.cache
def parameters(kernel: str, drawn: bool) -> tuple[Parameter, ...]:
    """Read from the kernel's own declaration, so that the launcher cannot disagree with it."""
    types = TYPES | {"code_t": "i2" if drawn else "i1"}
    found = []
    for declaration in re.findall(rf"KERNEL {kernel}\(([^)]*)\)", source(kernel))[0].split(","):
        kind, name = (word for word in re.findall(r"\w+", declaration) if word not in ("const", "__restrict__"))
        found.append(Parameter(name, np.dtype(types[kind]), "*" in declaration))
    return tuple(found)

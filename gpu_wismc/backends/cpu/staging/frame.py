"""The function that is being emitted, and the processor that it is for."""

from __future__ import annotations

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numpy.typing import DTypeLike


class Target(NamedTuple):
    vector_bytes: int
    features: frozenset[str]
    """LLVM's names, such as 'avx2'."""

    @classmethod
    def of(cls, features: str) -> Target:
        """With the widest vectors that LLVM's list of features, such as '+avx2,-avx512f', allows."""
        present = frozenset(name[1:] for name in features.split(",") if name.startswith("+"))
        return cls(64 if "avx512bw" in present else 32 if "avx2" in present else 16, present)


class Frame(NamedTuple):
    builder: Any
    target: Target


_frame: contextvars.ContextVar[Frame] = contextvars.ContextVar("frame")


@contextlib.contextmanager
def emitting(into: Any, target: Target) -> Iterator[None]:
    token = _frame.set(Frame(into, target))
    try:
        yield
    finally:
        _frame.reset(token)


def builder() -> Any:
    return _frame.get().builder


def has_feature(name: str) -> bool:
    return name in _frame.get().target.features


def lanes_of(dtype: DTypeLike) -> int:
    """How many of these fill a vector."""
    return _frame.get().target.vector_bytes // np.dtype(dtype).itemsize


def call(name: str, result: Any, *arguments: Any) -> Any:
    """One of LLVM's intrinsics."""
    module = builder().module
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder().call(module.globals.get(name) or ir.Function(module, kind, name), arguments)


def on_stack(kind: Any, alignment: int | None = None) -> Any:
    """A slot that is made once, however often the code that asks for it runs."""
    into = builder()
    here = into.block
    into.position_at_start(into.function.entry_basic_block)
    slot = into.alloca(kind)
    slot.align = alignment
    into.position_at_end(here)
    return slot

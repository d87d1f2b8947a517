"""Variables and control flow. A loop's body runs once, to emit its code."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numpy.typing import DTypeLike

from .frame import builder, call, on_stack
from .values import Value, splat


class Variable:
    """What a loop or a branch changes. LLVM keeps it in a register."""

    def __init__(self, first: Any, dtype: DTypeLike | None = None, lanes: int | None = None) -> None:
        first = splat(first, lanes, dtype)
        self.dtype, self.lanes, self.slot = first.dtype, first.lanes, on_stack(first.raw.type)
        self.value = first

    @property
    def value(self) -> Value:
        return Value(builder().load(self.slot), self.dtype)

    @value.setter
    def value(self, value: Any) -> None:
        builder().store(splat(value, self.lanes, self.dtype).raw, self.slot)


@contextlib.contextmanager
def when(condition: Value, likely: bool | None = None) -> Iterator[None]:
    with builder().if_then(condition.raw, likely):
        yield


@contextlib.contextmanager
def repeat(condition: Callable[[], Value]) -> Iterator[None]:
    """A while loop."""
    into = builder()
    test, body, after = (into.append_basic_block(name) for name in ("test", "body", "after"))
    into.branch(test)
    into.position_at_end(test)
    into.cbranch(condition().raw, body, after)
    into.position_at_end(body)
    yield
    into.branch(test).set_metadata("llvm.loop", _as_written(into.module))
    into.position_at_end(after)


def _as_written(module: Any) -> Any:
    """Tell LLVM not to unroll or vectorise a loop: it only costs time to compile, and room in the caches."""
    names = ("llvm.loop.unroll.disable", "llvm.loop.disable_nonforced")
    node = ir.MDValue(module, [module.add_metadata([name]) for name in names], name=str(len(module.metadata)))
    node.operands = (node, *node.operands)  # a loop's node names itself
    return node


def loop(start: Any, stop: Any, step: Any = 1) -> Iterator[Value]:
    """As `range`, for a positive step."""
    counter = Variable(start, np.int64)
    with repeat(lambda: counter.value < stop):
        at = counter.value
        yield at
        counter.value = Value(builder().add(at.raw, splat(step, None, np.int64).raw, flags=["nsw"]), np.int64)


def strips(size: Value, lanes: int) -> Iterator[tuple[Value, int]]:
    """(offset, lanes) over whole vectors, and then over what is left, a lane at a time."""
    whole = size & -lanes
    for at in loop(0, whole, lanes):
        yield at, lanes
    for at in loop(whole, size):
        yield at, 1


def set_bits(number: Value) -> Iterator[Value]:
    """The place of each 1 in an int64, lowest first."""
    left = Variable(number)
    with repeat(lambda: left.value.differs(0)):
        yield lowest_bit(left.value)
        left.value &= left.value - 1


def lowest_bit(number: Value) -> Value:
    return Value(call("llvm.cttz.i64", number.raw.type, number.raw, ir.IntType(1)(0)), np.int64)

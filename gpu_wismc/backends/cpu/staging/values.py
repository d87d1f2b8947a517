"""Scalars and vectors, and their operators."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numpy.typing import DTypeLike

from .frame import builder

INT32 = ir.IntType(32)


def llvm_type(dtype: np.dtype, lanes: int | None = None) -> Any:
    if dtype.kind == "f":
        element = ir.FloatType() if dtype.itemsize == 4 else ir.DoubleType()
    else:
        element = ir.IntType(1 if dtype.kind == "b" else 8 * dtype.itemsize)
    return element if lanes is None else ir.VectorType(element, lanes)


def _arithmetic(signed: str, unsigned: str = "", real: str = "", reflected: bool = False) -> Callable[..., Value]:
    def apply(self: Value, other: Any) -> Value:
        a, b = alike(other, self) if reflected else alike(self, other)
        name = real if a.dtype.kind == "f" else unsigned if unsigned and a.dtype.kind == "u" else signed
        return Value(getattr(builder(), name)(a.raw, b.raw), a.dtype)

    return apply


def _comparison(symbol: str) -> Callable[..., Value]:
    def apply(self: Value, other: Any) -> Value:
        a, b = alike(self, other)
        name = {"f": "fcmp_ordered", "i": "icmp_signed"}.get(a.dtype.kind, "icmp_unsigned")
        return Value(getattr(builder(), name)(symbol, a.raw, b.raw), np.bool_)

    return apply


class Value:
    """A number or a vector that the kernel will compute. A comparison gives one of bools, a *mask*."""

    __array_ufunc__ = None  # so that a NumPy scalar on the left leaves the operation to us

    def __init__(self, raw: Any, dtype: DTypeLike) -> None:
        self.raw, self.dtype = raw, np.dtype(dtype)
        self.lanes: int | None = raw.type.count if isinstance(raw.type, ir.VectorType) else None

    __add__ = __radd__ = _arithmetic("add", real="fadd")
    __mul__ = __rmul__ = _arithmetic("mul", real="fmul")
    __sub__, __rsub__ = _arithmetic("sub", real="fsub"), _arithmetic("sub", real="fsub", reflected=True)
    __truediv__ = _arithmetic("", real="fdiv")
    __and__ = __rand__ = _arithmetic("and_")
    __or__ = __ror__ = _arithmetic("or_")
    __xor__ = __rxor__ = _arithmetic("xor")
    __lshift__, __rlshift__ = _arithmetic("shl"), _arithmetic("shl", reflected=True)
    __rshift__ = _arithmetic("ashr", "lshr")
    __lt__, __le__, __gt__, __ge__ = _comparison("<"), _comparison("<="), _comparison(">"), _comparison(">=")
    equals, differs = _comparison("=="), _comparison("!=")

    def __invert__(self) -> Value:
        return self ^ (1 if self.dtype.kind == "b" else -1)

    def __bool__(self) -> bool:
        raise TypeError("a value is not known until the kernel runs; use when() or where()")

    def to(self, dtype: DTypeLike) -> Value:
        """Convert from integers, as C does. A true mask lane becomes -1."""
        dtype = np.dtype(dtype)
        source, wanted = llvm_type(self.dtype), llvm_type(dtype)
        if source == wanted:
            return Value(self.raw, dtype)
        if dtype.kind == "f":
            name = "uitofp" if self.dtype.kind == "u" else "sitofp"
        else:
            name = "trunc" if wanted.width < source.width else "zext" if self.dtype.kind == "u" else "sext"
        return Value(getattr(builder(), name)(self.raw, llvm_type(dtype, self.lanes)), dtype)

    def view(self, dtype: DTypeLike) -> Value:
        """The same bits as lanes of another type."""
        dtype = np.dtype(dtype)
        lanes = self.lanes and self.lanes * self.dtype.itemsize // dtype.itemsize
        return Value(builder().bitcast(self.raw, llvm_type(dtype, lanes)), dtype)

    def lane(self, number: int) -> Value:
        return Value(builder().extract_element(self.raw, INT32(number)), self.dtype)


def constant(value: Any, dtype: DTypeLike = np.int64) -> Value:
    """A number, or a vector from a sequence of them."""
    dtype = np.dtype(dtype)
    number: Callable[[Any], Any] = float if dtype.kind == "f" else int
    if np.ndim(value):
        return Value(ir.Constant(llvm_type(dtype, len(value)), [number(item) for item in value]), dtype)
    return Value(ir.Constant(llvm_type(dtype), number(value)), dtype)


def splat(value: Any, lanes: int | None, dtype: DTypeLike | None = None) -> Value:
    """A scalar in every lane. A vector is given back as it is."""
    if not isinstance(value, Value):
        return constant(value if lanes is None else [value] * lanes, dtype or np.int64)
    if value.lanes is not None:
        return value
    value = value.to(dtype or value.dtype)
    if lanes is None:
        return value
    blank = ir.Constant(llvm_type(value.dtype, lanes), ir.Undefined)
    first = builder().insert_element(blank, value.raw, INT32(0))
    return Value(builder().shuffle_vector(first, blank, constant([0] * lanes, np.int32).raw), value.dtype)


def alike(a: Any, b: Any) -> tuple[Value, Value]:
    """Two operands in one type: a vector's, else the scalar's, or int64 for two kinds of integer."""
    given = [item for item in (a, b) if isinstance(item, Value)]
    leaders = [item for item in given if item.lanes] or given
    if len({(item.dtype, item.lanes) for item in leaders}) == 1:
        dtype = leaders[0].dtype
    elif not any(item.lanes or item.dtype.kind == "f" for item in leaders):
        dtype = np.dtype(np.int64)
    else:
        raise TypeError(f"convert one of {a.raw.type} ({a.dtype}) and {b.raw.type} ({b.dtype})")
    return splat(a, leaders[0].lanes, dtype), splat(b, leaders[0].lanes, dtype)

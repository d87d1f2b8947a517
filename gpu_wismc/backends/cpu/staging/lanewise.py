"""Operations that have no operator."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from llvmlite import ir

from .frame import builder, call, has_feature, lanes_of
from .memory import Array
from .values import INT32, Value, alike, constant, llvm_type


def where(mask: Value, if_true: Any, if_false: Any) -> Value:
    """Free of branches, for scalars too."""
    a, b = alike(if_true, if_false)
    chosen = builder().select(mask.raw, a.raw, b.raw)
    chosen.set_metadata("unpredictable", builder().module.add_metadata([]))
    return Value(chosen, a.dtype)


def minimum(a: Any, b: Any) -> Value:
    return where(a < b, a, b)


def maximum(a: Any, b: Any) -> Value:
    return where(a > b, a, b)


def suffix(value: Value) -> str:
    """How the names of intrinsics spell a type."""
    return (
        f"{f'v{value.lanes}' if value.lanes else ''}{'f' if value.dtype.kind == 'f' else 'i'}{8 * value.dtype.itemsize}"
    )


def sqrt(value: Value) -> Value:
    """Correctly rounded."""
    return Value(call(f"llvm.sqrt.{suffix(value)}", value.raw.type, value.raw), value.dtype)


def popcount(value: Value) -> Value:
    return Value(call(f"llvm.ctpop.{suffix(value)}", value.raw.type, value.raw), value.dtype)


def add_bits(a: Value, b: Value, c: Value) -> tuple[Value, Value]:
    """Bit by bit, the sum of three full vectors and its carry."""
    if has_feature("avx512f") and lanes_of(np.uint64) == 8:  # LLVM does not find that each is one instruction
        words = [vector.view(np.uint64).raw for vector in (a, b, c)]
        odd, most = (
            Value(call("llvm.x86.avx512.pternlog.q.512", words[0].type, *words, INT32(table)), np.uint64).view(a.dtype)
            for table in (0b10010110, 0b11101000)
        )
        return odd, most
    either = a ^ b
    return either ^ c, (a & b) | (either & c)


def pair_products(a: Value, b: Value) -> Value:
    """Each int32 lane holds two int16. The product of the lower ones, plus that of the upper."""
    instructions = {4: ("sse2", "sse2.pmadd.wd"), 8: ("avx2", "avx2.pmadd.wd"), 16: ("avx512bw", "avx512.pmaddw.d.512")}
    feature, name = instructions.get(a.lanes or 0, ("", ""))
    if has_feature(feature):
        return Value(call(f"llvm.x86.{name}", a.raw.type, a.view(np.int16).raw, b.view(np.int16).raw), np.int32)
    return ((a << 16) >> 16) * ((b << 16) >> 16) + (a >> 16) * (b >> 16)


def reduce(operation: str, vector: Value) -> Value:
    """Over the lanes of integers: 'add', 'smin' or 'smax'."""
    return Value(
        call(f"llvm.vector.reduce.{operation}.{suffix(vector)}", llvm_type(vector.dtype), vector.raw), vector.dtype
    )


def bits(mask: Value) -> Value:
    """A mask of up to 64 lanes as an int64, lane 0 lowest."""
    packed = builder().bitcast(mask.raw, ir.IntType(mask.lanes))
    return Value(builder().zext(packed, ir.IntType(64)), np.int64)


def shuffle(a: Value, b: Value, order: Iterable[int]) -> Value:
    """The chosen lanes of a and b, numbered on from one into the other."""
    return Value(builder().shuffle_vector(a.raw, b.raw, constant(list(order), np.int32).raw), a.dtype)


class RegisterTable:
    """Up to 64 float32, looked up by a vector of int32. On x86 they are permuted in registers."""

    def __init__(self, array: Array, size: int) -> None:
        """The array must be readable to a whole number of 16 elements."""
        lanes = lanes_of(np.float32)
        permutes = {8: ("avx2", "llvm.x86.avx2.permps"), 16: ("avx512f", "llvm.x86.avx512.permvar.sf.512")}
        feature, self.permute = permutes.get(lanes, ("", ""))
        self.array = array
        self.parts = [array.load(at) for at in range(0, size, lanes)] if has_feature(feature) else []

    def __getitem__(self, places: Value) -> Value:
        if not self.parts:
            return self.array[places]
        found = [Value(call(self.permute, part.raw.type, part.raw, places.raw), np.float32) for part in self.parts]
        bit = lanes_of(np.float32).bit_length() - 1
        while len(found) > 1:
            is_upper = places << (31 - bit) < 0
            found = [where(is_upper, *found[at : at + 2][::-1]) for at in range(0, len(found), 2)]
            bit += 1
        return found[0]

"""Narrowing, in the forms that LLVM makes one instruction of."""

from __future__ import annotations

import numpy as np

from .frame import call, has_feature
from .lanewise import maximum, minimum, shuffle, suffix
from .values import Value


def saturated_difference(a: Value, b: Value) -> Value:
    return Value(call(f"llvm.ssub.sat.{suffix(a)}", a.raw.type, a.raw, b.raw), a.dtype)


def saturated_sum(a: Value, b: Value) -> Value:
    return Value(call(f"llvm.sadd.sat.{suffix(a)}", a.raw.type, a.raw, b.raw), a.dtype)


def narrowed_from(vector: Value) -> Value:
    """Signed lanes of half the size, saturated."""
    limits = np.iinfo(f"i{vector.dtype.itemsize // 2}")
    return minimum(maximum(vector, limits.min), limits.max).to(limits.dtype)


def narrowed(a: Value, b: Value) -> Value:
    """Two vectors of int16 as one of int8: eight lanes from each in turn, which is x86's own order."""
    lanes = a.raw.type.count
    if lanes == 32 and has_feature("avx512bw"):  # at this width LLVM would take five instructions
        return Value(call("llvm.x86.avx512.packsswb.512", a.view(np.int8).raw.type, a.raw, b.raw), np.int8)
    return narrowed_from(shuffle(a, b, (n % 8 + n // 16 * 8 + n // 8 % 2 * lanes for n in range(2 * lanes))))

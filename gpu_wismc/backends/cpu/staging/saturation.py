"""Narrowing, in the forms that LLVM makes one instruction of."""

from __future__ import annotations

import numpy as np

from .frame import call
from .lanewise import maximum, minimum, reduce, shuffle, suffix
from .values import Value


def saturated_difference(a: Value, b: Value) -> Value:
    return Value(call(f"llvm.ssub.sat.{suffix(a)}", a.raw.type, a.raw, b.raw), a.dtype)


def narrowed_from(vector: Value) -> Value:
    """Signed lanes of half the size, saturated."""
    limits = np.iinfo(f"i{vector.dtype.itemsize // 2}")
    return minimum(maximum(vector, limits.min), limits.max).to(limits.dtype)


def narrowed(a: Value, b: Value) -> Value:
    """Two vectors of int16 as one of int8: eight lanes from each in turn, which is x86's own order."""
    lanes = a.raw.type.count
    return narrowed_from(shuffle(a, b, (n % 8 + n // 16 * 8 + n // 8 % 2 * lanes for n in range(2 * lanes))))


def byte_sum(vector: Value) -> Value:
    """Of unsigned bytes."""
    return reduce("add", vector.view(np.uint8).to(np.uint32))

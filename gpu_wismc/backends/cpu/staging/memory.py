"""Arrays, as a kernel sees them."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numpy.typing import DTypeLike

from .frame import builder, call, lanes_of, on_stack
from .values import INT32, Value, llvm_type, splat

CACHE_LINE = 64


class Array:
    """Indices are flat. `array + n` is the same memory from element n on."""

    def __init__(self, pointer: Any, dtype: DTypeLike, shape: tuple[Value, ...] = ()) -> None:
        self.pointer, self.dtype, self.shape = pointer, np.dtype(dtype), shape

    def __add__(self, offset: Any) -> Array:
        return Array(builder().gep(self.pointer, [splat(offset, None, np.int64).raw], inbounds=True), self.dtype)

    def view(self, dtype: DTypeLike) -> Array:
        return Array(builder().bitcast(self.pointer, llvm_type(np.dtype(dtype)).as_pointer()), dtype, self.shape)

    def _address(self, offset: Any, lanes: int | None) -> Any:
        return builder().bitcast((self + offset).pointer, llvm_type(self.dtype, lanes).as_pointer())

    def load(self, offset: Any, lanes: int | None = None) -> Value:
        """So many elements, or by default a full vector."""
        address = self._address(offset, lanes or lanes_of(self.dtype))
        return Value(builder().load(address, align=self.dtype.itemsize), self.dtype)

    def __getitem__(self, offset: Any) -> Value:
        """An element, or for a vector of offsets a vector of them."""
        if not getattr(offset, "lanes", None):
            return Value(builder().load(self._address(offset, None)), self.dtype)
        return self._assembled([offset.lane(number).to(f"u{offset.dtype.itemsize}") for number in range(offset.lanes)])

    def prefetch(self, offset: Any) -> None:
        """Start to fetch the cache line of an element. It need not exist."""
        address = builder().gep(self.pointer, [splat(offset, None, np.int64).raw])
        address = builder().bitcast(address, ir.IntType(8).as_pointer())
        call("llvm.prefetch.p0", ir.VoidType(), address, INT32(0), INT32(3), INT32(1))

    def gather(self, offsets: Array, lanes: int) -> Value:
        """The elements at offsets that lie in memory, which spares taking a vector apart."""
        unsigned = offsets.view(f"u{offsets.dtype.itemsize}")
        return self._assembled([unsigned[number] for number in range(lanes)])

    def _assembled(self, offsets: list[Value]) -> Value:
        # Scalar loads: gather instructions are slower on AMD, and on Intel with current microcode.
        result = ir.Constant(llvm_type(self.dtype, len(offsets)), ir.Undefined)
        for number, offset in enumerate(offsets):
            result = builder().insert_element(result, self[offset].raw, INT32(number))
        return Value(result, self.dtype)

    def __setitem__(self, offset: Any, value: Any) -> None:
        """Store an element, or a vector from there on. Integers are converted."""
        value = splat(value, None, self.dtype).to(self.dtype)
        builder().store(value.raw, self._address(offset, value.lanes), align=self.dtype.itemsize)


def local(size: int, dtype: DTypeLike) -> Array:
    """Working memory on the stack, which starts on a cache line and is not cleared."""
    element = llvm_type(np.dtype(dtype))
    return Array(builder().bitcast(on_stack(ir.ArrayType(element, size), CACHE_LINE), element.as_pointer()), dtype)

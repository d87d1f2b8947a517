"""A small language for vector kernels, which Numba compiles and caches.

A kernel is a Python function that runs once, at compile time, on stand-ins for its arguments. Each operation on
them emits LLVM code. So plain Python (`range`, `if`, lists, calls) unrolls or vanishes, while `loop`, `when` and
`repeat` become the kernel's control flow. This skips Numba's type inference, which took seconds a kernel, and says
exactly which vectors to use: LLVM lowers them to AVX-512, AVX2 or NEON.

Integers wrap round, floats are never fused or reordered, and arrays are addressed by flat offset with no bounds checks.
"""

from .compiler import host_target, kernel
from .flow import Variable, loop, lowest_bit, repeat, set_bits, strips, when
from .frame import Target, lanes_of
from .lanewise import (
    RegisterTable,
    add_bits,
    bits,
    maximum,
    minimum,
    pair_products,
    popcount,
    reduce,
    shuffle,
    sqrt,
    where,
)
from .memory import Array, local
from .saturation import narrowed, narrowed_from, saturated_difference, saturated_sum
from .values import Value, constant, splat

__all__ = [
    "Array", "RegisterTable", "Target", "Value", "Variable", "add_bits", "bits", "constant", "host_target",
    "kernel", "lanes_of", "local", "loop", "lowest_bit", "maximum", "minimum", "narrowed", "narrowed_from",
    "pair_products", "popcount", "reduce", "repeat", "saturated_difference", "saturated_sum", "set_bits", "shuffle",
    "splat", "sqrt", "strips", "when", "where",
]  # fmt: skip

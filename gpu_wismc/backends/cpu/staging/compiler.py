"""Hand a staged function to Numba, which unpacks the arguments, releases the GIL and caches the machine code."""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic
from numba.np.numpy_support import as_dtype

from ....support.jit import compiled
from .frame import Target, emitting
from .memory import Array
from .values import Value


class Variant(NamedTuple):
    function: functools.partial[None]
    vector_bytes: int


_variants: dict[str, Variant] = {}
"""By name, since Numba can cache a function that refers to a name, but not one that refers to a function."""
_dispatchers: dict[str, Any] = {}


def host_target() -> Target:
    """As Numba sees it, so NUMBA_CPU_FEATURES is obeyed."""
    return Target.of(cpu_target.target_context.codegen().magic_tuple()[2])


def kernel(function: Callable[..., None]) -> Callable[..., Any]:
    """`kernel(function)(vector_bytes, **constants)` is compiled, for each set of types that it is called with.

    Its arguments are C-ordered arrays, numbers and None. The function gets stand-ins for them, and the constants.
    """

    @functools.cache
    def name_of(vector_bytes: int, **constants: Any) -> str:
        name = f"{function.__name__}_{hashlib.sha256(repr((vector_bytes, constants)).encode()).hexdigest()[:8]}"
        _variants[name] = Variant(functools.partial(function, **constants), vector_bytes)
        return name

    return lambda vector_bytes, **constants: _dispatcher(name_of(vector_bytes, **constants))


def _dispatcher(name: str) -> Any:
    if name not in _dispatchers:

        def entry(*arguments: Any) -> None:
            _emit(name, arguments)

        entry.__name__ = _variants[name].function.func.__name__
        _dispatchers.setdefault(name, compiled(entry, name))  # another thread may have been quicker
    return _dispatchers[name]


@intrinsic(prefer_literal=True)
def _emit(_: Any, name: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        function, vector_bytes = _variants[name.literal_value]
        pairs = zip(arguments, cgutils.unpack_tuple(builder, values[1]), strict=True)
        with emitting(builder, host_target()._replace(vector_bytes=vector_bytes)):
            function(*(_stand_in(context, builder, kind, value) for kind, value in pairs))

    return types.none(name, arguments), generate


def _stand_in(context: Any, builder: Any, kind: Any, value: Any) -> Array | Value | None:
    if kind == types.none:
        return None
    if not isinstance(kind, types.Array):
        return Value(value, as_dtype(kind))
    if kind.layout != "C":
        raise TypeError("a kernel's arrays must be contiguous")
    array = context.make_array(kind)(context, builder, value)
    shape = tuple(Value(size, "i8") for size in cgutils.unpack_tuple(builder, array.shape))
    return Array(array.data, as_dtype(kind.dtype), shape)

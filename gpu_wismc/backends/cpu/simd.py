"""Explicit SIMD vectors for Numba.

Each function emits portable LLVM vector code, which LLVM lowers to AVX2, AVX-512, NEON or plain
instructions. The auto-vectoriser will not emit the gathers, shuffles and mask tests that the hot loops need.

Operators work lane by lane and wrap round; a scalar operand is converted to the lanes' type. Arrays are
C-ordered and addressed by flat offset, without bounds checks.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

INT32 = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Vector({dtype} x {width})")


@register_model(Vector)
class VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), vector.width))


def _indices(values: Any) -> Any:
    values = list(values)
    return ir.Constant(ir.VectorType(INT32, len(values)), values)


def _spread(context: Any, builder: Any, value: Any, given: Any, vector: Vector) -> Any:
    if isinstance(given, Vector):
        return value
    blank = ir.Constant(context.get_value_type(vector), ir.Undefined)
    first = builder.insert_element(blank, context.cast(builder, value, given, vector.dtype), INT32(0))
    return builder.shuffle_vector(first, blank, _indices([0] * vector.width))


def _address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [offset])


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _suffix(vector: Vector) -> str:
    return f"v{vector.width}i{vector.dtype.bitwidth}"


@intrinsic(prefer_literal=True)
def splat(_: Any, value: Any, width: Any) -> Any:
    """`width` copies of a scalar."""
    vector = Vector(types.unliteral(value), width.literal_value)
    return vector(value, width), lambda context, builder, _, args: _spread(context, builder, args[0], value, vector)


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, offset: Any, width: Any) -> Any:
    vector = Vector(array.dtype, width.literal_value)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        address = _address(context, builder, array, args[0], args[1])
        return builder.load(builder.bitcast(address, context.get_value_type(vector).as_pointer()), align=1)

    return vector(array, types.intp, width), emit


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        address = _address(context, builder, array, args[0], args[1])
        builder.store(args[2], builder.bitcast(address, args[2].type.as_pointer()), align=1)

    return types.none(array, types.intp, vector), emit


@intrinsic
def gather(_: Any, array: Any, offsets: Any) -> Any:
    """array[offsets], for offsets that are not negative."""
    vector = Vector(array.dtype, offsets.width)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        # Scalar loads: gather instructions are slower on AMD, and on Intel with current microcode.
        result = ir.Constant(context.get_value_type(vector), ir.Undefined)
        for n in range(vector.width):
            offset = builder.zext(builder.extract_element(args[1], INT32(n)), cgutils.intp_t)
            item = builder.load(_address(context, builder, array, args[0], offset))
            result = builder.insert_element(result, item, INT32(n))
        return result

    return vector(array, offsets), emit


@intrinsic
def pick(_: Any, table: Any, lanes: Any) -> Any:
    """table[lanes], for a table that is itself a vector of eight float32."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        if "+avx2" in context.codegen().magic_tuple()[2].split(","):
            return _call(builder, "llvm.x86.avx2.permps", args[0].type, *args)
        result = ir.Constant(args[0].type, ir.Undefined)
        for n in range(table.width):
            item = builder.extract_element(args[0], builder.extract_element(args[1], INT32(n)))
            result = builder.insert_element(result, item, INT32(n))
        return result

    return table(table, lanes), emit


@intrinsic
def where(_: Any, mask: Any, if_true: Any, if_false: Any) -> Any:
    vector = if_true if isinstance(if_true, Vector) else if_false

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        choices = (_spread(context, builder, args[n], signature.args[n], vector) for n in (1, 2))
        return builder.select(args[0], *choices)

    return vector(mask, if_true, if_false), emit


@intrinsic
def choose(_: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    """A choice between two int64 that stays free of branches, for conditions that cannot be predicted."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        chosen = builder.select(*args)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    return types.int64(types.boolean, types.int64, types.int64), emit


@intrinsic
def convert(_: Any, vector: Any, dtype: Any) -> Any:
    """Widen or narrow integer lanes. A true mask lane becomes -1."""
    result = Vector(dtype.instance_type, vector.width)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        target = context.get_value_type(result)
        if target.element.width < args[0].type.element.width:
            return builder.trunc(args[0], target)
        return (builder.sext if getattr(vector.dtype, "signed", True) else builder.zext)(args[0], target)

    return result(vector, dtype), emit


@intrinsic
def view(_: Any, vector: Any, dtype: Any) -> Any:
    """The same bits as lanes of another type."""
    result = Vector(dtype.instance_type, vector.width * vector.dtype.bitwidth // dtype.instance_type.bitwidth)
    return result(vector, dtype), lambda context, builder, _, args: builder.bitcast(
        args[0], context.get_value_type(result)
    )


@intrinsic
def bits(_: Any, mask: Any) -> Any:
    """A mask of fewer than 64 lanes as an integer, lane 0 lowest."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(args[0], ir.IntType(mask.width)), ir.IntType(64))

    return types.int64(mask), emit


@intrinsic
def lane(_: Any, vector: Any, number: Any) -> Any:
    return vector.dtype(vector, types.intp), lambda context, builder, _, args: builder.extract_element(*args)


@intrinsic
def lowest_bit(_: Any, number: Any) -> Any:
    return types.int64(types.int64), lambda context, builder, _, args: builder.cttz(args[0], cgutils.true_bit)


@intrinsic
def popcount(_: Any, vector: Any) -> Any:
    name = f"llvm.ctpop.{_suffix(vector)}"
    return vector(vector), lambda context, builder, _, args: _call(builder, name, args[0].type, args[0])


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of integer lanes, in the lanes' type."""
    name = f"llvm.vector.reduce.add.{_suffix(vector)}"
    return vector.dtype(vector), lambda context, builder, _, args: _call(builder, name, args[0].type.element, args[0])


@intrinsic(prefer_literal=True)
def interleave(_: Any, first: Any, second: Any, half: Any) -> Any:
    """The lanes of the low (0) or high (1) halves of two vectors, alternating."""
    start = half.literal_value * first.width // 2
    order = [start + n // 2 + n % 2 * first.width for n in range(first.width)]
    return first(first, second, half), lambda context, builder, _, args: builder.shuffle_vector(
        *args[:2], _indices(order)
    )


@intrinsic
def borrow(_: Any, array: Any) -> Any:
    """The array without reference counting, which in a hot loop costs more than the work.

    The caller's caller must own the array.
    """

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        struct = context.make_array(array)(context, builder, args[0])
        struct.meminfo = cgutils.get_null_value(struct.meminfo.type)
        return struct._getvalue()

    return array(array), emit


def _lanewise(function: Any, build: Callable[..., Any], gives_mask: bool = False) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        vector = left if isinstance(left, Vector) else right
        if isinstance(right, Vector) and right != vector:
            return None

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            operands = (_spread(context, builder, *pair, vector) for pair in zip(args, signature.args, strict=True))
            return build(builder, vector.dtype, *operands)

        return (Vector(types.boolean, vector.width) if gives_mask else vector)(left, right), emit

    @overload(function, jit_options={"forceinline": True})
    def overloaded(left: Any, right: Any) -> Any:
        def implementation(left: Any, right: Any) -> Any:
            return apply(left, right)

        return implementation if isinstance(left, Vector) or isinstance(right, Vector) else None


def _arithmetic(for_integers: str, for_floats: str = "") -> Callable[..., Any]:
    return lambda builder, dtype, a, b: getattr(
        builder, for_floats if isinstance(dtype, types.Float) else for_integers
    )(a, b)


def _comparison(symbol: str) -> Callable[..., Any]:
    def build(builder: Any, dtype: Any, a: Any, b: Any) -> Any:
        if isinstance(dtype, types.Float):
            return builder.fcmp_ordered(symbol, a, b)
        return (builder.icmp_signed if dtype.signed else builder.icmp_unsigned)(symbol, a, b)

    return build


def _selection(symbol: str) -> Callable[..., Any]:
    return lambda builder, dtype, a, b: builder.select(_comparison(symbol)(builder, dtype, a, b), a, b)


def maximum(left: Any, right: Any) -> Any:
    raise TypeError("maximum works in compiled code only")


def minimum(left: Any, right: Any) -> Any:
    raise TypeError("minimum works in compiled code only")


_lanewise(operator.add, _arithmetic("add", "fadd"))
_lanewise(operator.sub, _arithmetic("sub", "fsub"))
_lanewise(operator.mul, _arithmetic("mul", "fmul"))
_lanewise(operator.and_, _arithmetic("and_"))
_lanewise(operator.or_, _arithmetic("or_"))
_lanewise(operator.xor, _arithmetic("xor"))
_lanewise(operator.lshift, _arithmetic("shl"))
_lanewise(operator.rshift, lambda builder, dtype, a, b: (builder.ashr if dtype.signed else builder.lshr)(a, b))
_lanewise(operator.lt, _comparison("<"), gives_mask=True)
_lanewise(operator.gt, _comparison(">"), gives_mask=True)
_lanewise(operator.ge, _comparison(">="), gives_mask=True)
_lanewise(operator.eq, _comparison("=="), gives_mask=True)
_lanewise(maximum, _selection(">"))
_lanewise(minimum, _selection("<"))

"""What each instruction computes. Only those that our kernels use are here; any other is an error."""

from __future__ import annotations

import ctypes
import ctypes.util
import functools
import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from bench.sass.threads import WORD, Threads, signed

Modifiers = tuple[str, ...]
OPERATIONS: dict[str, Callable[..., None]] = {}
COMPARISONS = {name.upper(): getattr(operator, name) for name in ("lt", "le", "gt", "ge", "eq", "ne")}
JOINS = {"AND": operator.and_, "OR": operator.or_, "XOR": operator.xor}
SIZES = {"U8": "u1", "S8": "i1", "U16": "u2", "S16": "i2"}

_fma = ctypes.CDLL(ctypes.util.find_library("m")).fma
_fma.restype, _fma.argtypes = ctypes.c_double, [ctypes.c_double] * 3
fused = np.vectorize(_fma, [np.float64])


def instruction(*names: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    def register(function: Callable[..., None]) -> Callable[..., None]:
        OPERATIONS.update(dict.fromkeys(names, function))
        return function

    return register


@functools.cache
def _split(operands: tuple[str, ...]) -> tuple[tuple[str, ...], ...]:
    """The predicates before the numbers, which take carries; the numbers; and those after, which bring carries."""
    numbers = [at for at, operand in enumerate(operands) if not re.fullmatch(r"!?U?P[\dT]", operand)]
    return operands[: numbers[0]], operands[numbers[0] : numbers[-1] + 1], operands[numbers[-1] + 1 :]


def _add(threads: Threads, target: str, total: Any, carries_out: Modifiers, carries_in: Modifiers) -> None:
    total = total + sum(threads.flag(carry).astype(np.int64) for carry in carries_in)
    threads.set_word(target, total)
    for number, carry in enumerate(carries_out):
        threads.set_flag(carry, total >> 32 > number)


def _integer(threads: Threads, modifiers: Modifiers, operand: str) -> Any:
    value = threads.word(operand) & WORD
    return value if "U32" in modifiers else signed(value)


def _unsigned(value: Any) -> Any:
    return np.asarray(value).view(np.uint64)


@instruction("MOV", "S2R", "S2UR", "R2UR", "LDC", "CS2R")
def move(threads: Threads, modifiers: Modifiers, target: str, source: str) -> None:
    if "64" in modifiers or (source == "SRZ" and "32" not in modifiers):
        threads.set_pair(target, threads.pair(source))
    else:
        threads.set_word(target, threads.word(source))


@instruction("IADD3")
def add_three(threads: Threads, modifiers: Modifiers, target: str, *operands: str) -> None:
    carries_out, numbers, carries_in = _split(operands)
    _add(threads, target, sum(map(threads.word, numbers)), carries_out, carries_in)


@instruction("IMAD")
def multiply_add(threads: Threads, modifiers: Modifiers, target: str, *operands: str) -> None:
    carries_out, (a, b, c), carries_in = _split(operands)
    product = _integer(threads, modifiers, a) * _integer(threads, modifiers, b)
    if "WIDE" not in modifiers and "HI" not in modifiers:
        _add(threads, target, (product & WORD) + threads.word(c), carries_out, carries_in)
        return
    total = product + threads.pair(c) + sum(threads.flag(carry) for carry in carries_in)
    for carry in carries_out:
        threads.set_flag(carry, _unsigned(total) < _unsigned(product))
    if "HI" in modifiers:
        threads.set_word(target, total >> 32)
    else:
        threads.set_pair(target, total)


@instruction("LEA")
def shift_add(threads: Threads, modifiers: Modifiers, target: str, *operands: str) -> None:
    carries_out, (a, b, *high, shift), carries_in = _split(operands)
    value = threads.word(a.lstrip("-~"))
    value = signed(value) if "SX32" in modifiers else value | threads.word(high[0].lstrip("~")) << 32 if high else value
    shifted = value << int(shift, 16) >> (32 if "HI" in modifiers else 0) & WORD
    if a[0] in "-~":
        shifted = (shifted ^ WORD) + (a[0] == "-")
    _add(threads, target, shifted + threads.word(b), carries_out, carries_in)


@instruction("SHF")
def funnel_shift(threads: Threads, modifiers: Modifiers, target: str, low: str, shift: str, high: str) -> None:
    bits = 64 if "U64" in modifiers or "S64" in modifiers else 32
    count = threads.word(shift) % bits if "W" in modifiers else np.minimum(threads.word(shift), bits)
    value = threads.word(low) | threads.word(high) << 32
    if "L" in modifiers:
        value = value << count
    elif "S32" in modifiers or "S64" in modifiers:
        value = value >> count
    else:
        value = (_unsigned(value) >> _unsigned(count)).view(np.int64)
    threads.set_word(target, value >> 32 if "HI" in modifiers else value)


def _truth_table(table: str, a: Any, b: Any, c: Any) -> Any:
    result = a & ~a
    for row in range(8):
        if int(table, 16) >> row & 1:
            result = result | (a if row & 4 else ~a) & (b if row & 2 else ~b) & (c if row & 1 else ~c)
    return result


@instruction("LOP3")
def logic(threads: Threads, modifiers: Modifiers, *operands: str) -> None:
    flags, (target, *inputs, table), _ = _split(operands)
    result = _truth_table(table, *map(threads.word, inputs)) & WORD
    threads.set_word(target, result)
    for flag in flags:
        threads.set_flag(flag, result != 0)


@instruction("PLOP3")
def predicate_logic(threads: Threads, modifiers: Modifiers, target: str, _: str, *operands: str) -> None:
    threads.set_flag(target, _truth_table(operands[3], *map(threads.flag, operands[:3])))


@instruction("ISETP")
def compare(threads: Threads, modifiers: Modifiers, target: str, _: str, *operands: str) -> None:
    a, b = (_integer(threads, modifiers, operand) for operand in operands[:2])
    result = COMPARISONS[modifiers[0]](a, b)
    if "EX" in modifiers:  # the high words; the low ones decide a tie
        result = np.where(a == b, threads.flag(operands[3]), result)
    join = next(JOINS[name] for name in modifiers if name in JOINS)
    threads.set_flag(target, join(result, threads.flag(operands[2])))


@instruction("SEL")
def select(threads: Threads, modifiers: Modifiers, target: str, a: str, b: str, flag: str) -> None:
    threads.set_word(target, np.where(threads.flag(flag), threads.word(a), threads.word(b)))


@instruction("IMNMX")
def extreme(threads: Threads, modifiers: Modifiers, target: str, a: str, b: str, wants_least: str) -> None:
    values = _integer(threads, modifiers, a), _integer(threads, modifiers, b)
    threads.set_word(target, np.where(threads.flag(wants_least), np.minimum(*values), np.maximum(*values)))


@instruction("IABS")
def absolute(threads: Threads, modifiers: Modifiers, target: str, source: str) -> None:
    threads.set_word(target, np.abs(signed(threads.word(source))))


@instruction("POPC")
def count_bits(threads: Threads, modifiers: Modifiers, target: str, source: str) -> None:
    threads.set_word(target, np.bitwise_count(threads.word(source)).astype(np.int64))


@instruction("FLO")
def leading_bit(threads: Threads, modifiers: Modifiers, target: str, source: str) -> None:
    place = np.frexp(threads.word(source))[1].astype(np.int64) - 1
    threads.set_word(target, np.where(place < 0, -1, 31 - place) if "SH" in modifiers else place)


@instruction("BREV")
def reverse_bits(threads: Threads, modifiers: Modifiers, target: str, source: str) -> None:
    value = threads.word(source)
    threads.set_word(target, sum((value >> bit & 1) << 31 - bit for bit in range(32)))


@instruction("SGXT")
def extend(threads: Threads, modifiers: Modifiers, target: str, source: str, width: str) -> None:
    top = 1 << threads.word(width) - 1
    value = threads.word(source) & 2 * top - 1
    threads.set_word(target, value if "U32" in modifiers else (value ^ top) - top)


@instruction("PRMT")
def permute(threads: Threads, modifiers: Modifiers, target: str, low: str, choices: str, high: str) -> None:
    both, result = threads.word(low) | threads.word(high) << 32, 0
    for place in range(4):
        choice = threads.word(choices) >> 4 * place
        byte = both >> 8 * (choice & 7) & 0xFF
        result = result | np.where(choice & 8, (byte >> 7) * 0xFF, byte) << 8 * place
    threads.set_word(target, result)


@instruction("P2R")
def save_predicates(threads: Threads, modifiers: Modifiers, target: str, _: str, rest: str, mask: str) -> None:
    flags = sum(threads.flag(f"P{number}").astype(np.int64) << number for number in range(7))
    shift = 8 * int(modifiers[0][1]) if modifiers else 0  # B1 to B3 name a byte
    bits = int(mask, 16) << shift
    threads.set_word(target, flags << shift & bits | threads.word(rest) & ~bits)


@instruction("VOTE", "VOTEU")
def vote(threads: Threads, modifiers: Modifiers, *operands: str) -> None:
    *ballot, verdict, flag = operands
    warp, lane = np.divmod(threads.number[threads.active], 32)
    ayes = np.bincount(warp, threads.spread(threads.flag(flag)) * 2.0**lane).astype(np.int64)[warp]
    for target in ballot:
        threads.set_word(target, ayes)
    threads.set_flag(verdict, ayes == np.bincount(warp, 2.0**lane)[warp] if "ALL" in modifiers else ayes != 0)


@instruction("SHFL")
def shuffle(threads: Threads, modifiers: Modifiers, _: str, target: str, source: str, lanes: str, clamp: str) -> None:
    if (modifiers, clamp) != (("BFLY",), "0x1f"):
        raise NotImplementedError("only butterfly shuffles are interpreted")
    threads.set_word(target, threads.registers[source][threads.number[threads.active] ^ threads.word(lanes)])


def _arithmetic(dtype: type, function: Callable[..., Any]) -> Callable[..., None]:
    def run(threads: Threads, modifiers: Modifiers, target: str, *operands: str) -> None:
        values = (threads.real(operand, dtype) for operand in operands)
        threads.set_real(target, np.asarray(function(*values), dtype))

    return run


def _comparison(dtype: type) -> Callable[..., None]:
    def run(threads: Threads, modifiers: Modifiers, target: str, _: str, a: str, b: str, flag: str) -> None:
        x, y = threads.real(a, dtype), threads.real(b, dtype)
        test, result = modifiers[0], np.isnan(x) | np.isnan(y)
        if test != "NAN":
            result = np.where(result, test.endswith("U"), COMPARISONS[test[:2]](x, y))
        threads.set_flag(target, JOINS[modifiers[-1]](result, threads.flag(flag)))

    return run


for letter, real_type in (("F", np.float32), ("D", np.float64)):
    OPERATIONS[f"{letter}ADD"] = _arithmetic(real_type, operator.add)
    OPERATIONS[f"{letter}MUL"] = _arithmetic(real_type, operator.mul)
    OPERATIONS[f"{letter}SETP"] = _comparison(real_type)
OPERATIONS.update(FFMA=_arithmetic(np.float32, fused), DFMA=_arithmetic(np.float64, fused), FSEL=select)


@instruction("MUFU")
def reciprocal(threads: Threads, modifiers: Modifiers, target: str, source: str) -> None:
    """A first guess at a quotient. The code that follows corrects it, so it need not be the hardware's own."""
    if modifiers == ("RCP",):
        threads.set_real(target, 1 / threads.real(source, np.float32))
    elif modifiers == ("RSQ",):
        threads.set_real(target, 1 / np.sqrt(threads.real(source, np.float32)))
    elif modifiers == ("RCP64H",):
        threads.set_word(target, (1 / (threads.word(source) << 32).view(np.float64)).view(np.int64) >> 32)
    else:
        raise NotImplementedError(f"MUFU.{modifiers[0]} is not interpreted")


@instruction("I2F")
def to_float(threads: Threads, modifiers: Modifiers, target: str, source: str) -> None:
    is_wide = "S64" in modifiers or "U64" in modifiers
    value = np.asarray(threads.pair(source) if is_wide else _integer(threads, modifiers, source))
    value = _unsigned(value) if "U64" in modifiers else value
    result = value.astype(np.float64 if "F64" in modifiers else np.float32)
    threads.set_real(
        target, np.where(result < value, np.nextafter(result, np.inf), result) if "RP" in modifiers else result
    )


@instruction("F2I")
def to_integer(threads: Threads, modifiers: Modifiers, target: str, source: str) -> None:
    value = threads.real(source, np.float32).astype(np.float64)
    if "U64" in modifiers:
        threads.set_pair(target, np.minimum(value, 2.0**64 - 2048).astype(np.uint64).view(np.int64))
    else:
        threads.set_word(target, np.minimum(value, WORD).astype(np.int64))


def _places(threads: Threads, modifiers: Modifiers, address: str, is_shared: bool) -> list[tuple[np.ndarray, Any]]:
    """For each register that a load or store moves, a typed view of memory and each thread's index in it."""
    dtype = np.dtype(next((SIZES[name] for name in modifiers if name in SIZES), "u4"))
    count = 4 if "128" in modifiers else 2 if "64" in modifiers else 1
    memory, offset = threads.locate(address, count * dtype.itemsize, is_shared)
    return [(memory.view(dtype), offset // dtype.itemsize + number) for number in range(count)]


def load(is_shared: bool, threads: Threads, modifiers: Modifiers, target: str, address: str) -> None:
    for number, (memory, index) in enumerate(_places(threads, modifiers, address, is_shared)):
        threads.set_word(target, memory[index].astype(np.int64), number)


def store(is_shared: bool, threads: Threads, modifiers: Modifiers, address: str, source: str) -> None:
    for number, (memory, index) in enumerate(_places(threads, modifiers, address, is_shared)):
        memory[index] = threads.word(source, number).astype(memory.dtype)


def atomic(is_shared: bool, threads: Threads, modifiers: Modifiers, *operands: str) -> None:
    *results, address, source = operands
    if set(results) - {"RZ"}:
        raise NotImplementedError("an atomic's old value is not interpreted")
    dtype = np.dtype(np.uint64 if "64" in modifiers else np.uint32)
    memory, offset = threads.locate(address, dtype.itemsize, is_shared)
    value = threads.pair(source) if "64" in modifiers else threads.word(source)
    combine = next(function for name, function in (("ADD", np.add), ("MAX", np.maximum)) if name in modifiers)
    combine.at(memory.view(dtype), offset // dtype.itemsize, threads.spread(value).astype(dtype))


for access, names in ((load, ("LDG", "LDS")), (store, ("STG", "STS")), (atomic, ("RED", "ATOMS"))):
    OPERATIONS.update({name: functools.partial(access, name.endswith("S")) for name in names})


@instruction("FMNMX")
def real_extreme(threads: Threads, modifiers: Modifiers, target: str, a: str, b: str, is_minimum: str) -> None:
    first, second = threads.real(a, np.float32), threads.real(b, np.float32)
    threads.set_real(target, np.where(threads.flag(is_minimum), np.fmin(first, second), np.fmax(first, second)))


@instruction("FCHK")
def check_division(threads: Threads, modifiers: Modifiers, target: str, *_: str) -> None:
    """Whether a quotient needs the slow way, for infinities and subnormals. The daily factor's never do."""
    threads.set_flag(target, False)

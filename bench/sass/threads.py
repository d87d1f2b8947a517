"""The registers and memory of some blocks. Every operation acts on the `active` threads at once."""

from __future__ import annotations

import collections
import functools
import re
import struct
from typing import Any

import numpy as np

WORD = 0xFFFFFFFF
ARRAY_BITS = 40
"""An address is the number of an argument, then an offset of this many bits."""
SECTOR_BYTES = 32


@functools.cache
def _parsed(operand: str) -> tuple[str, str, Any]:
    """The prefix, the kind, and the name, place or value."""
    if re.fullmatch(r"-?0x\w+", operand):
        return "", "number", int(operand, 16) & WORD
    if re.fullmatch(r"[-+]?(\d.*|INF|QNAN)", operand):
        return "", "float", float(operand.replace("Q", ""))
    prefix, body = re.fullmatch(r"([-~|]*)(.*?)\|?", operand).groups()
    if found := re.fullmatch(r"c\[(0x\w+)\]\[(0x\w+)\]", body):
        return prefix, "constant", (int(found[1], 16), int(found[2], 16))
    return (prefix, "number", 0) if body.endswith("RZ") else (prefix, "register", body)


@functools.cache
def later_register(name: str, count: int) -> str:
    return re.sub(r"\d+", lambda number: str(int(number[0]) + count), name)


def signed(words: Any) -> Any:
    return (words ^ 1 << 31) - (1 << 31)


class Threads:
    def __init__(
        self, blocks: range, block_threads: int, shared_bytes: int, banks: dict[int, bytes], arrays: dict[int, Any]
    ) -> None:
        """`arrays` gives the bytes of each argument's allocation."""
        self.number = np.arange(len(blocks) * block_threads)
        self.banks, self.arrays = banks, arrays
        self.registers = collections.defaultdict(lambda: np.full(self.number.size, 0xA5A5A5A5))
        self.predicates = collections.defaultdict(lambda: np.zeros(self.number.size, bool))
        block, thread = np.divmod(self.number, block_threads)
        self.registers.update({"SR_TID.X": thread, "SR_CTAID.X": blocks.start + block, "SR_LANEID": thread % 32})
        self.shared_bytes = -(-shared_bytes // 16) * 16
        self.shared, self.shared_at = (
            np.full(len(blocks) * self.shared_bytes, 0xA5, np.uint8),
            block * self.shared_bytes,
        )
        self.active: Any = slice(None)
        self.n_sectors = 0

    def word(self, operand: str, offset: int = 0) -> Any:
        """A 32-bit operand as an int64. Minus x is ~x + 1, not wrapped, so that it carries as the hardware does."""
        prefix, kind, value = _parsed(operand)
        if kind == "register":
            value = self.registers[later_register(value, offset)][self.active]
        elif kind == "constant":
            value = np.int64(struct.unpack_from("I", self.banks[value[0]], value[1] + 4 * offset)[0])
        elif kind == "float":
            value = np.int64(np.float32(value).view(np.uint32))
        else:
            value = np.int64(value)
        return value if prefix not in ("-", "~") else (value ^ WORD) + (prefix == "-")

    def pair(self, operand: str) -> Any:
        plain = operand.lstrip("-~")
        value = self.word(plain) | self.word(plain, 1) << 32
        return {"-": -value, "~": ~value}.get(operand[0], value)

    def real(self, operand: str, dtype: type) -> Any:
        prefix, kind, value = _parsed(operand)
        if kind == "float":
            return dtype(value)
        plain = operand.strip("-|")
        bits = self.pair(plain) if dtype is np.float64 else self.word(plain).astype(np.uint32)
        value = np.abs(bits.view(dtype)) if "|" in prefix else bits.view(dtype)
        return -value if "-" in prefix else value

    def flag(self, operand: str) -> Any:
        name = operand.lstrip("!")
        value = np.True_ if name.endswith("PT") else self.predicates[name][self.active]
        return ~value if operand[0] == "!" else value

    def set_word(self, name: str, value: Any, offset: int = 0) -> None:
        self.registers[later_register(name, offset) if name[-1] != "Z" else "unused"][self.active] = value & WORD

    def set_pair(self, name: str, value: Any) -> None:
        self.set_word(name, value)
        self.set_word(name, value >> 32, 1)

    def set_real(self, name: str, value: Any) -> None:
        if value.dtype == np.float64:
            self.set_pair(name, value.view(np.int64))
        else:
            self.set_word(name, value.view(np.uint32).astype(np.int64))

    def set_flag(self, name: str, value: Any) -> None:
        self.predicates[name][self.active] = value

    def spread(self, value: Any) -> np.ndarray:
        return np.broadcast_to(value, self.number[self.active].shape)

    def locate(self, operand: str, size: int, is_shared: bool) -> tuple[np.ndarray, np.ndarray]:
        """The memory that an address operand points into, and each active thread's byte offset."""
        address: Any = 0
        for term in operand.strip("[]").split("+"):
            name, _, suffix = term.partition(".")
            if "0x" in name:
                address = address + int(name, 16)
            elif is_shared or suffix == "U32":
                address = address + self.word(name) * (int(suffix[1:]) if suffix.startswith("X") else 1)
            else:
                address = address + self.pair(name)
        address = self.spread(address)
        if (address % size).any():
            raise IndexError(f"{operand} is misaligned")
        if is_shared:
            if (address & WORD).max() + size > self.shared_bytes:
                raise IndexError(f"{operand} is outside shared memory")
            return self.shared, self.shared_at[self.active] + (address & WORD)
        self.n_sectors += np.unique(self.number[self.active] // 32 << 48 | address // SECTOR_BYTES).size
        argument = int(address[0]) >> ARRAY_BITS
        return self.arrays[argument], address - (argument << ARRAY_BITS)

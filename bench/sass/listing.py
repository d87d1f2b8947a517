"""From a cubin to its instructions."""

from __future__ import annotations

import os
import re
import struct
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import nvidia

INSTRUCTION_BYTES = 16


class Instruction(NamedTuple):
    guard: str
    name: str
    """Without the U of the uniform forms, which compute the same."""
    modifiers: tuple[str, ...]
    operands: tuple[str, ...]


def disassemble(cubin: bytes, kernel: str) -> list[Instruction]:
    tools = next(path for root in nvidia.__path__ for path in Path(root).glob("*/bin/cuobjdump")).parent
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        command = [tools / "cuobjdump", "-sass", "-fun", kernel, file.name]
        text = subprocess.check_output(command, text=True, env=os.environ | {"NVDISASM_PATH": str(tools)})
    instructions = []
    for guard, opcode, operands in re.findall(r"/\*[0-9a-f]{4,}\*/\s+(?:@(\S+) )?([\w.]+) ?(.*?) ?;", text):
        name, *modifiers = opcode.split(".")
        words = tuple(operands.replace(".reuse", "").replace(",", " ").split())
        instructions.append(Instruction(guard, name.removeprefix("U"), tuple(modifiers), words))
    return instructions


def constant_banks(cubin: bytes) -> dict[int, bytes]:
    """The compiler's own constants, from the sections of the ELF file."""
    (table,), (size, count, names) = struct.unpack_from("Q", cubin, 0x28), struct.unpack_from("3H", cubin, 0x3A)
    sections = [struct.unpack_from("I20xQQ", cubin, table + n * size) for n in range(count)]
    banks = {}
    for name_at, start, length in sections:
        if found := re.match(rb"\.nv\.constant(\d+)", cubin[sections[names][1] + name_at :]):
            banks[int(found[1])] = cubin[start : start + length]
    return banks

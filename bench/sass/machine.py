"""Run a launch, counting what its warps issue and touch."""

from __future__ import annotations

import collections
import dataclasses
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from bench.sass.listing import INSTRUCTION_BYTES, Instruction, constant_banks, disassemble
from bench.sass.operations import OPERATIONS
from bench.sass.threads import ARRAY_BITS, Threads

PARAMETERS_AT = 0x160
THREADS_AT_ONCE = 1 << 16
IDLE = {"NOP", "BSSY", "BREAK", "BMOV", "YIELD"}
"""These take a slot, and steer divergence, which `_run_blocks` does in its own way."""
STOPS = {"BRA", "CALL", "RET", "EXIT", "BAR", "BSYNC", "WARPSYNC"}


@dataclasses.dataclass
class Work:
    warp_instructions: int = 0
    """A warp issues an instruction if any of its threads has come to it."""
    sectors: int = 0
    """The distinct 32-byte sectors of global memory in each warp's accesses, whether or not a cache holds them."""


class Program:
    def __init__(self, cubin: bytes, kernel: str) -> None:
        self.instructions, self.banks = disassemble(cubin, kernel), constant_banks(cubin)

    def launch(
        self, n_blocks: int, block_threads: int, shared_bytes: int, arguments: Sequence[Any], work: Work
    ) -> None:
        """Arguments are NumPy scalars, and arrays that are changed in place."""
        bank = bytearray(struct.pack("6I", block_threads, 1, 1, n_blocks, 1, 1).ljust(PARAMETERS_AT, b"\0"))
        arrays = {}
        for number, argument in enumerate(arguments, 1):
            if isinstance(argument, np.ndarray):
                # Sectors are counted from the start of the allocation.
                owner = argument if argument.base is None else argument.base
                arrays[number] = owner.view(np.uint8).reshape(-1)
                argument = np.uint64((number << ARRAY_BITS) + argument.ctypes.data - owner.ctypes.data)
            bank += bytes(-len(bank) % argument.nbytes) + argument.tobytes()
        at_once = max(1, THREADS_AT_ONCE // block_threads)
        for first in range(0, n_blocks, at_once):
            blocks = range(n_blocks)[first : first + at_once]
            threads = Threads(blocks, block_threads, shared_bytes, self.banks | {0: bytes(bank)}, arrays)
            with np.errstate(all="ignore"):
                self._run_blocks(threads, work)
            work.sectors += threads.n_sectors

    def _run_blocks(self, threads: Threads, work: Work) -> None:
        """Threads that part at a branch run separately, and meet again where the compiler has them wait."""
        ready, converging, at_barrier = (collections.defaultdict(list) for _ in range(3))
        ready[0].append(threads.number)
        while waiting := ready or converging or at_barrier:
            place = min(waiting)
            group = np.sort(np.concatenate(waiting.pop(place)))
            n_warps = 1 + np.count_nonzero(np.diff(group // 32))
            while True:
                instruction, place = self.instructions[place], place + 1
                work.warp_instructions += n_warps
                acting = self._acting(threads, group, instruction)
                if instruction.name in STOPS:
                    break
                if acting.size and instruction.name not in IDLE:
                    OPERATIONS[instruction.name](threads, instruction.modifiers, *instruction.operands)
            if acting.size < group.size:
                ready[place].append(np.setdiff1d(group, acting, assume_unique=True))
            if not acting.size or instruction.name == "EXIT":
                continue
            if instruction.name in ("BRA", "CALL"):
                ready[int(instruction.operands[-1], 16) // INSTRUCTION_BYTES].append(acting)
            elif instruction.name == "RET":
                targets = threads.word(instruction.operands[0]) // INSTRUCTION_BYTES
                for target in np.unique(targets).tolist():
                    ready[target].append(acting[targets == target])
            else:
                (at_barrier if instruction.name == "BAR" else converging)[place].append(acting)

    @staticmethod
    def _acting(threads: Threads, group: np.ndarray, instruction: Instruction) -> np.ndarray:
        """Make those of the group active whose predicates let them act."""
        if instruction.name == "BRA" and "DIV" in instruction.modifiers:
            return group[:0]  # taken only by a warp that has come apart
        guards = [instruction.guard, *(instruction.operands[:-1] if instruction.name == "BRA" else ())]
        threads.active = slice(None) if group.size == threads.number.size else group
        for guard in filter(None, guards):
            threads.active = group = group[threads.spread(threads.flag(guard))]
        return group

"""Advance one path at a time, for blocks too narrow to fill a vector. Random words still come in vectors."""

from __future__ import annotations

import numpy as np

from ...jit import compiled
from ...model.emission import N_SLOTS
from ..base import INDEX, ONE_STEP, PENDING, STATE, Tables
from ..philox import JUMP_STREAM, RETURN_STREAM
from .lockstep import search
from .random import along_time
from .simd import borrow, choose

PIECE = 256


@compiled
def advance_serial(
    tables: Tables,
    guide: np.ndarray,
    guide_bits: int,
    edges: tuple[np.float32, ...],
    keys: np.ndarray,
    first_path: int,
    step: int,
    registers: np.ndarray,
    states: np.ndarray,
    drawn: np.ndarray | None,
) -> None:
    """As `advance_lockstep`, for an index that is not windowed."""
    offsets, thresholds = borrow(tables.offsets), borrow(tables.thresholds)
    jump_words, return_words = np.empty((4, PIECE // 4), np.uint32), np.empty((4, PIECE // 4), np.uint32)
    indices, n_bins = registers[INDEX].view(np.float32), tables.edges.size + 1
    for path in range(states.shape[1]):
        state, pending, index = (np.int64(registers[STATE, path]), np.int64(registers[PENDING, path]), indices[path])
        for start in range(0, len(states), PIECE):
            along_time(keys, JUMP_STREAM, first_path + path, step + start, jump_words)
            if drawn is not None:
                along_time(keys, RETURN_STREAM, first_path + path, step + start, return_words)
            for row in range(min(PIECE, len(states) - start)):
                word, jumps = jump_words[row & 3, row >> 2], pending < ONE_STEP
                state = choose(jumps, pending, state)
                index_bin = 0
                for edge in edges:
                    index_bin += index >= edge
                cell = state * n_bins + index_bin
                entry = np.int64(guide[np.uint64(cell << guide_bits | np.int64(word) >> 32 - guide_bits)])
                pending = choose(jumps, entry, pending)
                if pending < 0:
                    pending = np.int64(tables.outcomes[search(pending, cell, word, offsets, thresholds)])
                pending -= ONE_STEP
                index += tables.gain * (tables.squares[np.uint64(state)] - index)
                states[np.uint64(start + row), path] = state
                if drawn is not None:
                    draw = np.int64(return_words[row & 3, row >> 2]) >> 16
                    slot = max(draw >> 8, (draw >> 4) - 3600, draw - 64800)
                    drawn[start + row, path] = tables.emission[cell * N_SLOTS + slot]
        registers[STATE, path], registers[PENDING, path], indices[path] = state, pending, index

"""Advance paths in lockstep, eight to a vector."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...jit import compiled, inlined
from ...model.emission import N_SLOTS
from ..base import INDEX, OLDEST, ONE_STEP, PENDING, STATE, Tables
from ..philox import JUMP_STREAM, RETURN_STREAM
from .random import across_paths
from .simd import bits, borrow, convert, gather, load, lowest_bit, maximum, pick, splat, store, view, where

GROUP = 64
"""Paths that step together: enough independent vectors to hide the latency of the table look-up."""
# The scratch array holds a group's registers, then these. A state alternates between its register and
# SPARE: updating it in place compiles to a masked store, which is slow on AMD.
SPARE, CELL, PLACE, SCRATCH_SIZE = 3 * GROUP, 4 * GROUP, 5 * GROUP, 6 * GROUP


@inlined
def search(entry: int, cell: int, word: np.uint32, offsets: np.ndarray, thresholds: np.ndarray) -> np.uint32:
    """The number of the outcome of a word that the guide table does not settle."""
    at = np.uint32(offsets[np.uint32(cell)] + ~entry)
    while word > thresholds[at]:
        at = np.uint32(at + 1)
    return at


@inlined
def _decay(total: Any, factor: Any) -> Any:
    return (total >> 31) * factor + ((total & 0x7FFFFFFF) * factor >> 31)


@inlined
def _close_sojourn(
    window: np.ndarray,
    registers: np.ndarray,
    path: int,
    step: int,
    decays: np.ndarray,
    weights: np.ndarray,
    forgets: bool,
) -> np.float32:
    """The windowed index of a path that jumps at `step`. Its oldest sojourn is then forgotten."""
    lane, oldest = np.uint64(path), registers[OLDEST, np.uint64(path)]
    time_row, total_row = np.uint64(2 * oldest + 1), np.uint64(2 * oldest + 2)
    gap, total = step - window[time_row, lane], window[0, lane]
    entry = np.uint64(min(gap, decays.size - 1))
    weight = weights[entry] if weights.size else np.float32(gap << 31)
    index = np.float32(total - _decay(window[total_row, lane], decays[entry])) / weight
    if forgets:
        window[time_row, lane], window[total_row, lane] = step, total
        registers[OLDEST, lane] = oldest + 1 if 2 * oldest + 3 < len(window) else 0
    return index


@compiled
def advance_lockstep(
    tables: Tables,
    guide: np.ndarray,
    guide_bits: int,
    edges: tuple[np.float32, ...],
    few_squares: np.ndarray | None,
    keys: np.ndarray,
    first_path: int,
    step: int,
    registers: np.ndarray,
    window: np.ndarray | None,
    states: np.ndarray,
    drawn: np.ndarray | None,
    scratch: np.ndarray,
    words: np.ndarray,
) -> None:
    """Advance a number of paths that is a multiple of 8. Arguments that are None compile their code away.

    `edges` is padded with infinities to a few standard lengths, each compiled with its loop unrolled.
    `few_squares` has eight entries, and is None where there are more states.
    """
    offsets, thresholds, outcomes = borrow(tables.offsets), borrow(tables.thresholds), borrow(tables.outcomes)
    decays, weights, registers = borrow(tables.decays), borrow(tables.weights), borrow(registers)
    guide, keys, scratch, indices = (borrow(guide), borrow(keys), borrow(scratch), borrow(scratch.view(np.float32)))
    jump_words, return_words = borrow(words[0]), borrow(words[1])
    many_squares, fixed_squares, emission = (
        borrow(tables.squares),
        borrow(tables.fixed_squares),
        borrow(tables.emission),
    )
    n_steps, n_paths = states.shape
    n_bins, gain = tables.edges.size + 1, tables.gain
    squares = splat(gain, 8) if few_squares is None else load(few_squares, 0, 8)
    for first in range(0, n_paths, GROUP):
        width = min(GROUP, n_paths - first)
        old, new = STATE * GROUP, SPARE
        for register in (STATE, PENDING, INDEX):
            for lane in range(0, width, 8):
                store(scratch, register * GROUP + lane, load(registers, register * n_paths + first + lane, 8))
        for row in range(n_steps):
            if row & 3 == 0:
                across_paths(keys, JUMP_STREAM, first_path + first, width, step + row, jump_words)
                if drawn is not None:
                    across_paths(keys, RETURN_STREAM, first_path + first, width, step + row, return_words)
            word_row, out = (row & 3) * GROUP, row * n_paths + first

            if window is not None:
                jumping = 0
                for lane in range(0, width, 8):
                    jumping |= bits(load(scratch, PENDING * GROUP + lane, 8) < ONE_STEP) << lane
                while jumping:
                    lane = lowest_bit(jumping)
                    jumping &= jumping - 1
                    indices[INDEX * GROUP + lane] = _close_sojourn(
                        borrow(window), registers, first + lane, step + row, decays, weights, tables.forgets
                    )

            for lane in range(0, width, 8):
                pending = load(scratch, PENDING * GROUP + lane, 8)
                state = where(pending < ONE_STEP, pending, load(scratch, old + lane, 8))
                index = load(indices, INDEX * GROUP + lane, 8)
                cell = state * n_bins
                for edge in edges:
                    cell = cell - convert(index >= edge, np.int32)
                bucket = view(load(jump_words, word_row + lane, 8) >> 32 - guide_bits, np.int32)
                store(scratch, new + lane, state)
                if window is None:
                    square = gather(many_squares, state) if few_squares is None else pick(squares, state)
                    store(indices, INDEX * GROUP + lane, index + (square - index) * gain)
                if window is not None:
                    faded = _decay(load(window, first + lane, 8), decays[1])
                    store(window, first + lane, faded + gather(fixed_squares, state))
                store(scratch, CELL + lane, cell)
                store(scratch, PLACE + lane, cell << guide_bits | bucket)
                store(states, out + lane, convert(state, np.int8))
            old, new = new, old

            unsettled = 0
            for lane in range(0, width, 8):
                entry = convert(gather(guide, load(scratch, PLACE + lane, 8)), np.int32)
                pending = load(scratch, PENDING * GROUP + lane, 8)
                pending = where(pending < ONE_STEP, entry, pending) - ONE_STEP
                store(scratch, PENDING * GROUP + lane, pending)
                unsettled |= bits(pending < 0) << lane
            while unsettled:
                lane = lowest_bit(unsettled)
                unsettled &= unsettled - 1
                skip, word = scratch[PENDING * GROUP + lane] + ONE_STEP, jump_words[row & 3, lane]
                at = search(skip, scratch[CELL + lane], word, offsets, thresholds)
                scratch[PENDING * GROUP + lane] = outcomes[at] - ONE_STEP

            if drawn is not None:
                for lane in range(0, width, 8):
                    draw = view(load(return_words, word_row + lane, 8) >> 16, np.int32)
                    slot = maximum(maximum(draw >> 8, (draw >> 4) - 3600), draw - 64800)
                    place = load(scratch, CELL + lane, 8) * N_SLOTS + slot
                    store(drawn, out + lane, gather(emission, place))
        for register, source in ((STATE, old), (PENDING, PENDING * GROUP), (INDEX, INDEX * GROUP)):
            for lane in range(0, width, 8):
                store(registers, register * n_paths + first + lane, load(scratch, source + lane, 8))

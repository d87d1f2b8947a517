"""Advance one path at a time, for blocks too narrow to fill a vector. Random words still come in vectors."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...model.emission import N_SLOTS
from ..base import INDEX, ONE_STEP, PENDING, STATE
from ..philox import JUMP_STREAM, RETURN_STREAM
from .lockstep import ModelArguments, SeasonalRow, return_slot
from .random import along_time
from .staging import Array, Value, Variable, bits, kernel, lanes_of, local, loop, minimum, popcount, when, where


@kernel
def advance_serial(
    keys: Array, first_path: Value, step: Value, registers: Array, states: Array, drawn: Array | None,
    seasonal_rows: Array | None, *arguments: Any, most_edges: int,
) -> None:  # fmt: skip
    """As `advance_lockstep`, for an index that is not windowed. Each step waits for the last, so latency is all."""
    model, (n_steps, n_paths), lanes = ModelArguments(*arguments), states.shape, lanes_of(np.uint32)
    edges, piece = model.edges.load(0, most_edges), 4 * lanes
    jump_words, return_words = local(piece, np.uint32), local(piece, np.uint32)
    state_stride = model.n_bins << model.guide_bits
    for path in loop(0, n_paths):
        saved = {row: registers + row * n_paths + path for row in (STATE, PENDING, INDEX)}
        state, pending = Variable(saved[STATE][0], np.int64), Variable(saved[PENDING][0], np.int64)
        index = Variable(saved[INDEX][0].view(np.float32))
        for start in loop(0, n_steps, piece):
            for stream, out in [(JUMP_STREAM, jump_words), (RETURN_STREAM, return_words)][: 2 if drawn else 1]:
                for turn, vector in enumerate(along_time(keys, stream, first_path + path, (step + start) >> 2)):
                    out[turn * lanes] = vector
            for row in loop(0, minimum(n_steps - start, piece)):
                word_at, out_at = (row & 3) * lanes + (row >> 2), (start + row) * n_paths + path
                word, jumps = jump_words[word_at], pending.value < ONE_STEP
                state.value = where(jumps, pending.value, state.value)
                if season := SeasonalRow(seasonal_rows, start + row) if seasonal_rows else None:
                    with when(season.reopens, likely=False):
                        index.value = season.reopened(index.value)
                index_bin = popcount(bits(edges <= index.value))
                guide = model.guide + (word >> (32 - model.guide_bits)) + state.value * state_stride
                pending.value = where(jumps, guide[index_bin << model.guide_bits], pending.value)
                cell = state.value * model.n_bins + index_bin
                with when(pending.value < 0, likely=False):
                    pending.value = model.search(pending.value, cell, word)
                pending.value -= ONE_STEP
                index.value += (model.squares[state.value] - index.value) * model.gain
                states[out_at] = state.value
                if drawn:
                    place = cell * N_SLOTS + return_slot(return_words[word_at])
                    drawn[out_at] = (
                        season.scaled(model.emission[place + season.table]) if season else model.emission[place]
                    )
        saved[STATE][0], saved[PENDING][0], saved[INDEX][0] = state.value, pending.value, index.value.view(np.int32)

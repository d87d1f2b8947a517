"""Start paths, and advance them in lockstep, a path to each lane of a vector."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...model.emission import N_SLOTS, rescaled
from ..base import ADD, INDEX, KEEP, OLDEST, ONE_STEP, PENDING, SCALE_BITS, SEASONAL_SCALE, STATE, TABLE
from ..philox import JUMP_STREAM, LOW, RETURN_STREAM, START_STREAM
from .layout import CACHE_LINE
from .random import AcrossPaths, AcrossSegments
from .staging import (
    Array,
    RegisterTable,
    Value,
    Variable,
    bits,
    kernel,
    lanes_of,
    local,
    loop,
    lowest_bit,
    maximum,
    minimum,
    repeat,
    set_bits,
    splat,
    strips,
    when,
    where,
)

GROUP = 64
"""Paths that start together, and of which a block holds a whole number."""
IN_STEP = 256
"""Paths that step together: enough independent vectors to hide the latency of the table look-up."""
SEARCHED = 8
"""Thresholds that are compared at once. The table is padded by as many."""
FEW_EDGES = 4
ROWS_AHEAD = 8
UNCHANGED = int(np.array([1, 0], np.float32).view(np.int64)[0])
"""The KEEP and ADD of a step that follows no night, as one word."""


class ModelArguments(NamedTuple):
    """The arguments that describe the model. `Tables` explains most."""

    guide: Array
    guide_bits: Value
    offsets: Array
    thresholds: Array
    outcomes: Array
    n_bins: Value
    edges: Array
    """Padded with infinities."""
    edge_tree: Array
    """Row d of 32 has the edges that a search by halving may meet at depth d."""
    squares: Array
    """For a windowed index, the bits of the fixed-point ones."""
    gain: Value
    emission: Array
    decays: Array
    weights: Array
    forgets: Value

    def search(self, entry: Value, cell: Value, word: Value) -> Value:
        """The outcome of a word that the guide does not settle."""
        at = Variable(self.offsets[cell] + ~entry, np.int64)
        reached = Variable(bits(self.thresholds.load(at.value, SEARCHED) >= word))
        with repeat(lambda: reached.value.equals(0)):
            at.value += SEARCHED
            reached.value = bits(self.thresholds.load(at.value, SEARCHED) >= word)
        return self.outcomes[at.value + lowest_bit(reached.value)]


def return_slot(words: Value) -> Value:
    draw = (words >> 16).view(np.int32)
    return maximum(maximum(draw >> 8, (draw >> 4) - 3600), draw - 64800)


class SeasonalRow:
    """One step's row of the clock."""

    def __init__(self, seasonal_rows: Array, row: Value) -> None:
        own = seasonal_rows + 4 * row
        self.keep, self.add = own[KEEP].view(np.float32), own[ADD].view(np.float32)
        self.factor, self.table = own[SEASONAL_SCALE], own[TABLE]
        self.reopens = own.view(np.int64)[0].differs(UNCHANGED)

    def reopened(self, index: Value) -> Value:
        return index * self.keep + self.add

    def scaled(self, codes: Value) -> Value:
        return rescaled(codes.to(np.int32), self.factor, SCALE_BITS)


def _search_pool(thresholds: Array, first: Value, stop: Value, words: Array, width: Value, places: Array) -> None:
    """The first threshold that each word does not pass. The lanes halve in turn, so that none waits for a load."""
    lanes, span = lanes_of(np.int32), Variable(stop - first, np.int64)
    for at in loop(0, width, lanes):
        places[at] = splat(first, lanes, np.int32)
    with repeat(lambda: span.value > 1):
        half = span.value >> 1
        for at in loop(0, width, lanes):
            is_beyond = words.load(at) > (thresholds + (half - 1)).gather(places + at, lanes)
            places[at] = places.load(at) + (is_beyond.to(np.int32) & half)
        span.value -= half


@kernel
def begin(
    pool_registers: Array, pool_window: Array, thresholds: Array, bounds: Array, keys: Array, first_path: Value,
    registers: Array, window: Array,
) -> None:  # fmt: skip
    pool_size, n_paths, words = thresholds.shape[0], registers.shape[1], local(4 * GROUP, np.uint32)
    columns, places = bounds + bounds.shape[1], local(GROUP, np.int32)
    for pool in loop(0, bounds.shape[1] - 1):
        stop = minimum(n_paths, bounds[pool + 1])
        for first in loop(bounds[pool], stop, GROUP):
            width = minimum(stop - first, GROUP)
            AcrossPaths(keys, START_STREAM, first_path + first, width, GROUP).fill(words, GROUP, width, splat(0, None))
            _search_pool(thresholds, columns[pool], columns[pool + 1], words, width, places)
            for source, target in ((pool_registers, registers), (pool_window, window)):
                for row in loop(0, source.shape[0]):
                    for lane, count in strips(width, lanes_of(np.int32)):
                        target[row * n_paths + first + lane] = (source + row * pool_size).gather(places + lane, count)


def _decay(total: Value, factor: Value) -> Value:
    """All are positive, and the masks that change nothing let LLVM use the 32 x 32 -> 64 bit multiply."""
    whole, factor = total.view(np.uint64), factor.view(np.uint64) & LOW
    return (((whole >> 31) & LOW) * factor + (((whole & 0x7FFFFFFF) * factor) >> 31)).view(np.int64)


def _close_sojourn(
    model: ModelArguments, window: Array, n_rows: Value, stride: Value, oldest: Array, step: Value
) -> Value:
    """The windowed index of a path that jumps at `step`. Its oldest sojourn is then forgotten."""
    place = oldest[0].to(np.int64)
    time, total = window + (2 * place + 1) * stride, window[0]
    gap = step - time[0]
    entry = minimum(gap, model.decays.shape[0] - 1)
    weight = Variable(0, np.float32)
    with when(model.weights.shape[0] > 0):
        weight.value = model.weights[entry]
    with when(model.weights.shape[0] <= 0):
        weight.value = (gap << 31).to(np.float32)
    index = (total - _decay(time[stride], model.decays[entry])).to(np.float32) / weight.value
    with when(model.forgets.differs(0)):
        time[0], time[stride] = step, total
        oldest[0] = where(2 * place + 3 < n_rows, place + 1, 0)
    return index


class _Binner:
    """Counts the edges at or below an index: a few one by one, and more by halving."""

    def __init__(self, model: ModelArguments, depth: int) -> None:
        self.few = [splat(model.edges[n], lanes_of(np.float32)) for n in range(0 if depth else FEW_EDGES)]
        self.tree = [RegisterTable(model.edge_tree + 32 * level, 1 << level) for level in range(depth)]

    def add_bin(self, cell: Value, index: Value) -> Value:
        for edge in self.few:
            cell -= (index >= edge).to(np.int32)
        node = splat(0, index.lanes, np.int32)
        for level in self.tree:
            node = node + node - (index >= level[node]).to(np.int32)
        return cell + node


class _LaneSet:
    """The lanes that need scalar work, as a bit for each."""

    def __init__(self, width: Value) -> None:
        self.width, self.words, self.word = width, local(IN_STEP // 64, np.int64), Variable(0)

    def vectors(self) -> Iterator[Value]:
        """The first lane of each, for the loop that adds to the set."""
        for first in loop(0, self.width, 64):
            self.word.value = 0
            yield from loop(first, minimum(first + 64, self.width), lanes_of(np.int32))
            self.words[first >> 6] = self.word.value

    def add(self, first_lane: Value, mask: Value) -> None:
        self.word.value |= bits(mask) << (first_lane & 63)

    def __iter__(self) -> Iterator[Value]:
        for first in loop(0, self.width, 64):
            for lane in set_bits(self.words[first >> 6]):
                yield first + lane


@kernel
def advance_lockstep(
    keys: Array, first_path: Value, step: Value, counters: Array | None, registers: Array, window: Array | None,
    states: Array, drawn: Array | None, seasonal_rows: Array | None, *arguments: Any, most_states: int, depth: int,
) -> None:  # fmt: skip
    """Advance whole vectors of paths. `depth` is that of the edges' tree, or 0 for at most FEW_EDGES."""
    model, (n_steps, n_paths), lanes = ModelArguments(*arguments), states.shape, lanes_of(np.int32)
    binner, squares = _Binner(model, depth), RegisterTable(model.squares, most_states)
    step_decay = model.decays[1]
    # A state alternates between two rows: updating it in place compiles to a masked store, which is slow on AMD.
    both_states, pendings, indices = local(2 * IN_STEP, np.int32), local(IN_STEP, np.int32), local(IN_STEP, np.float32)
    places, slots = local(IN_STEP, np.int32), local(IN_STEP, np.int32)
    jump_words, return_words = local(4 * IN_STEP, np.uint32), local(4 * IN_STEP, np.uint32)

    for first in loop(0, n_paths, IN_STEP):
        width = minimum(n_paths - first, IN_STEP)
        saved = {row: registers + row * n_paths + first for row in (STATE, PENDING, INDEX, OLDEST)}
        for at in loop(0, width, lanes):
            both_states[at], pendings[at] = saved[STATE].load(at), saved[PENDING].load(at)
            indices[at] = saved[INDEX].load(at).view(np.float32)
        streams = [(JUMP_STREAM, jump_words), (RETURN_STREAM, return_words)][: 2 if drawn else 1]
        generators: list[tuple[AcrossPaths | AcrossSegments, Array]] = [
            (AcrossSegments(keys, stream, first_path, counters + first, n_paths), out)
            if counters
            else (AcrossPaths(keys, stream, first_path + first, width, IN_STEP), out)
            for stream, out in streams
        ]

        for row in loop(0, n_steps):
            with when((row & 3).equals(0)):
                for generator, out in generators:
                    generator.fill(out, IN_STEP, width, step + row)
            words, out_at = jump_words + (row & 3) * IN_STEP, row * n_paths + first
            old_states, new_states = both_states + (row & 1) * IN_STEP, both_states + (~row & 1) * IN_STEP
            season = SeasonalRow(seasonal_rows, row) if seasonal_rows else None
            # The processor does not foresee rows that lie apart. After a group's last rows come the next one's first.
            ahead = out_at + ROWS_AHEAD * n_paths + where(row + ROWS_AHEAD < n_steps, 0, IN_STEP - n_steps * n_paths)
            for out in filter(None, (states, drawn)):
                for at in loop(0, where(width < n_paths, width, 0), CACHE_LINE // out.dtype.itemsize):
                    out.prefetch(ahead + at)

            if season and not window:
                with when(season.reopens, likely=False):
                    for at in loop(0, width, lanes):
                        indices[at] = season.reopened(indices.load(at))
            if window:
                jumping = _LaneSet(width)
                for at in jumping.vectors():
                    jumping.add(at, pendings.load(at) < ONE_STEP)
                for lane in jumping:
                    own = window + first + lane
                    indices[lane] = _close_sojourn(
                        model, own, window.shape[0], n_paths, saved[OLDEST] + lane, step + row
                    )

            for at in loop(0, width, lanes):
                pending, index = pendings.load(at), indices.load(at)
                jumps = pending < ONE_STEP
                new_states[at] = state = where(jumps, pending, old_states.load(at))
                cell = binner.add_bin(state * model.n_bins, index)
                place = (cell << model.guide_bits) | (words.load(at) >> (32 - model.guide_bits)).view(np.int32)
                places[at] = where(jumps, place, 0)  # a lane that does not jump must not miss the cache
                if window:
                    faded = _decay(window.load(first + at, lanes), step_decay)
                    window[first + at] = faded + squares[state].view(np.uint32).to(np.int64)
                else:
                    indices[at] = index + (squares[state] - index) * model.gain
                if drawn:
                    slots[at] = cell * N_SLOTS + return_slot(return_words.load((row & 3) * IN_STEP + at))
                states[out_at + at] = state

            unsettled = _LaneSet(width)
            for at in unsettled.vectors():
                entry, pending = model.guide.gather(places + at, lanes).to(np.int32), pendings.load(at)
                pendings[at] = pending = where(pending < ONE_STEP, entry, pending) - ONE_STEP
                unsettled.add(at, pending < 0)
                if drawn:
                    drawn[out_at + at] = (model.emission + season.table if season else model.emission).gather(
                        slots + at, lanes
                    )
            if drawn and season:
                with when(season.factor.differs(1 << SCALE_BITS)):
                    for at in loop(0, width, lanes):
                        drawn[out_at + at] = season.scaled(drawn.load(out_at + at, lanes))
            for lane in unsettled:
                found = model.search(pendings[lane] + ONE_STEP, places[lane] >> model.guide_bits, words[lane])
                pendings[lane] = found - ONE_STEP

        for at in loop(0, width, lanes):
            saved[STATE][at], saved[PENDING][at] = both_states.load((n_steps & 1) * IN_STEP + at), pendings.load(at)
            saved[INDEX][at] = indices.load(at).view(np.int32)

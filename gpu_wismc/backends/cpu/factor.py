"""Scale drawn returns by the volatility factor, a path to each lane of a vector."""

from __future__ import annotations

import numpy as np

from ...model.emission import MAX_CODE
from ...model.factor import RESIDUE, ROUNDING, STATE_SIZE, FactorRule, FactorState, next_day, step_level
from ..base import FACTOR_STATE, FEEDBACK, RECENT, STEP_COLUMNS, FactorStep
from . import staging
from .layout import CACHE_LINE
from .staging import Array, Variable, kernel, lanes_of, loop, maximum, minimum, strips, when

ROWS = 16
"""A few rows at a time, since each vector reads down a column. Meanwhile the next columns are fetched."""
NEW_DAY = FactorStep._fields.index("is_new_day")


@kernel
def apply_factor(constants: Array, registers: Array, steps: Array, codes: Array, levels: Array | None) -> None:
    n_steps, n_paths = codes.shape
    rule = FactorRule(*(constants[number] for number in range(len(FactorRule._fields))))
    for first in loop(0, n_steps, ROWS):
        for path, lanes in strips(n_paths, lanes_of(np.int16)):
            column = registers.view(np.float32) + path
            saved = FactorState(*(column + (FACTOR_STATE + row) * n_paths for row in range(STATE_SIZE)))
            # Only what a step needs is held in registers, and the steps are counted once for all lanes.
            rows = column + RECENT * n_paths, saved.level, saved.squares, saved.move, saved.faster, saved.fastest
            recent, level, squares, move, faster, fastest = running = [Variable(row.load(0, lanes)) for row in rows]
            counted, feedback = Variable(0, np.float32), column.load(FEEDBACK * n_paths, lanes)

            for row in loop(first, minimum(first + ROWS, n_steps)):
                own, own_step = codes + row * n_paths + path, steps + row * STEP_COLUMNS
                own.prefetch(CACHE_LINE // 2)
                with when(own_step.view(np.int32)[NEW_DAY].differs(0), likely=False):
                    ended = FactorState(*(field.load(0, lanes) for field in saved))
                    ended = ended._replace(squares=squares.value, move=move.value, count=ended.count + counted.value)
                    ended = ended._replace(faster=faster.value, fastest=fastest.value)
                    begun = next_day(rule, ended, feedback, staging)
                    level.value, faster.value, fastest.value = begun.level, begun.faster, begun.fastest
                    for field, value in zip(saved, begun, strict=True):
                        field[0] = value
                    squares.value = move.value = counted.value = 0
                step = FactorStep(*(own_step[number] for number in range(len(FactorStep._fields))))
                drawn = (own.load(0, lanes) - MAX_CODE).to(np.float32)
                scale = step_level(rule, level.value, faster.value, fastest.value, staging)
                if levels:
                    levels[row * n_paths + path] = scale
                whole = drawn - recent.value * step.reversal
                body = minimum(maximum(whole, 0 - step.jump_from), step.jump_from)
                size = body * step.scale * scale + (whole - body) * step.scale
                recent.value = recent.value * step.keep + (drawn * step.gain + RESIDUE)
                magnitude = (size.view(np.int32) & 0x7FFFFFFF).view(np.float32)
                taken_in = minimum(maximum(magnitude, RESIDUE), MAX_CODE)
                faster.value = faster.value * step.faster_keep + taken_in * (feedback * step.faster_gain)
                fastest.value = fastest.value * step.fastest_keep + taken_in * (feedback * step.fastest_gain)
                size = minimum(maximum(size, -MAX_CODE), MAX_CODE)
                own[0] = (size + ROUNDING).view(np.int32)
                adjusted = size * step.to_adjusted
                squares.value += adjusted * adjusted
                move.value += size * step.to_move
                counted.value += step.is_counted

            for field, each in zip(rows, running, strict=True):
                field[0] = each.value
            saved.count[0] = saved.count.load(0, lanes) + counted.value

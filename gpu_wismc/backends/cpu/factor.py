"""Scale drawn returns by the daily volatility factor, a path to each lane of a vector."""

from __future__ import annotations

import numpy as np

from ...model.emission import MAX_CODE
from ...model.factor import RESIDUE, ROUNDING, STATE_SIZE, FactorRule, FactorState, next_day
from ..base import FACTOR_STATE, FEEDBACK, RECENT, FactorStep
from . import staging
from .staging import Array, Variable, kernel, lanes_of, loop, maximum, minimum, strips, when

ROWS = 64
"""A few rows at a time, since each vector reads down a column."""
STEP_SIZE, NEW_DAY = len(FactorStep._fields), FactorStep._fields.index("is_new_day")


@kernel
def apply_factor(constants: Array, registers: Array, steps: Array, codes: Array) -> None:
    n_steps, n_paths = codes.shape
    for first in loop(0, n_steps, ROWS):
        for path, lanes in strips(n_paths, lanes_of(np.int16)):
            column = registers.view(np.float32) + path
            saved = FactorState(*(column + (FACTOR_STATE + row) * n_paths for row in range(STATE_SIZE)))
            # Only the sums are held in registers, and the steps are counted once for all lanes.
            rows = column + RECENT * n_paths, saved.squares, saved.move
            recent, squares, move = running = [Variable(row.load(0, lanes)) for row in rows]
            counted = Variable(0, np.float32)

            for row in loop(first, minimum(first + ROWS, n_steps)):
                own, own_step = codes + row * n_paths + path, steps + row * STEP_SIZE
                with when(own_step.view(np.int32)[NEW_DAY].differs(0), likely=False):
                    rule = FactorRule(*(constants[number] for number in range(len(FactorRule._fields))))
                    ended = FactorState(*(field.load(0, lanes) for field in saved))
                    ended = ended._replace(squares=squares.value, move=move.value, count=ended.count + counted.value)
                    begun = next_day(rule, ended, column.load(FEEDBACK * n_paths, lanes), staging)
                    for field, value in zip(saved, begun, strict=True):
                        field[0] = value
                    squares.value = move.value = counted.value = 0
                step = FactorStep(*(own_step[number] for number in range(STEP_SIZE)))
                drawn = (own.load(0, lanes) - MAX_CODE).to(np.float32)
                size = (drawn - recent.value * step.reversal) * step.scale * saved.level.load(0, lanes)
                recent.value = recent.value * step.keep + (drawn * step.gain + RESIDUE)
                size = minimum(maximum(size, -MAX_CODE), MAX_CODE)
                own[0] = (size + ROUNDING).view(np.int32)
                adjusted = size * step.to_adjusted
                squares.value += adjusted * adjusted
                move.value += size * step.to_move
                counted.value += step.is_counted

            for field, each in zip(rows, running, strict=True):
                field[0] = each.value
            saved.count[0] = saved.count.load(0, lanes) + counted.value

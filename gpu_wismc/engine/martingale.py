"""Paths on which no trading rule has an expected profit: each return keeps its size, and gets a random sign.

The signs also undo any reversal between steps, so the steps within a session are rescaled to keep the model's variance
over half an hour.
"""

from __future__ import annotations

import dataclasses
import math
import weakref

import numpy as np

from ..model.emission import MAX_CODE, N_SLOTS, Emission
from ..model.estimate import Estimate
from ..model.kernel import Kernel
from ..stats.custom import Custom
from ..stats.paths import Paths, codes_of
from ..support.clocks import MINUTE
from .executor import Executor
from .job import MARTINGALE, Job
from .joint import JointJob
from .outputs import AsCurves

HORIZON = 30 * MINUTE
SEED, PILOT_STEPS, HORIZONS_PER_PATH = 0, 1 << 22, 26
LARGEST_SCALE = 2.0

_drawn: weakref.WeakKeyDictionary[Kernel, tuple[Kernel, Emission]] = weakref.WeakKeyDictionary()
_scales: weakref.WeakKeyDictionary[Kernel, float] = weakref.WeakKeyDictionary()


def as_martingale(job: Job, fitted: list[Estimate], executor: Executor) -> Job:
    """`fitted` are the job's parts before any scenario, so that the scales are the model's own."""
    if not isinstance(job, JointJob):
        job, fitted = (
            dataclasses.replace(job, estimate=_with_drawn_returns(job.estimate)),
            [_with_drawn_returns(*fitted)],
        )
    for estimate in fitted:
        if estimate.kernel not in _scales:
            _scales[estimate.kernel] = _scale(estimate, executor)
    return dataclasses.replace(job, drift=MARTINGALE, sign_scales=tuple(_scales[each.kernel] for each in fitted))


def _with_drawn_returns(estimate: Estimate) -> Estimate:
    """A state has no opposite to be flipped into, so each cell draws from its state's one value."""
    if estimate.emission:
        return estimate
    if estimate.kernel not in _drawn:
        values = estimate.rule.state_values
        quantum = LARGEST_SCALE * float(np.abs(values).max()) / MAX_CODE
        by_state = (np.rint(values / quantum) + MAX_CODE).astype(np.int16)[:, None, None]
        codes = np.tile(by_state, (1, estimate.index_edges.size + 1, N_SLOTS))
        # A back end keeps its tables by their kernel, so these need a kernel of their own.
        _drawn[estimate.kernel] = dataclasses.replace(estimate.kernel), Emission(codes, codes[:, :1], quantum)
    kernel, emission = _drawn[estimate.kernel]
    return dataclasses.replace(estimate, kernel=kernel, emission=emission)


def _scale(estimate: Estimate, executor: Executor) -> float:
    """The root of the variance ratio within sessions. Its sums are of integers, so it is the same on every machine."""
    timetable = estimate.timetable
    horizon = HORIZON // timetable.step if timetable else 1
    if timetable is None or horizon < 2:
        return 1.0
    # The pilot's steps are those of a usual week, so that an update or a calendar does not change the scale.
    usual = timetable.usual_week()
    job = Job(
        dataclasses.replace(estimate, timetable=usual), HORIZONS_PER_PATH * horizon, SEED, "stationary", resample=0
    )
    is_counted = ~usual.positions_ahead(job.n_steps).is_night

    def sums_of_squares(paths: Paths) -> np.ndarray:
        moves = codes_of(paths)[:, is_counted].astype(np.int64) - MAX_CODE
        blocks = moves[:, : moves.shape[1] // horizon * horizon].reshape(len(paths), -1, horizon)
        return np.column_stack([(blocks.sum(axis=2) ** 2).sum(axis=1), (blocks**2).sum(axis=(1, 2))])

    here = dataclasses.replace(executor.for_small_jobs, progress=False)
    found = here.run(job, range(PILOT_STEPS // job.n_steps), AsCurves({"sums": Custom(sums_of_squares)}, "curves"))
    of_blocks, of_steps = map(math.fsum, found["sums"].curves.T)
    return min(math.sqrt(of_blocks / of_steps), LARGEST_SCALE) if of_steps else 1.0

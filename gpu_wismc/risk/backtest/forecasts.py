"""Many forecasts as one ensemble: the paths of a batch of forecast origins run side by side, on a thread or a GPU."""

from __future__ import annotations

import dataclasses
import hashlib

import numpy as np

from ...engine import AsSamples, Executor, ForecastOrigins, Job, PieceSize, Task
from ...model.estimate import Estimate
from ...model.factor import OLD_STATE_SIZE
from ...model.timetable import SessionPositions
from ...stats.extremes import TerminalReturn
from ..tail import risk_of_windows

BATCH_WINDOW_ROWS = 1 << 15
"""A windowed index has a copy of each origin's window for each way in which its sojourn may end."""


@dataclasses.dataclass(frozen=True)
class OriginBatch:
    origins: ForecastOrigins
    n_steps: int
    session_positions: SessionPositions | None
    """Of the steps, which all these origins share. None without a clock."""
    losses: np.ndarray
    """The realised loss of each forecast window."""
    numbers: np.ndarray
    """The caller's own, for each origin."""


@dataclasses.dataclass(frozen=True)
class WindowForecasts(Task[OriginBatch]):
    """Of one model. A window's row is its value at risk at each level, its shortfall at each, and its loss's rank."""

    estimate: Estimate
    seed: int
    levels: tuple[float, ...]
    drift: float | None
    """The expected return over a window, or None for the model's own."""
    is_short: bool
    leverage: float

    def typical_job(self, n_steps: int) -> Job:
        return Job(self.estimate, n_steps, self.seed, "last", resample=0).measuring({"ending": TerminalReturn()})

    def origins_per_batch(self, size: PieceSize, n_paths: int, n_steps: int) -> int:
        by_window = BATCH_WINDOW_ROWS // max(1, self.estimate.present.index.window.size)
        return max(1, min(size.paths // n_paths, size.path_steps // (n_paths * n_steps), by_window))

    def run(self, piece: OriginBatch, executor: Executor) -> np.ndarray:
        """The paths are of the asset that moves `leverage` times as far, of which 1 / leverage is held."""
        samples = executor.run(self._job(piece), piece.origins.paths, AsSamples(TerminalReturn(self.leverage)))
        size, is_short = abs(self.leverage), self.is_short or self.leverage < 0
        drift = None if self.drift is None else self.leverage * self.drift
        var, shortfall, rank = risk_of_windows(samples, size * piece.losses, self.levels, drift, is_short)
        return np.column_stack([var / size, shortfall / size, rank])

    def keys(self, piece: OriginBatch) -> list[bytes]:
        origins = piece.origins
        model = f"{dataclasses.replace(self._job(piece), start='last').digest()} {piece.n_steps}".encode()
        if self.leverage != 1:
            model += f" {self.leverage}".encode()
        states = origins.chain_states
        if self.estimate.factor and self.estimate.factor.is_of_format_3:
            states = dataclasses.replace(states, factor=states.factor[:, :OLD_STATE_SIZE])
        columns = [*vars(states).values(), piece.losses, np.array(origins.paths[:: origins.paths_each])]
        return [
            hashlib.sha256(model + b"".join(column[row].tobytes() for column in columns)).digest()
            for row in range(len(piece.numbers))
        ]

    def _job(self, batch: OriginBatch) -> Job:
        positions = batch.session_positions
        return Job(self.estimate, batch.n_steps, self.seed, batch.origins, resample=0, session_positions=positions)

"""Everything that decides what a path is, and what is kept of it. Workers are sent one of these."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import secrets
import weakref
from collections.abc import Callable, Mapping
from typing import Any, Final, Literal

import numpy as np

from ..backends.base import FACTOR_STATE, FactorStep
from ..model.clock import WORST_RETURN, scaled_values
from ..model.estimate import Estimate
from ..model.factor import OLD_RULE_SIZE, OLD_STATE_SIZE
from ..model.horizon import Horizon
from ..model.model import estimate_of, notes_of
from ..model.scenario import Scenario
from ..model.timetable import EVERY_DAY, SessionPositions, Timetable
from ..stats.base import Reduction, ReturnCodes, Statistic, reduction_of
from ..stats.timeline import FIRST_PRICE, Timeline
from ..support import checks, limits, portable
from .clock_table import ClockTable, clock_rows, factor_rows
from .start import ForecastOrigins, StartChoice, build_start, check_start
from .tables import build_tables

DEFAULT_RESAMPLE = 16
SEED_BITS = 48

MARTINGALE: Final = "martingale"

Seed = int | np.random.Generator | None
DriftChoice = float | Literal["martingale"] | None
"""The expected return over a path; or that of a martingale; or None for the model's own."""
NO_SCENARIO = Scenario()

_codes: weakref.WeakKeyDictionary[Estimate, ReturnCodes] = weakref.WeakKeyDictionary()
"""Kept, with their logarithms, since a backtest runs many short jobs of one model."""


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    estimate: Estimate
    n_steps: int
    seed: int
    start: StartChoice | ForecastOrigins
    resample: int
    """Paths per bootstrap kernel, or 0 for the fitted kernel."""
    reductions: dict[str, Reduction] = dataclasses.field(default_factory=dict)
    session_positions: SessionPositions | None = None
    """Of the steps, where they are those of some data and not the timetable's."""
    last_price: float | None = None
    drift: DriftChoice = None
    trend: float | np.ndarray = 0.0
    """What is added to each log return for a numeric drift. For joint paths it is a column, with a row to an asset."""
    sign_scales: tuple[float, ...] = ()
    """For a martingale, what multiplies each part's returns within a session as they are given their random signs."""
    scenario: Scenario = NO_SCENARIO
    """It has been applied to the estimate, and is here for the record."""
    start_seed: int | None = None
    """Picks the start in place of `seed`."""

    @classmethod
    def checked(cls, model: Any, n_steps: Any, seed: Any, start: Any, resample: Any) -> Job:
        estimate = estimate_of(model)
        if isinstance(resample, bool):
            resample = DEFAULT_RESAMPLE if resample else 0
        length, notes = Horizon.parsed(n_steps, "n_steps", limits.MAX_STEPS), notes_of(model)
        job = cls(
            estimate,
            length.steps,
            check_seed(seed),
            check_start(estimate, start),
            checks.whole("resample", resample, 0, limits.MAX_PATHS),
            last_price=notes.last_price,
        )
        if job.resample:
            estimate.require_data("Resampling", "leave it out")
        return job if length.steps else job.lasting(length, notes.grid.freq if notes.grid else None)

    def lasting(self, length: Horizon, freq: str | None) -> Job:
        return dataclasses.replace(self, n_steps=length.n_steps(self.hours, freq))

    @property
    def parts(self) -> tuple[Job, ...]:
        """The jobs whose chains are advanced."""
        return (self,)

    @property
    def names(self) -> tuple[str, ...]:
        """Of the assets, for joint paths."""
        return ()

    @property
    def chain_steps(self) -> int:
        """Those that one path costs."""
        return self.n_steps * len(self.parts)

    @property
    def stated_start(self) -> StartChoice:
        return "last" if isinstance(self.start, ForecastOrigins) else self.scenario.start or self.start

    @property
    def hours(self) -> Timetable | None:
        """Paths without time stamps still need the market's hours, to turn a duration into steps."""
        return self.timetable or (self.estimate.timetable.at_close() if self.estimate.timetable else None)

    @property
    def timeline(self) -> Timeline:
        first_price = self.last_price if self.last_price and self.start == "last" else FIRST_PRICE
        if self.session_positions:
            return Timeline(self.n_steps, None, first_price)
        return Timeline(self.n_steps, self.timetable, first_price, hours=self.hours)

    @functools.cached_property
    def return_codes(self) -> ReturnCodes:
        own = self._own_codes
        if not np.any(self.trend):
            return own
        return dataclasses.replace(own, values=portable.expm1(own.logs + self.trend), is_shifted=True)

    @property
    def _own_codes(self) -> ReturnCodes:
        if self.sign_scales:
            scaled = self.estimate.factor or self.estimate.clock or self.estimate.emission
            assert scaled
            return ReturnCodes(martingale_values(scaled.quantum), scaled.quantum)
        if factor := self.estimate.factor:
            return _scaled_codes(factor.quantum)
        if (estimate := self.estimate) not in _codes:
            drawn = estimate.clock or estimate.emission
            values, quantum = (drawn.values, drawn.quantum) if drawn else (estimate.rule.state_values, None)
            _codes[estimate] = ReturnCodes(values, quantum)
        return _codes[estimate]

    @functools.cached_property
    def timetable(self) -> Timetable | None:
        """Its end is where the paths start. Unless that is the data's end, a clock starts at the next opening."""
        timetable = self.estimate.timetable
        if timetable is None or self.start == "last":
            return timetable
        return timetable.at_close() if self.estimate.clock else None

    @functools.cached_property
    def seasonal_rows(self) -> ClockTable | None:
        return self.for_each_step(clock_rows) if self.estimate.clock else None

    @functools.cached_property
    def factor_steps(self) -> ClockTable | None:
        return self.for_each_step(factor_rows) if self.estimate.factor else None

    @functools.cached_property
    def sign_rows(self) -> ClockTable | None:
        """Nights keep their size. Without a clock no step is known to be one."""
        if not self.sign_scales:
            return None
        scale = np.float32(self.sign_scales[0])
        if not self.estimate.clock:
            return ClockTable(np.array([[scale]]), n_week=1)
        return self.for_each_step(lambda _, positions: np.where(positions.is_night, np.float32(1), scale)[:, None])

    def for_each_step(self, rows: Callable[[Estimate, SessionPositions], np.ndarray]) -> ClockTable:
        if self.session_positions:
            return ClockTable(rows(self.estimate, self.session_positions))
        timetable = self.timetable or EVERY_DAY
        n_week, n_head = timetable.week_stamps.size, timetable.n_listed() + 1  # any closure may precede the first
        return ClockTable(
            rows(self.estimate, timetable.positions_ahead(min(self.n_steps, n_head + n_week))), n_head, n_week
        )

    @property
    def prefers_gpu(self) -> bool:
        return any(reduction.on_device for reduction in self.reductions.values())

    def digest(self) -> str:
        """A hash of every number that shapes a path. Stored checkpoints depend on its exact recipe."""
        estimate = self.estimate
        tables, start = build_tables(estimate, estimate.kernel), build_start(estimate, estimate.kernel, self.start)
        items = [
            tables.offsets,
            tables.thresholds,
            tables.outcomes,
            tables.edges,
            tables.emission,
            self.return_codes.values,
        ]
        is_old = estimate.factor is not None and estimate.factor.is_of_format_3
        registers = start.pool.registers[: FACTOR_STATE + OLD_STATE_SIZE if is_old else None]
        items += [estimate.rule.lam, estimate.rule.memory or 0, registers, start.pool.window]
        items += [start.thresholds, start.burn_in]
        if self.resample:
            items += [*dataclasses.astuple(estimate.jumps), estimate.geometric]
        if self.seasonal_rows:
            items += [self.seasonal_rows.rows, self.seasonal_rows.n_head]
        if self.factor_steps and estimate.factor:
            rows, rule = self.factor_steps.rows, estimate.factor.rule
            items += (
                [rows[:, : FactorStep._fields.index("faster_keep")], rule[:OLD_RULE_SIZE]] if is_old else [rows, rule]
            )
        items += self.sign_scales
        digest = hashlib.sha256()
        for item in map(np.asarray, items):
            digest.update(f"{item.shape}".encode() + item.astype("<f8" if item.dtype.kind == "f" else "<i8").tobytes())
        return digest.hexdigest()

    def keeping(self, reductions: dict[str, Reduction]) -> Job:
        return dataclasses.replace(self, reductions=reductions)

    def measuring(self, statistics: Mapping[str, Statistic]) -> Job:
        return_codes, timeline = self.return_codes, self.timeline
        return self.keeping({name: reduction_of(stat, return_codes, timeline) for name, stat in statistics.items()})


@functools.lru_cache(maxsize=4)
def _scaled_codes(quantum: float) -> ReturnCodes:
    """Models that are updated from one another share these."""
    return ReturnCodes(scaled_values(quantum), quantum)


def martingale_values(quantum: float) -> np.ndarray:
    """The return of each code. A gain is capped where the opposite loss is."""
    return np.minimum(scaled_values(quantum), -WORST_RETURN)


def check_seed(seed: Any) -> int:
    """The seed. One that is drawn, afresh or from a Generator, is exact in JSON readers and spreadsheets."""
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(1 << SEED_BITS))
    return secrets.randbits(SEED_BITS) if seed is None else checks.whole("seed", seed, 0, 2**64 - 1)


def check_paths(n_paths: Any, first_path: Any) -> range:
    n_paths = checks.whole("n_paths", n_paths, 1, limits.MAX_PATHS)
    first_path = checks.whole("first_path", first_path, 0, 2**62)
    return range(first_path, first_path + n_paths)

"""The job of a joint model: a job for each of its parts, and the tables that mix them."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
from typing import Any

import numpy as np

from ..backends import philox
from ..backends.base import ASSETS_AT_ONCE, MixTables
from ..errors import InputError
from ..model.clock import scaled_values
from ..model.emission import MAX_CODE
from ..model.joint import JointModel, joint_contents
from ..model.mixing import JointEstimate
from ..model.model import Model
from ..model.scenario import Scenario, in_scenario
from ..stats.base import ReturnCodes
from ..stats.timeline import FIRST_PRICE, Timeline
from .clock_table import ClockTable
from .job import Job, martingale_values
from .start import ForecastOrigins

LARGEST_WEIGHT, LARGEST_SUM = (1 << 15) - 1, ((1 << 31) - 1) // MAX_CODE


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class JointJob(Job):
    """Its `estimate` is the market's, which gives the steps their times."""

    joint: JointEstimate
    last_prices: tuple[float | None, ...] = ()
    part_starts: tuple[ForecastOrigins, ...] = ()
    """In place of `start`, for forecasts from many origins at once."""

    @functools.cached_property
    def parts(self) -> tuple[Job, ...]:
        """Each has a seed of its own. Stationary paths start all their parts from the same day of the data."""
        words = philox.words(self.seed, philox.PART_STREAM, 0, len(self.joint.parts), 0, 2).T.tolist()
        return tuple(
            Job(
                estimate=estimate,
                n_steps=self.n_steps,
                seed=low | (high << 32),
                start=self.part_starts[number] if self.part_starts else self.start,
                resample=self.resample,
                session_positions=self.session_positions,
                sign_scales=self.sign_scales[number : number + 1],
                start_seed=self.seed if self.start == "stationary" else None,
            )
            for number, (estimate, (low, high)) in enumerate(zip(self.joint.parts, words, strict=True))
        )

    @property
    def names(self) -> tuple[str, ...]:
        return self.joint.names

    @functools.cached_property
    def timeline(self) -> Timeline:
        known = self.last_prices if self.start == "last" and self.last_prices else [None] * len(self.names)
        return dataclasses.replace(super().timeline, first_price=tuple(price or FIRST_PRICE for price in known))

    @functools.cached_property
    def _own_codes(self) -> ReturnCodes:
        values_of = martingale_values if self.sign_scales else scaled_values
        quanta = self.joint.mixing.quanta.tolist()
        return ReturnCodes(np.array([values_of(quantum) for quantum in quanta]), quanta[0], names=self.names)

    @functools.cached_property
    def nights(self) -> ClockTable:
        return self.for_each_step(lambda _, positions: positions.is_night.astype(np.int32)[:, None])

    @property
    def mix_tables(self) -> MixTables:
        mixing = self.joint.mixing
        market, *residuals = (part.factor.quantum for part in self.joint.parts if part.factor)
        roots = mixing.roots * np.array(residuals) / mixing.quanta[:, None]
        sizes = np.abs(roots)
        # Each weight may be rounded up by a half. The sum is taken in order, so it is the same on every machine.
        units = np.maximum(
            sizes.max(axis=2) / LARGEST_WEIGHT, sizes.cumsum(axis=2)[..., -1] / (LARGEST_SUM - len(residuals))
        )
        units = np.maximum(units, 1e-30)
        spare_rows = (0, -len(self.names) % ASSETS_AT_ONCE)
        weights = np.pad(np.rint(roots / units[..., None]), ((0, 0), spare_rows, (0, len(residuals) % 2)))
        scales = np.pad(np.dstack([mixing.loadings * market / mixing.quanta, units]), ((0, 0), spare_rows, (0, 0)))
        return MixTables(
            weights=np.ascontiguousarray(weights, np.int16),
            scales=np.ascontiguousarray(scales, np.float32),
            floor=np.float32(1 - mixing.common_share),
            slope=np.float32(mixing.common_share),
        )

    def digest(self) -> str:
        digest = hashlib.sha256("".join([*self.names, *(part.digest() for part in self.parts)]).encode())
        for item in (*self.mix_tables, self.joint.mixing.quanta, self.trend):
            digest.update(np.asarray(item).astype("<f8").tobytes())
        return digest.hexdigest()


def paths_job(model: Any, n_steps: Any, seed: Any, start: Any, resample: Any, volatility: Any = None) -> Job:
    """The job for the arguments of `simulate`, of one asset or of several."""
    if not isinstance(model, Model | JointModel):
        raise InputError(f"Expected a model, not {type(model).__name__}; make one with fit(returns) or load(path).")
    scenario = Scenario.checked(start, volatility)
    start = "last" if scenario.start else start
    from_end = isinstance(start, str) and start == "last"
    if isinstance(model, Model):
        job = Job.checked(in_scenario(model, scenario, from_end), n_steps, seed, start, resample)
        return dataclasses.replace(job, scenario=scenario)
    if isinstance(start, tuple | list):
        raise InputError("A joint model has no single state to start in; give 'stationary', 'last' or a time.")
    joint, notes, *_ = joint_contents(in_scenario(model, scenario, from_end))
    market = Job.checked(Model(joint.parts[0], notes[0]), n_steps, seed, start, resample)
    return JointJob(
        estimate=market.estimate,
        n_steps=market.n_steps,
        seed=market.seed,
        start=market.start,
        resample=market.resample,
        scenario=scenario,
        joint=joint,
        last_prices=tuple(own.last_price for own in notes),
    )

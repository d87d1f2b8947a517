"""Set a simulated curve beside the data's, and measure and test the difference."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import msgspec
import numpy as np
import pandas as pd

from ..fitting.measures import acf_error, fpt_gap
from ..results.curves import Curves, contents_of
from ..stats.base import Label

FAR = 2
"""Times the largest distance of any path from the mean, in standard deviations."""


class ObservedCurves(NamedTuple):
    """One statistic of the data."""

    discretized: np.ndarray
    raw: np.ndarray
    fitted_data: np.ndarray | None = None
    """Of the other data that the model was fitted to."""


class SimulatedCurves(NamedTuple):
    """One statistic of the model and of its baselines."""

    model: Curves
    indexed_markov: Curves
    semi_markov: Curves
    markov: Curves


class CurveError(msgspec.Struct, frozen=True):
    error: float | None
    """None where the curve is undefined."""
    p_value: float | None
    """None where no test was made."""
    p_floor: float | None
    """The lowest p-value that this many paths can give."""
    mc_error: float | None = None
    """The Monte Carlo error of `error`, at most."""

    def is_rejected(self, level: float) -> bool:
        return self.p_value is not None and self.p_value <= 1 - level + 1e-12


class CurveErrors(msgspec.Struct, frozen=True):
    model: CurveError
    raw: CurveError
    """Of the model against the raw data."""
    semi_markov: CurveError
    markov: CurveError
    n_nan: int
    indexed_markov: CurveError
    fitted_data: CurveError | None
    """Of the curve of the data that the model was fitted to, where it is judged on others."""


@dataclasses.dataclass(frozen=True)
class CurveComparison:
    """One curve of the model beside the data's."""

    label: Label
    table: pd.DataFrame
    scores: CurveErrors
    far_point: str | None
    """A point at which the data lie far beyond every path. A test of ranks cannot tell that from just beyond."""
    path_values: np.ndarray | None = None
    """For a statistic that is one number, that of each of the model's paths."""
    given_name: str | None = None
    """Of a user's statistic."""

    @property
    def name(self) -> str:
        return self.given_name or curve_name(self.label)

    @property
    def measure(self) -> str:
        return _measure(self.label)

    def text(self, score: CurveError) -> str:
        if score.error is None:
            return "undefined"
        return format(
            score.error, ".3g" if self.label.kind == "custom" else ".2f" if self.measure == "error" else ".3f"
        )


def curve_name(label: Label) -> str:
    return f"first passage to {label.rho:g}" if label.kind == "fpt" else label.y_label


def _measure(label: Label) -> str:
    """A relative error suits the ACF of squares. The other curves pass through zero."""
    return "error" if label.transform == "squared" else "gap"


@dataclasses.dataclass(frozen=True)
class CurveTester:
    against_raw: bool
    level: float
    same_length: bool
    """A curve's spread depends on its series' length, so only paths as long as the data can test it."""

    def match(self, simulated: SimulatedCurves, observed: ObservedCurves) -> CurveComparison:
        curves, target = simulated.model, observed.raw if self.against_raw else observed.discretized
        band = curves.band(self.level)
        table = pd.DataFrame({"observed": observed.discretized, "observed_raw": observed.raw}, band.index)
        table = table.join(band).assign(mc_error=curves.mc_error)
        if not curves.summarised:
            whole = curves.band(self.level, "simultaneous", observed=target if self._can_test(curves, target) else None)
            table = table.assign(simultaneous_lower=whole["lower"], simultaneous_upper=whole["upper"])
        table = table.assign(semi_markov=simulated.semi_markov.mean, markov=simulated.markov.mean)
        table = table.assign(indexed_markov=simulated.indexed_markov.mean)
        label, fitted_data = contents_of(curves).label, None
        if observed.fitted_data is not None:
            table = table.assign(fitted_data=observed.fitted_data)
            fitted_data = CurveError(_distance(label, observed.fitted_data, target), None, None)
        scores = CurveErrors(
            model=self._score(curves, target),
            raw=self._score(curves, observed.raw),
            semi_markov=self._score(simulated.semi_markov, target),
            markov=self._score(simulated.markov, target),
            n_nan=curves.n_nan,
            indexed_markov=self._score(simulated.indexed_markov, target),
            fitted_data=fitted_data,
        )
        path_values = curves.curves[:, 0] if curves.x.size == 1 and not curves.summarised else None
        far_point = _far_point(curves, target) if self._can_test(curves, target) else None
        return CurveComparison(label, table, scores, far_point, path_values)

    def _can_test(self, curves: Curves, observed: np.ndarray) -> bool:
        is_enough = (curves.n_paths - curves.n_nan + 1) * (1 - self.level) >= 1 - 1e-9
        return self.same_length and not curves.summarised and is_enough and bool(np.isfinite(observed).all())

    def _score(self, curves: Curves, observed: np.ndarray) -> CurveError:
        p_value = curves.p_value(observed) if self._can_test(curves, observed) else None
        p_floor = None if p_value is None else 1 / (curves.n_paths - curves.n_nan + 1)
        label = contents_of(curves).label
        error, noise = (_distance(label, curve, observed) for curve in (curves.mean, observed + curves.mc_error))
        return CurveError(error, p_value, p_floor, noise)


def _far_point(curves: Curves, observed: np.ndarray) -> str | None:
    rows = curves.curves[np.isfinite(curves.curves).all(axis=1)]
    spread = rows.std(axis=0)
    spread[spread <= 1e-9 * np.abs(curves.mean)] = np.inf
    distances = np.abs(observed - curves.mean) / spread
    if distances.max() <= FAR * np.max(np.abs(rows - curves.mean) / spread):
        return None
    return f"{contents_of(curves).label.x_label} {curves.x[distances.argmax()]}"


def _distance(label: Label, curve: np.ndarray, observed: np.ndarray) -> float | None:
    error = float((acf_error if _measure(label) == "error" else fpt_gap)(curve, observed))
    return error if math.isfinite(error) else None

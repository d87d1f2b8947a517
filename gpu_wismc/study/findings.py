"""What a study is asked to do, and the record of what it found."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..model.kernel import Jumps
from ..model.model import Model, estimate_of
from ..results.result import Result
from ..stats.fpt import FPT
from ..support import checks, limits
from .curve_tests import CurveComparison


@dataclasses.dataclass(frozen=True)
class StudySettings:
    seed: int
    n_paths: int
    n_steps: int | None
    """None for the length of the data."""
    rhos: tuple[float, ...]
    max_lag: int | None
    level: float
    sweep: bool
    resample: bool | int
    fitting: dict[str, Any]
    """Keywords for `fit`."""

    @classmethod
    def checked(
        cls,
        *,
        seed: int,
        n_paths: Any,
        n_steps: Any,
        rho: Any,
        max_lag: Any,
        level: Any,
        sweep: Any,
        resample: Any,
        fitting: dict[str, Any],
    ) -> StudySettings:
        rhos: list[Any] = list(rho) if isinstance(rho, Iterable) and not isinstance(rho, str) else [rho]
        if not rhos:
            raise InputError("rho is empty; give at least one price ratio, such as 1.005.")
        return cls(
            seed=seed,
            n_paths=checks.whole("n_paths", n_paths, 1, limits.MAX_PATHS),
            n_steps=None if n_steps is None else checks.whole("n_steps", n_steps, 1, limits.MAX_STEPS),
            rhos=tuple(dict.fromkeys(FPT(each).rho for each in rhos)),
            max_lag=None if max_lag is None else checks.whole("max_lag", max_lag, 1, limits.MAX_LAG),
            level=checks.level(level),
            sweep=bool(sweep),
            resample=resample,
            fitting=fitting,
        )

    def keywords(self) -> dict[str, Any]:
        """For the call of `study` that has these settings."""
        own = {name: value for name, value in vars(self).items() if name not in ("rhos", "fitting")}
        return {**own, "rho": list(self.rhos), **self.fitting}


@dataclasses.dataclass(frozen=True)
class FittedData:
    """A model beside the series that it is judged on."""

    model: Model
    is_own: bool
    """Whether the study fitted the model."""
    returns: np.ndarray
    scaled: np.ndarray
    """The returns that the states are of: divided by the model's seasonal and daily scales, if it has any."""
    states: np.ndarray
    index_at_jumps: np.ndarray
    sample_prices: np.ndarray
    """A few simulated paths."""
    sojourns: Jumps
    """Of this series, in the model's states and index bins."""
    fitted_share: float | None
    """Roughly, of this series, how much the model was fitted to. None for a model from a kernel."""

    @property
    def is_fitted_data(self) -> bool:
        """Whether this series is all that the model was fitted to, here or before."""
        return self.fitted_share == 1 and self.returns.size == self.model.n_returns


@dataclasses.dataclass(frozen=True)
class CurveFindings:
    """Each curve of the model beside the data's."""

    acf: CurveComparison
    acf_within_sessions: CurveComparison | None
    """Only where the model has intraday seasonality, and it or the data have overnight returns."""
    acf_returns: CurveComparison
    fpt: list[CurveComparison]
    fpt_density: list[CurveComparison]
    """Empty where the ensemble was too large to keep its curves."""
    target: str
    """The column of the data that the model is meant to match."""
    stats: dict[str, CurveComparison]
    """The user's own."""
    indexed_markov_lam: float

    @property
    def judged_acf(self) -> CurveComparison:
        return self.acf_within_sessions or self.acf


@dataclasses.dataclass(frozen=True)
class Findings(FittedData, CurveFindings):
    settings: StudySettings
    result: Result
    daily_facts: pd.DataFrame | None
    variance_ratio: float
    """The simulated variance over the data's."""
    lam_sweep: pd.DataFrame | None
    memory_sweep: pd.DataFrame | None
    nested: pd.DataFrame

    @property
    def has_factor(self) -> bool:
        """The semi-Markov and Markov baselines then lack the volatility factor, as well as the index."""
        return estimate_of(self.model).factor is not None

    @property
    def calibration(self) -> pd.DataFrame | None:
        """All that `fit` compared on these data, or else the sweep of lam."""
        searched = self.model.calibration if self.is_own else None
        return self.lam_sweep if searched is None else searched

    @property
    def matches(self) -> list[CurveComparison]:
        within_sessions = [self.acf_within_sessions] if self.acf_within_sessions else []
        return [self.acf, *self.fpt, self.acf_returns, *within_sessions, *self.stats.values()]

    @property
    def scores(self) -> pd.DataFrame:
        rows = []
        for match in self.matches:
            scores = match.scores
            errors = [score.error for score in (scores.model, scores.semi_markov, scores.markov, scores.raw)]
            rivals = [scores.indexed_markov.error, scores.fitted_data and scores.fitted_data.error]
            rows.append([match.name, *errors, scores.model.p_value, scores.model.p_floor, *rivals])
        columns = ["model", "semi_markov", "markov", "raw", "p_value", "p_floor", "indexed_markov", "fitted_data"]
        table = pd.DataFrame(rows, columns=["curve", *columns]).set_index("curve").astype(float)
        return table if any(match.scores.fitted_data for match in self.matches) else table.drop(columns="fitted_data")

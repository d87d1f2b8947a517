"""The ACF's error of models like a study's own, with another lam or memory."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd

from ..engine import Executor
from ..fitting.calibration import LAMS, SEED, SimulationScorer
from ..fitting.candidates import Candidate, FitOptions, Fitter, as_columns
from ..model.model import Model, estimate_of, notes_of

SWEEP_LAMS = (0.9, 0.99, 1.0)
SWEEP_MEMORIES = (2, 5, 10, 20, 50, 100, 200, 500)
NUMPY_SWEEP_STEPS = 20_000
"""NumPy pays for each step, however few the paths."""


class Sweeps:
    """Each model is fitted to `series`, with the states and the options of `model`."""

    def __init__(self, series: Any, model: Model, executor: Executor, say: Callable[[str], None]) -> None:
        self.series, self.model, self.executor, self.say = series, model, executor.for_small_jobs, say

    @functools.cached_property
    def _scorer(self) -> SimulationScorer:
        model = self.model
        fit_options = FitOptions(
            model.emission != "state",
            model.state_edges,
            notes_of(model).index_rule,
            clock=model.clock is not None,
            long_memory=estimate_of(model).factor is not None,
        )
        return SimulationScorer(Fitter(self.series, fit_options), self.executor)

    def by_lam(self, searched: pd.DataFrame | None, n_steps: int) -> pd.DataFrame:
        """From the model's own calibration, `searched`, if that has the errors."""
        model = self.model
        if searched is not None and "mse" in searched and searched["lam"].nunique() > 1:
            chosen = searched[searched["best"]].head(1) if searched["best"].any() else searched.head(1)
            return searched.merge(chosen[["n_states", "n_index_bins"]])
        self.say("Sweeping lambda")
        return self._sweep([(lam, model.memory) for lam in sorted({*LAMS, model.lam})], n_steps, effort=0.5)

    def by_memory(self, n_steps: int) -> pd.DataFrame:
        self.say("Sweeping memory")
        lams = [lam for lam in sorted({*SWEEP_LAMS, self.model.lam}) if lam == 1 or lam <= 0.99999]
        return self._sweep(itertools.product(lams, SWEEP_MEMORIES), n_steps, effort=0.25)

    def _sweep(self, points: Iterable[tuple[float, int | None]], n_steps: int, effort: float) -> pd.DataFrame:
        if self.executor.open_backend().name == "numpy":
            n_steps = min(n_steps, NUMPY_SWEEP_STEPS)
        candidates = [Candidate(self.model.n_states, self.model.n_index_bins, *point) for point in points]
        return pd.DataFrame(as_columns(self._scorer.compare(candidates, SEED, effort, n_steps=n_steps)))

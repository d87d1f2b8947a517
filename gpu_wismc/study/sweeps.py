"""The ACF's error of models like a study's own, with another lam or memory."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd

from ..engine import Executor
from ..fitting.anchoring import anchored_like
from ..fitting.calibration import LAMS, SEED, SimulationScorer
from ..fitting.candidates import Candidate, FitOptions, Fitter, as_columns
from ..fitting.search import best_lam_near
from ..gridding.screening import trusted
from ..model.estimate import Estimate
from ..model.model import Model, estimate_of, notes_of
from ..model.storage import VERSION
from ..support import limits
from .own_data import fitted_returns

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
        model, factor = self.model, estimate_of(self.model).factor
        fit_options = FitOptions(
            model.emission != "state",
            model.state_edges,
            notes_of(model).index_rule,
            clock=model.clock is not None,
            long_memory=factor is not None,
            newest_format=3 if factor and factor.is_of_format_3 else VERSION,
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

    def indexed_markov(self) -> Model:
        """With the lam that suits it best."""
        model = self.model
        own, start = estimate_of(model), Candidate(model.n_states, model.n_index_bins, model.lam, model.memory)

        def fit(candidate: Candidate, executor: Executor) -> Estimate:
            estimate = self._scorer.fitter.estimate(candidate).with_geometric_sojourns()
            return dataclasses.replace(anchored_like(estimate, own), timetable=own.timetable)

        if model.n_index_bins == 1 or (best := best_lam_near(start, self._scorer, fit)) == start:
            return model.baseline("indexed-markov")
        return Model(fit(best, self.executor), notes_of(model))

    def _sweep(self, points: Iterable[tuple[float, int | None]], n_steps: int, effort: float) -> pd.DataFrame:
        if self.executor.open_backend().name == "numpy":
            n_steps = min(n_steps, NUMPY_SWEEP_STEPS)
        candidates = [Candidate(self.model.n_states, self.model.n_index_bins, *point) for point in points]
        return pd.DataFrame(as_columns(self._scorer.compare(candidates, SEED, effort, n_steps=n_steps)))


def indexed_markov_of(model: Model, executor: Executor) -> Model:
    """For a model that is judged on other data, which its rival must not see either.

    Its lam is searched on the model's own states. A model that draws its returns, or has no data, lends it its own.
    """
    returns = None if model.emission != "state" else fitted_returns(model)
    if returns is None or returns.size < limits.MIN_RETURNS:
        return model.baseline("indexed-markov")
    return Sweeps(trusted(returns), model, executor, say=lambda text: None).indexed_markov()

"""Compare candidate models with the data by simulation."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Generator, Mapping, Sequence

import numpy as np

from ..engine import Executor, Job, run_models
from ..gridding.screening import trusted
from ..model.estimate import Estimate
from ..stats.base import Statistic
from ..stats.within_sessions import WithinSessionACF
from ..support.progress import progress_bar
from .anchoring import anchored
from .candidates import Candidate, Fitter, SimulationScore
from .measures import acf_error, fpt_gap, standard_acf, standard_fpt

LAMS = (0.8, 0.85, 0.88, 0.9, 0.91, 0.92, 0.93, 0.94, 0.95, 0.96, 0.97, 0.98, 0.99, 0.995)
FEWEST_IN_ROUND = 32
BEATEN_ERRORS = 3
"""Standard errors of a difference. Common random numbers make the true ones smaller, so this is cautious."""
RETURNS_AT_ONCE = 1 << 25
"""Each candidate in memory holds its own sojourns of the data."""
FPT_WEIGHT = 3
"""In the score for drawn returns, an FPT gap of 0.01 counts as much as an ACF error of 0.03."""
BARRIER_SIGMAS = 6
STEP_BUDGET, MAX_PATHS, MAX_PATH_STEPS = 40_000_000, 512, 1_000_000
SEED = 0
"""Fixed, so that a fitted model depends on its data and options alone."""


@dataclasses.dataclass
class _RunningCandidate:
    """A candidate, and its paths so far."""

    candidate: Candidate
    run: _SharedRun
    estimate: Estimate | None = None
    n_paths: int = 0
    curves: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    trial: SimulationScore = dataclasses.field(init=False)

    @property
    def is_windowed(self) -> bool:
        return self.candidate.memory is not None or self.candidate.lam == 1

    def job(self, executor: Executor) -> Job:
        self.estimate = self.estimate or self.run.fit(self.candidate, executor)
        return Job(self.estimate, self.run.n_steps, self.run.seed, "stationary", resample=0)

    def add(self, curves: Mapping[str, np.ndarray]) -> None:
        for name, rows in curves.items():
            self.curves[name] = np.vstack([self.curves[name], rows]) if self.n_paths else rows
        self.n_paths += len(curves["acf"])
        self.trial = _scored(self.candidate, self.curves, self.run.observed)
        if not self.run.keeps_estimates:
            self.estimate = None
        if self.n_paths == self.run.n_paths:
            self.estimate, self.curves = None, {}

    def is_beaten_by(self, other: _RunningCandidate) -> bool:
        margin = BEATEN_ERRORS * math.hypot(self.trial.loss_error, other.trial.loss_error)
        return self.trial.loss > other.trial.loss + margin


@dataclasses.dataclass(frozen=True)
class _SharedRun:
    """What every candidate of one comparison runs."""

    fit: Callable[[Candidate, Executor], Estimate]
    seed: int
    n_paths: int
    per_round: int
    n_steps: int
    statistics: dict[str, Statistic]
    observed: dict[str, np.ndarray]
    keeps_estimates: bool
    """Between rounds. They are fitted again where memory could not hold them all."""
    n_held: int
    """Candidates that may be in memory at once."""


class SimulationScorer:
    """Scores candidates on common random numbers: the same seed gives the same word at each path and step."""

    def __init__(self, fitter: Fitter, executor: Executor, within_sessions: bool = True) -> None:
        """Unless it is `within_sessions`, the ACF of a model with a clock includes the nights, which then decide it."""
        self.within_sessions = within_sessions
        self.fitter, self.executor, self.drawn = fitter, executor, fitter.fit_options.drawn
        # The data's curves, for each length of path. Candidates differ in their states only where returns are drawn.
        self.observed: dict[int, dict[str, np.ndarray]] = {}

    def compare(
        self,
        candidates: Sequence[Candidate],
        seed: int,
        effort: float = 1,
        n_paths: int | None = None,
        n_steps: int | None = None,
        n_rounds: int = 1,
        fit: Callable[[Candidate, Executor], Estimate] | None = None,
    ) -> list[SimulationScore]:
        """With several rounds the paths are run a part at a time, and a candidate that is clearly beaten stops.

        `fit` replaces the usual way to fit a candidate.
        """
        n_steps = min(n_steps or self.fitter.values.size, MAX_PATH_STEPS)
        n_paths = n_paths or max(16, int(effort * min(MAX_PATHS, STEP_BUDGET // n_steps)) // 16 * 16)
        run = self._shared_run(candidates, seed, n_paths, n_steps, n_rounds)
        run = dataclasses.replace(run, fit=fit or run.fit)
        running = entries = [_RunningCandidate(candidate, run) for candidate in candidates]
        with progress_bar(len(entries) * n_paths, "calibrating", self.executor.progress, "paths") as advance:
            while running and running[0].n_paths < n_paths:
                with contextlib.closing(self._round(run, running)) as finished:
                    for _ in finished:
                        advance(run.per_round)
                if running[0].n_paths < n_paths:
                    left = [entry for entry in running if not any(entry.is_beaten_by(other) for other in running)]
                    advance((len(running) - len(left)) * (n_paths - running[0].n_paths))
                    running = left
        return [entry.trial for entry in entries]

    def _shared_run(
        self, candidates: Sequence[Candidate], seed: int, n_paths: int, n_steps: int, n_rounds: int
    ) -> _SharedRun:
        sample = self.fitter.sample(candidates[0].n_states)
        series = self.fitter.values if self.drawn else sample.discretized
        statistics: dict[str, Statistic] = {"acf": standard_acf(n_steps)}
        measured = {"acf": series, "fpt": series}
        if sample.scaling and sample.scaling.profile.night_scale and self.within_sessions:
            statistics["acf"] = WithinSessionACF(standard_acf(n_steps).max_lag)
            measured["acf"] = series[~sample.scaling.session_positions.is_night]
        if self.drawn:
            statistics["fpt"] = standard_fpt(n_steps, 1 + max(1e-8, BARRIER_SIGMAS * series.std()))
        if n_steps not in self.observed:
            self.observed[n_steps] = {name: stat(trusted(measured[name])) for name, stat in statistics.items()}
        per_round = min(n_paths, max(FEWEST_IN_ROUND, n_paths // n_rounds))
        n_held = max(1, RETURNS_AT_ONCE // series.size)
        return _SharedRun(
            fit=functools.partial(fitted, self.fitter),
            seed=seed,
            n_paths=n_paths,
            per_round=per_round,
            n_steps=n_steps,
            statistics=statistics,
            observed=self.observed[n_steps],
            keeps_estimates=len(candidates) <= n_held,
            n_held=n_held,
        )

    def _round(self, run: _SharedRun, entries: list[_RunningCandidate]) -> Generator[None, None, None]:
        """Run the next paths of each candidate, yielding once for each."""
        paths = range(entries[0].n_paths, min(entries[0].n_paths + run.per_round, run.n_paths))
        executor = dataclasses.replace(self.executor, progress=False)
        for is_windowed in (False, True):
            if alike := [entry for entry in entries if entry.is_windowed == is_windowed]:
                yield from run_models(executor, alike, paths, run.statistics, run.n_held)


def fitted(fitter: Fitter, candidate: Candidate, executor: Executor) -> Estimate:
    return anchored(fitter.estimate(candidate), fitter.sample(candidate.n_states), executor)


def lowest_mse(trials: Sequence[SimulationScore]) -> SimulationScore | None:
    return min((trial for trial in trials if not math.isnan(trial.mse)), key=lambda trial: trial.mse, default=None)


def _scored(candidate: Candidate, curves: dict[str, np.ndarray], observed: dict[str, np.ndarray]) -> SimulationScore:
    """The errors of the mean curves, with Monte Carlo errors by the jackknife over paths."""
    valid = np.isfinite(curves["acf"]).all(axis=1)
    n_valid = int(valid.sum())
    means = {}
    for name, rows in curves.items():  # row 0 is the mean of all, and row p + 1 the mean without path p
        total = rows[valid].sum(axis=0)
        if n_valid > 1:
            means[name] = np.vstack([total / n_valid, (total - rows[valid]) / (n_valid - 1)])
        else:
            means[name] = np.full((2, total.size), np.nan)

    def spread(values: np.ndarray) -> float:
        return float(np.sqrt(max(n_valid - 1, 0) * values[1:].var()))

    errors = acf_error(means["acf"], observed["acf"])
    squares = np.mean((means["acf"] - observed["acf"]) ** 2, axis=1)
    trial = SimulationScore(
        candidate, valid.size, mse=float(squares[0]), mse_error=spread(squares), acf_error=float(errors[0])
    )
    if "fpt" not in curves:
        return trial
    gaps = fpt_gap(means["fpt"], observed["fpt"])
    scores = errors + FPT_WEIGHT * gaps
    return dataclasses.replace(trial, fpt_gap=float(gaps[0]), score=float(scores[0]), score_error=spread(scores))

"""Compare candidate models with the data by simulation."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..engine.choice import EngineOptions, choose
from ..engine.ensemble import ensemble
from ..engine.progress import progress_bar
from ..engine.threads import in_order
from ..errors import EstimateWarning, warn
from ..model.estimate import Estimate, Sample
from ..model.model import Model
from ..results.result import Result
from ..stats.acf import ACF
from ..stats.fpt import FPT, default_horizons
from ..support import checks

LAMS = (0.8, 0.85, 0.88, 0.9, 0.91, 0.92, 0.93, 0.94, 0.95, 0.96, 0.97, 0.98, 0.99, 0.995)
FEWEST_IN_ROUND = 32
BEATEN_ERRORS = 3
"""Standard errors of a difference. Common random numbers make the true ones smaller, so this is cautious."""
SMALL_STEPS = 1 << 27
"""A second or two on one thread, which is as long as Ctrl-C may have to wait."""
MOST_AT_ONCE = 8
"""Fitting needs the GIL, so more would only wait."""
RETURNS_AT_ONCE = 1 << 25
"""Each candidate in memory holds its own sojourns of the data."""
FPT_WEIGHT = 3
"""In the score for drawn returns, an FPT gap of 0.01 counts as much as an ACF error of 0.03."""
BARRIER_SIGMAS = 6
STEP_BUDGET, MAX_PATHS, MAX_PATH_STEPS = 40_000_000, 512, 1_000_000
SEED = 0
"""Fixed, so that a fitted model depends on its data and options alone."""


class Candidate(NamedTuple):
    n_states: int
    n_index_bins: int
    lam: float
    memory: int | None


@dataclasses.dataclass
class _Entry:
    """A candidate, and its paths so far."""

    candidate: Candidate
    model: Model | None = None
    n_paths: int = 0
    curves: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    scores: dict[str, float] = dataclasses.field(default_factory=dict)

    def add(self, result: Result, observed: dict[str, np.ndarray]) -> None:
        for name, found in result.items():
            self.curves[name] = np.vstack([self.curves[name], found.curves]) if self.n_paths else found.curves
        self.n_paths += result.n_paths
        self.scores = _scores(self.curves, observed)

    def is_beaten_by(self, other: _Entry) -> bool:
        key = "score" if "score" in self.scores else "mse"
        margin = BEATEN_ERRORS * math.hypot(self.scores[f"{key}_error"], other.scores[f"{key}_error"])
        return self.scores[key] > other.scores[key] + margin

    @property
    def row(self) -> dict[str, Any]:
        memory = self.candidate.memory or math.inf
        return {**self.candidate._asdict(), "memory": memory, "n_paths": self.n_paths, **self.scores}


class _Sharing(NamedTuple):
    n_at_once: int
    keywords: dict[str, Any]
    """For each one's `ensemble`."""


def standard_acf(n_steps: int, transform: str = "squared") -> ACF:
    """The paper's 100 lags, or fewer for a short series."""
    return ACF(max(1, min(100, n_steps // 4)), transform)


def standard_fpt(n_steps: int, rho: float = 1.005) -> FPT:
    """The default horizons, or shorter ones for a short series."""
    return FPT(rho, default_horizons(max(1, min(1000, n_steps // 4))))


def acf_error(simulated: np.ndarray, observed: np.ndarray) -> Any:
    """RMS(simulated - observed) / RMS(observed), along the last axis."""
    return np.sqrt(np.mean((simulated - observed) ** 2, axis=-1) / np.mean(observed**2))


def fpt_gap(simulated: np.ndarray, observed: np.ndarray) -> Any:
    return np.abs(simulated - observed).max(axis=-1)


@dataclasses.dataclass
class Contest:
    """Scores candidates on common random numbers: the same seed gives the same word at each path and step."""

    sample_of: Callable[[int], Sample]
    estimate_of: Callable[[Candidate], Estimate]
    drawn: bool
    run: dict[str, Any]
    """Keywords for `ensemble`."""
    progress: bool | None
    observed: dict[int, dict[str, np.ndarray]] = dataclasses.field(default_factory=dict)
    """The data's curves, for each length of path. Candidates differ in their states only where returns are drawn."""

    def compare(
        self,
        candidates: Sequence[Candidate],
        seed: int,
        effort: float = 1,
        n_paths: int | None = None,
        n_steps: int | None = None,
        n_rounds: int = 1,
    ) -> list[dict[str, Any]]:
        """With several rounds the paths are run a part at a time, and a candidate that is clearly beaten stops."""
        sample = self.sample_of(candidates[0].n_states)
        series = sample.returns if self.drawn else sample.discretized
        n_steps = min(n_steps or series.size, MAX_PATH_STEPS)
        n_paths = n_paths or max(16, int(effort * min(MAX_PATHS, STEP_BUDGET // n_steps)) // 16 * 16)
        stats: dict[str, Any] = {"acf": standard_acf(n_steps)}
        if self.drawn:
            stats["fpt"] = standard_fpt(n_steps, 1 + max(1e-8, BARRIER_SIGMAS * series.std()))
        if n_steps not in self.observed:
            self.observed[n_steps] = {name: stat(series) for name, stat in stats.items()}
        observed, per_round = self.observed[n_steps], min(n_paths, max(FEWEST_IN_ROUND, n_paths // n_rounds))
        n_held = max(1, RETURNS_AT_ONCE // series.size)
        sharing = self._sharing_threads(min(len(candidates), n_held), per_round, n_steps)
        keywords = {"seed": seed, "keep": "curves", "progress": False, **sharing.keywords}

        def run_round(entry: _Entry) -> None:
            model, done = entry.model or Model(self.estimate_of(entry.candidate), {}), entry.n_paths
            result = ensemble(model, min(per_round, n_paths - done), n_steps, stats, first_path=done, **keywords)
            entry.add(result, observed)
            entry.model = model if len(candidates) <= n_held else None
            if entry.n_paths == n_paths:
                entry.model, entry.curves = None, {}

        running = entries = [_Entry(candidate) for candidate in candidates]
        with progress_bar(len(entries) * n_paths, "calibrating", self.progress, "paths") as advance:
            while running and running[0].n_paths < n_paths:
                with contextlib.closing(in_order(run_round, running, sharing.n_at_once)) as finished:
                    for _ in finished:
                        advance(per_round)
                if running[0].n_paths < n_paths:
                    left = [entry for entry in running if not any(entry.is_beaten_by(other) for other in running)]
                    advance((len(running) - len(left)) * (n_paths - running[0].n_paths))
                    running = left
        return [entry.row for entry in entries]

    def _sharing_threads(self, n_candidates: int, n_paths: int, n_steps: int) -> _Sharing:
        """Small candidates run side by side: each then fills its vectors, and one is fitted while another runs."""
        options = EngineOptions.checked(**self.run)
        if n_paths * n_steps > SMALL_STEPS or choose(options, n_paths).backend.name != "numba":
            return _Sharing(1, self.run)
        n_threads = options.threads or checks.usable_cores()
        n_at_once = min(n_threads, n_candidates, MOST_AT_ONCE)
        return _Sharing(n_at_once, {"backend": "numba", "threads": n_threads // n_at_once})


def best_row(rows: Sequence[dict[str, Any]], column: str) -> int | None:
    values = np.array([row[column] for row in rows])
    return None if np.isnan(values).all() else int(np.nanargmin(values))


def warn_at_edge(lam: float, lams: Sequence[float]) -> None:
    if len(set(lams)) > 1 and lam in (min(lams), max(lams)) and lam != 1:
        warn(
            f"The best lam, {lam:g}, is at the edge of the grid ({min(lams):g} to {max(lams):g}); "
            "try values beyond it with 'wismc calibrate --lam' or calibrate(lams=...).",
            EstimateWarning,
        )


def _scores(curves: dict[str, np.ndarray], observed: dict[str, np.ndarray]) -> dict[str, float]:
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

    def with_error(name: str, values: np.ndarray) -> dict[str, float]:
        return {name: float(values[0]), f"{name}_error": float(np.sqrt(max(n_valid - 1, 0) * values[1:].var()))}

    errors = acf_error(means["acf"], observed["acf"])
    scores = with_error("mse", np.mean((means["acf"] - observed["acf"]) ** 2, axis=1)) | {"acf_error": float(errors[0])}
    if "fpt" in curves:
        gaps = fpt_gap(means["fpt"], observed["fpt"])
        scores |= {"fpt_gap": float(gaps[0])} | with_error("score", errors + FPT_WEIGHT * gaps)
    return scores

"""Compare candidate models with the data by simulation, and choose one."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .engine.ensemble import ensemble
from .engine.progress import progress_bar
from .errors import EstimateWarning, warn
from .model.estimate import Estimate, Sample
from .model.model import Model
from .stats.acf import ACF
from .stats.fpt import FPT, default_horizons

LAMS = (0.8, 0.85, 0.88, 0.9, 0.91, 0.92, 0.93, 0.94, 0.95, 0.96, 0.97, 0.98, 0.99, 0.995)
FALLBACK_LAM = 0.97
SIZES = ((5, 5), (7, 10), (9, 16), (15, 24), (21, 32))
"""States and index bins that are tried for drawn returns."""
MIN_JUMPS_PER_CELL = 100
N_FINALISTS = 10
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

    def compare(
        self,
        candidates: Sequence[Candidate],
        seed: int,
        effort: float = 1,
        n_paths: int | None = None,
        n_steps: int | None = None,
    ) -> list[dict[str, Any]]:
        sample = self.sample_of(candidates[0].n_states)
        series = sample.returns if self.drawn else sample.discretized
        n_steps = min(n_steps or series.size, MAX_PATH_STEPS)
        n_paths = n_paths or max(16, int(effort * min(MAX_PATHS, STEP_BUDGET // n_steps)) // 16 * 16)
        stats: dict[str, Any] = {"acf": standard_acf(n_steps)}
        if self.drawn:
            stats["fpt"] = standard_fpt(n_steps, 1 + max(1e-8, BARRIER_SIGMAS * series.std()))
        observed = {name: stat(series) for name, stat in stats.items()}
        rows = []
        with progress_bar(len(candidates), "calibrating", self.progress, "models") as advance:
            for candidate in candidates:
                model = Model(self.estimate_of(candidate), {})
                result = ensemble(model, n_paths, n_steps, stats, seed=seed, keep="curves", progress=False, **self.run)
                scores = _scores({name: result[name].curves for name in stats}, observed)
                rows.append(
                    {**candidate._asdict(), "memory": candidate.memory or math.inf, "n_paths": n_paths, **scores}
                )
                advance(1)
        return rows

    def choose(self, candidates: Sequence[Candidate]) -> tuple[Candidate, list[dict[str, Any]]]:
        """The best candidate, and the table of all with that one marked."""
        if not self.drawn:
            rows = self.compare(candidates, SEED)
            best = best_row(rows, "mse")
        else:
            rows, best = self._choose_guarded(candidates)
        table = [row | {"best": number == best} for number, row in enumerate(rows)]
        if best is None:
            warn("The ACF is undefined here, so nothing can be calibrated; use more states or data.", EstimateWarning)
            return min(candidates, key=lambda candidate: abs(candidate.lam - FALLBACK_LAM)), table
        warn_at_edge(candidates[best].lam, [candidate.lam for candidate in candidates])
        return candidates[best], table

    def _choose_guarded(self, candidates: Sequence[Candidate]) -> tuple[list[dict[str, Any]], int | None]:
        """Screen all, then score the finalists on fresh random numbers, so that luck cannot win.

        Of those within one standard error of the best, the one with the fewest cells is taken.
        """
        rows = self.compare(candidates, SEED, effort=0.25)
        ranked = [int(n) for n in np.argsort([row["score"] for row in rows]) if not np.isnan(rows[n]["score"])]
        finalists = ranked[:N_FINALISTS]
        if not finalists:
            return rows, None
        finals = self.compare([candidates[n] for n in finalists], SEED + 1, effort=2)
        for number, row in zip(finalists, finals, strict=True):
            rows[number] = row
        leader = rows[min(finalists, key=lambda n: rows[n]["score"])]
        tied = [n for n in finalists if rows[n]["score"] <= leader["score"] + leader["score_error"]] or finalists
        return rows, min(tied, key=lambda n: (candidates[n].n_states * candidates[n].n_index_bins, rows[n]["score"]))


def affordable(sizes: Sequence[tuple[int, int]], sample_of: Callable[[int], Sample]) -> list[tuple[int, int]]:
    """The sizes that the data can fill, and always the smallest."""
    return [
        size
        for size in sizes
        if size == sizes[0] or sample_of(size[0]).jump_times.size >= MIN_JUMPS_PER_CELL * math.prod(size)
    ]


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

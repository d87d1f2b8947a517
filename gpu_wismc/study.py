"""The paper's study of one instrument: the model and its baselines against the data."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from . import calibration
from .calibration import Candidate, acf_error, fpt_gap, standard_acf, standard_fpt
from .engine.choice import EngineOptions, choose
from .engine.ensemble import ensemble
from .engine.simulation import simulate
from .fitting import Fitter
from .model.model import Model
from .results.curves import Curves
from .results.result import Result
from .stats.acf import ACF
from .stats.fpt import FPT, as_density
from .stats.paths import Paths

BASELINES = {"semi_markov": "semi-markov", "markov": "markov"}
BASELINE_PATHS = 256
SWEEP_LAMS = (0.9, 0.99, 1.0)
SWEEP_MEMORIES = (2, 5, 10, 20, 50, 100, 200, 500)
NUMPY_SWEEP_STEPS = 20_000
"""NumPy pays for each step, however few the paths."""
SAMPLE_PATHS, SAMPLE_STEPS = 6, 2000


@dataclasses.dataclass(frozen=True)
class Settings:
    seed: int
    n_paths: int = 1000
    n_steps: int | None = None
    """By default, the length of the data."""
    rhos: tuple[float, ...] = (1.005,)
    max_lag: int | None = None
    level: float = 0.95
    sweep: bool = True
    backend: str = "auto"
    threads: int | None = None
    device: int | None = None
    resample: bool = False
    client: Any = None
    checkpoint: Path | None = None


@dataclasses.dataclass(frozen=True)
class Comparison:
    """One curve of the model beside the data's."""

    label: dict[str, Any]
    table: pd.DataFrame
    scores: dict[str, dict[str, float | None]]
    """'error' and 'p_value' of the 'model', of it against the 'raw' data, and of each baseline."""
    n_nan: int


@dataclasses.dataclass(frozen=True)
class Study:
    returns: np.ndarray
    model: Model
    settings: Settings
    result: Result
    acf: Comparison
    acf_returns: Comparison
    fpt: list[Comparison]
    fpt_density: list[Comparison]
    """Empty where the ensemble was too large to keep its curves."""
    lam_sweep: pd.DataFrame | None
    memory_sweep: pd.DataFrame | None
    samples: Paths
    variance_ratio: float

    @property
    def target(self) -> str:
        return _target(self.model)


def _target(model: Model) -> str:
    """The column of the data that the model is meant to match."""
    return "observed" if model.emission == "state" else "observed_raw"


def run_study(series: Any, model: Model, settings: Settings, say: Callable[[str], None] = lambda text: None) -> Study:
    returns = np.asarray(series, dtype=np.float64)
    n_steps = settings.n_steps or returns.size
    shortest = min(n_steps, returns.size)
    acf = ACF(settings.max_lag) if settings.max_lag else standard_acf(shortest)
    fpts = {"fpt" if n == 0 else f"fpt_{rho!r}": standard_fpt(shortest, rho) for n, rho in enumerate(settings.rhos)}
    stats: dict[str, ACF | FPT] = {"acf": acf, "acf_returns": ACF(acf.max_lag, "returns"), **fpts}
    discretized = model.state_values[model.discretize(returns)]
    observed = {name: {"observed": stat(discretized), "observed_raw": stat(returns)} for name, stat in stats.items()}
    engine: dict[str, Any] = {
        "seed": settings.seed,
        "backend": settings.backend,
        "threads": settings.threads,
        "device": settings.device,
    }

    say(f"Simulating {settings.n_paths:,} paths of {n_steps:,} steps")
    result = ensemble(
        model, settings.n_paths, n_steps, stats, resample=settings.resample, client=settings.client,
        checkpoint=settings.checkpoint, **engine,
    )  # fmt: skip
    if settings.client is not None:
        engine.update(backend="auto", device=None)  # the rest is small, and runs here
    say("Simulating the semi-Markov and Markov baselines")
    n_baseline = min(settings.n_paths, BASELINE_PATHS)
    baselines = {
        name: ensemble(model.baseline(kind), n_baseline, n_steps, stats, **engine) for name, kind in BASELINES.items()
    }
    judge = _Judge(_target(model), settings.level, n_steps == returns.size)

    def compare(
        name: str, view: Callable[[Curves], Curves] = lambda curves: curves, curve: Any = np.asarray
    ) -> Comparison:
        others = {kind: view(other[name]) for kind, other in baselines.items()}
        return judge.compare(view(result[name]), others, {key: curve(values) for key, values in observed[name].items()})

    densities = [
        compare(name, _density, lambda shares, x=fpt.x: as_density(x, shares))
        for name, fpt in fpts.items()
        if not result[name].summarised
    ]
    lam_sweep = memory_sweep = None
    if settings.sweep and model.n_index_bins > 1:
        say("Sweeping lambda and memory")
        lam_sweep, memory_sweep = _sweeps(series, model, shortest, engine)
    # Many short paths: they start in the stationary regime, and suit every back end.
    spread = ensemble(model, 4096, min(n_steps, SAMPLE_STEPS), {"variance": _mean_square}, **engine)["variance"]
    return Study(
        returns, model, settings, result, compare("acf"), compare("acf_returns"), [compare(name) for name in fpts],
        densities, lam_sweep, memory_sweep, simulate(model, SAMPLE_PATHS, min(shortest, SAMPLE_STEPS), **engine),
        float(spread.mean[0] / np.mean(returns**2)),
    )  # fmt: skip


def _mean_square(paths: Paths) -> np.ndarray:
    return np.mean(paths.returns**2, axis=1)


def _density(curves: Curves) -> Curves:
    label = FPT(curves._label["rho"], curves.x, density=True)._describe()
    return Curves(curves.x, as_density(curves.x, curves.curves), label, curves._group)


@dataclasses.dataclass(frozen=True)
class _Judge:
    target: str
    level: float
    same_length: bool
    """A curve's spread depends on its series' length, so only paths as long as the data can test it."""

    def compare(self, curves: Curves, baselines: dict[str, Curves], observed: dict[str, np.ndarray]) -> Comparison:
        target, band = observed[self.target], curves.band(self.level)
        table = pd.DataFrame(observed, band.index).join(band).assign(mc_error=curves.mc_error)
        if not curves.summarised:
            whole = curves.band(self.level, "simultaneous", observed=target if self._can_test(curves, target) else None)
            table = table.assign(simultaneous_lower=whole["lower"], simultaneous_upper=whole["upper"])
        table = table.assign(**{kind: other.mean for kind, other in baselines.items()})
        scores = {"model": self._score(curves, target), "raw": self._score(curves, observed["observed_raw"])}
        scores |= {kind: self._score(other, target) for kind, other in baselines.items()}
        return Comparison(curves._label, table, scores, curves.n_nan)

    def _can_test(self, curves: Curves, observed: np.ndarray) -> bool:
        is_enough = (curves.n_paths - curves.n_nan + 1) * (1 - self.level) >= 1 - 1e-9
        return self.same_length and not curves.summarised and is_enough and bool(np.isfinite(observed).all())

    def _score(self, curves: Curves, observed: np.ndarray) -> dict[str, float | None]:
        is_relative = curves._label.get("transform") == "squared"
        error = float((acf_error if is_relative else fpt_gap)(curves.mean, observed))
        p_value = curves.p_value(observed) if self._can_test(curves, observed) else None
        return {"error": error if math.isfinite(error) else None, "p_value": p_value}


def _sweeps(series: Any, model: Model, n_steps: int, engine: dict[str, Any]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The ACF's error against lam, from the model's own calibration if it had one, and against memory."""
    run = {key: engine[key] for key in ("backend", "threads", "device")}
    if choose(EngineOptions.checked(**run), 1).backend.name == "numpy":
        n_steps = min(n_steps, NUMPY_SWEEP_STEPS)
    contest = Fitter(series, model.emission, model.state_edges, model._notes["index_rule"], None, run, None).contest
    size, searched = (model.n_states, model.n_index_bins), model.calibration
    if searched is not None and searched["lam"].nunique() > 1:
        chosen = searched[searched["best"]].head(1) if searched["best"].any() else searched.head(1)
        by_lam = searched.merge(chosen[["n_states", "n_index_bins"]])
    else:
        candidates = [Candidate(*size, lam, model.memory) for lam in sorted({*calibration.LAMS, model.lam})]
        by_lam = pd.DataFrame(contest.compare(candidates, calibration.SEED, 0.5, n_steps=n_steps))
    lams = sorted({*SWEEP_LAMS, model.lam})
    candidates = [
        Candidate(*size, lam, memory) for lam in lams for memory in SWEEP_MEMORIES if lam == 1 or lam <= 0.99999
    ]
    return by_lam, pd.DataFrame(contest.compare(candidates, calibration.SEED, 0.25, n_steps=n_steps))

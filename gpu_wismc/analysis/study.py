"""The paper's study of one instrument: the model and its baselines against the data."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..engine.choice import EngineOptions, choose
from ..engine.ensemble import ensemble
from ..engine.simulation import simulate
from ..model.model import Model
from ..results.curves import Curves
from ..results.result import Result
from ..stats.acf import ACF
from ..stats.fpt import FPT, as_density
from ..stats.paths import Paths
from . import calibration
from .calibration import Candidate, acf_error, fpt_gap, standard_acf, standard_fpt
from .fitting import Fitter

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


class Study:
    """Each part is computed when it is first asked for, so that a report can draw one while the next is made.

    The model must have been fitted to the series.
    """

    def __init__(
        self, series: Any, model: Model, settings: Settings, say: Callable[[str], None] = lambda text: None
    ) -> None:
        self.series, self.model, self.settings, self.say = series, model, settings, say
        self.returns = np.asarray(series, dtype=np.float64)
        self.n_steps = settings.n_steps or self.returns.size
        self.shortest = min(self.n_steps, self.returns.size)
        acf = ACF(settings.max_lag) if settings.max_lag else standard_acf(self.shortest)
        self.fpts = {
            "fpt" if number == 0 else f"fpt_{rho!r}": standard_fpt(self.shortest, rho)
            for number, rho in enumerate(settings.rhos)
        }
        self.stats: dict[str, ACF | FPT] = {"acf": acf, "acf_returns": ACF(acf.max_lag, "returns"), **self.fpts}
        self.engine: dict[str, Any] = {
            "backend": settings.backend,
            "threads": settings.threads,
            "device": settings.device,
        }
        self.local_engine = (
            self.engine if settings.client is None else self.engine | {"backend": "auto", "device": None}
        )
        """A cluster runs the model's ensemble. The rest is small, and runs here."""

    @property
    def target(self) -> str:
        """The column of the data that the model is meant to match."""
        return "observed" if self.model.emission == "state" else "observed_raw"

    @functools.cached_property
    def result(self) -> Result:
        settings = self.settings
        self.say(f"Simulating {settings.n_paths:,} paths of {self.n_steps:,} steps")
        return ensemble(
            self.model, settings.n_paths, self.n_steps, self.stats, seed=settings.seed, resample=settings.resample,
            client=settings.client, checkpoint=settings.checkpoint, **self.engine,
        )  # fmt: skip

    @functools.cached_property
    def _baselines(self) -> dict[str, Result]:
        self.say("Simulating the semi-Markov and Markov baselines")
        shape = min(self.settings.n_paths, BASELINE_PATHS), self.n_steps
        return {
            name: ensemble(self.model.baseline(kind), *shape, self.stats, seed=self.settings.seed, **self.local_engine)
            for name, kind in BASELINES.items()
        }

    @functools.cached_property
    def _observed(self) -> dict[str, dict[str, np.ndarray]]:
        discretized = self.model.state_values[self.model.discretize(self.returns)]
        columns, fitted = {"observed": discretized, "observed_raw": self.returns}, self.model.observed
        defaults = {"acf": standard_acf(self.returns.size), "fpt": standard_fpt(self.returns.size)}
        curves = {}
        for name, stat in self.stats.items():
            is_known = name in defaults and stat._describe() == defaults[name]._describe()  # from fitting
            curves[name] = {key: fitted[name][key].to_numpy() if is_known else stat(columns[key]) for key in columns}
        return curves

    def _compare(
        self, name: str, view: Callable[[Curves], Curves] = lambda curves: curves, curve: Any = np.asarray
    ) -> Comparison:
        observed = {key: curve(values) for key, values in self._observed[name].items()}
        own, others = view(self.result[name]), {kind: view(other[name]) for kind, other in self._baselines.items()}
        return _Judge(self.target, self.settings.level, self.n_steps == self.returns.size).compare(
            own, others, observed
        )

    @functools.cached_property
    def acf(self) -> Comparison:
        return self._compare("acf")

    @functools.cached_property
    def acf_returns(self) -> Comparison:
        return self._compare("acf_returns")

    @functools.cached_property
    def fpt(self) -> list[Comparison]:
        return [self._compare(name) for name in self.fpts]

    @functools.cached_property
    def fpt_density(self) -> list[Comparison]:
        """Empty where the ensemble was too large to keep its curves."""
        kept = {name: fpt for name, fpt in self.fpts.items() if not self.result[name].summarised}
        return [self._compare(name, _density, functools.partial(as_density, fpt.x)) for name, fpt in kept.items()]

    @functools.cached_property
    def samples(self) -> Paths:
        n_steps = min(self.shortest, SAMPLE_STEPS)
        return simulate(self.model, SAMPLE_PATHS, n_steps, seed=self.settings.seed, **self.local_engine)

    @functools.cached_property
    def variance_ratio(self) -> float:
        # Many short paths: they start in the stationary regime, and suit every back end.
        n_steps, stats = min(self.n_steps, SAMPLE_STEPS), {"variance": _mean_square}
        spread = ensemble(self.model, 4096, n_steps, stats, seed=self.settings.seed, **self.local_engine)["variance"]
        return float(spread.mean[0] / np.mean(self.returns**2))

    @property
    def _sweeps(self) -> bool:
        return self.settings.sweep and self.model.n_index_bins > 1

    @functools.cached_property
    def lam_sweep(self) -> pd.DataFrame | None:
        """The ACF's error against lam, from the model's own calibration if it had one."""
        model, searched = self.model, self.model.calibration
        if not self._sweeps:
            return None
        if searched is not None and searched["lam"].nunique() > 1:
            chosen = searched[searched["best"]].head(1) if searched["best"].any() else searched.head(1)
            return searched.merge(chosen[["n_states", "n_index_bins"]])
        self.say("Sweeping lambda")
        return self._sweep([(lam, model.memory) for lam in sorted({*calibration.LAMS, model.lam})], effort=0.5)

    @functools.cached_property
    def memory_sweep(self) -> pd.DataFrame | None:
        if not self._sweeps:
            return None
        self.say("Sweeping memory")
        lams = [lam for lam in sorted({*SWEEP_LAMS, self.model.lam}) if lam == 1 or lam <= 0.99999]
        return self._sweep(itertools.product(lams, SWEEP_MEMORIES), effort=0.25)

    def _sweep(self, points: Iterable[tuple[float, int | None]], effort: float) -> pd.DataFrame:
        model, n_steps = self.model, self.shortest
        if choose(EngineOptions.checked(**self.local_engine), 1).backend.name == "numpy":
            n_steps = min(n_steps, NUMPY_SWEEP_STEPS)
        rule = model._notes["index_rule"]
        contest = Fitter(self.series, model.emission, model.state_edges, rule, None, self.local_engine, None).contest
        candidates = [Candidate(model.n_states, model.n_index_bins, *point) for point in points]
        return pd.DataFrame(contest.compare(candidates, calibration.SEED, effort, n_steps=n_steps))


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

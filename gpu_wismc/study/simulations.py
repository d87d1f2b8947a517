"""The simulations of the paper's study of one instrument: the model and its baselines against the data."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..engine.choice import EngineOptions, choose
from ..engine.ensemble import run_ensemble
from ..engine.job import Job
from ..engine.simulation import run_simulation
from ..errors import Notice, recording
from ..fitting.calibration import LAMS, SEED, SimulationScorer
from ..fitting.candidates import Candidate, FitOptions, Fitter, as_columns
from ..fitting.measures import standard_acf, standard_fpt
from ..gridding.screening import trusted
from ..model.model import Model, estimate_of, notes_of
from ..model.updating import as_seen
from ..report.verdict import Verdict
from ..results.curves import Curves, contents_of
from ..results.result import Result
from ..stats.acf import ACF
from ..stats.base import Statistic, label_of
from ..stats.custom import Custom
from ..stats.fpt import FPT, as_density
from ..stats.paths import Paths
from ..support import checks
from .curve_tests import CurveComparison, CurveTester, ObservedCurves, SimulatedCurves
from .daily_facts import daily_facts
from .findings import StudySettings
from .verdict import verdict

BASELINE_PATHS = 256
SWEEP_LAMS = (0.9, 0.99, 1.0)
SWEEP_MEMORIES = (2, 5, 10, 20, 50, 100, 200, 500)
NUMPY_SWEEP_STEPS = 20_000
"""NumPy pays for each step, however few the paths."""
SAMPLE_PATHS, SAMPLE_STEPS = 6, 2000
VARIANCE_PATHS = 4096


Part = TypeVar("Part")


def _part(compute: Callable[[Findings], Part]) -> functools.cached_property[Part]:
    """Computed once, with its warnings kept for the report."""

    @functools.wraps(compute)
    def recorded(findings: Findings) -> Part:
        with recording(findings.notices):
            return compute(findings)

    return functools.cached_property(recorded)


class Findings:
    """Each part is computed when it is first asked for, so that a report can draw one while the next is made."""

    def __init__(
        self,
        series: Any,
        model: Model,
        settings: StudySettings,
        options: EngineOptions,
        *,
        is_own: bool,
        notices: list[Notice],
        say: Callable[[str], None],
    ) -> None:
        """`is_own` says that the model was fitted to this series."""
        self.series, self.model, self.settings, self.options = series, model, settings, options
        self.is_own, self.notices, self.say = is_own, notices, say
        self.returns = checks.series(series).copy()
        self.n_steps = settings.n_steps or self.returns.size
        self.shortest = min(self.n_steps, self.returns.size)
        acf = ACF(settings.max_lag) if settings.max_lag else standard_acf(self.shortest)
        self.fpts = {
            "fpt" if number == 0 else f"fpt_{rho!r}": standard_fpt(self.shortest, rho)
            for number, rho in enumerate(settings.rhos)
        }
        self.stats: dict[str, Statistic] = {"acf": acf, "acf_returns": ACF(acf.max_lag, "returns"), **self.fpts}
        self.seen = as_seen(estimate_of(model), series)
        self.tester = CurveTester(model.emission != "state", settings.level, self.n_steps == self.returns.size)

    @property
    def has_factor(self) -> bool:
        """The baselines then lack it, as well as the index."""
        return estimate_of(self.model).factor is not None

    @property
    def target(self) -> str:
        """The column of the data that the model is meant to match."""
        return "observed_raw" if self.tester.against_raw else "observed"

    def _job(self, model: Model, n_steps: int, resample: bool | int = False) -> Job:
        return Job.checked(model, n_steps, self.settings.seed, "stationary", resample)

    def _small_ensemble(self, model: Model, n_paths: int, n_steps: int, stats: Mapping[str, Statistic]) -> Result:
        return run_ensemble(self._job(model, n_steps), range(n_paths), stats, self.options.for_small_jobs)

    @_part
    def result(self) -> Result:
        settings = self.settings
        self.say(f"Simulating {settings.n_paths:,} paths of {self.n_steps:,} steps")
        job = self._job(self.model, self.n_steps, settings.resample)
        return run_ensemble(job, range(settings.n_paths), self.stats, self.options)

    @_part
    def _baselines(self) -> list[Result]:
        self.say("Simulating the semi-Markov and Markov baselines")
        n_paths = min(self.settings.n_paths, BASELINE_PATHS)
        models = [self.model.baseline(kind) for kind in ("semi-markov", "markov")]
        return [self._small_ensemble(model, n_paths, self.n_steps, self.stats) for model in models]

    @_part
    def _observed(self) -> dict[str, ObservedCurves]:
        discretized = self.model.state_values[self.model.discretize(self.series)] * self.seen.scales
        defaults = {"acf": standard_acf(self.returns.size), "fpt": standard_fpt(self.returns.size)}
        curves = {}
        for name, stat in self.stats.items():
            if self.is_own and name in defaults and label_of(stat) == label_of(defaults[name]):
                known = self.model.observed[name]  # from fitting
                curves[name] = ObservedCurves(known["observed"].to_numpy(), known["observed_raw"].to_numpy())
            else:
                curves[name] = ObservedCurves(stat(trusted(discretized)), stat(trusted(self.returns)))
        return curves

    def _simulated(self, name: str) -> SimulatedCurves:
        return SimulatedCurves(self.result[name], *(baseline[name] for baseline in self._baselines))

    def _match(self, name: str) -> CurveComparison:
        return self.tester.match(self._simulated(name), self._observed[name])

    @_part
    def acf(self) -> CurveComparison:
        return self._match("acf")

    @_part
    def acf_returns(self) -> CurveComparison:
        return self._match("acf_returns")

    @_part
    def fpt(self) -> list[CurveComparison]:
        return [self._match(name) for name in self.fpts]

    @_part
    def fpt_density(self) -> list[CurveComparison]:
        """Empty where the ensemble was too large to keep its curves."""
        matches = []
        for name, fpt in self.fpts.items():
            if not self.result[name].summarised:
                simulated = SimulatedCurves(*(_density(fpt, curves) for curves in self._simulated(name)))
                observed = ObservedCurves(*(as_density(fpt.x, curve) for curve in self._observed[name]))
                matches.append(self.tester.match(simulated, observed))
        return matches

    @_part
    def daily_facts(self) -> pd.DataFrame | None:
        """For a model with a clock."""
        if self.seen.places is None:
            return None
        settings, job = self.settings, self._job(self.model, self.n_steps)
        options = self.options.for_small_jobs
        return daily_facts(job, self.returns, self.seen.places, settings.n_paths, settings.level, options)

    @_part
    def samples(self) -> Paths:
        job = self._job(self.model, min(self.shortest, SAMPLE_STEPS))
        return run_simulation(job, range(SAMPLE_PATHS), self.options.for_small_jobs)

    @_part
    def variance_ratio(self) -> float:
        # Many short paths: they start in the stationary regime, and suit every back end.
        n_steps, stats = min(self.n_steps, SAMPLE_STEPS), {"variance": Custom(_mean_square)}
        estimate = estimate_of(self.model)
        if estimate.clock and estimate.timetable:  # each time of day must count alike
            n_steps = estimate.timetable.week_stamps.size
        n_paths = int(np.clip(VARIANCE_PATHS * SAMPLE_STEPS // n_steps, 64, VARIANCE_PATHS))
        spread = self._small_ensemble(self.model, n_paths, n_steps, stats)["variance"]
        return float(spread.mean[0] / np.mean(self.returns**2))

    @property
    def _sweeps(self) -> bool:
        return self.settings.sweep and self.model.n_index_bins > 1

    @_part
    def lam_sweep(self) -> pd.DataFrame | None:
        """The ACF's error against lam, from the model's own calibration if it had one."""
        model, searched = self.model, self.model.calibration if self.is_own else None
        if not self._sweeps:
            return None
        if searched is not None and "mse" in searched and searched["lam"].nunique() > 1:
            chosen = searched[searched["best"]].head(1) if searched["best"].any() else searched.head(1)
            return searched.merge(chosen[["n_states", "n_index_bins"]])
        self.say("Sweeping lambda")
        return self._sweep([(lam, model.memory) for lam in sorted({*LAMS, model.lam})], effort=0.5)

    @_part
    def memory_sweep(self) -> pd.DataFrame | None:
        if not self._sweeps:
            return None
        self.say("Sweeping memory")
        lams = [lam for lam in sorted({*SWEEP_LAMS, self.model.lam}) if lam == 1 or lam <= 0.99999]
        return self._sweep(itertools.product(lams, SWEEP_MEMORIES), effort=0.25)

    @property
    def calibration(self) -> pd.DataFrame | None:
        """All that `fit` compared on these data, or else the sweep of lam."""
        searched = self.model.calibration if self.is_own else None
        return self.lam_sweep if searched is None else searched

    @property
    def matches(self) -> list[CurveComparison]:
        return [self.acf, *self.fpt, self.acf_returns]

    @property
    def scores(self) -> pd.DataFrame:
        rows = []
        for match in self.matches:
            scores = match.scores
            errors = [score.error for score in (scores.model, scores.semi_markov, scores.markov, scores.raw)]
            rows.append([match.name, *errors, scores.model.p_value, scores.model.p_floor])
        columns = ["curve", "model", "semi_markov", "markov", "raw", "p_value", "p_floor"]
        return pd.DataFrame(rows, columns=columns).set_index("curve").astype(float)

    @_part
    def verdict(self) -> Verdict:
        return verdict(self)

    def complete(self) -> None:
        """Compute every part now, and let go of the cluster."""
        curves = "matches", "fpt_density", "daily_facts", "samples"
        for name in (*curves, "lam_sweep", "memory_sweep", "variance_ratio", "verdict"):
            getattr(self, name)
        self.options = self.options.for_small_jobs

    def _sweep(self, points: Iterable[tuple[float, int | None]], effort: float) -> pd.DataFrame:
        model, n_steps, options = self.model, self.shortest, self.options.for_small_jobs
        if choose(options, 1).backend.name == "numpy":
            n_steps = min(n_steps, NUMPY_SWEEP_STEPS)
        rules = FitOptions(
            model.emission != "state",
            model.state_edges,
            notes_of(model).index_rule,
            clock=model.clock is not None,
            long_memory=self.has_factor,
        )
        scorer = SimulationScorer(Fitter(self.series, rules), options)
        candidates = [Candidate(model.n_states, model.n_index_bins, *point) for point in points]
        return pd.DataFrame(as_columns(scorer.compare(candidates, SEED, effort, n_steps=n_steps)))


def _mean_square(paths: Paths) -> np.ndarray:
    return np.mean(paths.returns**2, axis=1)


def _density(fpt: FPT, curves: Curves) -> Curves:
    label = label_of(FPT(fpt.rho, fpt.x, density=True))
    return Curves(*contents_of(curves)._replace(kept=as_density(fpt.x, curves.curves), label=label))

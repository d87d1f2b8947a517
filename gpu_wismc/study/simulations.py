"""The simulations of the paper's study of one instrument: the model and its baselines against the data."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..engine import AsCurves, AsPaths, Executor, Job
from ..fitting.measures import standard_acf, standard_fpt
from ..fitting.page import sweep_panels
from ..gridding.screening import trusted
from ..model.model import Model, estimate_of
from ..model.updating import as_seen
from ..report.panels import Panel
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
from .findings import CurveFindings, Findings, FittedData, StudySettings
from .panels import curve_panels, daily_panels, model_panels
from .sweeps import Sweeps

BASELINE_PATHS = 256
SAMPLE_PATHS, SAMPLE_STEPS = 6, 2000
VARIANCE_PATHS = 4096


def run_simulations(
    series: Any,
    model: Model,
    is_own: bool,
    settings: StudySettings,
    executor: Executor,
    say: Callable[[str], None],
    start_drawing: Callable[[list[Panel]], None],
) -> Findings:
    """Each figure is handed to `start_drawing` as soon as its data are known, so that it can be drawn meanwhile."""
    simulations = _Simulations(series, model, settings, executor, say)
    data = simulations.fitted_data(is_own)
    start_drawing(model_panels(data))
    sweeps, has_sweeps = Sweeps(series, model, executor, say), settings.sweep and model.n_index_bins > 1
    lam_sweep = sweeps.by_lam(model.calibration if is_own else None, simulations.shortest) if has_sweeps else None
    start_drawing(sweep_panels(lam_sweep, None, model.lam))
    result = simulations.ensemble()
    curves = simulations.curves(result, is_own)
    start_drawing(curve_panels(curves, settings))
    by_day = simulations.daily_facts()
    start_drawing(daily_panels(by_day, settings.level))
    memory_sweep = sweeps.by_memory(simulations.shortest) if has_sweeps else None
    start_drawing(sweep_panels(None, memory_sweep, model.lam))
    return Findings(
        **vars(data),
        **vars(curves),
        settings=settings,
        result=result,
        daily_facts=by_day,
        variance_ratio=simulations.variance_ratio(),
        lam_sweep=lam_sweep,
        memory_sweep=memory_sweep,
    )


def main_job(series: Any, settings: StudySettings, model: Model) -> Job:
    return Job.checked(model, settings.n_steps or len(series), settings.seed, "stationary", settings.resample)


class _Simulations:
    def __init__(
        self, series: Any, model: Model, settings: StudySettings, executor: Executor, say: Callable[[str], None]
    ) -> None:
        self.series, self.model, self.settings, self.executor, self.say = series, model, settings, executor, say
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

    def _job(self, model: Model, n_steps: int) -> Job:
        return Job.checked(model, n_steps, self.settings.seed, "stationary", resample=0)

    def _small_ensemble(self, model: Model, n_paths: int, n_steps: int, stats: Mapping[str, Statistic]) -> Result:
        return self.executor.for_small_jobs.run(self._job(model, n_steps), range(n_paths), AsCurves(stats))

    def ensemble(self) -> Result:
        settings = self.settings
        self.say(f"Simulating {settings.n_paths:,} paths of {self.n_steps:,} steps")
        return self.executor.run(
            main_job(self.series, settings, self.model), range(settings.n_paths), AsCurves(self.stats)
        )

    def fitted_data(self, is_own: bool) -> FittedData:
        model, states = self.model, self.model.discretize(self.series)
        job = self._job(model, min(self.shortest, SAMPLE_STEPS))
        samples = self.executor.for_small_jobs.run(job, range(SAMPLE_PATHS), AsPaths())
        index_at_jumps = model.index(self.series)[np.flatnonzero(np.diff(states)) + 1]
        return FittedData(model, is_own, self.returns, self.seen.scaled, states, index_at_jumps, samples.prices(100))

    def curves(self, result: Result, is_own: bool) -> CurveFindings:
        self.say("Simulating the semi-Markov and Markov baselines")
        n_paths = min(self.settings.n_paths, BASELINE_PATHS)
        models = [self.model.baseline(kind) for kind in ("semi-markov", "markov")]
        baselines = [self._small_ensemble(model, n_paths, self.n_steps, self.stats) for model in models]
        simulated = {name: SimulatedCurves(result[name], *(each[name] for each in baselines)) for name in self.stats}
        observed, is_drawn = self._observed(is_own), self.model.emission != "state"
        tester = CurveTester(is_drawn, self.settings.level, self.n_steps == self.returns.size)

        def density(name: str, fpt: FPT) -> CurveComparison:
            densities = SimulatedCurves(*(_density(fpt, curves) for curves in simulated[name]))
            return tester.match(densities, ObservedCurves(*(as_density(fpt.x, curve) for curve in observed[name])))

        return CurveFindings(
            acf=tester.match(simulated["acf"], observed["acf"]),
            acf_returns=tester.match(simulated["acf_returns"], observed["acf_returns"]),
            fpt=[tester.match(simulated[name], observed[name]) for name in self.fpts],
            fpt_density=[density(name, fpt) for name, fpt in self.fpts.items() if not result[name].summarised],
            target="observed_raw" if is_drawn else "observed",
        )

    def _observed(self, is_own: bool) -> dict[str, ObservedCurves]:
        discretized = self.model.state_values[self.model.discretize(self.series)] * self.seen.scales
        defaults = {"acf": standard_acf(self.returns.size), "fpt": standard_fpt(self.returns.size)}
        curves = {}
        for name, stat in self.stats.items():
            if is_own and name in defaults and label_of(stat) == label_of(defaults[name]):
                known = self.model.observed[name]  # from fitting
                curves[name] = ObservedCurves(known["observed"].to_numpy(), known["observed_raw"].to_numpy())
            else:
                curves[name] = ObservedCurves(stat(trusted(discretized)), stat(trusted(self.returns)))
        return curves

    def daily_facts(self) -> pd.DataFrame | None:
        """For a model with intraday seasonality."""
        if self.seen.session_positions is None or self.model.clock is None:
            return None
        settings, job = self.settings, self._job(self.model, self.n_steps)
        executor = self.executor.for_small_jobs
        return daily_facts(job, self.returns, self.seen.session_positions, settings.n_paths, settings.level, executor)

    def variance_ratio(self) -> float:
        # Many short paths: they start in the stationary regime, and suit every back end.
        n_steps, stats = min(self.n_steps, SAMPLE_STEPS), {"variance": Custom(_mean_square)}
        estimate = estimate_of(self.model)
        if estimate.clock and estimate.timetable:  # each time of day must count alike
            n_steps = estimate.timetable.week_stamps.size
        n_paths = int(np.clip(VARIANCE_PATHS * SAMPLE_STEPS // n_steps, 64, VARIANCE_PATHS))
        spread = self._small_ensemble(self.model, n_paths, n_steps, stats)["variance"]
        return float(spread.mean[0] / np.mean(self.returns**2))


def _mean_square(paths: Paths) -> np.ndarray:
    return np.mean(paths.returns**2, axis=1)


def _density(fpt: FPT, curves: Curves) -> Curves:
    label = label_of(FPT(fpt.rho, fpt.x, density=True))
    return Curves(*contents_of(curves)._replace(kept=as_density(fpt.x, curves.curves), label=label))

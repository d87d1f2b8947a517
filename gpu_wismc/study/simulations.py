"""The simulations of the paper's study of one instrument: the model and its baselines against the data."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..engine import AsCurves, AsPaths, Executor, Job
from ..errors import InputError
from ..fitting.candidates import day_numbers
from ..fitting.measures import standard_acf, standard_fpt
from ..fitting.page import sweep_panels
from ..gridding.indexes import as_times
from ..gridding.screening import trusted
from ..model.model import Model, estimate_of, sojourns_in
from ..model.updating import as_seen
from ..report.panels import Panel
from ..results.curves import Curves, contents_of
from ..results.result import Result
from ..stats.acf import ACF
from ..stats.base import Statistic, label_of
from ..stats.custom import Custom, named_statistics, of_screened
from ..stats.fpt import FPT, as_density
from ..stats.paths import Paths
from ..stats.within_sessions import WithinSessionACF
from ..support import checks
from .curve_tests import CurveComparison, CurveTester, ObservedCurves, SimulatedCurves, curve_name
from .daily_facts import daily_facts
from .findings import CurveFindings, Findings, FittedData, StudySettings
from .nested import nested_models
from .own_data import fitted_curve, share_fitted, stored_curves
from .panels import curve_panels, daily_panels, model_panels, sojourn_panels, stat_panels
from .sweeps import Sweeps, indexed_markov_of

BASELINE_PATHS = 256
PLAIN_BASELINE_STEPS, FEWEST_BASELINE_PATHS = 1 << 24, 64
"""Without the index, long paths hardly differ, so a few of them give the mean."""
WITHIN_SESSIONS = "acf_within_sessions"
SAMPLE_PATHS, SAMPLE_STEPS = 6, 2000
VARIANCE_PATHS = 4096


def run_simulations(
    series: Any,
    model: Model,
    is_own: bool,
    settings: StudySettings,
    stats: Mapping[str, Statistic],
    executor: Executor,
    say: Callable[[str], None],
    start_drawing: Callable[[list[Panel]], None],
) -> Findings:
    """Each figure is handed to `start_drawing` as soon as its data are known, so that it can be drawn meanwhile."""
    simulations = _Simulations(series, model, settings, stats, executor, say)
    data = simulations.fitted_data(is_own)
    observed = simulations.observed(data)  # a fault in a user's function shows before the long work
    start_drawing([*model_panels(data), *sojourn_panels(data)])
    sweeps, has_sweeps = Sweeps(series, model, executor, say), settings.sweep and model.n_index_bins > 1
    lam_sweep = sweeps.by_lam(model.calibration if is_own else None, simulations.shortest) if has_sweeps else None
    start_drawing(sweep_panels(lam_sweep, None, model.lam))
    result, own_curves = simulations.ensemble()
    say("Simulating the baselines")
    rival = sweeps.indexed_markov() if data.is_fitted_data else indexed_markov_of(model, executor)
    curves = simulations.curves(own_curves, rival, observed)
    start_drawing([*curve_panels(curves, settings), *stat_panels(curves, settings)])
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
        nested=nested_models(data.sojourns, data.index_at_jumps[:-1], model.n_states),
    )


def checked_stats(stats: Any, settings: StudySettings) -> dict[str, Statistic]:
    """A user's own, under names that are not those of the study's curves in its result or its scores."""
    if stats is None or (isinstance(stats, Mapping) and not stats):
        return {}
    own = named_statistics(stats)
    usual = [ACF(), ACF(transform="returns"), WithinSessionACF(), *map(FPT, settings.rhos)]
    taken = {"acf", "acf_returns", WITHIN_SESSIONS, *_passage_names(settings)}
    for name in own:
        if name in taken or name in (curve_name(label_of(each)) for each in usual):
            raise InputError(f"The study has its own curve named {name!r}; give your statistic another name.")
    return own


def _passage_names(settings: StudySettings) -> dict[str, float]:
    return {"fpt" if number == 0 else f"fpt_{rho!r}": rho for number, rho in enumerate(settings.rhos)}


def main_job(series: Any, settings: StudySettings, model: Model) -> Job:
    return Job.checked(model, settings.n_steps or len(series), settings.seed, "stationary", settings.resample)


class _Simulations:
    def __init__(
        self,
        series: Any,
        model: Model,
        settings: StudySettings,
        own_stats: Mapping[str, Statistic],
        executor: Executor,
        say: Callable[[str], None],
    ) -> None:
        self.series, self.model, self.settings, self.executor, self.say = series, model, settings, executor, say
        self.returns, self.own_stats = checks.series(series).copy(), own_stats
        self.n_steps = settings.n_steps or self.returns.size
        self.shortest = min(self.n_steps, self.returns.size)
        self.seen = as_seen(estimate_of(model), series)
        acf = ACF(settings.max_lag) if settings.max_lag else standard_acf(self.shortest)
        self.fpts = {name: standard_fpt(self.shortest, rho) for name, rho in _passage_names(settings).items()}
        self.stats: dict[str, Statistic] = {
            "acf": acf,
            "acf_returns": ACF(acf.max_lag, "returns"),
            **self.fpts,
            **own_stats,
        }
        clock, positions = estimate_of(model).clock, self.seen.session_positions
        if clock and positions and (clock.has_nights or positions.is_night.any()):
            self.stats[WITHIN_SESSIONS] = WithinSessionACF(acf.max_lag)

    def _job(self, model: Model, n_steps: int) -> Job:
        return Job.checked(model, n_steps, self.settings.seed, "stationary", resample=0)

    def _small_ensemble(self, model: Model, n_paths: int, n_steps: int, stats: Mapping[str, Statistic]) -> Result:
        return self.executor.for_small_jobs.run(self._job(model, n_steps), range(n_paths), AsCurves(stats))

    def ensemble(self) -> tuple[Result, dict[str, Curves]]:
        """With all the curves. An earlier release's checkpoint lacks that within sessions, which then runs apart."""
        self.say(f"Simulating {self.settings.n_paths:,} paths of {self.n_steps:,} steps")
        stats, stored = dict(self.stats), self.executor.stored_identity().get("stats")
        apart = {}
        if WITHIN_SESSIONS in stats and stored and WITHIN_SESSIONS not in stored:
            apart[WITHIN_SESSIONS] = stats.pop(WITHIN_SESSIONS)
        result = self._main_paths(stats, self.executor)
        others = self._main_paths(apart, self.executor.saving_in(None)) if apart else {}
        return result, {**result, **others}

    def _main_paths(self, stats: Mapping[str, Statistic], executor: Executor) -> Result:
        job = main_job(self.series, self.settings, self.model)
        return executor.run(job, range(self.settings.n_paths), AsCurves(stats))

    def fitted_data(self, is_own: bool) -> FittedData:
        model, states = self.model, self.model.discretize(self.series)
        job = self._job(model, min(self.shortest, SAMPLE_STEPS))
        samples = self.executor.for_small_jobs.run(job, range(SAMPLE_PATHS), AsPaths())
        return FittedData(
            model=model,
            is_own=is_own,
            returns=self.returns,
            scaled=self.seen.scaled,
            states=states,
            index_at_jumps=model.index(self.series)[np.flatnonzero(np.diff(states)) + 1],
            sample_prices=samples.prices(100),
            sojourns=estimate_of(model).jumps
            if is_own
            else sojourns_in(model, self.series, day_numbers(self.series, states.size)),
            fitted_share=1.0 if is_own else share_fitted(model, self.returns, states),
        )

    def observed(self, data: FittedData) -> dict[str, ObservedCurves]:
        discretized, curves = self.model.state_values[data.states] * self.seen.scales, {}
        for name, stat in self.stats.items():
            known = stored_curves(self.model, stat) if data.is_own else None
            own, raw = known or (self._measured(stat, each, data.states) for each in (discretized, self.returns))
            curves[name] = ObservedCurves(own, raw, None if data.is_fitted_data else fitted_curve(self.model, stat))
        return curves

    def _measured(self, stat: Statistic, returns: np.ndarray, states: np.ndarray) -> np.ndarray:
        if isinstance(stat, Custom):
            return of_screened(stat, returns, states, as_times(getattr(self.series, "index", None)))
        if isinstance(stat, WithinSessionACF) and self.seen.session_positions:
            returns = returns[~self.seen.session_positions.is_night]
        return stat(trusted(returns))

    def curves(self, own: Mapping[str, Curves], rival: Model, observed: dict[str, ObservedCurves]) -> CurveFindings:
        """`rival` is the indexed Markov chain."""
        settings, is_drawn = self.settings, self.model.emission != "state"
        n_paths = min(settings.n_paths, BASELINE_PATHS)
        enough = max(FEWEST_BASELINE_PATHS, math.ceil(1 / (1 - settings.level)), PLAIN_BASELINE_STEPS // self.n_steps)
        baselines = [self._small_ensemble(rival, n_paths, self.n_steps, self.stats)]
        for plain in (self.model.baseline("semi-markov"), self.model.baseline("markov")):
            baselines.append(self._small_ensemble(plain, min(n_paths, enough), self.n_steps, self.stats))
        simulated = {name: SimulatedCurves(own[name], *(each[name] for each in baselines)) for name in self.stats}
        tester = CurveTester(is_drawn, settings.level, self.n_steps == self.returns.size)

        def compared(name: str) -> CurveComparison:
            if own[name].x.size != observed[name].raw.size:
                raise InputError(
                    f"The statistic {name!r} has {own[name].x.size:,} points on a path and "
                    f"{observed[name].raw.size:,} on the data; return the same number for a series of any length."
                )
            return tester.match(simulated[name], observed[name])

        def density(name: str, fpt: FPT) -> CurveComparison:
            densities = SimulatedCurves(*(_density(fpt, curves) for curves in simulated[name]))
            discretized, raw, fitted = observed[name]
            fitted = None if fitted is None else as_density(fpt.x, fitted)
            return tester.match(
                densities, ObservedCurves(as_density(fpt.x, discretized), as_density(fpt.x, raw), fitted)
            )

        return CurveFindings(
            acf=compared("acf"),
            acf_within_sessions=compared(WITHIN_SESSIONS) if WITHIN_SESSIONS in own else None,
            acf_returns=compared("acf_returns"),
            fpt=[compared(name) for name in self.fpts],
            fpt_density=[density(name, fpt) for name, fpt in self.fpts.items() if not own[name].summarised],
            target="observed_raw" if is_drawn else "observed",
            stats={name: dataclasses.replace(compared(name), given_name=name) for name in self.own_stats},
            indexed_markov_lam=rival.lam,
        )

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

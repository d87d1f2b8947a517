"""The same paths of many models, as when candidates are compared on common random numbers."""

from __future__ import annotations

import functools
from collections.abc import Generator, Mapping, Sequence
from typing import Protocol

import numpy as np

from ..stats.base import Statistic
from ..support import machine
from ..support.threads import in_order, mapped, slices
from .executor import Executor
from .job import Job
from .outputs import AsCurves
from .sinks import CurveSink
from .together import run_together
from .workload import Workload

SMALL_STEPS = 1 << 27
"""A second or two on one thread, which is as long as Ctrl-C may have to wait."""
FEWEST_FOR_A_THREAD = 16
"""Fewer paths would leave its vectors part empty."""


class ModelToRun(Protocol):
    """Both methods may be called on any thread."""

    def job(self, executor: Executor) -> Job:
        """It is asked for only when it is needed, so that the model can be fitted while others run."""

    def add(self, curves: Mapping[str, np.ndarray]) -> None: ...


def run_models(
    executor: Executor, models: Sequence[ModelToRun], paths: range, statistics: Mapping[str, Statistic], n_held: int
) -> Generator[None, None, None]:
    """Give each model its curves, and yield once for each. At most `n_held` are in memory at once.

    Their jobs differ only in the model, and all have a windowed index or none. A GPU takes them in shared launches.
    """
    first = models[0].job(executor).measuring(statistics)
    n_held = min(len(models), n_held)
    n_sharing = 1 if first.estimate.clock else n_held  # intraday seasonality differs by model
    backend = executor.open_backend(Workload(first, len(paths), CurveSink, n_sharing))
    if backend.name == "cuda" and n_sharing > 1:
        for part in slices(len(models), n_sharing):
            jobs = mapped(lambda model: model.job(executor), models[part], executor.threads)
            for model, curves in zip(models[part], run_together(jobs, paths, statistics, backend), strict=True):
                model.add(curves)
                yield
        return
    n_at_once = 1
    if backend.name == "numba" and len(paths) * first.n_steps <= SMALL_STEPS:  # each then fills its vectors
        n_threads = executor.threads or machine.usable_cores()
        n_at_once = min(n_threads, n_held)
        executor = Executor.on(backend, max(1, min(n_threads // n_at_once, len(paths) // FEWEST_FOR_A_THREAD)))
    yield from in_order(functools.partial(_run_alone, executor, paths, statistics), models, n_at_once)


def _run_alone(executor: Executor, paths: range, statistics: Mapping[str, Statistic], model: ModelToRun) -> None:
    result = executor.run(model.job(executor), paths, AsCurves(statistics, keep="curves"))
    model.add({name: found.curves for name, found in result.items()})

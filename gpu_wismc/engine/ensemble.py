"""Simulate paths and keep only their statistics."""

from __future__ import annotations

import contextlib
import datetime
import time
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np

from ..errors import InputError
from ..model.model import Model
from ..results.curves import Curves
from ..results.result import Result, RunRecord
from ..stats.base import Statistic, label_of
from ..stats.custom import Custom, CustomReduction
from ..stats.paths import Paths
from ..support import checks
from ..support.files import PathLike
from ..support.progress import progress_bar
from .checkpoint import Checkpoint, resumed_job, stored_seed
from .choice import EngineOptions, choose
from .distributed.cluster import Cluster
from .drift import checked_drift, with_drift
from .job import Job, Seed, check_paths, check_seed
from .keywords import BackendName, Drift, Start
from .local import Local
from .parts import Collector
from .sinks import CurveSink
from .start import ForecastOrigins
from .workload import Workload

MAX_CURVE_BYTES = 400_000_000
"""Where keep='auto' turns to summaries. It is fixed, so that results do not depend on the machine."""


def ensemble(
    model: Model,
    n_paths: int,
    n_steps: int | str | datetime.timedelta,
    stats: Mapping[str, Statistic | Callable[[Paths], Any]],
    *,
    seed: Seed = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    first_path: int = 0,
    start: Start = "stationary",
    resample: bool | int = False,
    device: int | None = None,
    keep: Literal["auto", "curves", "summary"] = "auto",
    client: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    drift: Drift = "fitted",
) -> Result:
    """Compute statistics of simulated paths, in memory that does not grow with their length.

    Parameters
    ----------
    model : Model
        A model from `fit` or `load`.
    n_paths : int
        The number of simulated paths.
    n_steps : int, str or timedelta
        The length of a path: a number of steps (bars), or a duration such as '30min' or '5d'.
    stats : mapping
        Names for `ACF`, `FPT` and `Custom` objects, or for plain functions of a batch of `Paths`.
    seed : int, numpy.random.Generator or None
        From 0 to 2**64 - 1. If it is None or a Generator, a seed is drawn and recorded in the result.
    backend : {'auto', 'cuda', 'numba', 'numpy'}
        Where to simulate. 'auto' takes the fastest that works. All give the same results.
    threads : int or None
        The number of CPU threads. By default Numba uses all cores, and NumPy one.
    first_path : int
        The number of the first path. A path depends on its number, so this continues an earlier run.
    start : {'stationary', 'last'} or (int, float)
        Start in the stationary regime, at the end of the data, or in a given state with a given index (a squared
        return).
    resample : bool or int
        Include estimation error, by refitting the kernel to resampled days for each so many paths (16 if True).
    device : int or None
        The number of the GPU to use. It implies the cuda back end.
    keep : {'auto', 'curves', 'summary'}
        Keep each path's curve, or only a summary of fixed size. 'auto' keeps curves up to 400 MB.
    client : distributed.Client or None
        A Dask client over whose workers to spread the paths. Each worker chooses its own back end.
    checkpoint : path or None
        A folder that keeps finished paths. Running again resumes or extends them.
    progress : bool or None
        Whether to show a progress bar. By default one is shown in a terminal.
    drift : float or 'fitted'
        The expected return over a whole path. 'fitted' keeps the model's own, which carries on the data's trend. To
        test a strategy, give 0.

    Returns
    -------
    Result
        The `Curves` of each statistic, by name.

    Raises
    ------
    InputError
        If an argument or the data cannot be used. The message names the cause and the cure.
    BackendError
        If the back end that was named cannot run here.

    Examples
    --------
    >>> result = wm.ensemble(model, 100, 1000, {"acf": wm.ACF(20)}, seed=1)
    >>> list(result["acf"].band(0.95))
    ['mean', 'lower', 'upper']
    """
    options = EngineOptions.checked(backend, threads, device, progress=progress, client=client, checkpoint=checkpoint)
    job = resumed_job(Job.checked(model, n_steps, settled_seed(seed, options), start, resample), checkpoint)
    numbers, statistics = check_paths(n_paths, first_path), _statistics(stats)
    return run_ensemble(with_drift(job, checked_drift(drift), options), numbers, statistics, options, keep)


def settled_seed(seed: Any, options: EngineOptions) -> int:
    """The seed that was given, else the checkpoint's, else a new one."""
    return check_seed(stored_seed(options.checkpoint) if seed is None and options.checkpoint is not None else seed)


def run_ensemble(
    job: Job, paths: range, statistics: Mapping[str, Statistic], options: EngineOptions, keep: str = "auto"
) -> Result:
    began, job = time.perf_counter(), job.measuring(statistics)
    runner = Local(options) if options.client is None else Cluster(options, Workload(job, len(paths), CurveSink))
    if options.client is None and options.backend != "auto":
        choose(options)  # refused before a checkpoint is begun

    probes = _probe(job, runner)
    axes = {name: np.arange(probes[name].shape[1]) if stat.x is None else stat.x for name, stat in statistics.items()}
    summarise = _summarises(keep, len(paths), sum(x.size for x in axes.values()))
    collector, todo = Collector(paths, summarise), [paths]
    labels = {name: label_of(stat) for name, stat in statistics.items()}

    with contextlib.ExitStack() as stack:
        advance = stack.enter_context(progress_bar(len(paths) * job.n_steps, "simulating", options.progress))
        sink: Any = collector
        if options.checkpoint is not None:
            sink = stack.enter_context(Checkpoint(options.checkpoint, job, labels, probes, collector))
            todo = sink.resume()
        n_resumed = len(paths) - sum(map(len, todo))
        advance(n_resumed * job.n_steps)
        for part in stack.enter_context(contextlib.closing(runner.parts(job, todo, summarise, advance))):
            sink.add(part)

    whole = collector.finish()
    curves = {
        name: Curves(axes[name], whole.kept[name], labels[name], job.resample, paths.start) for name in statistics
    }
    assert not isinstance(job.start, ForecastOrigins)
    run = RunRecord(
        seed=job.seed,
        n_paths=len(paths),
        n_steps=job.n_steps,
        first_path=paths.start,
        start=job.start,
        resample=job.resample,
        backend="+".join(sorted(whole.backends)),
        backend_note=runner.note,
        n_resumed=n_resumed,
        seconds=time.perf_counter() - began,
        drift=job.drift,
    )
    return Result(curves, run)


def _statistics(stats: Any) -> dict[str, Statistic]:
    if not isinstance(stats, Mapping) or not stats or not all(isinstance(name, str) for name in stats):
        raise InputError(
            "stats must name at least one statistic; pass a dict such as {'acf': ACF(100), 'fpt': FPT(1.005)}."
        )
    return {name: stat if isinstance(stat, Statistic) else Custom(stat) for name, stat in stats.items()}


def _probe(job: Job, runner: Local | Cluster) -> dict[str, np.ndarray]:
    """Users' functions on the first few paths: this finds their width, and identifies them to a checkpoint."""
    custom = {name: reduction for name, reduction in job.reductions.items() if isinstance(reduction, CustomReduction)}
    probes = runner.probe(job.keeping(dict(custom))) if custom else {}
    for name, reduction in custom.items():
        reduction.n_points = probes[name].shape[1]
    return probes


def _summarises(keep: str, n_paths: int, n_points: int) -> bool:
    size = 8 * n_paths * n_points
    if checks.choice("keep", keep, ("auto", "curves", "summary")) == "curves":
        checks.fits_in_memory(size, f"The curves of {n_paths:,} paths", "use fewer paths, or keep='summary'")
    return keep == "summary" or (keep == "auto" and size > MAX_CURVE_BYTES)

"""Simulate paths and keep only their statistics."""

from __future__ import annotations

import dataclasses
import datetime
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np

from ..model.joint import JointModel
from ..model.model import Model
from ..results.result import Result, with_drift_errors
from ..stats.base import Statistic
from ..stats.custom import named_statistics
from ..stats.paths import Paths
from ..support.files import PathLike
from .drift import checked_drift, with_drift
from .executor import Executor
from .job import Seed, check_paths
from .joint import paths_job
from .keywords import BackendName, Drift, Start
from .outputs import AsCurves
from .trend_error import TrendError


def ensemble(
    model: Model | JointModel,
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
    volatility: float | None = None,
) -> Result:
    """Compute statistics of simulated paths, in memory that does not grow with their length.

    Parameters
    ----------
    model : Model or JointModel
        A model from `fit`, `fit_joint` or `load`.
    n_paths : int
        The number of simulated paths.
    n_steps : int, str or timedelta
        The length of a path: a number of steps (bars), or a duration such as '30min' or '5d'.
    stats : mapping
        Names for `ACF`, `FPT` and `Custom` objects, or for plain functions of a batch of `Paths`. A joint model takes
        only your own.
    seed : int, numpy.random.Generator or None
        From 0 to 2**64 - 1. If it is None or a Generator, a seed is drawn and recorded in the result.
    backend : {'auto', 'cuda', 'numba', 'numpy'}
        Where to simulate. 'auto' takes the fastest that works. All give the same results.
    threads : int or None
        The number of CPU threads. By default Numba uses all cores, and NumPy one.
    first_path : int
        The number of the first path. A path depends on its number, so this continues an earlier run.
    start : {'stationary', 'last'}, date, time or (int, float)
        Start in the stationary regime; at the end of the data; from the state that the data had reached by a time, such
        as '2020-03-17'; or in a given state with a given index (a squared return).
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
    drift : float, 'fitted' or 'martingale'
        The expected return over a whole path. 'fitted' keeps the model's own, which carries on the data's trend. To
        test a strategy, give 'martingale', under which no trading rule has an expected profit.
    volatility : float or None
        Start at this multiple of the model's own volatility, from which it decays as the model says.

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
    executor = Executor.checked(backend, threads, device, progress=progress, client=client, checkpoint=checkpoint)
    job = executor.resumed(paths_job(model, n_steps, executor.settled_seed(seed), start, resample, volatility))
    numbers, output = check_paths(n_paths, first_path), AsCurves(named_statistics(stats), keep)
    job, own = with_drift(job, model, checked_drift(drift), executor)
    result = executor.run(job, numbers, output)
    if own is None or not (error := TrendError.of(own, job.n_steps, numbers)):
        return result

    def means(shift: np.ndarray, paths: range) -> np.ndarray:
        shifted = dataclasses.replace(job, trend=job.trend + (shift[:, None] if job.names else shift[0]))
        here = dataclasses.replace(executor, checkpoint=None, progress=False)
        return np.concatenate(
            [curves.mean for curves in here.run(shifted, paths, AsCurves(output.statistics)).values()]
        )

    errors = np.split(error.of_figures(means), np.cumsum([curves.x.size for curves in result.values()])[:-1])
    return with_drift_errors(result, dict(zip(result, errors, strict=True)))

"""Simulate paths and keep them in memory."""

from __future__ import annotations

import datetime

from ..errors import InputError
from ..model.joint import JointModel
from ..model.model import Model
from ..stats.paths import Paths
from .drift import checked_drift, with_drift
from .executor import Executor
from .job import Seed, check_paths
from .joint import paths_job
from .keywords import BackendName, Drift, Start
from .outputs import AsPaths


def simulate(
    model: Model | JointModel,
    n_paths: int,
    n_steps: int | str | datetime.timedelta,
    *,
    seed: Seed = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    first_path: int = 0,
    start: Start = "stationary",
    resample: bool | int = False,
    device: int | None = None,
    on_device: bool = False,
    progress: bool | None = None,
    drift: Drift = "fitted",
    volatility: float | None = None,
) -> Paths:
    """Simulate paths and keep them in memory.

    A path depends on the model, `seed`, `start`, `resample`, `drift`, `volatility` and its own number alone.
    Two models with the same seed draw the same random numbers, so their paths are correlated.

    Parameters
    ----------
    model : Model or JointModel
        A model from `fit`, `fit_joint` or `load`.
    n_paths : int
        The number of simulated paths.
    n_steps : int, str or timedelta
        The length of a path: a number of steps (bars), or a duration such as '30min' or '5d'.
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
    on_device : bool
        Whether to leave the paths on the GPU, as CuPy arrays. It implies the cuda back end.
    progress : bool or None
        Whether to show a progress bar. By default one is shown in a terminal.
    drift : float, 'fitted' or 'martingale'
        The expected return over a whole path. 'fitted' keeps the model's own, which carries on the data's trend. To
        test a strategy, give 'martingale', under which no trading rule has an expected profit.
    volatility : float or None
        Start at this multiple of the model's own volatility, from which it decays as the model says.

    Returns
    -------
    Paths
        The paths, one to a row.

    Raises
    ------
    InputError
        If an argument or the data cannot be used. The message names the cause and the cure.
    BackendError
        If the back end that was named cannot run here.

    Examples
    --------
    >>> wm.simulate(model, n_paths=1000, n_steps=390, seed=1).prices(100.0).shape
    (1000, 391)
    """
    job, numbers = paths_job(model, n_steps, seed, start, resample, volatility), check_paths(n_paths, first_path)
    if on_device and backend not in ("auto", "cuda"):
        raise InputError(f"on_device needs the cuda back end, not {backend}; leave it out.")
    executor = Executor.checked("cuda" if on_device else backend, threads, device, progress=progress)
    job = with_drift(job, model, checked_drift(drift), executor).job
    return executor.run(job, numbers, AsPaths(executor.open_backend() if on_device else None))

"""Simulate paths straight to a file, in bounded memory."""

from __future__ import annotations

import contextlib
import datetime
import math
from pathlib import Path
from typing import Any, Literal

from ..errors import InputError
from ..model.model import Model
from ..support import checks
from ..support.files import PathLike, atomic_file
from .drift import checked_drift, with_drift
from .executor import Executor
from .job import Job, Seed, check_paths
from .keywords import BackendName, Drift, Start
from .path_files import VALUES, AsFile


def write_paths(
    model: Model,
    path: PathLike,
    n_paths: int,
    n_steps: int | str | datetime.timedelta,
    *,
    values: Literal["returns", "states", "prices"] = "returns",
    first_price: float | None = None,
    seed: Seed = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    first_path: int = 0,
    start: Start = "stationary",
    resample: bool | int = False,
    device: int | None = None,
    progress: bool | None = None,
    drift: Drift = "fitted",
) -> dict[str, Any]:
    """Simulate paths straight to a file, in bounded memory.

    Parameters
    ----------
    model : Model
        A model from `fit` or `load`.
    path : path
        A .npy file has a row for each path. A .parquet or .csv file has a row for each step, with the columns path,
        step, the value and, where it is known, time.
    n_paths : int
        The number of simulated paths.
    n_steps : int, str or timedelta
        The length of a path: a number of steps (bars), or a duration such as '30min' or '5d'.
    values : {'returns', 'states', 'prices'}
        What to write.
    first_price : float or None
        The price at step 0. By default it is the data's last with start='last', and otherwise 100.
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
    progress : bool or None
        Whether to show a progress bar. By default one is shown in a terminal.
    drift : float or 'fitted'
        The expected return over a whole path. 'fitted' keeps the model's own, which carries on the data's trend. To
        test a strategy, give 0.

    Returns
    -------
    dict
        A record of the run, with its seed and back end. Parquet also keeps it in its metadata.

    Raises
    ------
    InputError
        If an argument or the data cannot be used. The message names the cause and the cure.
    BackendError
        If the back end that was named cannot run here.

    Examples
    --------
    >>> wm.write_paths(model, "paths.npy", n_paths=10, n_steps=390, seed=1)["seed"]
    1
    """
    job, numbers = Job.checked(model, n_steps, seed, start, resample), check_paths(n_paths, first_path)
    checks.choice("values", values, VALUES)
    if first_price is None:
        first_price = job.timeline.first_price
    first_price = checks.real("first_price", first_price, 0, math.inf, "a positive number")
    suffix = Path(path).suffix.lower()
    if suffix not in (".npy", ".parquet", ".csv"):
        raise InputError(f"Cannot tell the format of {path}; end the name in .npy, .parquet or .csv.")
    executor = Executor.checked(backend, threads, device, progress=progress)
    job = with_drift(job, checked_drift(drift), executor)
    with atomic_file(path) as file, contextlib.ExitStack() as writers:
        return executor.run(job, numbers, AsFile(file, path, values, first_price, writers))

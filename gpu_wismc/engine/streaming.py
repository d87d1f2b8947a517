"""Simulate paths straight to a file, in bounded memory."""

from __future__ import annotations

import contextlib
import datetime
from pathlib import Path
from typing import Any, Literal

from ..errors import InputError
from ..model.joint import JointModel
from ..model.model import Model
from ..stats.bars import BarGrid, checked_price_step
from ..stats.paths import FirstPrice, checked_first_price
from ..support import checks
from ..support.files import PathLike, atomic_file
from .drift import checked_drift, with_drift
from .executor import Executor
from .job import Job, Seed, check_paths
from .joint import paths_job
from .keywords import BackendName, Drift, Start
from .path_files import AsFile, FileContents
from .path_tables import VALUES


def write_paths(
    model: Model | JointModel,
    path: PathLike,
    n_paths: int,
    n_steps: int | str | datetime.timedelta,
    *,
    values: Literal["returns", "states", "prices"] = "returns",
    first_price: FirstPrice | None = None,
    seed: Seed = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    first_path: int = 0,
    start: Start = "stationary",
    resample: bool | int = False,
    device: int | None = None,
    progress: bool | None = None,
    drift: Drift = "fitted",
    volatility: float | None = None,
    bars: int | str | datetime.timedelta | None = None,
    price_step: float | None = None,
) -> dict[str, Any]:
    """Simulate paths straight to a file, in bounded memory.

    Parameters
    ----------
    model : Model or JointModel
        A model from `fit`, `fit_joint` or `load`.
    path : path
        A .npy file has a row for each path. A .parquet or .csv file has a row for each step, with the columns path,
        step, the value and, where it is known, time. Joint paths have a last axis, or a column, for each asset.
    n_paths : int
        The number of simulated paths.
    n_steps : int, str or timedelta
        The length of a path: a number of steps (bars), or a duration such as '30min' or '5d'.
    values : {'returns', 'states', 'prices'}
        What to write.
    first_price : float, mapping or None
        The price at step 0, or each asset's by name. By default it is the data's last with start='last', and otherwise
        100.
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
    progress : bool or None
        Whether to show a progress bar. By default one is shown in a terminal.
    drift : float, 'fitted' or 'martingale'
        The expected return over a whole path. 'fitted' keeps the model's own, which carries on the data's trend. To
        test a strategy, give 'martingale', under which no trading rule has an expected profit.
    volatility : float or None
        Start at this multiple of the model's own volatility, from which it decays as the model says.
    bars : int, str, timedelta or None
        Write open, high, low and close prices in place of `values`, in bars of this size, as `Paths.bars` makes them.
    price_step : float or None
        Round prices or bars to multiples of this, such as 0.01.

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
    job, numbers = paths_job(model, n_steps, seed, start, resample, volatility), check_paths(n_paths, first_path)
    contents = _contents(job, values, first_price, bars, price_step)
    suffix = Path(path).suffix.lower()
    if suffix not in (".npy", ".parquet", ".csv"):
        raise InputError(f"Cannot tell the format of {path}; end the name in .npy, .parquet or .csv.")
    executor = Executor.checked(backend, threads, device, progress=progress)
    job = with_drift(job, model, checked_drift(drift), executor).job
    with atomic_file(path) as file, contextlib.ExitStack() as writers:
        return executor.run(job, numbers, AsFile(file, path, contents, writers))


def _contents(job: Job, values: Any, first_price: Any, bars: Any, price_step: Any) -> FileContents:
    if checks.choice("values", values, VALUES) == "states" and (job.names or bars is not None):
        subject = "The assets of a joint model have" if job.names else "Bars have"
        raise InputError(f"{subject} no states; write returns or prices.")
    if price_step is not None and values != "prices" and bars is None:
        raise InputError(f"A price step is for prices or bars, not {values}; ask for one of those, or leave it out.")
    first_price = checked_first_price(job.timeline.first_price if first_price is None else first_price, job.names)
    price_step = checked_price_step(price_step, first_price)
    if bars is None:
        return FileContents(values, first_price, price_step)
    return FileContents("bars", first_price, price_step, BarGrid.of(bars, job.timeline))

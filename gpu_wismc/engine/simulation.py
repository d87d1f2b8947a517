"""Simulate paths and keep them in memory."""

from __future__ import annotations

import collections
import contextlib
import datetime

from ..errors import BackendError, InputError
from ..model.model import Model
from ..stats.paths import KeepPaths, PathBuffer, Paths, bytes_per_step, with_threads
from ..support import checks
from ..support.progress import progress_bar
from .choice import EngineOptions, choose, plan_job
from .drift import checked_drift, with_drift
from .driver import Driver
from .job import Job, Seed, check_paths
from .keywords import BackendName, Drift, Start


def simulate(
    model: Model,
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
) -> Paths:
    """Simulate paths and keep them in memory.

    A path depends on the model, `seed`, `start`, `resample`, `drift` and its own number alone.

    Parameters
    ----------
    model : Model
        A model from `fit` or `load`.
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
    start : {'stationary', 'last'} or (int, float)
        Start in the stationary regime, at the end of the data, or in a given state with a given index (a squared
        return).
    resample : bool or int
        Include estimation error, by refitting the kernel to resampled days for each so many paths (16 if True).
    device : int or None
        The number of the GPU to use. It implies the cuda back end.
    on_device : bool
        Whether to leave the paths on the GPU, as CuPy arrays. It implies the cuda back end.
    progress : bool or None
        Whether to show a progress bar. By default one is shown in a terminal.
    drift : float or 'fitted'
        The expected return over a whole path. 'fitted' keeps the model's own, which carries on the data's trend. To
        test a strategy, give 0.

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
    job, numbers = Job.checked(model, n_steps, seed, start, resample), check_paths(n_paths, first_path)
    if on_device and backend not in ("auto", "cuda"):
        raise InputError(f"on_device needs the cuda back end, not {backend}; leave it out.")
    options = EngineOptions.checked("cuda" if on_device else backend, threads, device, progress=progress)
    return run_simulation(with_drift(job, checked_drift(drift), options), numbers, options, on_device)


def run_simulation(job: Job, numbers: range, options: EngineOptions, on_device: bool = False) -> Paths:
    size = len(numbers) * job.n_steps * bytes_per_step(job.return_codes)
    what = f"{len(numbers):,} paths of {job.n_steps:,} steps"
    cure = "use ensemble, which keeps only statistics, or write_paths, which streams them to disk"
    if not on_device:
        checks.fits_in_memory(size, what, cure)
    home = choose(options).backend if on_device else None
    with home.active() if home else contextlib.nullcontext():
        try:
            buffer = PathBuffer(job.return_codes, numbers.start, len(numbers), job.timeline, home)
        except MemoryError:
            raise BackendError(f"{what} take {size / 1e9:,.3g} GB, more memory than is free; {cure}.") from None
    job = job.keeping({"paths": KeepPaths(job.return_codes, job.timeline, on_device, buffer)})
    plan, choice = plan_job(job, options, len(numbers), wide=True)
    engine = plan.backend
    with progress_bar(len(numbers) * job.n_steps, "simulating", options.progress) as advance:
        collections.deque(Driver(plan, advance).run([numbers]), maxlen=0)
    with engine.active():
        paths = with_threads(buffer.paths(), options.threads)
        engine.wait()  # a kernel's failure is reported here, not later
    paths.seed, paths.backend, paths.backend_note = job.seed, engine.name, choice.note
    return paths

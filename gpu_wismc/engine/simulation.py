"""Simulate paths and keep them in memory."""

from __future__ import annotations

import collections
import contextlib
import datetime

from ..errors import BackendError, InputError
from ..model.model import Model
from ..stats.paths import KeepPaths, PathBuffer, Paths, bytes_per_step
from ..support import checks
from .choice import EngineOptions, choose, plan_job
from .drift import checked_drift, with_drift
from .driver import Driver
from .job import Job, Seed, check_paths
from .keywords import BackendName, Drift, Start
from .progress import progress_bar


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
    """Simulate paths number first_path .. first_path + n_paths - 1.

    A path depends on the model, `seed`, `start`, `resample`, `drift` and its number alone.

    Args:
        n_steps: a number, or a duration such as '30min' or '5d', as for the horizon of `forecast`.
        seed: 0..2**64 - 1. If it is omitted, or a NumPy Generator, one is drawn and recorded in the result.
        backend: 'cuda', 'numba', 'numpy', or 'auto' for the fastest that works.
        threads: CPU threads; by default all cores on numba and one on numpy.
        start: 'stationary', 'last' (the end of the data), or (state, index in squared returns).
        resample: give each batch of this many paths (16 if True) a kernel refitted to resampled days.
        device: the number of the GPU. Implies the cuda back end.
        on_device: leave the paths on the GPU as CuPy arrays. Implies the cuda back end.
        progress: show a progress bar; by default, on terminals.
        drift: the expected return over a whole path; or 'fitted', for the model's own, which carries on the data's
            trend. To test a strategy, give 0.

    >>> simulate(model, n_paths=1000, n_steps=390, seed=1).prices(100.0).shape  # doctest: +SKIP
    (1000, 391)
    """
    job, numbers = Job.checked(model, n_steps, seed, start, resample), check_paths(n_paths, first_path)
    if on_device and backend not in ("auto", "cuda"):
        raise InputError(f"on_device needs the cuda back end, not {backend}; leave it out.")
    options = EngineOptions.checked("cuda" if on_device else backend, threads, device, progress=progress)
    return run_simulation(with_drift(job, checked_drift(drift), options), numbers, options, on_device)


def run_simulation(job: Job, numbers: range, options: EngineOptions, on_device: bool = False) -> Paths:
    size = len(numbers) * job.n_steps * bytes_per_step(job.alphabet)
    what = f"{len(numbers):,} paths of {job.n_steps:,} steps"
    cure = "use ensemble, which keeps only statistics, or write_paths, which streams them to disk"
    if not on_device:
        checks.fits_in_memory(size, what, cure)
    home = choose(options, len(numbers)).backend if on_device else None
    with home.active() if home else contextlib.nullcontext():
        try:
            buffer = PathBuffer(job.alphabet, numbers.start, len(numbers), job.timeline, home)
        except MemoryError:
            raise BackendError(f"{what} take {size / 1e9:,.1f} GB, more memory than is free; {cure}.") from None
    job = job.keeping({"paths": KeepPaths(job.alphabet, job.timeline, buffer=buffer)})
    plan, choice = plan_job(job, options, len(numbers), wide=True)
    engine = plan.backend
    with progress_bar(len(numbers) * job.n_steps, "simulating", options.progress) as advance:
        collections.deque(Driver(plan, advance).run([numbers]), maxlen=0)
    with engine.active():
        paths = buffer.paths()
        engine.wait()  # a kernel's failure is reported here, not later
    paths.seed, paths.backend, paths.backend_note = job.seed, engine.name, choice.note
    return paths

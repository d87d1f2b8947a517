"""Simulate paths straight to a file, in bounded memory."""

from __future__ import annotations

import contextlib
import datetime
import functools
import math
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, Literal

import numpy as np

from ..errors import InputError
from ..model.model import Model
from ..model.timetable import Timetable
from ..stats.paths import KeepPaths, Paths, part_of, returns_by_path
from ..support import checks
from ..support.clocks import SECOND
from ..support.files import PathLike, atomic_file, to_json
from ..support.progress import progress_bar
from ..support.threads import slices
from ..version import __version__
from .choice import EngineOptions, plan_job
from .drift import checked_drift, with_drift
from .driver import Driver
from .job import Job, Seed, check_paths
from .keywords import BackendName, Drift, Start

VALUES = {"returns": "return", "states": "state", "prices": "price"}
PIECE_VALUES = 1 << 20
VERSION = 1

Piece = tuple[int, int, np.ndarray]
"""The first path, the first step, and (paths, steps) values. Pieces come in the file's order."""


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
    options = EngineOptions.checked(backend, threads, device, progress=progress)
    job = with_drift(job, checked_drift(drift), options)
    job = job.keeping({"paths": KeepPaths(job.return_codes, job.timeline)})
    plan, choice = plan_job(job, options, len(numbers))
    record = {
        "format": "gpu-wismc paths", "version": VERSION, "written_by": __version__, "values": values,
        "seed": job.seed, "start": job.start, "resample": job.resample, "first_path": numbers.start,
        "n_paths": len(numbers), "n_steps": job.n_steps, "backend": plan.backend.name,
        "backend_note": choice.note, "drift": "fitted" if job.drift is None else job.drift,
    }  # fmt: skip
    shape = (len(numbers), job.n_steps + (values == "prices"))
    dtype = np.dtype(np.int8 if values == "states" else np.float64)
    with (
        atomic_file(path) as file,
        progress_bar(len(numbers) * job.n_steps, "simulating", progress) as advance,
        contextlib.closing(Driver(plan, advance).run([numbers])) as blocks,
    ):
        least_bytes = {".npy": dtype.itemsize, ".parquet": 1 / 16, ".csv": 6}[suffix]
        size, free = math.prod(shape) * least_bytes, shutil.disk_usage(Path(file.name).parent).free
        if size > free:
            raise InputError(
                f"{math.prod(shape):,} values do not fit in the {free / 1e9:,.1f} GB that is free for {path}; "
                "write fewer paths, or states, which take a byte each."
            )
        pieces = (piece for _, kept in blocks for piece in _pieces(kept["paths"], values, first_price))
        if suffix == ".npy":
            header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            for _, _, piece in pieces:
                file.write(np.ascontiguousarray(piece).data)
        else:
            _write_table(file, suffix, pieces, dtype, record, job.timetable if job.timeline.can_stamp() else None)
    return record


def _pieces(paths: Paths, values: str, first_price: float) -> Iterator[Piece]:
    n_steps = paths.states.shape[1]
    for rows in slices(len(paths), max(1, PIECE_VALUES // n_steps)):
        last_price = first_price
        for steps in slices(n_steps, PIECE_VALUES):  # more than once only for a lone path
            part = part_of(paths, rows, steps)
            if values == "prices":
                prices, repeated = part.prices(last_price), int(steps.start > 0)
                last_price = max(prices[0, -1], 5e-324)
                yield part.first_path, steps.start + repeated, prices[:, repeated:]
            else:
                yield part.first_path, steps.start, part.states if values == "states" else returns_by_path(part)


def _write_table(
    file: BinaryIO,
    suffix: str,
    pieces: Iterator[Piece],
    dtype: np.dtype,
    record: dict[str, Any],
    timetable: Timetable | None,
) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq
    from pyarrow import csv

    name = VALUES[record["values"]]
    fields = {"path": pa.int64(), "step": pa.int64(), name: pa.from_numpy_dtype(dtype)}
    if timetable:
        fields["time"] = pa.timestamp("s" if timetable.end_instant % SECOND == 0 else "ns", timetable.zone and "UTC")
    schema = pa.schema(fields, metadata={"gpu_wismc": to_json(record)})
    counters = dict.fromkeys(("path", "step"), "DELTA_BINARY_PACKED")
    if suffix == ".csv":
        file.write(f"{','.join(fields)}\n".encode())  # Arrow would quote the names
        writer = csv.CSVWriter(file, schema, write_options=csv.WriteOptions(include_header=False))
    else:
        repeated = [] if name == "price" else [name]  # a dictionary of prices would only overflow
        writer = pq.ParquetWriter(file, schema, use_dictionary=repeated, column_encoding=counters)

    @functools.lru_cache(maxsize=2)
    def steps_and_times(step: int, n_paths: int, n_steps: int) -> list[Any]:
        """These are the same for most pieces."""
        columns = [pa.array(np.tile(np.arange(step, step + n_steps), n_paths))]
        if timetable:
            instants = np.tile(_instants(timetable, step - (name == "price"), n_steps), n_paths)
            columns.append(pa.array(instants, pa.timestamp("ns", fields["time"].tz)).cast(fields["time"], safe=False))
        return columns

    with writer:
        for first_path, step, piece in pieces:
            numbers = np.arange(first_path, first_path + len(piece)).repeat(piece.shape[1])
            steps, *times = steps_and_times(step, *piece.shape)
            writer.write_table(pa.table([numbers, steps, piece.ravel(), *times], schema=schema))


def _instants(timetable: Timetable, first: int, count: int) -> np.ndarray:
    """Step -1 is the start, where the first price stands."""
    if first < 0:
        return np.append(timetable.end_instant, timetable.times(0, count - 1).asi8)
    return timetable.times(first, count).asi8

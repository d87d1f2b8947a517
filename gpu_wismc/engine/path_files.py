"""The output that writes paths to a .npy, .parquet or .csv file as they are made (docs/formats.md)."""

from __future__ import annotations

import contextlib
import functools
import math
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..errors import InputError
from ..model.timetable import Timetable
from ..results.result import RunRecord
from ..stats.paths import KeepPaths, Paths, part_of, returns_by_path
from ..support.clocks import SECOND
from ..support.files import PathLike, to_json
from ..support.threads import slices
from ..version import __version__
from .job import Job
from .outputs import Output, RunContext
from .parts import Part
from .plan import Plan

VALUES = {"returns": "return", "states": "state", "prices": "price"}
PIECE_VALUES = 1 << 20
VERSION = 1

Piece = tuple[int, int, np.ndarray]
"""The first path, the first step, and (paths, steps) values. Pieces come in the file's order."""


class AsFile(Output[dict[str, Any]]):
    """It gives a record of the run. `writers` must be closed before the file is."""

    def __init__(
        self, file: BinaryIO, name: PathLike, values: str, first_price: float, writers: contextlib.ExitStack
    ) -> None:
        self.file, self.name, self.values, self.first_price, self.writers = file, name, values, first_price, writers
        self.suffix = Path(name).suffix.lower()
        self.dtype = np.dtype(np.int8 if values == "states" else np.float64)

    def begin(self, job: Job, paths: range, context: RunContext) -> Job:
        self.paths, self.shape = paths, (len(paths), job.n_steps + 1 if self.values == "prices" else job.n_steps)
        least_bytes = {".npy": self.dtype.itemsize, ".parquet": 1 / 16, ".csv": 6}[self.suffix]
        n_values, free = math.prod(self.shape), shutil.disk_usage(Path(self.file.name).parent).free
        if n_values * least_bytes > free:
            raise InputError(
                f"{n_values:,} values do not fit in the {free / 1e9:,.1f} GB that is free for {self.name}; "
                "write fewer paths, or states, which take a byte each."
            )
        return job.keeping({"paths": KeepPaths(job.return_codes, job.timeline)})

    def place(self, plan: Plan, backend_note: str) -> None:
        job = plan.job
        self.record = {
            "format": "gpu-wismc paths", "version": VERSION, "written_by": __version__, "values": self.values,
            "seed": job.seed, "start": job.start, "resample": job.resample, "first_path": self.paths.start,
            "n_paths": len(self.paths), "n_steps": job.n_steps, "backend": plan.backend.name,
            "backend_note": backend_note, "drift": "fitted" if job.drift is None else job.drift,
        }  # fmt: skip
        self.write: Callable[[Piece], Any]
        if self.suffix == ".npy":
            header = {"descr": self.dtype.str, "fortran_order": False, "shape": self.shape}
            np.lib.format.write_array_header_1_0(self.file, header)
            self.write = lambda piece: self.file.write(np.ascontiguousarray(piece[2]).data)
        else:
            timetable = job.timetable if job.timeline.can_stamp() else None
            writer = _table_writer(self.file, self.suffix, self.dtype, self.record, timetable)
            self.write = self.writers.enter_context(writer)

    def add(self, part: Part) -> None:
        for piece in _pieces(part.kept["paths"], self.values, self.first_price):
            self.write(piece)

    def finish(self, run: RunRecord) -> dict[str, Any]:
        return self.record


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


@contextlib.contextmanager
def _table_writer(
    file: BinaryIO, suffix: str, dtype: np.dtype, record: dict[str, Any], timetable: Timetable | None
) -> Iterator[Callable[[Piece], None]]:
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

    def write(piece: Piece) -> None:
        first_path, step, values = piece
        numbers = np.arange(first_path, first_path + len(values)).repeat(values.shape[1])
        steps, *times = steps_and_times(step, *values.shape)
        writer.write_table(pa.table([numbers, steps, values.ravel(), *times], schema=schema))

    with writer:
        yield write


def _instants(timetable: Timetable, first: int, count: int) -> np.ndarray:
    """Step -1 is the start, where the first price stands."""
    if first < 0:
        return np.append(timetable.end_instant, timetable.times(0, count - 1).asi8)
    return timetable.times(first, count).asi8

"""The output that writes paths to a .npy, .parquet or .csv file as they are made (docs/formats.md)."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..errors import InputError
from ..results.result import RunRecord
from ..stats.bars import FIELDS, BarGrid, on_price_grid
from ..stats.paths import FirstPrice, KeepPaths, Paths, bars_of, codes_of, part_of, returns_by_path
from ..support.files import PathLike
from ..support.threads import slices
from ..version import __version__
from .job import Job
from .outputs import Output, RunContext
from .parts import Part
from .path_tables import Piece, bar_writer, step_writer
from .plan import Plan

PIECE_VALUES = 1 << 20
VERSION = 1


@dataclasses.dataclass(frozen=True)
class FileContents:
    values: str
    """Returns, states, prices or bars."""
    first_price: FirstPrice
    price_step: float | None = None
    bars: BarGrid | None = None

    def shape(self, job: Job, n_paths: int) -> tuple[int, ...]:
        assets = (len(job.names),) if job.names else ()
        if self.bars:
            return n_paths, self.bars.firsts.size, *assets, len(FIELDS)
        return n_paths, job.n_steps + 1 if self.values == "prices" else job.n_steps, *assets

    def pieces(self, paths: Paths) -> Iterator[Piece]:
        codes = codes_of(paths)
        n_steps, n_series = codes.shape[1], max(1, len(paths.names))
        for rows in slices(len(paths), max(1, PIECE_VALUES // codes[0].size)):
            if self.bars:
                whole = part_of(paths, rows, slice(None))
                yield Piece(whole.first_path, 0, bars_of(whole, self.bars, self.first_price, self.price_step))
                continue
            last_price = self.first_price
            for steps in slices(n_steps, PIECE_VALUES // n_series):  # more than once only for a lone path
                part = part_of(paths, rows, steps)
                if self.values != "prices":
                    yield Piece(
                        part.first_path, steps.start, part.states if self.values == "states" else returns_by_path(part)
                    )
                    continue
                prices, repeated = part.prices(last_price), int(steps.start > 0)
                last_price = np.maximum(prices[0, -1], 5e-324).tolist()
                yield Piece(
                    part.first_path, steps.start + repeated, on_price_grid(prices[:, repeated:], self.price_step)
                )


class AsFile(Output[dict[str, Any]]):
    """It gives a record of the run. `writers` must be closed before the file is."""

    def __init__(self, file: BinaryIO, name: PathLike, contents: FileContents, writers: contextlib.ExitStack) -> None:
        self.file, self.name, self.wanted, self.writers = file, name, contents, writers
        self.suffix = Path(name).suffix.lower()
        self.dtype = np.dtype(np.int8 if contents.values == "states" else np.float64)

    def begin(self, job: Job, paths: range, context: RunContext) -> Job:
        self.paths, self.shape = paths, self.wanted.shape(job, len(paths))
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
            "format": "gpu-wismc paths", "version": VERSION, "written_by": __version__, "values": self.wanted.values,
            "seed": job.seed, "start": job.stated_start, "resample": job.resample, "first_path": self.paths.start,
            "n_paths": len(self.paths), "n_steps": job.n_steps, "backend": plan.backend.name,
            "backend_note": backend_note, "drift": "fitted" if job.drift is None else job.drift,
            "volatility": job.scenario.volatility, "price_step": self.wanted.price_step, "names": list(job.names),
        }  # fmt: skip
        self.write: Callable[[Piece], Any]
        if self.suffix == ".npy":
            header = {"descr": self.dtype.str, "fortran_order": False, "shape": self.shape}
            np.lib.format.write_array_header_1_0(self.file, header)
            self.write = lambda piece: self.file.write(np.ascontiguousarray(piece.values).data)
        elif self.wanted.bars:
            self.write = self.writers.enter_context(bar_writer(self.file, self.suffix, self.record, self.wanted.bars))
        else:
            timetable = job.timetable if job.timeline.can_stamp() else None
            writer = step_writer(self.file, self.suffix, self.dtype, self.record, timetable)
            self.write = self.writers.enter_context(writer)

    def add(self, part: Part) -> None:
        for piece in self.wanted.pieces(part.kept["paths"]):
            self.write(piece)

    def finish(self, run: RunRecord) -> dict[str, Any]:
        return self.record

"""What is kept of a job's paths. An output serves one run."""

from __future__ import annotations

import abc
import contextlib
from collections.abc import Callable, Mapping
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from .. import backends
from ..backends.base import Array, Backend
from ..errors import BackendError
from ..results.curves import Curves
from ..results.result import Result, RunRecord
from ..stats.base import Statistic, label_of
from ..stats.custom import CustomReduction
from ..stats.paths import KeepPaths, PathBuffer, Paths, bytes_per_step, with_threads
from ..support import checks
from .job import Job
from .parts import Collector, Part
from .plan import Plan
from .recording import Recording
from .samples import SimulatedReturns
from .saved_paths import PartContents
from .sinks import BatchSink, CurveSink, ResidentSink, SummarySink

MAX_CURVE_BYTES = 400_000_000
"""Where keep='auto' turns to summaries. It is fixed, so that results do not depend on the machine."""

Kept = TypeVar("Kept")


class RunContext(NamedTuple):
    """What an output needs to know of its executor."""

    threads: int | None
    is_direct: bool
    """Whether results come straight from a back end, and not through a cluster or a checkpoint."""
    probe: Callable[[Job], dict[str, np.ndarray]]
    """Gives the curves of a job's first few paths."""


class Output(abc.ABC, Generic[Kept]):
    sink: type[BatchSink] = BatchSink
    is_wide = False
    """Whether tiles should have many paths and few steps."""
    contents: PartContents | None = None
    """Set by `begin`, if the parts can come from a cluster and go through a checkpoint."""
    recording: Recording | None = None

    @abc.abstractmethod
    def begin(self, job: Job, paths: range, context: RunContext) -> Job:
        """Returns the job with its reductions."""

    def place(self, plan: Plan, backend_note: str) -> None:
        """Called once the back end is chosen, unless the job runs on a cluster."""
        return

    def open_sink(self, backend: Backend, paths: range) -> BatchSink:
        return self.sink(backend)

    def add(self, part: Part) -> None:
        return

    @abc.abstractmethod
    def finish(self, run: RunRecord) -> Kept: ...


class AsPart(Output[Part]):
    """The curves of a job that has its reductions, or their summaries."""

    def __init__(self, summarise: bool) -> None:
        self.summarise = summarise

    def begin(self, job: Job, paths: range, context: RunContext) -> Job:
        self.sink, self.collector = SummarySink if self.summarise else CurveSink, Collector(paths, self.summarise)
        return job

    def add(self, part: Part) -> None:
        self.collector.add(part)

    def finish(self, run: RunRecord) -> Part:
        return self.collector.finish()


class AsCurves(Output[Result]):
    """Each path's curve of each statistic or, as `keep` says, only their summaries."""

    def __init__(self, statistics: Mapping[str, Statistic], keep: str = "auto") -> None:
        self.statistics, self.keep = statistics, keep

    def begin(self, job: Job, paths: range, context: RunContext) -> Job:
        job = job.measuring(self.statistics)
        probes = _probed(job, context)
        self.axes = {
            name: np.arange(probes[name].shape[1]) if stat.x is None else stat.x
            for name, stat in self.statistics.items()
        }
        summarise = _summarises(self.keep, len(paths), sum(x.size for x in self.axes.values()))
        self.labels = {name: label_of(stat) for name, stat in self.statistics.items()}
        self.contents = PartContents(self.labels, probes, summarise)
        self.sink, self.collector = SummarySink if summarise else CurveSink, Collector(paths, summarise)
        return job

    def add(self, part: Part) -> None:
        self.collector.add(part)

    def finish(self, run: RunRecord) -> Result:
        kept = self.collector.finish().kept
        curves = {
            name: Curves(x, kept[name], self.labels[name], run.resample, run.first_path)
            for name, x in self.axes.items()
        }
        return Result(curves, run)


def _probed(job: Job, context: RunContext) -> dict[str, np.ndarray]:
    """Users' functions on the first few paths: this finds their width, and identifies them to a checkpoint."""
    custom = {name: reduction for name, reduction in job.reductions.items() if isinstance(reduction, CustomReduction)}
    probes = context.probe(job.keeping(dict(custom))) if custom else {}
    for name, reduction in custom.items():
        reduction.n_points = probes[name].shape[1]
    return probes


def _summarises(keep: str, n_paths: int, n_points: int) -> bool:
    size = 8 * n_paths * n_points
    if checks.choice("keep", keep, ("auto", "curves", "summary")) == "curves":
        checks.fits_in_memory(size, f"The curves of {n_paths:,} paths", "use fewer paths, or keep='summary'")
    return keep == "summary" or (keep == "auto" and size > MAX_CURVE_BYTES)


class AsSamples(Output[SimulatedReturns]):
    """One built-in statistic of every path, for its order statistics. If it can, it stays where it was computed."""

    def __init__(self, statistic: Statistic, recording: Recording | None = None) -> None:
        assert statistic.x is not None
        self.statistic, self.n_points, self.recording = statistic, statistic.x.size, recording

    def begin(self, job: Job, paths: range, context: RunContext) -> Job:
        label = label_of(self.statistic)
        self.name, self.first_path, self.is_direct = label.kind, paths.start, context.is_direct
        self.sink = ResidentSink if self.is_direct else CurveSink
        if not self.is_direct:
            self.contents = PartContents({self.name: label}, {}, summarise=False)
            table = np.empty((self.n_points, len(paths)))
            self.samples = SimulatedReturns(backends.host_backend(table.size), table, threads=context.threads)
        return job.measuring({self.name: self.statistic})

    def place(self, plan: Plan, backend_note: str) -> None:
        if self.is_direct:
            self.samples = SimulatedReturns.blank(plan, self.n_points)

    def open_sink(self, backend: Backend, paths: range) -> BatchSink:
        return _SampleSink(backend, self.samples, self._columns(paths)) if self.is_direct else CurveSink(backend)

    def add(self, part: Part) -> None:
        if not self.is_direct:
            self.samples.table[:, self._columns(part.paths)] = part.kept[self.name].T

    def finish(self, run: RunRecord) -> SimulatedReturns:
        self.samples.backend = run.backend
        return self.samples

    def _columns(self, paths: range) -> slice:
        return slice(paths.start - self.first_path, paths.stop - self.first_path)


class _SampleSink(BatchSink):
    """Each thread writes its own block into the table."""

    def __init__(self, backend: Backend, samples: SimulatedReturns, columns: slice) -> None:
        super().__init__(backend)
        self.samples, self.columns, self.result = samples, columns, None

    def add(self, curves: Array) -> None:
        is_there = self.samples.home is self.backend
        self.samples.table[:, self.columns] = curves if is_there else self.backend.download(curves)


class AsPaths(Output[Paths]):
    """Every step of every path, in host memory or on the GPU that is given. They are always simulated here."""

    is_wide = True

    def __init__(self, gpu: Backend | None = None) -> None:
        self.gpu = gpu

    def begin(self, job: Job, paths: range, context: RunContext) -> Job:
        size = len(paths) * job.n_steps * bytes_per_step(job.return_codes)
        what = f"{len(paths):,} paths of {job.n_steps:,} steps"
        cure = "use ensemble, which keeps only statistics, or write_paths, which streams them to disk"
        if not self.gpu:
            checks.fits_in_memory(size, what, cure)
        with self.gpu.active() if self.gpu else contextlib.nullcontext():
            try:
                self.buffer = PathBuffer(job.return_codes, paths.start, len(paths), job.timeline, self.gpu)
            except MemoryError:
                raise BackendError(f"{what} take {size / 1e9:,.3g} GB, more memory than is free; {cure}.") from None
        self.threads = context.threads
        return job.keeping({"paths": KeepPaths(job.return_codes, job.timeline, self.gpu is not None, self.buffer)})

    def place(self, plan: Plan, backend_note: str) -> None:
        self.backend = plan.backend

    def finish(self, run: RunRecord) -> Paths:
        with self.backend.active():
            paths = with_threads(self.buffer.paths(), self.threads)
            self.backend.wait()  # a kernel's failure is reported here, not later
        paths.seed, paths.backend, paths.backend_note = run.seed, run.backend, run.backend_note
        return paths

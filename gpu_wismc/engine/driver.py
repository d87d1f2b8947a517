"""The one loop: run a plan's blocks tile by tile, and keep the threads or the device fed."""

from __future__ import annotations

import concurrent.futures
import contextlib
import functools
import itertools
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ..backends.base import Array, Backend
from ..errors import BackendError
from ..stats.base import Accumulator, Tile
from ..support import checks
from ..support.progress import Advance
from ..support.threads import in_order
from .job import Job
from .joint import JointJob
from .joint_stepping import JointLoader, JointStepper
from .loading import Loader, forget_tables
from .parts import Part
from .plan import Plan
from .recording import Recording
from .sinks import BatchSink
from .stepping import Stepper, TileRows


class _Queued(NamedTuple):
    """A batch whose work has all been given to the back end."""

    paths: range
    sinks: dict[str, BatchSink]


def _loader_for(job: Job, backend: Backend) -> Loader | JointLoader:
    return JointLoader(job, backend) if isinstance(job, JointJob) else Loader(job, backend)


class Driver:
    """Runs one plan."""

    def __init__(
        self,
        plan: Plan,
        advance: Advance | None = None,
        *,
        loader: Callable[[Job, Backend], Loader | JointLoader] = _loader_for,
        open_sink: Callable[[Backend, range], BatchSink] | None = None,
        recording: Recording | None = None,
    ) -> None:
        self.make_loader, self.recording = loader, recording
        self.loader: Loader | JointLoader | None = None
        self.open_sink = open_sink or (lambda backend, paths: plan.sink(backend))
        self.plan, self.job, self.backend, self.advance = plan, plan.job, plan.backend, advance
        self.stopped, self.buffers = threading.Event(), threading.local()

    def run(self, ranges: Sequence[range]) -> Generator[Part, None, None]:
        """Finished batches, in order. Closing the generator stops the threads at their next tile."""
        plan = self.plan
        held = plan.bytes_per_path * min(plan.n_paths, 2 * plan.threads + 1)
        checks.fits_in_memory(held, "Holding whole paths", "use fewer steps")
        cut = plan.batches
        if self.recording:
            self.recording.prepare(plan)
            cut = functools.partial(self.recording.batches, plan)
        if not (self.recording and self.recording.holds(ranges)):
            self.loader = self._loaded()
        batches = (batch for paths in ranges for batch in cut(paths))
        if plan.work_limits.queues:
            yield from self._overlapped(batches)
            return
        with contextlib.closing(in_order(self._finished, batches, plan.threads, self.stopped.set)) as finished:
            yield from itertools.chain.from_iterable(finished)

    def _loaded(self) -> Loader | JointLoader:
        while True:
            with contextlib.suppress(MemoryError), self.backend.active():
                return self.make_loader(self.job, self.backend)
            if not forget_tables():
                raise self._out_of_memory()

    def _overlapped(self, batches: Iterable[range]) -> Iterator[Part]:
        """Each batch is collected once the next is queued, so that the device works through the copy."""
        queued = self._queued(batches)
        earlier = next(queued, None)
        while earlier is not None:
            try:
                later = next(queued, None)
            except KeyboardInterrupt:
                yield self._collect(earlier)  # a checkpoint keeps what is finished
                raise
            yield self._collect(earlier)
            earlier = later

    def _finished(self, batch: range) -> list[Part]:
        return [self._collect(queued) for queued in self._queued([batch])]

    def _queued(self, batches: Iterable[range]) -> Iterator[_Queued]:
        """A batch that runs out of memory is begun again, in smaller blocks."""
        for batch in batches:
            with self.backend.active():
                queued = self._try(batch)
                if queued is None and not self._made_room(len(batch)):
                    raise self._out_of_memory()
            yield from [queued] if queued else self._queued(self.plan.batches(batch))

    def _made_room(self, n_failed: int) -> bool:
        has_freed = forget_tables()
        if self.recording and self.recording.discard():
            has_freed = True
        return self.backend.release() and (has_freed or self.plan.narrow(n_failed))

    def _try(self, batch: range) -> _Queued | None:
        try:
            sinks = {name: self.open_sink(self.backend, batch) for name in self.job.reductions}
            codes = self.recording.blocks.get(batch) if self.recording else None
            found = map(self._run_block, self.plan.blocks(batch)) if codes is None else [self._replay(batch, codes)]
            for results in found:
                for name, result in results.items():
                    sinks[name].add(result)
        except MemoryError:
            return None  # which lets go of the failed block's arrays
        return _Queued(batch, sinks)

    def _collect(self, queued: _Queued) -> Part:
        try:
            with self.backend.active():
                kept = {name: sink.collect() for name, sink in queued.sinks.items()}
        except MemoryError:
            raise self._out_of_memory() from None
        return Part(queued.paths, kept, frozenset([self.backend.name]))

    def _out_of_memory(self) -> BackendError:
        cure = "free some, or use fewer steps, lags or horizons"
        return BackendError(f"The {self.backend.name} back end ran out of memory; {cure}.")

    def _run_block(self, paths: range) -> dict[str, Any]:
        job, plan, width = self.job, self.plan, len(paths)
        loader = self.loader or self._loaded()  # a recording may have been discarded
        tile_steps, n_columns = plan.tile_steps(width), width * max(1, len(job.names))

        # Two buffers take turns: one may still be on its way to the host, and it holds the other's history.
        n_buffers = 2 if job.n_steps > tile_steps else 1
        rows = tile_steps + (plan.history if n_buffers == 2 else 0)
        codes = [self._buffer(f"codes {turn}", (rows, n_columns), plan.code_type) for turn in range(n_buffers)]
        drawn, states = job.estimate.emission is not None, codes
        if drawn:
            states = [self._buffer(f"states {turn}", (tile_steps, width), np.int8) for turn in range(n_buffers)]
        stepper = self._started(loader, paths, states[0][:tile_steps])

        accumulators = self._accumulators(paths)
        recorded = self.recording.room_for(paths, job.n_steps) if self.recording else None
        filled = 0
        for turn, step in enumerate(range(0, job.n_steps, tile_steps)):
            self._check_stop()
            count, n_old = min(tile_steps, job.n_steps - step), min(plan.history, step)
            window = codes[turn % 2]
            if n_old:
                window[:n_old] = codes[1 - turn % 2][filled - n_old : filled]
            filled = n_old + count
            fresh = window[n_old:filled]
            fresh_states = states[turn % 2][:count] if drawn else fresh
            stepper.advance(step, TileRows(fresh_states, fresh if drawn else None))
            for name, accumulator in accumulators.items():
                wanted = min(n_old, job.reductions[name].history)
                accumulator.feed(Tile(window[n_old - wanted : filled], wanted, step, fresh_states))
            if recorded is not None:
                recorded[step : step + count] = fresh
            if self.advance:
                self.advance(count * width)
        if self.recording and recorded is not None:
            self.recording.blocks[paths] = recorded
        return {name: accumulator.finish() for name, accumulator in accumulators.items()}

    def _started(self, loader: Loader | JointLoader, paths: range, scratch: Array) -> Stepper | JointStepper:
        if isinstance(loader, JointLoader):
            return JointStepper(loader, paths, self.plan.work_limits, self._buffer)
        stepper = Stepper(loader, paths, self.plan.work_limits)
        for step in range(-loader.burn_in, 0, len(scratch)):
            self._check_stop()
            stepper.burn(step, scratch[: min(len(scratch), -step)])
        return stepper

    def _replay(self, paths: range, codes: Array) -> dict[str, Any]:
        """The whole block is one tile, and its codes stand in for its states."""
        self._check_stop()
        accumulators = self._accumulators(paths)
        for accumulator in accumulators.values():
            accumulator.feed(Tile(codes, 0, 0, codes))
        if self.advance:
            self.advance(len(paths) * self.job.n_steps)
        return {name: accumulator.finish() for name, accumulator in accumulators.items()}

    def _accumulators(self, paths: range) -> dict[str, Accumulator]:
        return {name: each.open(self.backend, paths.start, len(paths)) for name, each in self.job.reductions.items()}

    def _buffer(self, name: str, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        """A thread uses its tiles again for its next block, which spares page faults. A GPU has a pool for that."""
        kept = {} if self.plan.work_limits.queues else vars(self.buffers)
        if name not in kept or kept[name].shape != shape:
            kept[name] = self.backend.empty(shape, dtype)
        return kept[name]

    def _check_stop(self) -> None:
        self.backend.pace()
        if self.stopped.is_set():
            raise concurrent.futures.CancelledError

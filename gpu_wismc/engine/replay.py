"""Keep some paths' codes where they were made, so that a second statistic need not simulate them again."""

from __future__ import annotations

from ..backends.base import Array, Backend
from ..stats.base import Accumulator, Reduction, Tile
from ..support.threads import mapped
from .plan import Plan


class Recording(Reduction):
    """Of a job's first paths. Raises MemoryError if the back end has no room."""

    def __init__(self, plan: Plan, n_paths: int) -> None:
        self.plan, self.blocks = plan, dict[int, Array]()
        with plan.backend.active():
            self.codes = plan.backend.empty((n_paths * plan.job.n_steps,), plan.code_type)

    def open(self, backend: Backend, first_path: int, n_paths: int) -> Accumulator:
        n_steps = self.plan.job.n_steps
        self.blocks[first_path] = self.codes[first_path * n_steps :][: n_paths * n_steps].reshape(n_steps, n_paths)
        return _Recorder(self.blocks[first_path])

    def replay(self, reduction: Reduction) -> None:
        """Each block is one tile. Its codes stand in for its states, which were not kept."""
        backend = self.plan.backend

        def feed(first_path: int) -> None:
            codes = self.blocks[first_path]
            with backend.active():
                accumulator = reduction.open(backend, first_path, codes.shape[1])
                accumulator.feed(Tile(codes, 0, 0, codes))
                accumulator.finish()

        mapped(feed, list(self.blocks), self.plan.threads)


class _Recorder(Accumulator):
    def __init__(self, codes: Array) -> None:
        self.codes = codes

    def feed(self, tile: Tile) -> None:
        self.codes[tile.step : tile.step + len(tile.codes)] = tile.codes

    def finish(self) -> None:
        return

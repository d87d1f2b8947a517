"""Keep some paths' codes where they were made, so that a second statistic need not simulate them again."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence

from ..backends.base import Array, Backend
from .plan import Plan


class Recording:
    """Of the first paths of one job. A run that is given it records them; once it is closed, a run replays them.

    States are not kept, so only a statistic of the returns can be replayed. Without the memory, nothing is recorded.
    """

    def __init__(self, n_paths: int) -> None:
        self.n_paths, self.is_closed = n_paths, False
        self.backend: Backend | None = None
        self.codes: Array | None = None
        self.blocks: dict[range, Array] = {}

    def close(self) -> None:
        self.is_closed = True

    def prepare(self, plan: Plan) -> None:
        if not self.is_closed:
            with contextlib.suppress(MemoryError), plan.backend.active():
                self.codes = plan.backend.empty((self.n_paths * plan.job.n_steps,), plan.code_type)
                self.backend = plan.backend
        elif self.backend is not plan.backend:
            self.discard()

    def discard(self) -> bool:
        """False if there was nothing to free."""
        held, self.codes, self.blocks = self.codes, None, {}
        return held is not None

    def room_for(self, paths: range, n_steps: int) -> Array | None:
        if self.is_closed or self.codes is None:
            return None
        return self.codes[paths.start * n_steps : paths.stop * n_steps].reshape(n_steps, len(paths))

    def holds(self, ranges: Sequence[range]) -> bool:
        return list(ranges) == [range(sum(map(len, self.blocks)))] == [range(self.n_paths)]

    def batches(self, plan: Plan, paths: range) -> Iterator[range]:
        """The plan's own, except that each recorded block is one."""
        done = paths.start
        for block in sorted(self.blocks, key=lambda block: block.start):
            if done <= block.start and block.stop <= paths.stop:
                yield from plan.batches(range(done, block.start))
                yield block
                done = block.stop
        yield from plan.batches(range(done, paths.stop))

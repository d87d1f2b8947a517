"""Time kernels on the device's own clock."""

from __future__ import annotations

import collections
import contextlib
from collections.abc import Iterator
from typing import Any


class Stopwatch:
    """Puts an event on each side of a launch, so that what the host does between launches does not count."""

    def __init__(self, cupy: Any) -> None:
        self.cupy = cupy
        self.laps: list[tuple[str, Any, Any]] = []

    @contextlib.contextmanager
    def lap(self, kernel: str) -> Iterator[None]:
        start, end = self.cupy.cuda.Event(), self.cupy.cuda.Event()
        start.record()
        yield
        end.record()
        self.laps.append((kernel, start, end))

    def seconds(self) -> dict[str, float]:
        """Of each kernel, over all its launches."""
        totals: dict[str, float] = collections.defaultdict(float)
        for kernel, start, end in self.laps:
            end.synchronize()
            totals[kernel] += self.cupy.cuda.get_elapsed_time(start, end) / 1000
        return dict(totals)

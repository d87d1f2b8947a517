"""Draw figures in other processes, while this one goes on computing.

Each is `python -m gpu_wismc.report.drawing`, and ends when its input does. The library pools do not serve as well:
multiprocessing's imports the user's script again, and loky's workers outlive a parent that is killed.
"""

from __future__ import annotations

import concurrent.futures
import contextlib
import functools
import os
import pickle
import queue
import subprocess
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

from ..support import machine
from ..support.threads import wait_for
from . import drawing
from .panels import FigureFiles, Panel

MAX_PROCESSES = 4
"""Each takes a second to start, and over 100 MB."""

Answer = TypeVar("Answer")


class FigurePool:
    """A context in which panels are drawn as they are handed in. Its processes start at once, to be ready."""

    def __init__(self, n_processes: int = 0, modules: Sequence[str] = drawing.PLOTTING) -> None:
        """The processes import `modules` while they wait for work."""
        self.processes: list[subprocess.Popen[bytes]] = []
        self.begun: dict[str, Callable[[], FigureFiles]] = {}
        self.idle: queue.SimpleQueue[subprocess.Popen[bytes]] = queue.SimpleQueue()
        with contextlib.suppress(OSError):
            for _ in range(n_processes):
                self.processes.append(_start_process(modules))
                self.idle.put(self.processes[-1])
        self.messengers = concurrent.futures.ThreadPoolExecutor(max(1, len(self.processes)), "wismc")

    @classmethod
    def beside(cls, threads: int | None, modules: Sequence[str] = drawing.PLOTTING) -> FigurePool:
        """With drawing processes for half of the cores that a job may use."""
        return cls(min(MAX_PROCESSES, min(threads or sys.maxsize, machine.usable_cores()) // 2), modules)

    @classmethod
    def instead(cls, threads: int | None) -> FigurePool:
        """With a drawing process for each core, for figures that come when this process has nothing else to do."""
        n_cores = min(threads or sys.maxsize, machine.usable_cores())
        return cls(min(MAX_PROCESSES, n_cores) if n_cores > 1 else 0)

    def __enter__(self) -> FigurePool:
        return self

    def __exit__(self, *_: object) -> None:
        self.messengers.shutdown(wait=False, cancel_futures=True)
        for process in self.processes:
            process.kill()
        self.messengers.shutdown()
        for process in self.processes:
            with contextlib.suppress(OSError):
                process.communicate()

    def begin(self, panels: Iterable[Panel]) -> None:
        """Start on panels that will be ordered later, under the same names."""
        for panel in panels:
            self.begun[panel.name] = self.order(panel)

    def order(self, panel: Panel) -> Callable[[], FigureFiles]:
        """A function that waits for the picture."""
        return self.begun.pop(panel.name, None) or self.start(functools.partial(drawing.render, panel.draw))

    def start(self, work: Callable[[], Answer]) -> Callable[[], Answer]:
        """The same for any work that can be pickled. Whatever a process fails at is done here, with its error."""
        ordered = self.messengers.submit(self._in_process, pickle.dumps(work)) if self.processes else None

        def collect() -> Answer:
            answer = wait_for(ordered) if ordered else None
            return work() if answer is None else answer

        return collect

    def _in_process(self, request: bytes) -> Any:
        process = self.idle.get()
        assert process.stdin and process.stdout
        try:
            process.stdin.write(request)
            process.stdin.flush()
            return pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            return None
        finally:
            self.idle.put(process)


def _start_process(modules: Sequence[str]) -> subprocess.Popen[bytes]:
    """It finds modules where this process does, and nowhere else. Ctrl-C ends it quietly."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-P", "-m", "gpu_wismc.report.drawing", *modules]
    pipe = subprocess.PIPE
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment)

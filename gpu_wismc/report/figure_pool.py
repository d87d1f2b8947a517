"""Draw figures in other processes, while this one goes on computing.

A painter is `python -m gpu_wismc.report.painter`. It ends when its input does, so none outlives this process, and
unlike multiprocessing it never imports the user's script.
"""

from __future__ import annotations

import concurrent.futures
import contextlib
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable

from ..engine.threads import wait_for
from ..support import machine
from . import drawing
from .panels import Panel, Picture

MAX_PAINTERS = 4
"""Each takes a second to start, and over 100 MB."""

_drawing_here = threading.Lock()


class Studio:
    """A context in which panels are drawn as they are handed in. Painters start at once, to be ready in time."""

    def __init__(self, n_painters: int = 0) -> None:
        self.painters: list[subprocess.Popen[bytes]] = []
        self.idle: queue.SimpleQueue[subprocess.Popen[bytes]] = queue.SimpleQueue()
        with contextlib.suppress(OSError):
            for _ in range(n_painters):
                self.painters.append(_start_painter())
                self.idle.put(self.painters[-1])
        self.messengers = concurrent.futures.ThreadPoolExecutor(max(1, len(self.painters)), "wismc")

    @classmethod
    def beside(cls, threads: int | None) -> Studio:
        """With painters for half of the cores that a job may use."""
        return cls(min(MAX_PAINTERS, min(threads or sys.maxsize, machine.usable_cores()) // 2))

    @classmethod
    def instead(cls, threads: int | None) -> Studio:
        """With a painter for each core, when this process has nothing else to do."""
        n_cores = min(threads or sys.maxsize, machine.usable_cores())
        return cls(min(MAX_PAINTERS, n_cores) if n_cores > 1 else 0)

    def __enter__(self) -> Studio:
        return self

    def __exit__(self, *_: object) -> None:
        self.messengers.shutdown(wait=False, cancel_futures=True)
        for process in self.painters:
            process.kill()
        self.messengers.shutdown()
        for process in self.painters:
            with contextlib.suppress(OSError):
                process.communicate()

    def order(self, panel: Panel) -> Callable[[], Picture]:
        """A function that waits for the picture. Whatever a painter fails at is drawn here, with its error."""
        ordered = self.messengers.submit(self._by_painter, pickle.dumps(panel.draw)) if self.painters else None

        def collect() -> Picture:
            picture = ordered and wait_for(ordered)
            if picture:
                return picture
            with _drawing_here:  # matplotlib's settings are global
                return drawing.paint(panel.draw)

        return collect

    def _by_painter(self, request: bytes) -> Picture | None:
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


def _start_painter() -> subprocess.Popen[bytes]:
    """It finds modules where this process does, and nowhere else. Ctrl-C ends it quietly."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-P", "-m", "gpu_wismc.report.drawing"]
    pipe = subprocess.PIPE
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment)

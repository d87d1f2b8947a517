"""Run a function over some items on threads, a few ahead of the caller."""

from __future__ import annotations

import collections
import concurrent.futures
import contextlib
import contextvars
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import TypeVar

import numpy as np

from .machine import usable_cores

COPIED_AT_ONCE, COPYING_THREADS = 1 << 23, 8

Item = TypeVar("Item")
Answer = TypeVar("Answer")


def in_order(
    function: Callable[[Item], Answer], items: Iterable[Item], n_threads: int, stop: Callable[[], None] = lambda: None
) -> Generator[Answer, None, None]:
    """The answers, in order. When the generator ends or is closed, `stop` tells those under way to give up."""
    if n_threads == 1:
        yield from map(function, items)
        return
    waiting: collections.deque[concurrent.futures.Future[Answer]] = collections.deque()
    pool = concurrent.futures.ThreadPoolExecutor(n_threads, "wismc")
    try:
        for item in items:
            waiting.append(pool.submit(contextvars.copy_context().run, function, item))
            if len(waiting) > 2 * n_threads:
                yield wait_for(waiting.popleft())
        while waiting:
            yield wait_for(waiting.popleft())
    finally:
        stop()
        pool.shutdown(cancel_futures=True)


def wait_for(future: concurrent.futures.Future[Answer]) -> Answer:
    while not future.done():
        with contextlib.suppress(TimeoutError):  # an untimed wait cannot be interrupted by Ctrl-C on Windows
            future.exception(timeout=0.2)
    return future.result()


def mapped(function: Callable[[Item], Answer], items: Sequence[Item], n_threads: int | None) -> list[Answer]:
    """All the answers, on as many of these threads as there are items. None is one for each core."""
    return list(in_order(function, items, max(1, min(n_threads or usable_cores(), len(items)))))


def slices(size: int, piece: int) -> list[slice]:
    return [slice(first, min(first + piece, size)) for first in range(0, size, piece)]


def copy_rows(source: np.ndarray, destination: np.ndarray) -> None:
    """A large copy into new memory is bound by page faults, which several cores take side by side."""
    rows = slices(len(source), max(1, COPIED_AT_ONCE * len(source) // max(1, source.nbytes)))
    mapped(lambda own: np.copyto(destination[own], source[own]), rows, min(usable_cores(), COPYING_THREADS))

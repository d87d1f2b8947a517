"""Progress bars, on terminals only. They also say when the wait is for the compiler."""

from __future__ import annotations

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

from . import jit

Advance = Callable[[int], None]

_bars: list[Any] = []
_silenced: list[bool] = []
_lock = threading.RLock()


def on_terminal() -> bool:
    return not _silenced and sys.stderr is not None and sys.stderr.isatty()


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Behave as if there were no terminal."""
    _silenced.append(True)
    try:
        yield
    finally:
        _silenced.pop()


@contextlib.contextmanager
def progress_bar(total: int, label: str, wanted: bool | None, unit: str = "steps") -> Iterator[Advance]:
    """A thread-safe function that moves the bar on. With `wanted=None` it shows if stderr is a terminal."""
    if not (on_terminal() if wanted is None else wanted):
        yield lambda count: None
        return
    from tqdm import tqdm

    options = {"unit_scale": total > 1000, "leave": False, "delay": 0.3, "miniters": 0}
    with tqdm(total=total, desc=label, unit=f" {unit}", **options) as bar:

        def advance(count: int) -> None:
            with _lock:
                bar.update(min(count, total - bar.n))

        _bars.append(bar)
        try:
            with compiling_shown():
                yield advance
        finally:
            _bars[:] = [other for other in _bars if other is not bar]


@contextlib.contextmanager
def compiling_shown() -> Iterator[None]:
    """Say what is being compiled: beside the bar or, where there is none, on a line that is then wiped."""
    jit.watchers.append(_show_compiling)
    try:
        yield
    finally:
        jit.watchers.remove(_show_compiling)


def _show_compiling(function: str | None) -> None:
    text = f"compiling {function}, once for this processor" if function else ""
    with _lock:
        if _bars:
            _bars[-1].delay = 0  # or tqdm would not wipe it
            _bars[-1].set_postfix_str(text)
        else:
            sys.stderr.write(f"\r{text:<70}\r")
            sys.stderr.flush()

"""A progress bar, on terminals only."""

from __future__ import annotations

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator

Advance = Callable[[int], None]


@contextlib.contextmanager
def progress_bar(total: int, label: str, wanted: bool | None, unit: str = "steps") -> Iterator[Advance]:
    """A thread-safe function that moves the bar on. With `wanted=None` it shows if stderr is a terminal."""
    if not (sys.stderr is not None and sys.stderr.isatty() if wanted is None else wanted):
        yield lambda count: None
        return
    from tqdm import tqdm

    lock = threading.Lock()
    with tqdm(total=total, desc=label, unit=f" {unit}", unit_scale=total > 1000, leave=False, delay=0.3) as bar:

        def advance(count: int) -> None:
            with lock:
                bar.update(min(count, total - bar.n))

        yield advance

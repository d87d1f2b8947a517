"""Numba compilation with a disk cache that is safe across edits and read-only installs."""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

LOOP_WITHOUT_COMPILER = 20_000
"""A loop over fewer values is not worth loading Numba for."""

watchers: list[Callable[[str | None], None]] = []
"""The last is given the name of each function as its compilation starts, and None as it ends."""


@functools.cache
def _source_digest() -> str:
    root = Path(__file__).parents[1]
    sources = [
        *sorted((root / "backends" / "cpu").rglob("*.py")),
        root / "model" / "bins.py",
        root / "model" / "index.py",
        root / "model" / "emission.py",
        root / "model" / "factor.py",
    ]
    sources += [root / "backends" / "base.py", root / "backends" / "philox.py", root / "support" / "portable.py"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources if path.exists())).hexdigest()[:10]


@functools.cache
def _watch_compiler() -> None:
    from numba.core import event

    class Listener(event.Listener):
        def on_start(self, happening: Any) -> None:
            self.tell(happening, happening.data["dispatcher"].py_func.__name__.strip("_").replace("_", " "))

        def on_end(self, happening: Any) -> None:
            self.tell(happening, None)

        def tell(self, happening: Any, name: str | None) -> None:
            if happening.data["dispatcher"].py_func.__module__.startswith("gpu_wismc"):
                for watcher in watchers[-1:]:
                    watcher(name)

    event.register("numba:compile", Listener())


def compiled(function: Callable[..., Any], variant: str = "") -> Any:
    """Compile `function` so that it releases the GIL. Raises ImportError without Numba."""
    import numba

    _watch_compiler()
    # Numba's cache misses edits to a callee in another file, but it names its entries by __qualname__.
    function.__qualname__ = f"{variant or function.__name__}_{_source_digest()}"
    try:
        return numba.njit(function, nogil=True, error_model="numpy", cache=True)
    except RuntimeError:  # no writable cache folder
        return numba.njit(function, nogil=True, error_model="numpy")


@functools.cache
def compiled_if_possible(function: Callable[..., Any]) -> Any:
    try:
        return compiled(function)
    except ImportError:
        return function

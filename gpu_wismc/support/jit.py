"""Numba compilation with a disk cache that is safe across edits and read-only installs."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..errors import BackendError, brief

SUPPORTED_NUMBA = "numba>=0.61,<0.69"
LOOP_WITHOUT_COMPILER = 20_000
"""A loop over fewer values is not worth loading Numba for."""

watchers: list[Callable[[str | None], None]] = []
"""The last is given the name of each function as its compilation starts, and None as it ends."""


def kernel_sources() -> list[Path]:
    """The files whose functions or constants go into compiled code."""
    root = Path(__file__).parents[1]
    others = "backends/base", "backends/philox", "model/bins", "model/emission", "model/factor", "model/index"
    return [
        *sorted(root.glob("backends/cpu/**/*.py")),
        *(root / f"{name}.py" for name in (*others, "support/limits", "support/portable")),
    ]


@functools.cache
def _source_digest() -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in kernel_sources() if path.exists())).hexdigest()[:10]


@functools.cache
def _watch_compiler() -> None:
    from numba.core import event

    class Listener(event.Listener):
        def on_start(self, happening: Any) -> None:
            self.tell(happening, happening.data["dispatcher"].py_func.__name__.strip("_").replace("_", " "))

        def on_end(self, happening: Any) -> None:
            self.tell(happening, None)

        def tell(self, happening: Any, name: str | None) -> None:
            if (happening.data["dispatcher"].py_func.__module__ or "").startswith("gpu_wismc"):
                for watcher in watchers[-1:]:
                    watcher(name)

    event.register("numba:compile", Listener())


def numba_failure(error: Exception) -> BackendError:
    """Our kernels use Numba's internals, which a new version may change."""
    version = getattr(sys.modules.get("numba"), "__version__", None)
    cure = "mend it with: pip install --upgrade " + (f'"{SUPPORTED_NUMBA}"' if version else "numba")
    with_version = f" with Numba {version}" if version else ""
    return BackendError(f"The numba back end cannot run{with_version} ({brief(error)}); use backend numpy, or {cure}")


def compiled(function: Callable[..., Any], variant: str = "") -> Any:
    """Compile `function` so that it releases the GIL. A call for which that fails raises BackendError."""
    import numba

    _watch_compiler()
    # Numba's cache misses edits to a callee in another file, but it names its entries by __qualname__.
    function.__qualname__ = f"{variant or function.__name__}_{_source_digest()}"
    dispatcher: Any = numba.njit(function, nogil=True, error_model="numpy")
    if dispatcher is function:  # NUMBA_DISABLE_JIT is set
        return function
    with contextlib.suppress(Exception):  # no writable cache folder, or a Numba whose cache works differently
        from .jit_cache import ForgivingCache

        dispatcher._cache = ForgivingCache(function)
    compile_for = dispatcher.compile

    def compile_or_explain(signature: Any) -> Any:
        try:
            return compile_for(signature)
        except MemoryError:
            raise
        except Exception as error:
            raise numba_failure(error) from error

    dispatcher.compile = compile_or_explain
    return dispatcher


@functools.cache
def compiled_if_possible(function: Callable[..., Any]) -> Any:
    """Where Numba is missing or fails, Python runs the same loop."""
    try:
        versions = [function, compiled(function)]
    except Exception:
        return function

    def run(*arguments: Any) -> Any:
        try:
            return versions[-1](*arguments)
        except BackendError:
            del versions[1:]
            return function(*arguments)

    return run

"""Numba's disk cache, made safe against damaged files, a full disk and processes that fill it at the same time."""

from __future__ import annotations

import contextlib
import hashlib
import pickle
from collections.abc import Callable
from typing import Any

from numba.core import caching, serialize


class _SignatureFiles:
    """An index and a checked data file for each signature.

    Numba numbers the entries of one shared index without a lock, so two processes can give the same number to the
    machine code of different signatures. An index of one entry cannot go wrong in that way.
    """

    def __init__(self, folder: str, base: str, stamp: Any) -> None:
        self.folder, self.base, self.stamp = folder, base, stamp

    def _files(self, key: Any) -> Any:
        name = f"{self.base}.{hashlib.sha256(repr(key).encode()).hexdigest()[:12]}"
        return caching.IndexDataCacheFile(self.folder, name, self.stamp)

    def load(self, key: Any) -> Any:
        checksum, packed = self._files(key).load(key) or (None, b"")
        return pickle.loads(packed) if checksum == hashlib.sha256(packed).digest() else None

    def save(self, key: Any, data: Any) -> None:
        files, packed = self._files(key), serialize.dumps(data)
        files.flush()  # the old index may be damaged
        files.save(key, (hashlib.sha256(packed).digest(), packed))


class ForgivingCache(caching.FunctionCache):
    """What cannot be loaded is compiled again, and what cannot be saved is used all the same."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _SignatureFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(Exception):  # these are Numba's internals, and the public way follows
            return self._loaded_without_compiler(sig, target_context)
        with contextlib.suppress(Exception):  # a damaged pickle can raise anything
            return super().load_overload(sig, target_context)
        return None

    def _loaded_without_compiler(self, sig: Any, target_context: Any) -> Any:
        """Numba first imports all that it can compile, which takes a third of a second. Machine code needs less."""
        from numba.core.runtime import rtsys

        rtsys.initialize(target_context)
        return self._load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)

"""A checkpoint of a task's rows of figures, such as those of a backtest's windows (docs/formats.md)."""

from __future__ import annotations

import secrets
import time
from typing import Any

import numpy as np

from ..errors import InputError
from ..support.files import PathLike
from .checkpoint import Checkpoint, warn_of_damage

SECONDS_BETWEEN_SAVES = 2.0


class SavedRows(Checkpoint):
    """Each row is filed under a hash of all that decides it, so changed data can never get old figures."""

    kind = "checkpoint windows"

    def __init__(self, folder: PathLike, identity: dict[str, Any]) -> None:
        super().__init__(folder, identity, {})
        self.saved: dict[bytes, tuple[np.ndarray, str]] = {}
        self.unsaved: dict[bytes, tuple[np.ndarray, str]] = {}
        self.last_save = time.monotonic()
        for file in sorted(self.folder.glob("windows-*.npz")):
            try:
                with self.opened(file.name) as (header, arrays):
                    rows = zip(arrays["figures"], header["backends"], strict=True)
                    self.saved |= dict(zip(map(bytes, arrays["keys"]), rows, strict=True))
            except InputError as error:
                warn_of_damage("some windows", error)

    def find(self, keys: list[bytes]) -> tuple[np.ndarray, str] | None:
        """The rows and the back end that made them, if all are saved."""
        if not all(key in self.saved for key in keys):
            return None
        return np.array([self.saved[key][0] for key in keys]), self.saved[keys[0]][1]

    def add(self, keys: list[bytes], rows: np.ndarray, backend: str) -> None:
        self.unsaved |= {key: (row, backend) for key, row in zip(keys, rows, strict=True)}
        if time.monotonic() - self.last_save > SECONDS_BETWEEN_SAVES:
            self.save()

    def save(self) -> None:
        if not self.unsaved:
            return
        figures, backends = zip(*self.unsaved.values(), strict=True)
        arrays = {"keys": np.array([list(key) for key in self.unsaved], np.uint8), "figures": np.array(figures)}
        self.write(f"windows-{secrets.token_hex(6)}.npz", {"backends": backends}, arrays)
        self.unsaved, self.last_save = {}, time.monotonic()

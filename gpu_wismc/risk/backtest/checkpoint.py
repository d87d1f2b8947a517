"""Keep a backtest's finished windows in a folder, so that a second run need not simulate them (docs/formats.md)."""

from __future__ import annotations

import hashlib
import secrets
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...engine.checkpoint import VERSION, claim_checkpoint, job_digest
from ...engine.job import Job
from ...errors import InputError, warn
from ...support import machine
from ...support.files import PathLike, read_archive, write_archive
from .forecasts import OriginBatch, OriginRisk, RiskSetup

KIND = "checkpoint windows"
SECONDS_BETWEEN_SAVES = 2.0


class WindowCheckpoint:
    """Each window is filed under a hash of all that decides its figures, so changed data can never get old ones."""

    def __init__(self, folder: PathLike, identity: dict[str, Any]) -> None:
        self.folder = Path(folder)
        self.identity = claim_checkpoint(self.folder, identity, {})
        self.saved: dict[bytes, tuple[np.ndarray, str]] = {}
        self.unsaved: dict[bytes, tuple[np.ndarray, str]] = {}
        self.keys: dict[int, bytes] = {}
        self.last_save, self.n_resumed = time.monotonic(), 0
        for file in sorted(self.folder.glob("windows-*.npz")):
            self._read(file)

    def __enter__(self) -> WindowCheckpoint:
        return self

    def __exit__(self, *_: object) -> None:
        self.save()  # after Ctrl-C too: what is finished is kept

    def _read(self, file: Path) -> None:
        try:
            with read_archive(file, KIND, VERSION, machine.available_memory()) as (header, arrays):
                if header["identity"] != self.identity:
                    raise ValueError("it belongs to another run")
                rows = zip(arrays["figures"], header["backends"], strict=True)
                self.saved |= dict(zip(map(bytes, arrays["keys"]), rows, strict=True))
        except InputError as error:
            warn(f"Simulating some windows again: {error}", code="damaged-checkpoint")

    def left_to_run(
        self, setup: RiskSetup, batches: Iterable[OriginBatch], resumed: list[OriginRisk]
    ) -> Iterator[OriginBatch]:
        """The figures of the other batches are added to `resumed`."""
        for batch in batches:
            keys = _keys(setup, batch)
            if not all(key in self.saved for key in keys):
                self.keys |= dict(zip(batch.numbers.tolist(), keys, strict=True))
                yield batch
                continue
            figures, n_levels = np.array([self.saved[key][0] for key in keys]), len(setup.levels)
            var, shortfall, rank = figures[:, :n_levels], figures[:, n_levels:-1], figures[:, -1]
            resumed.append(OriginRisk(batch.numbers, var, shortfall, rank, self.saved[keys[0]][1]))
            self.n_resumed += len(keys)

    def add(self, found: OriginRisk) -> None:
        rows = np.column_stack([found.value_at_risk, found.expected_shortfall, found.rank])
        for number, row in zip(found.numbers.tolist(), rows, strict=True):
            self.unsaved[self.keys.pop(number)] = row, found.backend
        if time.monotonic() - self.last_save > SECONDS_BETWEEN_SAVES:
            self.save()

    def save(self) -> None:
        if not self.unsaved:
            return
        figures, backends = zip(*self.unsaved.values(), strict=True)
        arrays = {"keys": np.array([list(key) for key in self.unsaved], np.uint8), "figures": np.array(figures)}
        header = {"identity": self.identity, "backends": backends}
        write_archive(self.folder / f"windows-{secrets.token_hex(6)}.npz", KIND, VERSION, header, arrays)
        self.unsaved, self.last_save = {}, time.monotonic()


def _keys(setup: RiskSetup, batch: OriginBatch) -> list[bytes]:
    origins = batch.origins
    model = job_digest(
        Job(setup.estimate, batch.n_steps, setup.seed, "last", resample=0, session_positions=batch.session_positions)
    )
    columns = [*vars(origins.chain_states).values(), batch.losses, np.array(origins.paths[:: origins.paths_each])]
    return [
        hashlib.sha256(f"{model} {batch.n_steps}".encode() + b"".join(each[row].tobytes() for each in columns)).digest()
        for row in range(len(batch.numbers))
    ]

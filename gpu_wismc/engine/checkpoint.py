"""A folder of finished work, which belongs to one run (docs/formats.md)."""

from __future__ import annotations

import abc
import contextlib
import dataclasses
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..errors import InputError
from ..model.running_sojourn import UNSHRUNK
from ..notices import warn
from ..support import machine
from ..support.files import PathLike, check_folder, read_archive, to_json, write_archive
from ..support.scratch import clear_abandoned
from .job import Job

VERSION = 1
MANIFEST = "checkpoint.npz"
DIFFERENCES = {
    "model": "model, start or drift",
    "n_steps": "path length",
    "stats": "set of statistics",
    "resample": "resampling",
}


def stored_identity(folder: PathLike) -> dict[str, Any]:
    """What the checkpoint in `folder` is of. Empty if there is none."""
    if not (Path(folder) / MANIFEST).exists():
        return {}
    with read_archive(Path(folder) / MANIFEST, "checkpoint", VERSION, machine.available_memory()) as (header, _):
        return {**header["identity"], "seed": int(header["identity"]["seed"])}


def job_in_checkpoint(job: Job, folder: PathLike | None) -> Job | None:
    """The job as the checkpoint began it, which may be with a start since corrected. None if it is of another job."""
    digest = stored_identity(folder).get("model") if folder is not None else None
    if digest is None or digest == job.digest():
        return job
    earlier = dataclasses.replace(job, estimate=dataclasses.replace(job.estimate, start_support=UNSHRUNK))
    return earlier if digest == earlier.digest() else None


class Checkpoint(abc.ABC):
    """Leaving its context saves what is finished, after Ctrl-C too."""

    kind: str
    """Of its files."""

    def __init__(self, folder: PathLike, identity: dict[str, Any], probes: dict[str, np.ndarray]) -> None:
        self.folder = Path(folder)
        self.identity = _claim(self.folder, identity, probes)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.save()

    @abc.abstractmethod
    def save(self) -> None: ...

    def write(self, name: str, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        write_archive(self.folder / name, self.kind, VERSION, {"identity": self.identity, **header}, arrays)

    @contextlib.contextmanager
    def opened(self, name: str) -> Iterator[tuple[dict[str, Any], Any]]:
        """Raises InputError if the file is damaged, or of another run."""
        with read_archive(self.folder / name, self.kind, VERSION, machine.available_memory()) as (header, arrays):
            if header["identity"] != self.identity:
                raise ValueError("it belongs to another run")
            yield header, arrays


def warn_of_damage(work: str, error: InputError) -> None:
    warn("damaged-checkpoint", f"Simulating {work} again: {error}")


def _claim(folder: Path, identity: dict[str, Any], probes: dict[str, np.ndarray]) -> dict[str, Any]:
    """Start a checkpoint, or refuse one that belongs to another run. Returns its identity, as its files state it."""
    check_folder(folder)
    identity = json.loads(to_json(identity))
    if not (folder / MANIFEST).exists():
        write_archive(folder / MANIFEST, "checkpoint", VERSION, {"identity": identity}, probes)
        return identity
    with read_archive(folder / MANIFEST, "checkpoint", VERSION, machine.available_memory()) as (header, stored):
        if header["identity"].keys() != identity.keys():
            differing = ["kind of run"]
        else:
            differing = [key for key in identity if _in_full(header["identity"])[key] != _in_full(identity)[key]]
        # A function cannot be compared, but what it makes of the same paths can.
        if not differing and not all(_alike(stored[name], probe) for name, probe in probes.items()):
            differing = ["stats"]
    if differing:
        raise InputError(
            f"The checkpoint in {folder} is of another {DIFFERENCES.get(differing[0], differing[0])}; "
            "give the options of the run that made it, or choose a new folder."
        )
    clear_abandoned(folder)
    return header["identity"]


def _in_full(identity: dict[str, Any]) -> dict[str, Any]:
    """A statistic's trend is not always written if it is 0."""
    return identity | {"stats": {name: {"trend": 0.0} | own for name, own in identity.get("stats", {}).items()}}


def _alike(stored: np.ndarray, probe: np.ndarray) -> bool:
    return stored.shape == probe.shape and np.allclose(stored, probe, rtol=1e-9, atol=0, equal_nan=True)

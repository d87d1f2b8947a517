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
    with read_archive(folder / MANIFEST, "checkpoint", VERSION, machine.available_memory()) as (header, arrays):
        stored, stored_probes = header["identity"], {name: arrays[name] for name in probes if name in arrays}
    if stored.keys() != identity.keys():
        raise _refusal(folder, "kind of run")
    check_alike(folder, stored, identity)
    # A function cannot be compared, but what it makes of the same paths can.
    if not all(name in stored_probes and _alike(stored_probes[name], probe) for name, probe in probes.items()):
        raise _refusal(folder, DIFFERENCES["stats"])
    clear_abandoned(folder)
    return stored


def check_alike(folder: PathLike, stored: dict[str, Any], identity: dict[str, Any]) -> None:
    """Refuse a checkpoint that differs in any of the keys of `identity`."""
    stored, identity = _with_drift_apart(stored), _with_drift_apart(identity)
    for key in identity:
        if key in stored and stored[key] != identity[key]:
            raise _refusal(folder, DIFFERENCES.get(key, key))


def _with_drift_apart(identity: dict[str, Any]) -> dict[str, Any]:
    """A forecast's drift is stored as its statistic's trend, which is not always written if it is 0."""
    if "stats" not in identity:
        return identity
    stats = {name: dict(own) for name, own in identity["stats"].items()}
    trends = [own.pop("trend", 0.0) for _, own in sorted(stats.items())]
    return identity | {"stats": stats, "drift": trends}


def _refusal(folder: PathLike, difference: str) -> InputError:
    return InputError(
        f"The checkpoint in {folder} is of another {difference}; give the options of the run that made it, or choose a "
        "new folder."
    )


def identity_of(job: Job) -> dict[str, Any]:
    return {"seed": job.seed, "n_steps": job.n_steps, "resample": job.resample, "model": job.digest()}


def _alike(stored: np.ndarray, probe: np.ndarray) -> bool:
    return stored.shape == probe.shape and np.allclose(stored, probe, rtol=1e-9, atol=0, equal_nan=True)

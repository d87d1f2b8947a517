"""A folder of finished ranges of paths (docs/formats.md)."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import re
import time
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from ..errors import EstimateWarning, InputError, warn
from ..model.running_sojourn import UNSHRUNK
from ..results.result import pack, unpack
from ..results.summary import Summary
from ..stats.base import Label
from ..support import machine
from ..support.files import PathLike, check_folder, read_archive, to_json, write_archive
from ..support.scratch import clear_abandoned
from .job import Job
from .parts import Collector, Part, joined
from .start import build_start
from .tables import build_tables

VERSION = 1
MANIFEST = "checkpoint.npz"
PART_NAME = re.compile(r"paths-(\d+)-(\d+)\.npz")
MAX_UNSAVED_BYTES = 1 << 26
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


def stored_seed(folder: PathLike) -> int | None:
    return stored_identity(folder).get("seed")


def job_in_checkpoint(job: Job, folder: PathLike | None) -> Job | None:
    """The job as the checkpoint began it, which may be with a start since corrected. None if it is of another job."""
    digest = stored_identity(folder).get("model") if folder is not None else None
    if digest is None or digest == job_digest(job):
        return job
    earlier = dataclasses.replace(job, estimate=dataclasses.replace(job.estimate, start_support=UNSHRUNK))
    return earlier if digest == job_digest(earlier) else None


def resumed_job(job: Job, folder: PathLike | None) -> Job:
    found = job_in_checkpoint(job, folder) or job  # the checkpoint of another job is refused when it is claimed
    if found is not job:
        warn(
            "The checkpoint was made by an earlier release, whose first steps rested on too few sojourns and may "
            "understate the risk. This run goes on with that start; for today's, choose a new checkpoint folder.",
            EstimateWarning,
            changes_result=True,
            code="earlier-defaults",
        )
    return found


def claim_checkpoint(folder: Path, identity: dict[str, Any], probes: dict[str, np.ndarray]) -> dict[str, Any]:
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


class Checkpoint:
    """Stands before a collector: saves the parts on their way to it, and gives it those saved earlier."""

    def __init__(
        self, folder: PathLike, job: Job, labels: dict[str, Label], probes: dict[str, np.ndarray], collector: Collector
    ) -> None:
        self.folder, self.collector = Path(folder), collector
        stats = {
            name: {key: item for key, item in msgspec.to_builtins(label).items() if not key.endswith("_label")}
            for name, label in labels.items()
        }
        identity = {
            "seed": job.seed,
            "n_steps": job.n_steps,
            "resample": job.resample,
            "stats": stats,
            "model": job_digest(job),
        }
        self.unsaved: list[Part] = []
        self.began = self.last_save = time.monotonic()
        self.write_seconds = 0.0
        numbered = {f"probe{number}": probes[name] for number, name in enumerate(sorted(probes))}
        self.identity = claim_checkpoint(self.folder, identity, numbered)

    def __enter__(self) -> Checkpoint:
        return self

    def __exit__(self, *_: object) -> None:
        self._save()  # after Ctrl-C too: what is finished is kept

    def resume(self) -> list[range]:
        """Give the collector every usable saved part, and return the ranges that are left to run."""
        wanted, gaps = self.collector.paths, []
        matches = filter(None, (PART_NAME.fullmatch(file.name) for file in self.folder.iterdir()))
        done = wanted.start
        for start, stop in sorted((int(match[1]), int(match[2])) for match in matches):
            useful = range(max(start, done), min(stop, wanted.stop))
            if useful and (part := self._read(range(start, stop), useful)):
                self.collector.add(part)
                gaps.append(range(done, useful.start))
                done = useful.stop
        return [gap for gap in (*gaps, range(done, wanted.stop)) if gap]

    def _file(self, paths: range) -> Path:
        return self.folder / f"paths-{paths.start:012d}-{paths.stop:012d}.npz"

    def _read(self, paths: range, useful: range) -> Part | None:
        try:
            with read_archive(self._file(paths), "checkpoint part", VERSION, machine.available_memory()) as (
                header,
                arrays,
            ):
                if header["identity"] != self.identity or header["paths"] != [paths.start, paths.stop]:
                    raise ValueError("it belongs to another run")
                kept, used = unpack(header["names"], arrays), frozenset(header["backends"])
        except InputError as error:
            warn(f"Simulating paths {paths.start:,} to {paths.stop - 1:,} again: {error}", code="damaged-checkpoint")
            return None
        if any(isinstance(item, Summary) for item in kept.values()):
            return Part(paths, kept, used) if self.collector.summarise and useful == paths else None
        rows = slice(useful.start - paths.start, useful.stop - paths.start)
        return Part(useful, {name: np.asarray(curves)[rows] for name, curves in kept.items()}, used)

    def add(self, part: Part) -> None:
        if self.unsaved and self.unsaved[-1].paths.stop != part.paths.start:
            self._save()
        self.unsaved.append(part)
        now = time.monotonic()
        # Often at first, then about every twentieth of the time so far, and never so often that it slows the run.
        pause = max(0.25, 20 * self.write_seconds, min(60.0, (now - self.began) / 20))
        if now - self.last_save >= pause:
            self._save()
        elif (
            sum(getattr(item, "nbytes", 0) for held in self.unsaved for item in held.kept.values()) > MAX_UNSAVED_BYTES
        ):
            if self.collector.summarise:
                self.unsaved = [self._take()]
            else:
                self._save()

    def _take(self) -> Part:
        parts, self.unsaved = self.unsaved, []
        return joined(range(parts[0].paths.start, parts[-1].paths.stop), parts, self.collector.summarise)

    def _save(self) -> None:
        if not self.unsaved:
            return
        part, started = self._take(), time.monotonic()
        header = {
            "identity": self.identity,
            "paths": [part.paths.start, part.paths.stop],
            "names": list(part.kept),
            "backends": sorted(part.backends),
        }
        write_archive(self._file(part.paths), "checkpoint part", VERSION, header, pack(part.kept))
        self.last_save = time.monotonic()
        self.write_seconds = self.last_save - started
        self.collector.add(part)


def _alike(stored: np.ndarray, probe: np.ndarray) -> bool:
    return stored.shape == probe.shape and np.allclose(stored, probe, rtol=1e-9, atol=0, equal_nan=True)


def job_digest(job: Job) -> str:
    """A hash of every number that shapes a path. Stored checkpoints depend on its exact recipe."""
    estimate = job.estimate
    tables, start = build_tables(estimate, estimate.kernel), build_start(estimate, estimate.kernel, job.start)
    items = [tables.offsets, tables.thresholds, tables.outcomes, tables.edges, tables.emission, job.return_codes.values]
    items += [estimate.rule.lam, estimate.rule.memory or 0, *start.pool, start.thresholds, start.burn_in]
    if job.resample:
        items += [*dataclasses.astuple(estimate.jumps), estimate.geometric]
    if job.seasonal_rows:
        items += [job.seasonal_rows.rows, job.seasonal_rows.n_head]
    if job.factor_steps and estimate.factor:
        items += [job.factor_steps.rows, estimate.factor.rule]
    digest = hashlib.sha256()
    for item in map(np.asarray, items):
        digest.update(f"{item.shape}".encode() + item.astype("<f8" if item.dtype.kind == "f" else "<i8").tobytes())
    return digest.hexdigest()

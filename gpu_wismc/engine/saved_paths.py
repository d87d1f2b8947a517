"""A checkpoint of ranges of paths (docs/formats.md)."""

from __future__ import annotations

import re
import time
from collections.abc import Callable
from typing import NamedTuple

import msgspec
import numpy as np

from ..errors import InputError
from ..results.result import pack, unpack
from ..results.summary import Summary
from ..stats.base import Label
from ..support.files import PathLike
from .checkpoint import Checkpoint, identity_of, warn_of_damage
from .job import Job
from .parts import Part, joined

PART_NAME = re.compile(r"paths-(\d+)-(\d+)\.npz")
MAX_UNSAVED_BYTES = 1 << 26


class PartContents(NamedTuple):
    """What the parts of a job hold."""

    labels: dict[str, Label]
    probes: dict[str, np.ndarray]
    """Users' functions on the first few paths."""
    summarise: bool


class SavedPaths(Checkpoint):
    """Saves parts on their way to `deliver`, and gives it those that were saved earlier."""

    kind = "checkpoint part"

    def __init__(self, folder: PathLike, job: Job, contents: PartContents, deliver: Callable[[Part], None]) -> None:
        stats = {
            name: {key: item for key, item in msgspec.to_builtins(label).items() if not key.endswith("_label")}
            for name, label in contents.labels.items()
        }
        probes = {f"probe{number}": contents.probes[name] for number, name in enumerate(sorted(contents.probes))}
        super().__init__(folder, identity_of(job) | {"stats": stats}, probes)
        self.summarise, self.deliver = contents.summarise, deliver
        self.unsaved: list[Part] = []
        self.began = self.last_save = time.monotonic()
        self.write_seconds = 0.0

    def resume(self, wanted: range) -> list[range]:
        """Deliver every usable saved part, and return the ranges that are left to run."""
        matches = filter(None, (PART_NAME.fullmatch(file.name) for file in self.folder.iterdir()))
        done, gaps = wanted.start, []
        for start, stop in sorted((int(match[1]), int(match[2])) for match in matches):
            useful = range(max(start, done), min(stop, wanted.stop))
            if useful and (part := self._read(range(start, stop), useful)):
                self.deliver(part)
                gaps.append(range(done, useful.start))
                done = useful.stop
        return [gap for gap in (*gaps, range(done, wanted.stop)) if gap]

    def _read(self, paths: range, useful: range) -> Part | None:
        try:
            with self.opened(_file_name(paths)) as (header, arrays):
                if header["paths"] != [paths.start, paths.stop]:
                    raise ValueError("it belongs to another run")
                kept, used = unpack(header["names"], arrays), frozenset(header["backends"])
        except InputError as error:
            warn_of_damage(f"paths {paths.start:,} to {paths.stop - 1:,}", error)
            return None
        if any(isinstance(item, Summary) for item in kept.values()):
            return Part(paths, kept, used) if self.summarise and useful == paths else None
        rows = slice(useful.start - paths.start, useful.stop - paths.start)
        return Part(useful, {name: np.asarray(curves)[rows] for name, curves in kept.items()}, used)

    def add(self, part: Part) -> None:
        if self.unsaved and self.unsaved[-1].paths.stop != part.paths.start:
            self.save()
        self.unsaved.append(part)
        now = time.monotonic()
        # Often at first, then about every twentieth of the time so far, and never so often that it slows the run.
        pause = max(0.25, 20 * self.write_seconds, min(60.0, (now - self.began) / 20))
        n_bytes = sum(getattr(item, "nbytes", 0) for held in self.unsaved for item in held.kept.values())
        if now - self.last_save >= pause or (n_bytes > MAX_UNSAVED_BYTES and not self.summarise):
            self.save()
        elif n_bytes > MAX_UNSAVED_BYTES:
            self.unsaved = [self._take()]

    def _take(self) -> Part:
        parts, self.unsaved = self.unsaved, []
        return joined(range(parts[0].paths.start, parts[-1].paths.stop), parts, self.summarise)

    def save(self) -> None:
        if not self.unsaved:
            return
        part, started = self._take(), time.monotonic()
        paths = part.paths
        header = {"paths": [paths.start, paths.stop], "names": list(part.kept), "backends": sorted(part.backends)}
        self.write(_file_name(paths), header, pack(part.kept))
        self.last_save = time.monotonic()
        self.write_seconds = self.last_save - started
        self.deliver(part)


def _file_name(paths: range) -> str:
    return f"paths-{paths.start:012d}-{paths.stop:012d}.npz"

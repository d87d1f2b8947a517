"""The file of a joint model (docs/formats.md)."""

from __future__ import annotations

from typing import NamedTuple

import msgspec
import numpy as np

from ..support import machine
from ..support.files import PathLike, read_archive, write_archive
from . import storage
from .history import ReturnHistory
from .mixing import JointEstimate, Mixing
from .notes import ModelNotes
from .validation import validate_history, validate_joint

KIND, VERSION = "joint model", 1
MATRICES = [name for name in Mixing._fields if name != "common_share"]


class JointContents(NamedTuple):
    estimate: JointEstimate
    notes: list[ModelNotes]
    """Of each asset."""
    history: ReturnHistory
    sessions: dict[str, str | None]
    """The hours that were kept of each asset."""


class JointHeader(msgspec.Struct, frozen=True):
    names: list[str]
    sessions: dict[str, str | None]
    common_share: float
    notes: list[ModelNotes]
    parts: list[storage.Header]
    history: storage.HistoryHeader


def write(path: PathLike, contents: JointContents) -> None:
    estimate, notes, history, sessions = contents
    history_header, arrays = storage.packed_history(history)
    arrays |= {name: getattr(estimate.mixing, name) for name in MATRICES}
    headers = []
    for number, part in enumerate(estimate.parts):
        part_header, own = storage.packed(part, ModelNotes())
        headers.append(part_header)
        arrays |= {f"part{number}.{name}": array for name, array in own.items()}
    header = JointHeader(list(estimate.names), sessions, estimate.mixing.common_share, notes, headers, history_header)
    write_archive(path, KIND, VERSION, msgspec.structs.asdict(header), arrays)


def read(path: PathLike) -> JointContents:
    with read_archive(path, KIND, VERSION, machine.available_memory()) as (plain, stored):
        header = msgspec.convert(plain, JointHeader)
        by_part: dict[str, dict[str, np.ndarray]] = {}
        for name, array in stored.items():
            prefix, _, own_name = name.rpartition(".")
            by_part.setdefault(prefix, {})[own_name] = array
        parts = tuple(storage.unpacked(own, by_part[f"part{number}"]) for number, own in enumerate(header.parts))
        matrices = {name: stored[name].astype("f8", casting="equiv") for name in MATRICES}
        estimate = JointEstimate(tuple(header.names), parts, Mixing(**matrices, common_share=header.common_share))
        history = storage.unpacked_history(header.history, stored)
        validate_joint(estimate, header.notes, header.sessions)
        validate_history(history, (len(header.names),), parts[0].timetable)
        return JointContents(estimate, header.notes, history, header.sessions)

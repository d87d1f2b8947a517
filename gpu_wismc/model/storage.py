"""The model file (docs/formats.md)."""

from __future__ import annotations

import dataclasses
from typing import Any

import msgspec
import numpy as np

from ..support import limits
from ..support.clocks import DAY, SECOND, WEEK, time_zone
from ..support.files import PathLike, read_archive, write_archive
from .clock import Clock
from .emission import MAX_CODE, N_SLOTS, Emission
from .estimate import Estimate, Present
from .index import NO_FADING, IndexMemory, IndexRule, Reopening
from .kernel import Jumps, Kernel
from .notes import Notes
from .profile import Profile
from .timetable import LAST_STAMP, Timetable

VERSION = 2
"""It adds the clock. A model without one is written as version 1, which earlier releases also read."""

DTYPES = {
    "state_values": "f8",
    "state_edges": "f8",
    "index_edges": "f8",
    "snapshot_states": "i1",
    "snapshot_index": "f4",
    "present_window": "i8",
    "kernel_offsets": "i8",
    "kernel_next_state": "i1",
    "kernel_sojourn": "i4",
    "kernel_prob": "f8",
    "kernel_counts": "i8",
    "jumps_state": "i1",
    "jumps_index_bin": "i1",
    "jumps_next_state": "i1",
    "jumps_sojourn": "i4",
    "jumps_day": "i4",
    "emission_codes": "i2",
    "emission_pooled_codes": "i2",
    "clock_scales": "f8",
    "clock_night_codes": "i2",
}


class ClockHeader(msgspec.Struct, frozen=True):
    quantum: float
    night_scale: float | None
    reopening: Reopening
    n_nights: int


def write(path: PathLike, estimate: Estimate, notes: Notes) -> None:
    present, emission = estimate.present, estimate.emission
    arrays = {
        "state_values": estimate.rule.state_values,
        "state_edges": estimate.state_edges,
        "index_edges": estimate.index_edges,
        "snapshot_states": estimate.snapshot_states,
        "snapshot_index": estimate.snapshot_index,
        "present_window": present.index.window,
    }
    for prefix, part in (("kernel", estimate.kernel), ("jumps", estimate.jumps)):
        arrays |= {f"{prefix}_{field.name}": getattr(part, field.name) for field in dataclasses.fields(part)}
    if emission:
        arrays |= {"emission_codes": emission.codes, "emission_pooled_codes": emission.pooled_codes}
    header: dict[str, Any] = {
        "lam": estimate.rule.lam,
        "memory": estimate.rule.memory,
        "geometric": estimate.geometric,
        "quantum": emission.quantum if emission else None,
        "present": {
            "state": present.state,
            "age": present.age,
            "entry_bin": present.entry_bin,
            "index": present.index.value,
            "n_seen": present.index.n_seen,
        },
        "notes": notes,
        "timetable": estimate.timetable,
    }
    if clock := estimate.clock:
        arrays |= {"clock_scales": clock.profile.scales, "clock_night_codes": clock.night_codes}
        header["clock"] = ClockHeader(clock.quantum, clock.profile.night_scale, estimate.rule.reopening, clock.n_nights)
    write_archive(
        path,
        "model",
        VERSION if clock else 1,
        header,
        {name: array.astype(DTYPES[name]) for name, array in arrays.items()},
    )


def read(path: PathLike) -> tuple[Estimate, Notes]:
    with read_archive(path, "model", VERSION, limits.MAX_MODEL_BYTES) as (header, stored):
        arrays = {name: stored[name].astype(dtype, casting="equiv") for name, dtype in DTYPES.items() if name in stored}
        now, quantum, memory = header["present"], header["quantum"], header["memory"]
        index = IndexMemory(float(now["index"]), int(now["n_seen"]), arrays["present_window"])
        clock, reopening = None, NO_FADING
        if header["version"] >= 2:
            facts = msgspec.convert(header["clock"], ClockHeader)
            profile, reopening = Profile(arrays["clock_scales"], facts.night_scale), facts.reopening
            clock = Clock(profile, facts.quantum, arrays["clock_night_codes"], facts.n_nights)
        estimate = Estimate(
            rule=IndexRule(
                arrays["state_values"], float(header["lam"]), None if memory is None else int(memory), reopening
            ),
            state_edges=arrays["state_edges"],
            index_edges=arrays["index_edges"],
            kernel=Kernel(*(arrays[f"kernel_{field.name}"] for field in dataclasses.fields(Kernel))),
            jumps=Jumps(*(arrays[f"jumps_{field.name}"] for field in dataclasses.fields(Jumps))),
            emission=None
            if quantum is None
            else Emission(arrays["emission_codes"], arrays["emission_pooled_codes"], float(quantum)),
            snapshot_states=arrays["snapshot_states"],
            snapshot_index=arrays["snapshot_index"],
            present=Present(int(now["state"]), int(now["age"]), int(now["entry_bin"]), index),
            geometric=bool(header["geometric"]),
            clock=clock,
            timetable=msgspec.convert(header.get("timetable"), Timetable | None),
        )
        _validate(estimate)
        _validate_times(estimate)
        notes = msgspec.convert(header["notes"], Notes)
        _require("length", notes.n_returns > 0)
        return estimate, notes


def _require(what: str, holds: Any) -> None:
    if not holds:
        raise ValueError(f"invalid {what}")


def _within(values: Any, low: float, high: float) -> bool:
    return bool(np.all((np.asarray(values) >= low) & (np.asarray(values) <= high)))


def _validate(estimate: Estimate) -> None:
    """The compiled kernels do not check bounds, so nothing that could leave a table may pass."""
    rule, kernel, jumps, present = estimate.rule, estimate.kernel, estimate.jumps, estimate.present
    n_states, n_bins = kernel.counts.shape
    _require("size", 2 <= n_states <= limits.MAX_STATES and 1 <= n_bins <= limits.MAX_INDEX_BINS)
    _require("lam or memory", 0 < rule.lam <= 1 and (rule.memory is None or 1 <= rule.memory <= limits.MAX_MEMORY))
    values = rule.state_values
    _require("state values", values.shape == (n_states,) and values.min() > -1 and 0 < rule.unit < np.inf)
    for edges, size in ((estimate.state_edges, n_states), (estimate.index_edges, n_bins)):
        _require("edges", edges.shape == (size - 1,) and np.isfinite(edges).all() and (np.diff(edges) > 0).all())

    offsets = kernel.offsets
    _require("cells", offsets.shape == (n_states * n_bins + 1,) and offsets[0] == 0 and (np.diff(offsets) > 0).all())
    _require("kernel", kernel.next_state.shape == kernel.sojourn.shape == kernel.prob.shape == (offsets[-1],))
    _require("probabilities", _within(kernel.prob, 0, 1) and np.allclose(np.add.reduceat(kernel.prob, offsets[:-1]), 1))
    _require("jumps", len({getattr(jumps, field.name).shape for field in dataclasses.fields(jumps)}) == 1)
    _require("jumps", jumps.day.ndim == 1 and jumps.day.size and _within(jumps.day, 0, limits.MAX_GRID))
    _require("jumps", (jumps.state != jumps.next_state).all() and (kernel.next_state != kernel.cell // n_bins).all())
    for states in (kernel.next_state, jumps.state, jumps.next_state, estimate.snapshot_states, present.state):
        _require("states", _within(states, 0, n_states - 1))
    _require("index bins", _within(jumps.index_bin, 0, n_bins - 1) and 0 <= present.entry_bin < n_bins)
    _require(
        "sojourns", _within(kernel.sojourn, 1, limits.MAX_SOJOURN) and _within(jumps.sojourn, 1, limits.MAX_SOJOURN)
    )

    snapshots, window = estimate.snapshot_index, present.index.window
    _require("snapshots", snapshots.ndim == 1 and snapshots.size and snapshots.shape == estimate.snapshot_states.shape)
    _require("index", _within(snapshots, -1, 2) and _within(present.index.value, -1, 2))
    _require("present", present.age >= 1 and present.index.n_seen >= 1)
    _require("window", window.shape == rule.blank().window.shape and _within(window[1::2], -(2**32), -1))
    if emission := estimate.emission:
        for codes, width in ((emission.codes, n_bins), (emission.pooled_codes, 1)):
            _require("drawn returns", codes.shape == (n_states, width, N_SLOTS) and _within(codes, 0, 2 * MAX_CODE))
            _require(
                "drawn returns", 0 < emission.quantum < np.inf and (int(codes.min()) - MAX_CODE) * emission.quantum > -1
            )


def _validate_times(estimate: Estimate) -> None:
    table, clock, emission = estimate.timetable, estimate.clock, estimate.emission
    if table:
        _require("timetable", SECOND <= table.step <= DAY and 0 <= table.day_start < DAY and abs(table.shift) <= DAY)
        _require("timetable", _within([table.end, table.end_instant, table.listed_until], -LAST_STAMP, LAST_STAMP))
        _require("timetable", table.week and (table.zone is None or time_zone(table.zone)))
        for sessions, low, high in ((table.week, 0, WEEK), (table.listed, -LAST_STAMP, table.listed_until + 1)):
            bounds = [low - 1, *(at for first, n in sessions for at in (first, first + (n - 1) * table.step)), high]
            _require("sessions", all(n > 0 for _, n in sessions) and sum(n for _, n in sessions) <= limits.MAX_GRID)
            _require("sessions", all(last < first for last, first in zip(bounds[::2], bounds[1::2], strict=True)))
    if clock:
        _require("clock", table and table.is_intraday and emission)
        assert table and emission
        scales, night_scale, (keep, add) = clock.profile.scales, clock.profile.night_scale, estimate.rule.reopening
        _require("clock", scales.shape == (table.n_slots,) and scales.min() > 0)
        _require("clock", emission.quantum * scales.max() <= clock.quantum < np.inf)
        _require("reopening", 0 <= keep <= 1 and 0 <= add <= 1 - keep + 1e-9)
        n_rows = 0 if night_scale is None else emission.codes.shape[1] + 1
        _require("nights", clock.night_codes.shape == (n_rows, N_SLOTS) and _within(clock.night_codes, 0, 2 * MAX_CODE))
        _require("nights", night_scale is None or 0 < night_scale < np.inf)

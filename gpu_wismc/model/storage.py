"""The model file (docs/formats.md)."""

from __future__ import annotations

import dataclasses
from typing import Annotated

import msgspec
import numpy as np

from ..support import limits
from ..support.files import PathLike, read_archive, write_archive
from .clock import Clock
from .emission import Emission
from .estimate import ChainState, Estimate
from .factor import OLD_RULE_SIZE, OLD_STATE_SIZE, USUAL_STATE, Factor, FactorRule, FactorState, StepGains
from .history import ReturnHistory
from .index import NO_FADING, IndexMemory, IndexRule, Reopening
from .kernel import MIN_CELL_COUNT, Jumps, Kernel
from .notes import ModelNotes
from .running_sojourn import SUPPORT_FOR_TAILS
from .seasonality import Seasonality
from .timetable import Timetable
from .validation import validate, validate_history

VERSION = 5
"""Version 2 adds the clock; 3 the volatility factor, the weekly pattern and the start's support; 4 the factor's
means within the day, and daily bars; and 5 a kernel that was given. A model is written in the lowest version that holds
it, which earlier releases may also read."""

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
    "clock_weekly": "f8",
    "factor_days": "i8",
    "factor_history": "f8",
    "factor_snapshots": "f8",
}


Count = Annotated[int, msgspec.Meta(ge=0, le=1 << 40)]


class ClockHeader(msgspec.Struct, frozen=True):
    quantum: float
    night_scale: float | None
    reopening: Reopening
    n_nights: Count


class FactorHeader(msgspec.Struct, frozen=True, omit_defaults=True):
    rule: dict[str, float]
    present: dict[str, float]
    unit: float
    steps_per_day: float
    quantum: float
    feedback_scale: float
    reversal: float
    gains: dict[str, float] | None = None
    jump_from: Annotated[float, msgspec.Meta(ge=1, le=1000)] | None = None


class ChainStateHeader(msgspec.Struct, frozen=True):
    state: Count
    age: Count
    entry_bin: Count
    index: float
    n_seen: Count


class HistoryHeader(msgspec.Struct, frozen=True):
    step: int
    zone: str | None


class Header(msgspec.Struct, frozen=True):
    lam: float
    memory: Count | None
    geometric: bool
    quantum: float | None
    present: ChainStateHeader
    notes: ModelNotes
    timetable: Timetable | None = None
    clock: ClockHeader | None = None
    factor: FactorHeader | None = None
    start_support: Annotated[int, msgspec.Meta(ge=1, le=SUPPORT_FOR_TAILS)] = MIN_CELL_COUNT
    history: HistoryHeader | None = None
    """Any version may have it. No path depends on it unless a start time is asked for."""
    is_given: bool = False


def write(path: PathLike, estimate: Estimate, notes: ModelNotes, history: ReturnHistory | None) -> None:
    header, arrays = packed(estimate, notes)
    if history:
        history_header, own = packed_history(history)
        header, arrays = msgspec.structs.replace(header, history=history_header), arrays | own
    write_archive(path, "model", _lowest_version(estimate), msgspec.structs.asdict(header), arrays)


def packed_history(history: ReturnHistory) -> tuple[HistoryHeader, dict[str, np.ndarray]]:
    return HistoryHeader(history.step, history.zone), {"history_returns": history.returns, "history_runs": history.runs}


def unpacked_history(header: HistoryHeader, stored: dict[str, np.ndarray]) -> ReturnHistory:
    returns = stored["history_returns"].astype("f4", casting="equiv")
    return ReturnHistory(returns, stored["history_runs"].astype("i8", casting="equiv"), header.step, header.zone)


def packed(estimate: Estimate, notes: ModelNotes) -> tuple[Header, dict[str, np.ndarray]]:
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
    clock = estimate.clock
    if clock:
        arrays |= {"clock_scales": clock.profile.scales, "clock_night_codes": clock.night_codes}
    if clock and clock.profile.weekly is not None:
        arrays["clock_weekly"] = clock.profile.weekly
    if factor := estimate.factor:
        snapshots = factor.snapshots[:, : OLD_STATE_SIZE if factor.is_of_format_3 else None]
        arrays |= {"factor_days": factor.days, "factor_history": factor.history, "factor_snapshots": snapshots}
    header = Header(
        lam=estimate.rule.lam,
        memory=estimate.rule.memory,
        geometric=estimate.geometric,
        quantum=emission.quantum if emission else None,
        present=ChainStateHeader(
            present.state, present.age, present.entry_bin, present.index.value, present.index.n_seen
        ),
        notes=notes,
        timetable=estimate.timetable,
        clock=ClockHeader(clock.quantum, clock.profile.night_scale, estimate.rule.reopening, clock.n_nights)
        if clock
        else None,
        factor=_factor_header(factor) if factor else None,
        start_support=estimate.start_support,
        is_given=estimate.is_given,
    )
    return header, {name: array.astype(DTYPES[name]) for name, array in arrays.items()}


def _lowest_version(estimate: Estimate) -> int:
    if estimate.is_given:
        return 5
    if estimate.factor and not estimate.factor.is_of_format_3:
        return 4
    if estimate.start_support != MIN_CELL_COUNT:  # as for every model with the factor or a weekly pattern
        return 3
    return 2 if estimate.clock else 1


def _factor_header(factor: Factor) -> FactorHeader:
    constants = factor.unit, factor.steps_per_day, factor.quantum, factor.feedback_scale, factor.reversal
    rule, present = factor.rule._asdict(), factor.present._asdict()
    if factor.is_of_format_3:
        return FactorHeader(
            dict([*rule.items()][:OLD_RULE_SIZE]), dict([*present.items()][:OLD_STATE_SIZE]), *constants
        )
    return FactorHeader(rule, present, *constants, factor.gains._asdict(), factor.jump_from)


def _factor(header: FactorHeader, arrays: dict[str, np.ndarray]) -> Factor:
    snapshots = arrays["factor_snapshots"]
    if header.gains is None:
        snapshots = np.hstack([snapshots, np.tile(USUAL_STATE[OLD_STATE_SIZE:], (len(snapshots), 1))])
    return Factor(
        rule=FactorRule(**header.rule),
        unit=header.unit,
        steps_per_day=header.steps_per_day,
        present=FactorState(**header.present),
        days=arrays["factor_days"],
        history=arrays["factor_history"],
        snapshots=snapshots,
        quantum=header.quantum,
        feedback_scale=header.feedback_scale,
        reversal=header.reversal,
        gains=StepGains(**header.gains or {}),
        jump_from=header.jump_from,
    )


def read(path: PathLike) -> tuple[Estimate, ModelNotes, ReturnHistory | None]:
    with read_archive(path, "model", VERSION, limits.MAX_MODEL_BYTES) as (plain, stored):
        header = msgspec.convert(plain, Header)
        estimate, history = unpacked(header, stored), None
        validate(estimate, header.notes)
        if header.history:
            history = unpacked_history(header.history, stored)
            validate_history(history, (), estimate.timetable)
        return estimate, header.notes, history


def unpacked(header: Header, stored: dict[str, np.ndarray]) -> Estimate:
    arrays = {name: stored[name].astype(dtype, casting="equiv") for name, dtype in DTYPES.items() if name in stored}
    now, facts = header.present, header.clock
    index = IndexMemory(now.index, now.n_seen, arrays["present_window"])
    emission, clock = None, None
    if header.quantum is not None:
        emission = Emission(arrays["emission_codes"], arrays["emission_pooled_codes"], header.quantum)
    if facts:
        profile = Seasonality(arrays["clock_scales"], facts.night_scale, arrays.get("clock_weekly"))
        clock = Clock(profile, facts.quantum, arrays["clock_night_codes"], facts.n_nights)
    estimate = Estimate(
        rule=IndexRule(arrays["state_values"], header.lam, header.memory, facts.reopening if facts else NO_FADING),
        state_edges=arrays["state_edges"],
        index_edges=arrays["index_edges"],
        kernel=Kernel(*(arrays[f"kernel_{field.name}"] for field in dataclasses.fields(Kernel))),
        jumps=Jumps(*(arrays[f"jumps_{field.name}"] for field in dataclasses.fields(Jumps))),
        emission=emission,
        snapshot_states=arrays["snapshot_states"],
        snapshot_index=arrays["snapshot_index"],
        present=ChainState(now.state, now.age, now.entry_bin, index),
        geometric=header.geometric,
        clock=clock,
        timetable=header.timetable,
        factor=_factor(header.factor, arrays) if header.factor else None,
        start_support=header.start_support,
        is_given=header.is_given,
    )
    parts = {"emission_codes": emission, "clock_scales": clock, "factor_days": header.factor}
    if any((part is None) == (name in arrays) for name, part in parts.items()):
        raise ValueError("its header does not match its arrays")
    return estimate

"""Whether a model that was read from a file could have been fitted. Each check raises ValueError."""

from __future__ import annotations

import contextlib
import dataclasses
import datetime
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..errors import InputError
from ..gridding.sessions import parse_session
from ..gridding.spacing import parse_freq
from ..support import limits
from ..support.clocks import DAY, SECOND, WEEK, time_zone
from .bins import INDEX_RULES
from .emission import MAX_CODE, N_SLOTS
from .estimate import Estimate
from .factor import HIGHEST_LEVEL, LOWEST_LEVEL, STATE_SIZE, FactorState
from .factor_fit import N_SNAPSHOTS
from .history import COUNT, INSTANT, IS_NEW_DAY, LOCAL, OPENS, ReturnHistory
from .index import FIXED_ONE, IndexRule
from .kernel import MIN_CELL_COUNT
from .mixing import JointEstimate
from .notes import ModelNotes
from .seasonality import BLOCKS_PER_DAY, WEEKDAYS
from .timetable import EVERY_DAY, LAST_STAMP, Timetable


@contextlib.contextmanager
def _as_damage() -> Iterator[None]:
    try:
        yield
    except InputError as error:  # whose advice is for options, not for a file
        raise ValueError(str(error).split(";")[0]) from None


@_as_damage()
def validate(estimate: Estimate, notes: ModelNotes) -> None:
    _validate_estimate(estimate)
    if estimate.is_given:
        _require("kernel", not estimate.emission and not estimate.timetable)
        _require("snapshots", estimate.snapshot_index.size == N_SNAPSHOTS)
        _require("notes", notes == ModelNotes(index_rule=notes.index_rule) and isinstance(notes.index_rule, list))
    else:
        _validate_notes(notes)
        _require("observed curves", set(notes.observed) == {"acf", "fpt"})


@_as_damage()
def validate_joint(estimate: JointEstimate, notes: list[ModelNotes], sessions: dict[str, str | None]) -> None:
    mixing, n_assets, n_residuals = estimate.mixing, len(estimate.names), len(estimate.parts) - 1
    _require("assets", 2 <= len(set(estimate.names)) == n_assets == len(notes) <= limits.MAX_ASSETS)
    _require("sessions", set(sessions) == set(estimate.names))
    _require("sessions", all(hours is None or parse_session(hours) for hours in sessions.values()))
    _require("parts", 1 <= n_residuals <= n_assets)
    for part in estimate.parts:
        _validate_estimate(part)
        _require("parts", part.factor and part.timetable == estimate.parts[0].timetable)
    for own in notes:
        _validate_notes(own)
        _require("grid", own.grid)
    shapes = (n_assets,), (2, n_residuals, n_assets), (2, n_assets), (2, n_assets, n_residuals), (n_assets,), ()
    for values, shape in zip(mixing, shapes, strict=True):
        _require("mixing", np.asarray(values).shape == shape and _within(values, -1e12, 1e12))
    _require("mixing", _within(mixing.quanta, 1e-15, 1e4) and 0 <= mixing.common_share <= 1)


@_as_damage()
def validate_history(history: ReturnHistory, rows: tuple[int, ...], timetable: Timetable | None) -> None:
    """`rows` is the shape of its returns, without their last axis."""
    runs = history.runs
    _require("history", runs.ndim == 2 and len(runs) == IS_NEW_DAY + 1 and _within(runs[COUNT], 1, limits.MAX_GRID))
    _require("history", history.returns.shape == (*rows, runs[COUNT].sum()) and history.returns.size)
    _require("history", _within(history.returns, -1, 1e30) and _within(runs[OPENS:], 0, 1))
    _require("history", 0 <= history.step <= DAY and (timetable is None or history.step == timetable.step))
    _require("history", _within(runs[[INSTANT, LOCAL]], -LAST_STAMP, LAST_STAMP))
    _require("history", (np.diff(runs[INSTANT]) > history.step * (runs[COUNT, :-1] - 1)).all())
    _require("history", history.zone is None or time_zone(history.zone))


def _validate_estimate(estimate: Estimate) -> None:
    _validate_chain(estimate)
    _validate_times(estimate)
    _validate_factor(estimate)


def _require(what: str, holds: Any) -> None:
    if not holds:
        raise ValueError(f"invalid {what}")


def _within(values: Any, low: float, high: float) -> bool:
    return bool(np.all((np.asarray(values) >= low) & (np.asarray(values) <= high)))


def _validate_chain(estimate: Estimate) -> None:
    """The compiled kernels do not check bounds, so nothing that could leave a table may pass."""
    rule, kernel, jumps, present = estimate.rule, estimate.kernel, estimate.jumps, estimate.present
    n_states, n_bins = kernel.counts.shape
    _require("size", 2 <= n_states <= limits.MAX_STATES and 1 <= n_bins <= limits.MAX_INDEX_BINS)
    _require("lam or memory", 0 < rule.lam <= 1 and (rule.memory is None or 1 <= rule.memory <= limits.MAX_MEMORY))
    # With a clock these are returns that have been divided by a scale, which may be small.
    values, lowest = rule.state_values, -1e7 if estimate.clock else -1
    _require("state values", values.shape == (n_states,) and lowest < values.min() <= values.max() < 1e7)
    _require("state values", rule.unit > 0)
    for edges, size in ((estimate.state_edges, n_states), (estimate.index_edges, n_bins)):
        _require("edges", edges.shape == (size - 1,) and np.isfinite(edges).all() and (np.diff(edges) > 0).all())
    _require("edges", _within(estimate.index_edges, 0, np.inf))

    offsets = kernel.offsets
    _require("cells", offsets.shape == (n_states * n_bins + 1,) and offsets[0] == 0 and (np.diff(offsets) > 0).all())
    _require("counts", _within(kernel.counts, 0, limits.MAX_GRID))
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
    _require("present", present.age <= present.index.n_seen)
    _require("window", window.shape == rule.blank().window.shape)
    if rule.windowed and not estimate.is_given:
        _validate_window(rule, window, present.index.n_seen)
    _require("start", estimate.emission or estimate.start_support == MIN_CELL_COUNT)
    if emission := estimate.emission:
        for codes, width in ((emission.codes, n_bins), (emission.pooled_codes, 1)):
            _require("drawn returns", codes.shape == (n_states, width, N_SLOTS) and _within(codes, 0, 2 * MAX_CODE))
            _require(
                "drawn returns",
                1e-100 < emission.quantum < 1e4 and (int(codes.min()) - MAX_CODE) * emission.quantum > lowest,
            )


def _validate_times(estimate: Estimate) -> None:
    timetable, clock, emission = estimate.timetable, estimate.clock, estimate.emission
    if timetable:
        _require(
            "timetable",
            SECOND <= timetable.step <= DAY and 0 <= timetable.day_start < DAY and abs(timetable.shift) <= DAY,
        )
        _require(
            "timetable",
            _within([timetable.end, timetable.end_instant, timetable.listed_until], -LAST_STAMP, LAST_STAMP),
        )
        _require(
            "timetable",
            abs(timetable.end - timetable.end_instant) <= 2 * DAY and 0 <= (timetable.first_session or 0) < LAST_STAMP,
        )
        _require("timetable", timetable.week and (timetable.zone is None or time_zone(timetable.zone)))
        for sessions, low, high in (
            (timetable.week, 0, WEEK),
            (timetable.listed, -LAST_STAMP, timetable.listed_until + 1),
        ):
            bounds = [low - 1, *(at for first, n in sessions for at in (first, first + (n - 1) * timetable.step)), high]
            _require("sessions", all(n > 0 for _, n in sessions) and sum(n for _, n in sessions) <= limits.MAX_GRID)
            _require("sessions", all(last < first for last, first in zip(bounds[::2], bounds[1::2], strict=True)))
    if clock:
        timetable = timetable or EVERY_DAY
        _require("clock", (timetable.is_intraday or estimate.factor) and emission)
        assert emission
        scales, night_scale, (keep, add) = clock.profile.scales, clock.profile.night_scale, estimate.rule.reopening
        weekly = clock.profile.weekly
        _require("clock", scales.shape == (timetable.n_slots,) and scales.min() > 1e-6)
        _require("clock", weekly is None or (weekly.shape == (WEEKDAYS * BLOCKS_PER_DAY,) and weekly.min() > 1e-6))
        _require("clock", emission.quantum * clock.profile.largest <= clock.quantum * (1 + 1e-12) < 1e4)
        _require("reopening", 0 <= keep <= 1 and 0 <= add <= 1 - keep + 1e-9)
        n_rows = 0 if night_scale is None else emission.codes.shape[1] + 1
        _require("nights", clock.night_codes.shape == (n_rows, N_SLOTS) and _within(clock.night_codes, 0, 2 * MAX_CODE))
        _require("nights", night_scale is None or 1e-30 < night_scale < 1e30)


def _validate_factor(estimate: Estimate) -> None:
    """Nothing may overflow in float32, or divide by zero."""
    factor, what = estimate.factor, "volatility factor"
    if factor is None:
        return
    _require(what, estimate.clock and estimate.emission)
    assert estimate.clock and estimate.emission
    rule, history = factor.rule, factor.history
    _require(what, _within(rule, -100, 100) and _within([*rule[:4], rule.intercept, *rule.weights], 0, 2))
    _require(what, abs(rule.intercept + sum(rule.weights) - 1) < 1e-9)
    _require(what, _within([factor.steps_per_day, factor.feedback_scale], 1e-3, 1e6) and 1e-100 < factor.unit < 1e7)
    _require(what, estimate.clock.quantum <= factor.quantum <= max(estimate.clock.quantum, factor.unit))
    _require(what, factor.quantum < 1e6 * factor.unit and abs(factor.reversal) < 1)
    _require(what, factor.snapshots.shape == (estimate.snapshot_index.size, STATE_SIZE))
    states = FactorState(*np.vstack([factor.snapshots, factor.present]).T)
    _require(
        what, _within(states, -1e24, 1e24) and _within(states._replace(move=states.count, trend=states.count), 0, 1e24)
    )
    within_day = [rule.faster_weight, rule.fastest_weight, rule.faster_weight + rule.fastest_weight, rule.carry]
    _require(what, _within([*within_day, *factor.gains[:3]], 0, 1))
    _require(what, _within([factor.gains.mean_size, factor.gains.feedback_scale], 1e-6, 1e3))
    _require(what, history.ndim == 1 and history.shape == factor.days.shape)
    _require(what, _within(np.append(history, states.level), LOWEST_LEVEL, HIGHEST_LEVEL))
    _require(what, _within(factor.days, -LAST_STAMP // DAY - 1, LAST_STAMP // DAY + 1))


def _validate_window(rule: IndexRule, window: np.ndarray, n_seen: int) -> None:
    """Times are in order, and each total could have led to the next."""
    times, totals = np.append(window[1::2], 0), np.append(window[2::2], window[0]) / FIXED_ONE
    _require("window", _within(times[:-1], -n_seen, -1) and (np.diff(times) >= 0).all() and totals.min() >= 0)
    gaps = np.diff(times)
    carried = rule.lam**gaps
    most_added = gaps if rule.lam == 1 else (1 - carried) / (1 - rule.lam)
    added, slack = totals[1:] - carried * totals[:-1], 1e-3 * (1 + totals.max())
    _require("window", _within(added, -slack, np.inf) and (added <= most_added + slack).all())
    _require("window", totals.max() <= 1.01 * (n_seen if rule.lam == 1 else min(n_seen, 1 / (1 - rule.lam))))


def _validate_notes(notes: ModelNotes) -> None:
    _require("length", notes.n_returns > 0)
    _require("index rule", notes.index_rule in INDEX_RULES if isinstance(notes.index_rule, str) else True)
    for table in notes.observed.values():
        _require(
            "observed curves",
            list(table)[1:] == ["observed", "observed_raw"] and len(set(map(len, table.values()))) == 1,
        )
    if table := notes.calibration or {}:
        _require("calibration", {"n_states", "n_index_bins", "lam", "memory", "best"} <= set(table))
        _require("calibration", len(set(map(len, table.values()))) == 1)
    if notes.last_time is not None:
        datetime.datetime.fromisoformat(notes.last_time)
    if grid := notes.grid:
        for text, parse in ((grid.freq, parse_freq), (grid.session, parse_session)):
            _require("grid", text is None or text.endswith("ns") or parse(text))

"""Other returns, as a fitted model sees them, and the model's state after them or at many moments among them."""

from __future__ import annotations

import dataclasses
import itertools
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from ..errors import InputError
from ..gridding.indexes import with_times
from ..gridding.screening import screened
from ..notices import warn
from ..support import checks
from ..support.series_info import LastDoubt, SeriesInfo
from . import bins
from .continuity import check_continuity
from .estimate import Estimate
from .factor import FactorTrace
from .history import ReturnHistory
from .notes import N_LAST_RETURNS, ModelNotes
from .recent_volatility import present_volatility, volatility_after
from .timetable import SessionPositions, Stamps, Timetable, as_days, renewed

if TYPE_CHECKING:
    import pandas as pd


class ScaledReturns(NamedTuple):
    scaled: np.ndarray
    """The returns, divided by the scales of the clock and the volatility factor if there are such."""
    scales: np.ndarray | float = 1.0
    session_positions: SessionPositions | None = None
    factor: FactorTrace | None = None

    @property
    def opens(self) -> np.ndarray | None:
        return self.session_positions.opens if self.session_positions else None


def as_seen(estimate: Estimate, returns: Any) -> ScaledReturns:
    """A series by itself: the volatility factor starts at its usual level, as it did in the fit."""
    values, timetable = checks.series(returns), estimate.timetable
    if not estimate.clock or not values.size:
        return ScaledReturns(values)
    fresh = estimate.restarted()
    if not timetable or not timetable.is_intraday:
        return seen_at(fresh, values, None)
    stamps = Stamps.of(returns, timetable.zone)
    if stamps is None:
        raise InputError("A model with a clock needs the time of each return; pass a Series from to_returns.")
    _check_zones(timetable.zone is None, stamps.zone is None)
    return seen_at(fresh, values, timetable.place(stamps))


def seen_at(
    estimate: Estimate,
    values: np.ndarray,
    session_positions: SessionPositions | None,
    moments: np.ndarray | None = None,
) -> ScaledReturns:
    """Returns that follow the model's data. The volatility factor's state is kept after each number in `moments`."""
    if not estimate.clock:
        return ScaledReturns(values)
    session_positions = session_positions or as_days(values.size)
    seasonal = estimate.clock.profile.at(session_positions)
    trace = estimate.factor.trace(values, seasonal, session_positions, moments) if estimate.factor else None
    scales = seasonal * trace.levels if trace else seasonal
    return ScaledReturns(values / scales, scales, session_positions, trace)


def moved_on(estimate: Estimate, seen: ScaledReturns) -> Estimate:
    """With its present at the end of those returns."""
    moved = estimate.continued(seen.scaled, seen.opens)
    return dataclasses.replace(moved, factor=seen.factor.moved) if seen.factor else moved


class NewerReturns(NamedTuple):
    """Those that a model has not seen, and its notes and its timetable after them."""

    values: np.ndarray
    notes: ModelNotes
    timetable: Timetable | None
    session_positions: SessionPositions | None = None
    instants: np.ndarray | None = None


def newer_returns(estimate: Estimate, notes: ModelNotes, returns: Any) -> NewerReturns:
    values, returns = screened(returns, strict=True, usual=estimate.usual_size), with_times(returns)
    times, timetable = getattr(returns, "index", None), estimate.timetable
    check_freq(notes, returns)
    is_timed = hasattr(times, "tz")
    if times is not None and is_timed:
        is_new = unseen(times, notes.last_time)
        check_continuity(notes, timetable, returns, is_new)
        returns, values = returns[is_new], values[is_new]
    if not values.size:
        return NewerReturns(values, notes, timetable)
    notes, stamps = ending_with(notes, returns), Stamps.of(returns, timetable.zone if timetable else None)
    if timetable and stamps:
        session_positions, instants = timetable.place(stamps, follows=True), stamps.instants
        timetable = timetable.ended(stamps, session_positions)
        if not timetable.has_nights:
            values, instants = values[~session_positions.spans], instants[~session_positions.spans]
            session_positions = session_positions.within_sessions()
        return NewerReturns(values, notes, renewed(timetable), session_positions, instants)
    if timetable and estimate.clock:
        if is_timed:
            raise InputError("Some of the returns' times are repeated or missing; make them with to_returns.")
        notes = replace(notes, last_time=_last_time(timetable, values.size))
        return NewerReturns(
            values, notes, renewed(timetable.advanced(values.size)), timetable.positions_ahead(values.size)
        )
    return NewerReturns(values, notes, None, instants=stamps.instants if stamps else None)


def updated(
    estimate: Estimate, notes: ModelNotes, history: ReturnHistory | None, returns: Any
) -> tuple[Estimate, ModelNotes, ReturnHistory | None]:
    newer = newer_returns(estimate, notes, returns)
    if newer.notes is notes:
        return estimate, notes, history
    seen, notes = seen_at(estimate, newer.values, newer.session_positions), newer.notes
    if not estimate.factor:
        before = present_volatility(estimate, notes)
        notes = replace(notes, recent_volatility=volatility_after(estimate, notes, seen.scaled, before))
    if history is None or newer.instants is None:
        history = None
    elif newer.values.size:
        history = history.followed_by(newer.values, newer.instants, newer.session_positions)
    return dataclasses.replace(moved_on(estimate, seen), timetable=newer.timetable), notes, history


def _last_time(timetable: Timetable | None, n_steps: int) -> str | None:
    return timetable.times(n_steps - 1, 1)[0].isoformat() if timetable else None


def unseen(times: pd.DatetimeIndex, last_time: str | None) -> np.ndarray:
    import pandas as pd

    if not times.is_monotonic_increasing:
        raise InputError("The returns are not in time order; sort them with .sort_index().")
    if last_time is None:
        return np.ones(len(times), bool)
    last = pd.Timestamp(last_time)
    _check_zones(last.tz is None, times.tz is None)
    if len(times) and times[-1] < last:
        text = f"These returns end before the model's data ({last_time}), so nothing changes; give newer ones."
        warn("nothing-new", text)
    return np.asarray(times > last)


def _check_zones(model_is_naive: bool, returns_are_naive: bool) -> None:
    if model_is_naive != returns_are_naive:
        raise InputError("Only one of the model and the new returns has a time zone; read both with the same options.")


def check_freq(notes: ModelNotes, returns: Any) -> None:
    fitted, grid = notes.grid.freq if notes.grid else None, SeriesInfo.of(returns).grid
    if fitted and grid and fitted != grid.freq:
        raise InputError(f"The model is of {fitted} returns and these are {grid.freq}; make them with freq={fitted!r}.")


def ending_with(notes: ModelNotes, returns: Any) -> ModelNotes:
    """With the last time and price of a series from `to_returns`, as far as it knows them."""
    times, series_info = getattr(with_times(returns), "index", None), SeriesInfo.of(returns)
    grid, moves = series_info.grid, series_info.differencing
    last_time = times[-1].isoformat() if times is not None and hasattr(times, "tz") else None
    is_to_the_end = grid.last_time == last_time if grid else bool(moves and len(returns) == moves.returns)
    last_price = (grid.last_price or None) if grid and is_to_the_end else None
    latest = (notes.last_returns + checks.series(returns)[-N_LAST_RETURNS:].tolist())[-N_LAST_RETURNS:]
    symbol = notes.symbol or SeriesInfo.of(returns).symbol
    doubt = LastDoubt(moves.doubtful_last, moves.is_last_impossible) if moves and is_to_the_end else LastDoubt()
    return replace(
        notes,
        last_time=last_time,
        last_price=last_price,
        last_returns=latest,
        symbol=symbol,
        doubtful_last=doubt.move,
        is_last_impossible=doubt.is_impossible,
    )


@dataclasses.dataclass(frozen=True)
class ChainStates:
    """The fields of a `ChainState` that start a path, with an entry for each moment."""

    state: np.ndarray
    age: np.ndarray
    entry_bin: np.ndarray
    index: np.ndarray
    window: np.ndarray
    """int64 (moments, rows)."""
    factor: np.ndarray
    """(moments, fields of the volatility factor's state). It has no columns without the factor."""

    @classmethod
    def at_end(cls, estimate: Estimate) -> ChainStates:
        """The one moment at which the model's data end."""
        now = estimate.present
        return cls(
            state=np.array([now.state]),
            age=np.array([now.age]),
            entry_bin=np.array([now.entry_bin]),
            index=np.array([now.index.value], np.float32),
            window=now.index.window[None],
            factor=np.array([estimate.factor.present if estimate.factor else ()]),
        )

    def __len__(self) -> int:
        return len(self.state)

    def __getitem__(self, moments: np.ndarray | slice) -> ChainStates:
        return ChainStates(*(column[moments] for column in vars(self).values()))


def states_at(
    estimate: Estimate, returns: np.ndarray, session_positions: SessionPositions | None, moments: np.ndarray
) -> tuple[ChainStates, Estimate]:
    """What an update gives after each of some rising numbers of these returns; and the estimate after the last."""
    seen = seen_at(estimate, returns[: moments[-1]], session_positions and session_positions[: moments[-1]], moments)
    chain = _one_by_one if estimate.rule.windowed or not seen.scaled.size else _in_one_pass
    factor = seen.factor.states if seen.factor else np.empty((moments.size, 0))
    return chain(estimate, seen, moments, factor), moved_on(estimate, seen)


def _in_one_pass(estimate: Estimate, seen: ScaledReturns, moments: np.ndarray, factor: np.ndarray) -> ChainStates:
    """For an index that is not windowed."""
    now, rule, scaled, opens = estimate.present, estimate.rule, seen.scaled, seen.opens
    states = bins.discretize(scaled, estimate.state_edges)
    index = rule.trace(states, now.index, now.state, opens)[0]
    jumps = np.flatnonzero(np.diff(states, prepend=now.state))
    # Entry 0 of each of these is the sojourn that was running before the returns.
    entries = np.append(-now.age, jumps)
    entry_bins = np.append(now.entry_bin, bins.count_reached(index[jumps], estimate.machine_edges))
    running = np.searchsorted(jumps, moments)
    return ChainStates(
        state=np.append(now.state, states)[moments],
        age=moments - entries[running],
        entry_bin=entry_bins[running],
        index=np.append(np.float32(now.index.value), rule.after_steps(states, index, now.index))[moments],
        window=np.empty((moments.size, 0), np.int64),
        factor=factor,
    )


def _one_by_one(estimate: Estimate, seen: ScaledReturns, moments: np.ndarray, factor: np.ndarray) -> ChainStates:
    rows, scaled, opens = [], seen.scaled, seen.opens
    for first, stop in itertools.pairwise([0, *moments.tolist()]):
        estimate = estimate.continued(scaled[first:stop], opens if opens is None else opens[first:stop])
        rows.append(vars(ChainStates.at_end(estimate)).values())
    return dataclasses.replace(ChainStates(*map(np.concatenate, zip(*rows, strict=True))), factor=factor)

"""Scenarios: a model as it stood at an earlier time, or with another starting volatility."""

from __future__ import annotations

import dataclasses
import datetime
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
from msgspec.structs import replace

from ..errors import InputError
from ..notices import warn
from ..support import checks
from ..support.clocks import DAY, When
from .continuity import LONGEST_CLOSURE
from .estimate import STARTS_WITHOUT_DATA, Estimate
from .factor import HIGHEST_LEVEL, LOWEST_LEVEL, FactorState, next_day
from .history import ReturnHistory
from .joint import JointModel, joint_contents
from .joint_cautions import warn_of_uneven_start
from .joint_storage import JointContents
from .mixing import JointEstimate
from .model import Model, estimate_of, history_of, notes_of
from .notes import N_LAST_RETURNS, ModelNotes
from .recent_volatility import volatility_after
from .timetable import SessionPositions, Timetable, with_calendar
from .updating import moved_on, seen_at

if TYPE_CHECKING:
    import pandas as pd

AnyModel = TypeVar("AnyModel", Model, JointModel)

MOST_VOLATILITY = 100
NOTABLY_CAPPED = 0.05
"""A share of the starts."""
FACTOR_CURE = "fit it with --clock or, for daily bars, --long-memory (clock=True or long_memory=True in Python)"


class Scenario(NamedTuple):
    start: str | None = None
    """The date or the time to start from."""
    volatility: float = 1.0

    @classmethod
    def checked(cls, start: Any, volatility: Any) -> Scenario:
        """A start that names no time is left for the engine to check."""
        wanted = "a multiple of the starting volatility, such as 2"
        ratio = 1.0 if volatility is None else checks.real("volatility", volatility, 0, MOST_VOLATILITY, wanted)
        is_text = isinstance(start, str) and any(map(str.isdigit, start))
        return cls(str(_when(start)) if is_text or isinstance(start, datetime.date | np.datetime64) else None, ratio)

    def in_words(self) -> str:
        """Empty if it is no scenario."""
        ratio = f"{self.volatility:g} times"
        if self.start is None:
            scaled = f"This is a scenario: volatility starts at {ratio} the model's own estimate."
            return "" if self.volatility == 1 else scaled
        scaled = "" if self.volatility == 1 else f", at {ratio} the volatility of that time"
        return (
            f"This is a scenario: it starts from {self.start}{scaled}, with a model that was also fitted to later data."
        )


def _when(start: Any) -> When:
    from ..gridding.events import parse_when

    try:
        return parse_when(start, "start")
    except InputError:
        raise InputError(
            f"start is {start!r}; give 'stationary', 'last', a pair (state, index), or a date or a time such as "
            "2020-03-17 or '2020-03-17 14:30'."
        ) from None


def in_scenario(model: AnyModel, scenario: Scenario, from_end: bool) -> AnyModel:
    """A model whose data end at the scenario's time. `from_end` says that paths will start at the data's end."""
    if isinstance(model, JointModel):
        return JointModel(_joint_in_scenario(joint_contents(model), scenario, from_end))
    estimate, notes = estimate_of(model), notes_of(model)
    if scenario.start:
        estimate.require_data("A start from a time", STARTS_WITHOUT_DATA)
        estimate, notes = _rewound(estimate, notes, _past(history_of(model), estimate.timetable, scenario.start))
    if scenario.volatility != 1:
        _check_volatility(estimate, scenario.volatility, from_end)
        estimate = _scaled(estimate, scenario.volatility)
    return Model(estimate, notes)


def _joint_in_scenario(contents: JointContents, scenario: Scenario, from_end: bool) -> JointContents:
    estimate, notes, count = contents.estimate, contents.notes, len(contents.history)
    if scenario.start:
        past = _past(contents.history, estimate.parts[0].timetable, scenario.start)
        restarted = estimate.with_parts([part.restarted() for part in estimate.parts])
        estimate = restarted.after(past.returns, past.session_positions, past.timetable)
        notes = [_ending_in(own, returns, past.last_time) for own, returns in zip(notes, past.returns, strict=True)]
        count = past.returns.shape[1]
    if from_end:
        warn_of_uneven_start(estimate, contents.history, count)
    if scenario.volatility != 1:
        _check_volatility(estimate.parts[0], scenario.volatility, from_end)
        estimate = _joint_scaled(estimate, scenario.volatility)
    return contents._replace(estimate=estimate, notes=notes)


# An earlier time


class _Past(NamedTuple):
    returns: np.ndarray
    session_positions: SessionPositions | None
    timetable: Timetable | None
    last_time: str


def _past(history: ReturnHistory | None, timetable: Timetable | None, start: str) -> _Past:
    if history is None:
        raise InputError(
            "This model does not know the times of its data, so paths cannot start from one of them; fit it again, to "
            "returns with times."
        )
    times, is_intraday = history.times, bool(timetable and timetable.is_intraday)
    time = _last_moment(_when(start), times, is_intraday)
    count = int(times.searchsorted(time, "right"))
    if not count:
        raise InputError(f"start is {start}, but the model's data begin only at {times[0]}; give a later time.")
    last, positions, n_skipped = times[count - 1], None, 0
    gap = int((time - last).as_unit("ns").value)
    if timetable:
        positions = history.positions(timetable)[:count]
        end = int(positions.local[-1])
        timetable = replace(timetable, end=end, end_instant=last.value, shift=last.tz_localize(None).value - end)
        timetable = with_calendar(timetable, timetable.calendar) if timetable.calendar else timetable
        coming = timetable.times(0, min(gap, LONGEST_CLOSURE) // timetable.step + 1)
        n_skipped = int(coming.searchsorted(time, "right"))
    is_far = gap > max(LONGEST_CLOSURE, 0 if timetable else 2 * int(np.median(np.diff(times.asi8))))
    if count == len(times) and (is_far or (timetable and n_skipped >= timetable.steps_per_day)):
        raise InputError(f"start is {start}, but the model's data end at {last}; give an earlier time, or 'last'.")
    if is_far:
        raise InputError(
            f"start is {start}, but the model has no data between {last} and {times[count]}; give another time."
        )
    # Over a holiday or after an early close, the usual week has steps that the data lack.
    timetable = timetable and timetable.advanced(n_skipped)
    return _Past(history.returns[..., :count].astype(np.float64), positions, timetable, last.isoformat())


def _last_moment(when: When, times: pd.DatetimeIndex, is_intraday: bool) -> pd.Timestamp:
    """Of the past. A date alone means before that day's intraday bars, and after its daily bar."""
    import pandas as pd

    time = when.time
    if time.tz is not None and times.tz is None:
        raise InputError(f"start is {when}, but the model's times have no zone; give it without one.")
    if when.is_date:
        time += pd.Timedelta(-1 if is_intraday else DAY - 1, "ns")
    if times.tz is None:
        return time
    return time.tz_convert(times.tz) if time.tz else time.tz_localize(times.tz, False, "shift_forward")


def _rewound(estimate: Estimate, notes: ModelNotes, past: _Past) -> tuple[Estimate, ModelNotes]:
    restarted = estimate.restarted()
    seen = seen_at(restarted, past.returns, past.session_positions)
    notes = _ending_in(notes, past.returns, past.last_time)
    if not estimate.factor:
        notes = replace(notes, recent_volatility=volatility_after(estimate, notes, seen.scaled, estimate.usual_size))
        warn(
            "scenario-fades",
            "This model has no volatility factor, so its paths forget the volatility of their start within about "
            f"{1 / max(1 - estimate.rule.lam, 1e-4):,.0f} steps, and are then like those of any other day; "
            f"{FACTOR_CURE}.",
        )
    return dataclasses.replace(moved_on(restarted, seen), timetable=past.timetable), notes


def _ending_in(notes: ModelNotes, returns: np.ndarray, last_time: str) -> ModelNotes:
    """Only the last price of all is known."""
    if last_time == notes.last_time:
        return notes
    last_returns = returns[-N_LAST_RETURNS:].tolist()
    return replace(
        notes,
        last_time=last_time,
        last_price=None,
        last_returns=last_returns,
        doubtful_last=None,
        is_last_impossible=False,
    )


# Another volatility


def _check_volatility(estimate: Estimate, ratio: float, from_end: bool) -> None:
    factor = estimate.factor
    if factor is None:
        raise InputError(f"volatility scales the volatility factor, which this model lacks; {FACTOR_CURE}.")
    levels = ratio * next_day(factor.rule, factor.present if from_end else FactorState(*factor.snapshots.T)).level
    if np.mean((levels < LOWEST_LEVEL) | (levels > HIGHEST_LEVEL)) > NOTABLY_CAPPED:
        warn(
            "scenario-capped",
            f"The model's volatility stays between {LOWEST_LEVEL:g} and {HIGHEST_LEVEL:g} times its usual level, so "
            f"paths cannot start at {ratio:g} times their own; give a ratio nearer to 1.",
        )


def _scaled(estimate: Estimate, ratio: float, allowance: Any = lambda starts: 1.0) -> Estimate:
    """Each of the factor's starts is scaled by the ratio, times the allowance for the field of that name."""
    factor = estimate.factor
    assert factor
    present, usual = (
        FactorState(*map(float, factor.scaled(getattr(factor, name), ratio * allowance(name))))
        for name in ("present", "usual")
    )
    snapshots = np.column_stack(factor.scaled(FactorState(*factor.snapshots.T), ratio * allowance("snapshots")))
    scaled = dataclasses.replace(factor, present=present, usual=usual, snapshots=snapshots)
    return dataclasses.replace(estimate, factor=scaled)


def _joint_scaled(estimate: JointEstimate, ratio: float) -> JointEstimate:
    """The residuals get some of the change through the market's volatility, so their own factors get the rest."""
    market, common = estimate.parts[0].factor, estimate.mixing.common_volatility
    assert market

    def allowance(starts: str) -> Any:
        level = next_day(market.rule, FactorState(*np.transpose(getattr(market, starts)))).level
        return common(level) / common(ratio * level)

    residuals = [_scaled(part, ratio, allowance) for part in estimate.parts[1:]]
    return estimate.with_parts([_scaled(estimate.parts[0], ratio), *residuals])

"""What each gap in trading is: a night, a halt, a hole in the data, or the night of a split."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..support.clocks import DAY, HOUR, MINUTE, MONDAY
from .calendars import ExchangeDays
from .sessions import ALWAYS_CLOSED, around_the_day, distinct_days

LONGEST_HOLIDAY, LONGEST_OUTAGE = 14 * DAY, 3 * DAY
"""Without a calendar: in a market that closes at weekends, as for Chinese New Year; and in one that never closes."""
LATE = 30 * MINUTE
SPLIT_RATIOS = np.arange(2, 101)
"""A fall of a third or less is as likely to be real."""
PANIC = 2.5
"""After a crash, moves are this many times their usual size. After a split they are not."""
HOLE, SPLIT = "a hole in the data", "a likely split"


@dataclasses.dataclass(frozen=True)
class Closures:
    """Each move is named by the number of the price that it starts from."""

    is_night: np.ndarray
    """For each move, whether it spans a regular closure, be that a night or a lunch break."""
    is_filled: np.ndarray
    """For each price, whether it only repeats the one before."""
    has_splits: bool
    halts: frozenset[int] = frozenset()
    guesses: dict[int, str] = dataclasses.field(default_factory=dict)
    """The nights that seem not to be real moves, and why."""

    @classmethod
    def none(cls, n_prices: int, wall: np.ndarray | None = None) -> Closures:
        return cls(
            np.zeros(n_prices - 1, bool),
            np.zeros(n_prices, bool),
            wall is None or not _never_closes(distinct_days(wall)),
        )


def sort_closures(
    prices: np.ndarray, wall: np.ndarray, is_gap: np.ndarray, is_filled: np.ndarray, step: int,
    exchange: ExchangeDays | None, scheduled: np.ndarray | None,
) -> Closures:  # fmt: skip
    """`scheduled` marks, among the gaps, those between given sessions."""
    gaps, moves, days = np.flatnonzero(is_gap), np.diff(np.log(prices)), distinct_days(wall)
    never_closes = _never_closes(days)
    closed, reopened = wall[gaps], wall[gaps + 1]
    is_halt = are_halts(closed, reopened, days.size, step) if scheduled is None else ~scheduled
    is_night = is_gap.copy()
    is_night[gaps[is_halt]] = False
    is_hole = reopened - closed > (LONGEST_OUTAGE if never_closes else LONGEST_HOLIDAY)
    if exchange is not None:
        is_hole = (exchange.n_between(closed, reopened) > 0) | (is_hole & (reopened > exchange.known_until))
    guesses = dict.fromkeys(gaps[is_hole].tolist(), HOLE)
    for gap in gaps[~is_hole & ~is_halt & (np.abs(moves[gaps]) > 0.6) & (not never_closes)].tolist():
        tolerance = float(np.clip(6 * np.median(np.abs(moves[gaps])), 0.02, 0.05))
        if is_split_ratio(moves[gap], tolerance) and not _panic_follows(moves, ~is_gap, gaps, gap):
            guesses[gap] = SPLIT
    return Closures(is_night, is_filled, not never_closes, frozenset(gaps[is_halt].tolist()), guesses)


def is_split_ratio(move: float, tolerance: float) -> bool:
    return bool(np.abs(abs(move) - np.log(SPLIT_RATIOS)).min() < tolerance or abs(move) > 4)


def _never_closes(days: np.ndarray) -> bool:
    """As a cryptocurrency's market, which has no splits either."""
    return bool(np.bincount((days - MONDAY // DAY) % 7, minlength=7).min() > 0.1 * days.size)


def are_halts(closed: np.ndarray, reopened: np.ndarray, n_days: int, step: int) -> np.ndarray:
    """A halt ends at a time at which breaks seldom do. A long one also begins so, and ends on the same date."""
    if n_days < 3:  # too few to tell a halt from a lunch break
        return np.zeros(closed.size, bool)
    lengths = reopened - closed
    is_short, is_halt = lengths < ALWAYS_CLOSED, np.zeros(lengths.size, bool)
    is_halt[is_short] = ~_is_usual(reopened[is_short], n_days, step)
    is_odd = ~_is_usual(reopened, n_days, step) & ~_is_usual(closed, n_days, step)
    return is_halt | (is_odd & (reopened // DAY == closed // DAY) & (lengths < 2 * ALWAYS_CLOSED))


def _is_usual(reopened: np.ndarray, n_days: int, step: int) -> np.ndarray:
    """Whether each is near a time of day that many of them have, give or take daylight saving."""
    minutes = reopened % DAY // MINUTE
    counts, reach = np.bincount(minutes, minlength=DAY // MINUTE), max(LATE, step) // MINUTE
    is_often = around_the_day(counts, -5, 5) >= max(2, n_days / 10)
    hour = HOUR // MINUTE
    return ((around_the_day(is_often, -reach, reach) > 0) | np.roll(is_often, hour) | np.roll(is_often, -hour))[minutes]


def _panic_follows(moves: np.ndarray, is_return: np.ndarray, gaps: np.ndarray, gap: int) -> bool:
    """The session after it, beside the twenty before."""
    at, bounds = int(np.searchsorted(gaps, gap)), np.r_[0, gaps, moves.size]
    before, after = np.s_[bounds[max(0, at - 19)] : gap], np.s_[gap : bounds[at + 2]]
    usual, then = (moves[span][is_return[span]] for span in (before, after))
    return bool(usual.size and then.size and np.abs(then).mean() > PANIC * np.abs(usual).mean())

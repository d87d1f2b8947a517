"""Which moves between sessions are real ones, and which are splits or holes in the data."""

from __future__ import annotations

import dataclasses

import numpy as np
import pandas as pd

from ..errors import Notice
from ..support.clocks import DAY, HOUR, MINUTE
from .calendars import ExchangeDays
from .sessions import ALWAYS_CLOSED

LONGEST_NIGHT = 5 * DAY
"""From the Thursday before Easter to the Tuesday after."""
LATE = 30 * MINUTE
SPLIT_RATIOS = np.r_[1.5, 2:101]
PANIC = 4
"""After a crash, moves are this many times their usual size. After a split they are not."""
HOLE = "a hole in the data"
LARGE_NIGHT = 0.25


@dataclasses.dataclass(frozen=True)
class Nights:
    kept: np.ndarray
    """The moves, by the number of the price that each starts from."""
    left_out: dict[int, str]


def find_nights(
    prices: np.ndarray, wall: np.ndarray, is_return: np.ndarray, step: int, exchange: ExchangeDays | None
) -> Nights:
    """Sort the moves that are not returns, each of which spans a closure."""
    gaps, moves = np.flatnonzero(~is_return), np.diff(np.log(prices))
    if not gaps.size:
        return Nights(gaps, {})
    closed, reopened = wall[gaps], wall[gaps + 1]
    if exchange is None:
        is_hole = (reopened - closed > LONGEST_NIGHT) | ~_is_usual(reopened, reopened - closed, step)
    else:
        is_hole = (exchange.n_between(closed, reopened) > 0) | ~_is_usual(reopened, reopened - closed, step)
    left_out = dict.fromkeys(gaps[is_hole].tolist(), HOLE)
    tolerance = np.clip(6 * np.median(np.abs(moves[gaps])), 0.02, 0.05)
    for gap in gaps[~is_hole & (np.abs(moves[gaps]) > 0.3)].tolist():
        is_whole_ratio = np.abs(abs(moves[gap]) - np.log(SPLIT_RATIOS)).min() < tolerance or abs(moves[gap]) > 4
        if is_whole_ratio and not _panic_follows(moves, is_return, gaps, gap):
            left_out[gap] = "a likely split"
    return Nights(np.setdiff1d(gaps, list(left_out)).astype(np.int64), dict(sorted(left_out.items())))


def _is_usual(reopened: np.ndarray, lengths: np.ndarray, step: int) -> np.ndarray:
    """Whether trading resumes near a time of day at which it often does, give or take daylight saving."""
    if reopened.size < 3:
        return lengths >= ALWAYS_CLOSED
    minutes = reopened % DAY // MINUTE
    counts, reach = np.bincount(minutes, minlength=DAY // MINUTE), max(LATE, step) // MINUTE
    nearby = np.sum([np.roll(counts, shift) for shift in range(-5, 6)], axis=0)
    is_often = nearby >= max(2, reopened.size / 10)
    shifts = [*range(-reach, reach + 1), HOUR // MINUTE, -HOUR // MINUTE]
    return np.any([np.roll(is_often, shift) for shift in shifts], axis=0)[minutes]


def _panic_follows(moves: np.ndarray, is_return: np.ndarray, gaps: np.ndarray, gap: int) -> bool:
    """The session after it, beside the twenty before."""
    at, bounds = int(np.searchsorted(gaps, gap)), np.r_[0, gaps, moves.size]
    before, after = np.s_[bounds[max(0, at - 19)] : gap], np.s_[gap : bounds[at + 2]]
    usual, then = (moves[span][is_return[span]] for span in (before, after))
    return bool(usual.size and then.size and np.abs(then).mean() > PANIC * np.abs(usual).mean())


def night_warnings(nights: Nights, prices: np.ndarray, labels: pd.Index) -> list[Notice]:
    def where(gap: int) -> str:
        return f"{prices[gap]:g} to {prices[gap + 1]:g} at {labels[gap + 1]}"

    def dropped(gap: int) -> str:
        reason = nights.left_out[gap]
        why = "the prices before it seem to be missing" if reason == HOLE else f"it is {reason}"
        before, after = prices[gap : gap + 2]
        return f"into {labels[gap + 1]} ({after / before - 1:+.0%}, from {before:g} to {after:g}): {why}"

    found = []
    if nights.left_out:
        ordered = sorted(nights.left_out, key=lambda gap: -abs(np.log(prices[gap + 1] / prices[gap])))
        shown = [dropped(gap) for gap in ordered[:4]]
        more = f"; and {len(ordered) - 4:,} more, which 'wismc inspect --json' lists" if len(ordered) > 4 else ""
        found.append(Notice(f"Dropped the overnight return {'; '.join(shown)}{more}.", changes_result=False))
    sizes = np.abs(np.log(prices[nights.kept + 1] / prices[nights.kept]))
    if sizes.size and sizes.max() > LARGE_NIGHT:
        text = f"A very large overnight return ({where(nights.kept[sizes.argmax()])}) is kept as a real move"
        found.append(Notice(f"{text}; if it was a split or a contract roll, use adjusted prices.", changes_result=True))
    return found

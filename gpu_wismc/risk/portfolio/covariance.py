"""Share a portfolio's risk among its holdings, by their covariance."""

from __future__ import annotations

import dataclasses

import numpy as np
import pandas as pd

from ...gridding.alignment import wall_clock
from ...gridding.spacing import parse_freq
from ...model.timetable import Timetable
from ...reading.positions.record import Positions
from ...support.clocks import DAY, HOUR, MINUTE
from ...support.series_info import SeriesInfo
from .book import Book
from .days import worst_days

BLOCK = 5 * MINUTE
"""Returns are added up over this time, since over shorter ones correlations are too low (the Epps effect)."""
FAST_HALF_LIFE, MEDIUM_DAYS, PAST_DAYS = 2 * HOUR, 2, 30
HALF_LIFE_IN_DAYS = 20
"""For daily bars, and for overnight returns."""
SLOT = 30 * MINUTE


@dataclasses.dataclass(frozen=True)
class RiskBreakdown:
    holdings: pd.DataFrame
    contributions: pd.DataFrame
    diversification: pd.DataFrame
    correlations: pd.DataFrame
    marginal: pd.DataFrame
    worst_days: pd.DataFrame
    positions: Positions


def break_down(
    book: Book, risk: pd.DataFrame, table: Timetable | None, n_steps: int, last_time: str | None
) -> RiskBreakdown:
    """The forecast is of `n_steps` from the end of the timetable, and knows the returns up to `last_time`."""
    known = book if last_time is None else book.until(pd.Timestamp(last_time))
    weights, names, matrix = book.weights, book.holdings.index, covariance(known, table, n_steps)
    parts, sizes = weights * (matrix @ weights), np.sqrt(np.diag(matrix))
    if parts.sum() <= 1e-12 * np.sum((weights * sizes) ** 2):  # the book has not moved of late
        shares, undiversified = np.abs(weights), np.nan
    else:
        shares, undiversified = parts / parts.sum(), np.abs(weights) @ sizes / np.sqrt(parts.sum())
    contributions = {
        f"{short}_{level:g}": shares * risk.at[level, f"{name}_money"]
        for level in risk.index
        for short, name in (("var", "value_at_risk"), ("es", "expected_shortfall"))
    }
    var = risk["value_at_risk_money"]
    # A holding's contribution is its value times the derivative of the total by that value.
    marginal = {f"var_{level:g}": shares * var[level] / book.holdings["value"].to_numpy() for level in risk.index}
    benefit = {"undiversified_var": undiversified * var, "benefit": (undiversified - 1) * var}
    with np.errstate(invalid="ignore", divide="ignore"):
        correlations = np.clip(matrix / np.outer(sizes, sizes), -1, 1)
    return RiskBreakdown(
        holdings=book.holdings,
        contributions=pd.DataFrame(contributions, names),
        diversification=pd.DataFrame(benefit).assign(benefit_share=1 - 1 / undiversified),
        correlations=pd.DataFrame(correlations, names, names.rename(None)),
        marginal=pd.DataFrame(marginal, names),
        worst_days=worst_days(book),
        positions=book.positions,
    )


def covariance(book: Book, table: Timetable | None, n_steps: int) -> np.ndarray:
    """Of the holdings' returns over the horizon. Only its shape matters, as the forecast gives the level."""
    grid = SeriesInfo.of(book.series).grid
    assert grid
    step = parse_freq(grid.freq)
    if step >= DAY:
        return _slowly_weighted(book.moves)
    if table is None:
        return _within_sessions(book, step, None)
    steps = table.positions_ahead(n_steps)
    matrix = _within_sessions(book, step, (steps.local[~steps.spans] + table.shift) % DAY)
    if steps.spans.any() and book.is_night.any():  # lunch breaks count as nights, in both
        matrix += steps.spans.sum() * _slowly_weighted(book.moves[:, book.is_night])
    return matrix


def _slowly_weighted(moves: np.ndarray) -> np.ndarray:
    moves = moves[:, -12 * HALF_LIFE_IN_DAYS :]
    return _products(moves, _decay(moves.shape[1], HALF_LIFE_IN_DAYS))


def _within_sessions(book: Book, step: int, ahead: np.ndarray | None) -> np.ndarray:
    """Half from the last hours, a quarter from the last days, and a quarter from the same times of day over a month.

    `ahead` has the times of day of the horizon's steps, if they are known.
    """
    wall = wall_clock(book.series.index.as_unit("ns").asi8, book.series.index.tz)
    days = np.unique(wall[~book.is_night] // DAY)[-PAST_DAYS:]
    rows = np.flatnonzero((wall >= days[0] * DAY) & ~book.is_night)
    firsts = np.flatnonzero(np.diff(wall[rows] // BLOCK, prepend=-1))
    blocks, slots = np.add.reduceat(book.moves[:, rows], firsts, axis=1), wall[rows[firsts]] % DAY // SLOT

    # Each block counts as often as the horizon has steps in its half hour, over the steps that the month had there.
    seen = np.bincount(wall[rows] % DAY // SLOT, minlength=DAY // SLOT)
    coming = np.bincount(ahead // SLOT, minlength=seen.size) if ahead is not None else seen
    seasonal = (coming / np.maximum(seen, 1))[slots]
    if not seasonal.any():
        seasonal = np.full(slots.size, coming.sum() / rows.size)
    fast = _decay(slots.size, FAST_HALF_LIFE / max(BLOCK, step))
    medium = _decay(slots.size, MEDIUM_DAYS * slots.size / days.size)
    # The open is several times as volatile as the close, so the three are first brought to one level.
    sizes = book.weights**2 @ blocks**2
    level = seasonal @ sizes
    mixed = sum(share * each * level / max(each @ sizes, 1e-300) for share, each in ((0.5, fast), (0.25, medium)))
    return _products(blocks, mixed + 0.25 * seasonal)


def _decay(size: int, half_life: float) -> np.ndarray:
    weights = 0.5 ** (np.arange(size)[::-1] / half_life)
    return weights / weights.sum()


def _products(moves: np.ndarray, weights: np.ndarray) -> np.ndarray:
    scaled = moves * np.sqrt(weights)
    return scaled @ scaled.T

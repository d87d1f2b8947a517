"""Warnings of what a joint model's constant matrices cannot follow."""

from __future__ import annotations

import numpy as np

from ..notices import warn
from .estimate import Estimate
from .factor import next_day
from .history import ReturnHistory
from .mixing import JointEstimate
from .timetable import as_days
from .updating import seen_at

HORIZONS_AT_ONCE, FEWEST_SUMS, LOWEST_VARIANCE_RATIO = 13, 20, 0.25
RECENT_DAYS, LARGEST_MISS = 120, 1.75


def warn_of_reverting_spread(names: tuple[str, ...], returns: np.ndarray, horizon: int) -> None:
    """Each asset is hedged with each other, and the variance of that spread is compared over two horizons."""
    longer = HORIZONS_AT_ONCE * horizon
    if returns.shape[1] < FEWEST_SUMS * longer:
        return
    short, long = (np.cov(np.add.reduceat(returns, range(0, returns.shape[1], n), axis=1)) for n in (horizon, longer))
    hedges, own = short / np.diag(short), np.diag(short)[:, None]
    short_spreads, long_spreads = (
        np.diag(each)[:, None] - 2 * hedges * each + hedges**2 * np.diag(each) for each in (short, long)
    )
    ratios = np.divide(
        long_spreads, HORIZONS_AT_ONCE * short_spreads, out=np.ones_like(short), where=short_spreads > 1e-9 * own
    )
    one, other = np.unravel_index(ratios.argmin(), ratios.shape)
    if ratios[one, other] < LOWEST_VARIANCE_RATIO:
        warn(
            "spread-reverts",
            f"The spread between {names[one]} and {names[other]} returns to its mean within {longer:,} steps. The "
            "model has no cointegration, so on its paths that spread wanders far more; do not test a rule on it.",
        )


def warn_of_uneven_start(joint: JointEstimate, history: ReturnHistory, count: int) -> None:
    """After `count` of the returns, where `joint` stands, hold each asset's volatility against its own recent one."""
    market, mixing = joint.parts[0], joint.mixing
    assert market.factor
    recent = slice(max(0, count - round(RECENT_DAYS * market.factor.steps_per_day)), count)
    positions = history.positions(market.timetable) if market.timetable else as_days(len(history))
    # The market's own forecast is applied to each asset, in the market's units.
    sizes = np.abs(history.returns).mean(axis=1, dtype=np.float64)
    units = np.abs(mixing.market(history.returns)).mean() / sizes
    own = []
    for returns in history.returns[:, recent] * units[:, None]:
        trace = seen_at(market.restarted(), returns, positions[recent]).factor
        assert trace
        own.append(next_day(trace.moved.rule, trace.moved.present).level)
    levels, usual = np.transpose([_level_and_size(part) for part in joint.parts])
    levels[1:] *= mixing.common_volatility(levels[0])
    shares = (np.column_stack([mixing.loadings[0], mixing.roots[0]]) * usual) ** 2
    ratios = np.sqrt(shares @ levels**2 / shares.sum(axis=1)) / own
    worst = int(np.abs(np.log(ratios)).argmax())
    if not 1 / LARGEST_MISS < ratios[worst] < LARGEST_MISS:
        warn(
            "uneven-start",
            "At this start some assets are far wilder than others, and the joint model spreads that over all of them. "
            f"{joint.names[worst]} starts about {ratios[worst]:.1f} times as volatile as its own recent returns "
            "suggest, and its correlations may be wrong; for a book's risk at this time, forecast it as a portfolio.",
        )


def _level_and_size(part: Estimate) -> tuple[float, float]:
    assert part.factor
    return float(next_day(part.factor.rule, part.factor.present).level), part.factor.unit

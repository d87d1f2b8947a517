"""Signs that a series of returns would mislead the model, each with its remedy."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..support.clocks import DAY, HOUR, MINUTE
from .spacing import format_duration

MUCH_FILLED = 0.2


def filling_warning(filled: np.ndarray, wall: np.ndarray, step: int) -> list[str]:
    """`filled` marks the grid points that had no price of their own."""
    if filled.mean() <= MUCH_FILLED / 2:
        return []
    slot = wall % DAY // (HOUR // 2)
    points = np.bincount(slot, minlength=48)
    empty = np.bincount(slot, filled, 48) / np.maximum(points, 1)
    usual = points > 0.25 * points.max()  # a stray price or two make no trading hours
    busy, thin = np.flatnonzero(usual & (empty < 0.05)), (points > 0) & (empty > 0.25)
    has_core = busy.size >= 4 and step <= HOUR // 2 and points[thin].sum() > 0.1 * points.sum()
    if has_core:
        closes = int(np.argmax(np.diff(busy, append=busy[0] + 48)))  # the busy hours may span midnight
        opening, closing = busy[(closes + 1) % busy.size], busy[closes] + 1
        inside = (slot - opening) % 48 <= (closing - 1 - opening) % 48
        has_core = filled[inside].mean() < MUCH_FILLED / 2 and inside[~filled].mean() > 0.35
    if filled.mean() <= (MUCH_FILLED / 2 if has_core else MUCH_FILLED):
        return []
    if has_core:
        hours = "-".join(f"{edge // 2:02d}:{edge % 2 * 30:02d}" for edge in (opening, closing))
        remedy = f"the file seems to include extended hours: give the regular ones, as in --session {hours}"
    else:
        remedy = (
            f"trading is thin: try a coarser grid, such as --freq {format_duration(_dense_step(filled, wall, step))}"
        )
    return [f"{filled.mean():.0%} of the grid has no price of its own and becomes zero returns; {remedy}."]


def _dense_step(filled: np.ndarray, wall: np.ndarray, step: int) -> int:
    """The finest usual step at which few points would be filled in."""
    for size in (MINUTE, 5 * MINUTE, 15 * MINUTE, 30 * MINUTE, HOUR):
        if size > step and size % step == 0:
            n_points, n_traded = (np.count_nonzero(np.diff(times // size)) + 1 for times in (wall, wall[~filled]))
            if n_traded >= (1 - 0.75 * MUCH_FILLED) * n_points:
                return size
    return DAY


def stray_warning(nanos: np.ndarray, labels: pd.Index) -> list[str]:
    """A handful of times that lie years from all the others."""
    if int(nanos[-1]) - int(nanos[0]) < 3 * 365 * DAY:
        return []
    gaps = np.diff(nanos // DAY)
    cut = int(np.argmax(gaps))
    n_stray = min(cut + 1, nanos.size - cut - 1)
    if gaps[cut] < 3 * 365 or n_stray > max(1, nanos.size // 100):
        return []
    stray = labels[cut if n_stray == cut + 1 else cut + 1]
    return [
        f"The time {stray} lies {gaps[cut] // 365} years from the rest and is probably wrong; mend or remove that row."
    ]


def gross_returns_warning(prices: np.ndarray) -> list[str]:
    """Prices wander, but gross returns scatter about 1 and forget each value at once."""
    if prices.size < 50 or abs(np.median(prices[:: (prices.size // 1000) | 1]) - 1) > 0.01:
        return []
    if (
        np.mean(np.diff(prices) ** 2) < 1.2 * prices.var() or np.unique(prices).size < 20
    ):  # a pegged price has few values
        return []
    return [
        "These values scatter about 1 with no memory, so they look like gross returns, not prices; subtract 1 from "
        "them, and read them with --returns (read_returns in Python)."
    ]

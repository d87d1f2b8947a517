"""Signs that a series of returns would mislead the model, each with its remedy."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..errors import Notice
from ..support.clocks import DAY, HOUR, MINUTE
from .spacing import format_duration

MUCH_FILLED = 0.2
SPLIT_RATIOS = np.array([1.5, 2, 3, 4, 5, 6, 7, 8, 10, 15, 20, 25, 30, 40, 50, 100, 1000])
OUTLIER_SIGMAS, OUTLIER_FLOOR = 25, 0.02


def filling_warning(filled: np.ndarray, wall: np.ndarray, step: int) -> list[str]:
    """`filled` marks the grid points that had no price of their own."""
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


def jump_warnings(prices: np.ndarray, labels: pd.Index, is_return: np.ndarray) -> list[Notice]:
    """Likely splits and bad ticks. `is_return` marks the moves between neighbours that become returns."""
    moves = np.diff(np.log(prices))
    sizes = np.abs(moves[is_return & (moves != 0)])
    if not sizes.size:
        return []
    limit = max(OUTLIER_FLOOR, OUTLIER_SIGMAS * 1.48 * float(np.median(sizes)))
    large = np.flatnonzero(np.abs(moves) > min(limit, 0.35))
    after = np.append(moves, 0)[large + 1]
    spikes = large[(np.abs(moves[large] + after) < 0.2 * np.abs(moves[large])) & (np.abs(moves[large]) > limit)]
    lasting = np.setdiff1d(large, np.append(spikes, spikes + 1))
    near_ratio = np.abs(np.abs(moves[lasting, None]) - np.log(SPLIT_RATIOS)).min(axis=1, initial=1) < 0.05
    splits = lasting[near_ratio & (np.abs(moves[lasting]) > min(limit, 0.6))]
    if isinstance(labels, pd.DatetimeIndex):  # over a long gap a price can double by itself
        splits = splits[is_return[splits] | ((labels[splits + 1] - labels[splits]).days < 10)]
    spikes = spikes[is_return[spikes] | np.append(is_return, False)[spikes + 1]]
    wild = np.setdiff1d(lasting[is_return[lasting] & (np.abs(moves[lasting]) > max(0.25, limit))], splits)

    def where(rows: np.ndarray) -> str:
        row = rows[np.argmax(np.abs(moves[rows]))]
        others = f", and {rows.size - 1:,} more" if rows.size > 1 else ""
        return f"{prices[row]:g} to {prices[row + 1]:g} at {labels[row + 1]}{others}"

    found = []
    if (inside := splits[is_return[splits]]).size:
        found.append(Notice(f"A likely split ({where(inside)}) enters the returns; use adjusted prices.", True))
    if (between := splits[~is_return[splits]]).size:
        text = f"A likely split ({where(between)}) lies between sessions, so no return includes it"
        found.append(Notice(f"{text}; adjusted prices would be safer still.", changes_result=False))
    if spikes.size:
        text = f"A likely bad tick ({where(spikes)}) jumps away and comes straight back. Both moves are in the returns"
        found.append(Notice(f"{text}; remove that row from the file if it was not a real trade.", True))
    if wild.size:
        text = f"A very large move ({where(wild)}) enters the returns"
        found.append(Notice(f"{text}; check it for a split, a contract roll or a bad tick.", True))
    return found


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

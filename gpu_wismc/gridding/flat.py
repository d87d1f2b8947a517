"""Closed hours and days that a vendor has filled with the last price."""

from __future__ import annotations

import numpy as np

from ..support.clocks import DAY, HOUR, MINUTE, MONDAY

LONG_RUN, LONG_TIME = 120, 3 * HOUR
"""Without times, the steps in which a lively price would surely move; with times, the time."""
FLAT_SHARE, LIVELY_SHARE = 0.03, 0.3
SLOT = 5 * MINUTE
SHORTEST_BREAK = 9
"""In slots."""


def flat_warning(moved: np.ndarray, wall: np.ndarray | None, of_prices: bool) -> str | None:
    """`moved` marks the steps in which the price changed. `wall` is their time."""
    if moved.size < 20 or moved.all() or not moved.any():
        return None
    step = 0 if wall is None else int(np.median(np.diff(wall[:10_000])))
    if wall is not None and step >= 20 * HOUR:
        return _flat_weekends(moved, wall, of_prices)
    runs = np.diff(np.flatnonzero(np.r_[True, moved, True])) - 1
    long = runs[runs >= (max(6, min(LONG_TIME // step, 10 * LONG_RUN)) if step > 0 else LONG_RUN)]
    lively = moved.sum() / (moved.size - long.sum())
    # In a thin market, long runs come by chance.
    is_chance = not long.size or moved.size * (1 - lively) ** np.median(long) > 1e-3 or lively < LIVELY_SHARE / 10
    is_chance = is_chance or long.size > runs.size / 2
    if is_chance or long.sum() < (FLAT_SHARE if step else 3 * FLAT_SHARE) * moved.size:
        return _flat_break(moved, wall, step, of_prices)
    return _advice(long.sum() / moved.size, moved, wall, step, of_prices)


def _flat_break(moved: np.ndarray, wall: np.ndarray | None, step: int, of_prices: bool) -> str | None:
    """A shorter stretch, such as lunch, at the same time on each of several days."""
    if wall is None or not 0 < step <= 3 * SLOT or moved.mean() < LIVELY_SHARE or wall[-1] - wall[0] < 2 * DAY:
        return None
    slots = wall % DAY // SLOT
    counts = np.bincount(slots, minlength=DAY // SLOT)
    dead = (np.bincount(slots, moved, DAY // SLOT) == 0) & (counts > counts.max() / 2)
    if counts[dead].sum() < max(60, FLAT_SHARE * moved.size) or dead.sum() * max(step, SLOT) < SHORTEST_BREAK * SLOT:
        return None
    return _advice(counts[dead].sum() / moved.size, moved, wall, step, of_prices)


def _advice(share: float, moved: np.ndarray, wall: np.ndarray | None, step: int, of_prices: bool) -> str:
    found = (
        f"The price stands still for long stretches, {share:.0%} of the steps, as if closed hours had been filled in"
    )
    hours = None if wall is None else _lively_hours(wall[moved], step)
    if of_prices:
        return f"{found}; keep only the open hours with --session {hours or '00:00-24:00'} (session= in Python)."
    return f"{found}; drop those steps{f', which lie outside {hours}' if hours else ''}."


def _lively_hours(times: np.ndarray, step: int) -> str | None:
    """A session that holds every one of these times. None if that is the whole day."""
    slots, width = np.unique(times % DAY // SLOT), max(1, step // SLOT)
    gaps = np.diff(slots, append=slots[0] + DAY // SLOT) - width
    closes = np.flatnonzero(gaps >= max(SHORTEST_BREAK, gaps.max() // 24))
    if not closes.size:
        return None
    opens = slots[(np.roll(closes, 1) + 1) % slots.size]

    def clock(slot: int) -> str:
        return "{:02d}:{:02d}".format(*divmod(slot * SLOT % DAY // MINUTE, 60))

    return ",".join(f"{clock(first)}-{clock(last + width)}" for first, last in zip(opens, slots[closes], strict=True))


def _flat_weekends(moved: np.ndarray, wall: np.ndarray, of_prices: bool) -> str | None:
    weekday = (wall - MONDAY) // DAY % 7
    counts, moves = np.bincount(weekday, minlength=7), np.bincount(weekday, moved, 7)
    dead = (counts >= 4) & (moves == 0)
    if not dead.any() or moved[~dead[weekday]].mean() < 0.5:
        return None
    cure = "give the exchange's --calendar (calendar= in Python), such as XNYS, or drop" if of_prices else "drop"
    found = f"The price never moves on {dead.sum()} days of the week, as if closed days had been filled in"
    return f"{found}; {cure} those rows."


def flat_sessions(values: np.ndarray, opened: np.ndarray) -> np.ndarray:
    """The prices of whole days that have every bar and stay at the last close, where most others are lively.

    A flat day at a new price is no filled holiday: the market was locked at its limit.
    """
    session = np.cumsum(np.diff(opened, prepend=opened[0]) != 0)
    sizes = np.bincount(session)
    moves = np.bincount(session[1:], (np.diff(values) != 0) & (np.diff(session) == 0), sizes.size)
    clocks, usual = opened[np.cumsum(sizes) - 1] % DAY, np.empty(sizes.size)
    for clock in np.unique(clocks):  # mornings and afternoons differ in length
        usual[clocks == clock] = np.median(sizes[clocks == clock])
    is_flat = (moves == 0) & (sizes >= np.maximum(6, 0.9 * usual))
    day = np.cumsum(np.diff(opened // DAY, prepend=opened[0] // DAY) != 0)
    has_moved = np.bincount(day[1:], np.diff(values) != 0, day[-1] + 1) > 0
    is_flat &= ~has_moved[day[np.cumsum(sizes) - 1]]
    is_lively = moves.any() and moves.sum() > LIVELY_SHARE * sizes[~is_flat].sum()
    return is_flat[session] & is_lively

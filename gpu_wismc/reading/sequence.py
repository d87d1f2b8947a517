"""Rows that are out of time order, where it is the times that are wrong. Sorting them would shuffle the prices."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..errors import InputError
from ..support.clocks import DAY, HOUR, SECOND

FEWEST_SEAMS = 8
"""Fewer could be rough by chance."""


def check_sortable(wall: np.ndarray, prices: np.ndarray | None) -> None:
    """Both are in the file's order."""
    turns = np.flatnonzero(wall[1:] < wall[:-1])
    if not turns.size:
        return
    if _lacks_afternoons(wall, turns):
        found, cure = "its clock has 12 hours and no AM or PM", "export it again with a 24-hour clock"
    elif _is_half_swapped(wall, turns):
        found = "day and month seem swapped in dates up to the 12th, as by a spreadsheet of another country"
        cure = "use the file as it was downloaded, or mend those dates"
    elif prices is not None and _is_broken_by_sorting(wall, prices, turns):
        found = "its prices run on where the times go back, and would leap if they were sorted"
        cure = "give each row its calendar date, not its trading day; or sort the rows, if the times are right"
    else:
        return
    before, after = (_shown(wall[row]) for row in (turns[0], turns[0] + 1))
    raise InputError(f"{found} ({after} follows {before}); {cure}.")


def _shown(nanos: int) -> str:
    return str(np.datetime64(int(nanos // SECOND), "s")).replace("T", " ").removesuffix(" 00:00:00")


def _lacks_afternoons(wall: np.ndarray, turns: np.ndarray) -> bool:
    before, after = wall[turns], wall[turns + 1]
    passes_noon = (before // DAY == after // DAY) & (before % DAY >= 11 * HOUR) & (after % DAY < 3 * HOUR)
    if passes_noon.mean() < 0.8:
        return False
    clocks = wall % DAY
    return bool(clocks.min() >= HOUR and clocks.max() < 13 * HOUR)


def _is_half_swapped(wall: np.ndarray, turns: np.ndarray) -> bool:
    """Whether swapping them back puts the dates in order, and close together."""
    if np.median(wall[turns] - wall[turns + 1]) < 14 * DAY:
        return False
    days = wall // DAY
    dates = pd.DatetimeIndex(days[np.append(True, np.diff(days) != 0)].astype("datetime64[D]"))
    could_swap = dates.day <= 12
    month, day = np.where(could_swap, dates.day, dates.month), np.where(could_swap, dates.month, dates.day)
    steps = pd.to_datetime({"year": dates.year, "month": month, "day": day}).diff().dt.days[1:]
    return bool(steps.size > 1 and ((steps > 0).all() or (steps < 0).all()) and steps.abs().quantile(0.9) <= 7)


def _is_broken_by_sorting(wall: np.ndarray, prices: np.ndarray, turns: np.ndarray) -> bool:
    """Compare the neighbours that sorting would part with those that it would join. Right times join closer prices."""
    if (wall[turns] - wall[turns + 1]).max() <= HOUR:  # daylight saving, or late reports
        return False
    logs = np.log(prices)
    moves = np.diff(logs)
    if turns.size > wall.size / 5 or (moves >= 0).all() or (moves <= 0).all():  # in the order of some price
        return False
    order = np.argsort(wall, kind="stable")
    seams = np.flatnonzero(np.diff(order) != 1)
    if seams.size < FEWEST_SEAMS or np.mean(wall[order[seams]] == wall[order[seams + 1]]) > 0.1:  # or a panel
        return False
    joined = np.abs(logs[order[seams + 1]] - logs[order[seams]])
    parted = np.abs(moves[np.minimum(order[seams], moves.size - 1)])
    joined, parted = np.sort(joined)[:-2], np.sort(parted)[:-2]  # a split or a hole must not decide it
    usual = np.abs(moves[moves != 0]).mean()
    return bool(joined.mean() > (1.3 + 4 / np.sqrt(seams.size)) * max(parted.mean(), usual))

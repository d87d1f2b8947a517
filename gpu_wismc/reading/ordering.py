"""Rows in time order: those of one table, and of several together."""

from __future__ import annotations

import collections
import copy
import itertools

import numpy as np
import pandas as pd

from ..errors import InputError
from ..notices import warn
from ..support.clocks import DAY, HOUR, time_zone
from ..support.mixtures import mixed_instruments
from .containers.sources import blaming
from .options import ReadLog, ReadOptions, option
from .rows import Rows
from .sequence import check_sortable
from .values.dates import INVALID
from .values.times import Times


def in_order(rows: Rows, log: ReadLog, options: ReadOptions) -> Rows:
    """Oldest first. Rows that share a time keep the order in which they happened."""
    if rows.times is None:
        return rows
    is_naive, later, earlier = rows.times.zone is None, rows.nanos[1:], rows.nanos[:-1]
    log.chosen.order = "oldest first"
    n_back, n_forward = np.count_nonzero(later < earlier), np.count_nonzero(later > earlier)
    if n_back > n_forward:
        rows, log.chosen.order = rows[::-1], "newest first"
    rows = _without_live_clock(rows) if is_naive else rows
    has_turns = n_back > 0 and n_forward > 0
    repeats_an_hour = has_turns and is_naive and _repeats_an_hour(rows.nanos)
    if has_turns and not repeats_an_hour:
        check_sortable(rows.nanos, None if options.returns else rows.values)
    if is_naive and options.file_tz is not None:
        rows = _localized(rows, options.file_tz, log)
    elif repeats_an_hour:
        warn(
            "repeated-hour",
            "The clock goes back an hour in the night, as when daylight saving ends, so two hours of prices "
            f"are mixed; name the file's zone with {option('file_tz', 'ZONE')}.",
        )
    unsorted = rows
    if (rows.nanos[1:] < rows.nanos[:-1]).any():
        rows, log.chosen.order = rows[np.argsort(rows.nanos, kind="stable")], "sorted"
    _check_one_instrument(rows, unsorted, options)
    return rows


def _without_live_clock(rows: Rows) -> Rows:
    """Daily bars whose last is today's so far."""
    nanos = rows.nanos
    if nanos.size < 10 or nanos[-2] % DAY or not nanos[-1] % DAY or (nanos[:-1] % DAY).any():
        return rows
    return Rows(rows.values, Times(nanos - nanos % DAY))


def _repeats_an_hour(nanos: np.ndarray) -> bool:
    back = np.flatnonzero(nanos[1:] < nanos[:-1])
    stamps = pd.DatetimeIndex(nanos[back].view("datetime64[ns]"))
    is_night = (stamps.hour < 4) & (stamps.day_of_week == 6)
    return bool(back.size < nanos.size / 20 and (is_night & (nanos[back] - nanos[back + 1] <= HOUR)).any())


def _localized(rows: Rows, name: str, log: ReadLog) -> Rows:
    """In the hour that comes twice, rows are on summer time until the clock is seen to go back."""
    wall = rows.nanos
    zone, index = time_zone(name), pd.DatetimeIndex(wall.view("datetime64[ns]"))
    early, late = (
        index.tz_localize(zone, ambiguous=np.full(wall.size, dst), nonexistent="NaT").asi8 for dst in (True, False)
    )
    nanos, twice = np.minimum(early, late), np.flatnonzero(early != late)
    for _, group in itertools.groupby(twice, key=lambda row: wall[row] // DAY):
        night = np.array(list(group))
        steps = np.diff(wall[night])
        turns = np.flatnonzero(steps < 0 if (steps < 0).any() or night.size > 2 else steps == 0)
        if turns.size:
            nanos[night[turns[0] + 1 :]] = np.maximum(early, late)[night[turns[0] + 1 :]]
    log.dropped["time skipped by daylight saving"] += int((nanos == INVALID).sum())
    if (nanos == INVALID).all():
        raise InputError(f"none of its times exists in {name}; check {option('file_tz')}.")
    return Rows(rows.values, Times(nanos, zone))[nanos != INVALID]


def _check_one_instrument(rows: Rows, unsorted: Rows, options: ReadOptions) -> None:
    """For where no column tells instruments apart."""
    if not options.returns and (mixture := mixed_instruments(rows.values, rows.nanos, unsorted.values)):
        raise InputError(f"{mixture}; give one instrument's rows, or add a column that names each row's.")


def merged(pieces: list[Rows], dropped: collections.Counter[str], options: ReadOptions) -> Rows:
    """Several files as one. Where downloads overlap, rows that the earlier file has are dropped."""
    timed = sorted(
        ((piece.times, piece.values) for piece in pieces if piece.times), key=lambda piece: piece[0].nanos[0]
    )
    if len(pieces) == 1 or not timed:
        return pieces[0] if len(pieces) == 1 else Rows(np.concatenate([piece.values for piece in pieces]), None)
    times = copy.copy(timed[0][0])
    times.nanos = np.concatenate([each.nanos for each, _ in timed])
    if any(each.offsets is not None for each, _ in timed):
        times.offsets = np.concatenate([each.nanos * 0 if each.offsets is None else each.offsets for each, _ in timed])
    joined = Rows(np.concatenate([values for _, values in timed]), times)
    if (np.diff(times.nanos) > 0).all():
        return joined
    file = np.repeat(np.arange(len(timed)), [values.size for _, values in timed])
    first_file = pd.Series(file).groupby([times.nanos, joined.values]).transform("min").to_numpy()
    dropped["repeated in another file"] += int((first_file != file).sum())
    kept = np.flatnonzero(first_file == file)
    rows = joined[kept[np.argsort(times.nanos[kept], kind="stable")]]
    with blaming("these files together"):
        _check_one_instrument(rows, joined[kept], options)
    return rows

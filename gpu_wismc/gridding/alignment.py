"""Put the prices of several instruments on one grid, before any return is taken."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..support.clocks import DAY, MINUTE
from ..support.machine import usable_cores
from ..support.threads import mapped
from .spacing import format_duration

LONGEST_CARRY = 30 * MINUTE
"""Outside an instrument's own session, its last price counts as fresh for so long."""
FEWEST_FLAT_STEPS = 6
STALE_WEIGHT = 0.05
"""A time is left out if more than this share of the gross exposure has no fresh price."""
TRIFLE = 0.01
"""Instruments that together are no larger a share of it decide neither the period, nor the hours, nor the step."""
FEWEST_FLAT_DAYS, FEWEST_OLD_FLAT_DAYS = 5, 15
"""Within the last year; and before, when a coarse tick may have kept a price the same for a week."""


@dataclasses.dataclass(frozen=True)
class AdjustedPrices:
    """One instrument on its own grid, without the moves that are not the market's."""

    name: str
    times: np.ndarray
    """Instants or, for daily bars, dates."""
    prices: np.ndarray
    is_filled: np.ndarray

    def at(self, time: int) -> float:
        return float(self.prices[max(0, int(np.searchsorted(self.times, time, "right")) - 1)])


@dataclasses.dataclass(frozen=True)
class Alignment:
    times: np.ndarray
    prices: np.ndarray
    """(instruments, times)."""
    filled_shares: np.ndarray
    trimmed_shares: np.ndarray
    """Of each instrument's prices in the shared period, those outside the hours that all share."""
    missing_days: list[np.ndarray]
    """For each instrument, the dates on which it has no price and another has."""
    flat_days: list[np.ndarray]
    """For each instrument, the other dates on which its price stays at the last close throughout."""
    dropped_days: np.ndarray
    """Those of the missing dates that are left out for all."""
    starts_late: np.ndarray
    """Whether each instrument begins within the shared period, so that its first price is carried back."""
    ends_early: np.ndarray
    """Whether another has later prices, in the hours and on the weekdays that they share."""
    is_carried_on: np.ndarray
    """Whether it ends within the shared period."""
    never_closes: np.ndarray
    """Whether it trades on every day of the week."""


def n_threads() -> int:
    """Few, since each holds many arrays as long as an instrument's prices."""
    return min(usable_cores(), 4)


def wall_clock(times: np.ndarray, zone: Any) -> np.ndarray:
    return times if zone is None else pd.DatetimeIndex(times, tz="UTC").tz_convert(zone).tz_localize(None).asi8


def beyond_trifles(sizes: Sequence[int], weights: np.ndarray) -> int:
    """The position of the largest size, once the largest are set aside that are together only a trifle."""
    order = np.argsort(sizes, kind="stable")[::-1]
    return int(order[np.searchsorted(np.cumsum(np.abs(weights[order])), TRIFLE, "right")])


def shared_period(instruments: list[AdjustedPrices], weights: np.ndarray, step: int) -> tuple[int, int]:
    """A thinly traded one may have had its last trade a little before the others."""
    first = instruments[beyond_trifles([each.times[0] for each in instruments], weights)]
    last = instruments[beyond_trifles([-each.times[-1] for each in instruments], weights)]
    start, end = int(first.times[0]), int(last.times[-1])
    if start >= end:
        raise InputError(
            f"The prices of {last.name} end before those of {first.name} begin; give a period that all share."
        )
    return start, end + (LONGEST_CARRY if step < DAY else 0)


def all_times(instruments: list[AdjustedPrices], weights: np.ndarray, step: int) -> np.ndarray:
    """Those in the shared period at which any has a price."""
    first, last = shared_period(instruments, weights, step)
    runs = []
    for each in instruments:
        times = each.times[np.searchsorted(each.times, first) : np.searchsorted(each.times, last, "right")]
        breaks = np.flatnonzero(np.diff(times) != step)
        runs += [np.column_stack([times[np.append(0, breaks + 1)], times[np.append(breaks, -1)]])] if times.size else []
    # Sessions are few and mostly alike, so it is they that are merged.
    starts, ends = np.concatenate(runs).T
    order = np.lexsort((starts, starts % step))
    merged = []
    for phase in np.split(order, np.flatnonzero(np.diff(starts[order] % step)) + 1):
        reach = np.maximum.accumulate(ends[phase])
        new = np.flatnonzero(np.append(True, starts[phase][1:] > reach[:-1]))
        opens, closes = starts[phase][new], reach[np.append(new[1:] - 1, -1)]
        counts = (closes - opens) // step + 1
        merged.append(np.repeat(opens - step * (np.cumsum(counts) - counts), counts) + step * np.arange(counts.sum()))
    return np.sort(np.concatenate(merged))


def align(instruments: list[AdjustedPrices], weights: np.ndarray, step: int, zone: Any) -> Alignment:
    """`weights` are shares of the gross exposure. The list is emptied, to free its memory."""
    times, names = all_times(instruments, weights, step), [each.name for each in instruments]
    starts, ends = (np.array([each.times[edge] for each in instruments]) for edge in (0, -1))
    later = instruments[int(ends.argmax())].times
    later = later[later > ends.min()]
    days, minutes = np.divmod(wall_clock(times, zone) // MINUTE, DAY // MINUTE)
    prices = np.empty((len(names), times.size))
    has_point, has_trade, is_stale = np.empty((3, *prices.shape), bool)
    waiting = dict(enumerate(instruments))
    instruments.clear()

    def carry_forward(number: int) -> np.ndarray:
        """Returns how many prices it has in each minute of the day."""
        own = waiting.pop(number)
        latest = slice(None) if np.array_equal(own.times, times) else np.searchsorted(own.times[1:], times, "right")
        ages = times - own.times[latest]
        prices[number], has_point[number] = own.prices[latest], ages == 0
        has_trade[number], is_stale[number] = has_point[number] & ~own.is_filled[latest], np.abs(ages) > LONGEST_CARRY
        return np.bincount(minutes[has_point[number]], minlength=DAY // MINUTE)

    counts = np.array(mapped(carry_forward, range(len(names)), n_threads()))
    is_shared = (np.abs(weights) @ ~_usual_minutes(counts) <= TRIFLE) | (step >= DAY)
    stale_weight = np.zeros(times.size)
    for weight, stale in zip(np.abs(weights), is_stale, strict=True):
        stale_weight[stale] += weight
    in_hours = is_shared[minutes]
    kept = np.flatnonzero(in_hours & (stale_weight <= STALE_WEIGHT))
    if kept.size < 3:
        raise _nothing_shared(names, counts, step)

    firsts = np.flatnonzero(np.diff(days, prepend=days[0] - 1))
    traded = np.array([np.logical_or.reduceat(row & in_hours, firsts) for row in has_point])
    dates = days[firsts]
    weekdays = _usual_weekdays(traded, dates)
    never_closes = np.asarray(weekdays.all(axis=1))
    # A market that never closes does not show that another should have been open.
    others_traded = traded.any(axis=0), traded[~never_closes].any(axis=0)
    missing = [
        dates[others_traded[0 if own.all() else 1] & own[dates % 7] & ~row & _within(dates, row)]
        for own, row in zip(weekdays, traded, strict=True)
    ]
    if step >= DAY:
        is_flat = [_in_flat_stretch(row, own) for row, own in zip(prices, has_point, strict=True)]
        has_trade &= ~np.array(is_flat)
    else:
        is_long = (np.add.reduceat(in_hours, firsts) >= FEWEST_FLAT_STEPS) & traded
        moved = (np.logical_or.reduceat(np.diff(row, prepend=0) != 0, firsts) for row in prices)
        is_flat = [own & ~has_moved for own, has_moved in zip(is_long, moved, strict=True)]
    later_days, later_minutes = np.divmod(wall_clock(later, zone) // MINUTE, DAY // MINUTE)
    later = later[is_shared[later_minutes] & (np.abs(weights) @ ~weekdays <= TRIFLE)[later_days % 7]]
    ends_early = ends + LONGEST_CARRY < later.max(initial=ends.min())
    if ends_early.any() and wall_clock(later[-1:], zone)[0] // DAY == days[-1] and step < DAY:
        for number in np.flatnonzero(ends_early):
            ends_early[number] = not _has_closed(days[has_point[number]], minutes[has_point[number]], days[-1])
    for row in prices if kept.size < times.size else ():
        row[: kept.size] = row[kept]
    return Alignment(
        times=times[kept],
        prices=prices[:, : kept.size],
        filled_shares=np.array([1 - np.count_nonzero(row[kept]) / kept.size for row in has_trade]),
        trimmed_shares=1 - counts[:, is_shared].sum(axis=1) / np.maximum(counts.sum(axis=1), 1),
        missing_days=missing,
        flat_days=[dates[own] for own in is_flat],
        dropped_days=np.setdiff1d(dates[traded.any(axis=0)], days[kept]),
        starts_late=starts > times[kept[0]] + LONGEST_CARRY,
        ends_early=ends_early,
        is_carried_on=ends + LONGEST_CARRY < times[kept[-1]],
        never_closes=never_closes,
    )


def _usual_weekdays(traded: np.ndarray, dates: np.ndarray) -> np.ndarray:
    """(instruments, 7), by the date modulo 7. With few days, Monday to Friday are taken to be among them."""
    counts = np.array([np.bincount(dates[row] % 7, minlength=7) for row in traded])
    is_usual = 4 * counts > counts.max(axis=1, keepdims=True)
    return is_usual | (np.is_busday(np.arange(7).astype("datetime64[D]")) & (dates.size < 15))


def _has_closed(days: np.ndarray, minutes: np.ndarray, today: int) -> bool:
    """Whether its prices go on today as late as on the days before. The shared hours move when clocks change."""
    closes = minutes[np.diff(days, append=today + 1) > 0][-6:]
    return bool(closes.size > 1 and days[-1] == today and closes[-1] >= np.median(closes[:-1]))


def _within(dates: np.ndarray, traded: np.ndarray) -> np.ndarray:
    """From the first day that it traded to the last."""
    return (dates >= dates[traded.argmax()]) & (dates <= dates[-1 - traded[::-1].argmax()]) & traded.any()


def _in_flat_stretch(closes: np.ndarray, has_close: np.ndarray) -> np.ndarray:
    """The days of a long run of equal closes, in a series that otherwise moves on most days."""
    rows, is_flat = np.flatnonzero(has_close), np.zeros(closes.size, bool)
    has_moved = np.diff(closes[rows], prepend=0) != 0
    run = np.cumsum(has_moved)
    fewest = np.where(rows >= closes.size - 250, FEWEST_FLAT_DAYS, FEWEST_OLD_FLAT_DAYS)
    is_long = np.bincount(run)[run] > fewest if rows.size else has_moved
    if np.count_nonzero(has_moved & ~is_long) > 0.8 * np.count_nonzero(~is_long):
        is_flat[rows] = is_long & ~has_moved
    return is_flat


def _usual_minutes(counts: np.ndarray) -> np.ndarray:
    """Whether each instrument has a price in each minute of the day at least half as often as any other."""
    return 2 * counts >= np.maximum(counts.max(axis=0), 1)


def _nothing_shared(names: list[str], counts: np.ndarray, step: int) -> InputError:
    is_usual = _usual_minutes(counts)
    one = int(counts.sum(axis=1).argmin())
    other = min((at for at in range(len(names)) if at != one), key=lambda at: np.sum(is_usual[at] & is_usual[one]))
    if step >= DAY:
        return InputError(
            f"{names[one]} and {names[other]} have hardly a date in common; give prices for the same days."
        )
    return InputError(
        f"{names[one]} and {names[other]} seldom have a {format_duration(step)} bar at the same time, because their "
        "trading hours, their days or the starts of their bars differ; check their time zones, or use daily returns "
        "with --freq 1d (freq= in Python)."
    )

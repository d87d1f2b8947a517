"""Simple returns on a regular grid."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataWarning, InputError, Notice, warn
from ..support import checks, limits
from ..support.clocks import DAY, MINUTE, MONDAY, SECOND, time_zone
from ..support.mixtures import mixed_instruments
from ..support.origin import Differencing, Grid, Origin
from . import quality
from .calendars import ExchangeDays, exchange_days
from .flat import flat_sessions, flat_warning
from .nights import Nights, find_nights, night_warnings
from .sessions import find_closures, parse_session, session_opens
from .spacing import bar_size, format_duration, grid_step


@dataclasses.dataclass(frozen=True)
class _GridRequest:
    freq: Any
    session: str | None
    tz: str | None
    overnight: bool
    calendar: str | None


def to_returns(
    prices: Any,
    freq: Any = None,
    session: str | None = None,
    tz: str | None = None,
    *,
    overnight: bool = False,
    calendar: str | None = None,
) -> pd.Series:
    """Turn prices into simple returns on a regular grid, by the last price in each step.

    Unless `overnight` is given, no return spans a closure, and sessions are joined end to end. Within a session, a step
    without a price repeats the last one. Daily bars, and prices without times, are one unbroken series.

    Parameters
    ----------
    prices : pandas.Series or array_like
        Prices, oldest first, as from `read_prices`.
    freq : str or None
        The length of a step, such as '5min'. By default it is the size of the bars, or '1min' for ticks.
    session : str or None
        The hours to keep, such as '09:30-16:00', '09:00-11:30,12:30-15:00' or '18:00-17:00'. The end is excluded. By
        default all prices count, and closures are found from their times.
    tz : str or None
        The exchange's time zone, in which `session` is meant. Naive times are taken to be in it already.
    overnight : bool
        Whether to add each close-to-open return, stamped at the open. Splits and gaps in the data are left out.
    calendar : str or None
        An exchange's code, such as 'XNYS', whose sessions, holidays and half days to keep. It needs the package
        exchange_calendars.

    Returns
    -------
    pandas.Series
        Returns as fractions, each stamped with the start of the step in which it ends. Its `attrs["grid"]` records what
        was found.

    Raises
    ------
    InputError
        If an argument or the data cannot be used. The message names the cause and the cure.

    Examples
    --------
    >>> len(wm.to_returns(prices, freq="5min", overnight=True))
    467
    """
    if isinstance(prices, pd.DataFrame):
        raise InputError("to_returns takes one series; choose a column, or pass the table through read_prices.")
    timed = isinstance(prices, pd.Series) and isinstance(prices.index, pd.DatetimeIndex)
    dropped: dict[str, int] = {}
    if timed:
        usable = prices.notna().to_numpy() & prices.index.notna()
        if n_missing := int((~usable).sum()):
            prices, dropped["missing price or time"] = prices[usable], n_missing
        unsorted = prices
        prices = prices if prices.index.is_monotonic_increasing else prices.sort_index(kind="stable")
    elif freq is not None or session is not None or overnight or calendar is not None:
        raise InputError(
            "freq and session need prices with times, as do overnight and calendar; leave them out, or give the "
            "series a DatetimeIndex."
        )
    elif isinstance(prices, pd.Series) and prices.index.dtype.kind not in "iuf":
        raise InputError(
            "The index of these prices is not of times; pass them through read_prices, or pass prices.to_numpy()."
        )
    values = checks.series(prices, "prices")
    if values.size < 2:
        raise InputError(f"There are {values.size} prices, which give no return; use a longer series.")
    if values.min() <= 0:
        raise InputError(
            f"The prices include {values.min():g}, and returns need positive prices; remove such rows, "
            "or if these are returns already, pass them straight to fit."
        )
    if timed and prices.index[0] == prices.index[-1]:
        raise InputError(
            f"Every price has the time {prices.index[0]}; name the column of their own times with --time-column NAME "
            "(time_column= in read_prices), or leave times out with --no-times (times=False)."
        )
    if timed and (mixture := mixed_instruments(values, prices.index.asi8, unsorted.to_numpy(float))):
        raise InputError(f"{mixture.capitalize()}; pass one instrument's prices.")
    wanted = _GridRequest(freq, session, tz, bool(overnight), calendar)
    returns, record = _on_grid(prices, values, wanted, dropped) if timed else _unbroken(values)
    returns.name = "return"
    returns.attrs = {**getattr(prices, "attrs", {}), **Origin(differencing=record).as_attrs()}
    for finding in record.warnings:
        warn(finding, DataWarning, changes_result=finding not in record.harmless)
    return returns


def _unbroken(values: np.ndarray) -> tuple[pd.Series, Differencing]:
    labels = pd.RangeIndex(values.size)
    returns = pd.Series(np.diff(values) / values[:-1], labels[1:])
    jumps = quality.jump_warnings(values, labels, np.ones(values.size - 1, dtype=bool))
    if mixture := mixed_instruments(values, labels.to_numpy(), values):
        jumps = [Notice(f"{mixture.capitalize()}; pass one instrument's prices.", changes_result=True)]
    return returns, Differencing(
        dropped={},
        last_price=float(values[-1]),
        returns=len(returns),
        zero_share=_zero_share(returns),
        mean_size=float(returns.abs().mean()),
        warnings=[
            *filter(None, [flat_warning(np.diff(values) != 0, None, of_prices=False)]),
            *(notice.text for notice in jumps),
        ],
        harmless=[],
    )


def _zero_share(returns: pd.Series) -> float:
    return float(np.mean(returns.to_numpy() == 0))


def _clocks(prices: pd.Series, tz: Any) -> tuple[np.ndarray, np.ndarray, Any, str]:
    """Instants, the wall clock at each, the zone of the labels, and a name for the wall clock."""
    index = prices.index if prices.index.unit == "ns" else prices.index.as_unit("ns")
    zone = None if tz is None else time_zone(tz)
    if index.tz is None:
        return index.asi8, index.asi8, None, "as in the file"
    reading = Origin.of(prices).reading
    changes = np.array(reading.offsets if reading and reading.offsets else [])
    if zone is None and changes.size and str(index.tz) == "UTC":
        offsets = changes[np.maximum(np.searchsorted(changes[:, 0], index.asi8, "right") - 1, 0), 1]
        return index.asi8, index.asi8 + offsets * SECOND, index.tz, "the file's offsets"
    zone = zone or index.tz
    return index.asi8, index.tz_convert(zone).tz_localize(None).asi8, zone, str(zone)


def _exchange(prices: pd.Series, wanted: _GridRequest) -> ExchangeDays | None:
    if wanted.calendar is None:
        return None
    first, last = (int(prices.index[end].as_unit("ns").value) for end in (0, -1))
    exchange = exchange_days(wanted.calendar, first, last)
    if wanted.tz is not None and str(time_zone(wanted.tz)) != str(exchange.zone):
        raise InputError(
            f"The calendar {wanted.calendar} is in {exchange.zone}, not {wanted.tz}; leave tz out, and give the zone "
            "in which the file was written with --file-tz (file_tz= in read_prices)."
        )
    return exchange


def _in_session(
    wall: np.ndarray, clock: str, wanted: _GridRequest, exchange: ExchangeDays | None
) -> tuple[np.ndarray, np.ndarray]:
    """Which times to keep, and when each one's session opened."""
    inside, opened = np.ones(wall.size, bool), np.full(wall.size, np.iinfo(np.int64).min)
    if wanted.session is not None:
        inside, opened = session_opens(wall, parse_session(wanted.session))
        if wanted.tz is None and clock == "UTC" and inside.mean() < 0.9:
            raise InputError(
                f"The times are in UTC, where the session {wanted.session} holds only {inside.mean():.0%} of them; "
                "name the exchange's zone with --tz (tz= in Python), such as America/New_York, or UTC if that is meant."
            )
        if inside.sum() < 2:
            raise InputError(
                f"No prices fall in the session {wanted.session} (clock: {clock}); check --session and --tz."
            )
    if exchange is not None:
        is_open, reopened = exchange.session_opens(wall)
        # Extended hours lie about the sessions, but a wrong zone leaves much of each session empty.
        length = np.median(exchange.closes - exchange.opens - (exchange.break_ends - exchange.break_starts))
        covered = np.unique(wall[is_open] % DAY // (15 * MINUTE)).size * max(15 * MINUTE, bar_size(wall) or 0)
        if (inside & is_open).sum() < 2 or (is_open.mean() < 0.9 and covered < 0.85 * length):
            raise InputError(
                f"Only {is_open.mean():.0%} of the times fall in the sessions of {wanted.calendar}; check the "
                "calendar, and name the zone in which the file was written with --file-tz (file_tz= in read_prices)."
            )
        inside, opened = inside & is_open, np.maximum(opened, reopened)
    return inside, opened


def _on_grid(
    prices: pd.Series, values: np.ndarray, wanted: _GridRequest, dropped: dict[str, int]
) -> tuple[pd.Series, Differencing]:
    freq, session, tz, exchange = wanted.freq, wanted.session, wanted.tz, _exchange(prices, wanted)
    nanos, wall, zone, clock = _clocks(prices, exchange.zone if exchange else tz)
    findings = [
        f"{n:,} prices or times are missing and were dropped; fill them first if that is wrong."
        for n in dropped.values()
    ]
    findings += quality.stray_warning(nanos, prices.index)
    bar = bar_size(nanos)
    step = grid_step(freq, bar)
    windows, opened = [] if session is None else parse_session(session), None
    if (windows or exchange) and bar != DAY:
        inside, opened = _in_session(wall, clock, wanted, exchange)
        dropped = dropped | {"outside the session": int((~inside).sum())}
        if bar and (is_flat := flat_sessions(values[inside], opened[inside])).any():
            dropped["in a session that never moves"] = int(is_flat.sum())
            inside[inside] = ~is_flat
        nanos, wall, values, opened = nanos[inside], wall[inside], values[inside], opened[inside]
        if exchange and not windows:
            windows = [(int(np.median(exchange.opens % DAY)), int(np.median(exchange.closes - exchange.opens)))]

    elif exchange:
        inside = np.isin(wall // DAY, exchange.dates // DAY)
        if inside.mean() < 0.6:
            raise InputError(
                f"Only {inside.mean():.0%} of the dates are sessions of {wanted.calendar}; check the calendar."
            )
        dropped = dropped | {"outside the session": int((~inside).sum())}
        nanos, wall, values = nanos[inside], wall[inside], values[inside]

    nights = Nights(np.empty(0, np.int64), {})
    if step >= DAY:
        # A session that runs over midnight belongs to the day on which it closes.
        shift = -windows[0][0] % DAY if opened is not None and sum(windows[0]) > DAY else 0
        period = ((wall + shift) // DAY - MONDAY // DAY) // (step // DAY)
        last = np.append(np.diff(nanos if freq is None else period) != 0, True)
        times, grid, is_return = nanos[last], values[last], np.ones(last.sum() - 1, dtype=bool)
        if bar == DAY and (n_extra := int(np.count_nonzero(np.diff(nanos) == 0))) > nanos.size // 10:
            findings.append(
                f"{n_extra:,} rows repeat a date, and only each day's last counts; "
                "if the file has clock times, name them with --time-column."
            )
        n_sessions, filled_share = 1, 0.0
        findings += filter(None, [flat_warning(np.diff(grid) != 0, wall[last][1:], of_prices=True)])
    else:
        if bar is None:  # of the ticks in a minute, or a shorter step, only the first and the last matter
            slots = nanos // math.gcd(step, MINUTE)
            turns = np.flatnonzero(slots[1:] != slots[:-1])
            rows = np.unique(np.concatenate([[0, nanos.size - 1], turns, turns + 1]))
            nanos, wall, values = nanos[rows], wall[rows], values[rows]
            opened = None if opened is None else opened[rows]
        closed = find_closures(nanos, wall, bar)
        if opened is not None:
            closed |= np.diff(opened) != 0
        times, grid, filled, is_return, local = _fill(nanos, wall, values, closed, opened, step, bar)
        findings += quality.filling_warning(filled, local, step)
        own = is_return & ~filled[1:]
        findings += filter(
            None, [flat_warning((np.diff(grid) != 0)[own], local[1:][own], of_prices=True) if bar else None]
        )
        n_sessions, filled_share = int(closed.sum()) + 1, float(filled.mean())
        if wanted.overnight:
            nights = find_nights(grid, local, is_return, step, exchange)
    if not is_return.any():
        raise InputError(f"No session holds two steps of {format_duration(step)}; use a finer freq or a longer series.")

    labels = pd.DatetimeIndex(times.view("datetime64[ns]"), name="time")
    labels = labels.tz_localize("UTC").tz_convert(zone) if zone else labels
    jumps = quality.jump_warnings(grid, labels, is_return)
    if wanted.overnight:  # the nights' own warnings tell of splits between sessions
        jumps = [notice for notice in jumps if notice.changes_result] + night_warnings(nights, grid, labels)
        is_return[nights.kept] = True
    returns = pd.Series((np.diff(grid) / grid[:-1])[is_return], labels[1:][is_return])
    return returns, Grid(
        dropped=dropped,
        returns=len(returns),
        zero_share=_zero_share(returns),
        mean_size=float(returns.abs().mean()),
        warnings=findings + [notice.text for notice in jumps],
        harmless=[notice.text for notice in jumps if not notice.changes_result],
        sessions=n_sessions,
        filled_share=filled_share,
        bar=format_duration(bar) if bar else "ticks",
        freq=format_duration(step),
        session=None if session is None else str(session),
        tz=None if tz is None else str(tz),
        clock=clock,
        first_time=returns.index[0].isoformat(),
        last_time=returns.index[-1].isoformat(),
        last_price=float(grid[-1]),
        calendar=None if wanted.calendar is None else str(wanted.calendar),
        first_price_time=labels[0].isoformat(),
        nights=nights.kept.size,
        nights_left_out={labels[gap + 1].isoformat(): reason for gap, reason in nights.left_out.items()},
    )


def _fill(
    nanos: np.ndarray,
    wall: np.ndarray,
    values: np.ndarray,
    closed: np.ndarray,
    opened: np.ndarray | None,
    step: int,
    bar: int | None,
) -> tuple[np.ndarray, ...]:
    """A grid from each session's first price to its last.

    Returns its instants and prices, which points were filled, which moves are returns, and its wall clock.
    """
    firsts = np.append(0, np.flatnonzero(closed) + 1)
    n_rows = np.diff(firsts, append=nanos.size)
    # Bars of the grid's own size keep their stamps; anything else is cut from the opening time or midnight.
    since_origin = wall[firsts] % DAY if opened is None else wall[firsts] - opened[firsts]
    origins = nanos[firsts] - (0 if step == bar else since_origin % step)
    slack = min(2 * SECOND, step // 4) if step == bar else 0  # for stamps that are a moment early
    position = (nanos + slack - np.repeat(origins, n_rows)) // step
    lengths = position[firsts + n_rows - 1] + 1
    size = int(lengths.sum())
    if size > limits.MAX_GRID:
        raise InputError(
            f"A grid of {format_duration(step)} would have {size:,} points, over the limit of {limits.MAX_GRID:,}; "
            "use a coarser freq."
        )
    checks.fits_in_memory(80 * size, f"A grid of {size:,} points", "use a coarser freq")
    starts = np.cumsum(lengths) - lengths
    position += np.repeat(starts, n_rows)
    last = np.append(position[1:] != position[:-1], True)
    grid = np.repeat(values[last], np.diff(position[last], append=size))
    filled, is_return = np.ones(size, dtype=bool), np.ones(size - 1, dtype=bool)
    filled[position[last]], is_return[starts[1:] - 1] = False, False
    times = np.repeat(origins, lengths) + (np.arange(size) - np.repeat(starts, lengths)) * step
    return times, grid, filled, is_return, times + np.repeat(wall[firsts] - nanos[firsts], lengths)

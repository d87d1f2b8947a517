"""Put prices on a regular grid, and record what was found on the way."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError
from ..notices import Notice
from ..support import checks, limits
from ..support.clocks import DAY, MINUTE, MONDAY, SECOND, When, time_zone
from ..support.mixtures import mixed_instruments
from ..support.series_info import GridReport, LastDoubt, ReturnsReport, SeriesInfo, stored_notices
from . import quality
from .calendars import ExchangeDays, exchange_days
from .events import adjusted
from .flat import flat_sessions, flat_warning
from .hours import Hours
from .moves import Moves
from .nights import Closures, sort_closures
from .sessions import find_closures, parse_session
from .spacing import bar_size, format_duration, grid_step


@dataclasses.dataclass(frozen=True)
class GridRequest:
    freq: Any
    session: str | None
    tz: str | None
    overnight: bool
    calendar: str | None
    stamped_at: str | None
    exclude: list[When]
    keep: list[When]


def unbroken(values: np.ndarray) -> tuple[pd.Series, ReturnsReport]:
    labels = pd.RangeIndex(values.size)
    returns = pd.Series(np.diff(values) / values[:-1], labels[1:])
    moves = Moves(values, labels, None, Closures.none(values.size), overnight=False)
    found = _notices("filled-closures", [flat_warning(np.diff(values) != 0, None, of_prices=False)])
    found += _notices("not-prices", quality.gross_returns_warning(values))
    if mixture := mixed_instruments(values, labels.to_numpy(), values):
        found += _notices("several-instruments", [f"{mixture.capitalize()}; pass one instrument's prices."])
    else:
        found += moves.warnings()
    return returns, ReturnsReport(dropped={}, **findings(returns, found, moves.prices[-1], moves.last_doubt))


def _notices(code: str, texts: Iterable[str | None]) -> list[Notice]:
    return [Notice.of(code, text) for text in texts if text]


def findings(returns: pd.Series, notices: list[Notice], last_price: float, doubt: LastDoubt) -> dict[str, Any]:
    """The fields of every `ReturnsReport`."""
    return {
        "returns": len(returns),
        "zero_share": float(np.mean(returns.to_numpy() == 0)),
        "mean_size": float(returns.abs().mean()),
        "last_price": float(last_price),
        "doubtful_last": doubt.move,
        "is_last_impossible": doubt.is_impossible,
        **stored_notices(notices),
    }


def _clocks(prices: pd.Series, tz: Any) -> tuple[np.ndarray, np.ndarray, Any, str]:
    """Instants, the wall clock at each, the zone of the labels, and a name for the wall clock."""
    index = prices.index if prices.index.unit == "ns" else prices.index.as_unit("ns")
    zone = None if tz is None else time_zone(tz)
    if index.tz is None:
        return index.asi8, index.asi8, None, "as in the file"
    reading = SeriesInfo.of(prices).reading
    changes = np.array(reading.offsets if reading and reading.offsets else [])
    if zone is None and changes.size and str(index.tz) == "UTC":
        offsets = changes[np.maximum(np.searchsorted(changes[:, 0], index.asi8, "right") - 1, 0), 1]
        return index.asi8, index.asi8 + offsets * SECOND, index.tz, "the file's offsets"
    zone = zone or index.tz
    return index.asi8, index.tz_convert(zone).tz_localize(None).asi8, zone, str(zone)


def own_dates(prices: pd.Series) -> pd.Series:
    """Daily bars by the dates that their file shows, whatever their offsets or the zone of the rest."""
    return prices.set_axis(pd.DatetimeIndex(_clocks(prices, None)[1].view("datetime64[ns]"), name="time"))


def _exchange(prices: pd.Series, wanted: GridRequest) -> ExchangeDays | None:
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


@dataclasses.dataclass(frozen=True)
class _TimedPrices:
    """Prices with their instants and wall clock, and when their sessions opened if that is given."""

    nanos: np.ndarray
    wall: np.ndarray
    values: np.ndarray
    opened: np.ndarray | None = None

    def __getitem__(self, rows: np.ndarray) -> _TimedPrices:
        opened = None if self.opened is None else self.opened[rows]
        return _TimedPrices(self.nanos[rows], self.wall[rows], self.values[rows], opened)


class _GridPrices(NamedTuple):
    """The grid."""

    times: np.ndarray
    prices: np.ndarray
    closures: Closures
    n_sessions: int = 1


class _Gridder:
    """One series on its way to the grid. It collects what is dropped and doubted."""

    def __init__(self, prices: pd.Series, values: np.ndarray, wanted: GridRequest, dropped: dict[str, int]) -> None:
        self.wanted, self.dropped, self.exchange = wanted, dict(dropped), _exchange(prices, wanted)
        nanos, wall, self.zone, self.clock = _clocks(prices, self.exchange.zone if self.exchange else wanted.tz)
        self.rows, self.bar, self.delay = _TimedPrices(nanos, wall, values), bar_size(nanos), 0
        self.step = grid_step(wanted.freq, self.bar)
        missing = "prices or times are missing and were dropped; fill them first if that is wrong."
        self.notices = _notices("dropped-rows", [f"{n:,} {missing}" for n in dropped.values()])
        self.notices += _notices("stray-time", quality.stray_warning(nanos, prices.index))
        self.notices += _notices("not-prices", quality.gross_returns_warning(values))
        if self.exchange and wall[-1] > self.exchange.known_until:
            end = pd.Timestamp(self.exchange.known_until).date()
            text = f"The calendar {wanted.calendar} ends on {end}, so later days are taken to have its usual hours"
            self.notices.append(Notice.of("calendar-ends", f"{text}; upgrade exchange_calendars."))

    def keep_hours(self) -> None:
        wanted, rows, bar = self.wanted, self.rows, self.bar
        if (wanted.session is not None or self.exchange) and bar != DAY:
            hours = Hours(wanted.session, self.exchange, wanted.calendar)
            inside, opened, shifts, self.delay, notices = hours.select(
                rows.wall, bar, wanted.stamped_at, self.clock, wanted.tz is not None
            )
            self.notices += notices
            self.dropped["outside the session"] = int((~inside).sum())
            rows = _TimedPrices(rows.nanos + shifts, rows.wall + shifts, rows.values, opened)[inside]
            if bar and (is_flat := flat_sessions(rows.values, opened[inside])).any():
                self.dropped["in a session that never moves"], rows = int(is_flat.sum()), rows[~is_flat]
        elif self.exchange:
            inside = np.isin(rows.wall // DAY, self.exchange.dates // DAY)
            if inside.mean() < 0.6:
                raise InputError(
                    f"Only {inside.mean():.0%} of the dates are sessions of {wanted.calendar}; check the calendar."
                )
            self.dropped["outside the session"], rows = int((~inside).sum()), rows[inside]
        elif wanted.stamped_at == "end" and bar and bar < DAY:
            self.delay, rows = bar, _TimedPrices(rows.nanos - bar, rows.wall - bar, rows.values)
        self.rows = rows

    def by_days(self) -> _GridPrices:
        nanos, wall, shift = self.rows.nanos, self.rows.wall, 0
        if self.rows.opened is not None:  # a session that runs over midnight belongs to the day on which it closes
            opening, length = self._first_window()
            shift = -opening % DAY if opening + length > DAY else 0
        period = ((wall + shift) // DAY - MONDAY // DAY) // (self.step // DAY)
        last = self.rows[np.append(np.diff(nanos if self.wanted.freq is None else period) != 0, True)]
        if self.bar == DAY and (n_extra := int(np.count_nonzero(np.diff(nanos) == 0))) > nanos.size // 10:
            text = f"{n_extra:,} rows repeat a date, and only each day's last counts"
            self.notices += _notices(
                "repeated-dates", [f"{text}; if the file has clock times, name them with --time-column."]
            )
        self.notices += _notices("filled-closures", [flat_warning(np.diff(last.values) != 0, last.wall[1:], True)])
        return _GridPrices(last.nanos, last.values, Closures.none(last.values.size, wall))

    def _first_window(self) -> tuple[int, int]:
        if self.wanted.session is not None or self.exchange is None:
            return parse_session(self.wanted.session)[0]
        return int(np.median(self.exchange.opens % DAY)), int(np.median(self.exchange.closes - self.exchange.opens))

    def within_days(self) -> _GridPrices:
        rows, step, bar = self.rows, self.step, self.bar
        if bar is None:  # of the ticks in a minute, or a shorter step, only the first and the last matter
            slots = rows.nanos // math.gcd(step, MINUTE)
            turns = np.flatnonzero(slots[1:] != slots[:-1])
            rows = rows[np.unique(np.concatenate([[0, slots.size - 1], turns, turns + 1]))]
        closed, scheduled = find_closures(rows.nanos, rows.wall, bar), None
        if rows.opened is not None:
            is_between = np.diff(rows.opened) != 0
            closed |= is_between
            scheduled = is_between[closed]
        times, grid, filled, is_return, local = _fill(
            rows.nanos, rows.wall, rows.values, closed, rows.opened, step, bar
        )
        self.notices += _notices("much-filled", quality.filling_warning(filled, local, step))
        if bar:
            own = is_return & ~filled[1:]
            self.notices += _notices("filled-closures", [flat_warning((np.diff(grid) != 0)[own], local[1:][own], True)])
        closures = sort_closures(grid, local, ~is_return, filled, step, self.exchange, scheduled)
        return _GridPrices(times, grid, closures, int(closures.is_night.sum()) + 1)

    def move_into(self, points: _GridPrices, row: int) -> int:
        """The move of the grid that holds the move into this row."""
        if self.step >= DAY:
            return int(np.searchsorted(points.times, self.rows.nanos[row])) - 1
        return int(np.searchsorted(points.times, self.rows.nanos[row] + min(2 * SECOND, self.step // 4), "right")) - 2


def on_grid(
    prices: pd.Series, values: np.ndarray, wanted: GridRequest, dropped: dict[str, int]
) -> tuple[pd.Series, GridReport, Moves]:
    gridder, reading = _Gridder(prices, values, wanted, dropped), SeriesInfo.of(prices).reading
    gridder.keep_hours()
    step, stated, stamps = gridder.step, reading.events if reading else [], gridder.rows.nanos + gridder.delay
    last_kept = float(gridder.rows.values[-1])
    values_adjusted, adjustments = adjusted(stamps, gridder.rows.values, stated)
    gridder.rows = dataclasses.replace(gridder.rows, values=values_adjusted)
    points = gridder.by_days() if step >= DAY else gridder.within_days()
    if points.closures.is_night.all():
        raise InputError(f"No session holds two steps of {format_duration(step)}; use a finer freq or a longer series.")

    # Bars keep their own stamps, be they of the start or the end.
    times = points.times + (gridder.delay if step == gridder.bar or step >= DAY else 0)
    labels = pd.DatetimeIndex(times.view("datetime64[ns]"), name="time")
    labels = labels.tz_localize("UTC").tz_convert(gridder.zone) if gridder.zone else labels
    moves = Moves(points.prices, labels, step, points.closures, wanted.overnight)
    rolls = np.searchsorted(stamps, [event.nanos for event in stated if event.kind == "roll"]).tolist()
    rolled = [gridder.move_into(points, row) for row in rolls if 0 < row < stamps.size]
    moves.settle([move for move in rolled if move >= 0], wanted.exclude, wanted.keep)
    changes, is_return = np.diff(moves.prices) / moves.prices[:-1], moves.is_return
    if not is_return.any():
        raise InputError("No return is left once those moves are left out; exclude fewer, or use a longer series.")
    returns = pd.Series(changes[is_return], moves.labels[1:][is_return])
    is_last_kept = last_kept == values[-1] and moves.prices.size == points.prices.size
    notices = [*gridder.notices, *moves.warnings()]
    record = GridReport(
        **findings(returns, notices, moves.prices[-1], moves.last_doubt),
        latest_doubts={code: labels[move + 1].isoformat() for code, move in moves.latest_doubts.items()},
        dropped=gridder.dropped | ({"excluded": moves.n_bad_prices} if moves.n_bad_prices else {}),
        sessions=points.n_sessions,
        filled_share=float(points.closures.is_filled.mean()),
        bar=format_duration(gridder.bar) if gridder.bar else "ticks",
        freq=format_duration(step),
        session=None if wanted.session is None else str(wanted.session),
        tz=None if wanted.tz is None else str(wanted.tz),
        clock=gridder.clock,
        first_time=returns.index[0].isoformat(),
        last_time=returns.index[-1].isoformat(),
        calendar=None if wanted.calendar is None else str(wanted.calendar),
        first_price_time=labels[0].isoformat(),
        nights=int(np.count_nonzero(is_return & moves.is_night)),
        nights_left_out={labels[move + 1].isoformat(): reason for move, reason in moves.left_out.items()},
        returns_left_out={labels[move + 1].isoformat(): float(changes[move]) for move in moves.left_out},
        halts=[labels[move + 1].isoformat() for move in sorted(points.closures.halts)],
        adjusted={labels[gridder.move_into(points, row) + 1].isoformat(): what for row, what in adjustments.items()},
        vouched=[labels[move + 1].isoformat() for move in sorted(moves.vouched)],
        stamped_at="end" if gridder.delay else wanted.stamped_at,
        later_price=None if is_last_kept else f"{values[-1]:g} at {prices.index[-1]}",
    )
    return returns, record, moves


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

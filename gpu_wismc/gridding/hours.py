"""Which prices lie within the trading hours that a session or a calendar gives."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..notices import Notice
from ..support.clocks import DAY, HOUR, MINUTE
from .calendars import ExchangeDays
from .sessions import parse_session, session_opens

LATEST_AUCTION = 15 * MINUTE
SLOT = 15 * MINUTE


class InHours(NamedTuple):
    inside: np.ndarray
    opened: np.ndarray
    """When each price's session opened."""
    shifts: np.ndarray
    """What must be added to each time, to put it in its own step: the start of its bar, or before the close."""
    delay: int
    """How long after its start a bar is stamped."""
    notices: list[Notice]


@dataclasses.dataclass(frozen=True)
class Hours:
    session: str | None
    exchange: ExchangeDays | None
    calendar: str | None

    def at(self, wall: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which times fall in a session, whose end is excluded; and when it opened."""
        inside, opened = np.ones(wall.size, bool), np.full(wall.size, np.iinfo(np.int64).min)
        if self.session is not None:
            inside, opened = session_opens(wall, parse_session(self.session))
        if self.exchange is not None:
            is_open, reopened = self.exchange.session_opens(wall)
            inside, opened = inside & is_open, np.maximum(opened, reopened)
        return inside, opened

    def select(self, wall: np.ndarray, bar: int | None, stamped_at: str | None, clock: str, has_tz: bool) -> InHours:
        is_at_end = bool(bar) and (stamped_at == "end" or (stamped_at is None and self._looks_stamped_at_end(wall)))
        delay = bar if bar and is_at_end else 0
        shifts = np.full(wall.size, -delay)
        starts = wall + shifts
        inside, opened = self.at(starts)
        notices = self._check_zone(starts, inside, bar, clock, has_tz)
        outside = np.flatnonzero(~inside)
        if bar:  # a bar that straddles the open ends within the session
            straddles, their_opens = self.at(starts[outside] + bar - 1)
            straddles &= starts[outside] + bar - their_opens >= MINUTE
            inside[outside[straddles]], opened[outside[straddles]] = True, their_opens[straddles]
        for prints, last in self._auctions(starts, inside, opened, bar):
            inside[prints], opened[prints] = True, opened[last]
            shifts[prints] += starts[last] - starts[prints]
        return InHours(inside, opened, shifts, delay, notices)

    def _looks_stamped_at_end(self, wall: np.ndarray) -> bool:
        """Such bars have a stamp at each close, and none at the open."""
        at, just_before = self.at(wall)[0], self.at(wall - 1)[0]
        n_opens, n_closes = np.count_nonzero(at & ~just_before), np.count_nonzero(~at & just_before)
        is_extended = np.count_nonzero(~at & ~just_before) > n_closes
        return bool(n_closes > 4 * n_opens and not is_extended)

    def _auctions(
        self, wall: np.ndarray, inside: np.ndarray, opened: np.ndarray, bar: int | None
    ) -> list[tuple[slice, int]]:
        """The prints of each closing auction, and the row before them. After-hours trading would go on for longer."""
        lasts, found, n_extended = np.flatnonzero(inside[:-1] & ~inside[1:]), [], 0
        next_inside = np.append(np.flatnonzero(inside), wall.size)
        for last, resumed in zip(
            lasts.tolist(), next_inside[np.searchsorted(next_inside, lasts, "right")], strict=True
        ):
            later = wall[last + 1 : resumed] - wall[last]
            later = later[later < HOUR + (bar or 0)]
            if not later.size:
                continue
            is_one_print = later.size == 1 if bar else later[-1] - later[0] <= MINUTE
            if is_one_print and later[-1] <= LATEST_AUCTION + (bar or 0):
                found.append((slice(last + 1, last + 1 + later.size), last))
            else:
                n_extended += 1
        return found if len(found) > 4 * n_extended else []

    def _check_zone(
        self, wall: np.ndarray, inside: np.ndarray, bar: int | None, clock: str, has_tz: bool
    ) -> list[Notice]:
        """Extended hours lie about the sessions, but a wrong zone leaves much of each session empty."""
        share, session = float(inside.mean()), self.session
        if session and not self.exchange and not has_tz and clock == "UTC" and share < 0.9:
            raise InputError(
                f"The times are in UTC, where the session {session} holds only {share:.0%} of them; "
                "name the exchange's zone with --tz (tz= in Python), such as America/New_York, or UTC if that is meant."
            )
        covered = np.unique(wall[inside] % DAY // SLOT).size * max(SLOT, bar or 0)
        if inside.sum() >= 2 and (share >= 0.9 or covered >= 0.85 * self._length(wall)):
            return []
        hours = f"the sessions of {self.calendar}" if self.exchange else f"the session {session}"
        found = f"Only {share:.0%} of the times fall in {hours}" if share else f"No prices fall in {hours}"
        zone = "" if self.exchange else ", and the exchange's with --tz, such as America/New_York"
        cure = (
            "check the hours, and if the file is written in another zone than the exchange's, name that zone with "
            f"--file-tz (file_tz= in read_prices), such as UTC{zone}."
        )
        if self.exchange or not has_tz or inside.sum() < 2:
            raise InputError(f"{found} (clock: {clock}); {cure}")
        return [Notice.of("session-misses-prices", f"{found}, much of which has no prices; {cure}")]

    def _length(self, wall: np.ndarray) -> float:
        """Of the usual session among those of these times, which may be just one half day."""
        lengths = [sum(length for _, length in parse_session(self.session))] if self.session else []
        if days := self.exchange:
            each = days.closes - days.opens - (days.break_ends - days.break_starts)
            is_spanned = (days.closes > wall[0] + SLOT) & (days.opens <= wall[-1])
            lengths.append(np.median(each[is_spanned] if is_spanned.any() else each))
        return float(min(lengths))

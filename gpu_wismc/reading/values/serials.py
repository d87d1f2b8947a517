"""Times that are written as one number. Each convention is tried, and ruled out if its dates make no sense."""

from __future__ import annotations

import dataclasses
import time

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError
from ...support.clocks import DAY, MINUTE, MONDAY, SECOND
from ..options import option, shown
from ..vocabulary import VOCABULARY, Count
from . import daytimes
from .dates import INVALID

COUNTS = VOCABULARY.counts
EPOCHS = [name for name, count in COUNTS.items() if count.is_utc]
FORMATS = (*COUNTS, *daytimes.UNITS)
YEAR = 365.2425 * DAY
FRIDAY, SATURDAY = 4, 5
USUAL_DAYS = ((0, 7), (14, 14), (28, 32), (89, 93), (181, 185), (364, 367))
"""The steps, in days, at which prices are kept."""
FEWEST_TO_WEIGH, FEWEST_DAYS = 5, 12


@dataclasses.dataclass(frozen=True)
class SerialGuess:
    """One convention, and what the dates that it gives say of it."""

    name: str
    first: float
    """Nanoseconds since 1970, or since midnight."""
    is_future: bool = False
    is_odd: bool = False
    """It has trading on weekends but not on some weekdays, or steps at which no one keeps prices."""
    is_borne_out: bool = False
    """Its gaps fall on weekends, or its fractions of a day on whole minutes."""

    @property
    def is_rare(self) -> bool:
        return self.name in COUNTS and COUNTS[self.name].is_rare

    def __str__(self) -> str:
        start = str(np.datetime64(int(self.first // SECOND), "s"))
        return f"{self.name} (from {start[:10] if self.name in COUNTS else start[11:]})"


def latest_plausible() -> float:
    return time.time_ns() + YEAR


def choose(values: np.ndarray, counts_days: bool) -> str:
    """The name of the one convention that makes sense of these numbers. `counts_days` rules out clocks."""
    distinct = np.unique(values[np.isfinite(values)])
    possible = _readings(distinct, counts_days) if distinct.size else []
    sensible = [reading for reading in possible if not (reading.is_future or reading.is_odd)]
    sensible = [reading for reading in sensible if reading.is_borne_out] or sensible
    if all(reading.is_rare for reading in sensible):
        # Scenarios may lie in the future, if nothing else fits and their days bear it out.
        is_unweighed = distinct.size < FEWEST_TO_WEIGH
        ahead = [each for each in possible if not each.is_odd and (each.is_borne_out or is_unweighed)]
        sensible = ahead if is_unweighed or not sensible else []
    usual = [reading for reading in sensible if not reading.is_rare]
    if len(usual) == 1:
        return usual[0].name
    example = shown(f"{distinct[distinct.size // 2]:.15g}" if distinct.size else "")
    if not possible:
        raise InputError(
            f"numbers such as {example} are not dates or epoch times; name the time "
            f"column with {option('time_column', 'NAME')}, or its format with {option('time_format', 'FORMAT')}, "
            "or export them as 2024-05-13 10:00:00."
        )
    choices = " or ".join(map(str, usual or sorted(possible, key=lambda each: (each.is_odd, each.is_future))))
    cause = "can be read in more than one way" if usual else "give unlikely dates in the usual ways"
    raise InputError(f"times such as {example} {cause}; say which with {option('time_format', 'NAME')}: {choices}.")


def could_be_times(values: np.ndarray, counts_days: bool) -> bool:
    readings = _readings(np.unique(values), counts_days)
    return any(not (each.is_future or each.is_odd or each.is_rare) for each in readings)


def could_be_epochs(values: np.ndarray) -> bool:
    """Even unlikely ones, which are then asked about."""
    return bool(_readings(np.unique(values), counts_days=True))


def _readings(distinct: np.ndarray, counts_days: bool) -> list[SerialGuess]:
    found = [_weighed(name, count, distinct) for name, count in COUNTS.items()]
    if not counts_days and (unit := daytimes.unit_alone(distinct)):
        found.append(SerialGuess(unit, float(daytimes.nanos_of_day(distinct[:1], unit)[0])))
    return [reading for reading in found if reading]


def _weighed(name: str, count: Count, distinct: np.ndarray) -> SerialGuess | None:
    """None if the numbers cannot be such counts at all."""
    nanos = np.sort((distinct - count.in_1970) * _units(distinct, count))
    inside = nanos[(nanos > -270 * YEAR) & (nanos < 160 * YEAR)]
    too_small = 3000 if count.unit == DAY else 10 * DAY / count.unit  # more likely years, or row numbers
    if inside.size < 0.9 * nanos.size or np.median(np.abs(distinct)) < too_small:
        return None
    first, middle, last = inside[[0, inside.size // 2, -1 - inside.size // 100]]  # a stray row rules nothing out
    step = float(np.median(np.diff(inside))) if inside.size > 1 else DAY
    is_intraday = step < 0.8 * DAY
    if is_intraday and middle < (count.since - 1970) * YEAR and (count.unit < DAY or distinct.size > FEWEST_DAYS):
        return None

    closed = _closed_weekdays(inside) if step < 2 * DAY else set()
    on_weekends = SATURDAY in closed and (min(closed) >= FRIDAY or len(closed) > 3)
    if count.unit < DAY:  # zones shift these, so their weekdays may speak for them but not against
        is_odd = middle < (count.since - 1970) * YEAR and abs(step / DAY - round(step / DAY)) > 0.05
        return SerialGuess(name, first, last > latest_plausible(), bool(is_odd and inside.size > 2), on_weekends)
    is_odd = (bool(closed) and not on_weekends) or (not is_intraday and _is_irregular(distinct, step))
    return SerialGuess(name, first, last > latest_plausible(), is_odd, on_weekends or _on_whole_minutes(distinct))


def _is_irregular(days: np.ndarray, step: float) -> bool:
    """Whether prices that are days apart come at odd steps, or at all times of day."""
    is_usual = any(low <= round(step / DAY) <= high for low, high in USUAL_DAYS)
    is_scattered = np.unique(np.round(days % 1, 2)).size > max(5, min(50, days.size / 2))
    return days.size >= FEWEST_TO_WEIGH and (is_scattered or not is_usual)


def _closed_weekdays(nanos: np.ndarray) -> set[int]:
    """Monday is 0. Empty if there are too few days to tell."""
    days = np.unique((nanos - MONDAY) // DAY).astype(np.int64)
    counts = np.bincount(days % 7, minlength=7)
    is_dense = days.size >= FEWEST_DAYS and days.size > 0.4 * np.ptp(days)
    return set(np.flatnonzero(counts <= counts.max() // 10).tolist()) if is_dense else set()


def _on_whole_minutes(days: np.ndarray) -> bool:
    minutes = days[np.abs(days * 20 - np.rint(days * 20)) > 1e-4] * 1440  # tenths of a second would pass too
    return minutes.size >= FEWEST_TO_WEIGH and np.mean(np.abs(minutes - np.rint(minutes)) < 0.01) > 0.9


def _units(values: np.ndarray, count: Count) -> np.ndarray:
    """Each row's unit: vendors have changed an epoch's in mid-history."""
    units = np.full(values.size, count.unit)
    if count.is_utc:
        all_units = [COUNTS[name].unit for name in EPOCHS]
        recent = {unit: (values > 30 * YEAR / unit) & (values < 160 * YEAR / unit) for unit in all_units}
        if count.unit == max(recent, key=lambda unit: recent[unit].sum()) and recent[count.unit].any():
            for unit, rows in recent.items():
                units[rows] = unit
    return units


def to_nanos(text: pa.ChunkedArray, values: np.ndarray, name: str, is_stated: bool) -> np.ndarray:
    """Since 1970, or INVALID. `text` is blank or a plain number, and `values` are those numbers."""
    count = COUNTS[name]
    units = np.full(values.size, count.unit) if is_stated else _units(values, count)
    rough = (values - count.in_1970) * units
    valid = np.abs(rough) < 7e18
    if count.unit == DAY:
        n_decimals = pc.max(pc.utf8_length(pc.replace_substring_regex(text, r"^[^.]*\.?", ""))).as_py()
        resolution = MINUTE if n_decimals < 5 else SECOND if n_decimals < 8 else 10**6
    elif pc.any(pc.match_substring_regex(text.filter(pc.invert(pc.ascii_is_decimal(text))), "[.eE]")).as_py():
        resolution = 1000  # float64 holds such times to the microsecond
    else:
        exact = pc.if_else(valid, text, "0").cast(pa.int64()).to_numpy()
        return np.where(valid, (exact - count.in_1970) * units, INVALID)
    return np.where(valid, np.rint(np.where(valid, rough, 0) / resolution).astype(np.int64) * resolution, INVALID)

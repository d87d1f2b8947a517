"""Columns of times, however they are spelled."""

from __future__ import annotations

import dataclasses
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError, brief
from ...support.clocks import DAY, SECOND
from ..options import Log, Options, option, shown
from .dates import INVALID, parse_dates
from .numbers import as_text, flags
from .stamps import split_stamps

EPOCH_UNITS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
NUMERIC = r"^-?\d{1,19}([.,]\d+)?([eE]\+?\d\d?)?$"
RECENT = 5e17, 5e18
"""From 1985 to 2128 in nanoseconds, a span in which an epoch's size tells its unit."""
DATE_HOURS = range(1970_00_00_00, 2100_00_00_00)
"""Numbers that may be YYYYMMDDHH, or epoch seconds of the 2030s."""
EXCEL_1970 = 25_569
# Only abbreviations with one usual meaning. With any other, times stay as the clock on the wall showed them.
ZONE_HOURS = {
    "z": 0,
    "utc": 0,
    "gmt": 0,
    "est": -5,
    "edt": -4,
    "cet": 1,
    "cest": 2,
    "mez": 1,
    "mesz": 2,
    "bst": 1,
    "jst": 9,
}


@dataclasses.dataclass
class Times:
    nanos: np.ndarray
    """int64 since 1970, or INVALID: UTC where `zone` is set, else the wall clock."""
    zone: object = None
    offsets: np.ndarray | None = None
    """Seconds east of UTC that each cell stated, if any stated some."""


def likely_type(sample: list[str]) -> pa.DataType:
    """What a quick parser may take a column of stamps for."""
    if all(re.fullmatch(r"\d{4}-\d\d-\d\d([T ][\d:.]+)?", cell) for cell in sample):
        return pa.timestamp("ns")
    return pa.int64() if all(re.fullmatch("[1-9][0-9]{9,18}", cell) for cell in sample) else pa.string()


def parse_times(date: list[pa.ChunkedArray], clock: list[pa.ChunkedArray], options: Options, log: Log) -> Times:
    """A date, with or without a clock. Each is one column or its parts, and the date may be a whole stamp."""
    first = _assembled(date, "-")
    if pa.types.is_timestamp(first.type) and not clock:
        log.chosen.time_format = "timestamps"
        if first.type.unit != "ns":
            return _from_index(pd.DatetimeIndex(first.to_pandas()))
        return Times(pc.fill_null(first.cast(pa.int64()), INVALID).to_numpy(), first[:1].to_pandas().dt.tz)
    if not clock and options.time_format is None and (times := _from_epochs(first, log)):
        return times
    if pa.types.is_floating(first.type):
        first = pa.chunked_array([pa.array(np.char.mod("%.9f", first.to_numpy()))])
        first = pc.replace_substring_regex(first, r"\.0+$", "")
    if clock:
        distinct = as_text(first).combine_chunks().dictionary_encode()
        dates = pc.replace_substring_regex(distinct.dictionary, r"[T ]00:00(:00(\.0+)?)?$|\.0$", "").take(
            distinct.indices
        )
        clocks = as_text(_assembled(clock, ":"))
        clocks = clocks if options.time_format else _clock_text(clocks)
        return _from_text(pc.binary_join_element_wise(dates, clocks, " "), options, log)
    if options.time_format is None and (times := _from_iso(first)):
        log.chosen.time_format = "timestamps"
        return times
    text = as_text(first)
    is_numeric = flags(pc.match_substring_regex(text[:1000], NUMERIC)).mean() > 0.5
    if options.time_format in (*EPOCH_UNITS, "excel") or (options.time_format is None and is_numeric):
        if not pc.all(pc.ascii_is_decimal(text)).as_py():
            text = pc.replace_substring(pc.if_else(pc.match_substring_regex(text, NUMERIC), text, ""), ",", ".")
        return _from_numbers(text, options, log)
    return _from_text(text, options, log)


def _assembled(parts: list[pa.ChunkedArray], separator: str) -> pa.ChunkedArray:
    if len(parts) == 1:
        return parts[0]
    return pc.binary_join_element_wise(*(pc.utf8_lpad(as_text(part), 2, "0") for part in parts), separator)


def _from_index(index: pd.DatetimeIndex) -> Times:
    wall = index.tz_convert(None) if index.tz else index
    inside = (wall > pd.Timestamp("1700")) & (wall < pd.Timestamp("2201"))
    return Times(wall.where(inside).as_unit("ns").asi8, index.tz)


def _from_epochs(column: pa.ChunkedArray, log: Log) -> Times | None:
    """The quick way, for integers that are all epochs of recent decades in one unit."""
    if column.type != pa.int64() or column.null_count:
        return None
    low, high = (bound.as_py() for bound in pc.min_max(column).values())
    if low in DATE_HOURS:
        return None
    for unit, nanos in EPOCH_UNITS.items():
        if RECENT[0] < low * nanos and high * nanos < RECENT[1]:
            log.chosen.time_format = f"epoch {unit}"
            return Times(column.to_numpy() * nanos, "UTC")
    return None


def _from_iso(text: pa.ChunkedArray) -> Times | None:
    """The quick way, for a column that is ISO 8601 throughout, with no offset or all in UTC."""
    if not pa.types.is_string(text.type) or not len(text) or not re.match(r"\d{4}-\d\d-\d\d", text[0].as_py() or ""):
        return None
    suffix = re.search(r"(Z|\+00:00)?$", text[0].as_py())
    zone = "UTC" if suffix and suffix[0] else None
    if suffix and zone and not pc.all(pc.ends_with(text, suffix[0])).as_py():
        return None
    try:
        return Times(pc.fill_null(text.cast(pa.timestamp("ns", zone)).cast(pa.int64()), INVALID).to_numpy(), zone)
    except pa.ArrowInvalid:
        return None


def _clock_text(text: pa.ChunkedArray) -> pa.ChunkedArray:
    """Clocks with colons. Spreadsheets put a date on a clock, and strip the leading zeros from 093000."""
    if text[0].as_py().startswith(("1899-", "1900-")):
        text = pc.replace_substring_regex(text, r"^[-\d]{10}[T ]", "")
    numeric = pc.match_substring_regex(text, r"^\d{1,9}(\.\d+)?$")
    if flags(numeric).mean() > 0.5:
        values = pc.if_else(numeric, text, "0").cast(pa.float64()).to_numpy()
        if (seconds := _seconds_of_day(values)) is not None:
            clocks = pa.array(np.rint(seconds * 1e6).astype(np.int64), pa.time64("us")).cast(pa.string())
            text = pc.if_else(numeric, clocks, text)
    return pc.if_else(pc.equal(text, ""), "?", text)  # a date without its clock is not midnight


def _seconds_of_day(values: np.ndarray) -> np.ndarray | None:
    """Numbers that are days, hours, HHMM, HHMMSS or HHMMSSmmm; or else a count of seconds or milliseconds."""
    largest, is_whole = values.max(), (values % 1 == 0).all()
    if largest < 1 or (largest < 24 and is_whole):
        return np.rint(values * (86_400_000 if largest < 1 else 3_600_000)) / 1000
    if largest < 24:
        return None  # such as 09.30
    digits = values * 100 if largest < 2400 else values if largest < 240_000 else values / 1000
    hour, minute, second = digits // 10_000, digits // 100 % 100, digits % 100
    is_clock = (hour < 24) & (minute < 60) & (second < 60)
    if is_clock.all():
        return hour * 3600 + minute * 60 + second
    if is_clock.mean() < 0.9 and 2400 <= largest < 86_400_000:
        return values if largest < 86_400 else values / 1000
    raise InputError(
        f"the clock column holds {values[~is_clock][0]:.12g}, which is no time of day; mend that row, "
        f"or give the format with {option('time_format', 'FORMAT')}."
    )


def _integers(text: pa.ChunkedArray) -> np.ndarray:
    return pc.utf8_lpad(text, 1, "0").cast(pa.int64()).to_numpy(zero_copy_only=False)


def _from_numbers(text: pa.ChunkedArray, options: Options, log: Log) -> Times:
    """Compact dates, epochs or Excel's day numbers."""
    present = flags(pc.not_equal(text, ""))
    rough = pc.if_else(present, text, "nan").cast(pa.float64()).to_numpy()
    is_rounded = pc.match_substring_regex(text[:1000], r"^\d(\.\d{0,8})?[eE]")
    if flags(is_rounded).mean() > 0.5:
        raise InputError(
            f"times such as {shown(text[:1000].filter(is_rounded)[0].as_py())} were rounded by a spreadsheet; "
            "export them again with all their digits."
        )
    size, unit = float(np.median(np.abs(rough[present]))) if present.any() else 0.0, options.time_format
    if unit is None and (compact := _compact(text, size, options, log)):
        return compact
    if unit == "excel" or (unit is None and 10_000 < size < 80_000):
        log.chosen.time_format = "Excel day numbers"
        seconds = (rough - EXCEL_1970) * 86_400
        decimals = pc.max(pc.utf8_length(text)).as_py() - 6
        return Times(_scaled(seconds, SECOND) if decimals < 8 else _scaled(seconds * 1000, 10**6))
    if unit is None and size < 1e8:
        raise InputError(
            f"numbers such as {shown(text.filter(present)[0].as_py())} are not dates or epoch times; name the time "
            f"column with {option('time_column', 'NAME')}, or its format with {option('time_format', 'FORMAT')}."
        )
    usual = unit or list(EPOCH_UNITS)[int(np.searchsorted([1e11, 1e14, 1e17], size))]
    log.chosen.time_format = f"epoch {usual}"
    scale = np.full(rough.size, EPOCH_UNITS[usual])
    for nanos in EPOCH_UNITS.values() if unit is None else ():  # vendors have changed unit in mid-history
        scale[(rough * nanos > RECENT[0]) & (rough * nanos < RECENT[1])] = nanos
    present &= np.abs(rough * scale) < 7e18
    not_digits = text.filter(pc.invert(pc.ascii_is_decimal(text)))
    if flags(pc.match_substring_regex(not_digits, "[.eE]")).any():  # float64 holds such times to the microsecond
        return Times(_scaled(np.where(present, rough * scale / 1000, np.nan), 1000), "UTC")
    return Times(np.where(present, _integers(pc.if_else(present, text, "")) * scale, INVALID), "UTC")


def _scaled(values: np.ndarray, nanos: int) -> np.ndarray:
    valid = np.abs(values) * nanos < 7e18
    return np.where(valid, np.rint(np.where(valid, values, 0)).astype(np.int64) * nanos, INVALID)


def _compact(text: pa.ChunkedArray, size: float, options: Options, log: Log) -> Times | None:
    """Digits such as 20240102 or 20240102093000, if that is what nearly all of them are."""
    n_digits = len(str(int(size)))
    text = pc.replace_substring_regex(text, r"\.0$", "") if text[0].as_py().endswith(".0") else text
    if n_digits in (6, 7, 8):
        text = pc.if_else(pc.equal(text, ""), "", pc.utf8_lpad(text, n_digits + n_digits % 2, "0"))
    elif int(size) in DATE_HOURS:
        text = pc.binary_join_element_wise(text, "00", "")
    elif n_digits not in (12, 14, 17) or not 1900 <= int(str(int(size))[:4]) <= 2100:
        return None
    times = _from_text(text, options, log)
    return times if (times.nanos != INVALID).mean() > 0.9 else None


def _from_text(text: pa.ChunkedArray, options: Options, log: Log) -> Times:
    if options.time_format:
        return _by_format(text, options.time_format, log)
    dates, zones, clock = split_stamps(text)
    days, order = parse_dates(dates.distinct, options.date_order)
    log.chosen.time_format = "text"
    if order != "plain":
        log.chosen.date_order = order
    days = days[dates.which]
    valid = (days != INVALID) & (clock >= 0)
    wall = np.where(valid, days, 0) * DAY + clock
    offsets = np.array([_offset(zone) for zone in zones.distinct], float)[zones.which]
    stated = ~np.isnan(offsets)
    if not stated[valid].any():
        return Times(np.where(valid, wall, INVALID))
    if not stated[valid].all():
        lacking = text[int(np.flatnonzero(valid & ~stated)[0])].as_py()
        raise InputError(f"some times state their offset from UTC and {shown(lacking)} does not; give all or none one.")
    offsets = np.nan_to_num(offsets).astype(np.int64)
    return Times(np.where(valid, wall - offsets * SECOND, INVALID), "UTC", offsets if offsets.any() else None)


def _offset(zone: str) -> float:
    if found := re.search(r"([-+])(\d{1,2}?):?(\d\d)?$", zone if len(re.sub(r"\D", "", zone)) > 2 else f"{zone}00"):
        return int(f"{found[1]}1") * (int(found[2]) * 3600 + int(found[3] or 0) * 60)
    return ZONE_HOURS.get(zone.lower(), np.nan) * 3600


def _by_format(text: pa.ChunkedArray, time_format: str, log: Log) -> Times:
    log.chosen.time_format = time_format
    try:
        stamps = pd.to_datetime(text.to_pandas(), format=time_format, errors="coerce", utc="%z" in time_format)
    except (ValueError, re.error) as error:
        raise InputError(
            f"the time format {time_format!r} is not usable ({brief(error)}); give strptime codes such as "
            "'%d/%m/%Y %H:%M', or s, ms, us, ns or excel."
        ) from None
    return _from_index(pd.DatetimeIndex(stamps))

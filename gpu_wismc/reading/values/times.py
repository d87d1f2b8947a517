"""Columns of times, however they are spelled."""

from __future__ import annotations

import dataclasses
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError, brief
from ...support.clocks import DAY, HOUR, SECOND
from .. import cells
from ..options import ReadLog, ReadOptions, option, shown
from ..vocabulary import VOCABULARY
from . import daytimes, serials
from .dates import INVALID, are_months, parse_dates, share_valid
from .numbers import as_text, flags
from .stamps import split_stamps

NUMERIC = r"^-?\d{1,19}([.,]\d+)?([eE]\+?\d\d?)?$"
DATE_HOURS = range(1970_00_00_00, 2100_00_00_00)
"""Numbers that may be YYYYMMDDHH, or epoch seconds of the 2030s."""
DAY_ZERO_OF_STRPTIME = -25_567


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


def parse_times(
    date: list[pa.ChunkedArray], clock: list[pa.ChunkedArray], options: ReadOptions, log: ReadLog, counts_days: bool
) -> Times:
    """A date, with or without a clock. Each is one column or its parts, and the date may be a whole stamp.

    `counts_days` is whether the column's name says that it holds dates.
    """
    first = _assembled(date, "-")
    if pa.types.is_timestamp(first.type) and not clock:
        log.chosen.time_format = "timestamps"
        if first.type.unit != "ns":
            return _from_index(pd.DatetimeIndex(first.to_pandas()))
        return Times(pc.fill_null(first.cast(pa.int64()), INVALID).to_numpy(), first[:1].to_pandas().dt.tz)
    if not clock and options.time_format is None and (times := _from_epochs(first, log) or _from_iso(first, log)):
        return times
    if pa.types.is_floating(first.type):
        first = pa.chunked_array([pa.array(np.char.mod("%.9f", first.to_numpy()))])
        first = pc.replace_substring_regex(first, r"\.0+$", "")
    if clock:
        return _from_date_and_clock(first, _assembled(clock, ":"), options, log)
    text = as_text(first)
    if options.time_format in serials.FORMATS or (options.time_format is None and _is_numeric(text)):
        return _from_numbers(text, options, log, counts_days)
    if options.time_format is None and cells.kind(text[len(text) // 2].as_py()) == "clock":
        return _on_its_day(
            _from_text(pc.binary_join_element_wise("1970-01-01", _or_no_clock(text), " "), options, log), log
        )
    return _from_text(text, options, log)


def _is_numeric(text: pa.ChunkedArray) -> bool:
    head = text[:1000].filter(pc.not_equal(text[:1000], ""))
    return bool(len(head)) and flags(pc.match_substring_regex(head, NUMERIC)).mean() > 0.5


def _from_date_and_clock(date: pa.ChunkedArray, clock: pa.ChunkedArray, options: ReadOptions, log: ReadLog) -> Times:
    """Each is put in a standard form, one distinct value at a time, and then they are read as stamps."""
    by_date, by_clock = (as_text(column).combine_chunks().dictionary_encode() for column in (date, clock))
    by_date = _carried_down(by_date)
    dates = pc.replace_substring_regex(by_date.dictionary, r"[T ]00:00(:00(\.0+)?)?$|\.0$", "")
    clocks, stated, counted = by_clock.dictionary, options.time_format, None
    if stated is None or stated in serials.FORMATS:
        clocks = _clock_text(clocks, stated if stated in daytimes.UNITS else None)
        options = dataclasses.replace(options, time_format=stated if stated in serials.COUNTS else None)
        if _is_numeric(dates):
            days = _from_numbers(pa.chunked_array([dates]), options, log, counts_days=True).nanos
            dates = pa.array(days.view("datetime64[ns]").astype("datetime64[D]").astype(str))
            options, counted = dataclasses.replace(options, date_order=None), log.chosen.time_format
        options = dataclasses.replace(options, time_format=None)
    stamps = pc.binary_join_element_wise(dates.take(by_date.indices), clocks.take(by_clock.indices), " ")
    times = _from_text(pa.chunked_array([stamps]), options, log)
    log.chosen.time_format = counted or log.chosen.time_format
    return times


def _carried_down(dates: pa.DictionaryArray) -> pa.DictionaryArray:
    """Spreadsheets may give each date once, on its first row."""
    blank = dates.dictionary.index("").as_py()
    if blank <= 0:
        return dates
    which = dates.indices.to_numpy()
    n_given = np.count_nonzero(which != blank)
    if n_given >= len(dates.dictionary) or n_given > which.size / 3:
        return dates
    latest = np.maximum.accumulate(np.where(which == blank, 0, np.arange(which.size)))
    return dates.take(latest)


def _on_its_day(times: Times, log: ReadLog) -> Times:
    """Clock times, counted from midnight, on the date in the file's name."""
    day = daytimes.day_in_name(log.chosen.name or "")
    steps = np.diff(times.nanos[times.nanos != INVALID])
    if (steps * np.sign(np.sign(steps).sum()) < -HOUR).any():
        raise InputError("it has clock times but no dates, and the clock starts again; add a column of dates.")
    log.is_undated = day is None
    log.chosen.time_format = f"{log.chosen.time_format}, {'with no date' if day is None else 'dated by the name'}"
    return dataclasses.replace(times, nanos=np.where(times.nanos == INVALID, INVALID, times.nanos + (day or 0) * DAY))


def _assembled(parts: list[pa.ChunkedArray], separator: str) -> pa.ChunkedArray:
    if len(parts) == 1:
        return parts[0]
    return pc.binary_join_element_wise(*(pc.utf8_lpad(as_text(part), 2, "0") for part in parts), separator)


def _from_index(index: pd.DatetimeIndex) -> Times:
    wall = index.tz_convert(None) if index.tz else index
    inside = (wall > pd.Timestamp("1700")) & (wall < pd.Timestamp("2201"))
    return Times(wall.where(inside).as_unit("ns").asi8, index.tz)


def _from_epochs(column: pa.ChunkedArray, log: ReadLog) -> Times | None:
    """The quick way, for integers that are all epochs of recent decades in one unit."""
    if column.type != pa.int64() or column.null_count:
        return None
    low, high = (bound.as_py() for bound in pc.min_max(column).values())
    if low in DATE_HOURS:
        return None
    for count in map(serials.COUNTS.__getitem__, serials.EPOCHS):
        if low * count.unit > 25 * serials.YEAR and high * count.unit < serials.latest_plausible():
            log.chosen.time_format = count.title
            return Times(column.to_numpy() * count.unit, "UTC")
    return None


def _from_iso(text: pa.ChunkedArray, log: ReadLog) -> Times | None:
    """The quick way, for a column that is ISO 8601 throughout, with no offset or all in UTC."""
    if not pa.types.is_string(text.type) or not len(text) or not re.match(r"\d{4}-\d\d-\d\d", text[0].as_py() or ""):
        return None
    suffix = re.search(r"(Z|\+00:00)?$", text[0].as_py())
    zone = "UTC" if suffix and suffix[0] else None
    if suffix and zone and not pc.all(pc.ends_with(text, suffix[0])).as_py():
        return None
    log.chosen.time_format = "timestamps"
    try:
        return Times(pc.fill_null(text.cast(pa.timestamp("ns", zone)).cast(pa.int64()), INVALID).to_numpy(), zone)
    except pa.ArrowInvalid:
        return None


def _clock_text(text: pa.ChunkedArray, unit: str | None) -> pa.ChunkedArray:
    """Clocks with colons. Spreadsheets put a date on a clock, and strip the leading zeros from 093000."""
    if text[0].as_py().startswith(("1899-", "1900-")):
        text = pc.replace_substring_regex(text, r"^[-\d]{10}[T ]", "")
    numeric = pc.match_substring_regex(text, r"^\d{1,15}(\.\d+)?$")
    if flags(numeric).mean() > 0.5:
        values = pc.if_else(numeric, text, "0").cast(pa.float64()).to_numpy()
        if unit := unit or daytimes.unit_beside_date(values):
            nanos = daytimes.nanos_of_day(values, unit)
            clocks = pa.array((nanos % DAY + 500) // 1000 % (DAY // 1000), pa.time64("us")).cast(pa.string())
            clocks = pc.if_else(nanos == DAY, "24:00", pc.if_else(nanos == INVALID, "", clocks))
            text = pc.if_else(numeric, clocks, text)
    return _or_no_clock(text)


def _or_no_clock(text: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.if_else(pc.equal(text, ""), "?", text)  # a date without its clock is not midnight


def _from_numbers(text: pa.ChunkedArray, options: ReadOptions, log: ReadLog, counts_days: bool) -> Times:
    """The digits of dates, or counts from some day or from midnight."""
    if not pc.all(pc.ascii_is_decimal(text)).as_py():
        text = pc.replace_substring(pc.if_else(pc.match_substring_regex(text, NUMERIC), text, ""), ",", ".")
    text = pc.if_else(pc.less(pc.utf8_length(text), 40), text, "")
    values = pc.if_else(pc.not_equal(text, ""), text, "nan").cast(pa.float64()).to_numpy()
    is_rounded = pc.match_substring_regex(text[:1000], r"^\d(\.\d{0,8})?[eE]")
    if flags(is_rounded).mean() > 0.5:
        raise InputError(
            f"times such as {shown(text[:1000].filter(is_rounded)[0].as_py())} were rounded by a spreadsheet; "
            "export them again with all their digits."
        )
    if options.time_format is None and (times := _from_digits(text, values, options, log)):
        return times
    name = options.time_format or serials.choose(values, counts_days)
    if name in serials.EPOCHS and np.nanmax(np.abs(values), initial=0) * serials.COUNTS[name].unit <= DAY:
        name = name if daytimes.day_in_name(log.chosen.name or "") is None else f"clock-{name}"
    if name in daytimes.UNITS:
        log.chosen.time_format = name
        return _on_its_day(Times(daytimes.nanos_of_day(values, name)), log)
    log.chosen.time_format = serials.COUNTS[name].title
    nanos = serials.to_nanos(text, values, name, is_stated=options.time_format is not None)
    return Times(nanos, "UTC" if serials.COUNTS[name].is_utc else None)


def _from_digits(text: pa.ChunkedArray, values: np.ndarray, options: ReadOptions, log: ReadLog) -> Times | None:
    """Such as 202401, 20240102 or 20240102093000, if that is what nearly all of them are."""
    distinct = np.unique(values[(values > 0) & (values < 1e18)])
    if not distinct.size or np.mean(distinct % 1 > 0) > 0.1:
        return None
    middle = int(distinct[distinct.size // 2])
    n_digits = len(str(middle))
    text = pc.replace_substring_regex(text, r"\.0$", "") if text[0].as_py().endswith(".0") else text
    if n_digits in (6, 7, 8):
        width = n_digits + n_digits % 2
        are_dates = share_valid([f"{value:0{width}.0f}" for value in distinct[:: 1 + distinct.size // 200]]) > 0.6
        if n_digits == 6 and are_months(distinct) and not (are_dates and options.date_order):
            if are_dates and distinct.size <= 12:
                raise InputError(
                    f"times such as '{middle}' may be months or days; say which with "
                    f"{option('time_format', '%Y%m')} or {option('date_order', 'ymd')}."
                )
            return _by_format(text, "%Y%m", log)
        if not are_dates:
            return None
        if (
            n_digits == 6
            and np.ptp(distinct) < 100
            and not options.date_order
            and serials.could_be_times(distinct, True)
        ):
            raise InputError(
                f"times such as '{middle}' may be dates or day numbers; say which with "
                f"{option('date_order', 'ymd')} or {option('time_format', 'matlab')}."
            )
        text = pc.if_else(pc.equal(text, ""), "", pc.utf8_lpad(text, width, "0"))
    elif middle in DATE_HOURS:
        text = pc.binary_join_element_wise(text, "00", "")
    elif n_digits not in (12, 14, 17) or not 1900 <= int(str(middle)[:4]) <= 2100:
        return None
    times = _from_text(text, options, log)
    is_valid = (times.nanos != INVALID)[~np.isnan(values)]
    return times if is_valid.mean() > (0.6 if n_digits == 8 and 1900 <= middle // 10_000 <= 2100 else 0.9) else None


def _from_text(text: pa.ChunkedArray, options: ReadOptions, log: ReadLog) -> Times:
    if options.time_format:
        return _by_format(text, options.time_format, log)
    if not text[len(text) // 2].as_py().isascii():
        for pattern, western in cells.EAST_ASIAN:
            text = pc.replace_substring_regex(text, pattern, western)
    dates, zones, clock = split_stamps(text)
    days, order = parse_dates(dates.distinct, options.date_order)
    log.chosen.time_format = "text"
    if order != "plain":
        log.chosen.date_order = order
    days = days[dates.which]
    valid = (days != INVALID) & (clock >= 0)
    wall = np.where(valid, days, 0) * DAY + clock
    offsets = np.array([zone_offset(zone) for zone in zones.distinct], float)[zones.which]
    stated = ~np.isnan(offsets)
    if not stated[valid].any():
        return Times(np.where(valid, wall, INVALID))
    if not stated[valid].all():
        if not clock[valid & ~stated].any() and stated[valid].sum() <= max(1, valid.sum() // 10):
            return Times(np.where(valid, days * DAY, INVALID))  # daily bars, with today's so far
        lacking = text[int(np.flatnonzero(valid & ~stated)[0])].as_py()
        raise InputError(f"some times state their offset from UTC and {shown(lacking)} does not; give all or none one.")
    offsets = np.nan_to_num(offsets).astype(np.int64)
    return Times(np.where(valid, wall - offsets * SECOND, INVALID), "UTC", offsets if offsets.any() else None)


def zone_offset(zone: str) -> float:
    """Seconds east of UTC, or NaN if the text does not say."""
    if found := re.search(r"([-+])(\d{1,2}?):?(\d\d)?$", zone if len(re.sub(r"\D", "", zone)) > 2 else f"{zone}00"):
        return int(f"{found[1]}1") * (int(found[2]) * 3600 + int(found[3] or 0) * 60)
    return VOCABULARY.zones.get(zone.lower(), np.nan) * 3600


def _by_format(text: pa.ChunkedArray, time_format: str, log: ReadLog) -> Times:
    log.chosen.time_format = time_format
    if re.fullmatch(r"[^.]*\.%[mdMS]", time_format) and pc.any(pc.match_substring_regex(text, r"\.0\d$")).as_py():
        text = pc.replace_substring_regex(text, r"\.(\d)$", r".\10")  # as a number, October 2024 became 2024.1
    try:
        stamps = pd.to_datetime(text.to_pandas(), format=time_format, errors="coerce", utc="%z" in time_format)
    except (ValueError, re.error) as error:
        raise InputError(
            f"the time format {time_format!r} is not usable ({brief(error)}); give strptime codes such as "
            f"'%d/%m/%Y %H:%M', or one of {', '.join(serials.FORMATS)}."
        ) from None
    times = _from_index(pd.DatetimeIndex(stamps))
    if re.search("%[dmyYjbBcxFDGs]", time_format) or "%" not in time_format:
        return times
    log.is_undated = daytimes.day_in_name(log.chosen.name or "") is None
    since_midnight = np.where(times.nanos == INVALID, INVALID, times.nanos - DAY_ZERO_OF_STRPTIME * DAY)
    return times if log.is_undated else _on_its_day(Times(since_midnight, times.zone), log)

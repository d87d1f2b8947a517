"""The bar size of some times, and the step of the grid. Durations are integer nanoseconds."""

from __future__ import annotations

import datetime
import re
from typing import Any

import numpy as np

from ..errors import InputError
from ..support.clocks import DAY, HOUR, MINUTE, SECOND

UNITS = {
    "ms millisecond": SECOND // 1000, "s sec second": SECOND, "min m t minute": MINUTE, "h hr hour": HOUR,
    "d b day": DAY, "w week": 7 * DAY,
}  # fmt: skip


def parse_freq(freq: Any) -> int:
    nanos = 0
    if isinstance(freq, datetime.timedelta):
        nanos = round(freq.total_seconds() * 1e6) * 1000
    elif found := re.fullmatch(r"(\d{0,6}) ?([a-zA-Z]+)", str(getattr(freq, "freqstr", freq)).strip()):
        unit = found[2].lower() if found[2] not in ("M", "MS") else ""  # pandas' months
        sizes = [size for names, size in UNITS.items() if {unit, unit.removesuffix("s")} & set(names.split())]
        nanos = int(found[1] or 1) * sizes[0] if sizes else 0
    if not 0 < nanos <= 366 * DAY or (nanos > DAY and nanos % DAY):
        raise InputError(f"freq is {freq!r}; give a step such as '1s', '1min', '5min', '1h', '1d' or '1w'.")
    return nanos


def format_duration(nanos: int) -> str:
    size, name = next(
        unit
        for unit in ((DAY, "d"), (HOUR, "h"), (MINUTE, "min"), (SECOND, "s"), (10**6, "ms"), (1, "ns"))
        if nanos % unit[0] == 0
    )
    return f"{nanos // size}{name}"


def bar_size(nanos: np.ndarray) -> int | None:
    """The size of the bars, or None for ticks. Daily and longer bars give one day."""
    stride = (nanos.size // 200_000) | 1
    steps = nanos[1::stride] - nanos[:-1:stride]
    sample = gaps = steps[steps > 0]
    if not gaps.size:
        return None
    if np.count_nonzero(gaps < 20 * HOUR) <= 0.1 * gaps.size + 1 and np.quantile(gaps, 0.1) >= 20 * HOUR:
        return DAY
    bar = int(gaps.min())
    if not bar % MINUTE and np.count_nonzero(gaps == bar) > 0.9 * steps.size:  # the usual case, settled quickly
        return bar
    if np.median(sample) >= 30 * SECOND:  # loggers stamp bars a moment late
        whole = np.rint(sample / MINUTE).astype(np.int64) * MINUTE
        sample = whole[whole > 0] if np.mean(np.abs(sample - whole) <= 2 * SECOND) > 0.95 and whole.any() else sample
    sizes, counts = np.unique(sample, return_counts=True)
    # The smallest common gap, since in thin trading most bars may be missing.
    bar = int(sizes[np.flatnonzero(counts >= counts.max() / 3)[0]])
    within_day = sample[sample < max(4 * HOUR, 1.5 * bar)]
    is_regular = bar % SECOND == 0 and np.mean(within_day % bar == 0) > (0.9 if bar < 30 * MINUTE else 0.5)
    is_dense = gaps.size > 0.9 * steps.size and np.mean(sample == bar) > 0.7
    return bar if is_regular and (bar >= MINUTE or is_dense) else None


def grid_step(freq: Any, bar: int | None) -> int:
    if freq is None:
        return bar or MINUTE
    step = parse_freq(freq)
    if bar and step < DAY and step % bar:
        size = format_duration(bar)
        raise InputError(
            f"The prices are {size} bars, so a grid of {format_duration(step)} would invent returns; "
            f"leave out freq, or give a multiple of {size}."
        )
    return step

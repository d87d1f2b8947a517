"""Whether some numbers are one instrument's returns, as fractions and in order. An array loads no pandas."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..notices import warn
from ..support import checks, limits
from ..support.clocks import DAY, HOUR
from ..support.series_info import SeriesInfo
from .flat import flat_warning
from .indexes import as_times

WILDEST_YEAR = 2.5
"""A yearly volatility that hardly any traded price has."""
FEWEST_TO_JUDGE, FEWEST_TO_COMPARE = 30, 10
MOST_GROWTH = 20
"""Of the size of returns, beside a model's. Crises bring about 10, and percentages 100."""


class ReturnsFault(NamedTuple):
    text: str
    is_certain: bool
    """Then no model should be fitted."""
    code: str = "not-returns"


def screened(returns: Any, *, strict: bool, compounds: bool = True, usual: float | None = None) -> np.ndarray:
    """The returns as an array. `strict` refuses what is surely wrong; anything else that looks wrong is a warning.

    `usual` is the root mean square of the returns that these go with.
    """
    values = checks.series(returns)
    fault = next(_faults(returns, values, usual), None)  # any others would follow from the first
    if fault and strict and fault.is_certain:
        raise InputError(fault.text)
    if compounds:
        checks.simple_returns(values)
    if fault:
        warn(fault.code, fault.text)
    return values


def _faults(returns: Any, values: np.ndarray, usual: float | None) -> Iterator[ReturnsFault]:
    if not values.size or isinstance(returns, ScreenedReturns):
        return
    values = np.clip(values, -1e100, 1e100)  # so that their squares are finite
    yield from _not_returns(values)
    index = getattr(returns, "index", None)
    times = as_times(index)
    nanos = _nanos(times)
    if getattr(index, "nlevels", 1) > 1 and (several := _several_instruments(index)):
        yield several
    if nanos is not None:
        yield from _disorder(nanos, is_text=getattr(index, "inferred_type", None) == "string")
    made, size = SeriesInfo.of(returns).differencing, float(np.abs(values).mean())
    if made and made.mean_size and size < 20 * made.mean_size:  # `to_returns` has looked at these, but at no model
        if usual and (unlike := _other_size(usual, values)):
            yield unlike
        return
    if values.size >= FEWEST_TO_JUDGE and (percent := _in_percent(values, size, nanos)):
        yield percent
    if usual and (unlike := _other_size(usual, values)):
        yield unlike
    if overlap := _overlapping(values, nanos):
        yield overlap
    wall = None if times is None or nanos is None else _nanos(times.tz_localize(None))
    if values.size >= FEWEST_TO_JUDGE and (flat := flat_warning(values != 0, wall, of_prices=False)):
        yield ReturnsFault(flat, False, "filled-closures")


def _nanos(index: Any) -> np.ndarray | None:
    if index is None or index.hasnans:
        return None
    try:
        return index.as_unit("ns").asi8
    except ValueError:
        return None


def _not_returns(values: np.ndarray) -> Iterator[ReturnsFault]:
    head = values[:1000]
    is_whole = bool(np.all(head == np.rint(head)) and np.all(values == np.rint(values)))
    if is_whole and values.any() and np.abs(values).max() <= limits.MAX_STATES and values.size > 3:
        text = "Every value is a small whole number, so these look like state codes, not returns"
        yield ReturnsFault(f"{text}; pass the returns, or model.state_values[states].", is_certain=True)
    # A short run of gains is possible; a long one, or one of huge gains, is not.
    if values.min() > (0 if values.size >= 50 else 0.5):
        text = "Every value is positive, so these look like prices, not returns"
        cure = "convert them with to_returns(prices)"
        if abs(np.median(values) - 1) < 0.02 and np.mean(np.diff(values) ** 2) > values.var():
            text, cure = "The values scatter about 1, so these look like gross returns", "subtract 1 from them"
        yield ReturnsFault(f"{text}; {cure}.", is_certain=True)
    sample = values[:100_000]
    if values.min() == 0 and np.unique(sample).size > FEWEST_TO_JUDGE:
        text = "No value is negative, so these look like sizes or squares of returns, or prices with zeros"
        yield ReturnsFault(f"{text}; pass the returns, with their signs.", is_certain=False)
    steps = np.diff(sample)
    if sample.size >= 50 and np.mean(steps != 0) > 0.2 and 30 * np.mean(steps**2) < sample.var():
        text = "Each value is close to the last, so these look like log prices or running totals, not returns"
        yield ReturnsFault(f"{text}; pass the return of each step.", is_certain=False)


def _several_instruments(index: Any) -> ReturnsFault | None:
    levels = [index.get_level_values(number) for number in range(index.nlevels)]
    labels = [
        level for level in levels if level.dtype.kind == "O" and level.nunique() > 1 and isinstance(level[0], str)
    ]
    if not labels and all(level.is_unique for level in levels if level.dtype.kind == "M"):
        return None
    return ReturnsFault(
        "The index has several levels, as if of several instruments; pass one's returns, as with .xs().", False
    )


def _disorder(nanos: np.ndarray, is_text: bool) -> Iterator[ReturnsFault]:
    sort = "sort them with .sort_index()"
    if is_text:
        sort = f"parse the index with pandas.to_datetime and {sort}"
    steps = np.diff(nanos)
    n_back = int(np.count_nonzero(steps < 0))
    if 2 * n_back > np.count_nonzero(steps):
        text = "The returns are newest first, not in time order"
        yield ReturnsFault(f"{text}; {sort}, or sort the prices before they are made.", is_certain=True)
    repeats = float(np.mean(np.diff(np.sort(nanos) if n_back else nanos) == 0)) if steps.size else 0
    if repeats > 0.3:
        text = f"{repeats:.0%} of the returns repeat a time, as if they were of several instruments"
        yield ReturnsFault(f"{text}; pass one instrument's, with one return for each step.", is_certain=False)
    if n_back:
        yield ReturnsFault(f"The returns are not in time order; {sort}.", is_certain=False)


def _in_percent(values: np.ndarray, size: float, nanos: np.ndarray | None) -> ReturnsFault | None:
    cure = "if they are percentages, divide them by 100."
    step = 0 if nanos is None else float(np.median(np.diff(nanos[:10_000])))
    if step > 0:
        per_year = 252 * 6.5 * HOUR / step if step < DAY / 2 else 252 if step < 3 * DAY else 365 * DAY / step
        yearly = 1.25 * size * math.sqrt(per_year)
        text = f"The returns are very large for their step, a volatility of {yearly:,.0%} a year; {cure}"
        return ReturnsFault(text, is_certain=False) if yearly > WILDEST_YEAR else None
    # Without a step, only their total tells: no price varies so much over its whole life.
    variance = float(np.minimum(values**2, 100 * size**2).sum())
    is_wild = size > 0.2 or (size > 0.03 and variance > 6) or (size > 0.005 and variance > 40)
    return (
        ReturnsFault(f"The returns are very large, {size:.1%} on average; {cure}", is_certain=False)
        if is_wild
        else None
    )


def _overlapping(values: np.ndarray, nanos: np.ndarray | None) -> ReturnsFault | None:
    """Returns over k steps, taken at every step, have a correlation of 1 - 1 / k with the next."""
    if values.size < 100 or not values.std():
        return None
    centred = np.clip(values, *np.quantile(values, [0.01, 0.99])) - values.mean()
    correlation = float(np.sum(centred[1:] * centred[:-1]) / max(np.sum(centred**2), 1e-300))
    # Within the day, an index of stale prices can reach 0.6 by itself.
    is_daily = nanos is not None and np.median(np.diff(nanos[:10_000])) >= 20 * HOUR
    if correlation < (0.4 if is_daily else 0.7) or np.unique(values[:10_000]).size < FEWEST_TO_JUDGE:
        return None
    text = f"Each return has a correlation of {correlation:.2f} with the next, so they seem to overlap"
    return ReturnsFault(f"{text}; give the prices, or returns over single steps.", False, "overlapping-returns")


def _other_size(usual: float, values: np.ndarray) -> ReturnsFault | None:
    sizes = np.abs(values[values != 0])
    growth = math.sqrt(np.mean(values**2)) / usual
    if sizes.size >= FEWEST_TO_JUDGE and max(growth, np.median(sizes) / usual) < 1 / MOST_GROWTH:
        text = f"The returns are about {1 / max(growth, 1e-300):,.0f} times smaller than the model's"
        return ReturnsFault(f"{text}; check that both are fractions, of the same instrument and step.", False)
    # One leap may raise the mean, and in a thin market every move is far above the usual.
    if sizes.size < FEWEST_TO_COMPARE or min(growth, np.median(sizes) / usual) < MOST_GROWTH:
        return None
    text = f"The returns are about {growth:,.0f} times as large as the model's"
    return ReturnsFault(
        f"{text}; if they are percentages, divide them by 100, and check that their step is its own.", False
    )


class ScreenedReturns(np.ndarray):
    """Returns that have been screened already, or that were made from such ones."""


def trusted(values: np.ndarray) -> ScreenedReturns:
    return values.view(ScreenedReturns)

"""The times in a Series' index, whatever their type."""

from __future__ import annotations

import contextlib
import re
import warnings
from typing import TYPE_CHECKING, Any

from ..errors import InputError

if TYPE_CHECKING:
    import pandas as pd

FIRST_YEAR, LAST_YEAR = 1678, 2261


def as_times(index: Any) -> pd.DatetimeIndex | None:
    """Of time stamps, periods, dates or text. None if it is surely none of these, or in doubt."""
    if hasattr(index, "tz"):
        return index
    kind = getattr(index, "inferred_type", None)
    if kind is None or not len(index):
        return None
    import pandas as pd

    with contextlib.suppress(ValueError, TypeError, OverflowError):
        if kind == "period":
            return index.to_timestamp()
        if kind in ("date", "datetime", "datetime64"):
            return pd.DatetimeIndex(index)
        if kind == "string":
            return _from_text(index)
    return None


def _from_text(index: pd.Index) -> pd.DatetimeIndex | None:
    """Day first or month first, whichever puts them in sequence."""
    import pandas as pd
    from pandas.tseries.api import guess_datetime_format

    for dayfirst in (False, True):
        with warnings.catch_warnings(action="ignore"):  # pandas warns if it has to guess the other order
            style = guess_datetime_format(str(index[0]), dayfirst=dayfirst)
        if style is None or not re.search("%[mbB]", style):
            return None
        times = pd.to_datetime(index, format=style, errors="coerce", utc="%z" in style)
        in_sequence = times.is_monotonic_increasing or times.is_monotonic_decreasing
        if not times.hasnans and (in_sequence or style.startswith("%Y-%m")):
            return times
    return None


def with_times(returns: Any) -> Any:
    """With an index of periods, dates or text turned into time stamps. Anything else is left as it is."""
    index = getattr(returns, "index", None)
    times = None if hasattr(index, "tz") else as_times(index)
    return returns if times is None or times.hasnans else returns.set_axis(times)


def check_years(times: pd.DatetimeIndex, what: str) -> None:
    """Times are counted in nanoseconds, which reach only so far."""
    for time in (times.min(), times.max()) if times.unit != "ns" else ():
        if time.year < FIRST_YEAR or time.year > LAST_YEAR:
            raise InputError(
                f"{what} {time}, and only the years {FIRST_YEAR} to {LAST_YEAR} can be used; mend or remove that date."
            )


def when_text(time: pd.Timestamp) -> str:
    """As --exclude and --keep take it, in one word."""
    return time.tz_localize(None).isoformat().removesuffix(":00").removesuffix("T00:00")

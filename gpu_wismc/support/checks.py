"""Checks of the arguments that users pass."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from ..errors import InputError, brief
from . import limits
from .machine import available_memory


def whole(name: str, value: Any, low: int, high: int) -> int:
    """`value` as an int in low..high. Floats such as 1e6 are accepted."""
    is_whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not is_whole or not low <= value <= high:
        raise InputError(f"{name} is {value!r}; give a whole number from {low:,} to {high:,}.")
    return int(value)


def real(name: str, value: Any, low: float, high: float, wanted: str) -> float:
    """`value` as a finite float with low < value <= high."""
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_real or not math.isfinite(value) or not low < float(value) <= high:
        raise InputError(f"{name} is {value!r}; give {wanted}.")
    return float(value)


def lam(value: Any) -> float:
    return real("lam", value, 0, 1, "a number with 0 < lam <= 1, such as 0.97, or 'auto'")


def level(value: Any) -> float:
    return real("level", value, 0, math.nextafter(1, 0), "a probability between 0 and 1, such as 0.95")


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} is {value!r}; choose one of {', '.join(options)}.")
    return value


def memory(value: Any) -> int | None:
    """Of the index, in sojourns. None is the whole past."""
    return None if value is None or value == math.inf else whole("memory", value, 1, limits.MAX_MEMORY)


def series(values: Any, name: str = "returns") -> np.ndarray:
    """A finite one-dimensional float64 array."""
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        raise InputError(f"The {name} hold {np.ma.count_masked(values):,} masked values; drop them with .compressed().")
    try:
        if np.asarray(values).dtype.kind in "cmM":
            raise TypeError("they are complex numbers or times")
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        if hasattr(values, "__cuda_array_interface__"):
            raise InputError(f"The {name} are on a GPU; bring them to the host first, as with .get().") from None
        raise InputError(f"The {name} are not numbers ({brief(error)}); pass a numeric series.") from None
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise InputError(f"The {name} have shape {array.shape}; pass one series, as a 1-D array.")
    bad = np.flatnonzero(~np.isfinite(array))
    if bad.size:
        raise InputError(
            f"The {name} hold {bad.size:,} NaN or infinite values (the first at position {bad[0]:,}); "
            "drop them first, for example with .dropna()."
        )
    return array


def simple_returns(values: Any) -> np.ndarray:
    """A series that prices can be compounded from."""
    returns = series(values)
    if returns.size and returns.min() <= -1:
        raise InputError(
            f"The returns include {returns.min():g}, a loss of 100% or more; pass simple returns as "
            "fractions (0.01 for 1%), not percentages or price differences."
        )
    return returns


def fits_in_memory(n_bytes: int, what: str, cure: str) -> None:
    if n_bytes < 1 << 26:
        return
    free = available_memory()
    if n_bytes > 0.8 * free:
        raise InputError(
            f"{what} would take {n_bytes / 1e9:,.1f} GB of memory and {free / 1e9:,.1f} GB is free; {cure}."
        )

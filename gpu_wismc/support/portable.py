"""Logarithms and exponentials that give the same bits on every machine.

NumPy's and the C library's depend on the processor and the platform in their last bit. These use only the
operations that IEEE 754 rounds one way, with the classical minimax coefficients, and are within two units in
the last place.
"""

from __future__ import annotations

import decimal
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

# ln 2 in two parts. The first has 32 bits, so its multiples are exact.
LN2_HIGH, LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
LOG_SERIES = (
    6.666666666666735130e-01, 3.999999999940941908e-01, 2.857142874366239149e-01, 2.222219843214978396e-01,
    1.818357216161805012e-01, 1.531383769920937332e-01, 1.479819860511658591e-01,
)  # fmt: skip
EXP_SERIES = (
    1.0, -3.33333333333331316428e-02, 1.58730158725481460165e-03, -7.93650757867487942473e-05,
    4.00821782732936239552e-06, -2.01099218183624371326e-07,
)  # fmt: skip
CACHED_VALUES = 1 << 13


@functools.lru_cache(maxsize=64)
def log(value: float) -> float:
    return float(decimal.Context(prec=40).ln(decimal.Decimal(value)))


def mean(values: np.ndarray) -> float:
    """Added in order, where NumPy's own sum may depend on the processor."""
    return float(np.cumsum(values)[-1]) / values.size


def log1p(values: ArrayLike) -> np.ndarray:
    """log(1 + x) for finite x > -1."""
    return _in_pieces(_log1p, values)


def expm1(values: ArrayLike) -> np.ndarray:
    """exp(x) - 1 for finite x."""
    return _in_pieces(_expm1, values)


def _in_pieces(function: Callable[[np.ndarray], np.ndarray], values: ArrayLike) -> np.ndarray:
    flat = np.asarray(values, dtype=np.float64).reshape(-1)
    answer = np.empty(flat.size)
    for first in range(0, flat.size, CACHED_VALUES):
        piece = slice(first, first + CACHED_VALUES)
        answer[piece] = function(flat[piece])
    return answer.reshape(np.shape(values))


def _polynomial(coefficients: tuple[float, ...], x: np.ndarray) -> np.ndarray:
    """Terms are taken in pairs. The order fixes the rounding."""
    total = coefficients[0] + x * coefficients[1]
    square = power = x * x
    for low, high in zip(coefficients[2::2], coefficients[3::2], strict=True):
        total += power * (low + x * high)
        power = power * square
    return total


def _log1p(x: np.ndarray) -> np.ndarray:
    # 1 + x = 2**doublings * (1 + rest), where 1 + rest is within a factor sqrt(2) of 1.
    whole = 1 + x
    doublings = np.frexp(whole * np.sqrt(0.5))[1]
    is_reduced = doublings != 0
    rest = np.where(is_reduced, np.ldexp(whole, -doublings) - 1, x)
    rounding = is_reduced * np.where(doublings > 0, 1 - (whole - x), x - (whole - 1)) / whole
    # log(1 + rest) = 2 atanh(ratio)
    ratio, half_square = rest / (2 + rest), 0.5 * rest * rest
    series = _polynomial((0.0, *LOG_SERIES), ratio * ratio)
    small = ratio * (half_square + series) + (doublings * LN2_LOW + rounding)
    return doublings * LN2_HIGH - ((half_square - small) - rest)


def _expm1(x: np.ndarray) -> np.ndarray:
    if np.abs(x).max() < LN2_HIGH / 2:
        return x - exp_remainder(x, 0.0) + 0.0  # which, as below, makes a negative zero positive
    # x = doublings * ln 2 + rest
    x = np.clip(x, -40, 710)
    doublings = np.rint(x / LN2_HIGH).astype(np.int32)
    high, low = x - doublings * LN2_HIGH, doublings * LN2_LOW
    rest = high - low
    growth = rest - exp_remainder(rest, (high - rest) - low)
    with np.errstate(over="ignore"):
        return np.ldexp((1 - np.ldexp(1.0, -doublings)) + growth, doublings)


def exp_remainder(x: Any, rounding: Any) -> Any:
    """x - (exp(x + rounding) - 1), for x within ln 2 / 2 of zero. The CPU's kernels call it too."""
    half = 0.5 * x
    half_square = x * half
    series = _polynomial(EXP_SERIES, half_square)
    pivot = 3 - series * half
    cubic = half_square * ((series - pivot) / (6 - x * pivot))
    return (x * (cubic - rounding) - rounding) - half_square

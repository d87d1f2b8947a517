"""The EWMA covariance with filtered historical quantiles, as a rival forecast of a portfolio's value at risk."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .coverage import quantile_losses
from .har import FLOOR, earlier_quantiles, scales_or_ones, window_sums
from .rivals import FEWEST_PAST_WINDOWS
from .windows import PlacedReturns, Windows

INTRADAY_HALF_LIVES = (0.04, 0.08, 0.15, 0.3, 0.6, 1.25, 2.5, 5, 11)
DAILY_HALF_LIVES = (3, 5, 11, 22, 66)
"""In trading days. RiskMetrics' decay of 0.94 is 11."""


def ewma_covariance(series: PlacedReturns, windows: Windows, known: int, levels: tuple[float, ...]) -> np.ndarray:
    """The value at risk of every window, with the half-life that was best for the first `known` returns.

    For fixed weights w, the variance w'Cw of an EWMA covariance C is the EWMA of the book's own squared returns, so no
    matrix is needed. They are adjusted for the time of day, as the model's are.
    """
    is_known = windows.first + windows.n_steps <= known
    if is_known.sum() < 2 * FEWEST_PAST_WINDOWS:
        return np.full((len(windows), len(levels)), np.nan)
    scales = scales_or_ones(series, known)
    squares, n_days = (series.values / scales) ** 2, series.days[known - 1] + 1
    past, seasonal_variance = pd.Series(np.append(1, squares / squares[:known].mean())), window_sums(scales**2, windows)
    windows_per_day = is_known.sum() / n_days

    def value_at_risk(half_life: float) -> np.ndarray:
        variance = past.ewm(halflife=max(half_life * known / n_days, 1)).mean().to_numpy()[windows.first]
        volatility = np.sqrt((variance + FLOOR) * seasonal_variance)
        return earlier_quantiles(windows.loss / volatility, windows_per_day, levels) * volatility[:, None]

    def known_loss(var: np.ndarray) -> float:
        losses = (quantile_losses(windows.loss[is_known], var[is_known, at], level) for at, level in enumerate(levels))
        return float(np.prod([np.nanmean(each) for each in losses]))

    return min(map(value_at_risk, INTRADAY_HALF_LIVES if series.is_intraday else DAILY_HALF_LIVES), key=known_loss)

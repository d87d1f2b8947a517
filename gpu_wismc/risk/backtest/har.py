"""HAR, the heterogeneous autoregression of realised variance, as a rival forecast of value at risk."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .rivals import FEWEST_PAST_WINDOWS, seasonal_scales
from .windows import PlacedReturns, Windows

INTRADAY_HALF_LIVES = (0.025, 0.125, 1, 5, 22)
DAILY_HALF_LIVES = (1, 5, 22, 66)
"""In trading days."""
PAST_DAYS, PAST_DAILY_WINDOWS = 250, 1000
"""How far back the quantiles of the standardised losses reach."""
FLOOR = 1e-3
"""As a share of the usual variance. It keeps the logarithm finite where the price stood still."""
PRIOR_WINDOWS = 5
"""The regression is shrunk towards equal weights, as if by so many more windows."""


def har(series: PlacedReturns, windows: Windows, known: int, levels: tuple[float, ...]) -> np.ndarray:
    """The value at risk of every window, by a regression that is fitted to the first `known` returns.

    The log of a window's realised variance, adjusted for the time of day, is regressed on the logs of exponentially
    weighted means of past squared returns. The value at risk is the forecast volatility times a quantile of the
    earlier windows' standardised log returns, of both signs. It is NaN until there are enough earlier windows.
    """
    is_known = windows.first + windows.n_steps <= known
    if is_known.sum() < FEWEST_PAST_WINDOWS:
        return np.full((len(windows), len(levels)), np.nan)
    scales = scales_or_ones(series, known)
    logs = np.log1p(series.values)
    squares = (logs / scales) ** 2
    usual = squares[:known].mean()

    steps_per_day = known / (series.days[known - 1] + 1)
    half_lives = np.array(INTRADAY_HALF_LIVES if series.is_intraday else DAILY_HALF_LIVES) * steps_per_day
    past = pd.Series(np.append(1, squares / usual))
    means = [past.ewm(halflife=max(steps, 1)).mean().to_numpy()[windows.first] for steps in half_lives]
    regressors = np.log(np.column_stack(means) + FLOOR)

    seasonal_variance = window_sums(scales**2, windows)
    realised = np.log(window_sums(logs**2, windows) / (usual * seasonal_variance) + FLOOR)
    weights = _weights(regressors[is_known], realised[is_known])
    volatility = np.sqrt(seasonal_variance * np.exp(np.sum(regressors * weights, axis=1)))

    standardised = np.abs(window_sums(logs, windows)) / volatility
    windows_per_day = is_known.sum() / (series.days[known - 1] + 1)
    quantiles = earlier_quantiles(standardised, windows_per_day, [2 * level - 1 for level in levels])
    moves = quantiles * volatility[:, None]
    return np.expm1(moves) if windows.is_short else -np.expm1(-moves)


def scales_or_ones(series: PlacedReturns, known: int) -> np.ndarray:
    scales = seasonal_scales(series, known)
    return np.ones(series.values.size) if scales is None else scales


def earlier_quantiles(standardised: np.ndarray, windows_per_day: float, shares: Sequence[float]) -> np.ndarray:
    """For each window, the quantiles of the windows before it, with a column for each share."""
    reach = max(PAST_DAILY_WINDOWS, round(PAST_DAYS * windows_per_day))
    earlier = pd.Series(standardised).shift().rolling(reach, FEWEST_PAST_WINDOWS)
    return np.column_stack([earlier.quantile(share) for share in shares])


def window_sums(values: np.ndarray, windows: Windows) -> np.ndarray:
    totals = np.append(0, np.cumsum(values))
    return totals[windows.first + windows.n_steps] - totals[windows.first]


def _weights(regressors: np.ndarray, realised: np.ndarray) -> np.ndarray:
    """The slopes of a ridge regression. Its intercept would cancel in the quantiles."""
    centred, n_terms = regressors - regressors.mean(axis=0), regressors.shape[1]
    prior = PRIOR_WINDOWS * np.eye(n_terms)
    return np.linalg.solve(centred.T @ centred + prior, centred.T @ realised + PRIOR_WINDOWS / n_terms)

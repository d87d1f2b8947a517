"""Invented prices with clustered volatility, for the demo and the self-test. They are not from a WISMC."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .files import MemoryFile

if TYPE_CHECKING:
    import pandas as pd

MINUTES_PER_DAY = 390
DEMO_DAYS = 120


def synthetic_returns(size: int, seed: int = 0) -> np.ndarray:
    """Student-t noise times a volatility that wanders on a fast and a slow time scale."""
    rng = np.random.default_rng(seed)
    log_volatility = np.zeros(size)
    for persistence, spread in ((0.97, 0.3), (0.997, 0.35)):
        weights = persistence ** np.arange(int(8 / (1 - persistence)))
        shocks = rng.standard_normal(size + weights.size - 1)
        log_volatility += spread * np.sqrt(1 - persistence**2) * np.convolve(shocks, weights, "valid")
    return 5e-4 * np.exp(log_volatility) * rng.standard_t(8, size)


def synthetic_prices(n_days: int, seed: int = 0) -> pd.Series:
    """One-minute closes from 09:30 to 16:00 on weekdays, rounded to cents."""
    import pandas as pd

    days = pd.bdate_range("2024-01-02 09:30", periods=n_days, normalize=False).to_numpy()
    times = (days[:, None] + np.arange(MINUTES_PER_DAY) * np.timedelta64(1, "m")).ravel()
    closes = 100 * np.cumprod(1 + synthetic_returns(times.size, seed))
    return pd.Series(closes.round(2), pd.DatetimeIndex(times, name="time"), name="close")


def demo_file() -> MemoryFile:
    return MemoryFile("synthetic_prices.csv", synthetic_prices(DEMO_DAYS).to_csv(lineterminator="\n").encode())

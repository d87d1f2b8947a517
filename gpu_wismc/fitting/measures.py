"""The curves by which a model is judged, and their distances from the data's."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..stats.acf import ACF
from ..stats.fpt import FPT, default_horizons


def standard_acf(n_steps: int) -> ACF:
    """The paper's 100 lags, or fewer for a short series."""
    return ACF(max(1, min(100, n_steps // 4)))


def standard_fpt(n_steps: int, rho: float = 1.005) -> FPT:
    """The default horizons, or shorter ones for a short series."""
    return FPT(rho, default_horizons(max(1, min(1000, n_steps // 4))))


def acf_error(simulated: np.ndarray, observed: np.ndarray) -> Any:
    """RMS(simulated - observed) / RMS(observed), along the last axis."""
    return np.sqrt(np.mean((simulated - observed) ** 2, axis=-1) / np.mean(observed**2))


def fpt_gap(simulated: np.ndarray, observed: np.ndarray) -> Any:
    return np.abs(simulated - observed).max(axis=-1)


def is_noise(acf: np.ndarray, n_returns: int) -> bool:
    """Whether an observed ACF is under twice the size of that of independent returns, which is 1 / sqrt(n)."""
    return bool(np.mean(acf**2) < 4 / n_returns)

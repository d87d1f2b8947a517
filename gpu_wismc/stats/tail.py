"""The arithmetic of value at risk and expected shortfall, which forecasts and backtests share."""

from __future__ import annotations

from typing import Any

import numpy as np


def quantile_ranks(counts: Any, n_paths: int) -> np.ndarray:
    """The rank, from 1, of the smallest value that has each of these numbers of paths at or below it."""
    return np.clip(np.ceil(counts - 1e-9), 1, n_paths).astype(np.int64)


def excess_losses(losses: np.ndarray, value_at_risk: Any, level: float) -> np.ndarray:
    """Their mean over all paths is what expected shortfall adds to value at risk, even where losses tie."""
    return np.maximum(losses - value_at_risk, 0) / (1 - level)


def expected_shortfall(losses: np.ndarray, value_at_risk: Any, level: float, n_paths: int) -> Any:
    """Along the last axis of `losses`, which need hold only those beyond the value at risk."""
    return value_at_risk + excess_losses(losses, np.expand_dims(value_at_risk, -1), level).sum(axis=-1) / n_paths

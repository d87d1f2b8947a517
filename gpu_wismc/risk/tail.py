"""The arithmetic of value at risk and expected shortfall, which forecasts and backtests share."""

from __future__ import annotations

from typing import Any

import numpy as np


def quantile_ranks(counts: Any, n_paths: int) -> np.ndarray:
    """The rank, from 1, of the smallest value that has each of these numbers of paths at or below it."""
    return np.clip(np.ceil(counts - 1e-9), 1, n_paths).astype(np.int64)


def expected_shortfall(value_at_risk: Any, excess: Any, level: Any, n_paths: int) -> Any:
    """`excess` is the sum of the losses' excesses over the value at risk. This is right even where losses tie."""
    return value_at_risk + excess / ((1 - level) * n_paths)

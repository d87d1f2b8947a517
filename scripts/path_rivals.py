"""Two more rivals on daily returns: GJR-GARCH with filtered quantiles, and HAR with filtered paths."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from arch import arch_model

from gpu_wismc.risk.backtest.har import DAILY_HALF_LIVES, FLOOR, _weights


def gjr_value_at_risk(returns: pd.Series, train: int, refit: int, levels: Sequence[float]) -> np.ndarray:
    """For each return after the first `train`: its forecast volatility times a quantile of the fitted residuals."""
    percent, parts = 100 * returns.to_numpy(), []
    for known in range(train, percent.size, refit):
        fitted = arch_model(percent[:known], mean="Zero", o=1).fit(disp="off", show_warning=False)
        volatility = arch_model(percent[: known + refit], mean="Zero", o=1).fix(fitted.params).conditional_volatility
        parts.append(np.outer(volatility[known:], np.quantile(-fitted.std_resid, levels)) / 100)
    return np.vstack(parts)


class HarPaths:
    """The backtest's HAR, fitted to `known` returns. A path draws residuals of both signs, and feeds them back."""

    def __init__(self, returns: pd.Series, known: int) -> None:
        logs = np.log1p(returns.to_numpy())
        self.usual, self.gains = np.mean(logs[:known] ** 2), 1 - 0.5 ** (1 / np.array(DAILY_HALF_LIVES))
        past = pd.Series(np.append(1, logs**2 / self.usual))
        self.means = np.column_stack([past.ewm(alpha=gain, adjust=False).mean() for gain in self.gains])
        self.weights = _weights(np.log(self.means[:known] + FLOOR), np.log(past[1 : known + 1].to_numpy() + FLOOR))
        residuals = logs[:known] / self._volatility(self.means[:known])
        self.residuals = np.append(residuals, -residuals)

    def _volatility(self, means: np.ndarray) -> np.ndarray:
        return np.exp(np.log(means + FLOOR) @ self.weights / 2)

    def returns(self, origin: int, n_steps: int, n_paths: int, rng: np.random.Generator) -> np.ndarray:
        """(paths, steps), after `origin` returns."""
        means, logs = np.tile(self.means[origin], (n_paths, 1)), rng.choice(self.residuals, (n_steps, n_paths))
        for row in logs:
            row *= self._volatility(means)
            means += self.gains * (row[:, None] ** 2 / self.usual - means)
        return np.expm1(logs.T)

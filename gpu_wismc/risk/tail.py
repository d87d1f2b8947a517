"""Value at risk and expected shortfall from simulated returns: of one forecast, and of a backtest's many."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..engine import SimulatedReturns


def quantile_ranks(counts: Any, n_paths: int) -> np.ndarray:
    """The rank, from 1, of the smallest value that has each of these numbers of paths at or below it."""
    return np.clip(np.ceil(counts - 1e-9), 1, n_paths).astype(np.int64)


def expected_shortfall(value_at_risk: Any, excess: Any, level: Any, n_paths: int) -> Any:
    """`excess` is the sum of the losses' excesses over the value at risk. This is right even where losses tie."""
    return value_at_risk + excess / ((1 - level) * n_paths)


class Quantiles(NamedTuple):
    shares: np.ndarray
    values: np.ndarray
    """(points, shares), as are their standard errors."""
    errors: np.ndarray


def quantiles(
    samples: SimulatedReturns, probabilities: Iterable[float], points: slice = slice(None), falling: bool = False
) -> Quantiles:
    """For each p, the smallest return with a share p of the samples at or below it; or, if `falling`, loss.

    The error is a quarter of the distance between the order statistics two binomial deviations either side.
    """
    shares, size = np.array(list(dict.fromkeys(probabilities))), samples.n_paths
    spread = 2 * np.sqrt(size * shares * (1 - shares))
    ranks = quantile_ranks(size * shares + np.outer([-1, 0, 1], spread), size)
    returns = samples.as_returns(samples.at(size - ranks if falling else ranks - 1, points))
    below, middle, above = (0.0 - returns if falling else returns).transpose(1, 0, 2)
    return Quantiles(shares, middle, (above - below) / 4)


class TailRisk(NamedTuple):
    """By level, as positive losses, each with its Monte Carlo error."""

    levels: np.ndarray
    value_at_risk: np.ndarray
    value_at_risk_error: np.ndarray
    expected_shortfall: np.ndarray
    expected_shortfall_error: np.ndarray


def risk_of_forecast(samples: SimulatedReturns, point: int, levels: Sequence[float], is_short: bool) -> TailRisk:
    found, n_paths = quantiles(samples, levels, np.s_[point : point + 1], falling=not is_short), samples.n_paths
    var = found.values[0]
    n_worst = n_paths + 1 - int(quantile_ranks(n_paths * min(levels, default=1), n_paths))
    worst = samples.as_returns(samples.stretch(point, np.s_[-n_worst:] if is_short else np.s_[:n_worst]))
    excess = np.maximum((worst if is_short else -worst) - var[:, None], 0)
    total = excess.sum(axis=1)
    variance = np.maximum((excess**2).sum(axis=1) - total**2 / n_paths, 0) / (n_paths - 1)
    shortfall = expected_shortfall(var, total, found.shares, n_paths)
    return TailRisk(found.shares, var, found.errors[0], shortfall, np.sqrt(variance / n_paths) / (1 - found.shares))


def risk_of_windows(
    samples: SimulatedReturns, losses: np.ndarray, levels: Sequence[float], drift: float | None, is_short: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The value at risk and the shortfall, as (windows, levels), and each real loss's rank among the simulated ones.

    The samples are an equal group of paths for each window. A constant trend in the log returns is a factor on the
    last prices, so the drift is set here.
    """
    n_paths, shares = samples.n_paths // losses.size, np.array(levels)
    n_beyond = n_paths - quantile_ranks(n_paths * shares, n_paths)
    growth = 0.0 if drift is None else 1.0 + drift
    if is_short:  # the worst returns are the last, and their sum is the total less the others'
        tails = samples.tails(np.append(n_paths - 1 - n_beyond, n_paths - 1), growth, losses)
        limits, worst_sums = tails.returns[:, :-1], tails.sums[:, -1:] - tails.sums[:, :-1]
        var, excess = tails.factors[:, None] * (1 + limits) - 1, worst_sums - n_beyond * limits
        n_smaller = tails.n_below
    else:
        tails = samples.tails(n_beyond, growth, -losses)
        var, excess = 1 - tails.factors[:, None] * (1 + tails.returns), (n_beyond + 1) * tails.returns - tails.sums
        n_smaller = n_paths - tails.n_below
    shortfall = expected_shortfall(var, tails.factors[:, None] * np.maximum(excess, 0), shares, n_paths)
    return var, shortfall, (n_smaller + 0.5) / (n_paths + 1)

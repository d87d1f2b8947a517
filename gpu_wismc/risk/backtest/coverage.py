"""Tests of a run of risk forecasts (docs/backtests.md).

Breaches are rare, so the usual chi-squared laws are poor guides. Each p-value comes from the statistic's law under
correct forecasts, exactly or by simulation, with ties counted by half.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...support.threads import slices

LAGS = 4
N_SIMULATED, SIMULATED_AT_ONCE = 1999, 1 << 20
AMPLE_BREACHES = 300
"""With so many expected, the limiting laws serve, except for the dynamic quantile test."""
FEWEST_BREACHES = 5
"""With fewer expected, passing says nothing."""
INTERVAL = 0.95


class HypothesisTest(NamedTuple):
    statistic: float = math.nan
    p_value: float = math.nan


@dataclasses.dataclass(frozen=True)
class Coverage:
    n_windows: int
    n_breaches: int
    rate_lower: float
    rate_upper: float
    kupiec: HypothesisTest
    christoffersen: HypothesisTest
    dynamic_quantile: HypothesisTest
    shortfall: HypothesisTest
    shortfall_ratio: float
    """The mean loss at breaches, over the mean expected shortfall there."""
    quantile_loss: float
    is_enough: bool

    @property
    def rate(self) -> float:
        return self.n_breaches / self.n_windows


def coverage(loss: np.ndarray, var: np.ndarray, shortfall: np.ndarray, rank: np.ndarray, level: float) -> Coverage:
    hits, chance = loss > var, 1 - level
    lower, upper = _clopper_pearson(int(hits.sum()), hits.size)
    is_enough = hits.size * min(chance, level) >= FEWEST_BREACHES - 1e-9

    tests = _simulated_tests(hits, var, rank, level) if is_enough else [HypothesisTest()] * 3
    expected = shortfall[hits].sum()
    return Coverage(
        n_windows=hits.size,
        n_breaches=int(hits.sum()),
        rate_lower=lower,
        rate_upper=upper,
        kupiec=kupiec(hits, chance),
        christoffersen=tests[0],
        dynamic_quantile=tests[1],
        shortfall=tests[2],
        shortfall_ratio=float(loss[hits].sum() / expected) if expected else math.nan,
        quantile_loss=float(quantile_losses(loss, var, level).mean()),
        is_enough=is_enough,
    )


def _clopper_pearson(n_hits: int, n_trials: int) -> tuple[float, float]:
    """`scipy.stats.binomtest` gives the same by a search, which is slow beside the tests."""
    from scipy.special import betaincinv

    n_misses, tail = n_trials - n_hits, (1 - INTERVAL) / 2
    lower = betaincinv(n_hits, n_misses + 1, tail) if n_hits else 0
    upper = betaincinv(n_hits + 1, n_misses, 1 - tail) if n_misses else 1
    return float(lower), float(upper)


def _simulated_tests(hits: np.ndarray, var: np.ndarray, rank: np.ndarray, level: float) -> list[HypothesisTest]:
    """Under correct forecasts, the ranks are independent and uniform."""
    from scipy.special import chdtrc, ndtr

    chance = 1 - level
    statistics: list[Callable[[np.ndarray, np.ndarray], np.ndarray]] = [
        lambda hits, ranks: christoffersen(hits, chance),
        lambda hits, ranks: dynamic_quantile(hits, var, chance),
        lambda hits, ranks: shortfall_statistic(ranks, level),
    ]
    found = [float(statistic(hits[None], rank[None])[0]) for statistic in statistics]
    if hits.size * chance < AMPLE_BREACHES:
        p_values = _simulated_p_values(statistics, found, hits.size, level)
    else:
        # Few pairs of breaches or a few high limits decide the dynamic quantile statistic, so it nears its law slowly.
        (dynamic,) = _simulated_p_values(statistics[1:2], found[1:2], hits.size, level)
        p_values = [chdtrc(2, max(found[0], 0)), dynamic, 2 * ndtr(-abs(found[2]))]
    return [HypothesisTest(own, float(p_value)) for own, p_value in zip(found, p_values, strict=True)]


def _simulated_p_values(
    statistics: list[Callable[[np.ndarray, np.ndarray], np.ndarray]], found: list[float], n_windows: int, level: float
) -> list[float]:
    rng, n_beyond = np.random.default_rng(0), np.zeros(len(found))
    for runs in slices(N_SIMULATED, max(1, SIMULATED_AT_ONCE // n_windows)):
        ranks = rng.random((runs.stop - runs.start, n_windows), np.float32)
        hits = ranks > level
        for number, (statistic, own) in enumerate(zip(statistics, found, strict=True)):
            n_beyond[number] += _share_beyond(np.abs(statistic(hits, ranks)), abs(own)).sum()
    return ((n_beyond + 0.5) / (N_SIMULATED + 1)).tolist()


def _share_beyond(values: np.ndarray, found: float) -> np.ndarray:
    return np.where(np.isclose(values, found, rtol=1e-9, atol=1e-12), 0.5, values > found)


def quantile_losses(loss: np.ndarray, var: np.ndarray, level: float) -> np.ndarray:
    return np.maximum(level * (loss - var), (level - 1) * (loss - var))


def _log_likelihood(n_hits: np.ndarray, n_misses: np.ndarray, chance: float | None = None) -> np.ndarray:
    """Of independent trials, at a given chance or else at the best."""
    from scipy.special import xlogy

    share = n_hits / np.maximum(n_hits + n_misses, 1) if chance is None else chance
    return xlogy(n_hits, share) + xlogy(n_misses, 1 - share)


def _rate_statistic(n_hits: np.ndarray, n_trials: int, chance: float) -> np.ndarray:
    return 2 * (_log_likelihood(n_hits, n_trials - n_hits) - _log_likelihood(n_hits, n_trials - n_hits, chance))


def kupiec(hits: np.ndarray, chance: float) -> HypothesisTest:
    """The likelihood ratio of the breach rate."""
    from scipy.special import betaln

    counts = np.arange(hits.size + 1)
    ratios = _rate_statistic(counts, hits.size, chance)
    found = float(ratios[hits.sum()])
    log_ways = -math.log(hits.size + 1) - betaln(counts + 1, hits.size - counts + 1)
    binomial = np.exp(log_ways + _log_likelihood(counts, hits.size - counts, chance))
    return HypothesisTest(found, float(np.sum(binomial * _share_beyond(ratios, found))))


def christoffersen(hits: np.ndarray, chance: float) -> np.ndarray:
    """For each row, conditional coverage: Kupiec's ratio, plus that of a Markov chain of breaches over independence."""
    n_pairs, twice = hits.shape[1] - 1, np.count_nonzero(hits[:, 1:] & hits[:, :-1], axis=1)
    total = np.count_nonzero(hits, axis=1)
    earlier, later = total - hits[:, -1], total - hits[:, 0]
    chained = _log_likelihood(twice, earlier - twice) + _log_likelihood(
        later - twice, n_pairs - earlier - later + twice
    )
    return _rate_statistic(total, hits.shape[1], chance) + 2 * (chained - _log_likelihood(later, n_pairs - later))


def dynamic_quantile(hits: np.ndarray, var: np.ndarray, chance: float) -> np.ndarray:
    """For each row, Engle and Manganelli's statistic: breaches regressed on a constant, the limit and their lags."""
    size = hits.shape[1] - LAGS
    limit = (var[LAGS:] - var[LAGS:].mean()) / (var[LAGS:].std() or 1)
    lagged = [hits[:, LAGS - lag : hits.shape[1] - lag] for lag in range(LAGS + 1)]
    # Sums of products among the constant, the limit, and the breaches at lags 0 to LAGS.
    sums = np.zeros((len(hits), LAGS + 3, LAGS + 3))
    sums[:, 0, 0], sums[:, 1, 1] = size, np.sum(limit**2)
    rows, times = np.nonzero(hits)
    for lag, own in enumerate(lagged):
        inside = (times + lag >= LAGS) & (times + lag < hits.shape[1])
        row, time = rows[inside], times[inside] + lag - LAGS
        partners = [None, limit[time], *(other[row, time] for other in lagged[: lag + 1])]
        for column, weights in enumerate(partners):
            sums[:, lag + 2, column] = sums[:, column, lag + 2] = np.bincount(row, weights, len(own))
    regressors = [0, 1, *range(3, LAGS + 3)]
    moments = sums[:, regressors, 2] - chance * sums[:, regressors, 0]
    products = sums[:, regressors][:, :, regressors] + 1e-10 * np.eye(len(regressors))  # a regressor may be all zeros
    slopes = np.linalg.solve(products, moments[:, :, None])[:, :, 0]
    return np.sum(moments * slopes, axis=1) / (chance * (1 - chance))


def shortfall_statistic(ranks: np.ndarray, level: float) -> np.ndarray:
    """For each row, Du and Escanciano's: how far into the tail losses rank. It is positive if they go too far."""
    chance = 1 - level
    depth = np.maximum(ranks - level, 0).mean(axis=1, dtype=np.float64) / chance
    return (depth - chance / 2) / math.sqrt(chance * (1 / 3 - chance / 4) / ranks.shape[1])


def diebold_mariano(differences: np.ndarray, per_day: float) -> HypothesisTest:
    """The t of a mean difference of losses. Its Newey-West error reaches over at least two days."""
    from scipy.special import stdtr

    size, centred = differences.size, differences - differences.mean()
    reach = min(size // 4, max(math.ceil(2 * per_day), int(4 * (size / 100) ** (2 / 9))))
    products = [np.sum(centred[lag:] * centred[: size - lag]) * (1 - lag / (reach + 1)) for lag in range(reach + 1)]
    variance = 2 * sum(products) - products[0]
    if not variance > 0:
        return HypothesisTest()
    statistic = float(differences.sum() / math.sqrt(variance))
    freedom = max(1, min(size - 1, 3 * size // (2 * reach + 2)))
    return HypothesisTest(statistic, float(2 * stdtr(freedom, -abs(statistic))))

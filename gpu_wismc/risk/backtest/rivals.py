"""Other models' value at risk for the same windows, from the same past."""

from __future__ import annotations

import dataclasses
import importlib.util
import math
import warnings

import numpy as np
import pandas as pd

from ...errors import InputError
from ...model.seasonality import estimate_profile
from .windows import PlacedReturns, Windows

RIVALS = {
    "historical": "historical simulation",
    "garch": "GARCH(1,1)",
    "mcsgarch": "mcsGARCH",
    "har": "HAR",
    "ewma_covariance": "EWMA covariance",
}
PAST_WINDOWS, FEWEST_PAST_WINDOWS = 500, 20
FEWEST_FOR_GARCH, MOST_FOR_GARCH = 100, 500_000
LEVEL_DAYS = (1, 5, 22)
GARCH_PATHS, LONG_GARCH_STEPS = 20_000, 4_000_000
VARIANCE_RATIO = 2.0
"""GARCH is simulated from variances this far apart, and its limits are interpolated between them."""


def has_arch() -> bool:
    return importlib.util.find_spec("arch") is not None


def seasonal_scales(series: PlacedReturns, known: int) -> np.ndarray | None:
    """Each return's scale for its time of day, estimated as the model's is. None where the data have no such scale."""
    timetable, session_positions = series.timetable, series.session_positions
    if timetable is None or session_positions is None or not timetable.is_intraday:
        return None
    try:
        return estimate_profile(series.values[:known], session_positions[:known], timetable).at(session_positions)
    except InputError:  # too few days
        return None


def historical(windows: Windows, n_before: int, levels: tuple[float, ...]) -> np.ndarray:
    """For each window from number `n_before` on, the quantiles of the latest losses at its time of day."""
    var = np.full((len(windows), len(levels)), np.nan)
    for group in np.unique(windows.group):
        own = windows.group == group
        past = pd.Series(windows.loss[own]).shift().rolling(PAST_WINDOWS, FEWEST_PAST_WINDOWS)
        var[own] = np.column_stack([past.quantile(level, "higher") for level in levels])
    return var[n_before:]


@dataclasses.dataclass(frozen=True)
class _GarchProblem:
    """Each return is its scale, times its level, times a GARCH(1,1) shock."""

    shocks: np.ndarray
    scales: np.ndarray
    levels: np.ndarray
    n_known: int
    first: np.ndarray
    n_steps: np.ndarray


def garch(
    series: PlacedReturns, windows: Windows, known: int, levels: tuple[float, ...], seed: int, by_days: bool
) -> np.ndarray | None:
    """Fitted to the returns within sessions or, for windows of whole days, to those from close to close."""
    values, position = series.values, np.arange(series.values.size + 1)
    if by_days:
        position = np.append(series.days, series.days[-1] + 1)
        values = np.multiply.reduceat(1 + values, np.flatnonzero(np.diff(series.days, prepend=-1))) - 1
    elif windows.in_sessions and series.session_positions:
        position, values = (
            np.append(0, np.cumsum(~series.session_positions.spans)),
            values[~series.session_positions.spans],
        )
    ones = np.ones(values.size)
    return _limits(_GarchProblem(values, ones, ones, *_among_kept(position, known, windows)), levels, seed)


def mcs_garch(
    series: PlacedReturns, windows: Windows, known: int, levels: tuple[float, ...], seed: int
) -> np.ndarray | None:
    """Engle and Sokalska's: GARCH on returns over their time of day's scale and a forecast of the day's level."""
    session_positions, days, scales = series.session_positions, series.days, seasonal_scales(series, known)
    if session_positions is None or scales is None:
        return None
    scaled, inside = series.values / scales, ~session_positions.spans
    realised = np.bincount(days, scaled**2 * inside) / np.maximum(np.bincount(days, inside), 1)
    day_levels = _day_levels(np.log(np.maximum(realised, 0.01 * np.mean(scaled[:known] ** 2))), int(days[known - 1]))[
        days
    ]
    kept = inside if windows.in_sessions else np.ones(inside.size, bool)
    position = np.append(0, np.cumsum(kept))
    parts = (scaled / day_levels)[kept], scales[kept], day_levels[kept]
    return _limits(_GarchProblem(*parts, *_among_kept(position, known, windows)), levels, seed)


def _among_kept(position: np.ndarray, known: int, windows: Windows) -> tuple[int, np.ndarray, np.ndarray]:
    """The number known, and each window's start and length, where return n is GARCH's return `position[n]`."""
    first = position[windows.first]
    n_steps = np.maximum(position[windows.first + windows.n_steps] - first, 1)  # a window may hold only a halt
    return int(position[known]), first, n_steps


def _day_levels(log_variances: np.ndarray, n_known: int) -> np.ndarray:
    """A regression of each day's log variance on its means over the days before."""
    means = [pd.Series(log_variances).rolling(n, 1).mean().shift().fillna(log_variances[0]) for n in LEVEL_DAYS]
    if n_known < 3 * LEVEL_DAYS[-1]:
        return np.exp(np.mean(means, axis=0) / 2)
    regressors = np.column_stack([np.ones(log_variances.size), *means])
    weights = np.linalg.lstsq(regressors[1:n_known], log_variances[1:n_known], rcond=None)[0]
    return np.exp(np.sum(regressors * weights, axis=1) / 2)


def _limits(problem: _GarchProblem, levels: tuple[float, ...], seed: int) -> np.ndarray | None:
    if problem.n_known < FEWEST_FOR_GARCH:
        return None
    fitted, nodes = _Garch(problem.shocks, problem.n_known), {}
    var = np.empty((problem.first.size, len(levels)))
    for row, (first, n_steps) in enumerate(zip(problem.first.tolist(), problem.n_steps.tolist(), strict=True)):
        scales = problem.scales[first : first + n_steps]
        below, share = divmod(math.log(fitted.variances[first], VARIANCE_RATIO), 1)
        around = []
        for node in (below, below + 1):
            key = scales.tobytes(), node
            if key not in nodes:
                nodes[key] = fitted.quantiles(VARIANCE_RATIO**node, scales, levels, seed) / VARIANCE_RATIO ** (node / 2)
            around.append(nodes[key])
        falls = ((1 - share) * around[0] + share * around[1]) * math.sqrt(fitted.variances[first])
        var[row] = falls * fitted.unit * problem.levels[first]
    # The sums stand for log returns, whose mean is below zero by half their variance if prices have no drift.
    spread = fitted.unit**2 * (problem.levels[problem.first] ** 2) * fitted.variances[problem.first]
    squares = np.append(0, np.cumsum(problem.scales**2))
    return -np.expm1(-var - (spread * (squares[problem.first + problem.n_steps] - squares[problem.first]))[:, None] / 2)


class _Garch:
    """With no drift, fitted by `arch` to the first shocks, and simulated with their own residuals."""

    def __init__(self, shocks: np.ndarray, n_known: int) -> None:
        from arch import arch_model
        from scipy.signal import lfilter

        self.unit = float(np.sqrt(np.mean(shocks[:n_known] ** 2)))
        shocks, known = shocks / self.unit, np.s_[max(0, n_known - MOST_FOR_GARCH) : n_known]
        with warnings.catch_warnings(action="ignore"):
            fitted = arch_model(shocks[known], mean="Zero", rescale=False).fit(disp="off", show_warning=False)
        self.omega, self.alpha, self.beta = map(float, fitted.params)
        # arch's own filter looks at the whole series, for its start and its bounds.
        later = lfilter([1], [1, -self.beta], self.omega + self.alpha * shocks**2, zi=[self.beta])[0]
        self.variances = np.maximum(np.append(1, later[:-1]), 1e-6)
        residuals = shocks[known] / np.sqrt(self.variances[known])
        self.residuals = (residuals - residuals.mean()).astype(np.float32)

    def quantiles(self, variance: float, scales: np.ndarray, levels: tuple[float, ...], seed: int) -> np.ndarray:
        """Of the fall in the sum of the scaled shocks."""
        if scales.size == 1:
            return np.quantile(-self.residuals, levels) * scales[0] * math.sqrt(variance)
        rng, n_paths = np.random.default_rng(seed), max(4000, min(GARCH_PATHS, LONG_GARCH_STEPS // scales.size))
        variances, total = np.full(n_paths, variance, np.float32), np.zeros(n_paths, np.float32)
        for scale in scales.tolist():
            shocks = np.sqrt(variances) * self.residuals[rng.integers(self.residuals.size, size=n_paths)]
            total += scale * shocks
            variances = np.minimum(self.omega + self.alpha * shocks**2 + self.beta * variances, 1e12)
        return np.quantile(-total, levels)

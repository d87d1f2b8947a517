"""Every rival's value at risk in one call, which may run in another process."""

from __future__ import annotations

import numpy as np

from . import rivals
from .ewma import ewma_covariance
from .har import har
from .windows import PlacedReturns, Windows


def all_rivals(
    series: PlacedReturns,
    all_windows: Windows,
    n_before: int,
    stretches: list[tuple[int, range]],
    levels: tuple[float, ...],
    seed: int,
    by_days: bool,
    is_portfolio: bool,
) -> dict[str, np.ndarray]:
    """Those that can be had, for the windows from number `n_before` on. Each stretch has a fit to so many returns."""
    windows = all_windows[n_before:]
    found = {name: np.full((len(windows), len(levels)), np.nan) for name in rivals.RIVALS}
    found["historical"] = rivals.historical(all_windows, n_before, levels)
    for known, numbers in stretches:
        own = slice(numbers.start, numbers.stop)
        found["har"][own] = har(series, all_windows, known, levels)[n_before:][own]
        if is_portfolio:
            found["ewma_covariance"][own] = ewma_covariance(series, all_windows, known, levels)[n_before:][own]
        if rivals.has_arch():
            # A short position's loss is minus a long one's, at the opposite end of its distribution.
            sign, shares = (-1, tuple(1 - level for level in levels)) if windows.is_short else (1, levels)
            job = series, windows[own], known, shares, seed
            for name, var in (("garch", rivals.garch(*job, by_days)), ("mcsgarch", rivals.mcs_garch(*job))):
                found[name][own] = np.nan if var is None else sign * var
    return {name: var for name, var in found.items() if not np.isnan(var).all()}

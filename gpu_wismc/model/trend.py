"""Whether a model's paths carry on the trend of its data, or have one of their own.

A state's value keeps the size of its returns, not their mean. A model with the volatility factor draws from returns
that were divided by their volatility, and so gives the falls of a crash less weight than the data do.
"""

from __future__ import annotations

import math

import numpy as np

from ..notices import warn
from .bins import discretize
from .estimate import Estimate
from .notes import MeanReturns, ModelNotes
from .timetable import Timetable
from .updating import ScaledReturns

NOTABLE = 0.75
"""In standard errors of the data's mean."""
MOSTLY_TREND = 0.4
"""A mean return, in standard deviations, that would add 8% to the volatility if it were taken for noise."""


def expected_returns(estimate: Estimate, seen: ScaledReturns) -> np.ndarray:
    """For each of the fitted returns, the mean of those that the model would draw at that volatility."""
    if not estimate.emission:
        return estimate.rule.state_values[discretize(seen.scaled, estimate.state_edges)]
    is_night = seen.session_positions.is_night if seen.session_positions else np.zeros(seen.scaled.size, bool)
    kept = 1 - estimate.factor.reversal if estimate.factor else 1.0
    by_night = seen.scaled[is_night].mean() if is_night.any() else 0.0
    return np.where(is_night, by_night, kept * seen.scaled[~is_night].mean()) * seen.scales


def trend_of(returns: np.ndarray, expected: np.ndarray) -> MeanReturns:
    return MeanReturns(float(returns.mean()), float(expected.mean()), float(returns.std() / math.sqrt(returns.size)))


def warn_of_trends(trends: dict[str, MeanReturns | None], timetable: Timetable | None) -> None:
    """`trends` are by the asset's name, which is empty for a model of one."""
    gaps = {name: abs(own.model - own.data) / own.error for name, own in trends.items() if own and own.error}
    worst = max(gaps, key=gaps.__getitem__, default="")
    if (trend := trends.get(worst)) is None or gaps.get(worst, 0) < NOTABLE:
        return
    n_steps, period = (timetable.steps_per_day, "a day") if timetable else (1, "a step")
    model, data = (n_steps * each for each in (trend.model, trend.data))
    digits = max(2, -math.floor(math.log10(100 * abs(model - data))))
    whose = f"The model's trend for {worst}" if worst else "The model's trend"
    warn(
        "invented-trend",
        f"{whose} is about {model:+.{digits}%} {period}, but the data's is {data:+.{digits}%}. Where the trend "
        "matters, simulate with --drift martingale, or with the drift that you expect (drift= in Python).",
    )


def warn_of_steady_growth(notes: dict[str, ModelNotes]) -> None:
    """For paths whose mean is scaled by the volatility factor, or given a random sign."""
    for name, own in notes.items():
        if own.trend and abs(own.trend.data) > MOSTLY_TREND * own.trend.error * math.sqrt(own.n_returns):
            warn(
                "mostly-trend",
                f"{name or 'The price'} moves mostly by its trend, as cash does. The paths treat that trend as risk, "
                "and so are too volatile; take the trend out of the prices before fitting them.",
            )

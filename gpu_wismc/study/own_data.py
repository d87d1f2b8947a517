"""What a model remembers of the data that it was fitted to, when a study judges it on a series that is given."""

from __future__ import annotations

import numpy as np

from ..fitting.measures import standard_acf, standard_fpt
from ..gridding.screening import trusted
from ..model.model import Model, estimate_of, history_of
from ..stats.base import Statistic, label_of
from ..stats.within_sessions import WithinSessionACF

N_PARTS, PROBES_EACH, PROBE_JUMPS = 20, 3, 100
"""A part of a series is known if any of its stretches is, since rounding may have changed a few."""


def fitted_returns(model: Model) -> np.ndarray | None:
    """As the model is meant to match them: discretised, or raw for drawn returns. None if it has not kept them."""
    estimate, history = estimate_of(model), history_of(model)
    if estimate.emission:
        return None if history is None else history.returns[: model.n_returns].astype(np.float64)
    return None if estimate.is_given else model.state_values[np.repeat(estimate.jumps.state, estimate.jumps.sojourn)]


def stored_curves(model: Model, statistic: Statistic) -> tuple[np.ndarray, np.ndarray] | None:
    """Of the discretised and of the raw data, if this is one of the two statistics that fitting measures."""
    for name, table in model.observed.items():
        standard = standard_acf if name == "acf" else standard_fpt
        if label_of(statistic) == label_of(standard(model.n_returns)):
            return table["observed"].to_numpy(), table["observed_raw"].to_numpy()
    return None


def fitted_curve(model: Model, statistic: Statistic) -> np.ndarray | None:
    """None for a user's function, whose value may depend on the length of the series."""
    if stored := stored_curves(model, statistic):
        return stored[model.emission != "state"]
    returns, history, timetable = fitted_returns(model), history_of(model), estimate_of(model).timetable
    if returns is None or statistic.x is None or label_of(statistic).kind == "custom":
        return None
    if isinstance(statistic, WithinSessionACF) and history and timetable:
        returns = returns[~history.positions(timetable).is_night[: returns.size]]
    return statistic(trusted(returns)) if returns.size > statistic.x.max() else None


def share_fitted(model: Model, returns: np.ndarray, states: np.ndarray) -> float | None:
    """Roughly, the share of a series that the model was fitted to. None for a model that has no data.

    Stretches from all over the series are looked for among the model's returns, or else among its states.
    """
    estimate, history = estimate_of(model), history_of(model)
    if estimate.is_given:
        return None
    if history is None:
        known, series = np.repeat(estimate.jumps.state, estimate.jumps.sojourn).astype(np.int8), states.astype(np.int8)
    else:
        known, series = (_rises(each) for each in (history.returns[: model.n_returns], returns.astype(np.float32)))
    jumps, text = np.flatnonzero(np.diff(states)) + 1, known.tobytes()
    if jumps.size < 2:
        return 0.0
    length = min(PROBE_JUMPS, jumps.size - 1)
    firsts = np.linspace(0, jumps.size - 1 - length, N_PARTS * PROBES_EACH).astype(np.int64).reshape(N_PARTS, -1)

    def is_known(first: int) -> bool:
        return series[jumps[first] : jumps[first + length]].tobytes() in text

    return float(np.mean([any(map(is_known, part)) for part in firsts.tolist()]))


def _rises(returns: np.ndarray) -> np.ndarray:
    """Whether each is above the last, which is the same for log returns."""
    return (np.diff(returns, prepend=0) > 0).astype(np.int8)

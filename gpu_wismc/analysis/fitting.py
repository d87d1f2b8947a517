"""Fit a model to returns."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from ..engine.job import check_seed
from ..errors import DataWarning, EstimateWarning, InputError, warn
from ..model.estimate import Estimate, Sample, estimate
from ..model.model import Model, end_of
from ..support import checks, limits
from . import calibration, search
from .calibration import Candidate, Contest, standard_acf, standard_fpt

if TYPE_CHECKING:
    import pandas as pd

PAPER_SIZE = (5, 5)
MIN_DAYS = 20


def fit(
    returns: Any,
    lam: float | str = "auto",
    n_states: int | str = "auto",
    n_index_bins: int | str = "auto",
    *,
    memory: int | None = None,
    emission: str = "state",
    state_edges: Any = None,
    index_edges: Any = "kmeans",
    tick: float | None = None,
    backend: str = "auto",
    threads: int | None = None,
    progress: bool | None = None,
) -> Model:
    """Fit a WISMC model to simple returns, given as any 1-D array-like.

    Args:
        lam: the index's decay per step, 0 < lam <= 1; or 'auto', to match the ACF of squared returns.
        n_states, n_index_bins: 'auto' is the paper's 5, except with drawn returns, where it is searched.
        memory: index only the last so many sojourns. By default, all.
        emission: 'state' emits each state's value, as in the paper. 'empirical' draws each step's return
            from the real returns of its state and index bin.
        state_edges: 'kmeans' (the default), 'tails' (the default for drawn returns), 'quantile', 'sigma',
            'tick', or the edges themselves, as returns.
        index_edges: 'kmeans', 'quantile', 'sigma', or the edges themselves, as squared returns.
        tick: for the 'tick' rule, one tick as a return. By default, the typical smallest move.
        backend, threads, progress: for the simulations behind 'auto'. They do not change the model.

    >>> model = fit(returns, lam=0.97, n_states=5, n_index_bins=5)  # doctest: +SKIP
    """
    fitter = Fitter(
        returns, emission, state_edges, index_edges, tick, {"backend": backend, "threads": threads}, progress
    )
    sizes = fitter.sizes(n_states, n_index_bins)
    lams: tuple[float, ...] = calibration.LAMS if isinstance(lam, str) and lam == "auto" else (checks.lam(lam),)
    if len(lams) > 1 and all(n_bins == 1 for _, n_bins in sizes):
        lams = (search.FALLBACK_LAM,)  # with one bin the index plays no part
    candidates = [Candidate(*size, value, _check_memory(memory)) for size in sizes for value in lams]
    chosen, table = search.choose_model(fitter.contest, candidates) if len(candidates) > 1 else (candidates[0], None)

    sample, fitted = fitter.sample(chosen.n_states), fitter.estimate(chosen)
    if fitted.kernel.counts.shape != chosen[:2] and not fitter.drawn:
        warn(
            f"The data have too few distinct values for {chosen.n_states} states x {chosen.n_index_bins} index bins; "
            "the model has {} x {}. Ask for that many, or use a coarser freq.".format(*fitted.kernel.counts.shape),
            EstimateWarning,
        )
    attrs = getattr(returns, "attrs", {})
    notes = {
        "n_returns": sample.returns.size,
        "observed": _observed(sample),
        "index_rule": index_edges if isinstance(index_edges, str) else fitted.index_edges.tolist(),
        "calibration": table and {column: [row[column] for row in table] for column in table[0]},
        "grid": {key: attrs["grid"].get(key) for key in ("freq", "session", "tz")} if "grid" in attrs else None,
        **end_of(returns),
    }
    return Model(fitted, notes)


def calibrate(
    returns: Any,
    lams: Iterable[float] = calibration.LAMS,
    memories: Iterable[int | None] = (None,),
    *,
    n_states: int = 5,
    n_index_bins: int = 5,
    emission: str = "state",
    state_edges: Any = None,
    index_edges: Any = "kmeans",
    tick: float | None = None,
    n_paths: int | None = None,
    seed: int = calibration.SEED,
    backend: str = "auto",
    threads: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """The error of the simulated ACF for each lam and memory, on common random numbers.

    Returns a row for each pair: lam, memory (inf for all), mse with its Monte Carlo error mse_error,
    acf_error (relative to the observed ACF), and best, which marks the lowest mse. The target is the
    discretised data, or the raw data for drawn returns. Other keywords are those of `fit`.
    """
    import pandas as pd

    fitter = Fitter(
        returns, emission, state_edges, index_edges, tick, {"backend": backend, "threads": threads}, progress
    )
    size = fitter.sizes(n_states, n_index_bins)[0]
    if not isinstance(lams, Iterable) or not isinstance(memories, Iterable):
        raise InputError("lams and memories must be lists, as in lams=[0.95, 0.97], memories=[10, None].")
    pairs = list(itertools.product(map(checks.lam, lams), map(_check_memory, memories)))
    if not pairs:
        raise InputError("There is nothing to compare; give at least one lam and one memory.")
    n_paths = None if n_paths is None else checks.whole("n_paths", n_paths, 2, 1_000_000)
    rows = fitter.contest.compare([Candidate(*size, *pair) for pair in pairs], check_seed(seed), n_paths=n_paths)
    best = calibration.best_row(rows, "mse")
    if best is not None:
        calibration.warn_at_edge(rows[best]["lam"], [value for value, _ in pairs])
    return pd.DataFrame(rows).assign(best=np.arange(len(rows)) == best)


class Fitter:
    """The checked data and options that all candidates share."""

    def __init__(
        self,
        returns: Any,
        emission: str,
        state_edges: Any,
        index_edges: Any,
        tick: float | None,
        run: dict[str, Any],
        progress: bool | None,
    ) -> None:
        values = _checked_returns(returns)
        self.drawn = checks.choice("emission", emission, ("state", "empirical")) == "empirical"
        self.state_edges = ("tails" if self.drawn else "kmeans") if state_edges is None else state_edges
        self.index_edges = index_edges
        if tick is not None and not (isinstance(state_edges, str) and state_edges == "tick"):
            raise InputError("tick is for the 'tick' rule; add state_edges='tick', or leave it out.")
        days = _days(returns, values.size)
        self.sample = functools.cache(lambda n_states: Sample.cut(values, days, n_states, self.state_edges, tick))
        self.contest = Contest(self.sample, self.estimate, self.drawn, run, progress)

    def estimate(self, candidate: Candidate) -> Estimate:
        n_states, n_bins, lam, memory = candidate
        return estimate(self.sample(n_states), lam, memory, n_bins, self.index_edges, self.drawn)

    def sizes(self, n_states: Any, n_index_bins: Any) -> list[tuple[int, int]]:
        states = _count("n_states", n_states, self.state_edges, 2, limits.MAX_STATES)
        bins = _count("n_index_bins", n_index_bins, self.index_edges, 1, limits.MAX_INDEX_BINS)
        options = search.SIZES if self.drawn else (PAPER_SIZE,)
        return search.affordable(list(dict.fromkeys((states or s, bins or k) for s, k in options)), self.sample)


def _count(name: str, value: Any, edges: Any, fewest: int, most: int) -> int | None:
    """The number that was asked for or that explicit edges imply; None for 'auto'."""
    asked = None if isinstance(value, str) and value == "auto" else checks.whole(name, value, fewest, most)
    implied = asked if isinstance(edges, str) else checks.series(edges, "edges").size + 1
    if asked not in (None, implied):
        raise InputError(f"{name} is {asked} but the edges give {implied}; leave {name} out.")
    return implied


def _check_memory(memory: Any) -> int | None:
    return None if memory is None or memory == math.inf else checks.whole("memory", memory, 1, limits.MAX_MEMORY)


def _checked_returns(returns: Any) -> np.ndarray:
    values = checks.simple_returns(returns)
    if values.size < limits.MIN_RETURNS:
        raise InputError(
            f"There are only {values.size} returns, and a fit needs at least {limits.MIN_RETURNS} (a good one, many "
            "thousands); use a longer series or a finer freq."
        )
    if values.size > limits.MAX_GRID:
        raise InputError(f"There are over {limits.MAX_GRID:,} returns; use a shorter series or a coarser freq.")
    if np.ptp(values) < 1e-15:
        raise InputError("The returns are constant, so there is nothing to fit; check the price column and the freq.")
    checks.not_prices(values)
    if values.max() > 1e6:
        raise InputError(f"The returns include {values.max():g}; remove the bad price behind it.")
    if np.median(np.abs(values)) > 0.05 and values.min() < -0.5:
        warn("The returns are very large; if they are percentages, divide them by 100.", DataWarning)
    return values


def _days(returns: Any, size: int) -> np.ndarray:
    """The blocks that are resampled: trading days, or about sqrt(n) equal blocks without enough of those."""
    times = getattr(returns, "index", None)
    if times is not None and hasattr(times, "tz"):
        days = np.unique(times.tz_localize(None).to_numpy().astype("datetime64[D]"), return_inverse=True)[1]
        if MIN_DAYS <= days.max() + 1 <= size // 10:
            return days
    return np.arange(size) // math.isqrt(size)


def _observed(sample: Sample) -> dict[str, dict[str, list[float]]]:
    curves = {}
    for name, stat in (("acf", standard_acf(sample.returns.size)), ("fpt", standard_fpt(sample.returns.size))):
        curves[name] = {
            stat._describe()["x_label"]: stat.x.tolist(),
            "observed": stat(sample.discretized).tolist(),
            "observed_raw": stat(sample.returns).tolist(),
        }
    return curves

"""Fit a model to returns."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from ..engine.choice import EngineOptions
from ..engine.job import Seed, check_seed
from ..errors import EstimateWarning, InputError, warn
from ..model.estimate import Sample
from ..model.model import Model, ending_with
from ..model.notes import Columns, GridChoice, Notes
from ..stats.base import label_of
from ..support import checks, limits
from ..support.origin import Origin
from . import calibration, search
from .calibration import Contest
from .candidates import Candidate, Fitter, Rules, Size, as_columns
from .measures import is_noise, standard_acf, standard_fpt

if TYPE_CHECKING:
    import pandas as pd

PAPER_SIZE = Size(5, 5)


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
    device: int | None = None,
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
        backend, threads, device, progress: for the simulations behind 'auto'. They do not change the model.

    >>> model = fit(returns, lam=0.97, n_states=5, n_index_bins=5)  # doctest: +SKIP
    """
    options = EngineOptions.checked(backend, threads, device, progress=progress)
    fitter = Fitter(returns, Rules.checked(emission, state_edges, index_edges, tick))
    sizes = _sizes(fitter, n_states, n_index_bins)
    lams: tuple[float, ...] = calibration.LAMS if isinstance(lam, str) and lam == "auto" else (checks.lam(lam),)
    if len(lams) > 1 and all(size.n_index_bins == 1 for size in sizes):
        lams = (search.FALLBACK_LAM,)  # with one bin the index plays no part
    candidates = [Candidate(*size, value, _check_memory(memory)) for size in sizes for value in lams]
    chosen, table = candidates[0], None
    if len(candidates) > 1:
        chosen, table = search.choose_model(Contest(fitter, options), candidates)

    sample, fitted = fitter.sample(chosen.n_states), fitter.estimate(chosen)
    if fitted.kernel.counts.shape != chosen.size and not fitter.rules.drawn:
        warn(
            f"The data have too few distinct values for {chosen.n_states} states x {chosen.n_index_bins} index bins; "
            "the model has {} x {}. Ask for that many, or use a coarser freq.".format(*fitted.kernel.counts.shape),
            EstimateWarning,
        )
    observed = _observed(sample)
    target = observed["acf"]["observed_raw" if fitter.rules.drawn else "observed"]
    if len(lams) > 1 and is_noise(np.array(target), sample.returns.size):
        warn(
            f"The ACF of these {sample.returns.size:,} squared returns is hardly more than noise, so the choice of "
            "lam is largely chance; use more data, or give lam.",
            EstimateWarning,
        )
    notes = Notes(
        n_returns=sample.returns.size,
        observed=observed,
        index_rule=index_edges if isinstance(index_edges, str) else fitted.index_edges.tolist(),
        calibration=table,
        grid=_grid_choice(returns),
    )
    return Model(fitted, ending_with(notes, returns))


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
    seed: Seed = calibration.SEED,
    backend: str = "auto",
    threads: int | None = None,
    progress: bool | None = None,
    device: int | None = None,
) -> pd.DataFrame:
    """The error of the simulated ACF for each lam and memory, on common random numbers.

    Returns a row for each pair: lam, memory (inf for all), mse with its Monte Carlo error mse_error,
    acf_error (relative to the observed ACF), and best, which marks the lowest mse. The target is the
    discretised data, or the raw data for drawn returns. Other keywords are those of `fit`.
    """
    import pandas as pd

    options = EngineOptions.checked(backend, threads, device, progress=progress)
    fitter = Fitter(returns, Rules.checked(emission, state_edges, index_edges, tick))
    size = _sizes(fitter, n_states, n_index_bins)[0]
    if not isinstance(lams, Iterable) or not isinstance(memories, Iterable):
        raise InputError("lams and memories must be lists, as in lams=[0.95, 0.97], memories=[10, None].")
    pairs = list(itertools.product(map(checks.lam, lams), map(_check_memory, memories)))
    if not pairs:
        raise InputError("There is nothing to compare; give at least one lam and one memory.")
    n_paths = None if n_paths is None else checks.whole("n_paths", n_paths, 2, 1_000_000)
    candidates = [Candidate(*size, *pair) for pair in pairs]
    trials = Contest(fitter, options).compare(candidates, check_seed(seed), n_paths=n_paths)
    best = calibration.lowest_mse(trials)
    if best is not None:
        calibration.warn_at_edge(best.candidate.lam, [value for value, _ in pairs])
    return pd.DataFrame(as_columns(trials)).assign(best=[trial is best for trial in trials])


def _sizes(fitter: Fitter, n_states: Any, n_index_bins: Any) -> list[Size]:
    rules = fitter.rules
    states = _count("n_states", n_states, rules.state_edges, 2, limits.MAX_STATES)
    bins = _count("n_index_bins", n_index_bins, rules.index_edges, 1, limits.MAX_INDEX_BINS)
    usual = search.SIZES if rules.drawn else (PAPER_SIZE,)
    sizes = [Size(states or size.n_states, bins or size.n_index_bins) for size in usual]
    return search.affordable(list(dict.fromkeys(sizes)), fitter.sample)


def _count(name: str, value: Any, edges: Any, fewest: int, most: int) -> int | None:
    """The number that was asked for or that explicit edges imply; None for 'auto'."""
    asked = None if isinstance(value, str) and value == "auto" else checks.whole(name, value, fewest, most)
    implied = asked if isinstance(edges, str) else checks.series(edges, "edges").size + 1
    if asked not in (None, implied):
        raise InputError(f"{name} is {asked} but the edges give {implied}; leave {name} out.")
    return implied


def _check_memory(memory: Any) -> int | None:
    return None if memory is None or memory == math.inf else checks.whole("memory", memory, 1, limits.MAX_MEMORY)


def _observed(sample: Sample) -> dict[str, Columns]:
    curves = {}
    for name, stat in (("acf", standard_acf(sample.returns.size)), ("fpt", standard_fpt(sample.returns.size))):
        curves[name] = {
            label_of(stat).x_label: stat.x.tolist(),
            "observed": stat(sample.discretized).tolist(),
            "observed_raw": stat(sample.returns).tolist(),
        }
    return curves


def _grid_choice(returns: Any) -> GridChoice | None:
    grid = Origin.of(returns).grid
    return None if grid is None else GridChoice(grid.freq, grid.session, grid.tz)

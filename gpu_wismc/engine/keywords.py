"""The types of the public keywords, so that a type checker catches a misspelt name or value."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from ..stats.base import Statistic
from ..stats.paths import Paths
from ..support.files import PathLike
from .job import Seed

BackendName = Literal["auto", "cuda", "numba", "numpy"]
Drift = float | Literal["fitted", "martingale"]
Start = str | datetime.date | np.datetime64 | tuple[int, float]
"""'stationary', 'last', a time in the data, or a state and an index."""
Auto = Literal["auto"]
EmissionName = Literal["state", "empirical"]
Criterion = Literal["acf", "likelihood"]


class ModelKeywords(TypedDict, total=False):
    """Those of `fit` that shape the model, which the workflows hand on."""

    lam: float | Auto
    n_states: int | Auto
    n_index_bins: int | Auto
    memory: int | None
    emission: EmissionName | None
    state_edges: ArrayLike | None
    index_edges: ArrayLike
    tick: float | None
    clock: bool
    criterion: Criterion | None
    long_memory: bool | None


class FitKeywords(ModelKeywords, total=False):
    calendar: str | None


class StudyKeywords(FitKeywords, total=False):
    """Those of `study` that `compare` hands on."""

    n_steps: int | None
    rho: float | Iterable[float]
    max_lag: int | None
    level: float
    sweep: bool
    resample: bool | int
    stats: Mapping[str, Statistic | Callable[[Paths], Any]] | None
    seed: Seed
    backend: BackendName
    threads: int | None
    device: int | None
    client: Any
    checkpoint: PathLike | None
    progress: bool | None

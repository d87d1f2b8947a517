"""The fitted model, as users see it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from msgspec.structs import replace

from ..errors import InputError
from ..gridding.screening import screened
from ..support import checks, limits
from ..support.files import PathLike
from . import bins, description, likelihood, storage
from .estimate import Estimate, completed_sojourns
from .kernel import MIN_CELL_COUNT
from .notes import Columns, Notes
from .updating import as_seen, updated

if TYPE_CHECKING:
    import pandas as pd


class Model:
    """A weighted-indexed semi-Markov chain with S return states and K index bins.

    Made by `fit` or `load`, and never changed afterwards.

    >>> model = fit(returns, lam=0.97)  # doctest: +SKIP
    >>> print(model.summary())  # doctest: +SKIP
    """

    def __init__(self, estimate: Estimate, notes: Notes) -> None:
        self._estimate, self._notes = estimate, notes

    @property
    def lam(self) -> float:
        """The index's decay per time step."""
        return self._estimate.rule.lam

    @property
    def memory(self) -> int | None:
        """How many past sojourns the index covers; None for all."""
        return self._estimate.rule.memory

    @property
    def emission(self) -> str:
        """'state' where a step's return is its state's value, 'empirical' where it is drawn."""
        return "state" if self._estimate.emission is None else "empirical"

    @property
    def n_states(self) -> int:
        return self._estimate.kernel.counts.shape[0]

    @property
    def n_index_bins(self) -> int:
        return self._estimate.kernel.counts.shape[1]

    @property
    def n_returns(self) -> int:
        """The length of the series that was fitted."""
        return self._notes.n_returns

    @property
    def state_values(self) -> np.ndarray:
        """(S,) the return that each state stands for."""
        return self._estimate.rule.state_values.copy()

    @property
    def state_edges(self) -> np.ndarray:
        """(S - 1,) returns."""
        return self._estimate.state_edges.copy()

    @property
    def index_edges(self) -> np.ndarray:
        """(K - 1,) squared returns. A value equal to an edge falls in the upper bin."""
        return self._estimate.index_edges.copy()

    @property
    def cell_counts(self) -> np.ndarray:
        """(S, K) completed sojourns observed in each cell."""
        return self._estimate.kernel.counts.copy()

    @property
    def thin_cells(self) -> np.ndarray:
        """(S, K) True where a cell had too few sojourns and borrowed from neighbouring index bins."""
        return self._estimate.kernel.counts < MIN_CELL_COUNT

    @property
    def transition_probs(self) -> np.ndarray:
        """(S, K, S) p[i, k, j]: the chance that state i, entered in index bin k, is followed by j."""
        return self._estimate.kernel.mass(0).sum(axis=-1)

    def kernel(self, max_sojourn: int | None = None) -> np.ndarray:
        """(S, K, S, T + 1) Q[i, k, j, t] = P(next state j, sojourn <= t), up to the longest sojourn by default."""
        kernel = self._estimate.kernel
        longest = int(kernel.sojourn.max()) if max_sojourn is None else max_sojourn
        longest = checks.whole("max_sojourn", longest, 0, limits.MAX_SOJOURN)
        checks.fits_in_memory(24 * kernel.counts.size * self.n_states * longest, "The kernel", "lower max_sojourn")
        return np.cumsum(kernel.mass(longest)[..., :-1], axis=-1)

    def sojourn_cdf(self, max_sojourn: int | None = None) -> np.ndarray:
        """(S, K, T + 1) H[i, k, t] = P(sojourn <= t)."""
        return self.kernel(max_sojourn).sum(axis=2)

    def conditional_sojourn_cdf(self, max_sojourn: int | None = None) -> np.ndarray:
        """(S, K, S, T + 1) G[i, k, j, t] = P(sojourn <= t | next state j); 1 where j never follows."""
        kernel, probs = self.kernel(max_sojourn), self.transition_probs[..., None]
        return np.divide(kernel, probs, out=np.ones_like(kernel), where=probs > 0)

    @property
    def clock(self) -> pd.Series | None:
        """The scale of returns at each usual time of day, whose mean square is 1; None without a clock.

        The states, the index and their edges are then those of the returns divided by it, and by the daily
        volatility factor and the weekly pattern where the model has those.
        """
        return description.clock_series(self._estimate)

    def discretize(self, returns: Any) -> np.ndarray:
        """The state, 0..S-1, of each return. A model with a clock needs their times."""
        return bins.discretize(as_seen(self._estimate, returns).scaled, self._estimate.state_edges)

    def index(self, returns: Any) -> np.ndarray:
        """The index before each step of a series, in squared returns; NaN where it has no past yet.

        With finite memory, or lam = 1, it is the value at the latest jump.
        """
        rule, (states, index) = self._estimate.rule, self._traced(returns)
        index = index.astype(np.float64) * rule.unit
        index[np.logical_and.accumulate(states == states[:1]) if rule.windowed else slice(1)] = np.nan
        return index

    def _traced(self, returns: Any) -> tuple[np.ndarray, np.ndarray]:
        seen, rule = as_seen(self._estimate, returns), self._estimate.rule
        states = bins.discretize(seen.scaled, self._estimate.state_edges)
        return states, rule.trace(states, rule.blank(), int(states[0]), seen.opens)[0] if states.size else np.empty(0)

    def log_likelihood(self, returns: Any) -> float:
        """The sum of log P(next state, sojourn | cell) over the series' completed sojourns.

        It is of the states, not of the returns within them, so it compares only models with the same states. An
        outcome that the model has never seen gets a small probability, not zero.
        """
        screened(returns, strict=False, compounds=False, usual=self._estimate.usual_size)
        states, index = self._traced(returns)
        index_bins = bins.count_reached(index, self._estimate.machine_edges)
        jumps = completed_sojourns(states, index_bins, np.zeros(states.size))
        if not jumps.day.size:
            raise InputError("These returns complete no sojourn, so they have no likelihood; give a longer series.")
        return likelihood.log_likelihood(self._estimate, jumps)

    @property
    def observed(self) -> dict[str, pd.DataFrame]:
        """The fitted series' default 'acf' and 'fpt' curves: columns observed (discretised), observed_raw."""
        return {name: _frame(table).set_index(next(iter(table))) for name, table in self._notes.observed.items()}

    @property
    def calibration(self) -> pd.DataFrame | None:
        """The candidates that `fit` compared, as `calibrate` lists them; None if nothing was 'auto'."""
        table = self._notes.calibration
        return None if table is None else _frame(table).fillna({"memory": np.inf})

    def baseline(self, kind: Literal["semi-markov", "markov"]) -> Model:
        """The 'semi-markov' chain (no index) or 'markov' chain (geometric sojourns too) of the same data.

        Neither has the daily volatility factor.
        """
        geometric = checks.choice("kind", kind, ("semi-markov", "markov")) == "markov"
        return Model(self._estimate.without_index(geometric), replace(self._notes, calibration=None))

    def update(self, returns: Any) -> Model:
        """A copy whose end of data, for `start="last"`, has moved on. Nothing is refitted.

        Of a Series with times, only the returns after the model's last time count. Any other series is
        taken to follow the data directly.
        """
        return Model(*updated(self._estimate, self._notes, returns))

    def save(self, path: PathLike) -> None:
        """Write a versioned .npz file, atomically and without pickle."""
        storage.write(path, self._estimate, self._notes)

    def summary(self) -> str:
        """A readable account of the model, its states and index bins, and the coverage of its cells."""
        return description.as_text(self._estimate, self._notes)

    def __repr__(self) -> str:
        if self.n_index_bins == 1:
            return f"<Model: {description.kind(self._estimate)}, {self.n_states} states, emission={self.emission!r}>"
        return (
            f"<Model: {self.n_states} states x {self.n_index_bins} index bins, lam={self.lam:g}, "
            f"memory={self.memory}, emission={self.emission!r}>"
        )

    def _repr_html_(self) -> str:
        return description.as_html(self._estimate, self._notes)


def estimate_of(model: Any) -> Estimate:
    if not isinstance(model, Model):
        raise InputError(f"Expected a model, not {type(model).__name__}; make one with fit(returns) or load(path).")
    return model._estimate


def notes_of(model: Model) -> Notes:
    return model._notes


def _frame(table: Columns) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame({name: [np.nan if item is None else item for item in column] for name, column in table.items()})

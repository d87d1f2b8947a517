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
from .given_kernel import estimate_from_kernel
from .history import ReturnHistory
from .joint import JointModel
from .kernel import MIN_CELL_COUNT, Jumps
from .notes import Columns, ModelNotes
from .updating import as_seen, updated

if TYPE_CHECKING:
    import pandas as pd


class Model:
    """A fitted weighted-indexed semi-Markov chain, with S return states and K index bins.

    It comes from `fit`, `load` or `Model.from_kernel`, and never changes.

    Examples
    --------
    >>> model.n_states, model.n_index_bins, model.lam
    (5, 5, 0.95)
    """

    def __init__(self, estimate: Estimate, notes: ModelNotes, history: ReturnHistory | None = None) -> None:
        self._estimate, self._notes, self._history = estimate, notes, history

    @classmethod
    def from_kernel(
        cls,
        kernel: Any,
        state_values: Any,
        index_edges: Any = None,
        lam: float = 0.97,
        *,
        memory: int | None = None,
        state_edges: Any = None,
    ) -> Model:
        """Make a model from a published or an invented kernel.

        It has no data, so it cannot start from their end, be resampled, be updated or forecast.

        Parameters
        ----------
        kernel : array_like
            Shape (S, K, S, T + 1), as `Model.kernel` returns it. Q[i, k, j, t] = P(next state is j, sojourn <= t) for
            state i, entered in index bin k. It is 0 where j = i or t = 0, and each Q[i, k, :, T] sums to 1.
        state_values : array_like
            The return of each of the S states as a fraction, in rising order.
        index_edges : array_like or None
            The K - 1 boundaries between index bins, as squared returns. A kernel with one bin needs none.
        lam : float
            The index's decay per step, 0 < lam <= 1.
        memory : int or None
            Let the index cover only the last so many sojourns. By default it covers the whole past.
        state_edges : array_like or None
            The S - 1 boundaries by which real returns are assigned to states, as in `discretize` and `study`. By
            default they lie halfway between the state values. No simulated path depends on them.

        Returns
        -------
        Model
            A model whose returns are its state values.

        Raises
        ------
        InputError
            If an argument cannot be used. For a fault in the kernel, the message names the cell.

        Examples
        --------
        >>> wm.Model.from_kernel(model.kernel(), model.state_values, model.index_edges, model.lam).n_states
        5
        """
        estimate = estimate_from_kernel(kernel, state_values, index_edges, state_edges, lam, memory)
        return cls(estimate, ModelNotes(index_rule=estimate.index_edges.tolist()))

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
        """S, the number of return states."""
        return self._estimate.kernel.counts.shape[0]

    @property
    def n_index_bins(self) -> int:
        """K, the number of bins of the volatility index."""
        return self._estimate.kernel.counts.shape[1]

    @property
    def n_returns(self) -> int:
        """The length of the series that was fitted; 0 for a model from a kernel."""
        return self._notes.n_returns

    @property
    def state_values(self) -> np.ndarray:
        """The return that each of the S states stands for."""
        return self._estimate.rule.state_values.copy()

    @property
    def state_edges(self) -> np.ndarray:
        """The S - 1 boundaries between states, as returns."""
        return self._estimate.state_edges.copy()

    @property
    def index_edges(self) -> np.ndarray:
        """The K - 1 boundaries between index bins, as squared returns. A value on one falls in the upper bin."""
        return self._estimate.index_edges.copy()

    @property
    def cell_counts(self) -> np.ndarray:
        """The number of completed sojourns observed for each state and index bin, with shape (S, K)."""
        counts = self._estimate.kernel.counts
        return np.zeros_like(counts) if self._estimate.is_given else counts.copy()

    @property
    def thin_cells(self) -> np.ndarray:
        """Shape (S, K): True where a cell had under 20 sojourns, and borrowed from neighbouring index bins."""
        return (self._estimate.kernel.counts < MIN_CELL_COUNT) & (not self._estimate.is_given)

    @property
    def transition_probs(self) -> np.ndarray:
        """(S, K, S) p[i, k, j]: the chance that state i, entered in index bin k, is followed by j."""
        return self._estimate.kernel.mass(0).sum(axis=-1)

    def kernel(self, max_sojourn: int | None = None) -> np.ndarray:
        """The semi-Markov kernel Q: the joint distribution of the next state and the sojourn.

        Parameters
        ----------
        max_sojourn : int or None
            T, the longest sojourn to tabulate, in steps. By default it is the longest that was observed.

        Returns
        -------
        numpy.ndarray
            Shape (S, K, S, T + 1). Q[i, k, j, t] = P(next state is j, sojourn <= t) for state i, entered in index bin
            k.

        Raises
        ------
        InputError
            If the table would not fit in memory.

        Examples
        --------
        >>> model.kernel(10).shape
        (5, 5, 5, 11)
        """
        kernel = self._estimate.kernel
        longest = int(kernel.sojourn.max()) if max_sojourn is None else max_sojourn
        longest = checks.whole("max_sojourn", longest, 0, limits.MAX_SOJOURN)
        checks.fits_in_memory(24 * kernel.counts.size * self.n_states * longest, "The kernel", "lower max_sojourn")
        return np.cumsum(kernel.mass(longest)[..., :-1], axis=-1)

    def sojourn_cdf(self, max_sojourn: int | None = None) -> np.ndarray:
        """The distribution function H of the sojourn.

        Parameters
        ----------
        max_sojourn : int or None
            T, the longest sojourn to tabulate, in steps. By default it is the longest that was observed.

        Returns
        -------
        numpy.ndarray
            Shape (S, K, T + 1). H[i, k, t] = P(sojourn <= t).

        Raises
        ------
        InputError
            If the table would not fit in memory.

        Examples
        --------
        >>> model.sojourn_cdf(10).shape
        (5, 5, 11)
        """
        return self.kernel(max_sojourn).sum(axis=2)

    def conditional_sojourn_cdf(self, max_sojourn: int | None = None) -> np.ndarray:
        """The distribution function G of the sojourn, given the next state.

        Parameters
        ----------
        max_sojourn : int or None
            T, the longest sojourn to tabulate, in steps. By default it is the longest that was observed.

        Returns
        -------
        numpy.ndarray
            Shape (S, K, S, T + 1). G[i, k, j, t] = P(sojourn <= t, given next state j). It is 1 where j never follows.

        Raises
        ------
        InputError
            If the table would not fit in memory.

        Examples
        --------
        >>> model.conditional_sojourn_cdf(10).shape
        (5, 5, 5, 11)
        """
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
        """Assign each return to its state.

        Parameters
        ----------
        returns : array_like
            Simple returns as fractions (0.01 is 1%), oldest first. A Series from `to_returns` also carries their times.

        Returns
        -------
        numpy.ndarray
            A state from 0 to S - 1 for each return.

        Raises
        ------
        InputError
            If the returns are not finite numbers, or lack the times that a model with a clock needs.

        Examples
        --------
        >>> model.discretize([-0.01, 0.0, 0.01]).tolist()
        [0, 2, 4]
        """
        return bins.discretize(as_seen(self._estimate, returns).scaled, self._estimate.state_edges)

    def index(self, returns: Any) -> np.ndarray:
        """The volatility index before each step of a series.

        With finite memory, or lam = 1, it is the value at the latest jump.

        Parameters
        ----------
        returns : array_like
            Simple returns as fractions (0.01 is 1%), oldest first. A Series from `to_returns` also carries their times.

        Returns
        -------
        numpy.ndarray
            In squared returns. It is NaN where the index has no past yet.

        Raises
        ------
        InputError
            If the returns are not finite numbers, or lack the times that a model with a clock needs.

        Examples
        --------
        >>> len(model.index(returns)) == len(returns)
        True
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
        """The log-likelihood of a series' completed sojourns and next states.

        It ignores the sizes of returns within a state, so it compares only models with the same states. An outcome that
        the model has never seen gets a small probability, not zero.

        Parameters
        ----------
        returns : array_like
            Simple returns as fractions (0.01 is 1%), oldest first. A Series from `to_returns` also carries their times.

        Returns
        -------
        float
            The sum of log P(next state, sojourn), given the state and index bin.

        Raises
        ------
        InputError
            If the returns cannot be used, or complete no sojourn.

        Examples
        --------
        >>> model.log_likelihood(returns) > model.baseline("markov").log_likelihood(returns)
        True
        """
        screened(returns, strict=False, compounds=False, usual=self._estimate.usual_size)
        jumps = sojourns_in(self, returns)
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

    def baseline(self, kind: Literal["indexed-markov", "semi-markov", "markov"]) -> Model:
        """A simpler model of the same data.

        Parameters
        ----------
        kind : {'indexed-markov', 'semi-markov', 'markov'}
            The indexed Markov chain keeps the index, its lam and any volatility factor, and has geometric sojourns. The
            semi-Markov chain keeps the sojourn lengths, and has no index or factor. The Markov chain keeps neither.

        Returns
        -------
        Model
            The simpler model. Without the index it has one index bin.

        Raises
        ------
        InputError
            If `kind` is none of these.

        Examples
        --------
        >>> model.baseline("markov").n_index_bins
        1
        """
        checks.choice("kind", kind, ("indexed-markov", "semi-markov", "markov"))
        estimate = self._estimate if kind == "indexed-markov" else self._estimate.without_index()
        if kind != "semi-markov":
            estimate = estimate.with_geometric_sojourns()
        return Model(estimate, replace(self._notes, calibration=None), self._history)

    def update(self, returns: Any) -> Model:
        """Move the end of the model's data on through newer returns, without refitting.

        Of a Series with times, only the returns after the model's last time count. Any other series is taken to follow
        the data directly.

        Parameters
        ----------
        returns : array_like
            Simple returns as fractions (0.01 is 1%), oldest first. A Series from `to_returns` also carries their times.

        Returns
        -------
        Model
            A copy, whose forecasts start after these returns.

        Raises
        ------
        InputError
            If an argument or the data cannot be used. The message names the cause and the cure.

        Examples
        --------
        >>> model.update([0.001, -0.002]).n_returns == model.n_returns
        True
        """
        self._estimate.require_data("An update")
        return Model(*updated(self._estimate, self._notes, self._history, returns))

    def save(self, path: PathLike) -> None:
        """Write the model to a versioned .npz file, which holds no pickle. `load` opens it.

        Parameters
        ----------
        path : path
            The file to write. It appears whole or not at all.

        Raises
        ------
        InputError
            If the file cannot be written.

        Examples
        --------
        >>> model.save("model.npz")
        """
        storage.write(path, self._estimate, self._notes, self._history)

    def summary(self) -> str:
        """Describe the model, its states and index bins, and the number of sojourns in each cell.

        Returns
        -------
        str
            Text for a terminal.

        Examples
        --------
        >>> model.summary().splitlines()[0]
        'WISMC model: 5 states x 5 index bins, lam 0.95, memory infinite'
        """
        return description.as_text(self._estimate, self._notes)

    def __repr__(self) -> str:
        if self.n_index_bins == 1:
            return f"<Model: {description.kind(self._estimate)}, {self.n_states} states, emission={self.emission!r}>"
        kind = f"{description.kind(self._estimate)}, " if self._estimate.geometric else ""
        return (
            f"<Model: {kind}{self.n_states} states x {self.n_index_bins} index bins, lam={self.lam:g}, "
            f"memory={self.memory}, emission={self.emission!r}>"
        )

    def _repr_html_(self) -> str:
        return description.as_html(self._estimate, self._notes)


def estimate_of(model: Any) -> Estimate:
    if isinstance(model, JointModel):
        raise InputError(
            "A joint model serves simulate, write_paths and ensemble; for a book's risk, use a portfolio (--positions)."
        )
    if not isinstance(model, Model):
        raise InputError(f"Expected a model, not {type(model).__name__}; make one with fit(returns) or load(path).")
    return model._estimate


def sojourns_in(model: Model, returns: Any, days: np.ndarray | None = None) -> Jumps:
    """The completed sojourns of a series, in the model's states and index bins."""
    states, index = model._traced(returns)
    index_bins = bins.count_reached(index, model._estimate.machine_edges)
    return completed_sojourns(states, index_bins, np.zeros(states.size) if days is None else days)


def notes_of(model: Model) -> ModelNotes:
    return model._notes


def history_of(model: Model) -> ReturnHistory | None:
    return model._history


def _frame(table: Columns) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame({name: [np.nan if item is None else item for item in column] for name, column in table.items()})

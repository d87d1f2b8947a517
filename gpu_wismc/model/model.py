"""The fitted model, as users see it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from msgspec.structs import replace

from ..errors import DataWarning, InputError, warn
from ..support import checks, limits
from ..support.files import PathLike
from ..support.origin import Origin
from . import bins, description, storage
from .estimate import Estimate
from .kernel import MIN_CELL_COUNT
from .notes import Columns, Notes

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

    def discretize(self, returns: Any) -> np.ndarray:
        """The state, 0..S-1, of each return."""
        return bins.discretize(checks.series(returns), self._estimate.state_edges)

    def index(self, returns: Any) -> np.ndarray:
        """The index before each step of a series, in squared returns; NaN where it has no past yet.

        With finite memory, or lam = 1, it is the value at the latest jump.
        """
        states, rule = self.discretize(returns), self._estimate.rule
        if not states.size:
            return np.empty(0)
        index = rule.trace(states, rule.blank(), int(states[0]))[0].astype(np.float64) * rule.unit
        unset = np.logical_and.accumulate(states == states[0]) if rule.windowed else 0
        index[unset] = np.nan
        return index

    @property
    def observed(self) -> dict[str, pd.DataFrame]:
        """The fitted series' default 'acf' and 'fpt' curves: columns observed (discretised), observed_raw."""
        return {name: _frame(table).set_index(next(iter(table))) for name, table in self._notes.observed.items()}

    @property
    def calibration(self) -> pd.DataFrame | None:
        """The candidates that `fit` compared, as `calibrate` lists them; None if nothing was 'auto'."""
        table = self._notes.calibration
        return None if table is None else _frame(table).fillna({"memory": np.inf})

    def baseline(self, kind: str) -> Model:
        """The 'semi-markov' chain (no index) or 'markov' chain (geometric sojourns too) of the same data."""
        geometric = checks.choice("kind", kind, ("semi-markov", "markov")) == "markov"
        return Model(self._estimate.without_index(geometric), replace(self._notes, calibration=None))

    def update(self, returns: Any) -> Model:
        """A copy whose end of data, for `start="last"`, has moved on. Nothing is refitted.

        Of a Series with times, only the returns after the model's last time count. Any other series is
        taken to follow the data directly.
        """
        values, notes = checks.simple_returns(returns), self._notes
        checks.not_prices(values)
        check_freq(notes, returns)
        times = getattr(returns, "index", None)
        if times is not None and hasattr(times, "tz"):
            if not times.is_monotonic_increasing:
                raise InputError("The returns are not in time order; sort them with .sort_index().")
            if notes.last_time:
                if len(times) and _later(times, notes.last_time, reverse=True).all():
                    warn(
                        f"These returns end before the model's data ({notes.last_time}), so nothing changes; "
                        "give newer ones.",
                        DataWarning,
                    )
                values = values[_later(times, notes.last_time)]
        if values.size:
            notes = ending_with(notes, returns)
        return Model(self._estimate.continued(values), notes)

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


def check_freq(notes: Notes, returns: Any) -> None:
    fitted, grid = notes.grid.freq if notes.grid else None, Origin.of(returns).grid
    if fitted and grid and fitted != grid.freq:
        raise InputError(f"The model is of {fitted} returns and these are {grid.freq}; make them with freq={fitted!r}.")


def ending_with(notes: Notes, returns: Any) -> Notes:
    """With the last time and price of a series from `to_returns`, as far as it knows them."""
    times, grid = getattr(returns, "index", None), Origin.of(returns).grid
    last_time = times[-1].isoformat() if times is not None and hasattr(times, "tz") else None
    last_price = grid.last_price if grid and grid.last_time == last_time else None
    return replace(notes, last_time=last_time, last_price=last_price)


def _later(times: pd.DatetimeIndex, last_time: str, reverse: bool = False) -> np.ndarray:
    import pandas as pd

    last = pd.Timestamp(last_time)
    if (last.tz is None) != (times.tz is None):
        raise InputError("Only one of the model and the new returns has a time zone; read both with the same options.")
    return np.asarray(times < last if reverse else times > last)


def _frame(table: Columns) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame({name: [np.nan if item is None else item for item in column] for name, column in table.items()})

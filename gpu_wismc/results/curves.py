"""One statistic over an ensemble of paths."""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from ..errors import InputError
from ..notices import warn
from ..stats.base import Label
from ..support import checks, display
from . import envelope
from .plotting import draw_band, draw_curve, label_axes, new_axes, positions_of, thumbnail
from .summary import Summary

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


BandKind = Literal["pointwise", "simultaneous"]


class Curves:
    """One statistic's curve on each path or, for a very large ensemble, a summary of those curves.

    A band says where one path's curve falls, and does not narrow as paths are added. `mc_error` says how well the mean
    curve is known, and does narrow.

    Attributes
    ----------
    x : numpy.ndarray
        The points of a curve, such as lags or horizons.

    Examples
    --------
    >>> result["acf"].curves.shape
    (100, 20)
    """

    def __init__(
        self,
        x: np.ndarray,
        kept: np.ndarray | Summary,
        label: Label,
        group: int = 0,
        first_path: int = 0,
        drift_error: np.ndarray | None = None,
    ) -> None:
        self.x = np.array(x)
        self._kept, self._label, self._drift_error = kept, label, drift_error
        self._group, self._first_path = group, first_path  # paths of one group share a resampled kernel

    def __repr__(self) -> str:
        form = "summary" if self.summarised else "curves"
        return f"<Curves: {self._label.y_label}, {form} of {self.n_paths:,} paths at {self.x.size} points>"

    def _repr_html_(self) -> str:
        return display.card(repr(self)[1:-1], thumbnail(self.plot, self._label.y_label))

    @property
    def summarised(self) -> bool:
        """Whether only a summary was kept, which gives the mean and pointwise bands."""
        return isinstance(self._kept, Summary)

    @property
    def curves(self) -> np.ndarray:
        """A row for each path and a column for each point of `x`. A summary has none, and raises InputError."""
        if isinstance(self._kept, Summary):
            raise InputError(
                "This ensemble kept a summary, which gives the mean and pointwise bands only; for curves, "
                "simultaneous bands and p-values, use fewer paths or keep='curves'."
            )
        return self._kept

    @property
    def n_paths(self) -> int:
        """The number of paths, including any whose curve is not finite."""
        return self._kept.n_paths if isinstance(self._kept, Summary) else len(self._kept)

    @property
    def n_nan(self) -> int:
        """Paths whose curve is not finite, such as the ACF of a constant path. Everything else leaves them out."""
        return self.n_paths - (self._kept.n_valid if isinstance(self._kept, Summary) else int(self._finite.sum()))

    @functools.cached_property
    def _finite(self) -> np.ndarray:
        return np.isfinite(self.curves).all(axis=1)

    @property
    def _valid(self) -> np.ndarray:
        return self.curves if self._finite.all() else self.curves[self._finite]

    @property
    def _n_valid(self) -> int:
        return self.n_paths - self.n_nan

    @property
    def mean(self) -> np.ndarray:
        """The mean over the paths, at each point of `x`."""
        if not self._n_valid:
            return np.full(self.x.size, np.nan)
        return self._kept.mean() if isinstance(self._kept, Summary) else self._valid.mean(axis=0)

    @property
    def mc_error(self) -> np.ndarray:
        """The standard error of `mean`. With a numeric drift, it includes the error of measuring the model's own."""
        return self._sampling_error if self._drift_error is None else np.hypot(self._sampling_error, self._drift_error)

    @property
    def _sampling_error(self) -> np.ndarray:
        """With resampled kernels, paths that share one count as one batch."""
        n_valid, unknown = self._n_valid, np.full(self.x.size, np.nan)
        if n_valid < 2:
            return unknown
        if isinstance(self._kept, Summary):
            return self._kept.std() / math.sqrt(n_valid / (self._group or 1))  # an upper bound for batches
        batch = (self._first_path + np.flatnonzero(self._finite)) // (self._group or 1)
        starts = np.flatnonzero(np.diff(batch, prepend=-1))
        if starts.size < 2:
            return unknown
        sums = np.add.reduceat(self._valid - self.mean, starts)
        return np.sqrt((sums**2).sum(axis=0) * starts.size / (starts.size - 1)) / n_valid

    @property
    def quantile_error(self) -> np.ndarray:
        """The most by which a pointwise band can differ from that of all the curves: 0 unless summarised."""
        return self._kept.width if isinstance(self._kept, Summary) and self._n_valid else np.zeros(self.x.size)

    def band(self, level: float = 0.95, kind: BandKind = "pointwise", *, observed: Any = None) -> pd.DataFrame:
        """A confidence band for one path's curve.

        Parameters
        ----------
        level : float
            The probability that the band covers, such as 0.95.
        kind : {'pointwise', 'simultaneous'}
            A pointwise band holds a new path's curve at each point with that probability. A simultaneous band holds the
            whole curve.
        observed : array_like or None
            The same statistic of the data. The simultaneous band is then the envelope of the test: the curve leaves it
            if `p_value(observed)` is at most 1 - level.

        Returns
        -------
        pandas.DataFrame
            The columns mean, lower and upper, indexed by `x`.

        Raises
        ------
        InputError
            If an argument cannot be used, or a summary is asked for what needs the curves.

        Examples
        --------
        >>> result["acf"].band(0.9).shape
        (20, 3)
        """
        import pandas as pd

        alpha = 1 - checks.level(level)
        pointwise = checks.choice("kind", kind, ("pointwise", "simultaneous")) == "pointwise"
        if self.n_nan:
            warn(
                "undefined-curves", f"{self.n_nan:,} of {self.n_paths:,} curves are NaN and left out; use longer paths."
            )
        needed = math.ceil((2 if pointwise else 1) / alpha - 1 - 1e-9)
        if not self._n_valid:
            lower = upper = self.mean
        elif pointwise and isinstance(self._kept, Summary):
            lower, upper = self._kept.quantile(alpha / 2), self._kept.quantile(1 - alpha / 2)
        elif pointwise:
            lower, upper = np.transpose([np.quantile(point, [alpha / 2, 1 - alpha / 2]) for point in self._valid.T])
        elif observed is not None:
            lower, upper = envelope.test_envelope(self._valid, self._checked(observed), alpha)
        else:
            lower, upper, escapes = envelope.predictive_envelope(self._valid, alpha)
            if escapes > alpha:
                needed = max(needed, math.ceil(self._n_valid * escapes / alpha) + 1)
        if 0 < self._n_valid < needed:
            warn(
                "few-paths",
                f"{self._n_valid:,} paths are too few for a {100 * level:g}% {kind} band, which is then too "
                f"narrow; use at least {needed:,}.",
            )
        index = pd.Index(self.x, name=self._label.x_label)
        band = pd.DataFrame({"mean": self.mean, "lower": lower, "upper": upper}, index=index)
        band.attrs.update(level=level, kind=kind, n_paths=self.n_paths, n_nan=self.n_nan)
        return band

    def p_value(self, observed: Any) -> float:
        """Test an observed curve against the paths' curves, by a global envelope test.

        The test is exact for a model that was fixed in advance, and approximate for one fitted to the same series.

        Parameters
        ----------
        observed : array_like
            The same statistic of a series that is as long as the paths.

        Returns
        -------
        float
            The p-value, which is never below 1 / (n_paths + 1).

        Raises
        ------
        InputError
            If an argument cannot be used, or a summary is asked for what needs the curves.

        Examples
        --------
        >>> 0 < result["acf"].p_value(wm.ACF(20)(returns[:1000])) <= 1
        True
        """
        if self._n_valid < 19:
            warn("few-paths", f"{self._n_valid} paths are too few to reject at 5%; use at least 19.")
        return envelope.p_value(self._valid, self._checked(observed))

    def _checked(self, observed: Any) -> np.ndarray:
        curve = checks.series(observed, "observed values")
        if curve.size != self.x.size:
            raise InputError(
                f"The observed curve has {curve.size:,} points, not {self.x.size:,}; pass the statistic of "
                "the series, as in stats['acf'](returns)."
            )
        return curve

    def plot(
        self, ax: Axes | None = None, *, observed: Any = None, level: float = 0.95, kind: BandKind = "pointwise"
    ) -> Axes:
        """Draw the mean curve and its band, and the observed curve if one is given.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or None
            The axes to draw on. By default a new figure is made.
        observed : array_like or None
            The same statistic of the data, with a value for each point of `x`.
        level : float
            The probability that the band covers, such as 0.95.
        kind : {'pointwise', 'simultaneous'}
            A pointwise band holds a new path's curve at each point with that probability. A simultaneous band holds the
            whole curve.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Raises
        ------
        InputError
            If an argument cannot be used, or a summary is asked for what needs the curves.

        Examples
        --------
        >>> result["acf"].plot().get_xlabel()
        'lag (steps)'
        """
        ax = new_axes() if ax is None else ax
        band = self.band(level, kind, observed=observed)
        x = positions_of(ax, self.x)
        draw_band(ax, x, band["lower"], band["upper"], f"{100 * level:g}% {kind} band")
        draw_curve(ax, x, band["mean"], "model")
        if observed is not None:
            draw_curve(ax, x, self._checked(observed), "observed")
        label_axes(ax, self._label)
        ax.legend(frameon=False)
        return ax


class CurveData(NamedTuple):
    """What some `Curves` were made of, in the order of their arguments."""

    x: np.ndarray
    kept: np.ndarray | Summary
    label: Label
    group: int
    first_path: int
    drift_error: np.ndarray | None = None


def contents_of(curves: Curves) -> CurveData:
    return CurveData(curves.x, curves._kept, curves._label, curves._group, curves._first_path, curves._drift_error)

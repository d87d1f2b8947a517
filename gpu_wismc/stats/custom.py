"""A user's own statistic."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from .. import backends
from ..backends.base import Array, Backend
from ..errors import BackendError, InputError, brief
from ..gridding.screening import screened
from ..support import checks, limits
from .base import Cost, Label, Reduction, ReturnCodes, Statistic, label_of
from .paths import KeepPaths, PathBuffer, Paths, batches_of, is_on_host
from .timeline import Timeline

BATCH_VALUES = 1 << 21
DEVICE_BATCH_VALUES = 1 << 25


class NeedsDevice(BackendError):
    """A function that was written for CuPy was given NumPy's arrays."""


class Custom(Statistic):
    """A statistic of your own.

    Call it on a series of returns for that series' curve, or give it to `ensemble`. `ensemble` wraps plain functions in
    this class by itself.

    Parameters
    ----------
    function : callable
        Takes a batch of whole `Paths`, and returns a number or a row of numbers for each path. It may be called from
        several threads at once, and a path's row must not depend on the other paths.
    x : array_like or None
        Labels for the points of a row: numbers, dates or text.
    on_device : bool
        Whether the function wants CuPy arrays on the cuda back end, which 'auto' then prefers.

    Attributes
    ----------
    x : numpy.ndarray or None
        The labels.
    function : callable
        As given.
    on_device : bool
        As given.

    Raises
    ------
    InputError
        If `function` is not a function, or returns another shape.

    Examples
    --------
    >>> wm.Custom(lambda paths: paths.returns.max(axis=1))([0.01, 0.03, -0.02]).tolist()
    [0.03]
    """

    def __init__(self, function: Callable[[Paths], Any], x: Any = None, *, on_device: bool = False) -> None:
        if not callable(function) or isinstance(function, type):
            raise InputError(f"{function!r} is not a statistic; pass ACF(...), FPT(...) or a function of paths.")
        self.function, self.on_device = function, on_device
        self.x = None if x is None else _labels(x)

    def __call__(self, returns: Any, states: Any = None) -> np.ndarray:
        """The function of one observed series, whose `times` are its index.

        A function of `paths.states` needs the series' `states`, from `Model.discretize`. A table with a column for each
        asset, such as `JointModel.returns`, is given to the function as one joint path.
        """
        columns, index = getattr(returns, "columns", ()), getattr(returns, "index", None)
        names = tuple(map(str, columns)) if len(columns) > 1 else ()
        if names:
            values = np.array([screened(returns[name], strict=False, compounds=False) for name in columns])
        else:
            values = screened(returns, strict=False, compounds=False)
        return self._of_series(values, states, index, names)

    def _of_series(self, values: np.ndarray, states: Any, index: Any, names: tuple[str, ...]) -> np.ndarray:
        steps = np.arange(values.shape[-1])
        codes = np.tile(steps, (len(names), 1)).T[None] if names else steps[None]
        timeline = Timeline(steps.size, observed=index if hasattr(index, "tz") else None)
        states = None if states is None else _checked_states(states, steps.size)
        try:
            return self._rows(Paths(states, codes, values, 0, None, timeline, names))[0]
        except NeedsDevice:
            gpu = backends.open_backend("cuda")
        with gpu.active():
            states = None if states is None else gpu.upload(states)
            rows = self._rows(Paths(states, gpu.upload(codes), gpu.upload(values), 0, gpu, timeline, names))
            return (rows if isinstance(rows, np.ndarray) else gpu.download(rows))[0]

    def _rows(self, paths: Paths) -> Array:
        """float64 (paths, points). They stay on the device if the paths and the answer are both there."""
        name, on_host = label_of(self).y_label, is_on_host(paths)
        try:
            answer = self.function(paths)
        except Exception as error:
            if self.on_device and on_host and _wanted_cupy(error):
                raise NeedsDevice(
                    f"{name} needs CuPy arrays, and ran on the CPU ({brief(error)}); use backend='cuda', which says "
                    "why if there is no GPU, or let cupy.get_array_module choose between NumPy and CuPy."
                ) from None
            if "NoneType" in str(error):
                _explain_missing(error, paths)
            raise
        if not hasattr(answer, "__cuda_array_interface__"):
            answer = np.asarray(answer)
        elif on_host:
            answer = answer.get()
        rows = answer[:, None] if answer.ndim == 1 else answer
        is_table = rows.ndim == 2 and rows.dtype.kind in "biuf" and len(rows) == len(paths) and rows.size > 0
        if not is_table or (self.x is not None and rows.shape[1] != self.x.size):
            points = "n_points" if self.x is None else self.x.size
            raise InputError(
                f"{name} returned {rows.dtype} of shape {answer.shape} for {len(paths)} "
                f"paths; return numbers of shape (n_paths,) or (n_paths, {points}), for example with axis=1."
            )
        return rows.astype(np.float64)

    def _reduction(self, return_codes: ReturnCodes, timeline: Timeline) -> Reduction:
        return CustomReduction(self, return_codes, timeline)

    def _describe(self) -> Label:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return Label("custom", "x", name)


def _explain_missing(error: Exception, paths: Paths) -> None:
    if paths.states is None and not paths.names:
        error.add_note("A series has no states until you pass them: statistic(returns, model.discretize(returns)).")
    if paths.times is None:
        error.add_note("These paths have no times. Simulated ones have them with a clock (clock=True) or start='last'.")


def of_screened(custom: Custom, returns: np.ndarray, states: np.ndarray, times: Any) -> np.ndarray:
    """As when it is called on a series, whose faults have been reported already."""
    return custom._of_series(returns, states, times, ())


def named_statistics(stats: Any) -> dict[str, Statistic]:
    """With each plain function as a `Custom`."""
    if not isinstance(stats, Mapping) or not stats or not all(isinstance(name, str) for name in stats):
        raise InputError(
            "stats must name at least one statistic; pass a dict such as {'acf': ACF(100), 'fpt': FPT(1.005)}."
        )
    return {name: stat if isinstance(stat, Statistic) else Custom(stat) for name, stat in stats.items()}


def _checked_states(states: Any, n_steps: int) -> np.ndarray:
    """As one path's."""
    numbers = checks.series(states, "states")
    if numbers.size != n_steps or not np.isin(numbers, np.arange(limits.MAX_STATES)).all():
        raise InputError(f"Give a state for each of the {n_steps:,} returns, as model.discretize(returns) does.")
    return numbers.astype(np.int8)[None]


def _labels(x: Any) -> np.ndarray:
    """Numbers, and dates without a zone, stay as they are. Anything else becomes text, which a result can store."""
    labels = np.asarray(list(x) if isinstance(x, Iterator) else x)
    if labels.ndim != 1 or labels.dtype.kind in "biufc" or all(isinstance(each, numbers.Real) for each in labels):
        return checks.series(labels, "x values")
    return labels.copy() if labels.dtype.kind == "M" else np.array([str(label) for label in labels.tolist()])


def _wanted_cupy(error: Exception) -> bool:
    """CuPy refuses NumPy's arrays by name, and NumPy's lack some of CuPy's methods."""
    is_refusal = isinstance(error, TypeError | AttributeError) and "numpy.ndarray" in str(error)
    return is_refusal or type(error).__module__.startswith("cupy")


class CustomReduction(KeepPaths):
    def __init__(self, custom: Custom, return_codes: ReturnCodes, timeline: Timeline) -> None:
        super().__init__(return_codes, timeline, custom.on_device)
        self.custom = custom
        self.n_points: int | None = None
        """Set by the first batch, or from a probe."""

    def cost(self) -> Cost:
        return super().cost()._replace(calls_python=True)

    def result(self, backend: Backend, buffer: PathBuffer) -> Array:
        paths, curves = buffer.paths(), None
        for batch in batches_of(paths, BATCH_VALUES if is_on_host(paths) else DEVICE_BATCH_VALUES):
            rows = self.custom._rows(batch)
            self.n_points = self.n_points or rows.shape[1]
            if rows.shape[1] != self.n_points:
                raise InputError(
                    f"{label_of(self.custom).y_label} gave rows of different lengths; "
                    "return the same number of points for every batch."
                )
            if curves is None:
                curves = backend.empty((rows.shape[1], len(paths)), np.float64)
            first = batch.first_path - paths.first_path
            curves[:, first : first + len(batch)] = backend.upload(rows.T) if isinstance(rows, np.ndarray) else rows.T
        return curves

"""The result of an ensemble, and its file (docs/formats.md)."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Annotated, Literal

import msgspec
import numpy as np

from ..model.scenario import Scenario
from ..stats.base import Label
from ..support import display, machine
from ..support.files import PathLike, read_archive, write_archive
from .curves import Curves, contents_of
from .plotting import thumbnail
from .summary import N_BINS, Summary

VERSION = 2
"""Version 2 adds a martingale, a starting volatility and the error of the drift. Other files have version 1."""
MAX_THUMBNAILS = 4


Count = Annotated[int, msgspec.Meta(ge=0, le=(1 << 63) - 1)]


class RunRecord(msgspec.Struct, frozen=True):
    """The facts of an ensemble, as its file holds them."""

    seed: int
    n_paths: Count
    n_steps: Count
    first_path: int
    start: str | tuple[int, float]
    resample: Count
    backend: str
    backend_note: str
    n_resumed: Count
    seconds: float
    drift: float | Literal["martingale"] | None = None
    volatility: float = 1.0


class Result(Mapping[str, Curves]):
    """The `Curves` of each statistic of an ensemble by name, with the facts that reproduce them.

    Attributes
    ----------
    seed : int
        The seed of the paths.
    n_paths : int
        The number of paths.
    n_steps : int
        The length of each, in steps.
    first_path : int
        The number of the first path.
    start : str or tuple
        Where the paths started. A date or a time is a scenario.
    volatility : float
        The multiple of the model's own volatility at which they started.
    resample : int
        The paths for each refitted kernel, or 0.
    drift : float, 'fitted' or 'martingale'
        The expected return over a path.
    backend : str
        The back end that was used, such as 'cuda+numba' on a mixed cluster.
    backend_note : str
        Why 'auto' passed over a faster back end, if it did.
    n_resumed : int
        The number of paths that came from a checkpoint.
    seconds : float
        The time that the ensemble took.

    Examples
    --------
    >>> list(result), result.n_paths
    (['acf'], 100)
    """

    def __init__(self, curves: dict[str, Curves], run: RunRecord) -> None:
        self._curves, self._run = curves, run
        self.seed, self.start, self.resample = run.seed, run.start, run.resample
        self.n_paths, self.n_steps, self.first_path = run.n_paths, run.n_steps, run.first_path
        self.backend, self.backend_note = run.backend, run.backend_note
        self.n_resumed, self.seconds = run.n_resumed, run.seconds
        self.drift: float | str = "fitted" if run.drift is None else run.drift
        self.volatility = run.volatility

    def __getitem__(self, name: str) -> Curves:
        return self._curves[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._curves)

    def __len__(self) -> int:
        return len(self._curves)

    def __repr__(self) -> str:
        shape = f"{self.n_paths:,} paths x {self.n_steps:,} steps"
        return f"<Result: {', '.join(self)} of {shape}, seed={self.seed}, backend={self.backend!r}>"

    def _repr_html_(self) -> str:
        title = f"Ensemble of {self.n_paths:,} paths x {self.n_steps:,} steps"
        time = self.start if isinstance(self.start, str) and self.start not in ("stationary", "last") else None
        scenario = Scenario(time, self.volatility).in_words()
        facts = display.paragraph(
            f"Seed {self.seed}, back end {self.backend}, {self.seconds:.3g} s. {scenario}".rstrip()
        )
        rows = [
            (
                name,
                contents_of(curves).label.y_label,
                curves.x.size,
                "summary" if curves.summarised else "curves",
                curves.n_nan,
            )
            for name, curves in self.items()
        ]
        table = display.table(["name", "statistic", "points", "kept", "NaN paths"], rows)
        images = [thumbnail(self[name].plot, name) for name in list(self)[:MAX_THUMBNAILS]]
        return display.card(title, facts, table, display.side_by_side(*images))

    def save(self, path: PathLike) -> None:
        """Write the result to a versioned .npz file, which holds no pickle. `load` opens it.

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
        >>> result.save("result.npz")
        """
        arrays = pack({name: contents_of(curves).kept for name, curves in self.items()})
        arrays |= {f"{number}_x": curves.x for number, curves in enumerate(self.values())}
        labels = {name: contents_of(curves).label for name, curves in self.items()}
        errors = {
            f"{number}_drift_error": contents_of(curves).drift_error for number, curves in enumerate(self.values())
        }
        arrays |= {name: error for name, error in errors.items() if error is not None}
        is_new = self.drift == "martingale" or self.volatility != 1 or any(name in arrays for name in errors)
        write_archive(path, "result", VERSION if is_new else 1, {"record": self._run, "stats": labels}, arrays)


def with_drift_errors(result: Result, errors: Mapping[str, np.ndarray]) -> Result:
    curves = {name: Curves(*contents_of(own)._replace(drift_error=errors[name])) for name, own in result.items()}
    return Result(curves, result._run)


def read_result(path: PathLike) -> Result:
    with read_archive(path, "result", VERSION, machine.available_memory()) as (header, arrays):
        run, curves = msgspec.convert(header["record"], RunRecord), {}
        labels = msgspec.convert(header["stats"], dict[str, Label])
        for number, (name, kept) in enumerate(unpack(list(labels), arrays).items()):
            error = arrays.get(f"{number}_drift_error")
            item = Curves(arrays[f"{number}_x"], kept, labels[name], run.resample, run.first_path, error)
            width = kept.low.size if isinstance(kept, Summary) else kept.shape[1]
            if (item.n_paths, (width,)) != (run.n_paths, item.x.shape) or run.n_paths < 1:
                raise ValueError(f"{name} has the wrong shape")
            if error is not None and (error.shape, error.dtype) != ((width,), np.float64):
                raise ValueError(f"{name} has the wrong shape")
            curves[name] = item
        return Result(curves, run)


def pack(kept: Mapping[str, np.ndarray | Summary]) -> dict[str, np.ndarray]:
    """Arrays named by position, since a statistic's name may be any text."""
    arrays = {}
    for number, item in enumerate(kept.values()):
        if isinstance(item, Summary):
            arrays[f"{number}_n_paths"], arrays[f"{number}_counts"] = np.array(item.n_paths), item.counts
            arrays[f"{number}_low"], arrays[f"{number}_high"] = item.low, item.high
            arrays[f"{number}_sums"] = np.array([hex(total) for total in item.sums], dtype="S")
        else:
            arrays[f"{number}_curves"] = item
    return arrays


def unpack(names: list[str], arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray | Summary]:
    kept: dict[str, np.ndarray | Summary] = {}
    for number, name in enumerate(names):
        if f"{number}_curves" in arrays:
            kept[name] = arrays[f"{number}_curves"]
            continue
        n_paths, low, high, counts, sums = (
            arrays[f"{number}_{key}"] for key in ("n_paths", "low", "high", "counts", "sums")
        )
        if counts.shape != (low.size, N_BINS) or not low.shape == high.shape == sums.shape:
            raise ValueError(f"{name} has the wrong shape")
        totals = counts.sum(axis=1)
        if (
            counts.min() < 0
            or (totals != totals[0]).any()
            or totals[0] > n_paths
            or (totals[0] and not (low <= high).all())
        ):
            raise ValueError(f"{name} has impossible counts")
        kept[name] = Summary(int(n_paths), low, high, counts, tuple(int(total, 16) for total in sums.tolist()))
    return kept

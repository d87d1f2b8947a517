"""The result of an ensemble, and its file (docs/formats.md)."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..support import checks
from ..support.files import PathLike, read_archive, write_archive
from .curves import Curves
from .summary import N_BINS, Summary

VERSION = 1


class Result(Mapping[str, Curves]):
    """The `Curves` of each statistic by name, and the facts that reproduce them.

    `backend` names the one used ('cuda+numba' on a mixed cluster), and `backend_note` says why 'auto'
    passed over a faster one. `n_resumed` counts the paths that came from a checkpoint.
    """

    def __init__(self, curves: dict[str, Curves], record: dict[str, Any]) -> None:
        self._curves, self._record = curves, record
        self.seed: int = record["seed"]
        self.n_paths: int = record["n_paths"]
        self.n_steps: int = record["n_steps"]
        self.first_path: int = record["first_path"]
        self.start = record["start"] if isinstance(record["start"], str) else tuple(record["start"])
        self.resample: int = record["resample"]
        self.backend: str = record["backend"]
        self.backend_note: str = record["backend_note"]
        self.n_resumed: int = record["n_resumed"]
        self.seconds: float = record["seconds"]

    def __getitem__(self, name: str) -> Curves:
        return self._curves[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._curves)

    def __len__(self) -> int:
        return len(self._curves)

    def __repr__(self) -> str:
        shape = f"{self.n_paths:,} paths x {self.n_steps:,} steps"
        return f"<Result: {', '.join(self)} of {shape}, seed={self.seed}, backend={self.backend!r}>"

    def save(self, path: PathLike) -> None:
        """Write a versioned .npz file, atomically and without pickle. `load` reads it."""
        arrays = pack({name: curves._kept for name, curves in self.items()})
        arrays |= {f"{number}_x": curves.x for number, curves in enumerate(self.values())}
        labels = {name: curves._label for name, curves in self.items()}
        write_archive(path, "result", VERSION, {"record": self._record, "stats": labels}, arrays)


def read_result(path: PathLike) -> Result:
    with read_archive(path, "result", VERSION, checks.available_memory()) as (header, arrays):
        record, curves = header["record"], {}
        for number, (name, kept) in enumerate(unpack(list(header["stats"]), arrays).items()):
            item = Curves(arrays[f"{number}_x"], kept, header["stats"][name], record["resample"], record["first_path"])
            width = kept.low.size if isinstance(kept, Summary) else kept.shape[1]
            if (item.n_paths, width) != (record["n_paths"], item.x.size):
                raise ValueError(f"{name} has the wrong shape")
            curves[name] = item
        return Result(curves, record)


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
        kept[name] = Summary(int(n_paths), low, high, counts, tuple(int(total, 16) for total in sums.tolist()))
    return kept

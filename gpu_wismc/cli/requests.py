"""The options of each group in `options.py`, as a record. The fields have the names that click gives them."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any, Self


@dataclasses.dataclass(frozen=True)
class Flags:
    @classmethod
    def taken(cls, values: dict[str, Any]) -> Self:
        """Take this record's fields out of click's values. A command need not offer them all."""
        return cls(**{field.name: values.pop(field.name) for field in dataclasses.fields(cls) if field.name in values})

    def keywords(self) -> dict[str, Any]:
        """The fields that are set, for the library's keywords of the same names."""
        return {name: value for name, value in vars(self).items() if value is not None and value != ()}


@dataclasses.dataclass(frozen=True)
class GridFlags(Flags):
    freq: str | None = None
    session: str | None = None
    tz: str | None = None
    calendar: str | None = None
    overnight: bool | None = None
    stamped_at: str | None = None
    exclude: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True)
class LayoutFlags(Flags):
    symbol: str | None = None
    symbol_column: str | None = None
    price_column: str | None = None
    time_column: str | None = None
    date_order: str | None = None
    time_format: str | None = None
    file_tz: str | None = None
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_rows: int | None = None
    sheet: str | None = None
    skip_bad_rows: bool = False


@dataclasses.dataclass(frozen=True)
class Source:
    """Which prices, and how they become returns."""

    files: tuple[Any, ...]
    grid: GridFlags
    layout: LayoutFlags
    no_times: bool
    holds_returns: bool
    chain: bool = False

    @classmethod
    def taken(cls, values: dict[str, Any]) -> Source:
        return cls(
            files=values.pop("prices", ()),
            grid=GridFlags.taken(values),
            layout=LayoutFlags.taken(values),
            no_times=values.pop("no_times", False),
            holds_returns=values.pop("returns", False),
            chain=values.pop("chain", False),
        )


@dataclasses.dataclass(frozen=True)
class ModelFlags(Flags):
    lam: float | str | None = None
    memory: int | str | None = None
    n_states: int | str | None = None
    n_index_bins: int | str | None = None
    emission: str | None = None
    state_edges: str | list[float] | None = None
    index_edges: str | list[float] | None = None
    tick: float | None = None
    clock: bool | None = None
    criterion: str | None = None
    long_memory: bool | None = None

    def keywords(self) -> dict[str, Any]:
        return {name: value for name, value in super().keywords().items() if (name, value) != ("memory", "inf")}


@dataclasses.dataclass(frozen=True)
class EngineFlags(Flags):
    seed: int | None = None
    backend: str = "auto"
    threads: int | None = None
    device: int | None = None
    scheduler: str | None = None
    checkpoint: Path | None = None


@dataclasses.dataclass(frozen=True)
class StudyFlags(Flags):
    paths: int
    steps: int | None
    rho: tuple[float, ...]
    max_lag: int | None
    level: float
    no_sweep: bool
    resample: bool


@dataclasses.dataclass(frozen=True)
class SweepFlags(Flags):
    lam: tuple[float, ...]
    memory: tuple[int | str, ...]
    paths: int | None


@dataclasses.dataclass(frozen=True)
class PathFlags(Flags):
    paths: int
    steps: int | str | None
    drift: Any
    values: Any
    first_price: float | None
    start: Any
    first_path: int
    resample: bool


@dataclasses.dataclass(frozen=True)
class ForecastFlags(Flags):
    horizon: int | str
    paths: int
    level: tuple[float, ...]
    rho: tuple[float, ...]
    model: Path | None
    drift: float | str
    position: float | None
    positions: Path | None
    resample: bool


@dataclasses.dataclass(frozen=True)
class BacktestFlags(Flags):
    horizon: int | str | None
    train: float | str
    refit: int | None
    paths: int
    level: tuple[float, ...]
    drift: float | str
    no_rivals: bool
    position: float | None
    positions: Path | None

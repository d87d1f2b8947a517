"""What a command was given. Each option is declared once, in `options.py`, under the library's name for it."""

from __future__ import annotations

import argparse
import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from . import options


@dataclasses.dataclass(frozen=True)
class Source:
    """Which prices, and how they become returns."""

    files: tuple[Any, ...]
    reading: dict[str, Any]
    """Keywords of `read_prices`."""
    grid: dict[str, Any]
    """Keywords of `to_returns`."""
    no_times: bool
    holds_returns: bool
    chain: bool

    def with_reading(self, **keywords: Any) -> Source:
        return dataclasses.replace(self, reading=self.reading | keywords)

    def with_grid(self, **keywords: Any) -> Source:
        return dataclasses.replace(self, grid=self.grid | keywords)


@dataclasses.dataclass(frozen=True)
class Request:
    source: Source
    fitting: dict[str, Any]
    """Keywords of `fit`."""
    engine: dict[str, Any]
    """The back end, the threads and the device."""
    output: Path
    flags: argparse.Namespace
    """Every value, by the name that click gives it."""

    @classmethod
    def of(cls, values: dict[str, Any]) -> Request:
        reading = _given(values, options.READING)
        no_times, holds_returns, chain = (reading.pop(name, False) for name in ("no_times", "returns", "chain"))
        source = Source(values.get("prices", ()), reading, _given(values, options.GRID), no_times, holds_returns, chain)
        fitting = _given(values, (*options.INDEX, *options.SHAPE))
        if fitting.get("memory") == "inf":
            del fitting["memory"]
        flags = argparse.Namespace(**{"output": None, "checkpoint": None, "scheduler": None} | values)
        return cls(source, fitting, _given(values, options.ENGINE), flags.output, flags)


def _given(values: dict[str, Any], group: Iterable[options.Declaration]) -> dict[str, Any]:
    """Those of a group's options that are set. A command need not offer them all."""
    found = {name: values.get(name) for name in map(options.name_of, group)}
    return {name: value for name, value in found.items() if value is not None and value != ()}

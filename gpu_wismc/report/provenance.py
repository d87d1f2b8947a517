"""Where a result came from, for its summary and its page."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ..errors import Notice
from ..model.model import Model
from ..support.files import MemoryFile
from ..support.origin import Origin
from . import facts
from .invocation import Invocation

VERSION = 1
"""Of summary.json."""


MODEL_FIELDS = (
    "lam", "memory", "emission", "n_states", "n_index_bins", "n_returns", "state_values", "state_edges", "index_edges",
)  # fmt: skip


class Footer(NamedTuple):
    """What every page ends with."""

    model: str
    data: facts.Rows
    run: facts.Rows


@dataclasses.dataclass(frozen=True)
class Provenance:
    name: str
    invocation: Invocation
    origin: Origin
    n_returns: int
    notices: list[Notice]
    """The run goes on adding to it."""
    demo: MemoryFile | None
    """The generated prices, which are written beside the results."""

    @classmethod
    def of(
        cls,
        returns: Any,
        invocation: Invocation,
        notices: list[Notice],
        *,
        name: str | None = None,
        demo: MemoryFile | None = None,
    ) -> Provenance:
        origin = Origin.of(returns)
        title = "synthetic prices" if demo else _title(origin) if name is None else str(name)
        return cls(title, invocation, origin, len(returns), notices, demo)

    def summary(self, kind: str, model: Model) -> dict[str, Any]:
        """The start of summary.json."""
        fitted = {field: getattr(model, field) for field in MODEL_FIELDS}
        return {
            "format": f"gpu-wismc {kind}",
            "version": VERSION,
            "name": self.name,
            "synthetic": self.demo is not None,
            "command": self.invocation.command,
            "options": self.invocation.options,
            "versions": facts.versions(),
            "data": self.origin.as_attrs(),
            "model": fitted | {"thin_cells": np.argwhere(model.thin_cells), "clock": model.clock is not None},
            "warnings": [notice.text for notice in self.notices],
        }

    def footer(self, model: Model, seed: int, backend: str, backend_note: str = "") -> Footer:
        run = [
            ("Command", self.invocation.command),
            ("Seed", str(seed)),
            ("Back end", f"{backend}. {backend_note}".strip()),
            *((f"SHA-256 of {item.name}", item.sha256) for item in self.origin.inputs),
            facts.versions_row(),
        ]
        data = facts.data_rows(self.origin)
        if self.origin.differencing and self.origin.differencing.returns != self.n_returns:
            data.append(("Used here", f"{self.n_returns:,} returns"))
        return Footer(model.summary(), data, run)


def _title(origin: Origin) -> str:
    if not origin.inputs:
        return "the returns"
    inputs, symbol = origin.inputs, origin.symbol
    title = inputs[0].name + (f" and {len(inputs) - 1} more" if len(inputs) > 1 else "")
    return f"{symbol} in {title}" if symbol else title

"""Where a result came from, for its summary and its page."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from ..model.model import Model
from . import facts

VERSION = 1
"""Of summary.json."""


@dataclasses.dataclass(frozen=True)
class Provenance:
    name: str
    command: str
    options: dict[str, Any]
    attrs: dict[str, Any]
    """The `attrs` of the returns: how they were read and gridded."""
    warnings: list[str]
    synthetic: bool = False

    def summary(self, kind: str, model: Model) -> dict[str, Any]:
        fields = (
            "lam",
            "memory",
            "emission",
            "n_states",
            "n_index_bins",
            "n_returns",
            "state_values",
            "state_edges",
            "index_edges",
        )
        return {
            "format": f"gpu-wismc {kind}",
            "version": VERSION,
            "name": self.name,
            "synthetic": self.synthetic,
            "command": self.command,
            "options": self.options,
            "versions": facts.versions(),
            "data": self.attrs,
            "model": {field: getattr(model, field) for field in fields} | {"thin_cells": np.argwhere(model.thin_cells)},
            "warnings": self.warnings,
        }

    def page(self, summary: dict[str, Any], model: Model) -> dict[str, Any]:
        data = facts.data_rows(self.attrs) if self.attrs else []
        return {"warnings": self.warnings, "model": model.summary(), "data": data, "run": facts.run_rows(summary)}

"""Advance a block of a joint model's paths: each part in turn over a tile, and then their mix."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..backends.base import Array, Backend, BackendLimits
from ..support.threads import slices
from .joint import JointJob
from .loading import Loader, row_uploader
from .stepping import Stepper, TileRows


class JointLoader:
    def __init__(self, job: JointJob, backend: Backend) -> None:
        self.backend, self.n_assets = backend, len(job.names)
        self.parts = [Loader(part, backend) for part in job.parts]
        self.nights, tables = row_uploader(job.nights, job.n_steps, backend), job.mix_tables
        self.tables = tables._replace(weights=backend.upload(tables.weights), scales=backend.upload(tables.scales))


class JointStepper:
    def __init__(
        self,
        loader: JointLoader,
        paths: range,
        limits: BackendLimits,
        buffer: Callable[[str, tuple[int, ...], Any], Array],
    ) -> None:
        """`buffer` lends working memory, by its name, shape and type."""
        self.loader, self.buffer = loader, buffer
        self.parts = [Stepper(part, paths, limits) for part in loader.parts]

    def advance(self, step: int, out: TileRows) -> None:
        """The memory of `out.drawn` is filled as (assets, steps, paths). `out.states` is left with the last part's."""
        loader, shape = self.loader, out.states.shape
        parts, levels = (
            self.buffer("parts", (len(self.parts), *shape), np.int16),
            self.buffer("levels", shape, np.float32),
        )
        for number, part in enumerate(self.parts):
            if step == 0 and (burn_in := part.loader.burn_in):  # taken now, while the part's tables are in the cache
                scratch = self.buffer("burn-in", (64, shape[1]), np.int8) if shape[0] < 64 else out.states
                for rows in slices(burn_in, len(scratch) & ~3):
                    part.burn(rows.start - burn_in, scratch[: rows.stop - rows.start])
            part.advance(step, TileRows(out.states, parts[number]), None if number else levels)
        assert out.drawn is not None
        codes = out.drawn.reshape(loader.n_assets, *shape)
        loader.backend.mix(loader.tables, loader.nights(step, shape[0]), parts, levels, codes)

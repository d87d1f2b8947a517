"""Open anything that was saved."""

from __future__ import annotations

from typing import Any

from ..model import storage
from ..model.model import Model
from ..results.result import read_result
from ..support.files import PathLike, archive_kind


def load(path: PathLike) -> Any:
    """The `Model` or `Result` that was saved at `path`."""
    return read_result(path) if archive_kind(path) == "result" else load_model(path)


def load_model(path: PathLike) -> Model:
    return Model(*storage.read(path))

"""Open anything that was saved."""

from __future__ import annotations

from typing import TypeVar, overload

from ..errors import InputError
from ..model import storage
from ..model.model import Model
from ..support.files import PathLike, archive_kind
from .result import Result, read_result

Stored = TypeVar("Stored", Model, Result)


@overload
def load(path: PathLike, kind: None = None) -> Model | Result: ...
@overload
def load(path: PathLike, kind: type[Stored]) -> Stored: ...
def load(path: PathLike, kind: type | None = None) -> Model | Result:
    """The `Model` or `Result` that was saved at `path`. Given one of those classes, it refuses the other.

    >>> model = load("model.npz", Model)  # doctest: +SKIP
    """
    if kind not in (None, Model, Result):
        raise InputError(f"kind is {kind!r}; give Model or Result, or leave it out.")
    is_result = archive_kind(path) == "result" if kind is None else kind is Result
    return read_result(path) if is_result else load_model(path)


def load_model(path: PathLike) -> Model:
    return Model(*storage.read(path))

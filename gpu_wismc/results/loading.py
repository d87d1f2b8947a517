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
    """Open a model or a result that was saved, by this release or an earlier one.

    Parameters
    ----------
    path : path
        The .npz file.
    kind : Model, Result or None
        Given one of these classes, a file of the other kind is refused.

    Returns
    -------
    Model or Result
        What the file holds.

    Raises
    ------
    InputError
        If the file is missing, damaged, of the other kind, or from a newer release.

    Examples
    --------
    >>> model.save("model.npz")
    >>> wm.load("model.npz", wm.Model).lam
    0.95
    """
    if kind not in (None, Model, Result):
        raise InputError(f"kind is {kind!r}; give Model or Result, or leave it out.")
    is_result = archive_kind(path) == "result" if kind is None else kind is Result
    return read_result(path) if is_result else load_model(path)


def load_model(path: PathLike) -> Model:
    return Model(*storage.read(path))

"""Open anything that was saved."""

from __future__ import annotations

from typing import TypeVar, overload

from ..errors import InputError
from ..model import joint_storage, storage
from ..model.joint import JointModel
from ..model.model import Model
from ..support.files import PathLike, archive_kind
from .result import Result, read_result

Stored = TypeVar("Stored", Model, JointModel, Result)


@overload
def load(path: PathLike, kind: None = None) -> Model | JointModel | Result: ...
@overload
def load(path: PathLike, kind: type[Stored]) -> Stored: ...
def load(path: PathLike, kind: type | None = None) -> Model | JointModel | Result:
    """Open a model or a result that was saved, by this release or an earlier one.

    Parameters
    ----------
    path : path
        The .npz file.
    kind : Model, JointModel, Result or None
        Given one of these classes, a file of another kind is refused.

    Returns
    -------
    Model, JointModel or Result
        What the file holds.

    Raises
    ------
    InputError
        If the file is missing, damaged, of another kind, or from a newer release.

    Examples
    --------
    >>> model.save("model.npz")
    >>> wm.load("model.npz", wm.Model).lam
    0.95
    """
    if kind not in (None, Model, JointModel, Result):
        raise InputError(f"kind is {kind!r}; give Model, JointModel or Result, or leave it out.")
    if kind is None:
        return read_result(path) if archive_kind(path) == "result" else load_any_model(path)
    if kind is JointModel:
        return JointModel(joint_storage.read(path))
    return read_result(path) if kind is Result else load_model(path)


def load_any_model(path: PathLike) -> Model | JointModel:
    return JointModel(joint_storage.read(path)) if archive_kind(path) == joint_storage.KIND else load_model(path)


def load_model(path: PathLike) -> Model:
    if archive_kind(path) == joint_storage.KIND:
        raise InputError(f"{path} is a joint model, which only simulates paths; give the model of one asset.")
    return Model(*storage.read(path))

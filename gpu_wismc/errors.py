"""The package's exceptions and warnings. Every message names the cause and the cure."""

import contextlib
import contextvars
import os
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple


class WismcError(Exception):
    """The base class of every error that this package raises on purpose.

    Examples
    --------
    >>> issubclass(wm.InputError, wm.WismcError)
    True
    """


class InputError(WismcError, ValueError):
    """A file, a series or an option cannot be used. The message names the cause and the cure.

    Examples
    --------
    >>> issubclass(wm.InputError, ValueError)
    True
    """


class SeveralSymbols(InputError):
    """A table holds several instruments, and none was chosen."""

    def __init__(self, message: str, symbols: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.symbols = list(symbols)


class BackendError(WismcError, RuntimeError):
    """A back end cannot run here. The message says why, and how to mend it.

    Examples
    --------
    >>> issubclass(wm.BackendError, RuntimeError)
    True
    """


class WismcWarning(UserWarning):
    """The base class of every warning that this package gives.

    Examples
    --------
    >>> issubclass(wm.DataWarning, wm.WismcWarning)
    True
    """

    _code = "other"


class DataWarning(WismcWarning):
    """The data can be used, but something in them may distort the model.

    Examples
    --------
    >>> issubclass(wm.DataWarning, UserWarning)
    True
    """


class EstimateWarning(WismcWarning):
    """An estimate deserves less trust than usual.

    Examples
    --------
    >>> issubclass(wm.EstimateWarning, wm.WismcWarning)
    True
    """


class Notice(NamedTuple):
    """A warning, as a report shows it."""

    text: str
    changes_result: bool
    """Such a one is shown above the result."""
    code: str = "other"
    """A stable name for its kind, by which a script can accept it."""
    is_about_data: bool = True


_notices: contextvars.ContextVar[list[Notice] | None] = contextvars.ContextVar("notices", default=None)
_subject = contextvars.ContextVar("subject", default="")


@contextlib.contextmanager
def recording(notices: list[Notice], passing_on: bool = True) -> Iterator[None]:
    """Also add this thread's warnings to `notices`, whatever the filters do. An outer recording gets them too."""
    token = _notices.set(notices)
    try:
        yield
    finally:
        _notices.reset(token)
        if passing_on and (outer := _notices.get()) is not None:
            outer += [notice for notice in notices if notice not in outer]


@contextlib.contextmanager
def about(subject: str) -> Iterator[None]:
    """Begin each warning with the name of the instrument that it concerns."""
    token = _subject.set(f"{subject}: ")
    try:
        yield
    finally:
        _subject.reset(token)


def warn(
    message: str, category: type[WismcWarning] = WismcWarning, changes_result: bool | None = None, *, code: str
) -> None:
    """Warn, pointing at the first caller outside this package. Faults in the data change the result, by default."""
    import inspect

    is_about_data, notices = issubclass(category, DataWarning), _notices.get()
    notice = Notice(message, is_about_data if changes_result is None else changes_result, code, is_about_data)
    if notices is not None and notice not in notices:
        notices.append(notice)
    package = os.path.dirname(__file__)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warning = category(_subject.get() + message)
    warning._code = code
    warnings.warn(warning, stacklevel=level)


def as_notice(warning: WismcWarning) -> Notice:
    return Notice(str(warning), False, warning._code, isinstance(warning, DataWarning))


def brief(error: BaseException) -> str:
    """One line about another library's error, for quoting in ours."""
    text = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
    return text.splitlines()[0][:200]

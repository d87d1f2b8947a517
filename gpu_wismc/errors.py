"""The package's exceptions and warnings. Every message names the cause and the cure."""

from collections.abc import Sequence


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


def brief(error: BaseException) -> str:
    """One line about another library's error, for quoting in ours."""
    text = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
    return text.splitlines()[0][:200]

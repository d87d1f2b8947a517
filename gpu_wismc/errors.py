"""The package's exceptions and warnings. Every message names the cause and the cure."""

import os
import warnings


class WismcError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(WismcError, ValueError):
    """A file, series or option cannot be used."""


class BackendError(WismcError, RuntimeError):
    """A back end cannot run here."""


class WismcWarning(UserWarning):
    """Base of every warning that this package gives."""


class DataWarning(WismcWarning):
    """The data can be used, but something in them may distort the model."""


class EstimateWarning(WismcWarning):
    """An estimate deserves less trust than usual."""


def warn(message: str, category: type[WismcWarning] = WismcWarning) -> None:
    """Warn, pointing at the first caller outside this package."""
    import inspect

    package = os.path.dirname(__file__)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def brief(error: BaseException) -> str:
    """One line about another library's error, for quoting in ours."""
    text = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
    return text.splitlines()[0][:200]
